"""`aoi-gym models`."""

import inspect
from dataclasses import dataclass
from typing import Any

from aoi_gym.problems.model.model import SHIPPED
from aoi_gym.problems.model.stored import shipped_class
from aoi_lab.inputs.options import CommonOptions
from aoi_lab.presentation.output import Output


@dataclass(kw_only=True)
class Options(CommonOptions):
    """List the shipped models, with their default settings and the files to copy."""


def run(options: Options, output: Output) -> dict[str, Any]:
    listed = []
    for name in SHIPPED:
        found = shipped_class(name)
        stored = found().to_dict()
        entry = {
            "name": name,
            "class": found.__name__,
            "summary": (inspect.getdoc(found) or "").splitlines()[0],
            "with": stored["with"],
            "fields": list(stored["start"]),
            "actions": stored["actions"],
            "file": inspect.getfile(found),
        }
        listed.append(entry)
        settings = (f"{key}={_as_typed(value)}" for key, value in stored["with"].items())
        output.say(f"{name}: {entry['summary']}")
        output.say(f"  settings: {'  '.join(settings)}")
        output.say(f"  file: {entry['file']}")
    output.say("Try: aoi-gym solve --model energy-harvesting --with battery=3 --picture rule.png")
    return {"models": listed}


def _as_typed(value: Any) -> str:
    return str(value).strip("(){}").replace(" ", "")
