"""Periodic resampling and block spectra, in single precision.

Sizes that are powers of two run eight transforms at a time in vector lanes, several times faster
than SciPy does on a frame. Other sizes go through SciPy.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from instruments.waveform import Array
from testbench.kernels import halfband
from testbench.kernels.compiled import kernel
from testbench.kernels.lanes import WIDTH, load, repeat, store, times_j, transpose

_LARGEST_FAST_FRAME = 1 << 20


class Plan(NamedTuple):
    """For `fft` of one size: its roots of unity, and the place where it leaves each bin."""

    roots: Array
    places: Array


class _Rows(NamedTuple):
    """Where one side of `_resample_rows` lies in memory, and the turns that go with it."""

    starts: Array
    step: int
    """From one group of eight samples in a row to the next."""
    turns: Array
    """For the first row of each eight, or empty for none."""
    lane_turns: Array
    """For each of the eight, from the first."""
    plan: Plan


def resample_blocks(blocks: Array, length: int) -> Array:
    """Resample each row, as one period, to `length` samples by padding or cutting its DFT.

    The bin at half the lower rate counts as a negative frequency, so going up keeps both the
    samples and their power, and coming down undoes it exactly.
    """
    blocks = np.ascontiguousarray(blocks, np.complex64)
    rows, given = blocks.shape
    if rows % WIDTH == 0 and fast_sizes(given, length):
        return _resample_blocks(
            blocks, _plain(rows, given), _plain(rows, length), _gains(given, 0.0)
        )
    kept = min(given, length)
    positive, negative = (kept + 1) // 2, kept // 2
    spectra = scipy.fft.fft(blocks, norm="forward")
    resized = np.zeros((rows, length), np.complex64)
    resized[:, :positive] = spectra[:, :positive]
    resized[:, length - negative :] = spectra[:, given - negative :]
    return scipy.fft.ifft(resized, norm="forward", overwrite_x=True)


def resample_frame(blocks: Array, length: int) -> Array:
    """The same, with all the rows together as one period.

    At a ratio that is a power of two, only the step between the lowest rate and twice that needs
    DFTs, and then only for the samples halfway between.
    """
    blocks = np.ascontiguousarray(blocks, np.complex64)
    rows, given = blocks.shape
    ratio, rest = divmod(max(given, length), min(given, length))
    if rest or ratio == 1 or ratio & (ratio - 1):
        return resample_blocks(blocks.reshape(1, -1), rows * length).reshape(rows, length)
    if length > given:
        blocks = halfband.interleave(blocks, _advance(blocks, 0.5))
        while blocks.shape[1] < length:
            blocks = halfband.double(blocks)
        return blocks
    while blocks.shape[1] > 2 * length:
        blocks = halfband.halve(blocks)
    even, odd = halfband.halves(blocks)
    even += _advance(odd, -0.5)
    even.view(np.float32)[:] *= np.float32(0.5)
    return even


def _advance(blocks: Array, samples: float) -> Array:
    """x(n + `samples`), with all the rows together as one period.

    The long DFT is a DFT down the columns, a turn by exp(-2πj k n / size), and a DFT along the
    rows. The ramp of phase splits in the same way.
    """
    rows, length = blocks.shape
    if fast_sizes(rows, length) and blocks.size <= _LARGEST_FAST_FRAME:
        sides = _strips(rows, length, -1, 0.0), _strips(rows, length, 1, samples)
        return _through_long_dft(blocks, plan(rows), *sides, _gains(length, samples))
    spectrum = scipy.fft.fft(blocks.reshape(-1))
    angles = scipy.fft.fftfreq(spectrum.size, 1 / (2 * np.pi * samples)).astype(np.float32)
    spectrum *= np.cos(angles) + np.complex64(1j) * np.sin(angles)
    return scipy.fft.ifft(spectrum, overwrite_x=True).reshape(rows, length)


def block_spectra(blocks: Array, bins: Array, scale: float) -> Array:
    """`scale` times the chosen bins of each row's DFT. Negative bins count from the end."""
    blocks = np.ascontiguousarray(blocks, np.complex64)
    rows, length = blocks.shape
    if rows % WIDTH or bins.size < WIDTH or not fast_sizes(length):
        return np.take(scipy.fft.fft(blocks), bins, axis=1) * np.float32(scale)
    roots, places = plan(length)
    return _row_spectra(blocks, roots, places[bins], np.complex64(scale))


