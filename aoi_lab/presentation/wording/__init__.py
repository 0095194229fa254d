"""How each kind of problem is put into words and tables."""

from pkgutil import resolve_name
from typing import Any

from aoi_gym.problems import Kind
from aoi_lab.presentation.wording.base import Wording

_BY_KEY = {
    None: "link:OfLink",
    "blind": "link:OfBlindLink",
    "sources": "sources:OfSources",
    "members": "fleet:OfFleet",
    "model": "model:OfModel",
}


def wording_of(kind: Kind[Any]) -> Wording:
    """Only its own module is loaded."""
    return resolve_name(f"{__name__}.{_BY_KEY.get(kind.key, 'base:Wording')}")(kind)
