"""Finding an analyzer's own compression, by repeating a capture with more attenuation.

A floor measured through a cable cannot show it, because the analyzer then sees a weaker signal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar

import numpy as np
from scipy import fft

from instruments.errors import InstrumentError
from instruments.waveform import Array

ATTENUATED = (
    "The analyzer was compressing, as a capture with more attenuation showed, so the extra "
    "attenuation was kept."
)
COMPRESSING = (
    "The analyzer's own compression, or the noise that comes with avoiding it, may move ACLR by "
    "over 0.2 dB. Use an analyzer with more dynamic range or, before a Pluto, more attenuation."
)
UNCHECKED = (
    "The analyzer is at the top of its range, so it could not be checked for compression. Use a "
    "larger output attenuator."
)
_STEP_DB = 10.0
"""The coarsest step of any attenuator."""
_LEAST_STEP_DB = 3.0
_MOST_STEPS = 3
_EVIDENCE = 25.0
_NEGLIGIBLE = 10 ** (-80 / 10)
_TOLERATED = 10 ** (0.2 / 20) - 1
_CLEAN_HOLDS_FOR_DB = 6.0
_SAME_LEVEL_DB = 3.0
_SAME_ACLR_DB = 6.0


class BuriedError(InstrumentError):
    """What was played cannot be found in a record."""


class Recorded(Protocol):
    @property
    def period(self) -> Array:
        """One period, aligned with what was sent."""

    @property
    def spare_db(self) -> float:
        """How much higher the analyzer's range could have been."""

    @property
    def fill_db(self) -> float:
        """The mean power over the range, leaving out any extra attenuation."""


R = TypeVar("R", bound=Recorded)


@dataclass(frozen=True)
class Verdict:
    """What a check found. The rest are relative to the main channel."""

    drive_dbm: float
    fill_db: float
    leakage: float
    """Amplitude in the worse adjacent channel."""
    extra_db: float = 0.0
    """The attenuation to add."""
    adjacent: float = 0.0
    in_band: float = 0.0
    """Amplitudes of the analyzer's distortion that remains."""
    noise: float = 0.0
    """The power in one channel that `extra_db` adds."""
    checked: bool = True

    def covers(self, other: "Verdict") -> bool:
        """Whether it holds for the conditions of one that has yet to be reached."""
        harder_db, fuller_db = other.drive_dbm - self.drive_dbm, other.fill_db - self.fill_db
        if self.checked and not self.adjacent:
            return harder_db <= _CLEAN_HOLDS_FOR_DB and fuller_db <= _SAME_LEVEL_DB
        same_aclr = abs(20 * math.log10(other.leakage / self.leakage)) <= _SAME_ACLR_DB
        return same_aclr and max(abs(harder_db), abs(fuller_db)) <= _SAME_LEVEL_DB


@dataclass(eq=False)
class CompressionWatch:
    """Checks each drive once, for all the amplifiers that share a bench."""

    extra_db: float = 0.0
    """The attenuation that the last record kept."""
    _verdicts: list[Verdict] = field(default_factory=list)

    def record(
        self, take: Callable[[float], R], drive_dbm: float, channels: tuple[float, float]
    ) -> tuple[R, dict[str, float], list[str]]:
        """A record, with readings and notes. `take` makes one with so much extra attenuation.

        `channels` are the width and offset, as fractions of the sample rate. The readings say how
        far below the main channel the analyzer's remaining error lies.
        """
        record = take(self.extra_db)
        masks = _masks(record.period.size, *channels)
        present = Verdict(drive_dbm, record.fill_db, _leakage(record.period, masks))
        verdict = next((known for known in self._verdicts if known.covers(present)), None)
        if verdict is None:
            first = take(0.0) if self.extra_db else record
            record, verdict = _check(take, first, present, masks)
            self._verdicts.append(verdict)
        elif verdict.extra_db != self.extra_db:
            record = take(verdict.extra_db)
        self.extra_db = verdict.extra_db
        if not verdict.adjacent:
            return record, {}, [] if verdict.checked else [UNCHECKED]
        leakage = _leakage(record.period, masks)
        error = verdict.adjacent + leakage - math.sqrt(max(leakage**2 - verdict.noise, 0.0))
        readings = {
            "compression_aclr_db": -20 * math.log10(error),
            "compression_evm_db": 20 * math.log10(verdict.in_band + math.sqrt(verdict.noise)),
        }
        notes = [ATTENUATED] * bool(verdict.extra_db) + [COMPRESSING] * (
            error > _TOLERATED * leakage
        )
        return record, readings, notes


def _check(
    take: Callable[[float], R], record: R, verdict: Verdict, masks: Array
) -> tuple[R, Verdict]:
    """Add attenuation for as long as it removes more distortion than it adds noise."""
    for _ in range(_MOST_STEPS):
        step_db = min(_STEP_DB, record.spare_db)
        if step_db < _LEAST_STEP_DB:
            return record, replace(verdict, checked=bool(verdict.extra_db))
        try:
            gentler = take(verdict.extra_db + step_db)
        except BuriedError:  # so weak a signal compresses nothing
            break
        adjacent, in_band, noise = _difference(record.period, gentler.period, masks)
        if not adjacent:
            break
        # A Pluto's distortion falls only dB for dB with its gain, and any other's faster.
        kept = 10 ** (-step_db / 20)
        adjacent, in_band, removed = adjacent / (1 - kept), in_band / (1 - kept), adjacent
        leakage = _leakage(record.period, masks)
        if removed < max(noise / (2 * leakage), _TOLERATED / 4 * leakage):
            return record, replace(verdict, adjacent=adjacent, in_band=in_band)
        record, verdict = (
            gentler,
            replace(
                verdict,
                extra_db=verdict.extra_db + step_db,
                adjacent=adjacent * kept,
                in_band=in_band * kept,
                noise=noise,
            ),
        )
    return record, verdict


def _masks(size: int, width: float, offset: float) -> Array:
    """The lines of the main, lower and upper channels."""
    return np.abs(fft.fftfreq(size) - np.array([[0.0], [-offset], [offset]])) <= width / 2


def _leakage(period: Array, masks: Array) -> float:
    main, *sides = masks @ np.abs(fft.fft(period)).astype(float) ** 2
    return math.sqrt(max(*sides, 1e-20 * main) / main)


def _difference(usual: Array, gentler: Array, masks: Array) -> tuple[float, float, float]:
    """The distortion that `usual` has beyond `gentler`: adjacent and in-band amplitude, or zeros.

    Then the power that noise adds to one channel. Distortion is the part of their difference in
    the adjacent channels that x |x|² and x |x|⁴ explain, which noise is not.
    """
    x = usual.astype(complex) / np.sqrt(np.mean(np.abs(usual) ** 2))
    main, sides = masks[0], masks[1] | masks[2]
    a, b, *terms = fft.fft([x, gentler, x * np.abs(x) ** 2, x * np.abs(x) ** 4])
    power = np.vdot(a[main], a[main]).real
    basis = np.transpose([term - a * np.vdot(a[main], term[main]) / power for term in terms])
    change = (a - b * power / np.vdot(a[main], b[main]))[sides]
    distortion = basis @ np.linalg.lstsq(basis[sides], change)[0]
    in_band, *adjacent = masks @ np.abs(distortion) ** 2 / power
    noise = np.sum(np.abs(change - distortion[sides]) ** 2) / power
    if sum(adjacent) < max(_EVIDENCE * noise / sides.sum(), _NEGLIGIBLE):
        return 0.0, 0.0, noise / 2
    return math.sqrt(max(adjacent)), math.sqrt(in_band), noise / 2
