"""The loss ln(PAPR at CCDF 1e-3) + 0.35 ln E|x|⁴ + 0.1 colour, and its gradient.

The first term alone buys its last tenths of a decibel dearly. It makes more middling peaks, which
cost ACLR and leave SLM and PTS less to choose from; the fourth moment holds those down. It also
gives each symbol only part of the band, which costs BER in fades; the colour holds that down.
"""

import math

import numpy as np
from scipy import special

from instruments.waveform import Array
from testbench.design.fourth_moment import FourthMoment
from testbench.design.peak_sampling import Draw, PeakSampler
from testbench.ofdm.block_format import BlockFormat

PROBABILITY = 1e-3
_MOMENT_WEIGHT = 0.35
_COLOUR_WEIGHT = 0.1
WIDTH = 0.03  # of the smooth threshold, in ln PAPR: 0.13 dB
_SHARE_ABOVE = 0.4  # of the drawn blocks, which the tilt is steered to put above the threshold
_TILT_RANGE = (0.1, 40.0)
_SETTLING_DRAWS = 12


class PaprObjective:
    """The threshold, an estimate of ln PAPR at CCDF 1e-3, and the tilt follow G as it moves."""

    def __init__(self, format: BlockFormat, seed: int, scoring_draws: int) -> None:
        self._sampler = PeakSampler(format)
        self._moment = FourthMoment(format)
        self._seed, self._scoring_draws, self._draws = seed, scoring_draws, 0
        self._tilt, self._threshold = 6.0, math.log(8.0)
        for _ in range(_SETTLING_DRAWS):
            self._next_draw(format.generator.matrix, pace=0.6)

    def gradient(self, matrix: Array) -> Array:
        threshold = self._threshold
        tail = self.quantile_gradient(self._next_draw(matrix, pace=0.2), threshold)
        return tail + self._penalties(matrix)[1]

    def rough_gradient(self, matrix: Array) -> Array:
        return self.gradient(matrix)  # the moment alone would settle in the wrong minima

    def score(self, matrix: Array) -> float:
        labels = (f"design scoring {self._seed} {index}" for index in range(self._scoring_draws))
        draws = (self._sampler.draw(matrix, self._tilt, self._threshold, label) for label in labels)
        tail = float(np.mean([_quantile(draw) for draw in draws]))
        return tail + self._penalties(matrix)[0]

    def quantile_gradient(self, draw: Draw, threshold: float) -> Array:
        """A quantile's gradient is the mean gradient of the blocks that lie at it.

        Here those are weighted by the slope of a logistic step at `threshold`. An orthonormal G
        leaves a block's energy alone, so only its peak counts.
        """
        distances = (draw.ratios - threshold) / WIDTH
        slopes = draw.weights * special.expit(distances) * special.expit(-distances)
        shares = slopes / (slopes.sum() or 1.0)
        pulls = np.where(shares > 1e-12, 2 * shares / draw.peaks, 0).astype(np.complex64)
        return (self._sampler.waves(draw.instants).T @ (pulls[:, None] * draw.symbols)).conj()

    def _penalties(self, matrix: Array) -> tuple[float, Array]:
        (moment, moment_slope), (spread, spread_slope) = self._moment(matrix), colour(matrix)
        value = _MOMENT_WEIGHT * moment + _COLOUR_WEIGHT * spread
        return value, _MOMENT_WEIGHT * moment_slope + _COLOUR_WEIGHT * spread_slope

    def _next_draw(self, matrix: Array, pace: float) -> Draw:
        self._draws += 1
        label = f"design peaks {self._seed} {self._draws}"
        draw = self._sampler.draw(matrix, self._tilt, self._threshold, label)
        self._threshold += pace * (_quantile(draw) - self._threshold)
        shortfall = _SHARE_ABOVE - np.mean(draw.ratios > self._threshold)
        self._tilt = float(np.clip(self._tilt * math.exp(pace * shortfall), *_TILT_RANGE))
        return draw


def colour(matrix: Array) -> tuple[float, Array]:
    """How far each symbol's spectrum is from the mean of them all, and the gradient.

    It is the variance of |G|² along each carrier, over that of a flat spectrum squared: 0 when
    every symbol uses the carriers alike, and about 1 for a random G.
    """
    powers = np.abs(matrix) ** 2
    deviations = powers - powers.mean(axis=1, keepdims=True)
    scale = matrix.shape[0] / matrix.shape[1]
    return scale * float(np.sum(deviations**2)), 4 * scale * deviations * matrix


def _quantile(draw: Draw) -> float:
    order = np.argsort(-draw.ratios)
    rank = np.searchsorted(np.cumsum(draw.weights[order]), PROBABILITY)
    return float(draw.ratios[order[min(int(rank), order.size - 1)]])
