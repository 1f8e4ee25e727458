"""Memoryless amplifier models. Their output is 0 dB at saturation."""

import math
import warnings
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench import ranges
from testbench.kernels.compiled import kernel
from testbench.kernels.lanes import aligned
from testbench.ranges import Default, require_between
from testbench.roles.interfaces import Amplifier

_LEVEL_TOLERANCE_DB = 1.0
_scaled_on_purpose = ContextVar("scaled_on_purpose", default=False)


@dataclass(frozen=True)
class LinearAmplifier:
    """No distortion at any drive."""

    backoff_db: float = Default.BACKOFF_DB

    def __post_init__(self) -> None:
        require_between("backoff_db", self.backoff_db, *ranges.BACKOFF_DB)

    def amplify(self, waveform: Waveform) -> Waveform:
        return scaled(waveform, -self.backoff_db)


@dataclass(frozen=True)
class RappAmplifier:
    """y = x / (1 + u^p)^(1/2p) exp(jφ), with u = |x|² / Psat and p the `knee`.

    The phase is φ = `am_pm_deg` x 2u / (1 + u), so `am_pm_deg` is its value at u = 1.
    """

    knee: float = Default.KNEE
    backoff_db: float = Default.BACKOFF_DB
    am_pm_deg: float = 0.0

    def __post_init__(self) -> None:
        require_between("knee", self.knee, 0.1, 1000)
        require_between("backoff_db", self.backoff_db, *ranges.BACKOFF_DB)
        require_between("am_pm_deg", self.am_pm_deg, -180, 180)

    def amplify(self, waveform: Waveform) -> Waveform:
        level_notes(waveform, self.backoff_db)
        samples = np.ascontiguousarray(waveform.samples, np.complex64)
        drive = np.float32(10 ** (-self.backoff_db / 20))
        if self.knee == 2 and not self.am_pm_deg:
            output = _rapp_knee_two(samples.reshape(-1).view(np.float32), drive)
            return Waveform(output.view(np.complex64).reshape(samples.shape), waveform.rate_hz)
        u = (np.abs(samples) * drive) ** 2
        above = np.maximum(u, 1)  # dividing through by it keeps u^p in range for a hard knee
        knee = np.float32(self.knee)
        ratio = np.maximum(np.minimum(u, 1) / above, np.float32(1e-20 ** (1 / max(self.knee, 1))))
        output = samples * (drive / np.sqrt(above) * (1 + ratio**knee) ** (-0.5 / knee))
        if self.am_pm_deg:
            phase = np.float32(2 * np.radians(self.am_pm_deg)) * u / (1 + u)
            output *= np.cos(phase) + np.complex64(1j) * np.sin(phase)
        return Waveform(output, waveform.rate_hz)


@kernel
def _rapp_knee_two(parts: Array, drive: np.float32) -> Array:
    output = aligned(parts.size, np.float32)
    for n in range(parts.size // 2):
        i, q = parts[2 * n] * drive, parts[2 * n + 1] * drive
        u = i * i + q * q
        gain = np.float32(1) / np.sqrt(np.sqrt(np.float32(1) + u * u))
        output[2 * n], output[2 * n + 1] = i * gain, q * gain
    return output


def scaled(waveform: Waveform, gain_db: float) -> Waveform:
    return replace(waveform, samples=waveform.samples * np.float32(10 ** (gain_db / 20)))


@dataclass(frozen=True)
class Attenuated:
    """Another amplifier, with its input scaled to reach `backoff_db`."""

    amplifier: Amplifier
    backoff_db: float

    def amplify(self, waveform: Waveform) -> Waveform:
        gain_db = backoff_of(self.amplifier) - self.backoff_db
        return amplify_as_scaled(self.amplifier, scaled(waveform, gain_db))


def amplify_as_scaled(amplifier: Amplifier, waveform: Waveform) -> Waveform:
    """Amplify a waveform whose level is meant, so that the amplifier does not warn of it."""
    token = _scaled_on_purpose.set(True)
    try:
        return amplifier.amplify(waveform)
    finally:
        _scaled_on_purpose.reset(token)


def level_notes(waveform: Waveform, backoff_db: float) -> tuple[str, ...]:
    """Warn a direct caller whose samples are not at the mean power that the back-off is for."""
    if _scaled_on_purpose.get() or not 0 < (power := waveform.mean_power) < math.inf:
        return ()
    if abs(level_db := 10 * math.log10(power)) < _LEVEL_TOLERANCE_DB:
        return ()
    note = (
        f"The input's mean power is {power:.3g}, not 1, so the amplifier is driven at "
        f"{backoff_db - level_db:.1f} dB back-off and not at its own {backoff_db:.1f} dB. Divide "
        "the samples by their RMS first."
    )
    warnings.warn(note, stacklevel=3)
    return (note,)


def backoff_of(amplifier: Amplifier) -> float:
    """The back-off at which an input of mean power 1 drives this amplifier."""
    backoff_db = getattr(amplifier, "backoff_db", 0.0)
    if backoff_db is None:
        raise InputError("This amplifier has no back-off. Give the input power that saturates it.")
    return float(backoff_db)


def at_backoff(amplifier: Amplifier, backoff_db: float) -> Amplifier:
    """The same amplifier at another drive: by its own `at_backoff`, or by scaling its input."""
    require_between("backoff_db", backoff_db, *ranges.BACKOFF_DB)
    if hasattr(amplifier, "at_backoff"):
        return amplifier.at_backoff(backoff_db)
    return Attenuated(amplifier, backoff_db)
