"""From objects back to the settings that describe them, as far as a bench file can."""

import tempfile
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from instruments.errors import InputError
from testbench.models.model import BUNDLED, load_model
from testbench.roles.amplifiers import LinearAmplifier, RappAmplifier
from testbench.roles.channels import AwgnChannel, IdealChannel, RayleighChannel
from testbench.roles.fitted import FittedAmplifier
from testbench.roles.interfaces import Transmitter
from testbench.roles.receivers import BlueReceiver, LmmseReceiver
from testbench.roles.reducers import Pts, Slm
from testbench.roles.stages import stages
from testbench.roles.training import standard_evm_db
from testbench.roles.transmitters import CpOfdmTransmitter, UwOfdmTransmitter
from testbench.settings.assembly import build_transmitter
from testbench.settings.inputs import FOLDER, Inputs
from testbench.settings.schemes import OWN, Recipe, built_in
from testbench.settings.sections import SchemeSettings, Settings

_TYPES: dict[type, str] = {
    RappAmplifier: "rapp",
    LinearAmplifier: "linear",
    RayleighChannel: "rayleigh",
    AwgnChannel: "awgn",
    IdealChannel: "ideal",
    BlueReceiver: "blue",
    LmmseReceiver: "lmmse",
}
_GENERATORS: tuple[tuple[str, dict[str, Any]], ...] = (
    ("", {}),
    ("prp", {}),
    ("prp", {"placement": "spread"}),
    ("systematic", {}),
    ("tuned", {}),
)


def describe_part(part: Any, inputs: Inputs) -> dict[str, Any]:
    """The section for an amplifier, a channel or a receiver."""
    if type(part) in _TYPES:
        return {"type": _TYPES[type(part)], **asdict(part)}
    if type(part) is FittedAmplifier:
        name = next((name for name in BUNDLED if load_model(name) == part.model), None)
        if name is None:
            with tempfile.TemporaryDirectory() as folder:
                part.model.save(path := Path(folder, "model.json"))
                inputs.add("model", name := f"{FOLDER}/{path.name}", path.name, path.read_bytes())
        return {"type": "fitted", "model": name, "backoff_db": part.backoff_db}
    drive = {"backoff_db": getattr(part, "backoff_db", 0.0)} if hasattr(part, "amplify") else {}
    return {"type": OWN, "class_name": type(part).__name__, **drive}


def with_schemes(settings: Settings, transmitters: Mapping[str, Transmitter]) -> Settings:
    """A table for each transmitter that its name alone does not describe."""
    tables = [_describe(settings, name, made) for name, made in transmitters.items()]
    tables = [t for t in tables if t.name != t.base or t.model_fields_set != {"name", "base"}]
    settings = settings.with_values("transmitter", schemes=list(transmitters))
    return settings.model_copy(update={"scheme": tables})


def _describe(settings: Settings, name: str, transmitter: Transmitter) -> SchemeSettings:
    source, cfr, dpd = stages(transmitter)
    format, reducer = source.format, getattr(source, "reducer", None)
    keys: dict[str, Any] = {"modulation": format.constellation.name, "shaping": format.shaping}
    own = SchemeSettings(name=name, base=OWN, class_name=type(source).__name__, **keys)
    ours = type(source) in (UwOfdmTransmitter, CpOfdmTransmitter)
    if not ours or type(reducer) not in (Slm, Pts, type(None)):
        return own
    if cfr and cfr.target_db != (settings.sweep.evm_target_db or standard_evm_db(format)):
        return own
    if isinstance(reducer, Slm | Pts):
        keys |= {"phases": reducer.phases, "side_information": reducer.side_information}
        if isinstance(reducer, Slm):
            keys["slm_sequences"] = reducer.sequences
        else:
            keys |= {"pts_subblocks": reducer.subblocks, "pts_grouping": reducer.grouping}
    if format.unique_word is not None:
        keys["unique_word_samples"] = [(z.real, z.imag) for z in format.unique_word.tolist()]
    keys |= {"clip_level_db": cfr.level_db} if cfr else {}
    keys |= {"dpd_expansion_db": dpd.expansion_db} if dpd else {}
    keys = {k: v for k, v in keys.items() if v != getattr(settings.transmitter, k)}
    reducing = type(reducer).__name__.lower() if reducer else ""
    for generator, more in [("cp-ofdm", {})] if format.prefix else _GENERATORS:
        base = Recipe(generator, reducing, "cfr" * bool(cfr), "dpd" * bool(dpd)).name
        table = SchemeSettings(name=name, base=base, **keys, **more)
        try:
            built = build_transmitter(settings.model_copy(update={"scheme": [table]}), name).format
        except InputError:
            continue
        same = built.system == format.system
        if same and np.array_equal(built.generator.matrix, format.generator.matrix):
            misnamed = built_in(name) and name != base
            return own if misnamed else table
    return own
