"""The PAPR that one block in a thousand exceeds, and its gradient.

A quantile's gradient is the mean gradient of the blocks that lie at it. Few random blocks do, so
blocks are drawn to peak there, and weighted to make up for it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from instruments.waveform import Array
from testbench.signals.block_format import BlockFormat
from testbench.signals.randomness import fixed_bytes

PROBABILITY = 1e-3
BLOCKS_PER_STEP = 1024
_AIMS = 256
_WIDTH = 0.02  # of the smooth threshold, in ln PAPR: 0.09 dB
_TILT_RANGE = (0.1, 40.0)


@dataclass(frozen=True, eq=False)
class Draw:
    """Blocks of symbols, with weights whose sum over any set estimates that set's probability."""

    symbols: Array
    weights: Array
    samples: Array


class PaprObjective:
    """Gradients at successive G. The threshold and the tilt follow G as it moves."""

    def __init__(self, format: BlockFormat, seed: int, probability: float = PROBABILITY) -> None:
        system, constellation = format.system, format.constellation
        self._format, self._seed, self._probability = format, seed, probability
        self._draws = 0
        scale = math.sqrt(system.carriers / format.block_energy)
        instants = np.arange(system.carriers * system.oversampling) / system.oversampling
        waves = np.exp(2j * np.pi * np.outer(instants, system.frequencies))
        self._waves = (waves * scale / math.sqrt(system.carriers)).astype(np.complex64)
        self._to_samples = (system.inverse_dft().T * scale).astype(np.complex64)
        self._word = format.oversample_alone(format.word_samples[None])[0]
        levels = np.arange(constellation.levels) - (constellation.levels - 1) / 2
        self._levels = (levels * constellation.step).astype(np.float32)
        self._tilt = 4.0
        self.threshold = math.log(8.0)
        """The running estimate of ln PAPR at the wanted probability."""
        for _ in range(20):
            self.gradient(format.generator.matrix)

    def gradient(self, matrix: Array) -> Array:
        """The gradient of the threshold, from a new draw."""
        draw = self.draw(matrix)
        ratios, gradient = self.smooth_share(draw)[1:]
        order = np.argsort(-ratios)
        rank = np.searchsorted(np.cumsum(draw.weights[order]), self._probability)
        self.threshold += 0.2 * (ratios[order[min(rank, order.size - 1)]] - self.threshold)
        shortfall = 0.4 - np.mean(ratios > self.threshold)
        self._tilt = float(np.clip(self._tilt * math.exp(0.2 * shortfall), *_TILT_RANGE))
        return gradient

    def samples(self, matrix: Array, symbols: Array) -> Array:
        """The oversampled blocks, at a mean power of 1."""
        pulses = matrix.T.astype(np.complex64) @ self._to_samples
        return self._format.oversample_alone(symbols @ pulses + self._format.word_samples)

    def smooth_share(self, draw: Draw) -> tuple[float, Array, Array]:
        """Σ weight · sigmoid((ln PAPR - threshold) / width), each ln PAPR, and the sum's gradient.

        The gradient is ∂/∂Re G + j ∂/∂Im G, for moves that keep G orthonormal and so leave each
        block's energy alone.
        """
        amplitudes = np.abs(draw.samples)
        places = amplitudes.argmax(axis=1)
        peaks = draw.samples[np.arange(places.size), places]
        means = np.einsum("ij,ij->i", amplitudes, amplitudes) / amplitudes.shape[1]
        ratios = np.log(np.abs(peaks) ** 2 / means)
        above = special.expit((ratios.astype(np.float64) - self.threshold) / _WIDTH)
        slopes = draw.weights * above * (1 - above) / _WIDTH
        pulls = np.where(slopes > 1e-20, 2 * slopes / peaks, 0).astype(np.complex64)
        gradient = self._waves[places].T @ (pulls[:, None] * draw.symbols)
        return float(draw.weights @ above), ratios, gradient.conj()

    def draw(self, matrix: Array) -> Draw:
        """Draw blocks, each aimed at a peak at one instant n and in one direction θ.

        Symbols follow p(d) exp(λ Re(x_n e^-jθ) - μ‖d‖²), under which each axis is still
        independent. μ stops a block from earning its peak by energy alone. An aim is taken in
        proportion to that law's normaliser, and a block's probability is shared among all aims in
        proportion to exp(λ|x_n|) times von Mises' density of θ, which makes the weights unbiased.
        """
        length, axes = len(self._waves), 2 * matrix.shape[1]
        self._draws += 1
        count = 2 + _AIMS + BLOCKS_PER_STEP * axes
        words = fixed_bytes(f"design peaks {self._seed} {self._draws}", 2 * count).view("<u2")
        uniform = (words + np.float32(0.5)) / np.float32(2**16)
        offsets, angles, choices = np.split(uniform, [2, 2 + _AIMS])

        instants = _evenly(_AIMS, offsets[0], length).astype(int)
        tilts = (self._tilt * np.exp(-2j * np.pi * angles)).astype(np.complex64)
        rows = tilts[:, None] * (self._waves[instants] @ matrix.astype(np.complex64))
        cooling = self._tilt * math.exp(self.threshold / 2) / (2 * self._format.block_energy)
        levels = self._levels[:, None, None]
        exponents = levels * rows.conj().view(np.float32) - np.float32(cooling) * levels**2
        largest = exponents.max(axis=0)
        cumulative = np.exp(np.maximum(exponents - largest, -60))
        for level in range(1, len(cumulative)):
            cumulative[level] += cumulative[level - 1]
        logs = (largest + np.log(cumulative[-1] / len(levels))).sum(axis=1, dtype=np.float64)
        logs += (tilts * self._word[instants]).real

        shares = np.cumsum(np.exp(logs - logs.max()))
        aims = np.searchsorted(shares, _evenly(BLOCKS_PER_STEP, offsets[1], shares[-1]))
        choices = choices.reshape(BLOCKS_PER_STEP, axes) * cumulative[-1][aims]
        picked = np.zeros(choices.shape, np.uint8)
        for edge in cumulative[:-1]:
            picked += choices > edge[aims]
        parts = self._levels[picked]
        symbols = parts.view(np.complex64)

        samples = self.samples(matrix, symbols)
        heights = np.abs(samples) * np.float32(self._tilt)
        highest = heights.max(axis=1, keepdims=True)
        log_weights = (
            logs.max()
            + math.log(shares[-1] * length / _AIMS / BLOCKS_PER_STEP)
            + cooling * np.einsum("ij,ij->i", parts, parts).astype(np.float64)
            - np.log(special.i0e(heights[np.arange(aims.size), instants[aims]]))
            - np.log(np.exp(np.maximum(heights - highest, -60)).sum(axis=1))
            - highest[:, 0]
        )
        return Draw(symbols, np.exp(np.minimum(log_weights, 100)), samples)


def _evenly(count: int, offset: float, span: float) -> Array:
    """`count` evenly spaced points in (0, `span`), each uniform over its cell if `offset` is."""
    return (np.arange(count) + float(offset)) * (span / count)
