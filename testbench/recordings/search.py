"""The first lock: trying places, carriers and both senses of the spectrum until one holds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise, product

import numpy as np
from scipy import fft
from scipy.linalg import cho_factor, cho_solve

from instruments.waveform import Array
from testbench.recordings.acquisition import SEARCH_PASSBAND, Finder, Lock
from testbench.recordings.diagnosis import likely_centres, loud_places
from testbench.recordings.resampling import filter_reach, looped, resample
from testbench.recordings.tracking import (
    FILLED,
    SLOPE_REACH,
    Comparison,
    Match,
    Rates,
    derivative,
    lateness,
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

    def seed(self, overlap: tuple[float, int] | None) -> Seed | None:
        """The first seed that holds, or else the best. A clean signal is found at the first try.

        `overlap` is a time in the recording, and the loop sample that is thought to be there.
        """
        partial, dc = None, complex(self.recording.mean())
        for finder, time, centre, max_offset, swapped in self._trials(overlap):
            heard = self.recording.conj() if swapped else self.recording
            edge = finder.length * self.step / 2
            time = round(min(max(time, edge), max(heard.size - 1 - edge, heard.size / 2)))
            guess = Lock(0, time, self.step, centre, dc.conjugate() if swapped else dc)
            lock, share = finder.find(heard, guess, max_offset)
            if share * finder.length < min(12, finder.length / 4):
                continue
            if seed := self._best_seed(heard, lock, narrow=share > 0.2):
                if seed.holds:
                    return replace(seed, swapped=swapped)
                if partial is None or seed.match.explained > partial.match.explained:
                    partial = seed
        return partial

    def _trials(
        self, overlap: tuple[float, int] | None
    ) -> Iterator[tuple[Finder, float, float, float, bool]]:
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
        if overlap:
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

    def _best_seed(self, recording: Array, lock: Lock, *, narrow: bool) -> Seed | None:
        """Settle around the anchor, on less and less of it while a break seems to lie there."""
        margin = min(filter_reach(self.step, SEARCH_PASSBAND), recording.size / 5)
        low, high = lock.span(margin, recording.size - margin)
        half = max(1024, 32 * self.reach)
        best = self.settle(recording, lock, max(low, -half), min(high, half))
        while narrow and half >= _SHORTEST_SEED:
            if best and not best.uneven and best.unexplained < 0.1:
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
        fit = _TapFit(known[pad:-pad], reach)
        for attempt in range(12):
            heard = lock.read(recording, first, last)
            taps = fit.taps(heard)
            model = np.convolve(known, taps, "valid")
            size = math.sqrt(_energy(model) / (_energy(known[reach : known.size - reach]) + 1e-30))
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
        whole, *parts = fit.unexplained(heard)
        uneven = min(parts) < _CLEARLY_BETTER**3 * whole
        return Seed(match, (first, last), taps, whole, uneven)


class _TapFit:
    """Least-squares taps from `known`, which runs `reach` samples longer at each end."""

    def __init__(self, known: Array, reach: int) -> None:
        delayed = np.lib.stride_tricks.sliding_window_view(known, 2 * reach + 1)[:, ::-1]
        # Less their means, so that the filter cannot pass off DC as part of a unique word's own.
        self._delayed = delayed - delayed.mean(axis=0, dtype=np.complex128)
        parts = int(np.clip(len(delayed) // _SHORTEST_SEED, 1, 4))
        edges = np.linspace(0, len(delayed), parts + 1).astype(int)
        self._parts = [slice(*pair) for pair in pairwise(edges)]
        self._grams = [self._delayed[part].conj().T @ self._delayed[part] for part in self._parts]
        gram = np.sum(self._grams, axis=0)
        self._ridge = (1e-8 * gram[0, 0].real + 1e-20) * np.eye(len(gram))
        self._factor = cho_factor(gram + self._ridge)

    def taps(self, heard: Array) -> Array:
        return cho_solve(self._factor, (heard.conj() @ self._delayed).conj()).astype(np.complex64)

    def unexplained(self, heard: Array) -> list[float]:
        """The share of power that is left in the whole, and in each part with taps of its own."""
        heard = heard - heard.mean()
        fits = [(slice(None), self.taps(heard))]
        for part, gram in zip(self._parts, self._grams, strict=True):
            cross = (heard[part].conj() @ self._delayed[part]).conj()
            fits.append((part, np.linalg.solve(gram + self._ridge, cross)))
        shares = []
        for part, taps in fits:
            left = _energy(heard[part] - self._delayed[part] @ taps)
            spare = max(1 - taps.size / (FILLED * heard[part].size), 0.1)
            shares.append(left / spare / (_energy(heard[part]) + 1e-30) + 1e-7)
        return shares


def envelope_overlap(loop: Array, recording: Array, step: float) -> tuple[float, int]:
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


def _energy(samples: Array) -> float:
    return float(np.vdot(samples, samples).real)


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
