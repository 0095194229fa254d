"""A page in one file that works offline. Whatever is put into it stays text."""

import base64
from collections.abc import Iterable
from typing import Any

import jinja2
from markupsafe import Markup, escape

from aoi_gym.envs.rendering import style
from aoi_lab.presentation.output import number
from aoi_lab.studies.store import Store

DPI = 190
Picture = tuple[str, bytes]  # a caption and a PNG


def as_png(ax: Any) -> bytes:
    if ax.get_legend():
        ax.get_legend().remove()
        ax.figure.legend(loc="outside upper center", ncols=2, frameon=False, columnspacing=1)
        if ax.figure.legends[-1].get_window_extent().width > ax.figure.bbox.width:
            ax.figure.legends.clear()
            ax.figure.legend(loc="outside upper center", frameon=False)
    return style.to_bytes(ax, dpi=DPI)


def embedded(pictures: Iterable[Picture]) -> list[tuple[str, str]]:
    return [(caption, base64.b64encode(png).decode()) for caption, png in pictures]


def render(template: str, store: Store, problems: list[str], **values: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("aoi_lab", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    templates.filters["number"] = number
    templates.filters["breakable"] = lambda name: escape(name).replace("_", Markup("_<wbr>"))
    return templates.get_template(template).render(
        problems=problems,
        versions=store.definition.get("versions", {}),
        **{"name": store.folder.resolve().name} | values,
    )
