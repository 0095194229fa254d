"""A threshold rule as a C header, in the narrowest types that hold it."""

from typing import NamedTuple

import numpy as np

from aoi_gym.link import AGE_LIMIT
from aoi_gym.policies.coarse import reach
from aoi_gym.policies.header_usage import units_of, usage
from aoi_gym.policies.layout import rows_before
from aoi_gym.policies.threshold import ThresholdPolicy
from aoi_gym.support.arrays import Array

_TYPES = {1: "unsigned char", 2: "unsigned short", 4: "unsigned long"}


class _Table(NamedTuple):
    """Its type's greatest value stands for the age limit."""

    values: Array
    width: int

    @classmethod
    def of(cls, values: Array) -> "_Table":
        top = int(values[values < AGE_LIMIT].max(initial=0))
        width = next(width for width in _TYPES if top < 256**width - 1)
        return cls(np.where(values >= AGE_LIMIT, 256**width - 1, values), width)

    def declared(self, name: str) -> str:
        rows = [",".join(map(str, row)) for row in np.atleast_2d(self.values).tolist()]
        shape, body = "[]", rows[0]
        if self.values.ndim == 2:
            shape = f"[][{self.values.shape[1]}]"
            body = ",".join(f"\n{{{row}}}" for row in rows)
        return f"static const {_TYPES[self.width]} {name}{shape} = {{{body}}};"


def as_header(
    policy: ThresholdPolicy,
    slot_seconds: float | None,
    step: int | None = None,
    rate: float | None = None,
) -> str:
    """With a `step`, it rounds its arguments as `CoarseRule` does. `rate` is in bit/s."""
    layout, link = policy.layout, policy.link
    sizes, heights = layout.blocks()
    last_switch = _Table.of(policy.last_switch)
    exceptions = _Table.of(np.vstack((np.zeros(5, np.int64), policy.exceptions)))  # never empty
    tables = {
        "arrivals": _Table.of(layout.arrivals),
        "sizes": _Table.of(sizes),
        "heights": _Table.of(heights),
        "rows_before": _Table.of(rows_before(heights)),
        "last_switch_age": last_switch,
        "exceptions": exceptions,
    }
    declarations = [table.declared(name) for name, table in tables.items()]
    if policy.randomises:
        chances = ",".join(map(repr, [0.0, *policy.chances.tolist()]))
        declarations.append(f"static const double chances[] = {{{chances}}};")
    notes = [note for applies, note in zip(
        (link.buffer, link.hidden, policy.randomises), _NOTES, strict=True) if applies
    ]  # fmt: skip
    return _HEADER.format(
        version=1 if policy.is_plain else 2,
        link=f"{link}" + ("" if step is None else f", in steps of {step} slots"),
        units=units_of(slot_seconds, rate),
        usage=usage(link.buffer, policy.randomises),
        notes="".join(f"\n * {note}" for note in notes).format(largest=link.max_size),
        draw=", double draw" * policy.randomises,
        tables="\n    ".join(declarations),
        idle="" if policy.may_wait else "    if (remaining == 0) return 1;\n",
        rounding="" if step is None else _rounding(policy, step),
        columns=len(layout.arrivals),
        blocks=len(sizes),
        limit=AGE_LIMIT,
        excepted="draw < chances[low]" if policy.randomises else "0",
        for_ever=256**exceptions.width - 1,
        always=256**last_switch.width - 1,
    )


def _rounding(policy: ThresholdPolicy, step: int) -> str:
    sizes, arrivals = policy.layout.blocks()[0], policy.layout.arrivals
    return _ROUNDING.format(
        sure="" if policy.link.buffer else "    if (arrival <= remaining) return 1;\n",
        largest_arrival=reach(arrivals, step),
        largest_size=reach(sizes, step),
        step=step,
        columns=len(arrivals),
        blocks=len(sizes),
    )


_ROUNDING = """\
{sure}    {{ /* round to the nearest state of the table */
        const int fallback = !remaining || arrival <= remaining;
        if (arrival > {largest_arrival}UL || size > {largest_size}UL) return fallback;
        for (i = 0; i + 1 < {columns}; i++)
            if (2 * arrival <= {step}UL * (arrivals[i] + arrivals[i + 1])) break;
        arrival = arrivals[i];
        for (i = 0; i + 1 < {blocks}; i++)
            if (2 * size <= {step}UL * (sizes[i] + sizes[i + 1])) break;
        age = age > 16777216UL ? 16777216UL : age;
        age = age < {step}UL ? 1 : (2 * age + {step}UL) / (2 * {step}UL);
        if (remaining) {{
            if (heights[i] < 2) return fallback;
            size = sizes[i];
            remaining = remaining < {step}UL ? 1 : (2 * remaining + {step}UL) / (2 * {step}UL);
            if (remaining >= heights[i]) remaining = heights[i] - 1UL;
        }}
    }}
"""
_NOTES = (
    "On a busy link, hold an arrival that is not sent, in place of any held before; on an idle\n"
    " * link drop both. Start the held update when the link is idle and nothing arrives. Its size\n"
    " * is then its own plus the slots that it waited.",
    "Give every update the size {largest}, and count remaining down from there.",
    "The rule randomises: draw is a fresh uniform number in [0, 1).",
)
_HEADER = """\
/* Skip or switch: the rule for the link {link}.
 * Generated by aoi-gym. All arguments are in {units}.
 * Sizes that the link does not have fall back to shortest remaining.{notes}
 *{usage} */
#ifndef AOI_RULE_H
#define AOI_RULE_H
#define AOI_RULE_FORMAT_VERSION {version}

/* 1: send the arrival, dropping any update in service. 0: do not. */
static inline int aoi_should_switch(unsigned long age, unsigned long remaining,
                                    unsigned long size, unsigned long arrival{draw})
{{
    /* An exception is remaining, size, arrival, first age, last age; sorted by size, then so. */
    {tables}
    unsigned long i, row = 0, column = {columns}, last;
    unsigned long low = 0, high = sizeof exceptions / sizeof exceptions[0];

    if (arrival == 0) return 0;
{idle}{rounding}    for (i = 0; i < {columns}; i++)
        if (arrivals[i] == arrival) column = i;
    for (i = 0; i < {blocks}; i++)
        if (remaining && sizes[i] == size && remaining < heights[i])
            row = rows_before[i] + remaining;
    if (column == {columns} || (remaining && !row)) return !remaining || arrival <= remaining;
    if (age > {limit}UL) age = {limit}UL;
    while (high - low > 1) {{ /* the last exception that begins at or before this state */
        i = (low + high) / 2;
        if (exceptions[i][1] != size ? exceptions[i][1] < size :
            exceptions[i][0] != remaining ? exceptions[i][0] < remaining :
            exceptions[i][2] != arrival ? exceptions[i][2] < arrival : exceptions[i][3] <= age)
            low = i;
        else
            high = i;
    }}
    last = exceptions[low][4];
    if (exceptions[low][0] == remaining && exceptions[low][1] == size &&
        exceptions[low][2] == arrival && (age <= last || last == {for_ever}UL))
        return {excepted};
    last = last_switch_age[row][column];
    return age <= last || last == {always}UL;
}}

#endif
"""
