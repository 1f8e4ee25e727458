"""DFTs of a power of two points in single precision, each point being eight lanes.

Going forward leaves the bins unsorted, and going back starts from that order, so a filter never
sorts them. Neither direction is scaled.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import helper, inlined, kernel
from testbench.kernels.lanes import (
    WIDTH,
    aligned,
    conjugate,
    flipped,
    gather,
    load,
    repeat,
    scale,
    scatter,
    store,
    times_j,
)

SHORTEST_LONG = WIDTH**3
_CHUNK = 512 * WIDTH  # values that stay in the first-level cache


class Plan(NamedTuple):
    roots: Array
    """The turns of each step, from 8 times its gap in points; and their conjugates."""
    radices: Array
    bins: Array
    """The bin that each place holds after going forward."""


def fast_sizes(*sizes: int) -> bool:
    return all(size >= WIDTH and size & (size - 1) == 0 for size in sizes)


@lru_cache(maxsize=16)
def plan(size: int) -> Plan:
    power = size.bit_length() - 1
    fours = -power % 3
    radices = [4] * fours + [8] * ((power - 2 * fours) // 3)
    roots, bins = np.zeros(3 * size, np.complex64), np.zeros(1, np.int64)
    for radix in reversed(radices):
        gap = bins.size
        turns = np.outer(np.arange(gap), np.arange(radix)).reshape(-1) / (gap * radix)
        roots[8 * gap : (8 + radix) * gap] = np.exp(-2j * np.pi * turns)
        bins = np.add.outer(np.arange(radix), radix * bins).reshape(-1)
    return Plan(np.array([roots, roots.conj()]), np.array(radices, np.int64), bins)


@lru_cache(maxsize=8)
def long_plan(size: int) -> tuple[Array, Array, Array, Array]:
    """For `long_dft`: its roots, radices and turns, and the bin that each place holds."""
    roots, radices, bins = plan(size // WIDTH)
    turns = np.exp(-2j * np.pi * bins / size).astype(np.complex64)
    places = bins.reshape(-1, 1, WIDTH) + bins.size * np.arange(WIDTH)[:, None]
    return roots, radices, turns, places.reshape(-1)


@kernel
def long_dft(stream: Array, roots: Array, radices: Array, turns: Array, gains: Array) -> Array:
    """One DFT of all the values, or if there are `gains`, the inverse DFT of that times them.

    Each lane takes every eighth sample, and a last step joins the eight DFTs. The work goes depth
    first, so that most of it stays in the cache.
    """
    size, last = stream.size, radices.size - 1
    work, outer, chunk = aligned(size, np.complex64), 0, size
    while outer < last and (outer == 0 or chunk > _CHUNK):
        chunk //= radices[outer]
        outer += 1
    steps(stream, work, 0, size, roots, radices[:outer], False)
    for start in range(0, size, chunk):
        steps(work, work, start, chunk, roots, radices[outer:last], False)
        for i in range(start, start + chunk, WIDTH * WIDTH):
            one = load(turns, i // WIDTH)
            two = one * one
            three, four = two * one, two * two
            five, six, seven = four * one, four * two, four * three
            a, b, c, d, e, f, g, h = flipped(_eight(*gather(work, i, WIDTH)))
            a, b, c, d, e, f, g, h = _eight(
                a, b * one, c * two, d * three, e * four, f * five, g * six, h * seven
            )
            if gains.size:  # the same steps backwards, which invert if the bins are negated
                p, q, r, s, t, u, v, w = gather(gains, i, WIDTH)
                a, h, g, f, e, d, c, b = _eight(
                    a * p, b * q, c * r, d * s, e * t, f * u, g * v, h * w
                )
                b, c, d = b * conjugate(one), c * conjugate(two), d * conjugate(three)
                e, f = e * conjugate(four), f * conjugate(five)
                g, h = g * conjugate(six), h * conjugate(seven)
                a, h, g, f, e, d, c, b = _eight(*flipped((a, b, c, d, e, f, g, h)))
            scatter(work, i, WIDTH, (a, b, c, d, e, f, g, h))
        if gains.size:
            steps(work, work, start, chunk, roots, radices[outer:last], True)
    if gains.size:
        steps(work, work, 0, size, roots, radices[:outer], True)
    return work


@kernel
def sorted_bins(spectrum: Array, groups: Array) -> Array:
    """What `long_dft` gave, in order. Bin k lies at `groups[k]`, for the first 64th of them."""
    result, rows = aligned(spectrum.size, np.complex64), aligned(WIDTH * WIDTH, np.complex64)
    for k in range(0, groups.size, WIDTH):
        for eighth in range(WIDTH):
            for row in range(WIDTH):
                store(rows, row * WIDTH, load(spectrum, groups[k + row] + eighth * WIDTH))
            values = flipped(gather(rows, 0, WIDTH))
            scatter(result, eighth * WIDTH * groups.size + k, groups.size, values)
    return result


@helper
def steps(
    source: Array, work: Array, start: int, size: int, roots: Array, radices: Array, back: bool
) -> None:
    """Split `size` values from `start` by each of `radices` in turn, or join them again."""
    span, turns = size, roots[1 if back else 0]
    for level in range(radices.size if back else 0):
        span //= radices[level]
    for level in range(radices.size):
        radix = radices[radices.size - 1 - level if back else level]
        gap = span if back else span // radix
        for first in range(start, start + size, gap * radix):
            k = np.uint64(gap)
            for i in range(first, first + gap, WIDTH):
                if radix == 8:
                    scatter(work, i, gap, _step(gather(source, i, gap), turns[k:], i > first, back))
                else:
                    _small_step(source, work, i, gap, turns[k:], back)
                k += np.uint64(radix)
        source, span = work, gap * radix if back else gap


@inlined
def _step(values: Any, turns: Array, turned: bool, back: bool) -> Any:
    a, b, c, d, e, f, g, h = values if back else _eight(*values)
    if turned:
        b, c, d = b * repeat(turns[1]), c * repeat(turns[2]), d * repeat(turns[3])
        e, f = e * repeat(turns[4]), f * repeat(turns[5])
        g, h = g * repeat(turns[6]), h * repeat(turns[7])
    if back:
        a, h, g, f, e, d, c, b = _eight(a, b, c, d, e, f, g, h)
    return a, b, c, d, e, f, g, h


@inlined
def _small_step(source: Array, work: Array, i: int, gap: int, turns: Array, back: bool) -> None:
    a, b = load(source, i), load(source, i + gap)
    c, d = load(source, i + 2 * gap), load(source, i + 3 * gap)
    if not back:
        a, b, c, d = _four(a, b, c, d)
    b, c, d = b * repeat(turns[1]), c * repeat(turns[2]), d * repeat(turns[3])
    if back:
        a, d, c, b = _four(a, b, c, d)
    scatter(work, i, gap, (a, b, c, d))


@inlined
def _four(a: Any, b: Any, c: Any, d: Any) -> Any:
    even, odd, rest, turned = a + c, b + d, a - c, times_j(b - d)
    return even + odd, rest - turned, even - odd, rest + turned


@inlined
def _eight(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any) -> Any:
    (a, c, e, g), (b, d, f, h) = _four(a, c, e, g), _four(b, d, f, h)
    half = np.float32(0.5**0.5)
    d, f, h = scale(d - times_j(d), half), times_j(f), scale(h + times_j(h), half)
    return a + b, c + d, e - f, g - h, a - b, c - d, e + f, g + h
