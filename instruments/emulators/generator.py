"""What the two emulated vector generators share: files, units, and the effects of settings."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from instruments.emulators.faults import Faults
from instruments.emulators.path import RfPath
from instruments.emulators.scpi import ScpiEmulator
from instruments.emulators.scpi_values import Choice, Leavable, Number, Rejected, Switch
from instruments.waveform import Array, Waveform

_LEVELLED_UP_TO_DBM = 24.0
_INTERCEPT_ABOVE_LEVEL_DB = 28.0
_DBM_AT_1_VOLT = 10 * math.log10(1000 / 50)
_DBUV_AT_0_DBM = 120 - _DBM_AT_1_VOLT
STRAYS: Leavable = {
    "unit": (":UNIT:POWer", Choice("DBM|V|DBUV"), "V"),
    "am": ("[:SOURce#]:AM#:STATe", Switch(False), True),
    "fm": ("[:SOURce#]:FM#:STATe", Switch(False), True),
    "pm": ("[:SOURce#]:PM#:STATe", Switch(False), True),
    "am 2": ("[:SOURce#]:AM2:STATe", Switch(False), True),
    "fm 2": ("[:SOURce#]:FM2:STATe", Switch(False), True),
    "pm 2": ("[:SOURce#]:PM2:STATe", Switch(False), True),
    "pulse": ("[:SOURce#]:PULM:STATe", Switch(False), True),
}
CORRECTIONS: Leavable = {
    "offset": ("[:SOURce#]:POWer[:LEVel][:IMMediate]:OFFSet", Number(0, -100, 100), -6.0),
    "correction": ("[:SOURce#]:CORRection[:STATe]", Switch(False), True),
    "frequency offset": ("[:SOURce#]:FREQuency:OFFSet", Number(0, -200e9, 200e9), 3e6),
    "multiplier": ("[:SOURce#]:FREQuency:MULTiplier", Number(1, 0.001, 1000), 2.0),
}

# The manuals give the kind of each effect. Its size stands for what a last user might have set.
_GAINS_DB = {
    "correction": 3.5,
    "sensor loop": 5.0,
    "external levelling": 8.0,
    "level sweep": 10.0,
    "attenuator": 4.0,
    "alc mode": 1.5,
    "alternate amplitude": 6.0,
    "emf": -6.02,
    "level behaviour": 1.0,
    "alignment": 2.0,
    "frontend": 10.0,
}
_SILENCING = (
    *("iq source", "route", "stream", "configuration", "oscillator"),
    *("arb mode", "clock", "trigger", "continuous", "blanking"),
)
_NOISY = ("noise", "impulses", "baseband input", "other route", "other stream")
_IN_AMPLITUDE, _IN_PULSES = ("am", "am 2"), ("pulse", "ramping")
_IN_PHASE = ("fm", "fm 2", "pm", "pm 2", "phase noise")
_FILTERING = ("filter", "equalizer", "fading")
_BENDING = ("dpd", "doherty", "modulator attenuation")


@dataclass(eq=False)
class File:
    samples: Array
    """Full scale is 1."""
    stated_rms: float | None = None
    stated_peak: float = 1.0
    rate_hz: float = 0.0


class GeneratorEmulator(ScpiEmulator):
    clock_ppm = 1.2

    def __init__(self, path: RfPath, faults: Faults | None = None) -> None:
        self.files: dict[str, File] = {}
        self.selected = ""
        self.uploads = 0
        self.tripped = False
        """Set this to act as if reverse power had tripped the output's protection."""
        self.unlevelled = False
        super().__init__(path, faults)

    def parse(self, name: str, text: str) -> Any:
        """A level without a unit is in the default one."""
        if name == "power" and self.values["unit"] != "DBM" and not text.upper().endswith("DBM"):
            value = Number(0, 1e-9, 200).parse(text)
            in_volts = self.values["unit"] == "V"
            text = (
                f"{20 * math.log10(value) + _DBM_AT_1_VOLT if in_volts else value - _DBUV_AT_0_DBM}"
            )
        return super().parse(name, text)

    def reported(self, name: str) -> Any:
        return self._in_unit(self.values[name]) if name == "power" else self.values[name]

    def assign(self, name: str, value: Any) -> None:
        if name == "arb" and value and self.selected not in self.files:
            raise Rejected(-221)
        super().assign(name, value)

    def _in_unit(self, dbm: float) -> float:
        volts = 10 ** ((dbm - _DBM_AT_1_VOLT) / 20)
        return {"DBM": dbm, "V": volts, "DBUV": dbm + _DBUV_AT_0_DBM}[self.values["unit"]]

    def _file(self, name: str) -> File:
        if name not in self.files:
            raise Rejected(-256)
        return self.files[name]

    def _delete(self, name: str) -> None:
        self._file(name)
        if name == self.selected and self.values["arb"]:
            raise Rejected(-221)
        del self.files[name]

    def _radiate(
        self, envelope: Array | None, level_dbm: float, limit_dbm: float = math.inf
    ) -> None:
        """With RF on and nothing to modulate it, out comes a plain carrier."""
        self.unlevelled, values = False, self.values
        if not values["output"] or self.tripped:
            self.path.switch_off()
            return
        level_dbm += sum(gain for name, gain in _GAINS_DB.items() if self.is_off_preset(name))
        level_dbm = min(level_dbm - values["offset"], limit_dbm)
        modulation = np.ones(64) if envelope is None else self._modulated(envelope)
        samples = modulation * 10 ** (level_dbm / 20)
        self.unlevelled = bool(np.abs(samples).max() > 10 ** (_LEVELLED_UP_TO_DBM / 20))
        frequency_hz = (values["frequency"] - values["frequency offset"]) / values["multiplier"]
        frequency_hz += values["baseband offset"] + 100e6 * self.is_off_preset("frequency sweep")
        frequency_hz += values.get("stream offset", 0.0)
        frequency_hz += 1e9 * self.is_off_preset("relative frequency")
        waveform = self.path.impair(
            Waveform(samples, values["rate"]), level_dbm + _INTERCEPT_ABOVE_LEVEL_DB
        )
        self.path.emit(waveform, frequency_hz, self.clock_ppm)

    def _modulated(self, x: Array) -> Array:
        """The envelope as the settings spoil it."""
        on = self.is_off_preset
        if on(*_BENDING):
            x = x * (1 + 0.1 * np.abs(x) ** 2)
        if on(*_FILTERING):
            x = x + 0.5 * np.roll(x, 2)
        if on("notch"):
            x = fft.ifft(fft.fft(x) * (np.abs(fft.fftfreq(x.size) - 0.05) > 0.01))
        if on(*_NOISY):
            x = x + 0.1 * np.random.default_rng(0).standard_normal(2 * x.size).view(complex)
        if on("iq impairments", "digital impairments"):
            x = x + 0.1 * x.conj()
        if on("swap"):
            x = 1j * x.conj()
        if on(*_IN_AMPLITUDE, *_IN_PHASE, *_IN_PULSES):
            tone = np.sin(2 * np.pi * 16 * np.arange(x.size) / x.size)
            x = x * (1 + 0.5 * on(*_IN_AMPLITUDE) * tone) * np.exp(0.5j * on(*_IN_PHASE) * tone)
            x = x * (tone > 0) if on(*_IN_PULSES) else x
        return 0 * x if on(*_SILENCING) else x
