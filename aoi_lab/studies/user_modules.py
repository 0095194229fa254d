"""The user's own modules that a cell's code imported. If one is edited, the cell runs again."""

import hashlib
import os
import re
import site
import sys
import sysconfig
from collections.abc import Mapping
from functools import cache
from pathlib import Path


def loaded_digests() -> dict[str, str]:
    """By each file's path below its folder on `sys.path`, such as "nets/actor.py"."""
    digests = {}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if not isinstance(file, str) or name.endswith("main__"):
            continue
        if _is_users(path := Path(file)) and path.is_file():
            depth = name.count(".") + 1 + (path.stem == "__init__")
            digests[Path(*path.parts[-depth:]).as_posix()] = _digest_when_loaded(path)
    return digests


def edited(digests: Mapping[str, str]) -> list[str]:
    """Those that differ now. One that is only on a cluster's workers cannot be compared."""
    files = {name: _found(name) for name in digests}
    return [name for name, path in files.items() if path and _digest(path) != digests[name]]


def imported_by(source: str) -> list[str]:
    """The user's modules that this text names in its imports."""
    names = re.findall(r"^\s*(?:from|import)\s+(\w+)", source, re.MULTILINE)
    files = (file for name in names for file in (f"{name}.py", f"{name}/__init__.py"))
    return [file for file in files if (path := _found(file)) and _is_users(path)]


def _found(name: str) -> Path | None:
    places = (Path(folder, name).resolve() for folder in (".", *sys.path))
    return next((place for place in places if place.is_file()), None)


def _is_users(path: Path) -> bool:
    return not str(path).startswith(_not_users())


@cache
def _not_users() -> tuple[str, ...]:
    ours = (Path(__file__).parents[2] / name for name in ("aoi_gym", "aoi_lab", "agents"))
    installed = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    folders = [*ours, *map(Path, installed)]
    return tuple(f"{form}{os.sep}" for folder in folders for form in (folder, folder.resolve()))


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:32]


_digest_when_loaded = cache(_digest)  # a worker goes on with the code that it has loaded
