"""A threshold rule, for a person to read."""

from itertools import groupby

from aoi_gym import ThresholdPolicy
from aoi_gym.link import AGE_LIMIT
from aoi_lab.presentation.output import Output

_MOST_ROWS, _MOST_COLUMNS, _MOST_RANGES = 60, 8, 3


def show_rule(policy: ThresholdPolicy, output: Output) -> None:
    if policy.is_plain:
        _show_thresholds(policy, output)
    else:
        _show_ranges(policy, output)


def _show_thresholds(policy: ThresholdPolicy, output: Output) -> None:
    sizes, rows = list(policy.link.sizes), policy.rows()
    output.say("\nAn idle link takes every arrival.")
    if not rows[:, 3].any():
        output.say("A busy link never switches.")
    elif len(sizes) > _MOST_COLUMNS or len(rows) > _MOST_ROWS * len(sizes):
        _point_to_export(len(rows), output)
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


def _point_to_export(count: int, output: Output) -> None:
    output.say(f"The rule for a busy link has {count:,} thresholds; --export rule.csv lists them")


def _show_ranges(policy: ThresholdPolicy, output: Output) -> None:
    """Other rules also wait until some age or randomise, so each cell lists its ages."""
    link, arrivals, rows = policy.link, policy.layout.arrivals.tolist(), policy.rows().tolist()
    excepted: dict[tuple[int, ...], list[tuple[int, int, float]]] = {}
    for (*state, first, last), chance in zip(
        policy.exceptions.tolist(), policy.chances, strict=True
    ):
        excepted.setdefault(tuple(state), []).append((first, last, chance))
    lines: dict[tuple[int, int], list[str]] = {}
    for remaining, size, arrival, last in rows:
        ages = _ages(last, excepted.get((remaining, size, arrival), []))
        lines.setdefault((size, remaining), []).append(ages)
    titles = ["arrival"] if link.hidden else [f"arrival {size}" for size in arrivals]

    output.say()
    if (idle := lines.pop((0, 0), None)) is None:
        output.say("An idle link takes every arrival.")
    elif set(idle) == {"never"}:
        output.say("An idle link never sends: no update is worth its price.")
        return
    else:
        output.say("An idle link may wait. It takes an arrival at these ages:")
        for title, ages in list(zip(titles, idle, strict=True))[:_MOST_ROWS]:
            output.say(f"  {title}: {ages}")
    merged = _merged_rows(lines)
    if not merged:
        output.say("A busy link never switches.")
    elif len(arrivals) > _MOST_COLUMNS or len(merged) > _MOST_ROWS:
        _point_to_export(len(rows), output)
    else:
        output.say("A busy link switches at these ages, and in no other state:")
        first_title = "size + wait in service" if link.buffer else "size in service"
        output.table((first_title, "remaining", *titles), merged, text_columns=0)
    if link.buffer:
        output.say(
            "An arrival that a busy link skips waits in the buffer. Once it is in service, its "
            "size plus\nthat wait is the age that it will deliver."
        )
    if link.hidden:
        output.say(
            f"Every update shows the size {link.max_size}; it is size - remaining slots old."
        )


def _merged_rows(lines: dict[tuple[int, int], list[str]]) -> list[tuple[str, ...]]:
    """From the cells by (size, remaining). Neighbours that say the same become one row."""
    by_size: dict[int, list[tuple[str, ...]]] = {}
    for (size, cells), group in groupby(lines.items(), lambda line: (line[0][0], line[1])):
        rows = by_size.setdefault(size, [])
        if set(cells) != {"never"}:
            rows.append((_listed([remaining for (_, remaining), _ in group]), *cells))
    merged = []
    for rows, alike in groupby(by_size, by_size.__getitem__):
        sizes = _listed(list(alike))
        merged += [(sizes, *row) for row in rows]
    return merged


def _listed(numbers: list[int]) -> str:
    first, last = numbers[0], numbers[-1]
    is_range = len(numbers) > 1 and last - first == len(numbers) - 1
    return f"{first}..{last}" if is_range else ", ".join(map(str, numbers))


def _ages(last_switch: int, exceptions: list[tuple[int, int, float]]) -> str:
    parts, start = [], 1
    for first, last, chance in [*exceptions, (last_switch + 1, last_switch, 0.0)]:
        if start < first:
            parts.append(_span(start, first - 1))
        if chance:
            parts.append(f"{_span(first, last)} with chance {chance:.4g}")
        start = last + 1
    return (
        ", ".join(parts[:_MOST_RANGES]) + (", ..." if len(parts) > _MOST_RANGES else "") or "never"
    )


def _span(first: int, last: int) -> str:
    if last == AGE_LIMIT:
        return "always" if first == 1 else f"from {first}"
    return f"up to {last}" if first == 1 else f"{first}..{last}" if first < last else str(first)
