"""What `aoi-gym trace` tells and draws."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from aoi_gym.traces import Analysis, Replay
from aoi_gym.traces.units import format_duration
from aoi_lab.output import Output, number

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
    output.say(f"  {read['time_kind']}: {column(read['time_column'])}")
    output.say(
        f"  sizes: {column(read['size_column']) if read['size_column'] else 'one for all, from --size'}"
    )
    if read["title_lines"]:
        output.say(f"  passed over as a title: line {', '.join(map(str, read['title_lines']))}")


def show_analysis(analysis: Analysis, output: Output) -> None:
    trace, fit = analysis.trace, analysis.fit
    output.say(
        f"{len(trace):,} updates in {trace.slots:,} slots of {format_duration(trace.slot_seconds or 1)}; "
        f"{trace.superseded:,} more shared a slot with a later one and were dropped."
    )
    output.say(f"\nFitted link: {fit.link}")
    output.say(f"  gap variability {fit.gap_variability:.2f} (0 is periodic, about 1 is Bernoulli)")
    output.say(
        f"  correlations, which the model takes as 0: gap to next gap {number(fit.gap_correlation, '.2f')}, "
        f"size to next size {number(fit.size_correlation, '.2f')}, size to next gap {number(fit.size_gap_correlation, '.2f')}"
    )
    if fit.pauses:
        output.say(
            f"  {len(fit.pauses)} long pauses (up to {max(fit.pauses):,} slots) are left out of "
            "the fit, but count in the replays"
        )
    predicted, replayed = analysis.solution.average_age, analysis.replays["optimal"].average_age
    trust = ": trust the replay" if abs(predicted / replayed - 1) > _NOTABLE_MISS else ""
    output.say(
        f"  it predicts an optimum of {predicted:.3f} slots, and its rule replays at {replayed:.3f}{trust}"
    )

    output.say(
        "\nAverage age on the trace. Held out: the second half, with the rule fitted on the first."
    )
    holdout = analysis.holdout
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
        base = min(
            ("always_skip", "always_switch", "shortest_remaining"),
            key=lambda n: holdout[n].average_age,
        )
        gain, most = (
            1 - holdout[name].average_age / holdout[base].average_age
            for name in ("optimal", "hindsight")
        )
        output.say(
            f"Held out, the rule gains {gain:.2%} over the best baseline, {base}; hindsight gains {most:.2%}."
        )
        output.say(
            f"States that the fit never saw, decided by shortest remaining: {holdout['optimal'].unseen_states:,}."
        )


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
    from aoi_gym.plots.style import new_axes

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
