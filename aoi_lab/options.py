"""The options that commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from aoi_gym import Link
from aoi_gym.link import link_over
from aoi_gym.policies.export import rule_suffix

Exports = Annotated[tyro.conf.UseAppendAction[list[Path]], tyro.conf.arg(metavar="FILE")]
PolicyFiles = Annotated[tyro.conf.UseAppendAction[list[str]], tyro.conf.arg(metavar="FILE.py:NAME")]


@dataclass(kw_only=True)
class CommonOptions:
    json: bool = False
    """Print one JSON object in place of text."""


@dataclass(kw_only=True)
class LinkOptions(CommonOptions):
    p: float | None = None
    """The chance of an arrival in a slot; 0.07 if left out."""
    sizes: str | None = None
    """Slots an update takes: 10 (if left out), 5,8 or 5:0.3,8:0.7."""
    gaps: str | None = None
    """In place of --p, the slots between arrivals: 4, or 1:0.75,20:0.25."""
    loss: float | None = None
    """The chance that a finished transmission fails; 0 if left out."""

    def link_keywords(self) -> dict[str, object]:
        given = {"p": self.p, "sizes": self.sizes, "gaps": self.gaps, "loss": self.loss}
        return {name: value for name, value in given.items() if value is not None}

    def link(self, base: Link | None = None) -> Link:
        """The link that the options give; what they leave out comes from `base`."""
        return link_over(base.to_dict() if base else {}, self.link_keywords())


def check_exports(paths: list[Path], inputs: list[Path] | None = None) -> None:
    """Fail before the work, and never write over a file that is being read."""
    for path in paths:
        rule_suffix(path)
        if path.exists() and any(
            path.samefile(source) for source in inputs or () if source.exists()
        ):
            raise ValueError(f"--export {path} would overwrite the input; choose another name")
