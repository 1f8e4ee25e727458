"""PSD, ACLR and out-of-band power of looping frames.

A frame is one whole period, so its DFT needs no window and leaks nothing.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import scipy.fft

from instruments.waveform import Array
from testbench.measurements.band import Band
from testbench.measurements.mask import RESOLUTION
from testbench.measurements.runner import Tally
from testbench.measurements.statistics import Estimate, decibels, ratio_db, ratio_sums

_SEGMENT_BLOCKS = 16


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
    mask_margin_db: float | None = None
    """Positive for a pass."""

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
    def from_tally(cls, total: Tally, name: str, band: Band) -> Self:
        powers, counts = total[f"{name} psd"]
        places_hz = ((np.arange(powers.size) + 0.5) / powers.size - 0.5) * band.rate_hz
        places_hz, density = places_hz[counts > 0], powers[counts > 0] / counts[counts > 0]
        level = density[np.abs(places_hz) <= max(band.edge_hz, np.abs(places_hz).min())].mean()
        outside, everything = total[f"{name} outside"]
        resolution_hz = RESOLUTION * band.bandwidth_hz
        return cls(
            int(total["blocks"]),
            ratio_db(total[f"{name} lower"]),
            ratio_db(total[f"{name} upper"]),
            decibels(outside / everything),
            places_hz,
            10 * np.log10(np.maximum(density / level, 1e-20)),
            band.mask.margin_db(places_hz, density, resolution_hz) if band.mask else None,
        )


def spectrum_tally(samples: Array, name: str, band: Band, bins_per_channel: int) -> Tally:
    """What one frame adds to a `Spectrum`."""
    spectrum = scipy.fft.fftshift(scipy.fft.fft(samples.reshape(-1), norm="ortho"))
    size = spectrum.size
    spacing = round(band.offset_hz / band.rate_hz * size)
    half = int(band.bandwidth_hz / 2 / band.rate_hz * size + 1e-9)
    half = min(half, (spacing - 1) // 2, (size - 1) // 2 - spacing)  # no bin counts twice
    segments = max(1, len(samples) // _SEGMENT_BLOCKS)
    lower, main, upper = (
        slice(centre - half, centre + half + 1)
        for centre in (size // 2 - spacing, size // 2, size // 2 + spacing)
    )
    main_energy = energy_over_time(spectrum[main], segments)
    power = (spectrum.real**2 + spectrum.imag**2).astype(np.float64)
    count = bins_per_channel * min(round(band.rate_hz / band.offset_hz), 64)
    edges = -(-np.arange(count + 1) * size // count)
    filled = np.diff(edges)  # none, for some bins of a short frame
    binned = np.add.reduceat(power, np.minimum(edges[:-1], size - 1)) * (filled > 0)
    outside = power[: main.start].sum() + power[main.stop :].sum()
    return {
        f"{name} lower": ratio_sums(main_energy, energy_over_time(spectrum[lower], segments)),
        f"{name} upper": ratio_sums(main_energy, energy_over_time(spectrum[upper], segments)),
        f"{name} outside": np.array([outside, power.sum()]),
        f"{name} psd": np.array([binned, filled]),
    }


def energy_over_time(band: Array, segments: int) -> Array:
    """A band's energy in equal parts of the frame, whose scatter gives the interval."""
    length = segments * scipy.fft.next_fast_len(-(-band.size // segments))
    envelope = scipy.fft.ifft(band, length, norm="ortho")
    return (envelope.real**2 + envelope.imag**2).reshape(segments, -1).sum(axis=1, dtype=np.float64)
