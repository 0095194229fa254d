"""`aoi-gym demo`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import agents
from aoi_gym import Link
from aoi_lab.commands import solve, train
from aoi_lab.inputs.flags import count, option
from aoi_lab.inputs.options import CommonOptions
from aoi_lab.presentation.output import Output

_P, _SIZES = 0.14, "5,8"


@dataclass(kw_only=True)
class Options(CommonOptions):
    """Solve the paper's mixed link, let two agents learn it, and compare."""

    out: Path | None = option("FOLDER", "PPO's run folder (default: a new one under runs/)", Path)
    steps: float = option("N", "PPO's budget in decisions (default 8M)", count, 8_000_000)


def run(options: Options, output: Output) -> dict[str, Any]:
    output.say("1. The exact optimum.\n")
    solve.run(solve.Options(p=_P, sizes=_SIZES), output)
    output.say(
        "2. The adaptive agent estimates the link while it sends, and solves its estimate.\n"
    )
    adaptive = agents.train(Link(_P, _SIZES), "adaptive")
    last = adaptive.curve[-1]
    output.say(
        f"After {last.slots:,} slots its exact age is {last.average_age:.6f}: "
        f"a score of {last.score:.4f}.\n"
    )
    output.say("3. PPO learns the same link from rewards alone, with no model.\n")
    output.flush()
    folder = options.out or train.unused_folder(Path("runs/demo"))
    return train.run(train.Options(p=_P, sizes=_SIZES, steps=options.steps, out=folder), output)
