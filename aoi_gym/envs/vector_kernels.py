"""Many links stepped at once, compiled."""

import numpy as np

from aoi_gym.draws import STRIDE, DrawTables
from aoi_gym.link import AGE_LIMIT
from aoi_gym.penalty import Penalty, penalty_at
from aoi_gym.simulation.pieces import draw_update, gather, slot, uniform
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place, inlined, int64
from aoi_gym.transition import State

# The fields of `state[field, env]`. Checkpoints store them, so new ones go last.
AGE, REMAINING, IN_SERVICE, SECRET, ARRIVAL, ARRIVAL_SECRET, WAIT, COUNTER, ELAPSED = range(9)
WHOLE_WAIT = 9  # WAIT as it was at the last arrival
HELD, HELD_SIZE, HELD_SECRET = range(10, 13)
FIELDS = 13
# The rows of a step's flags. The last three are the info masks.
TERMINATED, TRUNCATED, DELIVERED, PREEMPTED, SENT, MASKS = range(6)
FLAGS = 8

_penalty_at = inlined(penalty_at)


@inlined
def _load(state: Array, env: int) -> State:
    return (
        state[AGE, env],
        state[REMAINING, env],
        state[IN_SERVICE, env],
        state[SECRET, env],
        state[HELD, env],
        state[HELD_SIZE, env],
        state[HELD_SECRET, env],
    )


@inlined
def _store(state: Array, env: int, link_state: State) -> None:
    state[AGE, env], state[REMAINING, env], state[IN_SERVICE, env], state[SECRET, env] = link_state[
        :4
    ]
    state[HELD, env], state[HELD_SIZE, env], state[HELD_SECRET, env] = link_state[4:]


@inlined
def _draw(
    state: Array, env: int, sizes: Array, gaps: Array, loss: float, shown: int, counter: np.uint64
) -> None:
    arrival, secret, wait = draw_update(sizes, gaps, loss, shown, counter)
    state[ARRIVAL, env], state[ARRIVAL_SECRET, env] = arrival, secret
    state[WAIT, env] = state[WHOLE_WAIT, env] = wait


@in_place
def restart(
    state: Array,
    chosen: Array,
    filled: float,
    sizes: Array,
    gaps: Array,
    loss: float,
    shown: int,
    age: int,
) -> None:
    for env in range(len(chosen)):
        if chosen[env]:
            counter = np.uint64(state[COUNTER, env])
            for field in range(FIELDS):
                state[field, env] = 0
            state[AGE, env], state[COUNTER, env] = age, int64(counter + STRIDE)
            if uniform(counter) < filled:
                _draw(state, int64(env), sizes, gaps, loss, shown, counter)


@in_place
def observe(state: Array, flat: Array) -> None:
    for env in range(state.shape[1]):
        flat[4 * env] = min(state[AGE, env], AGE_LIMIT)
        flat[4 * env + 1] = state[REMAINING, env]
        flat[4 * env + 2] = state[IN_SERVICE, env]
        flat[4 * env + 3] = state[ARRIVAL, env]


@inlined
def _has_bad_action(actions: Array) -> bool:
    seen = 0
    for env in range(len(actions)):
        seen |= actions[env]
    return seen >> 1 != 0


