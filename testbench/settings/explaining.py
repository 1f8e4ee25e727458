"""What is wrong with a bench file or an option, in the user's terms."""

import difflib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from testbench.settings.sections import AMPLIFIERS, Settings


def section_models(model: type[BaseModel], name: str) -> list[type[BaseModel]]:
    field = model.model_fields.get(name)
    kinds = () if field is None else (get_args(field.annotation) or (field.annotation,))
    return [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)]


def _all_keys(model: type[BaseModel], prefix: str = "") -> list[str]:
    keys = []
    for name in model.model_fields:
        keys.append(prefix + name)
        for inner in section_models(model, name):
            keys += _all_keys(inner, f"{prefix}{name}.")
    return keys


def nearest(word: str, choices: list[str]) -> str:
    starts = [choice for choice in choices if word and choice.startswith(word)]
    return (starts or difflib.get_close_matches(word, choices, 1, 0))[0]


def _unknown_key(key: str, amplifier: str | None) -> str:
    section, _, name = key.rpartition(".")
    everywhere = _all_keys(Settings)
    own = _all_keys(AMPLIFIERS[amplifier], "amplifier.") if amplifier else everywhere
    siblings = [k.rpartition(".")[2] for k in own if k.rpartition(".")[0] == section]
    homes = [k.rpartition(".")[0] for k in everywhere if k.rpartition(".")[2] == name]
    homes = [home for home in homes if home != "scheme" or len(homes) == 1]
    text = f"unknown key {name[:60]!r}" + (f" in [{section}]." if section else ".")
    if section in homes:
        return f"{text} It does not apply to type = {amplifier!r}."
    if homes:
        places = (f"in [{home}]" if home else "above the first section" for home in homes)
        return f"{text} It belongs {' or '.join(dict.fromkeys(places))}."
    return f"{text} The nearest valid one is {nearest(name[:60], siblings)!r}."


def explain(
    error: ValidationError, table: dict[str, Any], path: Path | None, sources: Mapping[str, str]
) -> str:
    """The first fault in the user's terms. A misspelt key comes before the one it leaves out."""
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    parts = [part for part in fault["loc"] if isinstance(part, str)]
    amplifier = parts.pop(1) if parts[:1] == ["amplifier"] and len(parts) > 1 else None
    key = ".".join(parts)
    where = sources.get(key) or f"{path}: {key}"
    if parts[:1] == ["scheme"]:
        where += f" of {table['scheme'][fault['loc'][1]]['name']!r}"
    message = fault["msg"].removeprefix("Value error, ").rstrip(".")
    message = message.replace(" or 'python'", "")
    match fault["type"]:
        case "extra_forbidden":
            return f"{path}: {_unknown_key(key, amplifier)}"
        case "missing":
            return f"{where} is missing. Add it."
        case "union_tag_invalid":
            return (
                f"{where}.type must be one of {', '.join(AMPLIFIERS)}, not "
                f"{fault['input']['type'][:60]!r}. A model's name or file goes in the key `model`."
            )
        case "too_short" | "too_long":
            return f"{where}: {message.replace(' after validation', '')}."
    if isinstance(fault["input"], dict):
        return f"{where}: {message}."
    return f"{where} {message.removeprefix('Input ')}, not {fault['input']!r:.60}."
