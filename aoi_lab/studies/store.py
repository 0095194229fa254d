"""The study folder: `study.json`, one file a finished cell, and the trained runs."""

import json
import re
import warnings
from pathlib import Path
from typing import Any

from agents.run_folder import MANIFEST, library_versions
from aoi_gym.files import read_versioned, to_json, write_atomically
from aoi_gym.link import stored_link
from aoi_lab.studies.study import Cell, Study
from aoi_lab.studies.worker import Outcome

STUDY_FORMAT, CELL_FORMAT, VERSION = "aoi-gym-study", "aoi-gym-cell", 1
RESULTS, SUMMARY, REPORT = "results.csv", "summary.csv", "report.html"
_DEFINITION = "study.json"


class Store:
    """Opening a folder checks that it holds this study or none."""

    def __init__(self, folder: Path, study: Study) -> None:
        self.folder = folder
        path, wanted = folder / _DEFINITION, json.loads(to_json(study.to_dict()))
        if not path.exists():
            if taken := [
                n
                for n in (RESULTS, SUMMARY, REPORT, "cells", "runs", MANIFEST)
                if (folder / n).exists()
            ]:
                raise FileExistsError(
                    f"{folder} has a {taken[0]} that is not from a study; choose another --out"
                )
            header = {"format": STUDY_FORMAT, "version": VERSION, "versions": library_versions()}
            write_atomically(path, to_json(header | wanted))
        stored = read_versioned(path, STUDY_FORMAT, VERSION)
        if differing := [key for key in wanted if stored.get(key) != wanted[key]]:
            raise FileExistsError(
                f"{folder} holds a different study: its {differing[0]} differ; choose another "
                f"--out, or continue that one with: aoi-gym sweep {path} --out {folder}"
            )
        self.definition = stored

    def result(self, cell: Cell) -> dict[str, Any] | None:
        path = self._cell_path(cell)
        if not path.exists():
            return None
        try:
            result = read_versioned(path, CELL_FORMAT, VERSION)["result"]
        except (ValueError, KeyError):
            warnings.warn(f"{path} cannot be read, so that cell runs again", stacklevel=1)
            return None
        return {key: value if key == "message" else _revive(value) for key, value in result.items()}

    def save(self, cell: Cell, outcome: Outcome) -> None:
        for name, content in outcome.run_files.items():
            write_atomically(self.run_folder(cell) / Path(name).name, content)
        data = {
            "format": CELL_FORMAT,
            "version": VERSION,
            "cell": str(cell),
            "result": outcome.result,
        }
        write_atomically(self._cell_path(cell), to_json(data, indent=None))

    def run_folder(self, cell: Cell) -> Path:
        name = re.sub(r"[^\w-]", "_", cell.name)[:40]
        return self.folder / "runs" / f"{cell.index:05d}-{name}-seed{cell.seed}"

    def _cell_path(self, cell: Cell) -> Path:
        return self.folder / "cells" / f"{cell.index:05d}.json"


def _revive(value: Any) -> Any:
    """Strict JSON spells infinity as text."""
    if isinstance(value, list):
        return [_revive(item) for item in value]
    return float(value) if isinstance(value, str) else value


def stored_study(path: Path) -> Study:
    """The study in a `study.json`, with the recipes that it was started with."""
    data = read_versioned(path, STUDY_FORMAT, VERSION)
    try:
        policies = {policy.pop("name"): policy for policy in data["policies"]}
        return Study([stored_link(link) for link in data["links"]], policies, list(data["seeds"]))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); restore it from a copy") from None
