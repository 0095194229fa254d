"""Dataclasses of arrays and fractions as JSON data, and back."""

from collections.abc import Mapping
from dataclasses import fields
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")


def to_plain(record: Any) -> dict[str, Any]:
    """It leaves out the `description`, which only says where the data came from."""
    values = {each.name: getattr(record, each.name) for each in fields(record)}
    return {
        name: str(value) if isinstance(value, Fraction) else np.asarray(value).tolist()
        for name, value in values.items()
        if name != "description" and value is not None
    }


def from_plain(kind: type[Record], data: Mapping[str, Any]) -> Record:
    values = {
        name: Fraction(value) if isinstance(value, str) else np.array(value)
        for name, value in data.items()
    }
    return kind(**values, description={})  # type: ignore[call-arg]
