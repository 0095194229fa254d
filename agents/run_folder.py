"""The run folder: `run.json` and the safetensors file that it names.

New weights get a new name, and replacing `run.json` then switches to them in one step, so a kill
at any moment leaves a whole checkpoint. A run that is to replace another keeps its checkpoints in
a sub-folder until it is finished.
"""

import hashlib
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

import aoi_gym
from agents.config import RunConfig, make_config
from agents.curve import CurvePoint
from agents.learner import Tensors
from aoi_gym.problems import Problem, kind_of, stored_problem
from aoi_gym.support.checks import whole_number
from aoi_gym.support.files import (
    locked,
    read_versioned,
    to_csv,
    to_json,
    unfinished_write_of,
    write_atomically,
)

FORMAT, VERSION = "aoi-gym-run", 3
MANIFEST, CURVE_TABLE, CURVE_PICTURE, POLICY_PICTURE = (
    "run.json",
    "curve.csv",
    "curve.png",
    "policy.png",
)
REPLACEMENT = "unfinished-replacement"
_OWN_FILES = (MANIFEST, CURVE_TABLE, CURVE_PICTURE, POLICY_PICTURE)
_WEIGHTS_NAME = re.compile(r"weights-[0-9a-f]{12}\.safetensors")
_TRAINING = "training/"
_LIBRARIES = ("gymnasium", "numba", "numpy", "safetensors", "stable-baselines3", "torch")


def library_versions() -> dict[str, str]:
    ours = {"aoi-gym": aoi_gym.__version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in _LIBRARIES}


@dataclass(frozen=True)
class Run:
    """All that a folder stores. `training_state` is empty once the run is finished."""

    link: Problem
    config: RunConfig
    steps: int
    curve: list[CurvePoint]
    weights: Tensors = field(repr=False)
    training_state: Tensors = field(default_factory=dict, repr=False)
    versions: dict[str, str] = field(default_factory=library_versions)
    slots: int | None = None  # not known of a run in an earlier format

    @property
    def finished(self) -> bool:
        return not self.training_state


@contextmanager
def claimed(folder: Path, overwrite: bool) -> Iterator[None]:
    """Hold the folder for writing; refuse if that would replace anything unasked."""
    with locked(folder):
        if not overwrite and any((folder / name).exists() for name in _OWN_FILES):
            raise FileExistsError(
                f"{folder} already holds a run; choose another folder, or pass --resume or "
                "--overwrite (agents.resume or overwrite=True in Python)"
            )
        yield


def write_run(folder: Path, run: Run) -> None:
    tensors = run.weights | {_TRAINING + name: value for name, value in run.training_state.items()}
    content = safetensors.numpy.save({k: np.asarray(v, order="C") for k, v in tensors.items()})
    digest = hashlib.sha256(content).hexdigest()
    name = f"weights-{digest[:12]}.safetensors"
    write_atomically(folder / name, content)
    curve = [point.stored() for point in run.curve]
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "link": run.link.to_dict(),
        "config": run.config.to_dict(),
        "steps": run.steps,
        "slots": run.slots,
        "versions": run.versions,
        "weights": {"file": name, "bytes": len(content), "sha256": digest},
        "curve": curve,
    }
    write_atomically(folder / MANIFEST, to_json(manifest))
    write_atomically(folder / CURVE_TABLE, to_csv((*CurvePoint._fields, *CurvePoint.EXTRAS), curve))
    _remove_own_files(folder, keep=(MANIFEST, CURVE_TABLE, name))
    discard_replacement(folder)


def latest_run_in(folder: Path) -> Path:
    """Where the run that was begun last is stored."""
    return folder / REPLACEMENT if (folder / REPLACEMENT / MANIFEST).exists() else folder


def discard_replacement(folder: Path) -> None:
    if (replacement := folder / REPLACEMENT).is_dir():
        (replacement / MANIFEST).unlink(missing_ok=True)  # first, so that no half run is left
        _remove_own_files(replacement, keep=())
        with suppress(OSError):  # it holds a user's file
            replacement.rmdir()


def _remove_own_files(folder: Path, keep: tuple[str, ...]) -> None:
    for entry in folder.iterdir():
        name = unfinished_write_of(entry) or entry.name
        if (name in _OWN_FILES or _WEIGHTS_NAME.fullmatch(name)) and entry.name not in keep:
            entry.unlink()


def read_run(folder: Path) -> Run:
    if not folder.is_dir():
        raise FileNotFoundError(
            f"there is no run folder {folder}; make one with aoi-gym train --out"
        )
    if not (folder / MANIFEST).exists():
        raise ValueError(f"{folder} is a foreign folder, not a run: it has no {MANIFEST}")
    manifest = read_versioned(folder / MANIFEST, FORMAT, VERSION)
    try:
        return _parse(folder, manifest)
    except (KeyError, TypeError, ValueError, AttributeError, safetensors.SafetensorError) as error:
        cause = f"{MANIFEST} lacks {error}" if isinstance(error, KeyError) else error
        raise damaged(folder, cause) from None


def damaged(folder: Path, cause: object) -> ValueError:
    return ValueError(
        f"the run in {folder} is damaged: {cause}; restore it from a copy, or train again"
    )


def _parse(folder: Path, manifest: dict[str, Any]) -> Run:
    stored = manifest["weights"]
    if not _WEIGHTS_NAME.fullmatch(stored["file"]) or not (folder / stored["file"]).is_file():
        raise ValueError(f"its weights {stored['file']!r} are missing")
    content = (folder / stored["file"]).read_bytes()
    if len(content) < stored["bytes"]:
        raise ValueError(
            f"{stored['file']} is truncated to {len(content)} of {stored['bytes']} bytes"
        )
    if hashlib.sha256(content).hexdigest() != stored["sha256"]:
        raise ValueError(f"{stored['file']} does not match its checksum")
    tensors = safetensors.numpy.load(content)
    link = stored_problem(manifest["link"])
    slots = manifest["slots"] if manifest["version"] >= 3 else None
    return Run(
        link=link,
        config=make_config(**manifest["config"], kind=kind_of(link)),
        steps=whole_number("steps", manifest["steps"], least=0),
        curve=[
            CurvePoint(int(steps), *(None if value is None else float(value) for value in figures))
            for steps, *figures in manifest["curve"]
        ],
        weights={name: value for name, value in tensors.items() if not name.startswith(_TRAINING)},
        training_state={
            k.removeprefix(_TRAINING): v for k, v in tensors.items() if k.startswith(_TRAINING)
        },
        versions=dict(manifest["versions"]),
        slots=None if slots is None else whole_number("slots", slots, least=0),
    )
