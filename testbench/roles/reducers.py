"""Peak reducers that turn the data symbols before G, so the unique word's zeros survive."""

import itertools
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, Protocol

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.signals.block_format import BlockFormat
from testbench.signals.peaks import block_papr, candidate_peaks
from testbench.signals.randomness import fixed_bytes
from testbench.signals.system import require_whole

MAX_CANDIDATES = 4096
MAX_PHASES = 64

Grouping = Literal["interleaved", "adjacent"]


class Reducer(Protocol):
    def rotations(self, symbols: int) -> Array:
        """The `(candidates, symbols)` unit factors to choose from."""

    def choose(self, symbols: Array, format: BlockFormat) -> Array:
        """For each block, the index of the candidate to send."""


@dataclass(frozen=True)
class Slm:
    """Selected mapping: the best of U fixed `sequences` of W `phases`, the first all ones."""

    sequences: int = 4
    phases: int = 4

    def __post_init__(self) -> None:
        require_whole("The number of SLM sequences (U)", self.sequences, 1, MAX_CANDIDATES)
        require_whole("The number of phases (W)", self.phases, 2, MAX_PHASES)

    def rotations(self, symbols: int) -> Array:
        return _slm_rotations(self, symbols)

    def choose(self, symbols: Array, format: BlockFormat) -> Array:
        return _try_each(self.rotations(symbols.shape[1]), symbols, format)


@dataclass(frozen=True)
class Pts:
    """Partial transmit sequences: V `subblocks`, all but the first turned by one of W `phases`."""

    subblocks: int = 4
    phases: int = 4
    grouping: Grouping = "interleaved"

    def __post_init__(self) -> None:
        require_whole("The number of PTS subblocks (V)", self.subblocks, 1, 13)
        require_whole("The number of phases (W)", self.phases, 2, MAX_PHASES)
        if (count := self.phases ** (self.subblocks - 1)) > MAX_CANDIDATES:
            raise InputError(
                f"PTS with V = {self.subblocks} and W = {self.phases} has {count:,} candidates a "
                f"block, over the limit of {MAX_CANDIDATES:,}. Lower subblocks or phases."
            )
        if self.grouping not in ("interleaved", "adjacent"):
            raise InputError(f"Unknown grouping {self.grouping!r}. Use interleaved or adjacent.")

    def groups(self, symbols: int) -> Array:
        """The subblock of each data symbol."""
        if self.subblocks > symbols:
            raise InputError(f"{symbols} data symbols cannot fill {self.subblocks} PTS subblocks.")
        index = np.arange(symbols)
        if self.grouping == "interleaved":
            return index % self.subblocks
        return index * self.subblocks // symbols

    def rotations(self, symbols: int) -> Array:
        return _pts_rotations(self, symbols)

    def choose(self, symbols: Array, format: BlockFormat) -> Array:
        # The lowest peak is the lowest PAPR only if turning leaves a block's energy alone.
        if self.subblocks == 1 or not format.generator.orthonormal:
            return _try_each(self.rotations(symbols.shape[1]), symbols, format)
        groups = self.groups(symbols.shape[1])
        parts = np.empty((self.subblocks, len(symbols), format.system.carriers), np.complex64)
        for group, part in enumerate(parts):
            np.matmul(symbols[:, groups == group], format.pulses[groups == group], out=part)
        parts[0] += format.word_samples
        fine = format.oversample_alone(parts.reshape(-1, parts.shape[2]))
        peaks = candidate_peaks(fine.reshape(*parts.shape[:2], -1), _phases(self.phases))
        return peaks.argmin(axis=1)


def _try_each(rotations: Array, symbols: Array, format: BlockFormat) -> Array:
    ratios = [
        block_papr(format.oversample_alone(format.nyquist_blocks(symbols * rotation)))
        for rotation in rotations
    ]
    return np.argmin(ratios, axis=0)


def _phases(count: int) -> Array:
    return np.exp(2j * np.pi * np.arange(count) / count).round(12).astype(np.complex64)


@lru_cache(maxsize=4)
def _slm_rotations(slm: Slm, symbols: int) -> Array:
    words = fixed_bytes("slm", 4 * slm.sequences * symbols).view("<u4")
    digits = words.reshape(slm.sequences, symbols) % slm.phases
    digits[0] = 0
    return _phases(slm.phases)[digits]


@lru_cache(maxsize=4)
def _pts_rotations(pts: Pts, symbols: int) -> Array:
    digits = np.array(list(itertools.product([0], *[range(pts.phases)] * (pts.subblocks - 1))))
    return np.ascontiguousarray(_phases(pts.phases)[digits[:, pts.groups(symbols)]])
