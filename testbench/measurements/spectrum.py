"""PSD, ACLR and out-of-band power of looping frames.

A frame is one whole period, so its DFT needs no window and leaks nothing.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import scipy.fft

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.measurements.runner import Tally
from testbench.measurements.statistics import Estimate, decibels, ratio_db, ratio_sums
from testbench.ofdm.system import CHANNEL_WIDTH, System

_SEGMENT_BLOCKS = 16


def require_adjacent_channels(system: System) -> None:
    if system.oversampling < 2 + CHANNEL_WIDTH:
        raise InputError(
            f"oversampling = {system.oversampling} cannot hold both adjacent channels, "
            "so ACLR cannot be measured. Use 3 or more."
        )


@dataclass(frozen=True, eq=False)
class Spectrum:
    """ACLR is positive: main channel power over the neighbour's."""

    blocks: int
    lower: Estimate
    upper: Estimate
    out_of_band_db: float | None
    """The share of all power that lies outside the main channel."""
    frequencies_hz: Array = field(repr=False)
    psd_db: Array = field(repr=False)
    """Relative to the mean over the used carriers' span."""

    @property
    def lower_db(self) -> float | None:
        return self.lower.value

    @property
    def upper_db(self) -> float | None:
        return self.upper.value

    @property
    def worst(self) -> Estimate:
        """The side with more leakage."""
        return min(self.lower, self.upper, key=lambda e: np.inf if e.value is None else e.value)

    @classmethod
    def from_tally(cls, total: Tally, name: str, system: System) -> Self:
        powers, counts = total[f"{name} psd"]
        places = ((np.arange(powers.size) + 0.5) / powers.size - 0.5) * system.oversampling
        places, density = places[counts > 0], powers[counts > 0] / counts[counts > 0]
        edge = max(np.abs(system.frequencies).max(), np.abs(places).min())
        level = density[np.abs(places) <= edge].mean()
        outside, everything = total[f"{name} outside"]
        return cls(
            int(total["blocks"]),
            ratio_db(total[f"{name} lower"]),
            ratio_db(total[f"{name} upper"]),
            decibels(outside / everything),
            places * system.nyquist_rate_hz,
            10 * np.log10(np.maximum(density / level, 1e-20)),
        )


def spectrum_tally(samples: Array, name: str, system: System, bins_per_channel: int) -> Tally:
    """What one frame adds to a `Spectrum`."""
    spectrum = scipy.fft.fftshift(scipy.fft.fft(samples.reshape(-1), norm="ortho"))
    size = spectrum.size
    spacing = size // system.oversampling
    half = int(CHANNEL_WIDTH / 2 * spacing)
    segments = max(1, len(samples) // _SEGMENT_BLOCKS)
    lower, main, upper = (
        slice(centre - half, centre + half + 1)
        for centre in (size // 2 - spacing, size // 2, size // 2 + spacing)
    )
    main_energy = _energy_over_time(spectrum[main], segments)
    power = (spectrum.real**2 + spectrum.imag**2).astype(np.float64)
    count = bins_per_channel * system.oversampling
    edges = -(-np.arange(count + 1) * size // count)
    filled = np.diff(edges)  # none, for some bins of a short frame
    binned = np.add.reduceat(power, np.minimum(edges[:-1], size - 1)) * (filled > 0)
    outside = power[: main.start].sum() + power[main.stop :].sum()
    return {
        f"{name} lower": ratio_sums(main_energy, _energy_over_time(spectrum[lower], segments)),
        f"{name} upper": ratio_sums(main_energy, _energy_over_time(spectrum[upper], segments)),
        f"{name} outside": np.array([outside, power.sum()]),
        f"{name} psd": np.array([binned, filled]),
    }


def _energy_over_time(band: Array, segments: int) -> Array:
    """A band's energy in equal parts of the frame, whose scatter gives the interval."""
    length = segments * scipy.fft.next_fast_len(-(-band.size // segments))
    envelope = scipy.fft.ifft(band, length, norm="ortho")
    return (envelope.real**2 + envelope.imag**2).reshape(segments, -1).sum(axis=1, dtype=np.float64)
