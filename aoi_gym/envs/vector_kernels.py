"""Many links stepped at once, compiled."""

import numpy as np

from aoi_gym.draws import STRIDE
from aoi_gym.link import AGE_LIMIT
from aoi_gym.simulation.pieces import draw_update, gather, slot, uniform
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import kernel

# The fields of `state[field, env]`.
AGE, REMAINING, IN_SERVICE, DOOMED, ARRIVAL, ARRIVAL_DOOMED, WAIT, COUNTER, ELAPSED = range(9)
WHOLE_WAIT = 9  # WAIT as it was at the last arrival
FIELDS = 10


@kernel
def restart(
    state: Array, chosen: Array, filled: float, sizes: Array, gaps: Array, loss: float, age: int
) -> None:
    for env in np.flatnonzero(chosen):
        counter = np.uint64(state[COUNTER, env])
        state[:, env] = 0
        state[AGE, env], state[COUNTER, env] = age, counter + STRIDE
        if uniform(counter) < filled:
            drawn = draw_update(sizes, gaps, loss, counter)
            state[ARRIVAL, env], state[ARRIVAL_DOOMED, env], state[WAIT, env] = drawn
            state[WHOLE_WAIT, env] = drawn[2]


@kernel
def observe(state: Array, observations: Array) -> None:
    flat = observations.reshape(-1)
    for env in range(state.shape[1]):
        flat[4 * env] = min(state[AGE, env], AGE_LIMIT)
        flat[4 * env + 1] = state[REMAINING, env]
        flat[4 * env + 2] = state[IN_SERVICE, env]
        flat[4 * env + 3] = state[ARRIVAL, env]


@kernel
def first_bad_action(actions: Array) -> int:
    seen = 0
    for env in range(len(actions)):
        seen |= actions[env]
    return np.flatnonzero(actions >> 1)[0] if seen >> 1 else -1


@kernel
def step_slots(
    state: Array,
    actions: Array,
    filled: float,
    sizes: Array,
    gaps: Array,
    loss: float,
    limit: int,
    observations: Array,
    rewards: Array,
    ages: Array,
    flags: Array,
) -> int:
    """One slot in every environment. Returns how many were truncated, or -1 for a bad action.

    The rows of `flags` are terminated, truncated, delivered, preempted and three info masks.
    `ages` and one mask serve as scratch space first.
    """
    if first_bad_action(actions) >= 0:
        return -1
    # Short loops over few rows, so that each one vectorises.
    count, ended = len(actions), 0
    age, remaining, size, doomed = state[AGE], state[REMAINING], state[IN_SERVICE], state[DOOMED]
    arrival, arrival_doomed = state[ARRIVAL], state[ARRIVAL_DOOMED]
    wait, counter, elapsed = state[WAIT], state[COUNTER], state[ELAPSED]
    truncated, delivered, preempted, arrives = flags[1], flags[2], flags[3], flags[4]
    for env in range(count):
        rewards[env] = -age[env]
    for env in range(count):
        age[env], remaining[env], size[env], doomed[env], delivered[env], preempted[env] = slot(
            age[env], remaining[env], size[env], doomed[env] != 0,
            arrival[env], arrival_doomed[env] != 0, actions[env] != 0,
        )  # fmt: skip
    for env in range(count):
        arrives[env] = (wait[env] == 0) & (uniform(np.uint64(counter[env])) < filled)
    for env in range(count):
        arrival[env], wait[env] = 0, max(wait[env] - 1, 0)
    for index in range(gather(arrives, ages)):
        env = ages[index]
        drawn = draw_update(sizes, gaps, loss, np.uint64(counter[env]))
        arrival[env], arrival_doomed[env], wait[env] = drawn
        state[WHOLE_WAIT, env] = drawn[2]
    for env in range(count):
        counter[env], ages[env] = np.uint64(counter[env]) + STRIDE, age[env]
    for env in range(count):
        elapsed[env] += 1
        truncated[env] = elapsed[env] >= limit
        ended += elapsed[env] >= limit
    flags[0], flags[4:] = False, True
    observe(state, observations)
    return ended


@kernel
def step_to_decisions(
    state: Array,
    actions: Array,
    filled: float,
    sizes: Array,
    gaps: Array,
    loss: float,
    limit: int,
    patience: int,
    rewards: Array,
    slots: Array,
    events: Array,
) -> None:
    """Act, then run each environment to its next arrival on a busy link, summing the rewards.

    The rows of `events` say whether any of those slots delivered, and preempted.
    """
    events[:] = False
    for env in range(len(actions)):
        age, remaining, size = state[AGE, env], state[REMAINING, env], state[IN_SERVICE, env]
        doomed, arrival_doomed = state[DOOMED, env] != 0, state[ARRIVAL_DOOMED, env] != 0
        arrival, wait, counter = (
            state[ARRIVAL, env],
            state[WAIT, env],
            np.uint64(state[COUNTER, env]),
        )
        most = min(patience, limit - state[ELAPSED, env])
        switch, total, played = actions[env] != 0 or remaining == 0, 0, 0
        while True:
            total += age
            played += 1
            age, remaining, size, doomed, delivered, preempted = slot(
                age, remaining, size, doomed, arrival, arrival_doomed, switch
            )
            events[0, env] |= delivered
            events[1, env] |= preempted
            if wait == 0 and uniform(counter) < filled:
                arrival, arrival_doomed, wait = draw_update(sizes, gaps, loss, counter)
                state[WHOLE_WAIT, env] = wait
            else:
                arrival, wait = 0, max(wait - 1, 0)
            counter += STRIDE
            if min(arrival, remaining) > 0 or played >= most:
                break
            switch = True
        state[AGE, env], state[REMAINING, env], state[IN_SERVICE, env] = age, remaining, size
        state[DOOMED, env], state[ARRIVAL_DOOMED, env] = doomed, arrival_doomed
        state[ARRIVAL, env], state[WAIT, env], state[COUNTER, env] = arrival, wait, counter
        state[ELAPSED, env] += played
        rewards[env], slots[env] = -total, played
