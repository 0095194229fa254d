"""The values of one link as they are refined, and the passes that can be run from them."""

import copy
import math

import numpy as np

from aoi_gym.exact.chain.costs import CostModel
from aoi_gym.exact.chain.description import Chain
from aoi_gym.exact.solving.backward import VALUE, PastHorizon, Plan, Work, backward_pass
from aoi_gym.exact.solving.fixed_point import CONVERGED, UNSETTLED, Iterate, Search, converge
from aoi_gym.exact.solving.old_ages import BEFORE, INTERCEPT, LENGTH, SLOPE
from aoi_gym.exact.solving.recording import NOTHING, Record
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import ConvergenceError

_PATIENCE = 2_000_000_000  # the work that one horizon may take, beyond some hundred passes
_BELOW_CEILING = 1 - 1e-12  # so that waiting for ever is never quite free


class Values:
    """J as `cost`, h as `iterate.value`, and what lies past `horizon` as `beyond`."""

    def __init__(self, chain: Chain) -> None:
        self.chain, self.model, self.plain = chain, CostModel(chain), chain.link.is_plain
        self.iterate = Iterate.of(chain.graph)
        affine = self.iterate.affine
        self.beyond = PastHorizon(
            affine[SLOPE, BEFORE], affine[INTERCEPT, BEFORE], affine[LENGTH, BEFORE]
        )
        self.cost, self.horizon, self.needed_horizon = 0.0, 0, math.inf
        self.status, self.passes = UNSETTLED, 0
        self.work_per_age = chain.work_per_age
        self._room = self._remembered = -1

    def refine(self, horizon: int, tolerance: float, most_passes: int | None = None) -> None:
        """Converge within `horizon`; with `most_passes`, only try to."""
        chain, penalty, passes = self.chain, self.model.penalty, most_passes
        if passes is None:
            passes = 300 + _PATIENCE // (self.work_per_age * (horizon + 100))
        search = Search(
            horizon=horizon,
            tolerance=tolerance,
            most_passes=passes,
            plain=True,
            remembered=self._remembered,
        )
        self._reach(horizon)
        if not self.plain:
            search = search._replace(
                plain=False,
                ceiling=float(penalty.at(horizon)) * _BELOW_CEILING,
                old_ages_matter=penalty.settles_at is not None or penalty.growth_rate > 0,
                most_repeats=_PATIENCE // self.work_per_age,
            )
        self.status, self.cost, self.horizon, self.needed_horizon, passes, rounds = converge(
            chain.graph,
            chain.service,
            self._costs,
            self.cost,
            self.iterate,
            self.beyond,
            search,
            self._work,
            NOTHING,
        )
        if most_passes is None:
            self.passes += passes
            self._remembered = rounds if self.status == CONVERGED else -1
        if self.status == UNSETTLED and most_passes is None:
            raise ConvergenceError(
                f"the solver did not settle on {chain.link} in {self.passes} passes"
            )

    def residual_with(self, slack: float) -> Array:
        """F - h, if every value past the horizon were higher by `slack`."""
        return self._run(Plan(self.horizon, slack=slack), NOTHING)

    def rule(self, ages: int, horizon: int) -> tuple[Record, Array]:
        """The best decisions up to `ages`, looking as far as `horizon`; and their F - h."""
        graph = self.chain.graph
        room = 64 + len(graph.rows) * len(graph.arrivals) // 4
        while True:
            record = Record.of_rule(graph, ages + 1, not self.plain, room)
            residual = self._run(self._plan_to(horizon), record)
            if record.found < room:
                return record, residual
            room *= 16

    def by_age(self, horizon: int) -> Array:
        """[age, node]: `after`, up to a horizon that is at least the present one."""
        after, scratch = np.zeros((horizon + 1, len(self.chain.graph.slots))), copy.copy(self)
        scratch.beyond, scratch._room = (
            PastHorizon(*map(np.copy, self.beyond)),
            -1,
        )  # these values may be shared
        scratch._run(scratch._plan_to(horizon), NOTHING._replace(after=after))
        return after

    def _plan_to(self, horizon: int) -> Plan:
        moved = horizon != self.horizon
        self._reach(horizon)
        if self.plain or not moved:
            return Plan(horizon)
        return Plan(
            horizon=horizon,
            with_slots=True,
            slack=0.0,
            settle_to=1e-15,
            most_repeats=_PATIENCE // self.work_per_age,
        )

    def _reach(self, horizon: int) -> None:
        if horizon > self._room:
            self._room = max(horizon, self.chain.layout.least_age)
            self._work = Work.of(self.chain.graph, self._room)
            self._costs = self.model.up_to(self._room)
        if not self.plain:
            # The old values are those of the horizon's age, and must start from above.
            rise = np.diff(self.model.penalty.at([self.horizon, horizon]))[0]
            self.beyond.value[:] += max(rise, 0.0) * self.beyond.slots
            self.horizon = horizon

    def _run(self, plan: Plan, record: Record) -> Array:
        value, work = self.iterate.value, self._work
        if not backward_pass(
            self.chain.graph, self._costs, self.cost, value, self.beyond, plan, work, record
        ):
            raise ConvergenceError(
                f"the old ages of {self.chain.link} did not settle; use longer slots"
            )
        return work.entry[VALUE] - value
