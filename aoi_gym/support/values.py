"""`values` and `action_values`, for the results that have them."""

from abc import ABC, abstractmethod
from pkgutil import resolve_name
from typing import Any

from aoi_gym.support.arrays import Array


class _Kept(dict[Any, Any]):
    """A cache that is pickled empty."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Kept, ()


class HasValues(ABC):
    """A result for the average cost."""

    def values(self, observations: Any) -> Array:
        """The relative value of each: the expected cost from there on, beyond the average cost.

        Values are costs, so they are minus those of a critic. Their long-run mean is 0.

        Args:
            observations: One or a batch, from the bare environment.

        Raises:
            ValueError: An observation does not fix the state, or the average cost is infinite.
            LimitError: They need too many states.
        """
        return self._all_values(observations)[..., 0]

    def action_values(self, observations: Any) -> Array:
        """[observation, action]: like `values`, if that action is taken first."""
        return self._all_values(observations)[..., 1:]

    @abstractmethod
    def _valued_policy(self) -> Any:
        """None for the optimum."""

    def _all_values(self, observations: Any) -> Array:
        kept = kept_by(self)
        if "table" not in kept:  # by name, as it is built on the models' tools, far above these
            make = resolve_name("aoi_gym.problems.episodes.long_run:value_table")
            kept["table"] = make(self, self._valued_policy())
        return kept["table"].of_observations(observations)


def kept_by(result: object) -> dict[Any, Any]:
    return vars(result).setdefault("_kept", _Kept())
