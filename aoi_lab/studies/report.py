"""A study's `report.html`."""

import shlex
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from aoi_gym.problems import kind_of
from aoi_gym.support.files import to_json
from aoi_lab.presentation.wording import wording_of
from aoi_lab.studies import pictures
from aoi_lab.studies.page import Picture, embedded, render
from aoi_lab.studies.store import Store
from aoi_lab.studies.study import Study
from aoi_lab.studies.summary import Group, Results

_MOST_ROWS, _MOST_PICTURES = 300, 16


def render_report(
    study: Study,
    store: Store,
    groups: Sequence[Group],
    ranking: list[dict[str, Any]],
    results: Results,
    problems: list[str],
) -> str:
    def first(drawn: Iterator[Picture]) -> list[tuple[str, str]]:
        return embedded(islice(drawn, _MOST_PICTURES))

    return render(
        "studies/report.html.jinja",
        store,
        problems,
        folder=shlex.quote(store.folder.resolve().name),
        study=study,
        results=results,
        simulated=sum(result["gap"] is None for result in results.values()),
        wording=wording_of(kind_of(study.links[0])),
        ranking=ranking,
        costs=not all(wording_of(kind_of(link)).costs_age() for link in study.links),
        trains=any(group.trained for group in groups),
        curves=first(pictures.parameter_curves(groups, results))
        + first(pictures.learning_curves(groups, results)),
        maps=first(pictures.policy_maps(groups, results, store)),
        most_pictures=_MOST_PICTURES,
        groups=groups[:_MOST_ROWS],
        hidden=max(len(groups) - _MOST_ROWS, 0),
        definition=to_json(store.definition, indent=None),
    )
