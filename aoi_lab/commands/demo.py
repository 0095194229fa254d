"""`aoi-gym demo`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_lab.commands import solve, train
from aoi_lab.flags import count, option
from aoi_lab.options import CommonOptions
from aoi_lab.presentation.output import Output

_P, _SIZES = 0.14, "5,8"


@dataclass(kw_only=True)
class Options(CommonOptions):
    """Solve the paper's mixed link, train PPO on it, and compare the two."""

    out: Path | None = option("FOLDER", "the run folder (default: a new one under runs/)", Path)
    steps: float = option("N", "PPO's budget in decisions (default 8M)", count, 8_000_000)


def run(options: Options, output: Output) -> dict[str, Any]:
    output.say("1. The exact optimum.\n")
    solve.run(solve.Options(p=_P, sizes=_SIZES), output)
    output.say("2. PPO learns the same link from observations and rewards alone.\n")
    output.flush()
    folder = options.out or train.unused_folder(Path("runs/demo"))
    return train.run(train.Options(p=_P, sizes=_SIZES, steps=options.steps, out=folder), output)
