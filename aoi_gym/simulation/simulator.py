"""`simulate` for one source: it draws the arrivals, and has each policy play them."""

from collections.abc import Mapping

import numpy as np

from aoi_gym.draws import COIN, STRIDE, DrawTables, counter_after, new_counter
from aoi_gym.link import Link
from aoi_gym.policies.base import PolicyLike
from aoi_gym.policies.layout import Layout
from aoi_gym.policies.switch_asker import warn_if_asked_only_at_arrivals, warn_if_trained_elsewhere
from aoi_gym.simulation.ordered import OrderedPlayer, new_player
from aoi_gym.simulation.pieces import draw_update, gather, uniform
from aoi_gym.simulation.player import Arrivals, Player
from aoi_gym.simulation.statistics import Batches, Settings, Simulation
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import in_place

_CHUNK = 2**18


def simulate_each(
    policies: Mapping[str, PolicyLike], link: Link, asked: Settings
) -> dict[str, Simulation]:
    layout, players = Layout.of(link), []
    batches = {name: Batches(asked.slots, asked.seed, asked.confidence) for name in policies}
    for policy, sums in zip(policies.values(), batches.values(), strict=True):
        warn_if_trained_elsewhere(policy, link)
        warn_if_asked_only_at_arrivals(policy, asked.in_order)
        player = new_player(
            policy=policy,
            layout=layout,
            slots=sums.slots,
            seed=sums.seed,
            deterministic=asked.deterministic,
            in_order=asked.in_order,
        )
        players.append((player, sums))
    if players:
        _play_batches(players, link)
    for name, sums in batches.items():
        penalties = None if link.penalty == "age" else sums.costs - link.price * sums.sent
        sums.warn_if_unreliable([name], name, penalties)
    return {name: Simulation(link=link, **sums.figures()) for name, sums in batches.items()}


def _play_batches(players: list[tuple[Player | OrderedPlayer, Batches]], link: Link) -> None:
    draws, edges, seed = DrawTables.of(link), players[0][1].edges, players[0][1].seed
    if not link.hidden:  # the draws only pass outcomes through, so number the sizes
        draws.sizes[:, 1:] = np.searchsorted(link.sizes.support, draws.sizes[:, 1:])
    counter, wait = new_counter(np.random.default_rng(seed)), 0
    space = Arrivals(*(np.empty(_CHUNK, kind) for kind in (np.int64, np.int64, np.int64, float)))
    flags = np.empty(_CHUNK, bool)
    for batch in range(len(edges) - 1):
        for start in range(edges[batch], edges[batch + 1], _CHUNK):
            end = min(start + _CHUNK, int(edges[batch + 1]))
            at = np.uint64(counter_after(counter, start))
            count, wait = _draw_arrivals(*draws, at, wait, start, end, space, flags)
            arrivals = Arrivals(*(column[:count] for column in space[:4]))
            if link.hidden:
                arrivals.columns[:] = 0
            for player, sums in players:
                run = player.play(arrivals, end)
                sums.ages += run.summed_age
                sums.costs[batch] += run.cost(link.penalty, link.price)
                sums.sent[batch] += run.sent
                sums.deliveries[batch] += run.deliveries
                sums.preemptions[batch] += run.preemptions


@in_place
def _draw_arrivals(
    filled: float,
    sizes: Array,
    gaps: Array,
    loss: float,
    shown: int,
    counter: np.uint64,
    wait: int,
    start: int,
    end: int,
    out: Arrivals,
    flags: Array,
) -> tuple[int, int]:
    """Fill `out` for slots [start, end). Returns the count, and the wait left for the next call."""
    slots, columns, secrets, coins, _ = out
    if filled < 1:
        arrives = flags[: end - start]
        for offset in range(len(arrives)):
            arrives[offset] = uniform(counter + np.uint64(offset) * STRIDE) < filled
        count = gather(arrives, slots)
    else:
        count = 0
        while wait < end - start:
            slots[count] = wait
            wait += 1 + draw_update(sizes, gaps, loss, shown, counter + np.uint64(wait) * STRIDE)[2]
            count += 1
        wait -= end - start
    for index in range(count):
        slot_counter = counter + np.uint64(slots[index]) * STRIDE
        columns[index], secrets[index], _ = draw_update(sizes, gaps, loss, shown, slot_counter)
    for index in range(count):
        coins[index] = uniform(counter + np.uint64(slots[index]) * STRIDE + COIN)
        slots[index] += start
    return count, wait
