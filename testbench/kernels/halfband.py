"""Doubling and halving the rate of a loop that fills at most half of the lower rate.

So wide a gap lets a short half-band filter match ideal resampling to -130 dB, for a fraction of
what DFTs at the higher rate cost.
"""

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import kernel

_REACH = 8
_TILE = 512  # samples at the lower rate; they stay in the first-level cache


def _midpoint_weights() -> Array:
    """c, for which Σ c[k] (x[n - k] + x[n + 1 + k]) best gives x[n + 1/2] over that band."""
    frequencies = np.sin(np.linspace(0, np.pi / 2, 200)) / 4
    basis = 2 * np.cos(2 * np.pi * np.outer(frequencies, np.arange(_REACH) + 0.5))
    return np.linalg.lstsq(basis, np.ones(len(basis)))[0].astype(np.float32)


_WEIGHTS = _midpoint_weights()


def double(blocks: Array) -> Array:
    """Contiguous complex64 rows, which together are one period, at twice the rate."""
    pairs = _double(blocks.reshape(-1).view(np.int64), _WEIGHTS)
    return pairs.view(np.complex64).reshape(len(blocks), -1)


def halve(blocks: Array) -> Array:
    """The same at half the rate. Only the middle half of the result's band is free of aliases."""
    parts = _halve(blocks.reshape(-1).view(np.int64), _WEIGHTS)
    return parts.view(np.complex64).reshape(len(blocks), -1)


def interleave(even: Array, odd: Array) -> Array:
    """Rows of twice the length, whose samples come from the two in turn."""
    pairs = _interleave(even.reshape(-1).view(np.int64), odd.reshape(-1).view(np.int64))
    return pairs.view(np.complex64).reshape(len(even), -1)


def halves(blocks: Array) -> Array:
    """The even samples and the odd ones."""
    parts = _halves(blocks.reshape(-1).view(np.int64))
    return parts.view(np.complex64).reshape(2, len(blocks), -1)


# Samples are moved as int64, one complex64 each, and filtered as float32.


@kernel
def _interleave(even: Array, odd: Array) -> Array:
    result = np.empty(2 * even.size, np.int64)
    for n in range(even.size):
        result[2 * n], result[2 * n + 1] = even[n], odd[n]
    return result


@kernel
def _halves(samples: Array) -> Array:
    result = np.empty((2, samples.size // 2), np.int64)
    even, odd = result[0], result[1]
    for n in range(even.size):
        even[n], odd[n] = samples[2 * n], samples[2 * n + 1]
    return result


@kernel
def _midpoints(window: Array, weights: Array, middle: Array) -> None:
    for i in range(middle.size):
        total = np.float32(0)
        for k in range(_REACH):
            earlier, later = np.uint64(i + 2 * (_REACH - 1 - k)), np.uint64(i + 2 * (_REACH + k))
            total += weights[k] * (window[earlier] + window[later])
        middle[i] = total


@kernel
def _double(samples: Array, weights: Array) -> Array:
    result = np.empty(2 * samples.size, np.int64)
    wrapped, middle = np.empty(_TILE + 2 * _REACH, np.int64), np.empty(_TILE, np.int64)
    for start in range(0, samples.size, _TILE):
        first = start - _REACH + 1
        if 0 <= first <= samples.size - wrapped.size:
            window = samples[first : first + wrapped.size]
        else:
            window = wrapped
            for n in range(window.size):
                window[n] = samples[(first + n) % samples.size]
        _midpoints(window.view(np.float32), weights, middle.view(np.float32))
        tile = result[2 * start : 2 * (start + _TILE)]
        for n in range(tile.size // 2):
            tile[2 * n], tile[2 * n + 1] = window[n + _REACH - 1], middle[n]
    return result


@kernel
def _halve(samples: Array, weights: Array) -> Array:
    result = np.empty(samples.size, np.float32)
    even, odd = np.empty(_TILE + 2 * _REACH, np.int64), np.empty(_TILE + 2 * _REACH, np.int64)
    middle, kept = np.empty(2 * _TILE, np.float32), even[_REACH:].view(np.float32)
    for start in range(0, samples.size, 2 * _TILE):
        first = start - 2 * _REACH
        if 0 <= first <= samples.size - 2 * odd.size:
            window = samples[first:]
            for n in range(odd.size):
                even[n], odd[n] = window[2 * n], window[2 * n + 1]
        else:
            for n in range(odd.size):
                place = (first + 2 * n) % samples.size
                even[n], odd[n] = samples[place], samples[place + 1]
        _midpoints(odd.view(np.float32), weights, middle)
        tile = result[start : start + 2 * _TILE]
        for i in range(tile.size):
            tile[i] = np.float32(0.5) * (kept[i] + middle[i])
    return result
