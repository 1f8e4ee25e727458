"""A run that has been checked and not yet measured: its benches, and what to do with them."""

import platform
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from instruments.errors import InputError
from testbench.measurements.band import Band
from testbench.measurements.ber import require_measurable
from testbench.roles.bench import Bench
from testbench.roles.fitted import FittedAmplifier
from testbench.roles.interfaces import Amplifier
from testbench.roles.stages import stages
from testbench.runs.limits import require_judgeable, unjudged
from testbench.runs.site import Benches, Site
from testbench.settings.inputs import Inputs
from testbench.settings.sections import Settings

_KEYS_OF = {
    "slm": {"slm_sequences", "phases", "side_information"},
    "pts": {"pts_subblocks", "pts_grouping", "phases", "side_information"},
    "prp": {"placement"},
    "tuned": {"generator"},
    "cfr": {"clip_level_db"},
    "dpd": {"dpd_expansion_db"},
}


@cache
def versions() -> dict[str, str]:
    found = {name: version(name) for name in ("uwofdm-testbench", "numpy", "scipy", "numba")}
    return found | {"python": platform.python_version()}


@dataclass
class Plan:
    """`command` is "run", "through", or one of the measurements."""

    command: str
    settings: Settings
    benches: Benches
    measurements: tuple[str, ...]
    site: Site = field(default_factory=Site)
    inputs: Inputs = field(default_factory=Inputs)
    emulate: str | None = None
    notes: list[str] = field(default_factory=list)
    bands: dict[str, Band] = field(init=False, default_factory=dict)
    linked: bool = field(init=False, default=False)
    """Whether the sweep can find link gain."""

    def __post_init__(self) -> None:
        settings, chosen = self.settings, self.settings.aclr
        require_judgeable(settings)
        self.notes += [*unjudged(settings, self.measurements), *self._idle_keys()]
        if {"aclr", "sweep"} & set(self.measurements):
            channels = chosen.bandwidth_hz, chosen.offset_hz, chosen.mask
            self.bands = {
                n: Band.of(b.transmitter.format, *channels) for n, b in self.benches.items()
            }
            self.notes += [note for band in self.bands.values() for note in band.notes]
        if len({(band.bandwidth_hz, band.offset_hz) for band in self.bands.values()}) > 1:
            self.notes.append(
                "The schemes' Nyquist rates differ, so each one's ACLR is in channels of its own. "
                "The figures show the first's. Give bandwidth_hz and offset_hz for common ones."
            )
        if "ber" in self.measurements:
            for bench in self.benches.values():
                require_measurable(bench, settings.ber.method)
        if "sweep" in self.measurements and not settings.transmitter.waveform:
            try:
                for bench in self.benches.values():
                    require_measurable(bench, settings.ber.method)
                self.linked = True
            except InputError as error:
                self.notes.append(f"Link gain was not measured. {error}")
        self.notes += dict.fromkeys(n for b in self.benches.values() for n in self._stage_notes(b))

    @property
    def identity(self) -> dict[str, Any]:
        """Everything that decides the figures."""
        return {
            "command": self.command,
            "emulate": self.emulate,
            "settings": self.inputs.portable(self.settings.as_table()),
            "sha256": self.inputs.sha256,
            "versions": versions(),
        }

    def _idle_keys(self) -> Iterator[str]:
        for table in self.settings.scheme:
            if table.name in self.benches and (recipe := self.settings.of_scheme(table.name)[0]):
                used = [_KEYS_OF.get(part, set()) for part in vars(recipe).values()]
                idle = table.model_fields_set & set().union(*_KEYS_OF.values()) - set().union(*used)
                if idle:
                    yield (
                        f"{', '.join(sorted(idle))} has no effect on scheme {table.name}, whose "
                        f"base is {table.base}."
                    )

    def _stage_notes(self, bench: Bench) -> Iterator[str]:
        _, cfr, dpd = stages(bench.transmitter)
        if "papr" in self.measurements and (dpd or (cfr and cfr.level_db is None)):
            yield (
                "PAPR is taken with no amplifier: before any predistortion, and with clipping "
                "that spends the whole EVM target."
            )
        if dpd and isinstance(bench.amplifier, FittedAmplifier) and self.measurements != ("papr",):
            yield (
                "A predistorter learned on a model is scored on that model. On the device, the "
                "model's own error limits how much ACLR it keeps."
            )

    def describe_amplifier(self, device: Amplifier) -> tuple[str, str]:
        """The amplifier in a few words, and any credit that its data is owed."""
        chosen, credit = self.settings.amplifier, ""
        match chosen.type:
            case "rapp":
                am_pm = f", {chosen.am_pm_deg:g}° AM/PM" if chosen.am_pm_deg else ""
                name = f"a Rapp amplifier (p = {chosen.knee:g}{am_pm})"
            case "fitted":
                name = f"the fitted model {Path(chosen.model).stem}"
            case "hardware":
                name = f"the device under test at {chosen.frequency_hz / 1e9:g} GHz"
            case "python":
                name = f"the amplifier {chosen.class_name}"
            case _:
                name = "a linear amplifier"
        if isinstance(device, FittedAmplifier):
            model = device.model
            score = "" if model.nmse_db is None else f"Its NMSE is {model.nmse_db:.1f} dB."
            about = model.description and f"{model.description.rstrip('.')}."
            credit = " ".join(filter(None, (about, score, model.credit)))
        return f"{name}, on the emulated {self.emulate} rig" if self.emulate else name, credit
