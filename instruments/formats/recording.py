"""What reading a file gives: I/Q samples, or a swept trace."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array, Waveform

Scale = Literal["unknown", "full scale", "volts rms", "volts peak"]


class Doubt(str):
    """A note that the samples may be unsound, which a model made from them keeps."""


@dataclass(frozen=True, eq=False)
class Recording:
    """One row of complex samples, and what their file says about them."""

    samples: Array
    rate_hz: float | None = None
    center_hz: float | None = None
    format: str = "samples"
    scale: Scale = "unknown"
    impedance_ohm: float = 50.0
    notes: tuple[str, ...] = ()

    def waveform(self) -> Waveform:
        """The samples with their rate, which must be known."""
        if self.rate_hz is None:
            why = [note for note in self.notes if "sample rate" in note or "time column" in note]
            cause = f". {why[0]}" if why else f": this {self.format} file does not hold one."
            raise InputError(
                f"The sample rate is missing{cause} "
                "Pass --rate with the rate in Hz, for example --rate 80e6."
            )
        return Waveform(self.samples, self.rate_hz)

    @property
    def mean_power(self) -> float:
        """Mean of |x|² in the file's own unit, summed in double precision."""
        pieces = np.array_split(self.samples, self.samples.size // 65536 + 1)
        doubles = (piece.astype(np.complex128) for piece in pieces)
        return sum(float(np.vdot(piece, piece).real) for piece in doubles) / self.samples.size

    @property
    def power_dbm(self) -> float | None:
        """Mean power, or None unless the samples are volts and not all zero.

        R&S stores RMS volts, so P = |x|²/R. Keysight's VSA stores peak volts, so P = |x|²/2R.
        """
        if self.scale not in ("volts rms", "volts peak") or not (power := self.mean_power):
            return None
        ohms = self.impedance_ohm * (2 if self.scale == "volts peak" else 1)
        return 10 * (math.log10(power) - math.log10(ohms)) + 30


@dataclass(frozen=True, eq=False)
class Trace:
    """A spectrum analyzer's sweep: the level within the RBW at each of rising frequencies."""

    frequencies_hz: Array
    levels_dbm: Array
    rbw_hz: float | None = None
    detector: str | None = None
    format: str = "trace"
    notes: tuple[str, ...] = ()
    unit: str = "dBm"
    """Anything else is a unit in decibels that cannot be turned into dBm, such as dBuV/m."""

    @property
    def center_hz(self) -> float:
        """The middle of the sweep."""
        return float(self.frequencies_hz[0] + self.frequencies_hz[-1]) / 2

    @property
    def span_hz(self) -> float:
        """The width of the sweep."""
        return float(self.frequencies_hz[-1] - self.frequencies_hz[0])
