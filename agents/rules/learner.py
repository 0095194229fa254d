"""`algo="rules"`: play, learn the rules of all that was seen, solve them, and play on by that.

It sees observations, rewards and masks. The fields' names serve only to print what it learned.
"""

import json
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agents.config import RunConfig
from agents.learner import Learner, Tensors, derived_seed, meter_for
from agents.rules import fleet_learner, returns, stored
from agents.rules.acting import (
    PlannedRule,
    best_chances,
    exploring_chances,
    scouting_chances,
    with_untried_actions,
)
from agents.rules.experience import Experience, Slots
from agents.rules.fitting import Rules, fitted_rules, require_few_fields
from agents.rules.model import LearnedModel
from agents.rules.planning import Plan, as_plan, learned_optimum, scouting_plan
from aoi_gym import Fleet, Policy
from aoi_gym.policies.actors import drawn_actions
from aoi_gym.problems import Problem, kind_of
from aoi_gym.problems.model.policies import NO_LIMIT
from aoi_gym.support.arrays import Array
from aoi_gym.support.progress import SlowWork, silenced
from aoi_gym.wrappers.learner_view import learner_view
from aoi_gym.wrappers.metered import VectorMetered

_FIRST_FIT, _GROWTH = 150, 2.0  # slots; and their growth between two fits
_LAST_STRETCH = 1.3  # no fit is made if the run ends within this factor
_HABIT = 15  # slots for which it keeps its leanings, before the first fit
_SCOUTS, _SCOUTED = 4, 40  # after a fit, so many copies head for what is untried, for so many slots
_KEPT_SLOTS = 2**18  # of the latest, in their order
_STATES_WHILE_PLAYING = 0.25  # of those that the last plan may have
_LEAST_WEIGHTS = 0.05, 0.002  # of an action, where the cost is hidden: in play, and at the end


class Learned(NamedTuple):
    """All that is None before the first fit. `is_by_returns` says which kind of plan it is."""

    rules: Rules | None
    plan: Plan
    is_by_returns: bool = False

    def tensors(self, names: tuple[list[str], list[str]]) -> Tensors:
        text = "" if self.rules is None else json.dumps(stored.as_data(self.rules, *names))
        rules = np.frombuffer(text.encode(), np.uint8)
        losses = np.where(self.plan.losses < np.inf, self.plan.losses, -1)  # weights must be finite
        plan = self.plan._replace(losses=losses)._asdict()
        return plan | {"rules": rules, "is_by_returns": np.array([self.is_by_returns])}

    @classmethod
    def restored(cls, tensors: Tensors) -> tuple["Learned", LearnedModel | None]:
        plan = Plan(*(tensors[name] for name in Plan._fields))
        plan = plan._replace(losses=np.where(plan.losses < 0, np.inf, plan.losses))
        text, is_by_returns = tensors["rules"].tobytes(), bool(tensors["is_by_returns"][0])
        if not text:
            return cls(None, plan), None
        rules, *names = stored.from_data(json.loads(text))
        return cls(rules, plan, is_by_returns), LearnedModel(rules, *names)

    def best_rule(self, model: LearnedModel | None) -> PlannedRule:
        if self.is_by_returns:
            return PlannedRule(
                self.plan, returns.chances_by_returns(self.plan, _LEAST_WEIGHTS[1]), model
            )
        return PlannedRule(self.plan, best_chances(self.plan), model)


