"""Many links stepped at once, compiled."""

import numpy as np

from aoi_gym.arrays import Array
from aoi_gym.compiled import inlined, kernel
from aoi_gym.envs import draws
from aoi_gym.envs.draws import GAP, LOSS, SIZE, STRIDE
from aoi_gym.link import AGE_LIMIT
from aoi_gym.transition import advance

# The fields of `state[field, env]`.
AGE, REMAINING, IN_SERVICE, DOOMED, ARRIVAL, ARRIVAL_DOOMED, WAIT, COUNTER, ELAPSED = range(9)
FIELDS = 9

slot = inlined(advance)
uniform = inlined(draws.uniform)
pick = inlined(draws.pick)


@inlined
def draw(
    arrivals: Array, gaps: Array, loss: float, counter: np.uint64, wait: int
) -> tuple[int, bool, int]:
    """One slot's arrival, whether it is doomed, and the slots to wait for the next opportunity."""
    if wait > 0:
        return 0, False, wait - 1
    arrival = pick(arrivals, uniform(counter + SIZE))
    doomed = loss > 0 and uniform(counter + LOSS) < loss
    gap = pick(gaps, uniform(counter + GAP)) if len(gaps) > 1 else int(gaps[0, 1])
    return arrival, doomed, gap - 1


@kernel
def restart(
    state: Array, chosen: Array, arrivals: Array, gaps: Array, loss: float, age: int
) -> None:
    for env in np.flatnonzero(chosen):
        counter = np.uint64(state[COUNTER, env])
        state[:, env] = 0
        state[AGE, env], state[COUNTER, env] = age, counter + STRIDE
        drawn = draw(arrivals, gaps, loss, counter, 0)
        state[ARRIVAL, env], state[ARRIVAL_DOOMED, env], state[WAIT, env] = drawn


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
    arrivals: Array,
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
    """
    if first_bad_action(actions) >= 0:
        return -1
    count, ended = len(actions), 0
    for env in range(count):
        rewards[env] = -state[AGE, env]
    for env in range(count):
        age, remaining, size, doomed, delivered, preempted = slot(
            state[AGE, env], state[REMAINING, env], state[IN_SERVICE, env], state[DOOMED, env] != 0,
            state[ARRIVAL, env], state[ARRIVAL_DOOMED, env] != 0, actions[env] != 0,
        )  # fmt: skip
        state[AGE, env], state[REMAINING, env] = age, remaining
        state[IN_SERVICE, env], state[DOOMED, env] = size, doomed
        ages[env], flags[2, env], flags[3, env] = age, delivered, preempted
    for env in range(count):
        counter = np.uint64(state[COUNTER, env])
        drawn = draw(arrivals, gaps, loss, counter, state[WAIT, env])
        state[ARRIVAL, env], state[ARRIVAL_DOOMED, env], state[WAIT, env] = drawn
        state[COUNTER, env] = counter + STRIDE
    for env in range(count):
        state[ELAPSED, env] += 1
        flags[1, env] = state[ELAPSED, env] >= limit
        ended += state[ELAPSED, env] >= limit
    flags[0], flags[4:] = False, True
    observe(state, observations)
    return ended


@kernel
def step_to_decisions(
    state: Array,
    actions: Array,
    arrivals: Array,
    gaps: Array,
    loss: float,
    limit: int,
    patience: int,
    rewards: Array,
    slots: Array,
) -> None:
    """Act, then run each environment to its next arrival on a busy link, summing the rewards."""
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
            age, remaining, size, doomed, _, _ = slot(
                age, remaining, size, doomed, arrival, arrival_doomed, switch
            )
            arrival, arrival_doomed, wait = draw(arrivals, gaps, loss, counter, wait)
            counter += STRIDE
            if min(arrival, remaining) > 0 or played >= most:
                break
            switch = True
        state[AGE, env], state[REMAINING, env], state[IN_SERVICE, env] = age, remaining, size
        state[DOOMED, env], state[ARRIVAL_DOOMED, env] = doomed, arrival_doomed
        state[ARRIVAL, env], state[WAIT, env], state[COUNTER, env] = arrival, wait, counter
        state[ELAPSED, env] += played
        rewards[env], slots[env] = -total, played
