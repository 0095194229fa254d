"""What a run on a task gives. Both are tuples of fixed length, with later figures as attributes."""

from typing import NamedTuple, Self


class _Extras:
    learning_cost: float | None = None
    score_interval: tuple[float, float] | None = None
    episode_slots: float | None = None
    regret_curve: list[tuple[int, float]] | None = None

    @property
    def regret(self) -> float | None:
        """The last of `regret_curve`."""
        return self.regret_curve[-1][1] if self.regret_curve else None

    def extra_cells(self) -> tuple[float | None, ...]:
        """Those of `Score.EXTRA_COLUMNS`."""
        interval = self.score_interval or (None, None)
        return self.learning_cost, *interval, self.episode_slots, self.regret

    def with_extras(
        self,
        learning_cost: float | None,
        score_interval: tuple[float, float] | None,
        episode_slots: float | None = None,
    ) -> Self:
        self.episode_slots = episode_slots
        self.learning_cost, self.score_interval = learning_cost, score_interval
        return self


class _TaskResult(NamedTuple):
    score: float
    average_cost: float
    slots_used: int


class TaskResult(_TaskResult, _Extras):
    """A policy's `score` and `average_cost`, and the `slots_used` by its learner.

    Attributes:
        learning_cost: The mean cost of those slots, from the meter; None if there were none.
        score_interval: At 95%, if the policy had to be simulated; None if the score is exact.
        episode_slots: The mean length of its episodes. If they are short, their fresh starts
            flatter `learning_cost`; see `Task.paid`.
        regret_curve, regret: Pairs of the slots so far and the regret, and the last regret. That
            is the sum of Q(s, a) - V(s) over the slots played, by the optimum's values.
    """


class _Score(NamedTuple):
    suite: int
    learner: str
    task: str
    slots: int
    seed: int
    score: float
    average_cost: float
    slots_used: int
    seconds: float


class Score(_Score, _Extras):
    """One run of a `learner` on a `task` of one version of the `suite`.

    Attributes:
        slots, seed: The budget and the seed that it was given.
        score, average_cost, slots_used, learning_cost, score_interval, episode_slots: As in
            `TaskResult`.
        regret_curve, regret: Likewise. A published curve has only its last point.
        seconds: What learning and scoring took, on one core.
    """

    EXTRA_COLUMNS = ("learning_cost", "score_low", "score_high", "episode_slots", "regret")
