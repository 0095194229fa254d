"""The options that commands share."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym import Link
from aoi_gym.link import LINK_KEYS, link_over
from aoi_gym.policies.export import check_rule_path
from aoi_lab.inputs.flags import either, number, option, repeated, switch


def exports() -> Any:
    return repeated("FILE", "write the rule as .json, .csv or a C header .h", Path)


def policy_files() -> Any:
    return repeated("FILE.py:NAME", "your own function or agent")


def trust_switch() -> Any:
    return switch("load a .zip, which can run any code")


@dataclass(kw_only=True)
class CommonOptions:
    json: bool = switch("print one JSON object in place of text")


@dataclass(kw_only=True)
class GoalOptions(CommonOptions):
    penalty: str | None = option(
        "KIND", "a slot's cost: age (default), power:2, exp:0.05, log, deadline:30 or 0,0,1,5"
    )
    price: float | None = option("COST", "further cost of a slot that sends (default 0)", number)


@dataclass(kw_only=True)
class LinkOptions(GoalOptions):
    p: float | None = option("CHANCE", "chance of an arrival in a slot (default 0.07)", number)
    sizes: str | None = option("SLOTS", "time to send an update: 10 (default), 5,8 or 5:0.3,8:0.7")
    gaps: str | None = option(
        "SLOTS", "time between arrivals, in place of --p: 4 or 1:0.75,20:0.25"
    )
    loss: float | None = option("CHANCE", "chance that an update is lost (default 0)", number)
    buffer: bool | None = either("the sender holds the latest update that it skips")
    hidden: bool | None = either("the sender does not know how long an update will take")

    def link_keywords(self) -> dict[str, object]:
        return {key: value for key in LINK_KEYS if (value := getattr(self, key)) is not None}

    def link(self, base: Link | None = None) -> Link:
        """The link that the options give; what they leave out comes from `base`."""
        return link_over(base.to_dict() if base else {}, self.link_keywords())


def check_exports(paths: Sequence[Path], inputs: Sequence[Path] = ()) -> None:
    """Fail before the work, and never write over a file that is being read."""
    for path in paths:
        check_rule_path(path)
        if path.exists() and any(path.samefile(source) for source in inputs if source.exists()):
            raise ValueError(f"--export {path} would overwrite the input; choose another name")
