"""What `LearnedModel.step` does, for arrays of states. A learner solves its model many times."""

import math

import numpy as np

from agents.rules.costs import costs_of
from agents.rules.fitting import Rules
from agents.rules.trees import Leaf, Sum, Tree
from aoi_gym import LimitError
from aoi_gym.problems.model.speed.many_slots import PlainCalls, Rows, played
from aoi_gym.support.arrays import Array
from aoi_gym.support.compiled import helper, in_place

# A node's columns, after those of a sum. A leaf's two children are the range of its effects.
_RELATION, _VALUE, _YES, _NO = 4, 5, 6, 7
_RELATIONS = ("<=", "==", "even")
_LEAF, _NOTHING = len(_RELATIONS), -1  # the last of the known numbers is always 0


class CompiledSlots:
    """It stands in for `ManySlots`, and gives up after `most_moves`."""

    def __init__(self, rules: Rules, most_moves: int) -> None:
        self._rules, self._moves_left, self.plain_calls = rules, most_moves, PlainCalls()
        self._nodes: list[list[int]] = []
        self._trends: list[list[float]] = []
        self._effects: list[list[int]] = []
        self._chances: list[float] = []
        roots = [self._add(rules.trees[field]) for field in rules.order]
        lowest = np.where(rules.falls, -(2**62), rules.lowest)
        highest = np.where(rules.rises, 2**62, rules.highest)
        order = list(rules.order)
        self._steps = np.column_stack((roots, order, lowest[order], highest[order]))
        self._masks = np.array([-1 if tree is None else self._add(tree) for tree in rules.allowed])
        self._trees = tuple(
            map(np.array, (self._nodes, self._trends, self._effects, self._chances))
        )
        self._room = 4096

    def most_pairs(self) -> int:
        return 2**14

    def allowed(self, states: Array) -> Array:
        flags, known = np.empty((len(states), len(self._masks)), bool), self._known()
        _allowed(self._trees, self._masks, np.ascontiguousarray(states), known, flags)
        return flags

    def rows(self, states: Array, actions: Array) -> Rows:
        inputs = np.column_stack((states, played(self.allowed(states), actions)))
        branches, count = np.zeros((len(self._steps) + 1, 3)), -1
        while count < 0:
            origins, chances = np.empty(self._room, np.int64), np.empty(self._room)
            moves = (origins, np.empty((self._room, states.shape[1]), np.int64), chances)
            count = _moves(self._trees, self._steps, inputs, self._known(), branches, moves)
            if (self._room if count < 0 else count) > self._moves_left:
                raise LimitError("the learned model has too many moves")
            self._room *= 4 if count < 0 else 1
        self._moves_left -= count
        figures = np.zeros((len(states), 2))
        figures[:, 0] = costs_of(self._rules.cost, inputs.T)
        return Rows(*(each[:count] for each in moves), figures)  # type: ignore[call-arg]

    def _known(self) -> Array:
        return np.zeros(2 * len(self._steps) + 2, np.int64)

    def _add(self, tree: Tree) -> int:
        """Returns its root."""
        trend = [-1.0] * 6
        if isinstance(tree, Leaf):
            first = len(self._effects)
            self._effects += map(_as_row, tree.effects)
            self._chances += tree.chances
            node = [*_as_row(Sum()), _LEAF, 0, first, len(self._effects)]
            if tree.trend is not None:
                trend = list(tree.trend)
        else:
            subject, relation, value = tree.test
            children = self._add(tree.yes), self._add(tree.no)
            node = [*_as_row(subject), _RELATIONS.index(relation), value, *children]
        self._nodes.append(node)
        self._trends.append(trend)
        return len(self._nodes) - 1


def _as_row(total: Sum) -> list[int]:
    return [*(*total.added, _NOTHING, _NOTHING)[:2], (*total.taken, _NOTHING)[0], total.offset]


@helper
def _sum(rows: Array, row: int, known: Array) -> int:
    return known[rows[row, 0]] + known[rows[row, 1]] - known[rows[row, 2]] + rows[row, 3]


@helper
def _leaf(nodes: Array, node: int, known: Array) -> int:
    while nodes[node, _RELATION] != _LEAF:
        number, relation, value = (
            _sum(nodes, node, known),
            nodes[node, _RELATION],
            nodes[node, _VALUE],
        )
        holds = number <= value if relation == 0 else number == value
        holds = number % 2 == 0 if relation == 2 else holds
        node = nodes[node, _YES if holds else _NO]
    return node


@helper
def _trend_chance(trends: Array, leaf: int, known: Array) -> float:
    near, far, rate = trends[leaf, 1], trends[leaf, 2], trends[leaf, 3]
    value = min(max(known[int(trends[leaf, 0])], min(near, far)), max(near, far))
    shaped = rate ** abs(value - near) if rate else math.log1p(abs(value - near))
    return 1 / (1 + math.exp(-trends[leaf, 4] - trends[leaf, 5] * shaped))


@in_place
def _allowed(
    trees: tuple[Array, ...], roots: Array, states: Array, known: Array, flags: Array
) -> None:
    nodes, _, effects, _ = trees
    for row in range(len(states)):
        for field in range(states.shape[1]):
            known[field] = states[row, field]
        allows_any = False
        for action, root in enumerate(roots):
            flags[row, action] = root < 0 or effects[nodes[_leaf(nodes, root, known), _YES], 3] == 1
            allows_any |= flags[row, action]
        flags[row, 0] |= not allows_any


@in_place
def _moves(
    trees: tuple[Array, ...],
    steps: Array,
    inputs: Array,
    known: Array,
    branches: Array,
    moves: tuple[Array, ...],
) -> int:
    """Returns their number, or -1 if they do not fit.

    It goes depth first through the fields. `branches` has for each its leaf, how many of that
    leaf's effects have been tried, and the chance of getting there.
    """
    nodes, trends, effects, effect_chances = trees
    origins, targets, chances = moves
    fields, count = len(steps), 0
    for row in range(len(inputs)):
        for place in range(fields + 1):
            known[place] = inputs[row, place]
        depth, branches[0, 1], branches[0, 2] = 0, 0, 1.0
        while depth >= 0:
            if depth == fields:
                if count == len(origins):
                    return -1
                origins[count], chances[count] = row, branches[depth, 2]
                for field in range(fields):
                    targets[count, field] = known[fields + 1 + field]
                count, depth = count + 1, depth - 1
                continue
            tried = int(branches[depth, 1])
            if tried == 0:
                branches[depth, 0] = _leaf(nodes, steps[depth, 0], known)
            leaf = int(branches[depth, 0])
            effect = nodes[leaf, _YES] + tried
            if effect == nodes[leaf, _NO]:
                depth -= 1
                continue
            chance = effect_chances[effect]
            if trends[leaf, 0] >= 0:
                chance = abs(tried - _trend_chance(trends, leaf, known))
            value = min(max(_sum(effects, effect, known), steps[depth, 2]), steps[depth, 3])
            known[fields + 1 + steps[depth, 1]] = value
            branches[depth, 1], branches[depth + 1, 1] = tried + 1, 0
            branches[depth + 1, 2] = branches[depth, 2] * chance
            depth += 1
    return count
