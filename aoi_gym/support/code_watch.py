"""`CodeWatch`: all that a user's code can read besides its arguments, and whether it has changed.

An answer may be remembered, or found for many states at once, only if the code is a function of its
arguments. So this follows each name that the code uses, to attributes, globals and other functions.
Whatever it cannot see into, such as a random generator or a clock, makes the code opaque.
"""

import dis
import operator
import types
from abc import ABC
from collections import OrderedDict, defaultdict, deque, namedtuple
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import Any, Generic, NamedTuple

import numpy as np

_VALUES = (
    *(type(None), int, float, complex, str, bytes, range, slice, Fraction, Decimal),
    *(np.generic, np.dtype, np.ufunc, types.MemberDescriptorType),
    type(vars(namedtuple("Pair", "first"))["first"]),  # how a named tuple reads a field
)
_CONTAINERS = (list, dict, set, deque)
_PLAIN_BASES = {
    *(object, ABC, Generic, types.SimpleNamespace, tuple, frozenset, int, float, str),
    *(*_CONTAINERS, OrderedDict, defaultdict),
}
_PURE_MODULES = {
    *("builtins", "math", "cmath", "numpy", "numpy.linalg", "fractions", "decimal", "statistics"),
    *("_operator", "operator", "_functools", "functools", "itertools", "collections", "copy"),
    *("_bisect", "_heapq", "heapq", "dataclasses", "enum", "typing"),
}
_IMPURE_BUILTINS = {"print", "input", "open", "eval", "exec", "globals", "breakpoint", "__import__"}
_WRITTEN_IN_PYTHON = 1 << 9  # a flag of classes. C methods of any class are objects that lack it.
_CONSTRUCTORS = {"__new__", "__init__", "__post_init__"}
# The special methods that use an object, as against those that make, show, store or compare it.
_OPERATORS = {
    *("__call__", "__getattr__", "__getitem__", "__missing__", "__contains__", "__len__"),
    *("__iter__", "__next__", "__bool__", "__float__", "__index__", "__lt__", "__gt__"),
    *("__add__", "__radd__", "__sub__", "__rsub__", "__mul__", "__rmul__", "__truediv__"),
}
_WRAPPED = {
    types.MethodType: ("__func__", "__self__"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
    cached_property: ("func",),
    partial: ("func", "args", "keywords"),
    type(lru_cache(len)): ("__wrapped__",),
}


class _Code(NamedTuple):
    names: frozenset[str]
    imports: bool
    compares_identity: bool


class CodeWatch:
    """Of `objects`, and of their attributes with these `names`.

    Attributes:
        is_opaque: The code may depend on something that is not watched.
        tells_objects_apart: It may tell a number from a stand-in, by `type`, `id` or `is`.
        size: How many values each look compares.
    """

    def __init__(self, objects: Iterable[object], names: Iterable[str] = ()) -> None:
        self.is_opaque = self.tells_objects_apart = False
        self.size = 0
        self._names = {*names, *_OPERATORS}
        self._readers: list[Callable[[], object]] = []
        self._read: list[object] = []
        self._copies: list[tuple[Callable[[], object], object]] = []
        self._spaces: list[tuple[Mapping[str, Any], set[str]]] = []  # with the names looked up
        self._seen: dict[int, object] = {}
        self._waiting = list(objects)
        while self._waiting and not self.is_opaque:
            self._visit(self._waiting.pop())
            if not self._waiting:
                self._look_up_new_names()

    def has_changed(self) -> bool:
        try:
            is_same = all(map(operator.is_, map(operator.call, self._readers), self._read))
            return not (is_same and all(now() == then for now, then in self._copies))
        except ValueError:  # an array was replaced by another, and == gave no one answer
            return True

    def _visit(self, value: Any) -> None:
        if id(value) in self._seen or (isinstance(value, _VALUES) and not isinstance(value, Enum)):
            return
        self._seen[id(value)] = value
        if type(value) in _WRAPPED:
            self._waiting += [getattr(value, name) for name in _WRAPPED[type(value)]]
        elif isinstance(value, types.BuiltinFunctionType):
            self._visit_builtin(value)
        elif _is_pure_library_code(value):
            return
        elif isinstance(value, types.FunctionType):
            self._visit_function(value)
        elif isinstance(value, types.ModuleType):
            self._spaces.append((vars(value), set(_OPERATORS)))
        elif isinstance(value, np.ndarray):
            self.is_opaque |= value.dtype.hasobject
            self._keep_copy(value.tobytes, value.tobytes(), value.size // 8)
        elif isinstance(value, type):
            self._waiting += [getattr(value, name) for name in _CONSTRUCTORS & set(vars(value))]
            self._watch_class(value)
        else:
            self._visit_object(value)

    def _visit_builtin(self, function: Any) -> None:
        if isinstance(function.__self__, types.ModuleType | None):
            is_impure = function.__name__ in _IMPURE_BUILTINS
            self.is_opaque |= is_impure or function.__module__ not in _PURE_MODULES
        else:
            self._names.add(function.__name__)
            self._waiting.append(function.__self__)

    def _visit_function(self, function: types.FunctionType) -> None:
        code = _read_code(function.__code__)
        self.is_opaque |= code.imports
        self.tells_objects_apart |= code.compares_identity or bool(code.names & {"type", "id"})
        self._names |= code.names
        for name in code.names:
            if name in function.__globals__:
                self._watch(partial(function.__globals__.get, name))
            elif name in _IMPURE_BUILTINS:
                self.is_opaque = True
        for cell in function.__closure__ or ():
            self._watch(partial(_held_in, cell))
        self._waiting += [function.__defaults__, function.__kwdefaults__]
        if vars(function):
            self._watch_attributes(vars(function))

    def _visit_object(self, value: Any) -> None:
        if isinstance(value, _CONTAINERS):
            self._keep_copy(lambda: value, value.copy(), len(value))
        if isinstance(value, (tuple, frozenset, *_CONTAINERS)):
            items = [*value, *value.values()] if isinstance(value, dict) else value
            self._waiting += [item for item in items if type(item) not in (int, float, str)]
            self._waiting.append(getattr(value, "default_factory", None))
        if hasattr(value, "__dict__"):
            self._watch_attributes(vars(value))
        for owner in type(value).__mro__:
            for name, member in vars(owner).items() if "__slots__" in vars(owner) else ():
                if isinstance(member, types.MemberDescriptorType):
                    self._watch(partial(getattr, value, name, None))
        self._watch_class(type(value))

    def _watch_class(self, kind: type) -> None:
        for owner in kind.__mro__:
            is_plain = owner in _PLAIN_BASES or owner.__module__ == "enum"
            self.is_opaque |= not (is_plain or owner.__flags__ & _WRITTEN_IN_PYTHON)
            if not is_plain and -id(owner) not in self._seen:  # apart from the class as a value
                self._seen[-id(owner)] = owner
                self._watch_attributes(vars(owner))

    def _watch_attributes(self, attributes: Mapping[str, Any]) -> None:
        self._keep_copy(attributes.__len__, len(attributes), 1)  # a new one may hide another
        self._spaces.append((attributes, set()))

    def _look_up_new_names(self) -> None:
        takes_any = bool(self._names & {"getattr", "vars", "__dict__", "attrgetter"})
        for space, done in self._spaces:
            wanted = self._names & space.keys()
            if takes_any and "__name__" not in space:  # but not all of a module
                wanted |= {name for name in space if not name.startswith(("__", "_abc"))}
            for name in wanted - done:
                self._watch(partial(space.get, name))
            done |= wanted

    def _watch(self, reader: Callable[[], object]) -> None:
        self._readers.append(reader)
        self._read.append(reader())
        self._waiting.append(self._read[-1])
        self.size += 1

    def _keep_copy(self, reader: Callable[[], object], copy: object, size: int) -> None:
        self._copies.append((reader, copy))
        self.size += size


def _is_pure_library_code(value: Any) -> bool:
    is_code = isinstance(value, type | types.FunctionType | type(np.sum))
    return is_code and getattr(value, "__module__", None) in _PURE_MODULES


def _held_in(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # it has no value yet
        return None


@lru_cache(maxsize=1024)
def _read_code(code: types.CodeType) -> _Code:
    inner = [_read_code(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    steps = list(dis.get_instructions(code))
    compares_identity = any(
        step.opname == "IS_OP" and not any(before.argval is known for known in (None, True, False))
        for before, step in pairwise(steps)
    )
    return _Code(
        names=frozenset(code.co_names).union(*(each.names for each in inner)),
        imports=any(step.opname == "IMPORT_NAME" for step in steps)
        or any(each.imports for each in inner),
        compares_identity=compares_identity or any(each.compares_identity for each in inner),
    )
