"""The options of a `net.Sender`."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass

from aoi_gym.readers.units import parse_size
from aoi_lab.inputs.flags import count, number, option, repeated


def _window(text: str) -> float:
    """A plain number is bytes."""
    try:
        return count(text)
    except argparse.ArgumentTypeError:
        pass
    try:
        return float(parse_size("the window", text) / 8)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _weight(text: str) -> tuple[str, float]:
    topic, equals, value = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; write TOPIC=WEIGHT, as in pose=5")
    return topic, number(value)


@dataclass(kw_only=True)
class SenderOptions:
    window: int | None = option(
        "BYTES", "what the sender `window` may leave unacknowledged, such as 5000", _window
    )
    weight: Sequence[tuple[str, float]] = repeated(
        "TOPIC=WEIGHT", "with --by: a topic with a greater weight is kept fresher", _weight
    )
