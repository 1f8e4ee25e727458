"""Periodic resampling, filtering and spectra, in single precision.

Sizes that are powers of two run in vector lanes, several times faster than SciPy does on a frame.
Other sizes go through SciPy.
"""

from functools import lru_cache

import numpy as np

from instruments.waveform import Array
from testbench.kernels import halfband
from testbench.kernels.butterflies import (
    SHORTEST_LONG,
    fast_sizes,
    long_dft,
    long_plan,
    plan,
    sorted_bins,
    steps,
)
from testbench.kernels.compiled import helper, kernel
from testbench.kernels.lanes import WIDTH, aligned, from_lanes, load, repeat, scale, store, to_lanes

_LONGEST = 1 << 21
_NO_GAINS = np.empty(0, np.complex64)


class LoopFilter:
    """Multiplies the DFT of a loop by `gains`, one for each bin."""

    def __init__(self, gains: Array) -> None:
        self._gains, self._plan = (gains / gains.size).astype(np.complex64), None
        if _fast_loop(gains.size):
            roots, radices, turns, bins = long_plan(gains.size)
            self._gains, self._plan = self._gains[bins], (roots, radices, turns)

    def __call__(self, stream: Array) -> Array:
        """`stream` is one contiguous complex64 row."""
        if stream.shape != self._gains.shape:
            raise ValueError(f"This filter takes {self._gains.size} samples, not {stream.shape}.")
        if self._plan:
            return long_dft(stream, *self._plan, self._gains)
        import scipy.fft

        return scipy.fft.ifft(scipy.fft.fft(stream) * self._gains, norm="forward", overwrite_x=True)


def loop_spectrum(samples: Array) -> Array:
    """The DFT of all the samples as one row, not scaled."""
    stream = np.ascontiguousarray(samples, np.complex64).reshape(-1)
    if _fast_loop(stream.size):
        roots, radices, turns, _ = long_plan(stream.size)
        return sorted_bins(long_dft(stream, roots, radices, turns, _NO_GAINS), _groups(stream.size))
    import scipy.fft

    return scipy.fft.fft(stream)


