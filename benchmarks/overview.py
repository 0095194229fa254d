"""Draws the README's picture, docs/overview.png: one panel for each kind of user."""

from pathlib import Path

from aoi_gym import Link, plots, solve, suite, traces
from aoi_gym.rendering import style
from aoi_lab.bench.definition import SINGLE_SOURCE, chosen_tasks
from aoi_lab.bench.report import score_against_budget
from aoi_lab.bench.standings import standings


def main() -> None:
    rule, learners, senders = axes = style.new_axes(1, 3, (12.0, 3.9))

    link = Link(0.14, [5, 8])
    plots.policy_map(solve(link).policy, link, 8, 5, 60, ax=rule)
    rule.text(30, 5.5, "switch", ha="center", va="center")
    rule.text(45, 2, "skip", ha="center", va="center")
    rule.text(5, 0.6, "cannot occur", rotation=90, fontsize="small", color=style.GREY)
    rule.set_title("The exact optimal rule\nwhen a size 5 meets a size 8 in service")

    tasks = [task.name for task in chosen_tasks([SINGLE_SOURCE])]
    looks = style.line_styles(("adaptive", "afterstate", "ppo", "dqn", "a2c", "tabular"))
    score_against_budget(standings(suite.published_scores(), tasks), looks, learners)
    learners.legend(
        loc="upper left", bbox_to_anchor=(0, 0.94), ncols=2, frameon=False, fontsize="small"
    )
    learners.set_title("Learners against the true optimum\non ten tasks; 1 is optimal")

    trace = traces.read_capture(traces.EXAMPLE).to_trace(slot="5ms", rate="500kbit/s")
    analysis = traces.analyse(trace)
    runs = {"the verdict": analysis.verdict.sender, "keep_latest": "keep_latest"}
    plots.trace_ages(
        {text: analysis.replays[name] for text, name in runs.items()}, 160, 300, senders
    )
    senders.set_ylim(top=1.2 * senders.get_ylim()[1])
    senders.legend(loc="upper left", ncols=2, frameon=False, fontsize="small")
    senders.set_title("The sender for your trace\nhere a synthetic camera's")

    plots.save(axes, Path(__file__).parents[1] / "docs" / "overview.png")


if __name__ == "__main__":
    main()
