"""Reading a bench file, applying options over it, and explaining what is wrong with either."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from instruments.errors import InputError
from instruments.storage import read_text
from testbench.measurements.mask import is_named
from testbench.models.model import bundled_name
from testbench.settings.explaining import explain, section_models
from testbench.settings.inputs import anchored, with_paths
from testbench.settings.schemes import (
    FILE_SCHEMES,
    OWN,
    built_in,
    find_names,
    require_names,
    unknown,
)
from testbench.settings.sections import FORMAT_VERSION, Settings

LIMIT_BYTES = 1_000_000
TEMPLATE = Path(__file__).with_name("bench_template.toml")

# Where each command-line option lands. --amplifier is handled apart, since it may swap a section.
OPTION_KEYS = {
    "scheme": ("transmitter.schemes",),
    "modulation": ("transmitter.modulation",),
    "shaping": ("transmitter.shaping",),
    "generator": ("transmitter.generator",),
    "side_information": ("transmitter.side_information",),
    "clip_level": ("transmitter.clip_level_db",),
    "waveform": ("transmitter.waveform",),
    "rate": ("transmitter.waveform_rate_hz",),
    "layout": ("transmitter.waveform_layout",),
    "bandwidth": ("aclr.bandwidth_hz",),
    "offset": ("aclr.offset_hz",),
    "mask": ("aclr.mask",),
    "min_ber": ("ber.min_ber",),
    "evm_target": ("sweep.evm_target_db",),
    "link_ber": ("sweep.link_ber",),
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
        table = with_paths(table, lambda key, name: anchored(name, path.parent))
    if "amplifier" in given:
        table["amplifier"] = _swap_amplifier(amplifier, given.pop("amplifier"))
    if "backoff" in given:
        table["amplifier"].pop("drive_dbm", None)
    if "bandwidth" in given:
        table.get("aclr", {}).pop("offset_hz", None)
    for option in {"generator", "waveform", "mask"} & set(given):
        if not (option == "mask" and is_named(given[option])):
            given[option] = anchored(str(given[option]), Path())
    sources = {}
    for option, value in given.items():
        for key in OPTION_KEYS[option]:
            section, _, name = key.rpartition(".")
            (table.setdefault(section, {}) if section else table)[name] = value
            sources[key] = f"--{option.replace('_', '-')}"
    lists = {name: table.get(name, {}).pop("schemes", None) for name in ("transmitter", "limits")}
    try:
        settings = Settings.model_validate(table)
    except ValidationError as error:
        raise InputError(explain(error, table, path, sources)) from error
    return _with_schemes(settings, lists, path, sources)


def _with_schemes(
    settings: Settings, lists: dict[str, Any], path: Path | None, sources: Mapping[str, str]
) -> Settings:
    """Find each name that the settings list. Without a list, the file's own schemes are run."""
    own = [table.name for table in settings.scheme]
    for section, given in lists.items():
        try:
            if given is not None:
                settings = settings.with_values(section, schemes=find_names(given, own))
        except InputError as error:
            key = f"{section}.schemes"
            raise InputError(f"{sources.get(key) or f'{path}: {key}'} {error}") from error
    names = settings.transmitter.schemes if lists["transmitter"] is not None or not own else own
    if settings.transmitter.waveform is not None:
        bases = {name: settings.own_scheme(name) for name in names}
        usable = [n for n, table in bases.items() if (table.base if table else n) in FILE_SCHEMES]
        meant = "transmitter.schemes" in sources or "transmitter.waveform" not in sources
        if meant and (lists["transmitter"] is not None or own) and usable != names:
            other = next(name for name in names if name not in usable)
            raise InputError(
                f"A waveform from a file has no symbols to precode, so it cannot take the scheme "
                f"{other!r}. Its schemes are {', '.join(FILE_SCHEMES)}."
            )
        names = usable or ["none"]
    return settings.with_values("transmitter", schemes=names)


def as_toml(table: Mapping[str, Any]) -> str:
    """A bench file that holds `table`."""
    sections = {name: value for name, value in table.items() if value != {} and name != "scheme"}
    own = (f"\n[[scheme]]\n{tomli_w.dumps(scheme)}" for scheme in table.get("scheme", ()))
    return tomli_w.dumps(sections) + "".join(own)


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
        if name != "scheme" and section_models(Settings, name) and not isinstance(value, dict):
            raise InputError(f"{path}: {name} is a section. Write [{name}] with keys under it.")
    try:
        _check_own_schemes(table.get("scheme", []))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return table


def _check_own_schemes(tables: Any) -> None:
    """Each needs a name of its own, and a built-in base, which a built-in name implies."""
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise InputError(
            "write each scheme of your own under [[scheme]], in double brackets. The list of "
            "those to run is `schemes`, in [transmitter]."
        )
    for number, table in enumerate(tables, 1):
        if "name" not in table:
            raise InputError(f'[[scheme]] number {number} has no name. Add name = "...".')
        table["name"] = name = (
            table["name"].strip() if isinstance(table["name"], str) else table["name"]
        )
        require_names([name])
        if (base := table.get("base", built_in(name))) is None:
            raise InputError(f'scheme {name!r} has no base. Add a built-in one, as base = "prp".')
        table["base"] = OWN if base == OWN else built_in(str(base))
        if table["base"] is None:
            raise InputError(f"the base of scheme {name!r} is {unknown(str(base))}")
        if built_in(name) not in (None, table["base"]) and base != OWN:
            raise InputError(
                f"the name {name!r} is a duplicate of a built-in scheme's, but its base is "
                f"{table['base']!r}. Rename it."
            )
        if built_in(name) == table["base"]:
            table["name"] = table["base"]
    require_names([table["name"] for table in tables])


def _lower_keys(table: dict[str, Any], path: Path) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if name in lowered:
            raise InputError(f"{path} gives {name} twice, in two spellings. Remove one.")
        if isinstance(value, list):
            value = [_lower_keys(item, path) if isinstance(item, dict) else item for item in value]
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


def _swap_amplifier(section: dict[str, Any], choice: str) -> dict[str, Any]:
    kind = choice.strip().lower()
    if kind == section["type"] != "fitted":
        return section
    kept = {"backoff_db": section["backoff_db"]} if "backoff_db" in section else {}
    if kind in ("rapp", "linear"):
        return {"type": kind, **kept}
    model = bundled_name(choice) or (str(Path(choice).absolute()) if "." in choice else choice)
    return {"type": "fitted", "model": model, **kept}
