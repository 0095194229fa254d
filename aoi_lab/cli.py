"""The `aoi-gym` command: it loads only the subcommand asked for, and reports errors plainly."""

import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

import tyro

import aoi_gym
from aoi_gym.checks import one_of
from aoi_gym.files import to_json
from aoi_lab.output import Output

COMMANDS = {
    "solve": "find a link's optimal rule and age",
    "evaluate": "score saved runs, your own policy and the baselines exactly",
    "train": "train an RL agent and compare it with the optimum",
    "trace": "from a packet capture to the rule for that link",
    "sweep": "run a grid of links, policies and seeds, and write a report",
    "paper": "redraw the paper's figures and check its claims",
    "demo": "solve, train and compare on the paper's mixed link",
}
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help"):
        listing = "\n".join(f"  {command:10}{purpose}" for command, purpose in COMMANDS.items())
        print(f"usage: aoi-gym COMMAND [options]\n\n{listing}\n\nSee aoi-gym COMMAND --help.")
        return 0
    if name == "--version":
        print(aoi_gym.__version__)
        return 0
    try:
        return _run(one_of("command", name, COMMANDS), rest)
    except KeyboardInterrupt as stop:
        print(" ".join(["interrupted.", *getattr(stop, "__notes__", [])]), file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as in `aoi-gym solve | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if os.environ.get("AOI_GYM_TRACEBACK"):
            raise
        print(f"error: {_describe(error)}", file=sys.stderr)
        return BAD_INPUT


def _run(name: str, arguments: list[str]) -> int:
    command = importlib.import_module(f"aoi_lab.commands.{name}")
    options = tyro.cli(
        command.Options,
        args=arguments,
        prog=f"aoi-gym {name}",
        config=(tyro.conf.FlagCreatePairsOff,),
    )
    output, warned = Output(quiet=options.json), []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in warned:
            warned.append(str(message))
            print(f"warning: {message}", file=sys.stderr)

    # With --json, what a user's policy prints must not reach standard output.
    with warnings.catch_warnings(), redirect_stdout(sys.stderr if options.json else sys.stdout):
        warnings.showwarning = show
        warnings.simplefilter("always", aoi_gym.AccuracyWarning)
        result = command.run(options, output)
    if options.json:
        sys.stdout.write(to_json(result | {"warnings": warned}))
    sys.stdout.flush()
    return FAILED if result.get("failures") else 0


def _describe(error: Exception) -> str:
    if isinstance(error, ValueError | TypeError | OSError | aoi_gym.ConvergenceError):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"{type(error).__name__}: {error} ({place.filename}, line {place.lineno}); "
        "set AOI_GYM_TRACEBACK=1 to see the calls"
    )
