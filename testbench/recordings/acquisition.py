"""Finding where in a looping waveform a short probe of a recording lies, and on which carrier."""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from instruments.waveform import Array
from testbench.recordings.resampling import looped, resample

SEARCH_PASSBAND = 0.37
"""A short filter serves for estimates, since the loop and the recording both pass through it."""

_LINE_LIMIT = 3.0


@dataclass(frozen=True)
class Lock:
    """Where a recording lies: loop sample `anchor + k` is at recording sample `time + k step`.

    recording[m] = dc + gain exp(2πj turn (m - time)) (loop + leak)
    """

    anchor: int
    time: float
    step: float
    turn: float
    """Carrier offset, in cycles per recorded sample."""
    dc: complex = 0j
    """The recorder's own offset, at 0 Hz."""
    leak: complex = 0j
    """The generator's carrier leakage, at the carrier offset."""
    gain: complex = 1

    @property
    def hears_dc(self) -> bool:
        """Whether 0 Hz is in the search's band. If not, the recording's mean is its DC."""
        return abs(self.turn * self.step) < 0.5

    def read(self, recording: Array, first: int, last: int) -> Array:
        """The recording at loop samples `anchor + first` up to `anchor + last`."""
        return self.sample(recording, self.at(first), self.step, last - first, SEARCH_PASSBAND)

    def sample(
        self, recording: Array, start: float, step: float, count: int, passband: float
    ) -> Array:
        """The recording, less offsets and gain, at `count` of its own times from `start`."""
        samples = resample(
            recording, start, step, count, passband=passband, dc=self.dc, turn=self.turn
        )
        samples *= np.complex64(cmath.exp(2j * math.pi * self.turn * self.time) / self.gain)
        samples -= np.complex64(self.leak)
        return samples

    def at(self, sample: float) -> float:
        """When loop sample `anchor + sample` is in the recording."""
        return self.time + sample * self.step

    def span(self, low: float, high: float) -> tuple[int, int]:
        """The `first` and `last` that stay within recorded samples `low` up to `high`."""
        first = math.ceil((low - self.time) / self.step)
        return first, math.floor((high - 1 - self.time) / self.step) + 1

    def moved(self, samples: int = 0, late: float = 0.0) -> "Lock":
        """The same carrier, anchored `samples` on, with the loop `late` samples later."""
        shift = (samples + late) * self.step
        gain = self.gain * cmath.exp(2j * math.pi * self.turn * shift)
        return replace(self, anchor=self.anchor + samples, time=self.time + shift, gain=gain)


class Finder:
    """Matches probes of `length` samples against a loop, from sample `first` up to `last`."""

    def __init__(self, loop: Array, length: int, first: int = 0, last: int | None = None) -> None:
        self._loop, self._first, self.length = loop, first, length
        self._starts = loop.size if last is None else last - first
        self._size = size = 8 * 2 ** math.ceil(math.log2(length))
        hop = size - length
        extended = looped(loop, first, first + math.ceil(self._starts / hop) * hop + length)
        spectra = fft.fft(np.lib.stride_tricks.sliding_window_view(extended, size)[::hop])
        self._spectra = _without_lines(spectra) if self._starts > size else spectra

    def find(self, recording: Array, guess: Lock, max_offset: float) -> tuple[Lock, float]:
        """The best match of the probe around `guess.time`, and the share of it that this explains.

        This maximises the cross-ambiguity |Σ y[k] x*[n + k] exp(-2πj f k)| over every start n and
        over offsets f up to `max_offset` cycles per loop sample. There is always a best match:
        whether it is a true one is for the caller to judge.
        """
        length, size = self.length, self._size
        probe = guess.read(recording, -(length // 2), length - length // 2)
        probe -= probe.mean()
        conjugate = fft.fft(probe, size).conj()
        stride = size // (2 * length)  # offsets half a resolution cell apart lose under 1 dB
        steps = math.ceil(max_offset * size / stride)
        best = (-1.0, 0, 0)
        for shift in range(-steps * stride, steps * stride + 1, stride):
            match = fft.ifft(self._spectra * np.roll(conjugate, -shift), overwrite_x=True)
            heights = np.abs(match[:, : size - length]).reshape(-1)[: self._starts]
            start = int(heights.argmax())
            best = max(best, (float(heights[start]), start, shift))
        _, start, shift = best
        start += self._first
        times = np.arange(length) - length // 2
        known = looped(self._loop, start, start + length)
        offset = shift / size
        if steps:
            offset += _tone(probe * known.conj() * np.exp(-2j * np.pi * offset * times))
        cross = complex(np.vdot(known, probe * np.exp(-2j * np.pi * offset * times)))
        energy = float(np.vdot(known, known).real) + 1e-30
        lock = replace(
            guess,
            anchor=(start + length // 2) % self._loop.size,
            turn=guess.turn + offset / guess.step,
            gain=guess.gain * (cross / energy or 1),
        )
        return lock, abs(cross) ** 2 / energy / (float(np.vdot(probe, probe).real) + 1e-30)


def _without_lines(spectra: Array) -> Array:
    """Cut spectral lines down: a unique word repeats in every block, so it would match them all."""
    magnitude = np.abs(spectra)
    limit = _LINE_LIMIT * np.quantile(magnitude[:: len(magnitude) // 8 + 1], 0.6) + 1e-6
    return spectra * (limit / np.maximum(magnitude, limit)).astype(np.float32)


def _tone(samples: Array) -> float:
    """The strongest frequency within a resolution cell of zero, in cycles per sample."""
    offsets = fft.fftfreq(32 * samples.size)
    heights = np.abs(fft.fft(samples, offsets.size))
    return float(offsets[np.where(np.abs(offsets) <= 1 / samples.size, heights, -1).argmax()])
