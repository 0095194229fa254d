"""`Lanes`: a number that stands for many, so that a user's code runs on many states in one call.

Arithmetic works on all the lanes at once. Where the code needs one answer and the lanes disagree,
`Split` ends the call, and it is made again for each part. So it is wherever NumPy might not do as
Python does. Lanes that agree become a plain number, so none can end up as a key in a user's cache.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from aoi_gym.support.arrays import Array

EXACT = 2**53  # below this, integers neither overflow nor round when they meet floats
_INTEGERS = (int, np.int64)
_FLOATS = (float, np.float64)
_OPERANDS = {*_INTEGERS, *_FLOATS, bool, np.bool_}

Operator = Callable[[Any, Any], Any]


class Split(BaseException):
    """It is no `Exception`, so that a user's `except Exception` lets it pass."""


class Lanes:
    """
    Attributes:
        values: One for each lane. They are not all the same.
        first: What the plain call has for the first lane. It gives the type of all.
        bound: No integer among them is larger in size.
        splits: Gets the labels of each split, even if the user's code catches it.
    """

    __slots__ = ("bound", "first", "splits", "values")
    __array_priority__ = 1e9  # so that NumPy's numbers leave the arithmetic to this class

    def __init__(self, values: Array, first: Any, bound: int, splits: list[Array]) -> None:
        self.values, self.first, self.bound, self.splits = values, first, bound, splits

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """What `isinstance` goes by."""
        return type(self.first)

    def split(self, labels: Array) -> NoReturn:
        self.splits.append(labels)
        raise Split

    def split_by_value(self, *arguments: Any, **keywords: Any) -> NoReturn:
        self.split(self.values)

    __hash__ = __index__ = __float__ = __complex__ = __array__ = split_by_value
    __repr__ = __str__ = __format__ = __reduce_ex__ = __divmod__ = __rdivmod__ = split_by_value

    def __getattr__(self, name: str) -> NoReturn:
        getattr(self.first, name)  # it raises if a plain number has no such attribute
        self.split_by_value()

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __int__(self) -> int:
        whole = self.each(int)
        return whole.split_by_value() if type(whole) is Lanes else whole

    def __neg__(self) -> Any:
        return Lanes(-self.values, -self.first, self.bound, self.splits)

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return lanes_or_one(np.abs(self.values), abs(self.first), self.bound, self.splits)

    def __invert__(self) -> Any:
        return self.each(operator.invert)

    def __floor__(self) -> Any:
        return self.each(math.floor)

    def __ceil__(self) -> Any:
        return self.each(math.ceil)

    def __trunc__(self) -> Any:
        return self.each(math.trunc)

    def __round__(self, digits: Any = None) -> Any:
        places = digits if digits is None else operator.index(digits)
        return self.each(lambda value: round(value, places))

    def each(self, function: Callable[[Any], Any]) -> Any:
        """Calls `function` itself, on each distinct value."""
        distinct, places = np.unique(self.values, return_inverse=True)
        try:
            answers = [function(type(self.first)(value)) for value in distinct.tolist()]
        except Exception:
            self.split_by_value()
        first = answers[places[0]]
        bound = max(map(_bound, answers))
        if bound >= EXACT or {type(answer) for answer in answers} != {type(first)}:
            self.split_by_value()
        return lanes_or_one(np.array(answers)[places], first, bound, self.splits)


def lanes_or_one(values: Array, first: Any, bound: int, splits: list[Array]) -> Any:
    is_one = values[0] == values[-1] and not np.count_nonzero(values != values[0])
    return first if is_one else Lanes(values, first, bound, splits)


def _bound(value: Any) -> int:
    """EXACT for anything that lanes cannot be combined with."""
    if type(value) is Lanes:
        return value.bound
    if type(value) in _FLOATS:
        return 0
    return abs(int(value)) if type(value) in _OPERANDS else EXACT


def _operands(lanes: Lanes, other: Any, is_reflected: bool) -> tuple[Any, Any, int]:
    """Both as arrays and both as the plain call has them, each in their order; and its bound."""
    if type(other) is Lanes:
        values, first, bound = other.values, other.first, other.bound
    else:
        values, first, bound = other, other, _bound(other)
    if bound >= EXACT:
        lanes.split_by_value()
    if is_reflected:
        return (values, lanes.values), (first, lanes.first), bound
    return (lanes.values, values), (lanes.first, first), bound


def _arithmetic(function: Operator, bound_of: Operator, is_reflected: bool) -> Operator:
    def method(self: Lanes, other: Any) -> Any:
        arrays, firsts, other_bound = _operands(self, other, is_reflected)
        try:
            values, first = function(*arrays), function(*firsts)
        except ArithmeticError:  # NumPy raises too, as the caller has set it to
            self.split_by_value()
        bound = 0 if type(first) in _FLOATS else bound_of(self.bound, other_bound)
        if bound >= EXACT:
            self.split_by_value()
        return lanes_or_one(values, first, bound, self.splits)

    return method


def _comparison(function: Operator) -> Operator:
    def method(self: Lanes, other: Any) -> Any:
        arrays, firsts, _ = _operands(self, other, is_reflected=False)
        answers = function(*arrays)
        if 0 < np.count_nonzero(answers) < len(answers):
            self.split(answers)
        return function(*firsts)

    return method


def _value_by_value(function: Operator, is_reflected: bool) -> Callable[..., Any]:
    def method(self: Lanes, other: Any, modulus: Any = None) -> Any:
        if type(other) not in _OPERANDS or modulus is not None:
            self.split_by_value()
        if is_reflected:
            return self.each(lambda value: function(other, value))
        return self.each(lambda value: function(value, other))

    return method


def _add_operators() -> None:
    bounds = {"add": operator.add, "sub": operator.add, "mul": operator.mul}
    for prefix, is_reflected in (("", False), ("r", True)):
        for name in ("add", "sub", "mul", "truediv", "floordiv", "mod"):
            method = _arithmetic(getattr(operator, name), bounds.get(name, max), is_reflected)
            setattr(Lanes, f"__{prefix}{name}__", method)
        for name in ("pow", "and", "or", "xor", "lshift", "rshift"):
            method = _value_by_value(getattr(operator, f"__{name}__"), is_reflected)
            setattr(Lanes, f"__{prefix}{name}__", method)
    for name in ("lt", "le", "gt", "ge", "eq", "ne"):
        setattr(Lanes, f"__{name}__", _comparison(getattr(operator, name)))


_add_operators()
