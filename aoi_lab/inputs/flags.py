"""A command's options as a dataclass, read by argparse."""

import argparse
import dataclasses
import difflib
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, NoReturn

_PLACE_IN_HELP = {
    "json": 2,
    **dict.fromkeys(("workers", "scheduler"), 1),
    **dict.fromkeys(("p", "sizes", "gaps", "loss", "buffer", "hidden"), -1),
}
_MULTIPLES = {"k": 10**3, "K": 10**3, "M": 10**6, "G": 10**9}


def option(
    metavar: str, text: str, read: Callable[[str], Any] = str, default: Any = None, **more: Any
) -> Any:
    """A field for `--name VALUE`. `more` goes to argparse's `add_argument`."""
    settings = {"metavar": metavar, "help": text.replace("%", "%%"), "type": read, **more}
    return dataclasses.field(default=default, metadata=settings)


def repeated(metavar: str, text: str, read: Callable[[str], Any] = str) -> Any:
    return option(metavar, f"{text}; may be repeated", read, (), action="append")


def several(metavar: str, text: str, read: Callable[[str], Any] = str) -> Any:
    return option(metavar, text, read, (), nargs="*")


def choice(text: str, *choices: str, default: str | None = None) -> Any:
    return option("|".join(choices), text, str, default, choices=choices)


def switch(text: str) -> Any:
    return dataclasses.field(default=False, metadata={"help": text, "action": "store_true"})


def either(text: str) -> Any:
    """A field for `--name` and `--no-name`; None if neither is given."""
    settings = {"help": text, "action": argparse.BooleanOptionalAction}
    return dataclasses.field(default=None, metadata=settings)


def positional(
    metavar: str, text: str, read: Callable[[str], Any], nargs: str | None = None
) -> Any:
    return option(metavar, text, read, () if nargs == "*" else None, nargs=nargs, positional=True)


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        comma = re.fullmatch(r"\d*,\d+", text)
        remedy = f"write {text.replace(',', '.')}, with a point" if comma else "write it as 0.14"
        raise argparse.ArgumentTypeError(f"{text!r} is not a number; {remedy}") from None


def count(text: str) -> float:
    """Also 2e6, 2M and 2,000,000. Whoever uses it checks that it is whole."""
    plain = text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text
    factor = _MULTIPLES.get(plain[-1:], 1)
    try:
        value = Decimal(plain[:-1] if factor > 1 else plain) * factor
        return int(value) if abs(value) < 1e30 and value == int(value) else float(value)
    except (ArithmeticError, ValueError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a count; write it as 2000000, 2e6 or 2M"
        ) from None


class _Formatter(argparse.HelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=28)

    def _format_args(self, action: argparse.Action, default_metavar: str) -> str:
        listed = action.nargs == "*"
        return f"{action.metavar} ..." if listed else super()._format_args(action, default_metavar)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message.removeprefix('argument ')} (see {self.prog} --help)")


def parse(kind: type, command: str, arguments: Sequence[str]) -> Any:
    """An instance of the dataclass `kind`. Bad arguments raise ValueError."""
    fields = dataclasses.fields(kind)
    parser = _Parser(
        prog=f"aoi-gym {command}",
        usage=" ".join(["%(prog)s", *filter(None, map(_usage, fields)), "[options]"]),
        description=kind.__doc__,
        formatter_class=_Formatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    for field in sorted(fields, key=lambda field: _PLACE_IN_HELP.get(field.name, 0)):
        settings = dict(field.metadata)
        if settings.pop("positional", False):
            parser.add_argument(field.name, **settings, default=field.default)
        else:
            parser.add_argument(_flag(field), dest=field.name, **settings)
    spelled = [re.sub(r"^--[^=]+", lambda m: m[0].replace("_", "-"), word) for word in arguments]
    values, unknown = parser.parse_known_intermixed_args(_with_negative_times_joined(spelled))
    if unknown:
        near = difflib.get_close_matches(unknown[0].split("=")[0], list(map(_flag, fields)), 1, 0.7)
        parser.error(
            f"unknown argument {unknown[0]}" + "".join(f"; did you mean {n}?" for n in near)
        )
    return kind(**vars(values))


def _with_negative_times_joined(words: list[str]) -> list[str]:
    """argparse would take the -5ms of `--offset -5ms` for a flag."""
    joined: list[str] = []
    for word in words:
        if re.match(r"-[\d.]+ ?[a-z]", word) and joined and re.fullmatch(r"--[\w-]+", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _flag(field: dataclasses.Field[Any]) -> str:
    return "--" + field.name.rstrip("_").replace("_", "-")  # `with_` is --with


def _usage(field: dataclasses.Field[Any]) -> str:
    settings = field.metadata
    if settings.get("positional"):
        return {"*": "[{} ...]", "?": "[{}]", None: "{}"}[settings["nargs"]].format(
            settings["metavar"]
        )
    return f"{_flag(field)} {settings['metavar']}" if settings.get("required") else ""
