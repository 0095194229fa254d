"""Models that the tests write as a user would."""

from collections import namedtuple
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

import aoi_gym


class Age(NamedTuple):
    age: int


@dataclass
class Sender(aoi_gym.Model):
    """An update takes a slot, and fails with the chance `erasure`."""

    erasure: float = 0.5

    start = Age(1)
    actions = ("wait", "send")
    unbounded = ("age",)

    def step(self, state, action, draw):
        return Age(1 if action and not draw.chance(self.erasure) else state.age + 1)

    def cost(self, state, action):
        return state.age

    def usage(self, state, action):
        return action


class Unnamed(Sender):
    """Pickle cannot find the class of its states."""

    start = namedtuple("State", "age")(1)

    def cost(self, state, action):
        return state.age + 9 * action


def changed(base=Sender, **members):
    """A subclass of `base`, with these in place of its own."""
    return type("Mine", (base,), members)


class LinkState(NamedTuple):
    age: int
    remaining: int
    size: int
    arrival: int


@dataclass
class PapersLink(aoi_gym.Model):
    p: float
    sizes: tuple[int, ...]

    start = LinkState(age=1, remaining=0, size=0, arrival=0)
    actions = ("skip", "switch")
    unbounded = ("age",)

    def step(self, state, action, draw):
        age, remaining, size, arrival = state
        if action and arrival:
            remaining = size = arrival
        arrival = 0
        if draw.chance(self.p):
            arrival = draw.choice({size: 1 / len(self.sizes) for size in self.sizes})
        if remaining == 1:
            return LinkState(size, 0, 0, arrival)
        return LinkState(age + 1, max(remaining - 1, 0), size, arrival)

    def cost(self, state, action):
        return state.age


class Place(NamedTuple):
    place: int


class RandomModel(aoi_gym.Model):
    """Few moves a state, so that periodic chains and several recurrent classes are common."""

    start = Place(0)

    def __init__(self, seed, connected=False):
        self.seed, rng = seed, np.random.default_rng(seed)
        count, actions = rng.integers(2, 9), rng.integers(2, 4)
        self.actions = tuple("abc"[:actions])
        self.moves = np.zeros((count, actions, count))
        for row in self.moves.reshape(-1, count):
            targets = rng.choice(count, rng.integers(1, 3), replace=False)
            row[targets] = rng.dirichlet(3 * np.ones(len(targets)))
        if connected:
            self.moves = 0.9 * self.moves + 0.1 / count
        else:
            for place in np.flatnonzero(rng.random(count) < 0.2):
                self.moves[place] = np.eye(count)[place]
        self.costs = rng.integers(-2, 10, (count, actions)).astype(float)
        self.uses = rng.random((count, actions)) * np.arange(actions)

    def step(self, state, action, draw):
        return Place(draw.choice(dict(enumerate(self.moves[state.place, action]))))

    def cost(self, state, action):
        return self.costs[state.place, action]

    def usage(self, state, action):
        return self.uses[state.place, action]

    def by_highs(self, budget=None):
        """Hordijk and Kallenberg's linear program, which allows several recurrent classes."""
        count, actions = self.costs.shape
        out_of = np.repeat(np.eye(count), actions, axis=1)
        balance, zeros = out_of - self.moves.reshape(-1, count).T, np.zeros(count * actions)
        limit = {}
        if budget is not None:
            limit = {"A_ub": [np.append(self.uses, zeros)], "b_ub": [budget]}
        return linprog(
            np.append(self.costs, zeros),
            A_eq=np.block([[balance, 0 * balance], [out_of, balance]]),
            b_eq=np.append(np.zeros(count), np.eye(count)[0]),
            method="highs",
            **limit,
        ).fun
