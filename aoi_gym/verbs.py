"""The public `solve`, `evaluate` and `simulate`, which take one source or several."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

from aoi_gym.exact import evaluation, methods
from aoi_gym.simulation import simulator
from aoi_gym.sources.link import MultiSourceLink

Verb = TypeVar("Verb", bound=Callable[..., Any])


def _for_either(single: Verb, position: int, home: str) -> Verb:
    """`position` is the link's, and `home` the module that has this verb for several sources."""

    @functools.wraps(single, assigned=("__name__", "__qualname__", "__doc__", "__annotations__"))
    def verb(*arguments: Any, **keywords: Any) -> Any:
        link = arguments[position] if len(arguments) > position else keywords.get("link")
        if not isinstance(link, MultiSourceLink):
            return single(*arguments, **keywords)
        several = getattr(importlib.import_module(f"aoi_gym.sources.{home}"), single.__name__)
        return several(*arguments, **keywords)

    return cast(Verb, verb)


solve = _for_either(methods.solve, 0, "exact")
evaluate = _for_either(evaluation.evaluate, 1, "exact")
simulate = _for_either(simulator.simulate, 1, "simulation")
