"""`aoi-gym receive`."""

import asyncio
import math
import shlex
import time
import warnings
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_gym import AccuracyWarning, net
from aoi_gym.logs.ages.log_writer import LogWriter
from aoi_gym.logs.readers.units import parse_duration
from aoi_gym.net.addresses import DEFAULT_ADDRESS
from aoi_gym.net.peers import MOST_PEERS
from aoi_lab.inputs.flags import count, option
from aoi_lab.inputs.options import CommonOptions
from aoi_lab.inputs.senders import KeyOptions
from aoi_lab.presentation.live_ages import LiveAges
from aoi_lab.presentation.output import Output, tell


@dataclass(kw_only=True)
class Options(CommonOptions, KeyOptions):
    """Receive what aoi-gym send or aoi_gym.net sends, show the age live, and log it."""

    listen: str = option("HOST:PORT", f"(default {DEFAULT_ADDRESS})", str, DEFAULT_ADDRESS)
    log: Path | None = option("FILE", "write each update's times here, for aoi-gym measure", Path)
    duration: str | None = option("TIME", "stop after this long, as in 60s (default: at Ctrl-C)")
    max_senders: int = option(
        "N", f"how many may send at once (default {MOST_PEERS})", count, MOST_PEERS
    )


def run(options: Options, output: Output) -> dict[str, Any]:
    seconds = math.inf
    if options.duration is not None:
        seconds = float(parse_duration("--duration", options.duration))
    ages = LiveAges()
    with suppress(KeyboardInterrupt):  # the usual way to end it
        asyncio.run(_listen(options, seconds, ages))
    ages.show_summary(output)
    if ages.least_delay < 0:
        warnings.warn(
            "some delays are negative, so this clock is behind the sender's and these ages are too "
            "low; give --offset to aoi-gym measure",
            AccuracyWarning,
            stacklevel=1,
        )
    if options.log is not None and options.log.is_file() and ages.updates:
        output.say(f"For the causes, run: aoi-gym measure {shlex.quote(str(options.log))}")
    return ages.as_data() | {"log": options.log and str(options.log)}


async def _listen(options: Options, seconds: float, ages: LiveAges) -> None:
    log: LogWriter | None = None
    failed = asyncio.get_running_loop().create_future()

    def note(update: net.Update) -> None:
        ages.add(update)
        try:
            if log is not None:
                log.add(
                    update.born, update.received, len(update.data), update.skipped, update.topic
                )
        except OSError as error:  # asyncio would only print it, once for each update
            if not failed.done():
                failed.set_exception(OSError(f"cannot write {options.log}: {error}"))

    key = options.read_key()
    listening = net.listen(
        options.listen,
        key=key,
        no_key=options.no_key,
        on_update=note,
        max_senders=options.max_senders,
    )
    async with listening as here:
        with ExitStack() as stack:
            if options.log is not None:
                log = stack.enter_context(LogWriter(options.log))
            adding = f" Adding to {options.log}." if log is not None and log.continues else ""
            tell(f"Listening on {here.address}.{adding}")
            until = time.monotonic() + seconds
            while (left := until - time.monotonic()) > 0 and not failed.done():
                await asyncio.wait([failed], timeout=min(left, 1.0))
                ages.rejected, ages.turned_away = here.rejected, here.turned_away
                ages.show_now(here.now())
    if failed.done():
        failed.result()
