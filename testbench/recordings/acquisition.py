"""Finding where in a looping waveform a recording lies, and on which carrier offset."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from instruments.waveform import Array
from testbench.recordings.resampling import looped, resample

SEARCH_PASSBAND = 0.37
"""A short filter serves for estimates, since the loop and the recording both pass through it."""

_LINE_LIMIT = 3.0


@dataclass(frozen=True)
class Lock:
    """Where a recording lies: loop sample `anchor + k` is at recording sample `time + k step`."""

    anchor: int
    time: float
    step: float
    turn: float
    """Carrier offset, in cycles per recorded sample."""
    dc: complex = 0j
    """The recorder's own offset, at 0 Hz."""
    leak: complex = 0j
    """The generator's carrier leakage, at the carrier offset."""

    def read(self, recording: Array, first: int, last: int) -> Array:
        """The recording at loop samples `anchor + first` up to `anchor + last`."""
        start = self.time + first * self.step
        samples = resample(
            recording,
            start,
            self.step,
            last - first,
            passband=SEARCH_PASSBAND,
            dc=self.dc,
            turn=self.turn,
        )
        samples -= np.complex64(self.leak)
        return samples

    def span(self, recorded: int, margin: float) -> tuple[int, int]:
        """The `first` and `last` that stay `margin` recorded samples inside both ends."""
        first = math.ceil((margin - self.time) / self.step)
        return first, math.floor((recorded - 1 - margin - self.time) / self.step) + 1


def acquire(loop: Array, recording: Array, step: float, length: int, max_offset: float) -> Lock:
    """Take `length` samples from the middle of the recording, and find their best match.

    This maximises the cross-ambiguity |Σ y[k] x*[n + k] exp(-2πj f k)| over every start n and
    over offsets f up to `max_offset` cycles per loop sample. There is always a best match:
    whether it is a true one is for the caller to judge.
    """
    length = min(length, int(recording.size / step))
    middle = Lock(0, (recording.size - 1) // 2, step, 0.0, dc=complex(recording.mean()))
    probe = middle.read(recording, -(length // 2), length - length // 2)
    size = 8 * 2 ** math.ceil(math.log2(length))
    hop = size - length
    rows = math.ceil(loop.size / hop)
    extended = looped(loop, 0, rows * hop + length)
    pieces = np.lib.stride_tricks.sliding_window_view(extended, size)[::hop]
    spectra = _without_lines(fft.fft(pieces)) if loop.size > size else fft.fft(pieces)
    conjugate = fft.fft(probe, size).conj()

    stride = size // (2 * length)  # offsets half a resolution cell apart lose under 1 dB
    steps = math.ceil(max_offset * size / stride)
    best = (-1.0, 0, 0)
    for shift in range(-steps * stride, steps * stride + 1, stride):
        match = np.abs(fft.ifft(spectra * np.roll(conjugate, -shift), overwrite_x=True)[:, :hop])
        start = int(match.argmax())
        best = max(best, (float(match.flat[start]), start, shift))
    _, start, shift = best
    anchor = (start + length // 2) % loop.size
    coarse = Lock(anchor, middle.time, step, shift / size / step, middle.dc)
    return _sharpen(coarse, loop, recording, 1 / length)


def _without_lines(spectra: Array) -> Array:
    """Cut spectral lines down: a unique word repeats in every block, so it would match them all."""
    magnitude = np.abs(spectra)
    limit = _LINE_LIMIT * np.quantile(magnitude[:: len(magnitude) // 8 + 1], 0.6) + 1e-6
    return spectra * (limit / np.maximum(magnitude, limit)).astype(np.float32)


def _sharpen(lock: Lock, loop: Array, recording: Array, width: float) -> Lock:
    """Improve the carrier offset, to within `width` of the first guess, on a longer stretch."""
    first, last = lock.span(recording.size, 0)
    first, last = max(first, -1024), min(last, 1024)
    known = looped(loop, lock.anchor + first, lock.anchor + last)
    size = 16384
    tones = np.abs(fft.fft(lock.read(recording, first, last) * known.conj(), size))
    offsets = fft.fftfreq(size)
    offset = offsets[np.where(np.abs(offsets) <= width, tones, -1).argmax()]
    return Lock(lock.anchor, lock.time, lock.step, lock.turn + offset / lock.step, lock.dc)
