"""One slot of all sources: each takes the single link's transition, on its own stream of draws."""

from typing import NamedTuple

import numpy as np

from aoi_gym.draws import COIN, LOSS, SIZE, STRIDE, alias_table, new_counter
from aoi_gym.penalty import Penalty, penalty_at
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.simulation.pieces import pick, slot, uniform
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place, inlined

OBSERVED = ["age", "remaining", "size", "arrival"]
# `counter` is that of the slot whose arrival is shown.
STATE = np.dtype(
    [(name, np.int64) for name in (*OBSERVED, "secret", "arrival_secret")]
    + [("counter", np.uint64)]
)
_SOURCE = np.dtype(
    [(name, float) for name in ("p", "loss", "weight", "parameter")]
    + [(name, np.int64) for name in ("kind", "listed", "listed_end", "least", "sizes", "sizes_end")]
)
_LISTED_AGES = 4096
_penalty_at = inlined(penalty_at)


class SourceTables(NamedTuple):
    sources: Array
    sizes: Array  # the alias tables, one after another
    listed: Array  # likewise the penalties of young ages, since a power is slow to compute

    @classmethod
    def of(cls, link: MultiSourceLink) -> "SourceTables":
        sizes, listed, penalties, fields_of = np.empty((0, 3)), np.empty(0), {}, {}
        for spec in dict.fromkeys(source.penalty for source in link.sources):
            penalty, first = Penalty.of(spec), len(listed)
            ages = range(1, max(len(penalty.listed), _LISTED_AGES) + 1)
            listed = np.append(listed, [penalty_at(*penalty, age) for age in ages])
            penalties[spec] = (penalty.parameter, penalty.kind, first, len(listed))
        for source in dict.fromkeys(link.sources):
            first, table = len(sizes), alias_table(source.sizes.support, source.sizes.probabilities)
            sizes = np.vstack((sizes, table))
            fields_of[source] = (*penalties[source.penalty], source.min_size, first, len(sizes))
        pairs = zip(link.sources, link.weights, strict=True)
        return cls(
            np.array([(s.p, s.loss, w, *fields_of[s]) for s, w in pairs], _SOURCE), sizes, listed
        )


def seed_streams(state: Array, rng: np.random.Generator) -> None:
    """The first source gets the stream that a single link would."""
    state["counter"] = [(new_counter(rng) - int(STRIDE)) % 2**64 for _ in state]


@inlined
def _draw(tables: SourceTables, state: Array, index: int) -> None:
    source, current = tables.sources[index], state[index]
    current.counter += STRIDE
    size = pick(tables.sizes[source.sizes : source.sizes_end], uniform(current.counter + SIZE))
    current.arrival = size * (uniform(current.counter) < source.p)
    current.arrival_secret = source.loss > 0 and uniform(current.counter + LOSS) < source.loss


@inlined
def play_slot(tables: SourceTables, state: Array, action: int) -> tuple[float, int, bool, bool]:
    """Returns the cost, the source that sent or -1, and whether it delivered and preempted."""
    starts = action > 0 and state[action - 1].arrival > 0
    cost, sender, delivered, preempted = 0.0, -1, False, False
    for index in range(len(state)):
        source, current = tables.sources[index], state[index]
        at = source.listed + current.age
        if at <= source.listed_end:
            cost += source.weight * tables.listed[np.uint64(at - 1)]
        else:
            listed = tables.listed[source.listed : source.listed_end]
            cost += source.weight * _penalty_at(source.kind, source.parameter, listed, current.age)
        chosen = starts & (index == action - 1)
        if chosen | (current.remaining > 0):
            preempted |= starts & (current.remaining > 0)
            was = (
                current.age,
                0 if starts else current.remaining,
                current.size,
                current.secret,
                0,
                0,
                0,
            )
            after, done, _, sent = slot(
                was, current.arrival * chosen, current.arrival_secret, True, False
            )
            current.age, current.remaining, current.size, current.secret = after[:4]
            sender, delivered = index if sent else sender, delivered | done
        else:  # all that the transition does to an idle source
            current.age += 1
        _draw(tables, state, index)
    return cost, sender, delivered, preempted


@inlined
def coin_of(state: Array) -> float:
    return uniform(state[0].counter + COIN)


@in_place
def restart(tables: SourceTables, states: Array, chosen: Array) -> None:
    for env in range(len(states)):
        for index in range(states.shape[1] if chosen[env] else 0):
            current = states[env, index]
            current.age, current.remaining, current.size, current.secret = (
                tables.sources[index].least,
                0,
                0,
                0,
            )
            _draw(tables, states[env], index)


@in_place
def step(
    tables: SourceTables, states: Array, chosen: Array, actions: Array, costs: Array, events: Array
) -> None:
    """`events` gets the rest of what `play_slot` returns."""
    for env in range(len(states)):
        if chosen[env]:
            played = play_slot(tables, states[env], actions[env])
            costs[env], events[0, env], events[1, env], events[2, env] = played
