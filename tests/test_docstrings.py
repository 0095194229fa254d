"""Every public name says what it takes, what it gives and what it raises."""

import dataclasses
import inspect
import re
import typing

import pytest

import agents
import aoi_gym

PACKAGES = (
    aoi_gym,
    aoi_gym.models,
    aoi_gym.net,
    aoi_gym.paths,
    aoi_gym.plots,
    aoi_gym.suite,
    aoi_gym.traces,
    aoi_gym.wrappers,
    agents,
)
PUBLIC = {
    f"{package.__name__}.{name}": own
    for package in PACKAGES
    for name in package.__all__
    if callable(own := getattr(package, name))
}


def missing_from(own):
    text = inspect.cleandoc(own.__doc__ or "")
    if not text or text.startswith(f"{own.__name__}("):
        return ["a docstring"]
    if inspect.isclass(own) and (
        issubclass(own, BaseException) or typing.Protocol in own.__bases__
    ):
        return []
    if dataclasses.is_dataclass(own):  # it need not explain inherited fields again
        text += "".join(base.__doc__ for base in own.__bases__)
    names = [name for name in inspect.signature(own).parameters if not name.startswith("_")]
    is_record = dataclasses.is_dataclass(own) or hasattr(own, "_fields")
    sections = [] if is_record else ["Args:"] * bool(names) + ["Returns:"] * inspect.isfunction(own)
    if (
        "Args:" in sections
        and "Raises:" not in text
        and re.search(r"\braise \w", inspect.getsource(own))
    ):
        sections.append("Raises:")
    return [name for name in names if not re.search(rf"\b{name}\b", text)] + [
        section for section in sections if section not in text
    ]


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring(name):
    assert missing_from(PUBLIC[name]) == []