class RulesLearner:
    _scouting: PlannedRule | None

    def __init__(self, problem: Problem, config: RunConfig) -> None:
        self.meter, self.steps_an_update = meter_for(config), float("inf")
        self._settings, kind = config.hyperparameters, kind_of(problem)
        self._native = kind.vector_env(self._settings["n_envs"], max_episode_steps=-1)
        self._env, self._names = VectorMetered(self._native, self.meter), learner_view(kind).names()
        require_few_fields(len(self._names[0]))
        self._seen = self._env.reset(seed=derived_seed(config.seed))[0].astype(np.int64)
        self._experience = Experience(self._seen[0], len(self._names[1]))
        self._latest: list[Slots] = []
        self._rng, self._fitted_at = np.random.default_rng(config.seed), 0
        self._leanings = np.ones((self._env.num_envs, len(self._names[1])))
        self._use(Learned(None, _any_action(self._seen[:1], len(self._names[1]))))

    @property
    def steps(self) -> int:
        return self.meter.used

    def learn(self, pause: Callable[[], None]) -> None:
        progress, copies = SlowWork("learning the rules"), self._env.num_envs
        while self.meter.left >= copies:
            is_due = self.steps >= max(_FIRST_FIT, _GROWTH * self._fitted_at, 4 * copies)
            if is_due and _LAST_STRETCH * self.steps < self.meter.budget:
                self._fit(int(_STATES_WHILE_PLAYING * self._settings["most_states"]))
            pause()
            progress.tell(f"slot {self.steps:,}")
            self._play()
            if len(self._latest) * copies >= _KEPT_SLOTS:
                self._remember(keeping=_KEPT_SLOTS // copies // 2)
        if self.steps > self._fitted_at:
            self._fit(self._settings["most_states"])

    def _play(self) -> None:
        masks = self._env.action_masks()
        if self._learned.rules is not None:
            chances = self._exploring.action_probabilities(self._seen)
            if scouting := self._scouting_now():
                chances[:_SCOUTS] = scouting.action_probabilities(self._seen[:_SCOUTS])
        else:  # random actions alone would seldom wait long, or keep at one thing
            if len(self._latest) % _HABIT == 0:
                self._leanings = self._rng.gamma(0.7, size=masks.shape)
            chances = self._leanings
        actions = drawn_actions((chances + 1e-9) * masks, self._rng)
        observations, rewards = self._env.step(actions)[:2]
        self._latest.append(
            Slots(self._seen, actions, observations.astype(np.int64), -rewards, masks)
        )
        self._seen = self._latest[-1].following

    def _scouting_now(self) -> PlannedRule | None:
        is_early = self.steps < self._fitted_at + _SCOUTED * self._env.num_envs
        return self._scouting if is_early else None

    def _remember(self, keeping: int) -> None:
        """Moves all but the latest steps into the experience."""
        older = self._latest[: len(self._latest) - keeping]
        self._experience.add(Slots.joined(older))
        del self._latest[: len(older)]

    def _fit(self, most_states: int) -> None:
        earlier, latest, copies = self._learned, Slots.joined(self._latest), self._env.num_envs
        self._remember(keeping=0)
        self._fitted_at = self.steps
        rules = fitted_rules(self._experience, earlier.rules)
        if earlier.is_by_returns or returns.is_cost_hidden(rules.cost, latest, copies):
            plan = returns.plan_by_returns(
                latest, copies, earlier.plan if earlier.is_by_returns else None
            )
            self._use(Learned(rules, plan, is_by_returns=True))
            return
        with silenced():
            model = LearnedModel(rules, *self._names)
            best = learned_optimum(model, rules, self._experience, most_states)
            self._use(Learned(rules, as_plan(best, rules) if best else earlier.plan))
            if best and (detour := scouting_plan(best, rules, self._experience)):
                self._scouting = PlannedRule(detour, scouting_chances(detour))

    def _use(self, learned: Learned) -> None:
        self._learned, plan = learned, learned.plan
        if learned.is_by_returns:
            chances = returns.chances_by_returns(plan, _LEAST_WEIGHTS[0])
        else:
            allowance = self._settings["curiosity"] / max(self._fitted_at, 1)
            chances = exploring_chances(plan, allowance)
            if learned.rules is not None:
                chances = with_untried_actions(chances, plan, self._experience)
        self._exploring, self._scouting = PlannedRule(plan, chances), None

    def reseed(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def weights(self) -> Tensors:
        return self._learned.tensors(self._names)

    def training_state(self) -> Tensors:
        state = Slots.as_tensors(self._latest) | self._experience.tensors("experience.")
        if self._scouting:
            state["scouting"] = self._scouting.chances
        return state | {
            "environment": self._native.snapshot(),
            "seen": self._seen,
            "chances": self._exploring.chances,
            "leanings": self._leanings,
            "fitted_at": np.array([self._fitted_at]),
        }

    def restore(self, steps: int, weights: Tensors, training_state: Tensors) -> None:
        state, copies = training_state, self._env.num_envs
        self._native.restore(state["environment"])
        self._seen, self._leanings = state["seen"], state["leanings"]
        self._fitted_at = int(state["fitted_at"][0])
        self._experience = Experience.restored(state, "experience.")
        self._latest = Slots.from_tensors(state, copies)
        self._learned = Learned.restored(weights)[0]
        self._exploring = PlannedRule(self._learned.plan, state["chances"])
        if "scouting" in state:
            self._scouting = PlannedRule(self._learned.plan, state["scouting"])

    def policy(self) -> Policy:
        return self._learned.best_rule(None)

    def in_use(self, policy: Policy) -> dict[Policy, float]:
        scouting, share = self._scouting_now(), _SCOUTS / self._env.num_envs
        if scouting and share < 1:
            return {scouting: share, self._exploring: 1 - share}
        return {scouting or self._exploring: 1.0}


def _any_action(states: Array, actions: int) -> Plan:
    limits = np.full(states.shape[1], NO_LIMIT)
    return Plan(states, np.zeros((1, actions)), np.ones(1), limits, limits, np.zeros(1))


def learner_for(problem: Problem, config: RunConfig) -> Learner:
    if isinstance(problem, Fleet):
        return fleet_learner.FleetLearner(problem, config)
    return RulesLearner(problem, config)


def policy_from_weights(problem: Problem, config: RunConfig, weights: Tensors) -> Policy:
    if isinstance(problem, Fleet):
        return fleet_learner.policy_from_weights(problem, weights)
    learned, model = Learned.restored(weights)
    return learned.best_rule(model)
