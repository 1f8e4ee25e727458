"""The first lock: trying places, carriers and both senses of the spectrum until one holds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from scipy import fft

from instruments.waveform import Array
from testbench.recordings.acquisition import SEARCH_PASSBAND, Finder, Lock
from testbench.recordings.diagnosis import likely_centres, loud_places
from testbench.recordings.expectation import TapFit
from testbench.recordings.resampling import filter_reach, looped, resample
from testbench.recordings.tracking import (
    FILLED,
    SLOPE_REACH,
    Comparison,
    Match,
    Rates,
    derivative,
    lateness,
    total_power,
)

MIN_EXPLAINED = 1 / 3  # a hard limiter keeps 0.79; other data with the same unique word, about 0.1
MAX_SCATTER = 0.08

_PROBES = (256, 1024, 4096)
_WIDE_OFFSET = 0.12
"""In cycles per loop sample: how far a tilted spectrum may put its centre from the carrier."""
_BUDGET = 1e9
"""Starts times offsets, beyond which a longer probe is not tried."""
_MIN_EVIDENCE = 22.0
_SHORTEST_SEED = 256
_CLEARLY_BETTER = 0.6


@dataclass(frozen=True, eq=False)
class Seed:
    """A lock that holds for `span`, through a short filter that stands for multipath."""

    match: Match
    span: tuple[int, int]
    taps: Array
    unexplained: float
    """The share of the power that is left, allowing for what the taps absorb."""
    uneven: bool
    """Whether part of the span alone matches far better, as when a break lies in the rest."""
    swapped: bool = False

    @property
    def holds(self) -> bool:
        return self.match.explained >= 0.9 * MIN_EXPLAINED and self.match.scatter <= 2 * MAX_SCATTER


@dataclass(frozen=True, eq=False)
class Search:
    """A loop that fills `band` of its rate, and a recording with `step` samples to each of its."""

    loop: Array
    recording: Array
    step: float
    band: tuple[float, float]
    max_offset: float
    """Carrier offsets are sought this far from each likely centre, in cycles per loop sample."""
    reach: int
    """Taps on each side of the strongest path."""
    once: bool
    """Whether the loop may have been played just once."""

    def seed(self) -> Seed | None:
        """The first seed that holds, or else the best. A clean signal is found at the first try."""
        partial, dc = None, complex(self.recording.mean())
        for finder, time, centre, max_offset, swapped in self._trials():
            heard = self.recording.conj() if swapped else self.recording
            edge = finder.length * self.step / 2
            time = round(min(max(time, edge), max(heard.size - 1 - edge, heard.size / 2)))
            guess = Lock(0, time, self.step, centre, dc.conjugate() if swapped else dc)
            lock, share = finder.find(heard, guess, max_offset)
            if share * finder.length < min(12, finder.length / 4):
                continue
            if seed := self._best_seed(heard, lock, clear=share > 0.12):
                if seed.holds:
                    return replace(seed, swapped=swapped)
                if partial is None or seed.match.explained > partial.match.explained:
                    partial = seed
        return partial

    def _trials(self) -> Iterator[tuple[Finder, float, float, float, bool]]:
        """Each way to look, the likeliest and the cheapest first."""
        longest = int(self.recording.size / self.step)
        finder = cache(lambda probe: Finder(self.loop, min(probe, longest)))
        places = loud_places(self.recording, math.ceil(_PROBES[0] * self.step))
        low, high = (edge / self.step for edge in self.band)
        found = likely_centres(self.recording, high - low)
        narrow = self.max_offset

        def carriers(centres: list[float]) -> list[tuple[float, bool]]:
            both = [
                ((sign * centre - (low + high) / 2 + 0.5) % 1 - 0.5, sign < 0)
                for centre in centres
                for sign in (1, -1)
            ]
            return [(0.0 if abs(at) * self.step < narrow / 2 else at, flip) for at, flip in both]

        tuned = [(0.0, False), (0.0, True)]
        centred = abs(carriers(found)[0][0]) * self.step < _WIDE_OFFSET / 2
        likely = tuned + carriers(found[:1]) if centred else carriers(found[:1]) + tuned
        likely = list(dict.fromkeys(likely))
        if self.once:
            overlap = _envelope_overlap(self.loop, self.recording, self.step)
            length = min(_PROBES[0], longest)
            start = overlap[1] - length // 2
            near = Finder(self.loop, length, start - 3, start + 4)
            yield from ((near, overlap[0], at, narrow, flip) for at, flip in likely)
        ladder = [
            (_PROBES[0], places[:2], likely, narrow),
            (_PROBES[1], places[:1], likely, narrow),
            (_PROBES[0], places[2:], likely, narrow),
            (_PROBES[0], places[:2], carriers(found), _WIDE_OFFSET),
            (_PROBES[1], places[:1], carriers(found[:1]), _WIDE_OFFSET),
            (_PROBES[2], places[:1], likely[:2], narrow),
        ]
        for rung, (probe, times, centres, offset) in enumerate(ladder):
            affordable = 4 * probe * offset * self.loop.size < _BUDGET
            if rung == 0 or (affordable and probe < 4 * longest):
                for time, (centre, swapped) in product(times, centres):
                    yield finder(probe), time, centre, offset, swapped

    def _best_seed(self, recording: Array, lock: Lock, *, clear: bool) -> Seed | None:
        """Settle around the anchor, on less and less of it while a break seems to lie there.

        A poor seed is a sign of that if the probe's own match was `clear`.
        """
        margin = min(filter_reach(self.step, SEARCH_PASSBAND), recording.size / 5)
        low, high = lock.span(margin, recording.size - margin)
        half = max(1024, 32 * self.reach)
        best = self.settle(recording, lock, max(low, -half), min(high, half))
        while half >= _SHORTEST_SEED:
            poor = best is None or best.unexplained > 0.1
            if not ((clear and poor) or (best and best.uneven)):
                break
            for first, last in ((max(low, -half), 0), (0, min(high, half))):
                if last - first >= _SHORTEST_SEED:
                    seed = self.settle(recording, lock, first, last)
                    bar = _CLEARLY_BETTER * best.unexplained if best else 1
                    best = seed if seed and seed.holds and seed.unexplained < bar else best
            half //= 2
        return best

    def settle(self, recording: Array, lock: Lock, first: int, last: int) -> Seed | None:
        """Fit the taps and improve the lock by turns. None if chance would match as well."""
        distinct = min(last - first, self.loop.size)
        reach, pad = min(self.reach, distinct // 10), SLOPE_REACH
        known = looped(
            self.loop, lock.anchor + first - reach - pad, lock.anchor + last + reach + pad
        )
        fit = TapFit(known[pad:-pad], reach)
        for attempt in range(12):
            heard = lock.read(recording, first, last)
            taps = fit.taps(heard)
            model = np.convolve(known, taps, "valid")
            size = math.sqrt(
                total_power(model) / (total_power(known[reach : known.size - reach]) + 1e-30)
            )
            if not size > 1e-15:
                return None
            model, taps = model / np.float32(size), taps / np.float32(size)
            compared = Comparison.of(lock, first, heard, model[pad:-pad], derivative(model))
            match = compared.improved(Rates(self.step))
            late = lateness(known[reach : known.size - reach], heard)
            evidence = _evidence(match.explained, distinct, taps.size)
            if evidence < (_MIN_EVIDENCE if attempt > 1 else _MIN_EVIDENCE / 4):
                return None
            if attempt == 11 or (match.settled and abs(late) < 0.02):
                break
            lock = match.lock.moved(late=late)
        if evidence < _MIN_EVIDENCE:
            return None
        whole = fit.unexplained(heard)
        uneven = fit.least_unexplained(heard) < _CLEARLY_BETTER**3 * whole
        return Seed(match, (first, last), taps, whole, uneven)


def _envelope_overlap(loop: Array, recording: Array, step: float) -> tuple[float, int]:
    """For a waveform that was played once: a recorded time where it is loud, and its sample there.

    The envelopes are compared, which neither a carrier offset nor a mirrored spectrum changes.
    """
    centre = likely_centres(recording, min(0.8 / step, 1))[0]
    count, dc = int(recording.size / step), complex(recording.mean())
    heard = np.abs(resample(recording, 0, step, count, passband=0.37, dc=dc, turn=centre))
    known = np.abs(loop)
    size = fft.next_fast_len(known.size + count, real=True)
    cross = fft.rfft(heard - heard.mean(), size) * fft.rfft(known - known.mean(), size).conj()
    peak = int(fft.irfft(cross, size).argmax())
    lag = peak if peak < count else max(peak - size, 1 - known.size)
    first = max(-lag, 0)
    shared = loop[first : count - lag]
    sample = first + round(loud_places(shared, _PROBES[0])[0])
    return (sample + lag) * step, sample


def _evidence(explained: float, samples: int, taps: int) -> float:
    """-ln of the chance that unrelated samples would be explained as well.

    It is Chernoff's bound on the beta distribution of the share that `taps` regressors explain.
    """
    freedom = FILLED * samples
    chance = (taps + 2) / freedom
    if explained <= chance:
        return 0.0
    left = max(1 - explained, 1e-12)
    return freedom * (
        chance * math.log(chance / explained) + (1 - chance) * math.log((1 - chance) / left)
    )
