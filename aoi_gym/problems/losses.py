"""For each kind of problem, what an action loses by the optimum's values."""

import math

import numpy as np

from aoi_gym.exact.solution_cache import optimum_of, solution_of
from aoi_gym.link import Link
from aoi_gym.penalty import Penalty
from aoi_gym.problems.model.exact.solving import ModelSolution
from aoi_gym.problems.sources.exact import JointSolution
from aoi_gym.simulation.scored import Losses
from aoi_gym.support.arrays import Array

_MOST_VALUES = 30_000_000


class LinkLosses(Losses):
    def __init__(self, link: Link) -> None:
        best = optimum_of(link)
        if best.values is None:
            raise ValueError(
                f"on {link} no delivery is worth its cost, or every cost is infinite, so there are "
                "no values to score by; leave out scored=True"
            )
        self._values, self._after = best.values, np.empty((0, 0))
        self.optimum, self.error = best.average_cost, best.bounds[1] - best.bounds[0]
        self.mean_age = solution_of(link).average_age

    def by_action(self, observations: Array) -> Array:
        chain, losses = self._values.chain, np.zeros((len(observations), 2))
        graph, arrived = chain.graph, np.flatnonzero(observations[:, 3])
        age, remaining, size, arrival = observations[arrived].astype(np.int64).T
        after = self._values_up_to(int(age.max(initial=0)))
        age = np.minimum(age, len(after) - 1)
        row, column = np.divmod(
            chain.layout.cells(remaining, size, arrival)[0], len(graph.arrivals)
        )
        switching_costs = after[age, graph.start_row[column]] - after[age, row]
        if after.shape[1] > graph.places:  # a buffer holds what is skipped
            switching_costs -= after[age, graph.places + column * len(graph.rows) + row]
        losses[arrived] = np.maximum(np.column_stack((-switching_costs, switching_costs)), 0)
        return losses

    def _values_up_to(self, age: int) -> Array:
        """[age, node]. The values bend just below their horizon, so that lies well above."""
        own = self._values.horizon
        highest = max(_MOST_VALUES // len(self._values.chain.graph.slots), own)
        highest = max(min(highest, self._values.model.oldest), own)
        if len(self._after) <= min(own + age, highest):
            self._after = self._values.by_age(min(own + 2 * age, highest))
        return self._after


class JointLosses(Losses):
    def __init__(self, solution: JointSolution) -> None:
        self._solution = solution
        self.optimum, self.error = solution.average_cost, solution.bounds[1] - solution.bounds[0]
        self.mean_age = max(filter(math.isfinite, solution.source_ages), default=1.0)

    def by_action(self, observations: Array) -> Array:
        values = self._solution.policy.action_values(observations)
        return values - values.min(axis=1, keepdims=True)

    def past_caps(self, observations: Array, actions: Array, costs: Array) -> Array:
        link, beyond = self._solution.link, np.zeros(len(observations))
        for index, (source, cap) in enumerate(zip(link.sources, self._solution.caps, strict=True)):
            penalty, ages = Penalty.of(source.penalty), observations[:, index, 0].astype(np.int64)
            beyond += link.weights[index] * (penalty.at(ages) - penalty.at(np.minimum(ages, cap)))
        return beyond


class ModelLosses(Losses):
    def __init__(self, solution: ModelSolution) -> None:
        self._policy, self._optimum = solution.policy, solution._found.optimum
        self.optimum, self.error = solution.average_cost, solution.bounds[1] - solution.bounds[0]
        ages = [abs(solution.means[name]) for name in solution.caps]
        self.mean_age = max(filter(math.isfinite, ages), default=1.0)

    def by_action(self, observations: Array) -> Array:
        return self._optimum.losses[self._policy.rows_of(observations)]

    def past_caps(self, observations: Array, actions: Array, costs: Array) -> Array:
        return costs - self._optimum.tables.costs[self._policy.rows_of(observations), actions]
