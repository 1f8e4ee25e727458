"""Reading a bench file, applying options over it, and explaining what is wrong with either."""

import difflib
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import tomli_w
from pydantic import BaseModel, ValidationError

from instruments.errors import InputError
from instruments.storage import read_text
from testbench.models.model import bundled_name
from testbench.settings.sections import AMPLIFIERS, FORMAT_VERSION, Settings

LIMIT_BYTES = 1_000_000
TEMPLATE = Path(__file__).with_name("bench_template.toml")

# Where each command-line option lands. --amplifier is handled apart, since it may swap a section.
OPTION_KEYS = {
    "scheme": ("transmitter.schemes",),
    "modulation": ("transmitter.modulation",),
    "shaping": ("transmitter.shaping",),
    "generator": ("transmitter.generator",),
    "backoff": ("amplifier.backoff_db",),
    "channel": ("channel.type",),
    "receiver": ("receiver.type",),
    "ebn0": ("ber.ebn0_db",),
    "method": ("ber.method",),
    "precision": ("ber.precision",),
    "max_blocks": ("ber.max_blocks",),
    "aclr_target": ("sweep.aclr_target_db",),
    "backoffs": ("sweep.backoffs_db",),
    "blocks": ("papr.blocks", "aclr.blocks", "ber.blocks", "sweep.blocks"),
    "seed": ("seed",),
}


def load_settings(file: str | Path | None, options: Mapping[str, Any] | None = None) -> Settings:
    """The settings in a bench file, or the defaults, with `options` laid over them."""
    path = None if file is None else Path(file)
    given = {name: value for name, value in (options or {}).items() if value is not None}
    table = _read_table(path) if path else {}
    amplifier = table.setdefault("amplifier", {})
    amplifier.setdefault("type", "fitted" if "model" in amplifier else "rapp")
    amplifier["type"] = str(amplifier["type"]).strip().lower()
    if path:
        _anchor_paths(table, path.parent)
    if "amplifier" in given:
        table["amplifier"] = _swap_amplifier(amplifier, given.pop("amplifier"))
    if "backoff" in given:
        table["amplifier"].pop("drive_dbm", None)
    if "generator" in given:
        given["generator"] = str(Path(given["generator"]).absolute())
    sources = {}
    for option, value in given.items():
        for key in OPTION_KEYS[option]:
            section, _, name = key.rpartition(".")
            (table.setdefault(section, {}) if section else table)[name] = value
            sources[key] = f"--{option.replace('_', '-')}"
    try:
        return Settings.model_validate(table)
    except ValidationError as error:
        raise InputError(_explain(error, path, sources)) from error


def as_toml(table: Mapping[str, Any]) -> str:
    """A bench file that holds `table`."""
    return tomli_w.dumps({name: value for name, value in table.items() if value != {}})


