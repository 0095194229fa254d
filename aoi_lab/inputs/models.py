"""Models named on the command line or in a study: `hybrid-arq` or `file.py:Class`, and settings."""

import ast
import copyreg
import inspect
import re
import tempfile
import tokenize
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aoi_gym import Model
from aoi_gym.problems.model.identity import keywords_from, settings_of, source_digest
from aoi_gym.problems.model.model import SHIPPED
from aoi_gym.problems.model.stored import made, shipped_class
from aoi_lab.inputs.user_policies import load_name, split_spec

_WORDS = {"true": True, "false": False, "inf": float("inf")}
_LISTED = re.compile(r"\b(list|tuple|sequence|ndarray)\b", re.IGNORECASE)
_by_source: dict[tuple[str, str], type[Model]] = {}


def model_class(spec: str, folder: Path = Path()) -> type[Model]:
    """This runs the user's file, so `spec` must come from the user, never from a stored run."""
    if not isinstance(spec, str) or ".py" not in spec:
        try:
            return shipped_class(spec)
        except ValueError as error:
            raise ValueError(f"{error}; or name your own as file.py:Class") from None
    file, name = split_spec(str(folder / spec), "model")
    with tokenize.open(file) as source:
        return _loaded(file, name, source.read())


def chosen_model(spec: str, given: Mapping[str, Any], saved: object = None) -> Model:
    """If `saved` is a run's model of the same class, its settings and price are the defaults."""
    found = model_class(spec)
    stored: dict[str, Any] = saved.to_dict() if isinstance(saved, Model) else {"model": ""}
    if found.__name__ != SHIPPED.get(stored["model"], stored["model"]):
        return model_with(found, given)
    model = model_with(found, keywords_from(stored["with"], found) | dict(given))
    return model.with_price(stored["price"])


def model_with(found: type[Model], keywords: Mapping[str, Any]) -> Model:
    """One value will do for a setting that is a list."""
    listed = {
        name: (value,)
        for name, value in keywords.items()
        if takes_a_list(found, name) and isinstance(value, int | float)
    }
    return made(found, dict(keywords) | listed)


def takes_a_list(found: type[Model], name: str) -> bool:
    parameter = inspect.signature(found).parameters.get(name)
    if parameter is None:
        return False
    is_annotated = bool(_LISTED.search(str(parameter.annotation)))
    return is_annotated or isinstance(parameter.default, list | tuple)


def assignments(texts: Sequence[str]) -> list[tuple[str, Any]]:
    """From `--with NAME=VALUE`."""
    pairs = []
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (equals and name.isidentifier() and value):
            raise ValueError(
                f"cannot read --with {text!r}; write battery=5, errors=0.5,0.25 or "
                "delays=1:0.8,21:0.2"
            )
        pairs.append((name, _value(value)))
    return pairs


def _value(text: str) -> Any:
    """A Python literal, whose outer brackets may be left out; else the text itself."""
    parts = [part.strip().lower() for part in text.split(",")]
    if all(part in _WORDS for part in parts):
        return _WORDS[parts[0]] if len(parts) == 1 else tuple(_WORDS[part] for part in parts)
    for form in (text, f"{{{text}}}"):
        try:
            return ast.literal_eval(form)
        except (ValueError, SyntaxError, TypeError):
            continue
    return text


def _loaded(file: Path, name: str, source: str) -> type[Model]:
    found = load_name(file, name)
    if not (inspect.isclass(found) and issubclass(found, Model)):
        raise ValueError(f"{name} in {file} is not a subclass of aoi_gym.Model; name the class")
    source_digest(found)  # remembered while the file is as it was loaded

    def for_a_worker(model: Model) -> tuple[Any, ...]:
        return _made_again, (source, name, settings_of(model), model.usage_price)

    # A worker cannot import the file by a name, so a model travels to it as text and settings.
    copyreg.pickle(found, for_a_worker)
    _by_source[source, name] = found
    return found


def _made_again(source: str, name: str, settings: dict[str, Any], price: float) -> Model:
    if (source, name) not in _by_source:
        with tempfile.TemporaryDirectory() as scratch:
            file = Path(scratch, "model.py")
            file.write_text(source, encoding="utf-8-sig")
            _loaded(file, name, source)
    found = _by_source[source, name]
    return made(found, keywords_from(settings, found)).with_price(price)
