"""Fields that a policy leaves at their caps for good, and what that means for the answer."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from aoi_gym.problems.model.exact.past_caps import FarLook, with_fields
from aoi_gym.problems.model.slot import State
from aoi_gym.support.errors import ModelError

_ROUND = 4_320_000  # a multiple of most periods that people choose
_SCANNED_SLOTS = 8192  # values times actions


class Verdict(NamedTuple):
    """
    Attributes:
        endless: The fields that truly never fall.
        is_infinite: Whether that makes the mean infinite.
        unsettled: Those whose caps must rise to tell.
    """

    endless: list[int]
    is_infinite: bool
    unsettled: list[int]


def judge(looks: dict[int, FarLook], optimises: bool, tolerance: float) -> Verdict:
    """`looks` are by held field. If it `optimises`, a higher cap may change the policy.

    Raises:
        ModelError: No cap can give the answer.
    """
    endless, is_infinite, unsettled = [], False, []
    for field, look in looks.items():
        if not look.is_stuck_for_good(field):
            unsettled.append(field)
            continue
        grows = look.grows_without_end()
        for each in () if grows else look.fields:
            _require_no_cycle(look, each, optimises)
        _require_no_difference(look, optimises, tolerance)
        if (grows and not optimises) or look.is_flat(optimises, tolerance):
            endless.append(field)
            is_infinite |= grows
        else:
            unsettled.append(field)
    return Verdict(endless, is_infinite, unsettled)


def _require_no_difference(look: FarLook, every_action: bool, tolerance: float) -> None:
    """Caps would wipe out the difference of two fields that grow together."""
    group = sorted({*look.fields, *look.followers})
    if len(group) < 2 or len(look.doublings) < 2:
        return
    low, high = look.doublings[-2:]
    base = [with_fields(state, group, low) for state in look.states]
    together = [with_fields(state, group, high) for state in base]
    alone = [[with_fields(state, [field], high) for state in base] for field in group]
    try:
        rises = [look.mean_at(states) - look.mean_at(base) for states in alone]
    except ModelError:  # it was not written for fields so far apart
        rises = [0.0]

    def is_as_base(states: list[State]) -> bool:
        return look.are_alike(base, states, every_action, tolerance)

    if min(rises) < 0 < max(rises) or (is_as_base(together) and not all(map(is_as_base, alone))):
        first, *others = (look.slot.fields[field] for field in group)
        raise ModelError(
            f"in {look.slot.name}, {first} and {' and '.join(others)} grow for good, and their "
            "difference matters, which no cap can hold. Keep the difference as the field in their "
            f"place, such as lag = {first} - {others[0]}; simulate works as it is"
        )


def _require_no_cycle(look: FarLook, field: int, every_action: bool) -> None:
    """At a cap, a clock would stand still at one point of its cycle."""
    if field in look.space.free_of_cycles or not look.values:
        return
    count = max(_SCANNED_SLOTS // look.space.action_count, 64)
    is_round_in_reach = look.values[-1] >= 3 * _ROUND
    first = _ROUND - 1 if is_round_in_reach else look.values[0]
    further = [n * _ROUND + late for n in (2, 3) for late in (0, 1)] if is_round_in_reach else []
    values = [*range(first, first + count), *further]
    values += [value for value in look.values if value > values[-1]]
    slots = look.slots_at([with_fields(look.states[0], [field], n) for n in values], every_action)

    numbers: dict[object, int] = {}
    kinds = np.array([numbers.setdefault(slot, len(numbers)) for slot in slots])
    returns = np.count_nonzero(np.diff(kinds)) - (len(numbers) - 1)
    slopes = [
        after.figures > before.figures for before, after in pairwise(slots) if after != before
    ]
    if returns < 2 and np.count_nonzero(np.diff(slopes)) < 4:
        look.space.free_of_cycles.add(field)
        return
    scanned, name = kinds[:count], look.slot.fields[field]
    periods = (n for n in range(2, len(scanned) // 2) if (scanned[n:] == scanned[:-n]).all())
    period = next(periods, None) if len(set(scanned)) > 1 else None
    remedy = "Keep only what matters of it, such as its remainder by the period"
    if period:
        remedy = f"Keep it modulo {period}, as in (state.{name} + 1) % {period}"
    raise ModelError(
        f"in {look.slot.name}, {name} grows for good and never stops mattering, so no cap can "
        f"stand for it. {remedy}, and take it out of unbounded; simulate works as it is"
    )
