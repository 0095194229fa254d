"""From a name, a pipe or a packed file to a plain file, and from its content to its format."""

import gzip
import re
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import zstandard

from aoi_gym.logs.readers import sheet
from aoi_gym.support.errors import LimitError

_FFPROBE = "ffprobe -select_streams v -show_packets -of json FILE > frames.json"
_SAVE_AS = "libreoffice --headless --convert-to xlsx FILE"
_PANDAS = "python -c \"import pandas; pandas.read_{}('FILE').to_csv('out.csv')\""
_NUMPY = "python -c \"import numpy; numpy.savetxt('out.csv', numpy.load('FILE'))\""
_OTHER_CAPTURES = rb"snoop\0|btsnoop\0|GMBU|\x34\xcd\xb2\xa1|\xa1\xb2\xcd\x34"
_VIDEOS = rb".{4}ftyp|\x1a\x45\xdf\xa3|FLV\x01|RIFF.{4}AVI|\0\0\0\x01[\x09\x40\x67\x27]|DKIF"
_CAN_SCREEN = rb"\s*(\([^)]*\)\s+)?\w+\s+[0-9A-F]{3,8}\s+\[\d+\] "
_READ = {
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x4d\x3c\xb2\xa1|\xa1\xb2\x3c\x4d": "pcap",
    rb"\x0a\x0d\x0d\x0a": "pcapng",
    rb"\x89MCAP": "mcap",
    rb"PK\x03\x04": "zip",
    rb"\x1f\x8b": "gzip",
    rb"\x28\xb5\x2f\xfd": "zstd",
}
_CONVERTED = {
    rb"BZh\d1AY": ("compressed with bzip2", "bunzip2 FILE"),
    rb"\xfd7zXZ": ("compressed with xz", "unxz FILE"),
    rb"\x04\x22\x4d\x18": ("compressed with lz4", "unlz4 FILE"),
    rb"7z\xbc\xaf": ("a 7z archive", "7z x FILE"),
    rb".{257}ustar": ("a tar archive", "tar xf FILE"),
    rb"\xd0\xcf\x11\xe0": ("an old Excel file", _SAVE_AS),
    rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis": ("an OpenDocument file", _SAVE_AS),
    rb"SQLite format 3": ("an SQLite file, such as a ROS 2 bag", "mcap convert FILE out.mcap"),
    rb"#ROSBAG V": ("a ROS 1 bag", "mcap convert FILE out.mcap"),
    rb"PAR1": ("a Parquet file", _PANDAS.format("parquet")),
    rb"ARROW1": ("an Arrow file", _PANDAS.format("feather")),
    rb"\x89HDF": ("an HDF5 file", _PANDAS.format("hdf")),
    rb"\x93NUMPY": ("a NumPy file", _NUMPY),
    rb"LOGG": ("a Vector BLF log", "can_logconvert FILE out.log"),
    rb"date \w{3} .{0,60}\nbase (hex|dec)": ("a Vector ASC log", "can_logconvert FILE out.log"),
    _OTHER_CAPTURES: ("a capture in another format", "editcap -F pcapng FILE out.pcapng"),
    _VIDEOS: ("a video", _FFPROBE),
    _CAN_SCREEN: ("candump's screen output", "candump -L can0 > can.log"),
}


def plain_file(name: str, scratch: Path) -> tuple[Path, str | None]:
    """A regular, uncompressed file with the same content, and its format if that is binary."""
    path, cut, packing = Path(name), False, ""
    if name == "-":
        path = _copied(_blocks(sys.stdin.buffer), scratch / "input")[0]
    elif not path.exists() or path.is_dir():
        raise FileNotFoundError(f"there is no file {path}; check the name")
    elif not path.is_file():
        with path.open("rb") as pipe:
            path = _copied(_blocks(pipe), scratch / "input")[0]
    for layer in range(3):
        if (size := path.stat().st_size) > sheet.MAX_BYTES:
            raise LimitError(
                f"it has {size:,} bytes, and the limit is {sheet.MAX_BYTES:,}; split it"
            )
        try:
            kind = _format_of(path)
        except ValueError as error:
            first = f" (on the file that {packing} -dc FILE > unpacked gives)" if packing else ""
            raise ValueError(f"{error}{first}") from None
        if kind not in ("gzip", "zstd"):
            break
        packing = kind
        with gzip.open(path) if kind == "gzip" else path.open("rb") as packed:
            blocks = _blocks(packed) if kind == "gzip" else _zstd_blocks(packed)
            path, cut = _copied(blocks, scratch / f"unpacked-{layer}")
    if kind in ("gzip", "zstd") or (cut and kind not in ("pcap", "pcapng", "mcap")):
        raise ValueError(
            f"its {packing} data is cut off or nested too deeply; unpack it, and check its end"
        )
    if cut:
        warn_of_a_cut(f"its {packing} data")
    return path, kind


def warn_of_a_cut(what: str) -> None:
    warnings.warn(f"the capture is cut off within {what}, and is read up to there", stacklevel=2)


def _blocks(stream: Any) -> Iterator[bytes]:
    while block := stream.read1(2**20):
        yield block


def _zstd_blocks(file: Any) -> Iterator[bytes]:
    """The library's own stream would end without a word where a frame is cut off."""
    frame = zstandard.ZstdDecompressor().decompressobj()
    while data := file.read(1024):  # little, since it can unpack to 30,000 times as much
        while data:
            frame = zstandard.ZstdDecompressor().decompressobj() if frame.eof else frame
            yield frame.decompress(data)
            data = frame.unused_data
    if not frame.eof:
        raise EOFError


def _copied(blocks: Iterator[bytes], target: Path) -> tuple[Path, bool]:
    """Returns the copy, and whether the blocks ended too soon."""
    with target.open("wb") as copy:
        try:
            for block in blocks:
                if copy.tell() + len(block) > sheet.MAX_BYTES:
                    raise LimitError(
                        f"its content is past the limit of {sheet.MAX_BYTES:,} bytes; split it"
                    )
                copy.write(block)
        except EOFError:
            return target, True
        except (gzip.BadGzipFile, zlib.error, zstandard.ZstdError) as error:
            packing = "zstd" if isinstance(error, zstandard.ZstdError) else "gzip"
            raise ValueError(f"its {packing} data is damaged ({error}); copy it again") from None
    return target, False


def _format_of(path: Path) -> str | None:
    with path.open("rb") as file:
        start = file.read(512)
    for pattern, (kind, command) in _CONVERTED.items():
        if re.match(pattern, start, re.DOTALL):
            raise ValueError(f"it is {kind}, which is not read; instead use: {command}")
    return next((kind for pattern, kind in _READ.items() if re.match(pattern, start)), None)
