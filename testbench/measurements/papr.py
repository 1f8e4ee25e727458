"""The distribution of each block's peak-to-average power ratio."""

from dataclasses import dataclass, field

import numpy as np

from instruments.waveform import Array, Waveform
from testbench.kernels.peaks import block_papr
from testbench.measurements.chain import Chain
from testbench.measurements.runner import Runner, Tally
from testbench.measurements.statistics import Estimate, exceeded_level
from testbench.ranges import Default, require_between
from testbench.roles.bench import Bench

_BIN_DB = 0.01
_BINS = 4300  # anything higher counts as 43 dB
_EDGES_DB = np.arange(_BINS + 1) * _BIN_DB


@dataclass(frozen=True, eq=False)
class Papr:
    """A histogram of PAPR in steps of 0.01 dB."""

    counts: Array = field(repr=False)

    @property
    def blocks(self) -> int:
        return int(self.counts.sum())

    def at(self, probability: float) -> Estimate:
        """The PAPR in dB that this share of blocks exceeds."""
        require_between("The CCDF probability", probability, 1e-12, 0.999)
        return exceeded_level(self.counts, _EDGES_DB, probability)

    def ccdf(self) -> tuple[Array, Array]:
        """Levels in dB, and the share of blocks above each, as far as any block reached."""
        above = np.cumsum(self.counts[::-1])[::-1] / self.blocks
        occupied = np.flatnonzero(self.counts)
        span = slice(occupied[0], occupied[-1] + 1)
        return _EDGES_DB[span], above[span]


def papr_counts(blocks: Array, by_sample: bool = False) -> Array:
    """The histogram of `(blocks, samples)`. A waveform with no blocks gives that of its samples."""
    if by_sample:
        ratios = np.abs(blocks.reshape(-1)) ** 2 / Waveform(blocks, 1).mean_power
    else:
        ratios = block_papr(blocks)
    bins = 10 * np.log10(np.fmax(ratios, 1)) / _BIN_DB
    return np.bincount(np.minimum(bins, _BINS - 1).astype(int), minlength=_BINS)


class _PaprJob(Chain):
    def tally(self, frame: int, wanted: Array) -> Tally:
        bits, sent = self.transmit(frame)
        return {"counts": papr_counts(sent.waveform.samples, by_sample=not bits.size)}


def measure_papr(
    bench: Bench, *, blocks: int = Default.PAPR_BLOCKS, seed: int = 0, runner: Runner | None = None
) -> Papr:
    """PAPR at the transmitter's output: peak over mean power of each oversampled block."""
    job = _PaprJob.of(bench, blocks, seed, drive=False)
    return Papr((runner or Runner()).total(job)["counts"])
