"""`algo="rules"` on a fleet: learn each member's rules, and play by their Whittle indices.

Besides observations and rewards it is told how many channels there are.
"""

import json
from collections.abc import Callable

import numpy as np

from agents.config import RunConfig
from agents.learner import Tensors, derived_seed, meter_for
from agents.rules import stored
from agents.rules.experience import Experience, Slots
from agents.rules.fitting import Rules, fitted_rules, require_few_fields
from agents.rules.member_costs import MemberCosts
from agents.rules.model import LearnedModel
from agents.rules.planning import score_table
from aoi_gym import Fleet, LimitError, Policy
from aoi_gym.policies.batch_policy import BatchPolicy
from aoi_gym.problems import kind_of
from aoi_gym.problems.fleet.rules import RankedRule, ScoreTable, best_few
from aoi_gym.problems.model.policies import NO_LIMIT
from aoi_gym.support.progress import SlowWork, silenced
from aoi_gym.wrappers.learner_view import learner_view
from aoi_gym.wrappers.metered import VectorMetered

MOST_MEMBERS = 300
_FIRST_FIT, _GROWTH, _LAST_STRETCH = 150, 4.0, 1.5
_KEPT = 2**18  # slots times members, before they join the experience
_PARTS = ("states", "scores", "limits")


class FleetLearner:
    def __init__(self, fleet: Fleet, config: RunConfig) -> None:
        if len(fleet) > MOST_MEMBERS:
            raise LimitError(
                f"rules learns each member apart, and takes at most {MOST_MEMBERS}; got "
                f"{len(fleet):,}. Learn one of each kind alone, and use agents.IndexPolicy"
            )
        self.meter, self.steps_an_update = meter_for(config), float("inf")
        self._fleet, self._settings, kind = fleet, config.hyperparameters, kind_of(fleet)
        self._native = kind.vector_env(self._settings["n_envs"], max_episode_steps=-1)
        self._env, self._names = VectorMetered(self._native, self.meter), learner_view(kind).names()
        fields, self._actions = map(len, self._names)
        require_few_fields(fields)
        self._seen = self._env.reset(seed=derived_seed(config.seed))[0].astype(np.int64)
        self._experiences = [Experience(start, self._actions) for start in self._seen[0]]
        self._costs, self._latest = MemberCosts(len(fleet), fields, self._actions), list[Slots]()
        self._rng, self._fitted_at = np.random.default_rng(config.seed), 0
        alike = ScoreTable(self._seen[0, :1], np.ones((1, 2)), np.full(fields, NO_LIMIT))
        self._use([None] * len(fleet), [alike] * len(fleet))

    @property
    def steps(self) -> int:
        return self.meter.used

    def learn(self, pause: Callable[[], None]) -> None:
        progress, copies = SlowWork("learning the rules"), self._env.num_envs
        while self.meter.left >= copies:
            due = max(_FIRST_FIT, 2 * self._costs.unknowns, _GROWTH * self._fitted_at)
            if due <= self.steps < self.meter.budget / _LAST_STRETCH:
                self._fit(progress)
            pause()
            progress.tell(f"slot {self.steps:,}")
            self._play()
            if len(self._latest) * self._seen[..., 0].size >= _KEPT:
                self._remember()
        if self.steps > self._fitted_at:
            self._fit(progress)

    def _play(self) -> None:
        """In a share of the slots that falls, any members act, and sometimes fewer than could."""
        shape, channels = self._seen.shape[:2], self._fleet.channels
        actions = self._rule.actions(self._seen, None)
        share = self._settings["curiosity"] / self.steps if self._fitted_at else 1.0
        if (explores := self._rng.random(shape[0]) < share).any():
            any_action = self._rng.integers(1, self._actions, shape) * (
                self._rng.random(shape) < 0.9
            )
            actions[explores] = best_few(self._rng.random(shape), any_action, channels)[explores]
        masks = self._env.action_masks().reshape(*shape, -1)
        is_allowed = np.take_along_axis(masks, actions[..., None], axis=2)[..., 0]
        observations, rewards = self._env.step(actions * is_allowed)[:2]
        played = np.where(is_allowed, actions, masks.argmax(axis=2) * ~masks[..., 0])
        self._latest.append(
            Slots(self._seen, played, observations.astype(np.int64), -rewards, masks)
        )
        self._seen = self._latest[-1].following

    def _remember(self) -> None:
        if self._latest:
            (states, actions, following, costs, masks), self._latest = (
                Slots.joined(self._latest),
                [],
            )
            self._costs.add(states, actions, costs)
            for member, experience in enumerate(self._experiences):
                own = (each[:, member] for each in (states, actions, following))
                experience.add(Slots(*own, 0 * costs, masks[:, member]))  # type: ignore[call-arg]

    def _fit(self, progress: SlowWork) -> None:
        self._remember()
        self._fitted_at, rules, tables = self.steps, list(self._rules), list(self._tables)
        for member, cost in enumerate(self._costs.fitted()):
            progress.tell(f"slot {self.steps:,}, member {member + 1}")
            own = rules[member] = fitted_rules(self._experiences[member], rules[member], cost)
            with silenced():
                found = score_table(LearnedModel(own, *self._names), own, self._experiences[member])
            tables[member] = found or tables[member]
        self._use(rules, tables)

    def _use(self, rules: list[Rules | None], tables: list[ScoreTable]) -> None:
        self._rules, self._tables = rules, tables
        self._rule = RankedRule(self._fleet, tables, range(len(tables)))

    def reseed(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def weights(self) -> Tensors:
        forms = [rules and stored.as_data(rules, *self._names) for rules in self._rules]
        weights = {"rules": np.frombuffer(json.dumps(forms).encode(), np.uint8)}
        for member, table in enumerate(self._tables):
            parts = (table.states, table.scores.clip(-1), table.limits)  # weights must be finite
            weights |= {f"{member}.{name}": part for name, part in zip(_PARTS, parts, strict=True)}
        return weights

    def training_state(self) -> Tensors:
        state = Slots.as_tensors(self._latest)
        for member, experience in enumerate(self._experiences):
            state |= experience.tensors(f"{member}.")
        return state | {
            "environment": self._native.snapshot(),
            "seen": self._seen,
            "costs": self._costs.products,
            "fitted_at": np.array([self._fitted_at]),
        }

    def restore(self, steps: int, weights: Tensors, training_state: Tensors) -> None:
        state, members = training_state, range(len(self._fleet))
        self._native.restore(state["environment"])
        self._seen, self._fitted_at = state["seen"], int(state["fitted_at"][0])
        self._costs.products = state["costs"].copy()
        self._experiences = [Experience.restored(state, f"{member}.") for member in members]
        self._latest = Slots.from_tensors(state, self._env.num_envs)
        forms = json.loads(weights["rules"].tobytes())
        self._use([form and stored.from_data(form)[0] for form in forms], _tables(weights, members))

    def policy(self) -> Policy:
        return BatchPolicy(self._rule)

    def in_use(self, policy: Policy) -> None:
        """Its members do not explore independently, so that has no exact cost."""


def _tables(weights: Tensors, members: range) -> list[ScoreTable]:
    by_member = ([weights[f"{member}.{name}"] for name in _PARTS] for member in members)
    return [
        ScoreTable(states, np.where(scores < 0, -np.inf, scores), limits)
        for states, scores, limits in by_member
    ]


def policy_from_weights(fleet: Fleet, weights: Tensors) -> Policy:
    members, forms = range(len(fleet)), json.loads(weights["rules"].tobytes())
    policy = BatchPolicy(RankedRule(fleet, _tables(weights, members), members))
    if all(forms):
        models = [LearnedModel(*stored.from_data(form)) for form in forms]
        policy.learned_model = Fleet(models, fleet.channels)
    return policy