def fast_sizes(*sizes: int) -> bool:
    return all(size >= WIDTH and size & (size - 1) == 0 for size in sizes)


@lru_cache(maxsize=16)
def plan(size: int, precision: Any = np.complex64) -> Plan:
    order = np.zeros(1, np.int64)
    while order.size < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return Plan(np.exp(-2j * np.pi * np.arange(size) / size).astype(precision), order * WIDTH)


@lru_cache(maxsize=16)
def _gains(length: int, advance: float) -> Array:
    return (np.exp(2j * np.pi * advance * np.fft.fftfreq(length)) / length).astype(np.complex64)


@lru_cache(maxsize=16)
def _plain(rows: int, length: int) -> _Rows:
    none = np.empty(0, np.complex64)
    return _Rows(np.arange(rows) * length, WIDTH, none, none, plan(length))


@lru_cache(maxsize=8)
def _strips(rows: int, length: int, sign: int, advance: float) -> _Rows:
    """Rows kept as strips eight columns wide, which `fft` transforms in place.

    `sign` -1 is the side that comes out of the column DFTs, and +1 the side that goes into them.
    """
    n = np.arange(length) if sign < 0 else plan(length).places // WIDTH
    angles = sign * 2j * np.pi * (n + advance) / (rows * length)
    turns = np.exp(np.outer(np.arange(0, rows, WIDTH), angles)) / np.sqrt(rows)
    lane_turns = aligned(length * WIDTH, np.complex64)
    lane_turns[:] = np.exp(np.outer(angles, np.arange(WIDTH))).reshape(-1)
    starts = plan(rows).places if sign < 0 else -np.arange(rows) % rows * WIDTH
    step = (rows + WIDTH) * WIDTH  # padded, so that strips do not share cache sets
    return _Rows(starts, step, turns.astype(np.complex64).reshape(-1), lane_turns, plan(length))