@in_place
def step_slots(
    state: Array,
    actions: Array,
    filled: float,
    sizes: Array,
    gaps: Array,
    loss: float,
    shown: int,
    buffer: bool,
    plain: bool,
    limit: int,
    flat_observations: Array,
    rewards: Array,
    ages: Array,
    flags: Array,
) -> int:
    """One slot in every environment. Returns how many were truncated, or -1 for a bad action.

    The rewards are minus the ages. A `plain` link needs no buffer and no SENT flags. `ages` and one
    mask serve as scratch space first.
    """
    if _has_bad_action(actions):
        return -1
    # Short loops over few rows, so that each one vectorises.
    count, ended = len(actions), 0
    age, remaining, size, secret = state[AGE], state[REMAINING], state[IN_SERVICE], state[SECRET]
    arrival, arrival_secret = state[ARRIVAL], state[ARRIVAL_SECRET]
    wait, counter, elapsed = state[WAIT], state[COUNTER], state[ELAPSED]
    delivered, preempted, sent, arrives = (
        flags[DELIVERED],
        flags[PREEMPTED],
        flags[SENT],
        flags[MASKS],
    )
    for env in range(count):
        rewards[env] = -age[env]
    for env in range(0 if plain else count):
        link_state, delivered[env], preempted[env], sent[env] = slot(
            _load(state, env), arrival[env], arrival_secret[env], actions[env] != 0, buffer
        )
        _store(state, env, link_state)
    for env in range(count if plain else 0):
        link_state, delivered[env], preempted[env], _ = slot(
            (age[env], remaining[env], size[env], secret[env], 0, 0, 0),
            arrival[env],
            arrival_secret[env],
            actions[env] != 0,
            False,
        )
        age[env], remaining[env], size[env], secret[env] = (
            link_state[0],
            link_state[1],
            link_state[2],
            link_state[3],
        )
    for env in range(count):
        arrives[env] = (wait[env] == 0) & (uniform(np.uint64(counter[env])) < filled)
    for env in range(count):
        arrival[env], wait[env] = 0, max(wait[env] - 1, 0)
    for index in range(gather(arrives, ages)):
        _draw(state, ages[index], sizes, gaps, loss, shown, np.uint64(counter[ages[index]]))
    for env in range(count):
        counter[env], ages[env] = int64(np.uint64(counter[env]) + STRIDE), age[env]
    truncated = flags[TRUNCATED]
    for env in range(count):
        elapsed[env] += 1
        truncated[env] = elapsed[env] >= limit
        ended += elapsed[env] >= limit
    flags[TERMINATED], flags[MASKS:] = False, True
    observe(state, flat_observations)
    return ended


@in_place
def charge(rewards: Array, sent: Array, penalty: Penalty, price: float) -> None:
    """Turn minus the ages into minus the costs."""
    kind, parameter, listed = penalty
    for env in range(len(rewards)):
        rewards[env] = -(
            _penalty_at(kind, parameter, listed, int64(-rewards[env])) + price * sent[env]
        )


@in_place
def step_to_decisions(
    state: Array,
    actions: Array,
    draws: DrawTables,
    buffer: bool,
    penalty: Penalty,
    price: float,
    limit: int,
    patience: int,
    rewards: Array,
    slots: Array,
    events: Array,
) -> bool:
    """Act, then run each environment to its next decision, summing the rewards.

    The rows of `events` say whether any of those slots delivered, and preempted. Returns False,
    with nothing done, for a bad action.
    """
    if _has_bad_action(actions):
        return False
    filled, sizes, gaps, loss, shown = draws
    kind, parameter, listed = penalty
    for env in range(len(actions)):
        link_state, counter = _load(state, env), np.uint64(state[COUNTER, env])
        arrival, secret, wait = state[ARRIVAL, env], state[ARRIVAL_SECRET, env], state[WAIT, env]
        most, total, played = min(patience, limit - state[ELAPSED, env]), 0.0, 0
        switch = (actions[env] != 0) | ((link_state[1] == 0) & (price == 0))
        any_delivered = any_preempted = False
        while True:
            cost = (
                _penalty_at(kind, parameter, listed, link_state[0])
                if kind
                else float(link_state[0])
            )
            link_state, delivered, preempted, sent = slot(
                link_state, arrival, secret, switch, buffer
            )
            total, played = total + (cost + price * sent), played + 1
            any_delivered, any_preempted = any_delivered | delivered, any_preempted | preempted
            if wait == 0 and uniform(counter) < filled:
                arrival, secret, wait = draw_update(sizes, gaps, loss, shown, counter)
                state[WHOLE_WAIT, env] = wait
            else:
                arrival, wait = 0, max(wait - 1, 0)
            counter += STRIDE
            if ((arrival > 0) & ((link_state[1] > 0) | (price > 0))) | (played >= most):
                break
            switch = True
        _store(state, env, link_state)
        state[ARRIVAL, env], state[ARRIVAL_SECRET, env], state[WAIT, env] = arrival, secret, wait
        state[COUNTER, env], state[ELAPSED, env] = int64(counter), state[ELAPSED, env] + played
        rewards[env], slots[env] = -total, played
        events[0, env], events[1, env] = any_delivered, any_preempted
    return True
