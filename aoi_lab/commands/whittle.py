"""`aoi-gym whittle`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aoi_gym
from aoi_gym.problems.model.slot import Slot
from aoi_gym.support.files import require_folder_name, to_csv, write_atomically
from aoi_lab.inputs.flags import count, option
from aoi_lab.inputs.problems import ModelOptions
from aoi_lab.presentation.output import Output

_MOST_ROWS = 30


@dataclass(kw_only=True)
class Options(ModelOptions):
    """Find a model's Whittle index, and whether it is indexable."""

    up_to: int = option("N", "how far each unbounded field goes (default 12)", count, 12)
    out: Path = option(
        "FOLDER",
        "where whittle.png and whittle.csv go (default results/whittle)",
        Path,
        Path("results/whittle"),
    )


def run(options: Options, output: Output) -> dict[str, Any]:
    from aoi_gym.envs.rendering.style import new_axes

    if (model := options.chosen_model()) is None:
        raise ValueError("whittle needs a model; give --model sensor, or --model file.py:Class")
    require_folder_name(options.out)
    found, columns = aoi_gym.whittle(model, options.up_to), (*Slot(model).fields, "index")
    rows = list(zip(found.states.tolist(), (found.indices.round(9) + 0.0).tolist(), strict=True))
    cells = [(*state, index) for state, index in rows]
    table = write_atomically(options.out / "whittle.csv", to_csv(columns, cells))
    axes = aoi_gym.plots.whittle_index(found, ax=new_axes())
    picture = aoi_gym.plots.save(axes, options.out / "whittle.png")

    output.say(f"Model: {model}")
    output.table(columns, [(*state, f"{index:.7g}") for state, index in rows[:_MOST_ROWS]], 0)
    output.say(found.verdict())
    output.say(f"Wrote {picture} and {table}, with all {len(rows):,} states.")
    doubt = found.counterexample
    return {
        "link": model.to_dict(),
        "out": str(options.out),
        "indexable": found.indexable,
        "counterexample": doubt and doubt._asdict() | {"state": doubt.state._asdict()},
        "indices": [{"state": state, "index": index} for state, index in rows],
    }
