"""A design's figures beside PRP's, by the ordinary measurements, whose bits no optimiser draws."""

from dataclasses import fields, is_dataclass
from typing import Any

from testbench.design.leakage import leakage_db
from testbench.measurements.distortion import measure_distortion
from testbench.measurements.papr import measure_papr
from testbench.measurements.spectrum import Spectrum
from testbench.roles.bench import Bench
from testbench.roles.interfaces import Amplifier
from testbench.roles.transmitters import UwOfdmTransmitter

_PAPR_CARRIERS = 64_000_000
_FEWEST_PAPR_BLOCKS = 5000  # enough to bound the level at CCDF 1e-3
_ACLR_CARRIERS = 2_000_000
_FEWEST_ACLR_BLOCKS = 1024


def compare(
    before: UwOfdmTransmitter,
    after: UwOfdmTransmitter,
    amplifier: Amplifier | None,
    effort: float,
    seed: int,
) -> dict[str, Any]:
    """Measure both on the same bits, with sample sizes in proportion to `effort`, at most 1."""
    size = before.format.system.carriers
    share = effort / max(size, 64)
    word = before.unique_word
    summary: dict[str, Any] = {
        "shaping": before.shaping,
        "unique_word": word if isinstance(word, str) else "custom",
        "papr_blocks": max(round(_PAPR_CARRIERS * share), _FEWEST_PAPR_BLOCKS),
    }
    if amplifier is not None:
        summary["amplifier"] = _described(amplifier)
        summary["aclr_blocks"] = max(round(_ACLR_CARRIERS * share), _FEWEST_ACLR_BLOCKS)
    notes: list[str] = []
    for name, transmitter in (("before", before), ("after", after)):
        figures = _papr(Bench(transmitter), summary["papr_blocks"], seed)
        figures["leakage_db"] = leakage_db(transmitter.generator)
        if amplifier is not None:
            bench = Bench(transmitter, amplifier)
            distortion = measure_distortion(bench, blocks=summary["aclr_blocks"], seed=seed)
            figures |= _aclr(distortion.spectrum)
            notes += distortion.conditions.notes
        summary[name] = figures
    return summary | {"notes": list(dict.fromkeys(notes))}


def _papr(bench: Bench, blocks: int, seed: int) -> dict[str, Any]:
    papr = measure_papr(bench, blocks=blocks, seed=seed)
    levels = {name: papr.at(float(name)) for name in ("1e-1", "1e-2", "1e-3")}
    return {
        "papr_db": {name: level.value for name, level in levels.items()},
        "papr_interval_db": {name: [level.low, level.high] for name, level in levels.items()},
    }


def _aclr(spectrum: Spectrum) -> dict[str, Any]:
    lower, upper = spectrum.lower, spectrum.upper
    return {
        "aclr_lower_db": lower.value,
        "aclr_upper_db": upper.value,
        "aclr_interval_db": {"lower": [lower.low, lower.high], "upper": [upper.low, upper.high]},
    }


def _described(amplifier: Amplifier) -> dict[str, Any]:
    """Its class, its plain numeric settings, and a fitted model's description."""
    described: dict[str, Any] = {"kind": type(amplifier).__name__}
    names = [item.name for item in fields(amplifier)] if is_dataclass(amplifier) else ["backoff_db"]
    for name in names:
        value = getattr(amplifier, name, None)
        if isinstance(value, int | float) and abs(value) < 1e300:
            described[name] = value
    if description := getattr(getattr(amplifier, "model", None), "description", None):
        described["model"] = str(description)
    return described
