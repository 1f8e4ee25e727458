"""The power that a bench can stand, and the levels that a waveform would put on it."""

import math
from dataclasses import dataclass, fields

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Waveform

MARGIN_DB = 0.2
"""Kept below each limit. It covers the 0.17 dB by which `Drive.crest_db` can miss a peak."""
MAX_SAMPLES = 1 << 24
_INTERPOLATION = 8


@dataclass(frozen=True, kw_only=True)
class Limits:
    """source -> input loss -> device -> output loss -> analyzer. Powers are peak envelope."""

    max_device_input_dbm: float
    max_analyzer_input_dbm: float
    max_gain_db: float
    """The device's greatest gain, from which the analyzer's input is foreseen."""
    input_loss_db: float = 0.0
    output_loss_db: float = 0.0
    max_device_output_dbm: float | None = None
    """What the device gives when saturated. Without it, the gain is taken never to compress."""
    analyzer_damage_dbm: float | None = None
    """The analyzer's own limit, which an interlock takes from its driver."""

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = getattr(self, name)
            if value is None and name in ("max_device_output_dbm", "analyzer_damage_dbm"):
                continue
            if value is None or not math.isfinite(value):
                raise InputError(f"{name} must be a finite number, not {value}.")
            if name.endswith("loss_db") and value < 0:
                raise InputError(f"{name} is {value}. Give a loss as a positive number of dB.")

    @property
    def analyzer_limit(self) -> tuple[float, str]:
        """The lower of the analyzer's two limits, and how a message names it."""
        stated_dbm, damage_dbm = self.max_analyzer_input_dbm, self.analyzer_damage_dbm
        if damage_dbm is not None and damage_dbm < stated_dbm:
            return damage_dbm, f"its own damage level of {damage_dbm:g} dBm"
        return stated_dbm, f"max_analyzer_input_dbm = {stated_dbm:g}"

    def at_analyzer_dbm(self, input_dbm: float) -> float:
        """The most that reaches the analyzer for this power into the device."""
        output_dbm = input_dbm + self.max_gain_db
        if self.max_device_output_dbm is not None:
            output_dbm = min(output_dbm, self.max_device_output_dbm)
        return output_dbm - self.output_loss_db


@dataclass(frozen=True, eq=False)
class Drive:
    """A read-only copy of one period of a waveform, at mean power 1."""

    waveform: Waveform
    crest_db: float
    """Peak over mean power of the envelope, between the samples too."""
    overshoot_db: float
    """How far that peak lies above the largest sample."""

    @classmethod
    def of(cls, waveform: Waveform) -> "Drive":
        from scipy import fft

        count = waveform.samples.size
        if not 0 < count <= MAX_SAMPLES:
            raise InputError(f"A waveform must have 1 to {MAX_SAMPLES:,} samples, not {count:,}.")
        wide = waveform.stream.astype(np.complex128)
        largest = float(np.abs(wide).max())
        if not 0 < largest < math.inf:
            raise InputError(
                "The waveform is all zero or holds NaN or infinity, so it has no power level. "
                "Check what made it."
            )
        wide /= largest
        mean = Waveform(wide, waveform.rate_hz).mean_power
        samples = (wide / math.sqrt(mean)).astype(np.complex64)
        samples.flags.writeable = False

        spectrum = fft.fft(samples)
        delay = np.exp(2j * np.pi / _INTERPOLATION * fft.fftfreq(count)).astype(np.complex64)
        peak = sampled_peak = 1 / mean
        for _ in range(_INTERPOLATION - 1):
            spectrum *= delay
            peak = max(peak, float(np.abs(fft.ifft(spectrum)).max()) ** 2)
        return cls(
            Waveform(samples, waveform.rate_hz),
            10 * math.log10(peak),
            10 * math.log10(peak / sampled_peak),
        )


@dataclass(frozen=True)
class Plan:
    """The levels that playing a waveform would give, in dBm, and any reasons not to play it."""

    source_dbm: float
    source_peak_dbm: float
    input_dbm: float
    peak_input_dbm: float
    peak_analyzer_dbm: float
    tone_input_dbm: float | None
    """A Pluto's calibration tones at the device's input."""
    tone_analyzer_dbm: float | None
    refusals: tuple[str, ...]

    @property
    def allowed(self) -> bool:
        return not self.refusals

    def require(self) -> None:
        """Raise InputError unless the plan is allowed."""
        if self.refusals:
            raise InputError("Refusing to transmit. " + " ".join(self.refusals))


def plan_levels(
    limits: Limits, source_dbm: float, source_peak_dbm: float, tone_dbm: float, excess_db: float
) -> Plan:
    """Follow a source's powers through the bench.

    `excess_db` is gain that was measured but not stated. It could lie on either side of the
    device, so it counts against both limits.
    """
    refusals = []
    device_limit = (
        limits.max_device_input_dbm,
        f"max_device_input_dbm = {limits.max_device_input_dbm:g}",
    )

    def follow(what: str, power_dbm: float, remedy: str) -> tuple[float, float]:
        device = power_dbm - limits.input_loss_db
        analyzer = limits.at_analyzer_dbm(device)
        for port, level, (limit, name), cure in (
            ("the device's input", device, device_limit, remedy),
            ("the analyzer", analyzer, limits.analyzer_limit, "Attenuate the device's output."),
        ):
            if not level + excess_db + MARGIN_DB <= limit:
                refusals.append(
                    f"{what} would reach {level + excess_db:.2f} dBm at {port}, and must stay "
                    f"{MARGIN_DB} dB below {name}. {cure}"
                )
        return device, analyzer

    peaks = follow("The waveform's peaks", source_peak_dbm, "Lower the drive.")
    tones: tuple[float | None, float | None] = (None, None)
    if tone_dbm != -math.inf:
        tones = follow(
            "The source's calibration tones, which ignore the drive level,",
            tone_dbm,
            "Attenuate the device's input.",
        )
    if refusals and excess_db:
        refusals.append(
            f"That includes {excess_db:.1f} dB of gain that was measured beyond the stated "
            "figures. Check the attenuators, max_gain_db and both losses."
        )
    input_dbm = source_dbm - limits.input_loss_db
    return Plan(source_dbm, source_peak_dbm, input_dbm, *peaks, *tones, tuple(refusals))
