"""Resampling the pieces of a recording onto the reference's own time grid."""

import math
from dataclasses import dataclass, replace

import numpy as np

from instruments.waveform import Array
from testbench.recordings.resampling import filter_reach, looped
from testbench.recordings.splitting import Piece, continuation

_EXCERPT_PIECES = 32


@dataclass(frozen=True, eq=False)
class Grid:
    """A reference with `decimation` samples to each of the search's loop."""

    recording: Array
    expected: Array
    """The loop as the link passes it."""
    decimation: float
    passband: float
    late: float
    """Loop samples by which the strongest path is later than the pieces' locks."""

    def time(self, piece: Piece, sample: int) -> float:
        """When a reference sample is in the recording."""
        return piece.lock.at(sample / self.decimation - piece.lock.anchor + self.late)

    def whole(self, piece: Piece) -> tuple[Array, int]:
        """The piece with a gain of 1, and the reference's index of its first sample.

        Near each end the filter reads past the piece. It finds the expected signal there, where
        zeros or a break would spoil the first and the last block.
        """
        first, last = self._span(piece)
        lock, step = piece.lock, piece.lock.step / self.decimation
        pad = filter_reach(step, self.passband) + math.ceil(step) + 2
        padded = np.concatenate(
            [
                continuation(piece.match, self.expected, piece.low - pad, pad, 0),
                self.recording[piece.low : piece.high],
                continuation(piece.match, self.expected, piece.high, pad, 1),
            ]
        )
        shift = piece.low - pad
        lock, start = replace(lock, time=lock.time - shift), self.time(piece, first) - shift
        return lock.sample(padded, start, step, last - first, self.passband), first

    def excerpts(self, pieces: list[Piece], known: Array, count: int) -> list[Array]:
        """About `count` samples from the longest pieces, in rows as `Residuals` takes them."""
        excerpts = []
        for piece in sorted(pieces, key=lambda piece: -piece.size)[:_EXCERPT_PIECES]:
            first, last = self._span(piece)
            size = min(last - first - 2 * min(32, (last - first) // 4), count)
            first += (last - first - size) // 2
            lock, step = piece.lock, piece.lock.step / self.decimation
            pad = filter_reach(step, self.passband) + 1
            low = max(math.floor(self.time(piece, first)) - pad, piece.low)
            raw = self.recording[low : min(low + math.ceil(size * step) + 2 * pad, piece.high)]
            raw, start = raw - np.complex64(lock.dc), self.time(piece, first) - low
            lock = replace(lock, time=lock.time - low, dc=0j)
            rows = [lock.sample(r, start, step, size, self.passband) for r in (raw, raw.conj())]
            excerpts.append(np.array([looped(known, first, first + size), *rows]))
            if (count := count - size) < 1024:
                break
        return excerpts

    def _span(self, piece: Piece) -> tuple[int, int]:
        origin, step = self.time(piece, 0), piece.lock.step / self.decimation
        # Each recorded sample stands for the time up to the next, which a finer grid can use.
        last = math.ceil((piece.high - min(step, 1) / 2 - origin) / step)
        return math.ceil((piece.low - 0.5 - origin) / step), last
