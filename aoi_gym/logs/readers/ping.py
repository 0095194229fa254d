"""The output of `ping -D`: a row for each reply."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from aoi_gym.logs.readers.sheet import Row, Sheet
from aoi_gym.logs.readers.text import all_lines

_NAMES = ["received time (s)", "rtt (ms)", "seq", "size (bytes)"]
_REPLY = re.compile(
    r"(?:\[(?P<time>[\d.]+)\] )?(?P<size>\d+) bytes from .*seq=(?P<seq>\d+) .*"
    r"time=(?P<rtt>[\d.,]+) ?ms(?P<repeat>.*DUP!)?"
)
_SUMMARY = re.compile(r"(\d{1,12}) packets transmitted|.*no answer yet for icmp_seq=(\d{1,12})")
_WRAP = 2**16


def open_ping(path: Path, encoding: str) -> Sheet:
    def rows() -> Iterator[Row]:
        answered = asked = 0
        for number, line in all_lines(path, encoding):
            if reply := _REPLY.match(line):
                if reply["time"] is None:
                    raise ValueError(f"the reply on line {number} has no time; run ping with -D")
                if not reply["repeat"]:
                    answered, asked = int(reply["seq"]), 0
                    rtt = reply["rtt"].replace(",", ".")
                    yield number, [reply["time"], rtt, reply["seq"], reply["size"]]
            elif summary := _SUMMARY.match(line):
                asked = int(summary[1] or summary[2])
            elif " bytes from " in line and "seq=" in line:
                raise ValueError(f"line {number} is not a whole reply; correct or remove it")
        if asked and 3 < (unanswered := (asked - answered) % _WRAP) < _WRAP - 3:
            warnings.warn(
                f"nothing came for the last {unanswered:,} pings, and the age leaves that time out",
                stacklevel=1,
            )

    return Sheet(format="ping", names=_NAMES, width=len(_NAMES), rows=rows, encoding=encoding)
