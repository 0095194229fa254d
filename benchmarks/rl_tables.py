"""Prints each seed's score from finished studies, as the tables in docs/training.md."""

import csv
import statistics
import sys
from pathlib import Path


def print_table(folder: Path) -> None:
    groups: dict[tuple[str, str], list[dict[str, str]]] = {}
    with (folder / "results.csv").open() as file:
        for row in csv.DictReader(file):
            groups.setdefault((row["link"], row["policy"]), []).append(row)
    print(
        "\n| link | algorithm | median score | seeds 0 to 4 | slowest seed |\n|---|---|---|---|---|"
    )
    for (link, policy), rows in groups.items():
        scores = [float(row["score"]) for row in rows]
        seeds = ", ".join(f"{score:z.4f}" for score in scores)
        seconds = max(float(row["seconds"]) for row in rows)
        median = statistics.median(scores)
        print(f"| {link} | {policy} | **{median:z.4f}** | {seeds} | {seconds:.0f} s |")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print_table(Path(name))
