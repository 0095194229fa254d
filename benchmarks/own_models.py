"""The shipped models: whole solves, and the iteration alone beside general solvers."""

import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable
from functools import partial

import peers

from aoi_gym import Model, models, solve, to_mdp
from aoi_gym.problems.model.exact.iteration import optimum_at

ROUNDS = 5
PATIENCE = 30  # seconds, after which a peer is stopped
LEAST_RATIO = 2
SOLVES = [  # each with its budget and the seconds that it may take
    (models.UpdateOrWait(), None, 3),
    (models.UpdateOrWait(ack_delays={0: 0.5, 4: 0.5}), None, 3),
    (models.MultiPacket(), None, 3),
    (models.HybridARQ(), 0.4, 3),
    (models.GilbertElliott(), 0.3, 3),
    (models.GilbertElliott(sensing=False), 0.3, 3),
    (models.EnergyHarvesting(), None, 3),
    (models.IncorrectInformation(), 0.15, 3),
    (models.SinglePacketQueues(), None, 15),
]
ITERATIONS = {
    "fast mixing": models.SinglePacketQueues(),
    "slow mixing, by the channel": models.GilbertElliott(0.99, 0.99).with_price(20),
    "slow mixing, by the battery": models.EnergyHarvesting(battery=30, harvest=0.1),
}


def seconds(call: Callable[[], object]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def verdict(is_met: bool) -> str:
    return "met" if is_met else "MISSED"


def whole_solves() -> None:
    solve(models.MultiPacket())  # loads the kernels
    for model, budget, allowed in SOLVES:
        took = seconds(partial(solve, model, budget=budget))
        print(f"{took:6.2f} s  target {allowed} s {verdict(took <= allowed)}  {model}", flush=True)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"peak memory {megabytes:.0f} MB  target 1,000 MB {verdict(megabytes <= 1000)}")


def in_turns(ours: Callable[[], object], make_peer: Callable[[], Callable]) -> float | None:
    """The median of the peer's time over ours. None if the peer takes too long."""
    context = multiprocessing.get_context("fork")
    trial = context.Process(target=make_peer())
    trial.start()
    trial.join(PATIENCE)
    if trial.is_alive():
        trial.kill()
        return None
    ratios = [seconds(make_peer()) / seconds(ours) for _ in range(1 + ROUNDS)]
    return statistics.median(ratios[1:])


def iteration(name: str, model: Model) -> None:
    best = solve(model)
    mdp, tables = to_mdp(model, best.caps), best._found.chain.tables
    ours = partial(optimum_at, tables, 1e-11)  # as `solve` calls it
    took = statistics.median(seconds(ours) for _ in range(ROUNDS))
    print(f"{name}: {model}, {best.states:,} states, {1000 * took:.3g} ms")
    rivals = {
        "SciPy value iteration": partial(peers.scipy_value_iteration, mdp),
        "QuantEcon": partial(peers.quantecon_policy_iteration, mdp),
        "mdpsolver": peers.mdpsolver_iteration(mdp),
    }
    for rival, make_peer in rivals.items():
        if (ratio := in_turns(ours, make_peer)) is None:
            print(f"  {rival:24}stopped after {PATIENCE} s", flush=True)
        else:
            print(f"  {rival:24}{ratio:8.1f}x  {verdict(ratio >= LEAST_RATIO)}", flush=True)


if __name__ == "__main__":
    whole_solves()
    for case in ITERATIONS.items():
        iteration(*case)
