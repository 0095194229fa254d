"""`aoi-gym sweep`."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym.problems.model.stored import StoredModel
from aoi_lab.commands.running import WorkerOptions, resumable, tell_problems
from aoi_lab.inputs import flags
from aoi_lab.inputs.flags import option, positional, several, switch
from aoi_lab.inputs.models import assignments, model_class
from aoi_lab.inputs.toml_files import read_toml
from aoi_lab.presentation.output import Output, number
from aoi_lab.studies.grid import AXES, values_of_setting
from aoi_lab.studies.store import REPORT, RESULTS, SUMMARY, stored_study
from aoi_lab.studies.study import Study, make_study
from aoi_lab.studies.sweep import run_sweep

_FOR_MODELS = ("price", "count", "channels", "budget")


@dataclass(kw_only=True)
class Options(WorkerOptions):
    """Run a grid of links, policies and seeds. Run it again to do only what is missing."""

    study: Path | None = positional(
        "STUDY", "a TOML file or an earlier study.json, in place of the grid options", Path, "?"
    )
    out: Path = option("FOLDER", "the study's folder", Path, required=True)
    p: Sequence[str] = several("CHANCE", "arrival chances: 0.05 0.1, or 0.01..0.5:50 for 50 values")
    sizes: Sequence[str] = several("SLOTS", "size distributions, such as 10 5,8 5:0.3,8:0.7")
    gaps: Sequence[str] = several("SLOTS", "gap distributions, in place of --p")
    loss: Sequence[str] = several("CHANCE", "loss chances, or a range as for --p")
    buffer: bool = switch("give every link a one-update buffer")
    hidden: bool = switch("hide the sizes on every link")
    penalty: Sequence[str] = several("KIND", "penalties, such as age power:2 deadline:30")
    price: Sequence[str] = several("COST", "prices of a slot that sends, or a range as for --p")
    count: Sequence[str] = several("N", "so many copies of each link, or of each model as a fleet")
    channels: Sequence[str] = several("M", "how many of a fleet may act at once (default 1)")
    budget: Sequence[str] = several("SHARE", "the most airtime or usage, or a range as for --p")
    sources: Sequence[str] = several("FILE.toml", "several sources: a link for each file")
    model: str | None = option("NAME", "in place of links: file.py:Class, or a shipped model")
    with_: Sequence[str] = flags.repeated(
        "NAME=VALUES", "a setting of the model; battery=1,2,5 or erasure=0.1..0.5:5 make a grid"
    )
    policies: Sequence[str] = several(
        "NAME",
        "optimal, always_skip, always_switch, shortest_remaining (the default four), "
        "random_switch, best_timeout, timeout_N, ppo, dqn, a2c, tabular, afterstate, adaptive, "
        "rules, ppo_plain or file.py:name. For several sources: optimal, index, max_age_first (the "
        "default three), round_robin, random_source, whittle_index, ppo, afterstate or a file. "
        "For a model: optimal and its baselines (the default), rules, ppo, dqn or a file. "
        "For a fleet: optimal, index, round_robin, random, greatest_cost_first (the default five), "
        "rules, ppo or a file",
    )
    seeds: Sequence[int] = several("N", "training seeds (default 0)", flags.count)
    steps: float | None = option("N", "every learner's budget (default: its recipe's)", flags.count)
    slots: float | None = option("N", "in place of --steps: the most slots to play", flags.count)


def run(options: Options, output: Output) -> dict[str, Any]:
    workers, study, folder = options.where(), _study(options), options.out
    with resumable("sweep") as update:
        state, ranking = run_sweep(study, folder, workers, update)

    output.table(
        ("policy", "mean rank", "median score", "median gap", "worst gap", "failed"),
        (
            (
                row["name"],
                f"{row['mean_rank']:.2f}",
                number(row["median_score"], ".4f"),
                number(row["median_gap"], ".4%"),
                number(row["worst_gap"], ".4%"),
                row["failed_cells"] or "",
            )
            for row in ranking
        ),
    )
    output.say(f"Computed {state.count} of {len(state.cells)} cells now.")
    output.say(f"See {folder / REPORT}, {RESULTS} and {SUMMARY}.")
    return tell_problems(state, folder) | {"ranking": ranking}


def _study(options: Options) -> Study:
    def given(*keys: str) -> dict[str, Any]:
        values = {key: getattr(options, key) for key in keys}
        return {k: v for k, v in values.items() if v is not False and v not in (None, (), [])}

    axes, shapes = (
        given(*AXES, "buffer", "hidden", "count", "channels", "budget"),
        given("sizes", "gaps", "penalty"),
    )
    rest = given("policies", "seeds", "steps", "slots")
    if (options.with_ or options.channels) and options.model is None:
        raise ValueError("--with and --channels are for a model; add --model, or leave them out")
    if options.study is None and options.model is not None:
        if others := [key for key in axes | shapes | given("sources") if key not in _FOR_MODELS]:
            raise ValueError(f"--{others[0]} is for links; set a model's values with --with")
        table = {"model": options.model, "with": _settings(options.model, options.with_), **axes}
        return make_study({"links": [table], **rest})
    if options.study is None and options.sources:
        if axes or shapes:
            raise ValueError(
                f"--{next(iter(axes | shapes))} does not go with --sources; leave one out"
            )
        return make_study({"links": [{"sources": file} for file in options.sources], **rest})
    if options.study is None:
        grid = itertools.product(
            options.sizes or ["10"], options.gaps or [""], options.penalty or ["age"]
        )
        links = [{"sizes": s, "gaps": g or None, "penalty": f, **axes} for s, g, f in grid]
        return make_study({"links": links, **rest})
    if axes or shapes or rest or options.sources or options.model:
        raise ValueError(
            f"{options.study} defines the grid; leave out the grid options, or edit the file"
        )
    if options.study.suffix.lower() == ".json":
        if (stored := stored_study(options.study)).suite:
            raise ValueError(f"{options.study} is a benchmark's; run aoi-gym bench again instead")
        free = (getattr(link, "problem", link) for link in stored.links)
        models = (model for link in free for model in getattr(link, "members", [link]))
        if unnamed := [model for model in models if isinstance(model, StoredModel)]:
            raise ValueError(
                f"{unnamed[0]} is a model of your own, and is not stored; to continue, run the "
                "command that began the study again"
            )
        return stored
    definition = read_toml(options.study, "study")
    if not definition:
        raise ValueError(f"{options.study} is empty; give it a [[links]] table, such as p = 0.14")
    try:
        study = make_study(definition, options.study.parent)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{options.study}: {error}") from None
    if "links" not in definition:
        warnings.warn(
            f"{options.study} has no [[links]], so the default is used: {study.links[0]}",
            stacklevel=1,
        )
    return study


def _settings(spec: str, texts: Sequence[str]) -> dict[str, list[Any]]:
    """The values of each setting. One that is named again gets more."""
    found, settings = model_class(spec), dict[str, list[Any]]()
    for name, value in assignments(texts):
        settings.setdefault(name, []).extend(values_of_setting(found, name, value))
    return settings
