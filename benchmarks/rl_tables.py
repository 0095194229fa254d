"""Prints each seed's result from finished studies, as the tables in docs/."""

import csv
import statistics
import sys
from pathlib import Path


def print_table(folder: Path) -> None:
    groups: dict[tuple[str, str], list[dict[str, str]]] = {}
    with (folder / "results.csv").open() as file:
        for row in csv.DictReader(file):
            groups.setdefault((row["link"], row["policy"]), []).append(row)
    print("\n| link | algorithm | median score | seeds 0 to 4 | slowest seed |")
    print("|---|---|---|---|---|")
    for (link, policy), rows in groups.items():
        key, form = ("score", "z.4f") if rows[0]["score"] else ("average_cost", ".1f")
        values = [float(row[key]) for row in rows]
        seeds = ", ".join(format(value, form) for value in values) * (len(values) > 1)
        median = "cost " * (key != "score") + format(statistics.median(values), form)
        seconds = max(float(row["seconds"]) for row in rows)
        print(f"| {link} | {policy} | **{median}** | {seeds} | {seconds:.0f} s |")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print_table(Path(name))
