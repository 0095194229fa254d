"""`aoi-gym demo`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_lab.commands import solve, train
from aoi_lab.options import CommonOptions
from aoi_lab.output import Output

_P, _SIZES = 0.14, "5,8"


@dataclass(kw_only=True)
class Options(CommonOptions):
    """Solve the paper's mixed link, train PPO on it, and compare the two."""

    out: Path | None = None
    """The run folder; a new one under runs/ if left out."""
    steps: float = 8_000_000
    """PPO's budget in decisions."""


def run(options: Options, output: Output) -> dict[str, Any]:
    output.say("1. The exact optimum. The very first run also compiles the solvers.\n")
    solve.run(solve.Options(p=_P, sizes=_SIZES), output)
    output.say("2. PPO learns the same link from observations and rewards alone.\n")
    folder = options.out or train.unused_folder(Path("runs/demo"))
    return train.run(train.Options(p=_P, sizes=_SIZES, steps=options.steps, out=folder), output)
