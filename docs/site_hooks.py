"""What MkDocs adds to the pages: the commands' help, the public names, and linked files."""

import importlib
import inspect
import io
import os
import re
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

from aoi_lab.cli import COMMANDS, main

ROOT = Path(__file__).parents[1]
LINKED_SOURCE = re.compile(r"\]\(\.\./((?:examples|agents|tests)/[\w/]+\.(?:py|toml))\)")
PUBLIC_NAMES = re.compile(r"<!-- public names: ([\w.]+) -->")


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
    for name in module.__all__:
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
