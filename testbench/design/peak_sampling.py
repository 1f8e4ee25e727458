"""Importance sampling of blocks with high peaks.

Each block is aimed at one instant n and one direction θ. Its symbols d follow

    p(d) exp(λ Re(x_n e^-jθ) - μ‖d‖²) / M(n, θ),

under which every I and Q level is still independent. λ is the tilt, and μ stops a block from
earning its peak by energy alone. Aims are taken in proportion to M. A block's probability is shared
among all the aims that could have given it, in proportion to exp(λ|x_n|) times von Mises' density
of θ. The shares sum to 1, so the weights are unbiased for any λ and μ.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from instruments.waveform import Array
from testbench.kernels.randomness import fixed_bytes
from testbench.ofdm.block_format import BlockFormat
from testbench.ofdm.constellation import Constellation

_BLOCKS = 1024
_AIMS = 256
_NEGLIGIBLE = -60.0  # exponents are held above this, since subnormal numbers are slow


@dataclass(frozen=True, eq=False)
class Draw:
    """Blocks of symbols. The sum of `weights` over any set estimates that set's probability."""

    symbols: Array
    weights: Array
    ratios: Array
    """ln PAPR of each block."""
    instants: Array
    """The oversampled sample at which each block peaks."""
    peaks: Array
    """That sample's complex value."""


class PeakSampler:
    """Draws blocks of `format`, each interpolated alone, for any orthonormal G in its place."""

    def __init__(self, format: BlockFormat) -> None:
        system = format.system
        self._format = format
        self._to_samples = carriers_to_samples(format)
        length = system.carriers * system.oversampling
        self._bins = np.round(system.frequencies * system.carriers).astype(np.int32)
        roots = np.exp(2j * np.pi * np.arange(length) / length) / math.sqrt(format.block_energy)
        self._roots = roots.astype(np.complex64)
        self._word = format.oversample_alone(format.word_samples[None])[0]
        self._levels = axis_levels(format.constellation)

    def waves(self, instants: Array) -> Array:
        """`(instants, used carriers)`: the rows that turn G d into those samples."""
        return self._roots[np.outer(instants.astype(np.int32), self._bins) % self._roots.size]

    def draw(self, matrix: Array, tilt: float, ratio: float, label: str) -> Draw:
        """Blocks that depend on `label`, tilted towards a ln PAPR of about `ratio`."""
        length, axes = self._roots.size, 2 * matrix.shape[1]
        words = fixed_bytes(label, 2 * (2 + _AIMS + _BLOCKS * axes)).view("<u2")
        uniform = (words + np.float32(0.5)) / np.float32(2**16)
        offsets, angles, choices = np.split(uniform, [2, 2 + _AIMS])
        matrix = matrix.astype(np.complex64)

        instants = _evenly(_AIMS, offsets[0], length).astype(int)
        tilts = (tilt * np.exp(-2j * np.pi * angles)).astype(np.complex64)
        cooling = tilt * math.exp(ratio / 2) / (2 * self._format.block_energy)
        cumulative, logs = self._laws(tilts[:, None] * (self.waves(instants) @ matrix), cooling)
        logs += (tilts * self._word[instants]).real
        shares = np.cumsum(np.exp(logs - logs.max()))
        aims = np.searchsorted(shares, _evenly(_BLOCKS, offsets[1], shares[-1]))

        choices = choices.reshape(_BLOCKS, axes) * cumulative[-1][aims]
        picked = np.zeros(choices.shape, np.uint8)
        for edge in cumulative[:-1]:
            picked += choices > edge[aims]
        parts = self._levels.take(picked)
        symbols = parts.view(np.complex64)

        blocks = symbols @ (matrix.T @ self._to_samples) + self._format.word_samples
        samples = self._format.oversample_alone(blocks)
        heights, rows = np.abs(samples), np.arange(_BLOCKS)
        places = heights.argmax(axis=1)
        highest, aimed = heights[rows, places], heights[rows, instants[aims]]
        ratios = np.log(highest**2 * length / np.einsum("ij,ij->i", heights, heights))
        heights -= highest[:, None]
        heights *= np.float32(tilt)
        np.exp(np.maximum(heights, _NEGLIGIBLE, out=heights), out=heights)
        log_weights = (
            logs.max()
            + math.log(shares[-1] * length / _AIMS / _BLOCKS)
            + cooling * np.einsum("ij,ij->i", parts, parts).astype(np.float64)
            - np.log(special.i0e(tilt * aimed) * heights.sum(axis=1))
            - tilt * highest
        )
        weights = np.exp(np.minimum(log_weights, -_NEGLIGIBLE))
        return Draw(symbols, weights, ratios.astype(np.float64), places, samples[rows, places])

    def _laws(self, rows: Array, cooling: float) -> tuple[Array, Array]:
        """Unscaled cumulative probabilities, `(levels, aims, axes)`, and each aim's ln M."""
        levels = self._levels[:, None, None]
        exponents = levels * rows.conj().view(np.float32) - np.float32(cooling) * levels**2
        largest = exponents.max(axis=0)
        exponents -= largest
        cumulative = np.exp(np.maximum(exponents, _NEGLIGIBLE, out=exponents), out=exponents)
        for level in range(1, len(levels)):
            cumulative[level] += cumulative[level - 1]
        logs = largest + np.log(cumulative[-1] / len(levels))
        return cumulative, logs.sum(axis=1, dtype=np.float64)


def axis_levels(constellation: Constellation) -> Array:
    """The values that I and Q each take."""
    levels = np.arange(constellation.levels) - (constellation.levels - 1) / 2
    return (levels * constellation.step).astype(np.float32)


def carriers_to_samples(format: BlockFormat) -> Array:
    """`(used carriers, carriers)`: turns rows of G d into Nyquist blocks of mean power 1."""
    scale = math.sqrt(format.system.carriers / format.block_energy)
    return (format.system.inverse_dft().T * scale).astype(np.complex64)


def _evenly(count: int, offset: float, span: float) -> Array:
    """`count` evenly spaced points in (0, `span`), each uniform over its cell if `offset` is."""
    return (np.arange(count) + float(offset)) * (span / count)
