"""A table of scores for each source, as a policy that runs compiled."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from aoi_gym.policies.actors import as_chances
from aoi_gym.policies.layout import Layout, rows_before
from aoi_gym.problems.sources.link import MultiSourceLink
from aoi_gym.problems.sources.ranking import GAINS, RankedPolicy
from aoi_gym.support.arrays import Array
from aoi_gym.support.errors import LimitError

MAX_GAINS = 50_000_000
_MAX_ALL_GAINS = 400_000_000


class GainPolicy(RankedPolicy):
    """Carries on or starts an arrival, whichever gains most; idling gains 0.

    Args:
        link: The problem.
        kinds: One for each source. Sources of a kind share a table.
        table_of: A source's gains by [age, row of its layout]. Older ages go on in a line.
    """

    def __init__(
        self, link: MultiSourceLink, kinds: Sequence[Hashable], table_of: Callable[[int], Array]
    ) -> None:
        super().__init__(link, GAINS)
        gains, starts, places, filled = [], [], {}, np.zeros(2, np.int64)
        for index, (kind, source) in enumerate(zip(kinds, link.sources, strict=True)):
            if kind not in places:
                table, first_rows = table_of(index), np.zeros(source.max_size + 1, np.int64)
                first_rows[source.sizes.support] = rows_before(source.sizes.support)
                places[kind] = (filled[0], len(table) - 1, table.shape[1], filled[1])
                gains.append(table.ravel())
                starts.append(first_rows)
                filled += (table.size, len(first_rows))
                if filled[0] > _MAX_ALL_GAINS:
                    raise LimitError(
                        f"the tables of the first {index + 1} sources pass {_MAX_ALL_GAINS:,} "
                        "values; use longer slots, or round the sources to fewer kinds"
                    )
        self.ranking = self.ranking._replace(
            places=np.array([places[kind] for kind in kinds], self.ranking.places.dtype),
            gains=np.concatenate(gains, dtype=float),
            starts=np.concatenate(starts),
        )


def oldest_age(largest_sizes: Sequence[int]) -> int:
    """A learned score treats older ages as this one."""
    return 2048 + 8 * sum(largest_sizes)


def require_room_for_scores(link: MultiSourceLink) -> None:
    rows = sum(Layout.of(source).row_count for source in link.sources)
    if (count := rows * oldest_age([source.max_size for source in link.sources])) > MAX_GAINS:
        raise LimitError(
            f"a learned policy for {link} needs {count:,} scores, and the limit is {MAX_GAINS:,}; "
            "use fewer sources or longer slots, or IndexPolicy"
        )


class LearnedScores(GainPolicy):
    """`score(source, age, remaining, size)`, tabulated up to `oldest_age`."""

    def __init__(self, link: MultiSourceLink, score: Callable[..., Array]) -> None:
        require_room_for_scores(link)
        # The oldest age stands twice, so that the line beyond it is level.
        oldest = oldest_age([source.max_size for source in link.sources])
        ages = np.append(np.arange(oldest + 1), oldest)[:, None]

        def table_of(index: int) -> Array:
            states = np.broadcast_arrays(ages, *Layout.of(link.sources[index]).row_states())
            return score(index, *(column.ravel() for column in states)).reshape(len(ages), -1)

        super().__init__(link, range(len(link)), table_of)

    def sampled(self, observations: Array) -> Array:
        """Every action's probability, with the scores as logits."""
        age, remaining, size, arrival = observations.astype(np.int64).transpose(2, 0, 1)
        places, gains, starts = self.ranking[2:]
        at = places["gains"] + np.minimum(age, places["oldest"]) * places["rows"]

        def scores(remaining: Array, size: Array, otherwise: float) -> Array:
            scored = gains[at + starts[places["starts"] + size] + remaining]
            return np.where(remaining > 0, scored, otherwise)

        carrying_on = scores(remaining, size, 0.0).sum(axis=1)
        logits = np.column_stack((carrying_on, scores(arrival, arrival, -np.inf)))
        return as_chances(logits - logits.max(axis=1, keepdims=True))
