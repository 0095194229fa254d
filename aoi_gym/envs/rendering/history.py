"""The recent slots of an episode: what became of each update, and the text rendering."""

from collections.abc import Sequence
from typing import NamedTuple

WINDOW = 100
_MARKS = {
    "delivered": "o",
    "skipped": "x",
    "dropped": "d",
    "lost": "l",
    "in flight": ">",
    "held": "h",
    "replaced": "r",
}


class SlotRecord(NamedTuple):
    slot: int
    age: int
    arrival: int
    switch: bool
    remaining_after: int
    delivered: bool
    holds: bool = False  # the buffer, after the slot


class Update(NamedTuple):
    slot: int
    slots_sent: int
    fate: str
    slots_held: int = 0


def updates_in(history: Sequence[SlotRecord]) -> list[Update]:
    """Every update that arrived during `history`, with its fate."""
    updates: list[Update] = []
    sending: tuple[int, int] | None = None  # the slots of its arrival and of its start
    held: int | None = None

    def end(slot: int, fate: str) -> None:
        if sending is not None:
            updates.append(Update(sending[0], slot - sending[1], fate, sending[1] - sending[0]))

    for record in history:
        if held is not None and record.arrival:
            updates.append(Update(held, 0, "replaced", record.slot - held))
        elif held is not None and not record.holds:
            sending = (held, record.slot)
        if record.arrival and record.switch:
            end(record.slot, "dropped")
            sending = (record.slot, record.slot)
        elif record.arrival and not record.holds:
            updates.append(Update(record.slot, 0, "skipped"))
        held = None if not record.holds else record.slot if record.arrival else held
        if record.remaining_after == 0:
            end(record.slot + 1, "delivered" if record.delivered else "lost")
            sending = None
    if history:
        end(history[-1].slot + 1, "in flight")
    if held is not None:
        updates.append(Update(held, 0, "held", history[-1].slot + 1 - held))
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
    updates = updates_in(history)
    marks = {update.slot: _MARKS[update.fate] for update in updates}
    lines.append("       +" + "".join(marks.get(record.slot, "-") for record in shown))
    buffered = any(record.holds for record in history)
    if buffered:
        lines.append("buffer  " + "".join("=" if r.holds else " " for r in shown).rstrip())
    fates = list(_MARKS.items())[: None if buffered else -2]
    legend = ", ".join(f"{mark} {fate}" for fate, mark in fates)
    lines.append(f"slot {shown[-1].slot}, age {shown[-1].age}; {legend}")
    return "\n".join(lines) + "\n"
