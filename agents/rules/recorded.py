"""`fit_model`: rules from recorded play, and how far they can be trusted."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.rules.costs import costs_of
from agents.rules.experience import Experience, Slots
from agents.rules.fitting import Rules, fitted_rules, require_few_fields
from agents.rules.growing import Inputs, grown_tree
from agents.rules.model import LearnedModel
from agents.rules.records import as_slots
from agents.rules.stored import checked_names
from agents.rules.trees import chances_of
from aoi_gym import AccuracyWarning
from aoi_gym.support.arrays import Array

_HELD_BACK = 0.2
_MOST_UNFORESEEN, _MOST_COST_ERROR = 0.01, 0.01
_SURE = 4  # standard errors
_MEMORY_ROWS = 20_000
_NOTABLE_NATS = 25  # that the slot before must save, to show a memory
_OFTEN = 30  # visits, after which an action that was never tried is told of


@dataclass(frozen=True)
class Fit:
    """How rules from the first four fifths of the slots predict the rest. `str` gives it in words.

    Attributes:
        slots: How many were held back.
        unforeseen: By field: the share of them whose next value had no chance.
        surprise: By field: the mean of minus the log of that chance, in nats, for the others.
        cost_error: The root mean square error, relative to the mean size of the cost.
        doubts: The warnings that were given.
    """

    slots: int
    unforeseen: dict[str, float]
    surprise: dict[str, float]
    cost_error: float
    doubts: tuple[str, ...]

    def __str__(self) -> str:
        fields = (
            f"  {name}: {share:.1%} unforeseen, a surprise of {self.surprise[name]:.2f} nats"
            for name, share in self.unforeseen.items()
        )
        lines = [f"On {self.slots:,} slots that were held back:", *fields]
        return "\n".join([*lines, f"  the cost: off by {self.cost_error:.1%}", *self.doubts])


def fit_model(
    observations: Any,
    actions: Any,
    rewards: Any,
    *,
    ends: Any = None,
    masks: Any = None,
    field_names: Sequence[str] | None = None,
    action_names: Sequence[str] | None = None,
) -> LearnedModel:
    """Learn the rules of any system with integer observations, from its recorded play.

    Args:
        observations: [slot, field], in order. The action and the reward of a slot come after its
            observation. There may be one observation more than those.
        actions: Their indices, from 0.
        rewards: Minus the costs.
        ends: Flags the slots whose next observation is from a reset, or another recording.
        masks: [slot, action]: whether each was allowed. By default all were.
        field_names, action_names: To print it with. The second also says how many there are.

    Returns:
        The model, from all the slots. Its `fit` says how well slots that were held back are
        predicted: its `unforeseen` and `surprise` by field, `cost_error` and `doubts`.

    Raises:
        ValueError: The record is too short, or its parts do not match.
        LimitError: There are over 12 fields.

    Warns:
        AccuracyWarning: The rules do not fit, or an action was never tried somewhere.
    """
    slots = as_slots(observations, actions, rewards, ends, masks, len(action_names or ()))
    field_count, action_count = slots.states.shape[1], slots.masks.shape[1]
    require_few_fields(field_count)
    fields, names = checked_names(
        [f"field_{n}" for n in range(field_count)] if field_names is None else field_names,
        action_names or [f"action_{n}" for n in range(action_count)],
    )
    if len(fields) != field_count:
        raise ValueError(f"field_names has {len(fields)} names, and an observation {field_count}")

    kept = round((1 - _HELD_BACK) * len(slots.costs))
    experience = Experience(slots.states[0], action_count)
    experience.add(slots.chosen(slice(kept)))
    first = fitted_rules(experience)
    experience.add(slots.chosen(slice(kept, None)))
    rules = fitted_rules(experience, first)
    model = LearnedModel(rules, fields, names)
    others = [*_memories(rules, slots, fields), *_untried(slots, fields, names)]
    model.fit = _fit_of(first, slots, kept, fields, others)
    for doubt in model.fit.doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return model


def _known(slots: Slots) -> Array:
    return np.column_stack(slots[:3]).T


def _fit_of(rules: Rules, slots: Slots, kept: int, fields: list[str], others: list[str]) -> Fit:
    known, unforeseen, surprise, doubts = _known(slots), {}, {}, []
    for field, name in enumerate(fields):
        chances = chances_of(rules.trees[field], known, slots.following[:, field])
        before, after = (-np.log(part[part > 0]) for part in np.split(chances, [kept]))
        unforeseen[name] = float(np.mean(chances[kept:] == 0))
        surprise[name] = float(after.mean()) + 0.0 if len(after) else np.inf
        margin = _SURE * after.std() / np.sqrt(len(after)) + 0.02 if len(after) else 0.0
        if unforeseen[name] > _MOST_UNFORESEEN:
            doubts.append(
                f"the rules did not foresee {name} in {unforeseen[name]:.1%} of the held-back "
                "slots; record more, or count it in larger units"
            )
        elif surprise[name] > before.mean() + margin:
            doubts.append(
                f"the chances of {name} fit the held-back slots worse than the earlier ones, so "
                "the system may have changed; fit its parts apart"
            )
    errors = (costs_of(rules.cost, known[: len(fields) + 1]) - slots.costs)[kept:]
    cost_error = float(np.sqrt(np.mean(errors**2)) / (np.abs(slots.costs).mean() or 1.0))
    if cost_error > _MOST_COST_ERROR:
        doubts.append(
            f"the learned cost is off by {cost_error:.0%} in a held-back slot. That is harmless if "
            "the rewards are only noisy; else add what they depend on to the observation"
        )
    return Fit(len(errors), unforeseen, surprise, cost_error, (*doubts, *others))


def _memories(rules: Rules, slots: Slots, fields: list[str]) -> Iterator[str]:
    """Each field is described again, with the slot before in view."""
    known, count = _known(slots.chosen(slice(_MEMORY_ROWS))), len(fields)
    follows = (known[count + 1 :, :-1] == known[:count, 1:]).all(axis=0)
    if not follows.any():
        return
    longer = np.vstack((known[:, 1:], known[: count + 1, :-1]))[:, follows]
    rows, weights = np.unique(longer, axis=1, return_counts=True)
    for place, field in enumerate(rules.order):
        now = Inputs.of(field, rules.order[:place], count)
        with_past = now._replace(others=(*now.others, *range(len(known), len(longer))))
        without, knowing = (
            grown_tree(rows, rows[count + 1 + field], 1.0 * weights, inputs, care=1).length
            for inputs in (now, with_past)
        )
        if without - knowing > _NOTABLE_NATS + 0.01 * without:
            yield (
                f"the next {fields[field]} depends on earlier slots too, so the observation is not "
                "the whole state, and the model's optimum is not the system's; add what is hidden"
            )


def _untried(slots: Slots, fields: list[str], actions: list[str]) -> Iterator[str]:
    for action, name in enumerate(actions):
        is_open, is_taken = slots.masks[:, action], slots.actions == action
        if is_open.any() and not is_taken.any():
            yield f"the action {name} was never tried, so its rules are a guess; record some of it"
            continue
        places = []
        for values, field in zip(slots.states.T, fields, strict=True):
            tried = values[is_taken] if is_taken.any() else values
            for sign, end, flags in (
                ("<", tried.min(), values < tried.min()),
                (">", tried.max(), values > tried.max()),
            ):
                if np.count_nonzero(flags & is_open) >= _OFTEN:
                    places.append(f"{field} {sign} {end}")
        if places:
            yield (
                f"the action {name} was never tried where {' or '.join(places)}, so its rules are "
                "a guess there; record some random actions"
            )
