"""What `aoi-gym trace` tells and draws."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from aoi_gym.policies.fixed import BASELINES
from aoi_gym.traces import Analysis, Replay
from aoi_gym.traces.units import format_duration
from aoi_lab.presentation.output import Output, number

_NOTABLE_MISS = 0.05


def show_reading(read: dict[str, Any], output: Output) -> None:
    def column(info: dict[str, Any]) -> str:
        name = f" {info['name']!r}" if info["name"] else ""
        source = "assumed" if info["unit_from"] == "assumed" else f"from the {info['unit_from']}"
        return f"column {info['number']}{name}, in {info['unit']} ({source})"

    output.say(
        f"Read {read['rows']:,} rows ({read['encoding']}, {read['delimiter']} separated, "
        f"decimal mark {read['decimal_mark']!r})."
    )
    sizes = column(read["size_column"]) if read["size_column"] else "one for all, from --size"
    output.say(f"  {read['time_kind']}: {column(read['time_column'])}\n  sizes: {sizes}")
    if read["title_lines"]:
        output.say(f"  passed over as a title: line {', '.join(map(str, read['title_lines']))}")


def show_analysis(analysis: Analysis, output: Output) -> None:
    trace, holdout = analysis.trace, analysis.holdout
    slot = format_duration(trace.slot_seconds or 1)
    output.say(
        f"{len(trace):,} updates in {trace.slots:,} slots of {slot}; "
        f"{trace.superseded:,} more shared a slot with a later one and were dropped."
    )
    _show_fit(analysis, output)
    output.say("\nAverage age on the trace. Held out: the second half, fitted on the first.")
    output.table(
        ("policy", "slots", "seconds", "held out (slots)"),
        (
            (
                name,
                number(run.average_age),
                number(run.average_age_seconds, "#.6g"),
                number(holdout[name].average_age if holdout else None),
            )
            for name, run in analysis.replays.items()
        ),
    )
    if holdout:
        base = min(BASELINES, key=lambda name: holdout[name].average_age)
        gain, most = (
            1 - holdout[name].average_age / holdout[base].average_age
            for name in ("optimal", "hindsight")
        )
        output.say(
            f"Held out, the rule gains {gain:.2%} over the best baseline, {base}; "
            f"hindsight gains {most:.2%}.\nStates that the fit never saw, decided by shortest "
            f"remaining: {holdout['optimal'].unseen_states:,}."
        )


def _show_fit(analysis: Analysis, output: Output) -> None:
    fit = analysis.fit
    gaps, sizes, both = (
        number(value, ".2f")
        for value in (fit.gap_correlation, fit.size_correlation, fit.size_gap_correlation)
    )
    output.say(
        f"\nFitted link: {fit.link}\n"
        f"  gap variability {fit.gap_variability:.2f} (0 is periodic, about 1 is Bernoulli)\n"
        f"  correlations, taken as 0: gap to next gap {gaps}, size to next size {sizes}, "
        f"size to next gap {both}"
    )
    if fit.pauses:
        output.say(
            f"  long pauses left out of the fit, but not of the replays: {len(fit.pauses)} "
            f"(up to {max(fit.pauses):,} slots)"
        )
    predicted, replayed = analysis.solution.average_age, analysis.replays["optimal"].average_age
    trust = ": trust the replay" if abs(predicted / replayed - 1) > _NOTABLE_MISS else ""
    output.say(f"  predicted optimum {predicted:.3f} slots, replayed {replayed:.3f}{trust}")


def as_data(analysis: Analysis) -> dict[str, Any]:
    def entries(replays: dict[str, Replay]) -> list[dict[str, Any]]:
        keys = ("average_age", "average_age_seconds", "unseen_states")
        return [
            {"name": name} | {key: getattr(run, key) for key in keys}
            for name, run in replays.items()
        ]

    trace, fit = analysis.trace, analysis.fit
    return {
        "slot_seconds": trace.slot_seconds,
        "slots": trace.slots,
        "updates": len(trace),
        "superseded": trace.superseded,
        "fit": asdict(fit)
        | {"link": fit.link.to_dict(), "predicted_age": analysis.solution.average_age},
        "policies": entries(analysis.replays),
        "holdout": entries(analysis.holdout),
    }


def draw(analysis: Analysis, folder: Path) -> list[Path]:
    from aoi_gym import plots
    from aoi_gym.rendering.style import new_axes

    link, replays = analysis.fit.link, analysis.replays
    assert link.gaps is not None
    stretch = int(25 * max(link.gaps.mean, link.sizes.mean))
    start = max((analysis.trace.slots - stretch) // 2, 0)
    rivals = [name for name in replays if name != "optimal"]
    panels = new_axes(len(rivals), 1, (8.0, 1.9 * len(rivals)))
    for name, ax in zip(rivals, panels, strict=True):
        plots.trace_ages({key: replays[key] for key in ("optimal", name)}, start, stretch, ax)
        ax.sharey(panels[0])
    panels[0].set_ylim(0, 1.05 * max(ax.dataLim.y1 for ax in panels))
    gaps, sizes = new_axes(1, 2, (8.0, 3.2))
    plots.distribution(link.gaps, "gap", gaps)
    plots.distribution(link.sizes, "size", sizes)
    return [
        plots.save(panels, folder / "ages.png"),
        plots.save(sizes, folder / "distributions.png"),
    ]
