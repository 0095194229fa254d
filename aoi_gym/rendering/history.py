"""The recent slots of an episode: what became of each update, and the text rendering."""

from collections.abc import Sequence
from typing import NamedTuple

WINDOW = 100
_MARKS = {"delivered": "o", "skipped": "x", "dropped": "d", "lost": "l", "in flight": ">"}


class SlotRecord(NamedTuple):
    slot: int
    age: int
    arrival: int
    switch: bool
    remaining_after: int
    delivered: bool


class Update(NamedTuple):
    slot: int
    slots_sent: int
    fate: str


def updates_in(history: Sequence[SlotRecord]) -> list[Update]:
    """Every update that arrived during `history`, with its fate."""
    updates: list[Update] = []
    begun = None
    for record in history:
        if record.arrival and record.switch:
            if begun is not None:
                updates.append(Update(begun, record.slot - begun, "dropped"))
            begun = record.slot
        elif record.arrival:
            updates.append(Update(record.slot, 0, "skipped"))
        if begun is not None and record.remaining_after == 0:
            fate = "delivered" if record.delivered else "lost"
            updates.append(Update(begun, record.slot + 1 - begun, fate))
            begun = None
    if begun is not None:
        updates.append(Update(begun, history[-1].slot + 1 - begun, "in flight"))
    return updates


def render_text(history: Sequence[SlotRecord], height: int = 8, width: int = 70) -> str:
    """The age as a bar chart, with a mark under each arrival."""
    if not history:
        return "no slot has been played yet\n"
    shown = list(history)[-width:]
    top = max(record.age for record in shown)
    lines = []
    for level in range(height, 0, -1):
        bars = "".join("#" if record.age * height > top * (level - 1) else " " for record in shown)
        lines.append(f"{top if level == height else '':>6} |{bars}".rstrip())
    marks = {update.slot: _MARKS[update.fate] for update in updates_in(history)}
    lines.append("       +" + "".join(marks.get(record.slot, "-") for record in shown))
    legend = ", ".join(f"{mark} {fate}" for fate, mark in _MARKS.items())
    lines.append(f"slot {shown[-1].slot}, age {shown[-1].age}; {legend}")
    return "\n".join(lines) + "\n"
