"""Finds a file's format by its content. Each format's library is loaded only if it is needed."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from aoi_gym.readers.sheet import Sheet
from aoi_gym.readers.text import all_lines, checked_encoding, open_text
from aoi_gym.readers.unpacking import plain_file
from aoi_gym.support.errors import LimitError
from aoi_gym.support.files import PathLike

_JSON = re.compile(r'\{\s*("|$)|\[\s*(\{|\[|$)|\[[-+\d\s.,eE]+\]?$')
_CANDUMP = re.compile(r"\(\d+\.\d+\)\s+\S+\s+[0-9A-Fa-f]+#")


@contextmanager
def opened(name: PathLike, encoding: str | None, delimiter: str | None) -> Iterator[Sheet]:
    """`name` may be "-" or a pipe. Errors within get the name put before them."""
    try:
        with tempfile.TemporaryDirectory() as scratch:
            yield _sheet_of(str(name), Path(scratch), encoding, delimiter)
    except ValueError as error:
        kind = LimitError if isinstance(error, LimitError) else ValueError
        raise kind(f"{'standard input' if str(name) == '-' else name}: {error}") from None


def _sheet_of(name: str, scratch: Path, encoding: str | None, delimiter: str | None) -> Sheet:
    path, kind = plain_file(name, scratch)
    if kind in ("pcap", "pcapng"):
        from aoi_gym.readers.pcap import open_pcap

        return open_pcap(path, kind)
    if kind == "mcap":
        from aoi_gym.readers.mcap_log import open_mcap

        return open_mcap(path)
    if kind == "zip":
        from aoi_gym.readers.xlsx import open_xlsx

        return open_xlsx(path, scratch)
    encoding = checked_encoding(path, encoding)
    lines = (line.strip() for _, line in islice(all_lines(path, encoding), 100))
    first = next((line for line in lines if line and not line.startswith(("#", "//"))), "")
    if _JSON.match(first):
        from aoi_gym.readers.json_records import open_json

        return open_json(path, encoding)
    if _CANDUMP.match(first):
        from aoi_gym.readers.candump import open_candump

        return open_candump(path, encoding, scratch)
    return open_text(path, encoding, delimiter)
