"""Which column holds what, and in which unit, going by the header's names."""

import re
from collections.abc import Sequence

from aoi_gym.logs.readers.units import bits_in, seconds_in
from aoi_gym.support.files import listed

_KINDS = {
    "time": "t ts time times timestamp timestamps stamp datetime date epoch pts timeepoch "
    "timerelative reltime relativetime unixtime epochtime elapsed elapsedtime arrival ptstime",
    "gap": "gap gaps delta dt iat interval interarrival interarrivaltime timedelta deltatime "
    "timedeltadisplayed timegap",
    "next": "timetonext gaptonext nextgap timeuntilnext",
    "start": "start starttime begin sent senttime",
    "frame": "frame framenumber frameno frameindex framenum nframe picture",
    "size": "size sizes length len caplen payload",
}
_NAMES = {name: kind for kind, names in _KINDS.items() for name in names.split()}
_SUBJECTS = re.compile(
    r"^(?:frame|packet|pkt|arrival|update|message|msg|payload|send|capture|field|num|n)(?=.)"
)
_BRACKETS = re.compile(r"(.*?)\s*[(\[]\s*(?:in )?(.*?)\s*[)\]]")


def stem_and_unit(name: str) -> tuple[str, str | None]:
    """A header's letters and digits in lower case, and apart from them the unit that it states."""
    unit = None
    if match := _BRACKETS.fullmatch(name):
        name, unit = match.groups()
    words = re.findall(r"[^\W_]+", name)
    if (
        words
        and not _is_unit(words[-1])
        and (camel := re.fullmatch(r"(.*[a-z])([A-Z].*)", words[-1]))
    ):
        words[-1:] = camel.groups()
    if unit is None and words and _is_unit(words[-1]):
        unit = words.pop()
        if words[-1:] == ["in"]:
            words.pop()
    return "".join(words).lower(), unit


def split_name(name: str) -> tuple[str | None, str | None]:
    """A header's kind ("time", "gap", "size" or None) and the unit that it states, if any."""
    stem, unit = stem_and_unit(name)
    kind = _NAMES.get(stem) or _NAMES.get(_SUBJECTS.sub("", stem))
    is_word = unit is not None and len(unit) > 1 and unit.lower() != "min"  # that is a minimum
    if (
        kind in (None, "frame")
        and unit
        and is_word
        and not _SUBJECTS.sub("", stem + "_").strip("_")
    ):
        kind = "time" if seconds_in(unit) else "size" if bits_in(unit) else None  # just "bytes"
    return kind, unit


def _is_unit(word: str) -> bool:
    return bool(seconds_in(word) or bits_in(word))


def split_seconds(names: Sequence[str]) -> tuple[int, int, int] | None:
    """Columns such as stamp.sec and stamp.nanosec, and the second one's decimal places."""
    lowered = [name.lower() for name in names]
    for whole, name in enumerate(lowered):
        if match := re.fullmatch(r"(|.*[\W_])(?:sec|secs|seconds)", name):
            for part, other in enumerate(lowered):
                unit = (
                    seconds_in(other.removeprefix(match[1])) if other.startswith(match[1]) else None
                )
                if unit is not None and unit < 1:
                    return whole, part, len(str(unit.denominator)) - 1
    return None


def find_column(
    flag: str, wanted: int | str | None, kinds: Sequence[str], names: Sequence[str], width: int
) -> int | None:
    """The column that the user named, or the only one of the first kind that the header has."""
    listing = listed(f"{n} {name!r}" for n, name in enumerate(names, 1)) or f"1 to {width}"
    if wanted is None:
        for kind in kinds:
            found = [index for index, name in enumerate(names) if split_name(name)[0] == kind]
            # ffprobe gives each time twice, in ticks and in seconds.
            found = [index for index in found if f"{names[index]}_time" not in names]
            if len(found) > 1:
                raise ValueError(
                    f"several columns could be the {kind} ({listing}); choose with {flag}"
                )
            if found:
                return found[0]
        return None
    text = str(wanted).strip()
    if text.isdecimal():
        found = [int(text) - 1] if 1 <= int(text) <= width else []
    else:
        found = [index for index, name in enumerate(names) if name.casefold() == text.casefold()]
    if len(found) != 1:
        raise ValueError(
            f"{flag} {wanted!r} does not name one column; give a name or a number from: {listing}"
        )
    return found[0]
