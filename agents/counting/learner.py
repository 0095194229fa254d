"""`algo="counting"`: play with some random actions, count each move, and solve the counts.

It knows nothing of links or ages. It takes an observation to be the whole state.
"""

from collections.abc import Callable

import numpy as np

from agents.config import RunConfig
from agents.counting.table import CountedRule, Moves, Table, keys_of
from agents.learner import Tensors, derived_seed, meter_for
from aoi_gym import Policy
from aoi_gym.policies.actors import drawn_actions
from aoi_gym.problems import Problem, kind_of
from aoi_gym.wrappers.metered import VectorMetered

_GROWTH = 1.3  # of the slots, between two solves
_FIRST_SOLVE = 100
_SWEEPS, _LAST_SWEEPS = 150, 1000


class CountingLearner:
    def __init__(self, problem: Problem, config: RunConfig) -> None:
        self.meter, self.steps_an_update = meter_for(config), float(config.rollout)
        self._exploration = config.hyperparameters["exploration"]
        self._native = kind_of(problem).vector_env(
            config.hyperparameters["n_envs"], max_episode_steps=-1
        )
        self._env = VectorMetered(self._native, self.meter)
        self._action_count = int(self._native.single_action_space.n)
        self._seen = self._env.reset(seed=derived_seed(config.seed))[0]
        self._rng = np.random.default_rng(config.seed)
        self._table, self._moves = Table.empty(), list[Moves]()
        self._solve_at = _FIRST_SOLVE

    @property
    def steps(self) -> int:
        return self.meter.used

    def learn(self, pause: Callable[[], None]) -> None:
        rule, count = self._exploring(), self._env.num_envs
        while self.meter.left >= count:
            if self.steps >= self._solve_at:
                self._solve(_SWEEPS)
                rule = self._exploring()
            pause()
            actions = drawn_actions(rule.action_probabilities(self._seen), self._rng)
            states = keys_of(self._seen)
            self._seen, rewards = self._env.step(actions)[:2]
            self._moves.append(
                Moves(states, actions, keys_of(self._seen), -rewards, np.ones(count))
            )
        self._solve(_LAST_SWEEPS)

    def _solve(self, sweeps: int) -> None:
        self._solve_at = int(_GROWTH * self.steps)
        self._moves = [Moves.joined(self._moves)]
        self._table = self._table.improved(self._moves[0], self._action_count, sweeps)

    def _exploring(self) -> CountedRule:
        return CountedRule(self._table, self._action_count, self._exploration)

    def reseed(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def weights(self) -> Tensors:
        return {name: array.copy() for name, array in self._table._asdict().items()}

    def training_state(self) -> Tensors:
        columns = map(np.concatenate, zip(*self._moves, strict=True))
        moves = {
            f"moves.{name}": cells for name, cells in zip(Moves._fields, columns, strict=False)
        }
        return moves | {
            "environment": self._native.snapshot(),
            "seen": self._seen,
            "solve_at": np.array([self._solve_at]),
        }

    def restore(self, steps: int, weights: Tensors, training_state: Tensors) -> None:
        state, self._table = training_state, Table(**weights)
        self._native.restore(state["environment"])
        self._seen, self._solve_at = state["seen"], int(state["solve_at"][0])
        self._moves = [Moves(*(state[f"moves.{name}"] for name in Moves._fields))] if steps else []

    def policy(self) -> Policy:
        return CountedRule(self._table, self._action_count)

    def in_use(self, policy: Policy) -> dict[Policy, float]:
        return {self._exploring(): 1.0}


def policy_from_weights(problem: Problem, config: RunConfig, weights: Tensors) -> Policy:
    return CountedRule(Table(**weights), int(kind_of(problem).vector_env(1).single_action_space.n))
