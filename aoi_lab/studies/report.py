"""`report.html`: one file that works offline."""

import base64
import shlex
from collections.abc import Iterator, Sequence
from importlib.resources import files
from itertools import islice
from typing import Any

import jinja2

from aoi_gym.support.files import to_json
from aoi_lab.presentation.output import number
from aoi_lab.studies import pictures
from aoi_lab.studies.store import Store
from aoi_lab.studies.study import Study
from aoi_lab.studies.summary import Group, Results

_MOST_ROWS = 300


def render_report(
    study: Study,
    store: Store,
    groups: Sequence[Group],
    ranking: list[dict[str, Any]],
    results: Results,
    problems: list[str],
) -> str:
    def embedded(drawn: Iterator[pictures.Picture]) -> list[tuple[str, str]]:
        return [
            (caption, base64.b64encode(png).decode())
            for caption, png in islice(drawn, pictures.MOST)
        ]

    templates = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    templates.filters["number"] = number
    template = templates.from_string(
        files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    )
    name = store.folder.resolve().name
    return template.render(
        name=name,
        folder=shlex.quote(name),
        study=study,
        finished=len(results),
        problems=problems,
        ranking=ranking,
        costs=not all(link.costs_age for link in study.links),
        trains=any(group.trained for group in groups),
        curves=embedded(pictures.parameter_curves(groups))
        + embedded(pictures.learning_curves(groups, results)),
        maps=embedded(pictures.policy_maps(groups, results, store)),
        most_pictures=pictures.MOST,
        groups=groups[:_MOST_ROWS],
        hidden=max(len(groups) - _MOST_ROWS, 0),
        definition=to_json(store.definition, indent=None),
        versions=store.definition.get("versions", {}),
    )
