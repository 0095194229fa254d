"""A threshold rule, for a person to read."""

from aoi_gym import ThresholdPolicy
from aoi_gym.link import AGE_LIMIT
from aoi_lab.presentation.output import Output

_MOST_ROWS, _MOST_COLUMNS = 60, 8


def show_rule(policy: ThresholdPolicy, output: Output) -> None:
    sizes, rows = list(policy.link.sizes), policy.rows()
    output.say("\nAn idle link takes every arrival.")
    if not rows[:, 3].any():
        output.say("A busy link never switches.")
    elif len(sizes) > _MOST_COLUMNS or len(rows) > _MOST_ROWS * len(sizes):
        output.say(
            f"The rule for a busy link has {len(rows):,} thresholds; --export rule.csv lists them"
        )
    else:
        output.say("A busy link switches up to and including this age, and skips after it:")
        words = {0: "never", AGE_LIMIT: "always"}
        output.table(
            ("size in service", "remaining", *(f"arrival {size}" for size in sizes)),
            (
                (row[0][1], row[0][0], *(words.get(cell[3], cell[3]) for cell in row))
                for row in rows.reshape(-1, len(sizes), 4).tolist()
            ),
            text_columns=0,
        )
    if len(policy.exceptions):
        remaining, size, arrival, first, last = policy.exceptions[0].tolist()
        output.say(
            f"{len(policy.exceptions):,} ranges of younger ages skip all the same, such as ages "
            f"{first} to {last} at {remaining=}, {size=}, {arrival=}. --export lists them."
        )
    if (
        len(sizes) == 1
        and isinstance(tau := policy.thresholds, list)
        and 0 < len(tau) <= _MOST_ROWS
    ):
        output.say(f"In the paper's terms, tau = {tau}: the update begun in slot i after a")
        output.say("delivery is dropped for one that arrives by slot tau_i.")
