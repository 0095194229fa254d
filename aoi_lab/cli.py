"""The `aoi-gym` command: it loads only the subcommand asked for, and reports errors plainly."""

import importlib
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

import aoi_gym
from aoi_gym.support.checks import one_of
from aoi_gym.support.files import shortened, to_json
from aoi_lab.inputs import flags
from aoi_lab.presentation.output import (
    LONGEST_MESSAGE,
    Output,
    announce_compiling,
    tell,
    write_or_drop,
)
from aoi_lab.signals import stopping_on_signals

COMMANDS = {
    "solve": "find the optimal rule of a link or a model, and its cost",
    "evaluate": "score saved runs, your own policy and the baselines exactly",
    "frontier": "draw the trade-off between cost and airtime",
    "whittle": "find a model's Whittle index, and whether it is indexable",
    "train": "train an RL agent and compare it with the optimum",
    "models": "list the shipped variants of the problem, for --model",
    "trace": "from a capture to the sender that you should use",
    "measure": "from a real system's logs: how stale was its receiver, and why?",
    "send": "play a capture over UDP, with a sender that keeps it fresh",
    "receive": "the other end of send: show the age live, and log it",
    "sweep": "run a grid of links, policies and seeds, and write a report",
    "bench": "score your learner on twelve tasks with known optima, beside ours",
    "paper": "redraw the paper's figures and check its claims",
    "demo": "solve, train and compare on the paper's mixed link",
}
FAILED, BAD_INPUT = 1, 2


def main(arguments: Sequence[str] | None = None) -> int:
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help"):
        listing = "\n".join(f"  {command:10}{purpose}" for command, purpose in COMMANDS.items())
        print(f"usage: aoi-gym COMMAND [options]\n\n{listing}\n\nSee aoi-gym COMMAND --help.")
        return 0
    if name == "--version":
        print(aoi_gym.__version__)
        return 0
    with stopping_on_signals() as signals:
        try:
            return _run(one_of("command", name, COMMANDS), rest)
        except KeyboardInterrupt as stop:
            message = " ".join(["interrupted.", *getattr(stop, "__notes__", [])])
            status = 128 + (signals[-1] if signals else signal.SIGINT)
            tell(message)
        except Exception as error:
            if os.environ.get("AOI_GYM_TRACEBACK"):
                raise
            message, status = shortened(_describe(error), LONGEST_MESSAGE), BAD_INPUT
            tell(f"error: {message}")
    if "--json" in (name, *rest):
        write_or_drop(sys.stdout, to_json({"error": message}))
    return status


def _run(name: str, arguments: list[str]) -> int:
    command = importlib.import_module(f"aoi_lab.commands.{name}")
    options = flags.parse(command.Options, name, arguments)
    output, warned = Output(quiet=options.json), []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in warned:
            warned.append(str(message))
            tell(f"warning: {message}")

    announce_compiling()
    # With --json, what a user's policy prints must not reach standard output.
    with warnings.catch_warnings(), redirect_stdout(sys.stderr if options.json else sys.stdout):
        warnings.showwarning = show
        warnings.simplefilter("always", aoi_gym.AccuracyWarning)
        try:
            result = command.run(options, output)
        finally:
            output.flush()
    if options.json:
        write_or_drop(sys.stdout, to_json(result | {"warnings": warned}))
    return FAILED if result.get("failures") else 0


def _describe(error: Exception) -> str:
    if isinstance(error, ValueError | TypeError | OSError | aoi_gym.ConvergenceError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno}); "
        "set AOI_GYM_TRACEBACK=1 to see the calls"
    )