def resample_blocks(blocks: Array, length: int) -> Array:
    """Resample each row, as one period, to `length` samples by padding or cutting its DFT.

    The bin at half the lower rate counts as a negative frequency, so going up keeps both the
    samples and their power, and coming down undoes it exactly.
    """
    blocks = np.ascontiguousarray(blocks, np.complex64)
    rows, given = blocks.shape
    if rows % WIDTH == 0 == length % given and fast_sizes(given):
        return _oversample(blocks, *plan(given)[:2], phase_gains(given, length // given))
    import scipy.fft

    kept = min(given, length)
    positive, negative = (kept + 1) // 2, kept // 2
    spectra = scipy.fft.fft(blocks, norm="forward")
    resized = np.zeros((rows, length), np.complex64)
    resized[:, :positive] = spectra[:, :positive]
    resized[:, length - negative :] = spectra[:, given - negative :]
    return scipy.fft.ifft(resized, norm="forward", overwrite_x=True)


def resample_frame(blocks: Array, length: int) -> Array:
    """The same, with all the rows together as one period.

    At a ratio of 4, 8 or 16, only the step between the lowest rate and twice that needs DFTs, and
    then only for the samples halfway between.
    """
    rows, given = blocks.shape
    stream, size = np.ascontiguousarray(blocks, np.complex64).reshape(-1), rows * length
    if length in (4 * given, 8 * given, 16 * given):
        stream = halfband.double(stream, _advance(stream.size, 0.5)(stream))
        while stream.size < size:
            stream = halfband.double(stream[::2].copy(), stream[1::2].copy())
    elif given in (4 * length, 8 * length, 16 * length):
        while stream.size > 4 * size:
            stream = 2 * np.stack(halfband.halve(stream), axis=1).reshape(-1)
        stream, odd = halfband.halve(stream)
        stream += _advance(size, -0.5)(odd)
    elif length == 2 * given:
        stream = np.stack([stream, _advance(stream.size, 0.5)(stream)], axis=1)
    elif given == 2 * length:
        stream = (stream[::2] + _advance(size, -0.5)(stream[1::2].copy())) / 2
    else:
        stream = resample_blocks(stream[None], size)
    return stream.reshape(rows, length)


def block_spectra(blocks: Array, bins: Array, gain: float) -> Array:
    """`gain` times the chosen bins of each row's DFT. Negative bins count from the end."""
    blocks = np.ascontiguousarray(blocks, np.complex64)
    rows, length = blocks.shape
    if rows % WIDTH == 0 and bins.size >= WIDTH and fast_sizes(length):
        return _row_spectra(blocks, *plan(length), bins, float(gain))
    import scipy.fft

    return np.take(scipy.fft.fft(blocks), bins, axis=1) * np.float32(gain)


def _fast_loop(size: int) -> bool:
    return SHORTEST_LONG <= size <= _LONGEST and fast_sizes(size)


@lru_cache(maxsize=4)
def _groups(size: int) -> Array:
    return np.argsort(long_plan(size)[3][:: WIDTH * WIDTH]).astype(np.int64) * WIDTH * WIDTH


@lru_cache(maxsize=8)
def _advance(size: int, samples: float) -> LoopFilter:
    return LoopFilter(np.exp(2j * np.pi * samples * np.fft.fftfreq(size)))


@lru_cache(maxsize=8)
def phase_gains(size: int, ratio: int) -> Array:
    """The gains that advance a block by each fraction of a sample."""
    cycles = np.fft.fftfreq(size)[plan(size).bins]
    gains = np.exp(2j * np.pi * np.outer(np.arange(1, ratio) / ratio, cycles)) / size
    return gains.astype(np.complex64)


@kernel
def _oversample(blocks: Array, roots: Array, radices: Array, gains: Array) -> Array:
    rows, length = len(blocks), blocks.shape[1] * (len(gains) + 1)
    result = aligned(rows * length, np.complex64).reshape(rows, length)
    work, fine = aligned(length * WIDTH, np.complex64), aligned(length * WIDTH, np.complex64)
    size = blocks.shape[1] * WIDTH
    for row in range(0, rows, WIDTH):
        to_lanes(blocks, row, work)
        add_phases(work, fine, roots, radices, gains)
        for phase in range(len(gains) + 1):
            for i in range(0, size, WIDTH):
                store(fine, i * (len(gains) + 1) + phase * WIDTH, load(work, phase * size + i))
        from_lanes(fine, result, row)
    return result


@helper
def add_phases(work: Array, spare: Array, roots: Array, radices: Array, gains: Array) -> None:
    """Follow the blocks in the lanes of `work` with the same at each fraction of a sample."""
    size = gains.shape[1] * WIDTH
    steps(work, spare, 0, size, roots, radices, False)
    for phase in range(len(gains)):
        start = (phase + 1) * size
        for k in range(gains.shape[1]):
            store(work, start + k * WIDTH, load(spare, k * WIDTH) * repeat(gains[phase, k]))
        steps(work, work, start, size, roots, radices, True)


@kernel
def _row_spectra(
    blocks: Array, roots: Array, radices: Array, held: Array, bins: Array, gain: float
) -> Array:
    (rows, length), count = blocks.shape, bins.size
    result = aligned(rows * count, np.complex64).reshape(rows, count)
    work = aligned(length * WIDTH, np.complex64)
    chosen, places = aligned(count * WIDTH, np.complex64), np.empty(length, np.int64)
    for place in range(length):
        places[held[place]] = place * WIDTH
    for row in range(0, rows, WIDTH):
        to_lanes(blocks, row, work)
        steps(work, work, 0, work.size, roots, radices, False)
        for k in range(count):
            store(chosen, k * WIDTH, scale(load(work, places[bins[k]]), np.float32(gain)))
        from_lanes(chosen, result, row)
    return result
