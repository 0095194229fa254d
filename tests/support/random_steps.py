"""Writes random models as source code, in the many styles that users have."""

import functools
import math
import random
from collections import namedtuple

import numpy as np

import aoi_gym

State = namedtuple("State", "x y z")
NUMBERS = [
    "({a} + {b})",
    "({a} - {b})",
    "({a} * {b})",
    "({a} // 3)",
    "({a} % -4)",
    "min({a}, {b})",
    "max({a}, {b}, 2)",
    "abs({a})",
    "({a} if {c} else {b})",
    "({a} + ({c}))",
    "({a} or {b})",
    "TABLE[{a} % 5]",
    "int(ARRAY[{a} % 5])",
    "LOOKUP.get({a}, {b})",
    "cached({a})",
    "self.remembered({a} % 3)",
    "careful({a}, {b})",
    "swallowing({a})",
    "counted({a} % 4)",
    "sum(range({a} % 6))",
    "({a} * 2**70 // 3**40)",
    "({a} * 2**31 * 2**31 * {b} % 1009)",
    "({a} % 7) ** 2",
    "({a} & 5 | 2)",
    "({a} % 100 >> 1)",
    "int({a} % 100 / 3)",
    "round({a} % 100 * 0.35)",
    "math.floor(math.sqrt({a} % 100))",
    "int(np.minimum({a} % 100, 4))",
    "sorted([{a}, {b}, 3])[1]",
]
CONDITIONS = ["{a} < {b}", "{a} == {b}", "{a} in (1, 2, 5)", "not {a}", "{a} % 2 == 0"]
DRAWS = [
    "draw.chance(0.3)",
    "draw.chance(({a} % 5) / 4)",
    "draw.chance(0.9 ** ({a} % 9))",
    "draw.choice({{0: 0.2, 1: 0.5, 4: 0.3}})",
    "draw.choice({{{a} % 2: 0.25, 7: 0.75}})",
]
HELPERS = """
TABLE, LOOKUP, ARRAY = [3, 1, 4, 1, 5], {0: 2, 3: 7}, np.array([2, 7, 1, 8, 2])
ANY_OF_12 = dict.fromkeys(range(12), 1 / 12)

@functools.cache
def cached(value):
    return value * 2 + 1

def careful(a, b):
    try:
        return a // b
    except ZeroDivisionError:
        return 3

def swallowing(a):
    try:
        return TABLE[a]
    except:
        return 0

def counted(a):
    total = 0
    while a > 0:
        total, a = total + a, a - 1
    return total
"""
MODEL = """
class Random(aoi_gym.Model):
    start, actions = State(-1, 0, 0), ("first", "second")

    def __init__(self):
        self._memo = {{}}

    def remembered(self, value):
        if value not in self._memo:
            self._memo[value] = value + 2
        return self._memo[value]

    def step(self, state, action, draw):
        x, y, z = state
        if x < 0:  # so that many states are met at once
            return State(draw.choice(ANY_OF_12), draw.choice(ANY_OF_12), 0)
        if {branch}:
            x = {0} + {first_draw}
        y = {1}
        if {second_draw}:
            z = {2}
        return state._replace(x=x % 12, y=y % 12, z=z % 3)

    def cost(self, state, action):
        x, y, z = state
        return {3} % 50 * 0.1 + x / 7

    def usage(self, state, action):
        return state.y > 3 and action
"""


class _Writer:
    def __init__(self, seed, names, forms):
        self._random, self._names, self._forms = random.Random(seed), names, forms

    def number(self, depth=2):
        if depth == 0:
            return self._random.choice(self._names)
        return self.one_of(self._forms, depth - 1)

    def one_of(self, forms, depth=0):
        form = self._random.choice(forms)
        condition = self.one_of(CONDITIONS) if "{c}" in form else ""
        return "(" + form.format(a=self.number(depth), b=self.number(depth), c=condition) + ")"


def _run(source):
    names = {"functools": functools, "math": math, "np": np, "aoi_gym": aoi_gym, "State": State}
    names["__name__"] = "written"
    exec(HELPERS + source, names)
    return names


def random_model(seed):
    writer = _Writer(seed, ["x", "y", "z", "x", "y", "action"], NUMBERS)
    source = MODEL.format(
        *(writer.number(1 + place % 2) for place in range(4)),
        branch=writer.one_of(CONDITIONS),
        first_draw=writer.one_of(DRAWS),
        second_draw=writer.one_of(DRAWS),
    )
    return _run(source)["Random"]()


def random_function(seed):
    forms = [form for form in NUMBERS if "self" not in form]
    writer = _Writer(seed, ["state.x", "state.y", "state.z"], forms)
    answer = random.Random(seed).choice(["{} % 2", "{} > 2", "[0.5, 0.5] if {} % 3 else 'first'"])
    return _run(f"def policy(state):\n    return {answer.format(writer.number())}")["policy"]
