"""Several sources as plain Python and SciPy, written from the rules and not from our chain."""

import itertools
import math

import numpy as np
from scipy.sparse import csr_array

from aoi_gym.penalty import Penalty


def joint_matrices(link, caps):
    """Over the states (ages, service): their costs, and a matrix for carrying on and each start."""
    sources = link.sources
    starts = [(i, size, size) for i, source in enumerate(sources) for size in source.sizes]
    services = [None] + [(i, left, size) for i, _, size in starts for left in range(1, size)]
    ranges = [range(s.min_size, cap + 1) for s, cap in zip(sources, caps, strict=True)]
    shape, least = [*map(len, ranges)], np.array([s.min_size for s in sources])
    ages = np.array(list(itertools.product(*ranges)))
    count, older = len(ages), np.minimum(ages + 1, caps)

    def number(ages, service):
        return services.index(service) * count + np.ravel_multi_index((ages - least).T, shape)

    def after(service):
        if service is None:
            outcomes = [(1.0, number(older, None))]
        elif service[1] > 1:
            outcomes = [(1.0, number(older, (service[0], service[1] - 1, service[2])))]
        else:
            fresh, loss = older.copy(), sources[service[0]].loss
            fresh[:, service[0]] = service[2]
            outcomes = [(1 - loss, number(fresh, None)), (loss, number(older, None))]
        size = (count, count * len(services))
        return sum(csr_array((np.full(count, c), (range(count), to)), size) for c, to in outcomes)

    penalties = [Penalty.of(s.penalty).at(ages[:, i]) for i, s in enumerate(sources)]
    begun = {(i, size): after((i, size, size)) for i, _, size in starts}
    return np.array(link.weights) @ penalties, [after(service) for service in services], begun


def joint_value_iteration(link, matrices, span=1e-9, rounds=None):
    """Damped relative value iteration. Returns the average cost.

    Huge values never settle to a `span`. With `rounds`, it reads the cost at the reset state.
    """
    costs, carrying_on, begun = matrices
    draws = [[(0, 1 - s.p), *((k, s.p * c) for k, c in s.sizes.items())] for s in link.sources]
    values = np.zeros((len(carrying_on), len(costs)))
    for done in range(100_000):
        on = np.array([matrix @ values.ravel() for matrix in carrying_on])
        starting = {key: matrix @ values.ravel() for key, matrix in begun.items()}
        change = costs - values
        for draw in itertools.product(*draws):
            offers = [starting[i, size] for i, (size, _) in enumerate(draw) if size]
            best = np.minimum(on, np.min(offers, axis=0)) if offers else on
            change += math.prod(chance for _, chance in draw) * best
        if done == rounds:
            return change[0, 0]
        if np.ptp(change) < span * max(change.max(), 1e-3):
            return change.mean()
        values += 0.9 * (change - change[0, 0])
    raise AssertionError("value iteration did not settle")
