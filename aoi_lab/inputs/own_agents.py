"""Many RL projects have an `agents` of their own. These keep it and ours apart."""

import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

_OURS = Path(__file__).resolve().parents[2] / "agents" / "__init__.py"


def prefer_own_agents() -> None:
    """Import the `agents` installed beside this package, whatever comes first on the path."""
    if "agents" not in sys.modules:
        spec = importlib.util.spec_from_file_location("agents", _OURS)
        assert spec is not None and spec.loader is not None
        sys.modules["agents"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["agents"])


@contextmanager
def imports_from(folders: list[Path]) -> Iterator[None]:
    """Let a user's file import from `folders`, its own `agents` included."""
    homes = [
        home for f in folders for home in (f / "agents", f / "agents.py") if _is_importable(home)
    ]
    foreign = bool(homes) and homes[0].resolve() != _OURS.parent
    ours = _take_agents() if foreign else {}
    sys.path[:0] = map(str, folders)
    # Python's cached code would miss an edit within the same second that keeps a file's size.
    wrote_nothing, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = wrote_nothing
        for folder in folders:  # behind ours, for imports that the file makes later
            sys.path.remove(str(folder))
            if str(folder) not in sys.path:
                sys.path.append(str(folder))
        if foreign:
            _take_agents()
            sys.modules.update(ours)


def _is_importable(home: Path) -> bool:
    return home.is_file() or any(home.glob("*.py"))


def _take_agents() -> dict[str, ModuleType]:
    return {
        name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == "agents"
    }
