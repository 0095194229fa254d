"""Gymnasium tells an environment nothing of its wrappers, but they are among reset's callers."""

import sys
from collections.abc import Iterator
from types import FrameType

import gymnasium as gym


def resetting_wrappers() -> Iterator[gym.Wrapper]:
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_name != "reset":
        frame = frame.f_back
    while frame is not None and frame.f_code.co_name in ("reset", "env_reset_passive_checker"):
        if isinstance(caller := frame.f_locals.get("self"), gym.Wrapper):
            yield caller
        frame = frame.f_back
