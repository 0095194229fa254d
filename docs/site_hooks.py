"""What MkDocs adds to the pages: the commands' help, public names, linked files, cell labels."""

import importlib
import inspect
import io
import os
import re
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from markdown import Extension, Markdown
from markdown.treeprocessors import Treeprocessor
from mkdocs.structure.files import File

from aoi_lab.cli import COMMANDS, main

ROOT = Path(__file__).parents[1]
LINKED_SOURCE = re.compile(r"\]\(\.\./((?:examples|agents|tests)/[\w/]+\.(?:py|toml))\)")
PUBLIC_NAMES = re.compile(r"<!-- public names: ([\w.]+) -->")
FIRST_NAMES = ("Link", "solve", "evaluate", "simulate", "Model", "measure", "train", "load")
MOST_COLUMNS_ON_A_PHONE = 2


class LabelledCells(Extension, Treeprocessor):
    """Gives each cell of a wide table its column's heading, which site.css shows on a phone."""

    def extendMarkdown(self, md: Markdown) -> None:
        md.treeprocessors.register(self, "labelled_cells", priority=1)

    def run(self, root: Element) -> None:
        for table in root.iter("table"):
            headings = ["".join(cell.itertext()) for cell in table.iter("th")]
            if len(headings) <= MOST_COLUMNS_ON_A_PHONE:
                continue
            for row in table.iterfind("tbody/tr"):
                for heading, cell in zip(headings, row, strict=True):
                    cell.set("data-label", heading)


def on_config(config: Any) -> None:
    config.markdown_extensions.append(LabelledCells())


def on_files(files: Any, config: Any) -> Any:
    """A link to a file outside docs/ gets a page that shows it."""
    pages = (page.read_text() for page in (ROOT / "docs").glob("*.md"))
    for name in sorted({name for text in pages for name in LINKED_SOURCE.findall(text)}):
        content = f"# {name}\n\n```{name.rpartition('.')[2]}\n{(ROOT / name).read_text()}```\n"
        files.append(File.generated(config, f"source/{name}.md", content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    markdown = LINKED_SOURCE.sub(r"](source/\1.md)", markdown)
    markdown = PUBLIC_NAMES.sub(lambda match: public_names(match[1]), markdown)
    if "<!-- commands -->" in markdown:
        markdown = markdown.replace("<!-- commands -->", "".join(map(help_of, COMMANDS)))
    return markdown


def public_names(package: str) -> str:
    """Many names load on first use, so each is documented from the module that defines it."""
    module, parts = importlib.import_module(package), []
    first = [name for name in FIRST_NAMES if name in module.__all__]
    for name in dict.fromkeys([*first, *module.__all__]):
        own = getattr(module, name)
        if inspect.isclass(own) or inspect.isfunction(own):
            options = f"heading: {package}.{name}\n      toc_label: {name}\n      heading_level: 3"
            parts.append(f"::: {own.__module__}.{own.__name__}\n    options:\n      {options}\n")
    return "\n".join(parts)


def help_of(command: str) -> str:
    os.environ["COLUMNS"] = "88"
    with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
        main([command, "--help"])
    return f"## {command}\n\n```text\n{printed.getvalue()}```\n\n"
