"""Peak reducers that turn the data symbols before G, so the unique word's zeros survive."""

import itertools
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Literal, Protocol

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.kernels.elementwise import times_row
from testbench.kernels.peaks import oversampled_papr
from testbench.kernels.pts import PtsSearch
from testbench.kernels.randomness import fixed_bytes
from testbench.ofdm.block_format import BlockFormat
from testbench.ranges import Default, require_whole

MAX_CANDIDATES = 4096
MAX_PHASES = 64
_WHOLE_CIRCLE = 4096

Grouping = Literal["interleaved", "adjacent"]
SideInformation = Literal["ideal", "detected"]


class Reducer(Protocol):
    def rotations(self, symbols: int) -> Array:
        """The `(candidates, symbols)` unit factors to choose from."""

    def choose(self, symbols: Array, format: BlockFormat) -> Array:
        """For each block, the index of the candidate to send."""


@dataclass(frozen=True)
class Slm:
    """Selected mapping: the best of U fixed `sequences` of W `phases`, the first all ones.

    For a receiver to detect the choice, the phases come from the whole circle instead.
    """

    sequences: int = Default.SLM_SEQUENCES
    phases: int = Default.PHASES
    side_information: SideInformation = "ideal"

    def __post_init__(self) -> None:
        _require_side_information(self.side_information)
        require_whole("The number of SLM sequences (U)", self.sequences, 1, MAX_CANDIDATES)
        require_whole("The number of phases (W)", self.phases, 2, MAX_PHASES)

    def rotations(self, symbols: int) -> Array:
        return _slm_rotations(self, symbols)

    def choose(self, symbols: Array, format: BlockFormat) -> Array:
        return _try_each(self.rotations(symbols.shape[1]), symbols, format)


@dataclass(frozen=True)
class Pts:
    """Partial transmit sequences: V `subblocks`, all but the first turned by one of W `phases`."""

    subblocks: int = Default.PTS_SUBBLOCKS
    phases: int = Default.PHASES
    grouping: Grouping = "interleaved"
    side_information: SideInformation = "ideal"

    def __post_init__(self) -> None:
        _require_side_information(self.side_information)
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
        return _search(self, format)(symbols)


@lru_cache(maxsize=1)
def _search(pts: Pts, format: BlockFormat) -> PtsSearch:
    groups, ratio = pts.groups(format.symbols_per_block), format.system.oversampling
    return PtsSearch(format.pulses, format.word_samples, ratio, groups, _pts_phases(pts))


def _try_each(rotations: Array, symbols: Array, format: BlockFormat) -> Array:
    lowest, best = np.full(len(symbols), np.inf), np.zeros(len(symbols), np.int64)
    for index in range(len(rotations)):
        blocks = format.nyquist_blocks(times_row(symbols, rotations[index : index + 1]))
        ratios = oversampled_papr(blocks, format.system.oversampling)
        best[ratios < lowest], lowest = index, np.minimum(lowest, ratios)
    return best


@cache
def _phases(count: int) -> Array:
    return np.exp(2j * np.pi * np.arange(count) / count).round(12).astype(np.complex64)


@cache
def _pts_phases(pts: Pts) -> Array:
    """Evenly spaced, or for detection as nearly so as unlike phases allow.

    Square QAM looks the same after a quarter turn, so the W phases take W evenly spaced places
    within one. Each gets the place that moves it least.
    """
    if pts.side_information == "ideal":
        return _phases(pts.phases)
    from scipy.optimize import linear_sum_assignment

    count = pts.phases
    even = 4 * np.arange(count)  # in steps of a quarter turn over W
    moves = (np.arange(count) - even[:, None] + count // 2) % count - count // 2
    rows, places = linear_sum_assignment(moves**2 + 1e-3 * np.cos(np.add.outer(even, 1.3 * even)))
    steps = even + moves[rows, places]
    return _phases(4 * count)[steps - steps[0]]


def _require_side_information(kind: str) -> None:
    if kind not in ("ideal", "detected"):
        raise InputError(f"Unknown side_information {kind!r}. Use ideal or detected.")


@lru_cache(maxsize=4)
def _slm_rotations(slm: Slm, symbols: int) -> Array:
    words = fixed_bytes("slm", 4 * slm.sequences * symbols).view("<u4")
    phases = _WHOLE_CIRCLE if slm.side_information == "detected" else slm.phases
    digits = words.reshape(slm.sequences, symbols) % phases
    digits[0] = 0
    return _phases(phases)[digits]


@lru_cache(maxsize=4)
def _pts_rotations(pts: Pts, symbols: int) -> Array:
    digits = np.array(list(itertools.product([0], *[range(pts.phases)] * (pts.subblocks - 1))))
    return np.ascontiguousarray(_pts_phases(pts)[digits[:, pts.groups(symbols)]])
