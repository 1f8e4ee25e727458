"""Doubling and halving the rate of a loop that fills at most half of the lower rate.

So wide a gap lets a short half-band filter match ideal resampling to -130 dB, for a fraction of
what DFTs at the higher rate cost. At the lower rate, the even and the odd samples are kept apart.
"""

from typing import Any

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import inlined, kernel
from testbench.kernels.lanes import (
    WIDTH,
    aligned,
    load,
    looped,
    repeat,
    scale,
    scatter,
    store,
    unzipped,
    zipped,
)

_REACH = 8
_TILE = 256  # samples at the lowest rate, whose work stays in the first-level cache
_SPAN = _TILE + 2 * WIDTH


def _midpoint_weights() -> Array:
    """c, for which Σ c[k] (x[n - k] + x[n + 1 + k]) best gives x[n + 1/2] over that band."""
    frequencies = np.sin(np.linspace(0, np.pi / 2, 200)) / 4
    basis = 2 * np.cos(2 * np.pi * np.outer(frequencies, np.arange(_REACH) + 0.5))
    return np.linalg.lstsq(basis, np.ones(len(basis)))[0].astype(np.float32)


_WEIGHTS = _midpoint_weights()


@kernel
def double(even: Array, odd: Array) -> Array:
    """The complex64 loop whose samples come from the two in turn, at twice its rate."""
    result, wrapped = (
        aligned(4 * (even.size + _TILE), np.complex64),
        aligned(2 * _SPAN, np.complex64),
    )
    for start in range(0, even.size, _TILE):
        evens = looped(even, start - WIDTH, wrapped[:_SPAN])
        odds = looped(odd, start - WIDTH, wrapped[_SPAN:])
        for n in range(WIDTH, WIDTH + _TILE, WIDTH):
            early, late = _midpoints(evens, odds, n)
            (a, b), (c, d) = zipped(load(evens, n), load(odds, n)), zipped(early, late)
            scatter(result, 4 * (start + n - WIDTH), WIDTH, zipped(a, c) + zipped(b, d))
    return result[: 4 * even.size]


@kernel
def halve(samples: Array) -> tuple[Array, Array]:
    """The even and odd samples at half the rate, each times ½.

    Only the middle half of their band is free of aliases.
    """
    size, share = samples.size // 4, np.float32(0.25)
    even, odd = aligned(size + _TILE, np.complex64), aligned(size + _TILE, np.complex64)
    wrapped, phases = aligned(4 * _SPAN, np.complex64), aligned(4 * _SPAN, np.complex64)
    first, third = phases[_SPAN:], phases[3 * _SPAN - 1 :]  # a sample early, so that it leads
    for start in range(0, size, _TILE):
        window = looped(samples, 4 * (start - WIDTH), wrapped)
        for n in range(0, _SPAN, WIDTH):
            a, c = unzipped(load(window, 4 * n), load(window, 4 * n + WIDTH))
            b, d = unzipped(load(window, 4 * n + 2 * WIDTH), load(window, 4 * n + 3 * WIDTH))
            (a, b), (c, d) = unzipped(a, b), unzipped(c, d)
            scatter(phases, n, _SPAN, (a, c, b, d))
        for n in range(WIDTH, WIDTH + _TILE, WIDTH):
            early, late = _midpoints(third, first, n)
            store(even, start + n - WIDTH, scale(load(phases, n) + early, share))
            store(odd, start + n - WIDTH, scale(load(phases, 2 * _SPAN + n) + late, share))
    return even[:size], odd[:size]


@inlined
def _midpoints(even: Array, odd: Array, n: int) -> Any:
    """The values halfway from even[n] to odd[n], and from there to even[n + 1]."""
    before, after = load(even, n), load(odd, n)
    centre, early, late = after, repeat(np.complex64(0)), repeat(np.complex64(0))
    for j in range(_REACH // 2):
        near, far = _WEIGHTS[2 * j], _WEIGHTS[2 * j + 1]
        earlier, later = load(odd, n - j - 1), load(even, n + j + 1)
        early = early + scale(before + after, near) + scale(earlier + later, far)
        after = load(odd, n + j + 1)
        late = late + scale(centre + later, near) + scale(before + after, far)
        before, centre = load(even, n - j - 1), earlier
    return early, late
