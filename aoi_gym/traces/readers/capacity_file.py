"""`read_capacity`: how much a varying link can carry, from mahimahi's form or a table of rates."""

import decimal
import re
import warnings
from fractions import Fraction

import numpy as np

from aoi_gym.support.files import PathLike
from aoi_gym.traces import units
from aoi_gym.traces.capacity import Capacity, Deliveries, Rates
from aoi_gym.traces.readers.formats import opened
from aoi_gym.traces.readers.selection import Selection, select
from aoi_gym.traces.readers.sheet import Sheet
from aoi_gym.traces.readers.timing import TimeOptions, are_stamps, times_of
from aoi_gym.traces.readers.values import decimal_mark_of, numbers_in, whole_multiples

_RATE_NAME = re.compile(r"rate|capacity|bandwidth|throughput|bps|bit/s|b/s", re.IGNORECASE)
_RATE_UNIT = re.compile(r"(?:^|[\W_])((?i:[kmg]?i?(?:bits?|bytes?|b)(?:/s|ps)))(?:$|[\W_])")


def read_capacity(path: PathLike, rate_unit: str | None = None) -> Capacity:
    """Read a link's capacity over time. Time 0 is the first update's.

    Args:
        path: Either one column, of the milliseconds at which 1,500 bytes can pass, which repeats
            with its last value as period (mahimahi's form). Or a table of time and rate, in any
            format of `read_capture`; each rate holds until the next row, and the last for ever.
        rate_unit: Such as "kbit/s". Else the header's, else bit/s with a warning.

    Returns:
        The capacity, for `Capture.to_trace`.

    Raises:
        ValueError: The file is damaged or ambiguous, or the link carries nothing.
    """
    with opened(path, None, None) as sheet, decimal.localcontext(prec=120):
        return _deliveries(sheet) if sheet.width == 1 else _rates(sheet, rate_unit)


def _deliveries(sheet: Sheet) -> Deliveries:
    chosen = select(sheet, 1, None, False, False, None)
    times, tick = whole_multiples(numbers_in(chosen, chosen.times, chosen.kept, "gap", "."))
    if (times % tick.denominator).any() or not 0 < times[-1] * tick < 2**40:
        raise ValueError(
            "one column must list whole milliseconds, and end above 0; for rates, give two "
            "columns: time and rate"
        )
    _require_rising(chosen, times)
    return Deliveries((times // tick.denominator).astype(np.int64))


def _rates(sheet: Sheet, rate_unit: str | None) -> Rates:
    named = [index + 1 for index, name in enumerate(sheet.names) if _RATE_NAME.search(name)]
    if len(named) != 1 and (sheet.width != 2 or named):
        raise ValueError("cannot tell which column holds the rates; keep two: time and rate")
    rate = named[0] if named else 2
    chosen = select(sheet, 3 - rate if sheet.width == 2 else None, rate, True, False, None)
    timing = TimeOptions(None, "times", None, None)
    mark = sheet.decimal_mark or decimal_mark_of(chosen, are_stamps(chosen, timing), False)
    times = times_of(chosen, timing, mark)
    _require_rising(chosen, times.ticks)
    stated = _RATE_UNIT.search(chosen.size_name)
    if rate_unit is None and stated is None:
        warnings.warn(
            "the capacity's rates have no unit, and are read in bit/s; give --capacity-unit",
            stacklevel=1,
        )
    unit = units.parse_rate(
        "--capacity-unit", f"1{rate_unit or (stated[1] if stated else 'bit/s')}"
    )
    rates, step = whole_multiples(numbers_in(chosen, chosen.sizes, chosen.kept, "rate", mark))
    if not rates.any():
        raise ValueError("every rate is 0, so nothing is ever delivered")
    return Rates(times.ticks, times.tick_seconds, rates, Fraction(step * unit))


def _require_rising(chosen: Selection, times: np.ndarray) -> None:
    if (falls := np.diff(times) < 0).any():
        raise ValueError(f"{chosen.place(int(falls.argmax()) + 1)}: the time falls; sort the rows")