def _read_table(path: Path) -> dict[str, Any]:
    text = read_text(path, LIMIT_BYTES)
    # Spaces and minus signs that come along when a line is pasted from a document.
    text = text.translate({0xA0: " ", 0x202F: " ", 0x2212: "-", 0x200B: None})
    try:
        table = _lower_keys(tomllib.loads(text), path)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_toml_hint(text, error)}") from error
    except (RecursionError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is not a bench file: {error}.") from error
    version = table.get("format_version", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format_version {version!r}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade uwofdm-testbench."
        )
    for name, value in table.items():
        if _section_models(Settings, name) and not isinstance(value, dict):
            raise InputError(f"{path}: {name} is a section. Write [{name}] with keys under it.")
    return table


def _lower_keys(table: dict[str, Any], path: Path) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if name in lowered:
            raise InputError(f"{path} gives {name} twice, in two spellings. Remove one.")
        lowered[name] = _lower_keys(value, path) if isinstance(value, dict) else value
    return lowered


def _toml_hint(text: str, error: Exception) -> str:
    lines = text.rstrip().split("\n")
    found = re.search(r"at line (\d+)", str(error))
    line = lines[min(int(found[1]), len(lines)) - 1 if found else -1].strip()
    hints = (
        (r"[“”‘’„]", "Use straight quotes."),
        (r'".*\\', "Put a Windows path in single quotes, or write it with forward slashes."),
        (r"=\s*-?\d+,\d", "Write decimals with a point, and lists in [square, brackets]."),
        (r"=\s*-?[\d.]+\s*[A-DF-Za-df-z%]", "Leave the unit out; the key's name gives it."),
        (r"=\s*(?!true|false)[A-Za-z]", "Put text in quotes."),
        (r"^[^=\[#]+$", "Start a line of plain text with #."),
    )
    hint = next((hint for pattern, hint in hints if re.search(pattern, line[:200])), "")
    return f" The line is: {line[:80]}\n{hint}".rstrip()


def _anchor_paths(table: dict[str, Any], folder: Path) -> None:
    """Files that a bench file names are found from its own folder."""
    for section, key in (("amplifier", "model"), ("transmitter", "generator")):
        name = table.get(section, {}).get(key)
        if isinstance(name, str) and not (key == "model" and bundled_name(name)):
            table[section][key] = str((folder / Path(name).expanduser()).absolute())


def _swap_amplifier(section: dict[str, Any], choice: str) -> dict[str, Any]:
    kind = choice.strip().lower()
    if kind == section["type"] != "fitted":
        return section
    kept = {"backoff_db": section["backoff_db"]} if "backoff_db" in section else {}
    if kind in ("rapp", "linear"):
        return {"type": kind, **kept}
    model = bundled_name(choice) or (str(Path(choice).absolute()) if "." in choice else choice)
    return {"type": "fitted", "model": model, **kept}


def _section_models(model: type[BaseModel], name: str) -> list[type[BaseModel]]:
    field = model.model_fields.get(name)
    kinds = () if field is None else (get_args(field.annotation) or (field.annotation,))
    return [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)]


def _all_keys(model: type[BaseModel], prefix: str = "") -> list[str]:
    keys = []
    for name in model.model_fields:
        keys.append(prefix + name)
        for inner in _section_models(model, name):
            keys += _all_keys(inner, f"{prefix}{name}.")
    return keys


def _nearest(word: str, choices: list[str]) -> str:
    starts = [choice for choice in choices if word and choice.startswith(word)]
    return (starts or difflib.get_close_matches(word, choices, 1, 0))[0]


def _unknown_key(key: str, amplifier: str | None) -> str:
    section, _, name = key.rpartition(".")
    everywhere = _all_keys(Settings)
    own = _all_keys(AMPLIFIERS[amplifier], "amplifier.") if amplifier else everywhere
    siblings = [k.rpartition(".")[2] for k in own if k.rpartition(".")[0] == section]
    homes = [k.rpartition(".")[0] for k in everywhere if k.rpartition(".")[2] == name]
    text = f"unknown key {name[:60]!r}" + (f" in [{section}]." if section else ".")
    if section in homes:
        return f"{text} It does not apply to type = {amplifier!r}."
    if homes:
        places = (f"in [{home}]" if home else "above the first section" for home in homes)
        return f"{text} It belongs {' or '.join(dict.fromkeys(places))}."
    return f"{text} The nearest valid one is {_nearest(name[:60], siblings)!r}."


def _explain(error: ValidationError, path: Path | None, sources: Mapping[str, str]) -> str:
    """The first fault in the user's terms. A misspelt key comes before the one it leaves out."""
    fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    parts = [part for part in fault["loc"] if isinstance(part, str)]
    amplifier = parts.pop(1) if parts[:1] == ["amplifier"] and len(parts) > 1 else None
    key = ".".join(parts)
    where = sources.get(key) or f"{path}: {key}"
    message = fault["msg"].removeprefix("Value error, ").rstrip(".")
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
