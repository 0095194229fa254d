"""A Markdown extension for the site."""

from xml.etree.ElementTree import Element

from markdown import Extension, Markdown
from markdown.treeprocessors import Treeprocessor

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


def makeExtension() -> Extension:
    return LabelledCells()
