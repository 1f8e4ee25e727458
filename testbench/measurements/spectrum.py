"""PSD, ACLR and out-of-band power of looping frames.

A frame is one whole period, so its DFT needs no window and leaks nothing.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from instruments.waveform import Array
from testbench.kernels.fourier import loop_spectrum
from testbench.kernels.peaks import energies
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
    spectrum = np.fft.fftshift(loop_spectrum(samples))
    size = spectrum.size
    spacing = round(band.offset_hz / band.rate_hz * size)
    half = int(band.bandwidth_hz / 2 / band.rate_hz * size + 1e-9)
    half = min(half, (spacing - 1) // 2, (size - 1) // 2 - spacing)  # no bin counts twice
    segments = max(1, len(samples) // _SEGMENT_BLOCKS)
    lower, main, upper = (
        slice(centre - half, centre + half + 1)
        for centre in (size // 2 - spacing, size // 2, size // 2 + spacing)
    )
    left, centre, right = (
        energy_over_time(spectrum[each], segments) / size for each in (lower, main, upper)
    )
    count = bins_per_channel * min(round(band.rate_hz / band.offset_hz), 64)
    edges = -(-np.arange(count + 1) * size // count)
    filled = np.diff(edges)  # none, for some bins of a short frame
    below, within, above = energies(spectrum, np.array([0, main.start, main.stop, size])) / size
    return {
        f"{name} lower": ratio_sums(centre, left),
        f"{name} upper": ratio_sums(centre, right),
        f"{name} outside": np.array([below + above, below + within + above]),
        f"{name} psd": np.array([energies(spectrum, edges) / size, filled]),
    }


def energy_over_time(band: Array, segments: int) -> Array:
    """A band's energy in equal parts of the frame, whose scatter gives the interval."""
    each = 1 << ((band.size - 1) // segments).bit_length()
    padded = np.zeros(segments * each, np.complex64)
    np.conjugate(band, out=padded[: band.size])  # so that a forward DFT gives the envelope
    return energies(loop_spectrum(padded), each * np.arange(segments + 1)) / padded.size
