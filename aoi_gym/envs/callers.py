"""Gymnasium tells an environment nothing of its wrappers, but they are among reset's callers."""

import sys
import warnings
from collections.abc import Iterator
from types import FrameType
from typing import Any

import gymnasium as gym


def resetting_wrappers() -> Iterator[gym.Wrapper]:
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_name != "reset":
        frame = frame.f_back
    while frame is not None and frame.f_code.co_name in ("reset", "env_reset_passive_checker"):
        if isinstance(caller := frame.f_locals.get("self"), gym.Wrapper):
            yield caller
        frame = frame.f_back


def warn_of_a_stray_problem(problem: Any) -> None:
    """Call it from `reset`. Setting an attribute on a wrapper does not reach the environment."""
    for wrapper in resetting_wrappers():
        for name in ("link", "model"):
            stray = getattr(wrapper, name, None)
            if hasattr(stray, "to_dict") and problem not in (stray, getattr(stray, "link", None)):
                warnings.warn(
                    f"the {name} {stray} was set on the wrapper {type(wrapper).__name__}, where it "
                    "does nothing; set env.unwrapped.link, or call env_method('set_link', link)",
                    stacklevel=3,
                )
