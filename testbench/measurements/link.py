"""The Eb/N0 that a bench needs for a given BER."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy import special

from instruments.waveform import Array
from testbench.measurements.ber import BerJob, BerPoint, Method, prepared
from testbench.measurements.chain import KEPT_FRAMES
from testbench.measurements.frames import Frame
from testbench.measurements.runner import Runner, Tally
from testbench.measurements.statistics import Estimate
from testbench.ranges import Default
from testbench.roles.bench import Bench

_COARSE_DB = tuple(map(float, range(-4, 61, 4)))
_SURELY = 1.2
_PASSES = 16
_FEWEST_DRAWS = 1024
_MOST_BLOCKS = 250_000
_HALF_SPANS_DB = (0.75, 2.0, 6.0)


@dataclass(frozen=True, eq=False)
class _LinkJob(BerJob):
    """Sends the same frames through new channels and noise, so that a rig plays each just once."""

    passes: int = 1
    ber: float = Default.LINK_BER
    kept: dict[int, Frame] = field(default_factory=dict)

    @property
    def frames(self) -> int:
        return super().frames * self.passes

    def frame(self, index: int) -> Frame:
        index %= super().frames
        found = self.kept.get(index) or super().frame(index)
        if index < KEPT_FRAMES:
            self.kept[index] = found
        return found

    def wanted(self, total: Tally) -> Array:
        """A point stops for good once another surely lies between it and the crossing."""
        if not total:
            return np.ones(len(self.ebn0_db), bool)
        points = self.points(total)
        wanted = np.array([point.blocks == total["blocks"] for point in points])
        wanted[:-1] &= [point.ber_low <= _SURELY * self.ber for point in points[1:]]
        wanted[1:] &= [point.ber_high >= self.ber / _SURELY for point in points[:-1]]
        return wanted


def link_blocks(blocks: int, ber: float) -> int:
    """A lower BER needs more data."""
    return max(blocks, min(math.ceil(blocks * Default.LINK_BER / ber), _MOST_BLOCKS))


def required_ebn0(
    bench: Bench, ber: float, *, method: Method, blocks: int, seed: int, runner: Runner
) -> Estimate:
    """In dB. It has no value if the error floor lies above `ber`, or the channel has no noise."""
    blocks = link_blocks(blocks, ber)
    job = _LinkJob.of(prepared(bench, method, runner), blocks, seed)
    job = replace(job, semi_analytic=method == "semi-analytic", ber=ber)
    least = -(-_FEWEST_DRAWS // max(blocks, 16))

    def measure(ebn0_db: Sequence[float], passes: int, name: str) -> tuple[BerPoint, ...]:
        part = replace(job, ebn0_db=tuple(ebn0_db), passes=passes)
        return part.points(runner.within(name).total(part))

    guess = _crossing(measure(_COARSE_DB, least, "link"), ber).value
    if guess is None:
        return Estimate(None)
    for half_db in _HALF_SPANS_DB:
        ends = guess - half_db, guess + half_db
        found = _crossing(measure(ends, max(_PASSES, 4 * least), f"link {half_db:g}"), ber)
        if found.value is not None:
            break
    return found


def _crossing(points: Sequence[BerPoint], ber: float) -> Estimate:
    """Where the line between two points first falls to `ber`."""
    for above, below in pairwise(points):
        if above.ber > ber >= below.ber:
            low, high = _straight(above.ber), _straight(below.ber or min(below.ber_high, ber) / 2)
            slope = (high - low) / (below.ebn0_db - above.ebn0_db)
            value = above.ebn0_db + (_straight(ber) - low) / slope
            doubts = [_straight(p.ber) - _straight(p.ber_high) for p in (above, below) if p.ber]
            half_db = float(np.mean(doubts)) / slope
            return Estimate(value, value - half_db, value + half_db)
    return Estimate(None)


def _straight(ber: float) -> float:
    """The Q-function's argument in dB, which on a BER curve is nearly a straight line."""
    return 20 * math.log10(-special.ndtri(min(ber, 0.45)))