@kernel
def aligned(size: int, precision: Any) -> Array:
    """An empty array that starts on a cache line."""
    memory = np.empty(size + 2 * WIDTH, precision)
    return memory[-np.int64(memory.ctypes.data) % 64 // memory.itemsize :][:size]


@kernel
def fft(work: Array, start: int, roots: Array) -> None:
    """Eight DFTs in place from `work[start]`, by radix-4 decimation in frequency."""
    span, step = roots.size * WIDTH, 1
    end = start + span
    while span >= 4 * WIDTH:
        quarter = span // 4
        for offset in range(0, quarter, WIDTH):
            k = np.uint64(offset // WIDTH * step)
            once, twice, thrice = repeat(roots[k]), repeat(roots[k + k]), repeat(roots[k + k + k])
            i = start + offset
            while i < end:
                a, b = load(work, i), load(work, i + quarter)
                c, d = load(work, i + 2 * quarter), load(work, i + 3 * quarter)
                even, odd, rest, turned = a + c, b + d, a - c, times_j(b - d)
                a, b, c, d = even + odd, even - odd, rest - turned, rest + turned
                if offset:
                    b, c, d = b * twice, c * once, d * thrice
                store(work, i, a)
                store(work, i + quarter, b)
                store(work, i + 2 * quarter, c)
                store(work, i + 3 * quarter, d)
                i += span
        span, step = quarter, 4 * step
    if span > WIDTH:
        for i in range(start, end, 2 * WIDTH):
            a, b = load(work, i), load(work, i + WIDTH)
            store(work, i, a + b)
            store(work, i + WIDTH, a - b)


@kernel
def _resample_blocks(blocks: Array, before: _Rows, after: _Rows, gains: Array) -> Array:
    result = aligned(len(blocks) * after.plan.roots.size, np.complex64)
    _resample_rows(blocks.reshape(-1), before, result, after, gains)
    return result.reshape(len(blocks), -1)


@kernel
def _through_long_dft(
    blocks: Array, columns: Plan, before: _Rows, after: _Rows, gains: Array
) -> Array:
    (rows, length), (roots, places) = blocks.shape, columns
    source = aligned(length // WIDTH * before.step, np.complex64)
    for row in range(0, rows, WIDTH):
        for strip in range(length // WIDTH):
            for near in range(row, row + WIDTH):
                value = load(blocks, near * length + strip * WIDTH)
                store(source, strip * before.step + near * WIDTH, value)
    for strip in range(length // WIDTH):
        fft(source, strip * before.step, roots)
    target = aligned(length // WIDTH * after.step, np.complex64)
    _resample_rows(source, before, target, after, gains)
    for strip in range(length // WIDTH):
        fft(target, strip * after.step, roots)  # its rows went in backwards, so this inverts
    result = aligned(rows * length, np.complex64)
    for row in range(rows):
        for strip in range(length // WIDTH):
            value = load(target, strip * after.step + places[row])
            store(result, row * length + strip * WIDTH, value)
    return result.reshape(rows, length)


@kernel
def _resample_rows(source: Array, before: _Rows, target: Array, after: _Rows, gains: Array) -> None:
    reads, read_step, first_turns, first_lanes, (first_roots, first_places) = before
    writes, write_step, last_turns, last_lanes, (last_roots, last_places) = after
    given, length = first_roots.size, last_roots.size
    half = min(given, length) // 2
    spectrum, work = aligned(given * WIDTH, np.complex64), aligned(length * WIDTH, np.complex64)
    in_order = np.arange(given) * WIDTH
    zero = repeat(np.complex64(0))
    for row in range(0, reads.size, WIDTH):
        for n in range(0, given, WIDTH):
            transpose(source, n // WIDTH * read_step, reads, row, spectrum, 0, in_order, n)
        _turn(spectrum, first_lanes, first_turns, row // WIDTH * given)
        fft(spectrum, 0, first_roots)
        for k in range(half + 1, length - half + 1):
            store(work, k * WIDTH, zero)
        for k in range(-half, half):  # bins laid out backwards make the next DFT an inverse one
            value = load(spectrum, first_places[k & (given - 1)]) * repeat(gains[k & (given - 1)])
            store(work, (-k & (length - 1)) * WIDTH, value)
        fft(work, 0, last_roots)
        _turn(work, last_lanes, last_turns, row // WIDTH * length)
        for n in range(0, length, WIDTH):
            transpose(work, 0, last_places, n, target, n // WIDTH * write_step, writes, row)


@kernel
def _turn(work: Array, lane_turns: Array, turns: Array, first: int) -> None:
    for n in range(lane_turns.size // WIDTH):
        turn = load(lane_turns, n * WIDTH) * repeat(turns[np.uint64(first + n)])
        store(work, n * WIDTH, load(work, n * WIDTH) * turn)


@kernel
def _row_spectra(blocks: Array, roots: Array, places: Array, scale: np.complex64) -> Array:
    (rows, length), bins = blocks.shape, places.size
    result, work = np.empty((rows, bins), np.complex64), aligned(length * WIDTH, np.complex64)
    reads, writes = np.arange(WIDTH) * length, np.arange(WIDTH) * bins
    in_order = np.arange(length) * WIDTH
    for row in range(0, rows, WIDTH):
        for n in range(0, length, WIDTH):
            transpose(blocks, row * length + n, reads, 0, work, 0, in_order, n)
        fft(work, 0, roots)
        for group in range(0, bins, WIDTH):
            k = min(group, bins - WIDTH)  # the last group overlaps the one before
            transpose(work, 0, places, k, result, row * bins + k, writes, 0)
        for i in range(row * bins, (row + WIDTH) * bins, WIDTH):
            store(result, i, load(result, i) * repeat(scale))
    return result
