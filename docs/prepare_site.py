"""Copies docs/ to build/pages, with the commands' help, the public names and the linked files."""

import importlib
import inspect
import io
import os
import re
import shutil
from contextlib import redirect_stdout, suppress
from pathlib import Path

from aoi_lab.cli import COMMANDS, main

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build/pages"
LINKED_SOURCE = re.compile(r"\]\(\.\./((?:examples|agents|tests)/[\w/]+\.(?:py|toml))\)")
PUBLIC_NAMES = re.compile(r"<!-- public names: ([\w.]+) -->")
FIRST_NAMES = ("Link", "solve", "evaluate", "simulate", "Model", "measure", "train", "load")


def write_pages() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    for page in list(PAGES.rglob("*.md")):
        for name in LINKED_SOURCE.findall(text := page.read_text()):
            write_source_page(name)
        page.write_text(filled(text))


def write_source_page(name: str) -> None:
    """A link to a file outside docs/ gets a page that shows it."""
    page, language = PAGES / f"source/{name}.md", name.rpartition(".")[2]
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(f"# {name}\n\n```{language}\n{(ROOT / name).read_text()}```\n")


def filled(markdown: str) -> str:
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


if __name__ == "__main__":
    write_pages()
