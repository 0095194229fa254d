"""Learned rules, for a person to read."""

from collections.abc import Sequence

from agents.rules.costs import Shape, Term
from agents.rules.fitting import Rules
from agents.rules.trees import Leaf, Path, Sum, Test, Tree, leaves_of


def rules_in_words(rules: Rules, fields: Sequence[str], actions: Sequence[str]) -> str:
    words, lines = _Words(rules, fields, actions), []
    for field in rules.order:
        lines += words.rule(fields[field], rules.trees[field])
    lines.append(f"The cost is {words.cost()}")
    for action, tree in zip(actions, rules.allowed, strict=True):
        if tree is not None:
            paths = [path for path, leaf in leaves_of(tree) if leaf.effects[0].offset]
            cases = ", or ".join(f"if {words.path(path)}" for path in paths if path)
            lines.append(f"{action} is {f'allowed {cases}' if paths else 'never allowed'}".rstrip())
    return "\n".join(lines)


class _Words:
    def __init__(self, rules: Rules, fields: Sequence[str], actions: Sequence[str]) -> None:
        self._rules, self._actions, self._action_place = rules, actions, len(fields)
        self._names = [*fields, "action", *(f"the next {name}" for name in fields)]

    def rule(self, field: str, tree: Tree) -> list[str]:
        return [
            f"{f'if {self.path(path)}: ' if path else ''}{field} becomes {self._leaf(leaf)}"
            for path, leaf in leaves_of(tree)
        ]

    def cost(self) -> str:
        terms = sorted(self._rules.cost, key=lambda term: len(term.conditions))
        return " + ".join(map(self._term, terms)).replace("+ -", "- ") or "0"

    def path(self, path: Path) -> str:
        """Several tests of one subject are told as one."""
        subjects = dict.fromkeys(test.subject for test, _ in path)
        by_subject = ([pair for pair in path if pair[0].subject == each] for each in subjects)
        return " and ".join(map(self._condition, by_subject))

    def _condition(self, tests: list[tuple[Test, bool]]) -> str:
        subject = tests[0][0].subject
        if subject.added == (self._action_place,):
            known = [[0] * self._action_place + [action] for action in range(len(self._actions))]
            taken = [row[-1] for row in known if all(t.holds(row) == holds for t, holds in tests)]
            return f"the action is {' or '.join(self._actions[action] for action in taken)}"
        name, parts = self._sum(subject), []
        if equal := [test.value for test, holds in tests if test.relation == "==" and holds]:
            return f"{name} = {equal[0]}"
        most = [test.value for test, holds in tests if test.relation == "<=" and holds]
        above = [test.value for test, holds in tests if test.relation == "<=" and not holds]
        if most and min(most) - 1 == max(above, default=self._below_all(subject)):
            return f"{name} = {min(most)}"
        if most and above:
            parts.append(f"{max(above)} < {name} <= {min(most)}")
        elif most or above:
            parts.append(f"{name} <= {min(most)}" if most else f"{name} > {max(above)}")
        for test, holds in tests:
            if test.relation == "even":
                parts.append(f"{name} is {'even' if holds else 'odd'}")
            elif test.relation == "==":
                parts.append(f"{name} is not {test.value}")
        return " and ".join(parts)

    def _below_all(self, subject: Sum) -> float:
        field = subject.added[0] % (self._action_place + 1)
        is_held = len(subject.places) == 1 and not self._rules.falls[field]
        return self._rules.lowest[field] - 1 if is_held else float("-inf")

    def _leaf(self, leaf: Leaf) -> str:
        *others, usual = (self._sum(effect) for effect in leaf.effects[::-1])
        if leaf.trend is not None:
            trend, name = leaf.trend, self._names[leaf.trend.place]
            values = sorted((trend.near, trend.far))
            ends = [f"{_chance(1 - trend.chance(at))} at {name} {at}" for at in values]
            return f"{others[0]} (chance from {ends[0]} to {ends[1]}), else {usual}"
        pairs = zip(others, leaf.chances[::-1], strict=False)
        parts = [f"{effect} (chance {_chance(chance)})" for effect, chance in pairs][::-1]
        return f"{', '.join(parts)}, else {usual}" if parts else usual

    def _sum(self, total: Sum) -> str:
        parts = [f"+ {self._names[place]}" for place in total.added]
        parts += [f"- {self._names[place]}" for place in total.taken]
        if not parts:
            return str(total.offset)
        parts += [f"{'+' if total.offset > 0 else '-'} {abs(total.offset)}"] * bool(total.offset)
        return " ".join(parts).removeprefix("+ ")

    def _term(self, term: Term) -> str:
        factor, shape = f"{term.factor:.6g}", self._shape(term.shape)
        value = shape if shape and factor == "1" else " * ".join(filter(None, (factor, shape)))
        return f"{value} (if {self.path(term.conditions)})" if term.conditions else value

    def _shape(self, shape: Shape) -> str:
        names = [self._names[place] for place in shape.places]
        if shape.kind == "difference":
            return f"({names[0]} - {names[1]})"
        if shape.kind == "power":
            return f"{names[0]}**{shape.parameter:.4g}"
        if shape.kind == "exp":
            return f"exp({shape.parameter:.4g} * {names[0]})"
        if shape.kind == "log":
            return f"log({names[0]}{' + 1' * bool(shape.parameter)})"
        return " * ".join(names)


def _chance(chance: float) -> str:
    return f"{chance:.2f}" if chance >= 0.1 else f"{chance:.2g}"
