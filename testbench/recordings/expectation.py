"""What a recording should hold if nothing broke: the loop through a gain curve and a filter.

Left out, compression would pass for noise in the gain, and hide a step of a decibel.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebval, chebvander
from scipy.linalg import cho_factor, cho_solve, toeplitz

from instruments.waveform import Array
from testbench.recordings.acquisition import SEARCH_PASSBAND
from testbench.recordings.resampling import filter_reach, looped, resample
from testbench.recordings.tracking import FILLED

_PART_SAMPLES = 256
_DEGREE = 5
_LEVELS = 4096
_WORTHWHILE = 0.7


class TapFit:
    """Least-squares taps from `known`, which runs `reach` samples longer at each end.

    Means are left out, so that the filter cannot pass off DC as part of a unique word's own.
    """

    def __init__(self, known: Array, reach: int) -> None:
        self._known = known = known.astype(np.complex128)
        self._reach, count = reach, known.size - 2 * reach
        # The Gram matrix is that of the whole convolution, less the rows that run over each end.
        padded, zeros = np.pad(known, (0, 2 * reach)), np.zeros(2 * reach + 1)
        gram = toeplitz(np.correlate(padded, known, "valid"))
        if reach:
            rising = toeplitz(known[: 2 * reach], zeros)
            falling = toeplitz(zeros[1:], np.r_[0, known[: -2 * reach - 1 : -1]])
            gram -= rising.conj().T @ rising + falling.conj().T @ falling
        totals = np.cumsum(np.pad(known, (1, 0)))
        sums = (totals[count:] - totals[:-count])[::-1]
        self._gram = gram - np.outer(sums.conj(), sums) / count
        self._ridge = (1e-8 * abs(gram[reach, reach]) + 1e-20) * np.eye(len(gram))
        self._factor = cho_factor(self._gram + self._ridge)

    def taps(self, heard: Array) -> Array:
        return cho_solve(self._factor, self._cross(heard)).astype(np.complex64)

    def tame_taps(self, heard: Array) -> Array:
        """Taps that tend to a plain gain at the frequencies of which `known` says little."""
        cross = self._cross(heard)
        cross[self._reach] *= 1.01
        return np.linalg.solve(self._gram + 1e6 * self._ridge, cross).astype(np.complex64)

    def unexplained(self, heard: Array) -> float:
        """The share of the power that is left, allowing for what the taps absorb."""
        left = np.var(heard - np.convolve(self._known, self.taps(heard), "valid"))
        spare = max(1 - len(self._gram) / (FILLED * heard.size), 0.1)
        return float(left / spare / (np.var(heard) + 1e-30)) + 1e-7

    def least_unexplained(self, heard: Array) -> float:
        """The same for the best of up to four parts, each with taps of its own."""
        parts = int(np.clip(heard.size // _PART_SAMPLES, 1, 4))
        edges, reach = np.linspace(0, heard.size, parts + 1).astype(int), self._reach
        return min(
            TapFit(self._known[low : high + 2 * reach], reach).unexplained(heard[low:high])
            for low, high in pairwise(edges)
        )

    def _cross(self, heard: Array) -> Array:
        return np.correlate(self._known, heard - heard.mean(), "valid")[::-1].conj()


def expected_loop(known: Array, loop: Array, heard: Array, first: int, taps: Array) -> Array:
    """One period of `loop` as the link passes it. `known` is the loop at its own, full rate.

    `heard` is the recording from loop sample `first`, for which `taps` are the best linear filter.
    """
    decimation, reach = known.size / loop.size, taps.size // 2
    if min(heard.size, loop.size) >= 0.9 * _PART_SAMPLES:
        linear = looped(loop, first - reach, first + heard.size + reach)
        start, margin = (first - reach) * decimation, filter_reach(decimation, SEARCH_PASSBAND) + 1
        begin = math.floor(start) - margin
        sent = looped(known, begin, begin + math.ceil(linear.size * decimation) + 2 * margin)
        top = float(np.abs(sent).max())
        terms = [
            resample(sent * shape, start - begin, decimation, linear.size, passband=SEARCH_PASSBAND)
            for shape in chebvander(2 * np.abs(sent) / top - 1, _DEGREE).T
        ]
        weights, after, left = _curve_and_taps(np.array(terms), heard, reach)
        if left < _WORTHWHILE * np.var(heard - np.convolve(linear, taps, "valid")):
            gains = chebval(np.linspace(-1, 1, _LEVELS + 1), weights).astype(np.complex64)
            levels = np.minimum(np.abs(known) * np.float32(_LEVELS / top) + 0.5, _LEVELS)
            bent = known * gains[levels.astype(np.int16)]  # above the top, the gain holds
            loop = resample(bent, 0, decimation, loop.size, passband=SEARCH_PASSBAND, periodic=True)
            taps = after
    return np.convolve(looped(loop, -reach, loop.size + reach), taps, "valid")


def _curve_and_taps(terms: Array, heard: Array, reach: int) -> tuple[Array, Array, float]:
    """Fit the terms' weights and the filter after them by turns. Also give the power left."""
    taps = TapFit(terms[0], reach).tame_taps(heard)
    for _ in range(2):
        basis = np.transpose([np.convolve(term, taps, "valid") for term in terms]).astype(complex)
        weights = np.linalg.lstsq(basis - basis.mean(axis=0), heard, 1e-4)[0]
        taps = TapFit(weights @ terms, reach).taps(heard)
    return weights, taps, float(np.var(heard - np.convolve(weights @ terms, taps, "valid")))
