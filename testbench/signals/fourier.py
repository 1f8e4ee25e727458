"""Periodic resampling and block spectra, in single precision.

Sizes that are powers of two run eight transforms at a time in vector lanes, several times faster
than SciPy does on a frame. Other sizes go through SciPy.
"""

from functools import lru_cache

import numpy as np
import scipy.fft

from instruments.waveform import Array
from testbench.signals.compiled import kernel
from testbench.signals.lanes import WIDTH, gather, load, scatter, store, times_j

_LARGEST_FAST_FRAME = 1 << 20
_NO_TURNS = np.empty(0, np.complex64)


def resample_blocks(blocks: Array, length: int) -> Array:
    """Resample each row, as one period, to `length` samples by padding or cutting its DFT.

    The bin at half the lower rate counts as a negative frequency, so going up keeps both the
    samples and their power, and coming down undoes it exactly.
    """
    blocks = np.ascontiguousarray(blocks, np.complex64)
    rows, given = blocks.shape
    if rows % WIDTH == 0 and _fast(given, length):
        result = np.empty((rows, length), np.complex64)
        _resample_rows(blocks, *_plan(given), _NO_TURNS, result, *_plan(length), _NO_TURNS)
        return result
    kept = min(given, length)
    positive, negative = (kept + 1) // 2, kept // 2
    spectra = scipy.fft.fft(blocks, norm="forward")
    resized = np.zeros((rows, length), np.complex64)
    resized[:, :positive] = spectra[:, :positive]
    resized[:, length - negative :] = spectra[:, given - negative :]
    return scipy.fft.ifft(resized, norm="forward", overwrite_x=True)


def resample_frame(blocks: Array, length: int) -> Array:
    """The same, with all the rows together as one period.

    The long DFT is a DFT down the columns, a turn by exp(-2πj k n / samples), and a DFT along
    the rows. Only the last depends on the rate, so that is where the spectrum is padded or cut.
    """
    blocks = np.ascontiguousarray(blocks, np.complex64)
    rows, given = blocks.shape
    if not _fast(rows, given, length) or rows * max(given, length) > _LARGEST_FAST_FRAME:
        return resample_blocks(blocks.reshape(1, -1), rows * length).reshape(rows, length)
    columns, result = np.empty_like(blocks), np.empty((rows, length), np.complex64)
    _transform_columns(blocks, columns, *_plan(rows), 1)
    before, after = _turns(rows, given, -1), _turns(rows, length, 1)
    _resample_rows(columns, *_plan(given), before, result, *_plan(length), after)
    _transform_columns(result, result, *_plan(rows), -1)
    return result


def block_spectra(blocks: Array, bins: Array, scale: float) -> Array:
    """`scale` times the chosen bins of each row's DFT. Negative bins count from the end."""
    blocks = np.ascontiguousarray(blocks, np.complex64)
    rows, length = blocks.shape
    if rows % WIDTH or not _fast(length):
        return np.take(scipy.fft.fft(blocks), bins, axis=1) * np.float32(scale)
    roots, places = _plan(length)
    result = np.empty((rows, bins.size), np.complex64)
    _row_spectra(blocks, roots, places[bins], np.full(WIDTH, scale, np.complex64), result)
    return result


def _fast(*sizes: int) -> bool:
    return all(size >= WIDTH and size & (size - 1) == 0 for size in sizes)


@lru_cache(maxsize=16)
def _plan(size: int) -> tuple[Array, Array]:
    """The roots of unity, and the place in the work buffer where `_fft` leaves each bin."""
    order = np.zeros(1, np.int64)
    while order.size < size:
        order = np.concatenate([2 * order, 2 * order + 1])
    return np.exp(-2j * np.pi * np.arange(size) / size).astype(np.complex64), order * WIDTH


@lru_cache(maxsize=8)
def _turns(rows: int, length: int, sign: int) -> Array:
    """exp(±2πj k n / samples) / √rows, in the order in which `_resample_rows` reads them."""
    k = np.arange(rows).reshape(-1, 1, WIDTH)
    n = np.arange(length).reshape(1, -1, 1)
    turns = np.exp(sign * 2j * np.pi * k * n / (rows * length)) / np.sqrt(rows)
    return turns.astype(np.complex64).reshape(-1)


@kernel
def _work_buffer(size: int) -> Array:
    """Room for `size` vectors, each on its own cache line."""
    memory = np.empty((size + 1) * WIDTH, np.complex64)
    return memory[(-np.int64(memory.ctypes.data) // 8) % WIDTH :][: size * WIDTH]


@kernel
def _fft(work: Array, roots: Array) -> None:
    """Eight DFTs in place, by radix-4 decimation in frequency. Bins end in bit-reversed order."""
    size, span, step = work.size, work.size, 1
    while span >= 4 * WIDTH:
        quarter = span // 4
        for offset in range(0, quarter, WIDTH):
            k = offset // WIDTH * step
            once, twice = gather(roots, k, 0), gather(roots, 2 * k, 0)
            thrice = gather(roots, 3 * k, 0)
            i = offset
            while i < size:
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
        for i in range(0, size, 2 * WIDTH):
            a, b = load(work, i), load(work, i + WIDTH)
            store(work, i, a + b)
            store(work, i + WIDTH, a - b)


@kernel
def _transform_columns(
    source: Array, target: Array, roots: Array, places: Array, direction: int
) -> None:
    """Unscaled DFT of each column. Reading its bins backwards (`direction` -1) inverts it."""
    rows, length = source.shape
    work = _work_buffer(rows)
    for column in range(0, length, WIDTH):
        for row in range(rows):
            store(work, row * WIDTH, load(source, row * length + column))
        _fft(work, roots)
        for row in range(rows):
            store(target, row * length + column, load(work, places[(direction * row) & (rows - 1)]))


@kernel
def _resample_rows(
    source: Array,
    source_roots: Array,
    source_places: Array,
    source_turns: Array,
    target: Array,
    target_roots: Array,
    target_places: Array,
    target_turns: Array,
) -> None:
    given, length = source.shape[1], target.shape[1]
    half = min(given, length) // 2
    spectrum, work = _work_buffer(given), _work_buffer(length)
    scale = load(np.full(WIDTH, 1 / given, np.complex64), 0)
    for row in range(0, len(source), WIDTH):
        for n in range(given):
            value = gather(source, row * given + n, given)
            if source_turns.size:
                value = value * load(source_turns, row * given + n * WIDTH)
            store(spectrum, n * WIDTH, value)
        _fft(spectrum, source_roots)
        if length > given:
            work[:] = 0
        for k in range(-half, half):
            value = load(spectrum, source_places[k & (given - 1)]) * scale
            store(work, (-k & (length - 1)) * WIDTH, value)
        _fft(work, target_roots)
        for n in range(length):
            value = load(work, target_places[n])
            if target_turns.size:
                value = value * load(target_turns, row * length + n * WIDTH)
            scatter(target, row * length + n, length, value)


@kernel
def _row_spectra(source: Array, roots: Array, places: Array, scale: Array, target: Array) -> None:
    length, bins = source.shape[1], places.size
    work = _work_buffer(length)
    for row in range(0, len(source), WIDTH):
        for n in range(length):
            store(work, n * WIDTH, gather(source, row * length + n, length))
        _fft(work, roots)
        for k in range(bins):
            scatter(target, row * bins + k, bins, load(work, places[k]) * load(scale, 0))
