"""`simulate` for a model."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields

import numpy as np

from aoi_gym.draws import new_counter
from aoi_gym.policies.asker import Asker
from aoi_gym.policies.base import HasMemory, InOrder, PolicyLike
from aoi_gym.problems.model.asking import model_asker
from aoi_gym.problems.model.model import Model
from aoi_gym.problems.model.slot import Slot, State
from aoi_gym.problems.model.speed.long_run import LongRun, SummedChances
from aoi_gym.problems.model.stored import require_code
from aoi_gym.simulation.statistics import (
    Batches,
    Difference,
    Settings,
    look_bell_shaped,
    paired_difference,
)
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import AccuracyWarning, LimitError
from aoi_gym.support.progress import SlowWork
from aoi_gym.support.random_state import borrowed_random_state

MAX_SLOTS = 10**9
_CHUNK = 8192
_REMEMBERED_STATES = 500_000
_MOST_CORRELATION = 0.55  # of neighbouring batches: over three standard errors


@dataclass(frozen=True)
class ModelSimulation:
    """One run of a `Model` from its start.

    Attributes:
        link: The model.
        slots, seed, confidence: As they were asked for.
        average_cost, usage: The means over the run's slots.
        interval: A confidence interval for the long-run average cost, from 32 consecutive batches.
        means: Of each field, by its name.
    """

    link: Model
    average_cost: float
    interval: tuple[float, float]
    usage: float
    means: dict[str, float]
    slots: int
    seed: int
    confidence: float
    _batch_means: Array = field(repr=False, compare=False)
    _batch_events: Array = field(repr=False, compare=False)

    def minus(self, other: "ModelSimulation") -> Difference:
        """This cost less the other's, with the narrow interval that identical draws allow."""
        return paired_difference(self, other)


def simulate_each(
    policies: Mapping[str, PolicyLike], model: Model, asked: Settings
) -> dict[str, ModelSimulation]:
    slot, runs = Slot(require_code(model)), {}
    for name, policy in policies.items():
        sums = Batches(asked.slots, asked.seed, asked.confidence)
        if sums.slots > MAX_SLOTS:
            raise LimitError(
                f"a Model takes at most {MAX_SLOTS:,} slots, got {asked.slots}; use evaluate"
            )
        asker = model_asker(policy, model, asked.deterministic)
        with borrowed_random_state(sums.seed % 2**32):  # for a policy that draws its own actions
            key = new_counter(np.random.default_rng(sums.seed))
            summed_chances, is_by_state = _summed_chances(asker, slot.start, asked.in_order)
            run = LongRun(slot, key, summed_chances, is_by_state, sums.slots)
            field_sums = _play(slot, run, sums)
        known = sums.figures()
        warn_if_unreliable(name, known["_batch_means"])
        means = (field_sums.sum(axis=0) / sums.slots).tolist()
        known |= {
            "link": model,
            "usage": known["airtime"],
            "means": dict(zip(slot.fields, means, strict=True)),
            "_batch_events": np.column_stack((field_sums, sums.sent)),
        }
        runs[name] = ModelSimulation(
            **{part.name: known[part.name] for part in fields(ModelSimulation)}
        )
    return runs


def _summed_chances(asker: Asker, start: State, in_order: InOrder) -> tuple[SummedChances, bool]:
    """Also whether they depend on the state alone."""
    known: dict[State, list[float]] = {}

    def each_time(state: State) -> list[float]:
        return asker.in_order(np.array([state]))[0].cumsum()[:-1].tolist()

    def remembered(state: State) -> list[float]:
        if (summed := known.get(state)) is None:
            summed = asker.in_any_order(np.array([state]))[0].cumsum()[:-1].tolist()
            if len(known) < _REMEMBERED_STATES:
                known[state] = summed
        return summed

    if in_order:
        return each_time, False
    try:
        remembered(start)
    except HasMemory:
        return each_time, False
    return remembered, True


def _play(slot: Slot, run: LongRun, sums: Batches) -> Array:
    """Returns [batch, field]: the sums of the states."""
    coins, progress = np.random.default_rng([sums.seed, 1]), SlowWork(f"simulating {slot.name}")
    field_sums = np.zeros((len(sums.costs), len(slot.fields)))
    for batch, length in enumerate(np.diff(sums.edges)):
        for first in range(0, length, _CHUNK):
            progress.tell(f"slot {run.played:,} of {sums.slots:,}")
            costs, used, *of_fields = run.play(coins.random(min(_CHUNK, length - first)))
            sums.costs[batch] += costs
            sums.sent[batch] += used
            field_sums[batch] += of_fields
    return field_sums


def warn_if_unreliable(name: str, means: Array) -> None:
    centred = means - means.mean()
    spread = centred @ centred
    if len(means) < 32:
        fault = "there are too few slots"
    elif (
        spread > 1e-18 * (means @ means) and centred[1:] @ centred[:-1] > _MOST_CORRELATION * spread
    ):
        fault = "the cost drifts through the whole run"
    elif means.min() >= 0 and not look_bell_shaped(means):
        fault = "the cost comes from a few rare stretches, if any"
    else:
        return
    warnings.warn(
        f"under {name} {fault}, so the interval cannot be trusted; simulate more slots, or use "
        "evaluate",
        AccuracyWarning,
        stacklevel=5,  # the caller of aoi_gym.simulate
    )
