"""Cutting a recording into the pieces that follow the waveform without a break."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from instruments.waveform import Array
from testbench.recordings.acquisition import SEARCH_PASSBAND, Finder, Lock
from testbench.recordings.breaks import spoiled_samples, unbroken
from testbench.recordings.diagnosis import loud_places
from testbench.recordings.expectation import expected_loop
from testbench.recordings.resampling import filter_reach, looped, resample
from testbench.recordings.search import MIN_EXPLAINED, Search, Seed
from testbench.recordings.tracking import (
    CELL,
    SLOPE_REACH,
    Comparison,
    Match,
    Rates,
    derivative,
    lateness,
)

_GROWTH = 6
_FEWEST_CELLS = 4
_ROUNDS = 24
_NEARBY = 4096
"""Loop samples around the expected place, which are searched before the whole loop is."""
_END_SAMPLES = 40


@dataclass(frozen=True)
class Piece:
    """Recorded samples `low` up to `high`, for all of which `match.lock` holds."""

    low: int
    high: int
    match: Match

    @property
    def lock(self) -> Lock:
        return self.match.lock

    @property
    def size(self) -> int:
        return self.high - self.low


def continuation(match: Match, expected: Array, begin: int, count: int, side: int) -> Array:
    """What the recording would hold from sample `begin`, beyond one `side` of a piece."""
    lock = match.lock
    position = lock.anchor + (begin - lock.time) / lock.step
    model = resample(expected, position, 1 / lock.step, count, passband=0.45, periodic=True)
    model = model * cmath.exp(1j * match.end_phases[side]) + lock.leak
    carrier = np.exp(2j * np.pi * lock.turn * (np.arange(begin, begin + count) - lock.time))
    return (model * carrier * lock.gain + lock.dc).astype(np.complex64)


def split(
    search: Search, known: Array, recording: Array, seed: Seed
) -> tuple["Splitter", list[Piece]]:
    """The pieces in order. If the seed's taps were fitted across a break, they are fitted again."""
    splitter = Splitter(search, known, recording, seed)
    pieces = splitter.pieces()
    low, high = (seed.match.lock.at(end) for end in seed.span)
    if pieces and not any(piece.low <= low and high <= piece.high for piece in pieces):
        longest = max(pieces, key=lambda piece: piece.size)
        first, last = longest.lock.span(longest.low, longest.high)
        half = min(1024 + 32 * search.reach, (last - first) // 2 - CELL // 2)
        better = search.settle(recording, longest.lock, -half, half)
        if better and better.holds and better.unexplained < 0.8 * seed.unexplained:
            splitter = Splitter(search, known, recording, better)
            pieces = splitter.pieces()
    return splitter, pieces


def _undisturbed(pieces: list[Piece]) -> list[Piece]:
    """Leave out a piece with far more error than the longest, and not just for a lower gain."""
    if not pieces:
        return pieces
    usual = max(pieces, key=lambda piece: piece.size).match
    return [
        piece
        for piece in pieces
        if piece.match.noise * min(abs(piece.lock.gain / usual.lock.gain) ** 2, 1)
        < 10 * usual.noise + 0.005
    ]


class Splitter:
    """Grows each piece from a probe until it meets a break, then probes what is left.

    All pieces share one clock offset, one carrier offset and the seed's link. Each has its own
    delay, gain, phase and DC.
    """

    def __init__(self, search: Search, known: Array, recording: Array, seed: Seed) -> None:
        self._loop, self._recording, self._seed = search.loop, recording, seed
        lock = seed.match.lock
        heard, first = lock.read(recording, *seed.span), lock.anchor + seed.span[0]
        self.expected = expected_loop(known, search.loop, heard, first, seed.taps)
        self._slope = derivative(looped(self.expected, -SLOPE_REACH, self._loop.size + SLOPE_REACH))
        self._margin = filter_reach(search.step, SEARCH_PASSBAND)
        self._zeros = np.flatnonzero(recording == 0)
        self._rates, self._once = Rates(search.step), search.once
        self._probe = 128 if seed.match.explained > 0.8 else 512

    def pieces(self) -> list[Piece]:
        """In the order of the recording."""
        seed, size = self._seed, self._recording.size
        if seed.span[1] - seed.span[0] < 2 * _FEWEST_CELLS * CELL:  # too short to split
            return self._finished([Piece(0, size, seed.match)])
        pieces: list[Piece] = []
        gaps = [(0, size)]
        first = self._grow(seed.match.lock, seed.span, 0, size)
        while gaps:
            low, high = gaps.pop()
            if found := first or self._find(low, high, pieces[-1].lock if pieces else None):
                piece, before, after = found
                pieces.append(piece)
                self._rates, first = piece.match.rates, None
                gaps += [(piece.high + after, high), (low, piece.low - before)]
        return self._finished(sorted(_undisturbed(pieces), key=lambda piece: piece.low))

    def _finished(self, pieces: list[Piece]) -> list[Piece]:
        """Give all the pieces the rates that they found together."""
        rates = self._rates if len(pieces) > 1 else None
        done = []
        for piece in pieces:
            lock = piece.lock.moved(sum(piece.lock.span(piece.low, piece.high)) // 2)
            match = replace(piece.match, lock=lock, rates=rates or piece.match.rates)
            lock = replace(lock, step=match.rates.step, turn=match.rates.turn)
            if not lock.hears_dc:
                lock = replace(lock, dc=complex(self._recording[piece.low : piece.high].mean()))
            done.append(replace(piece, match=replace(match, lock=lock)))
        return done

    def path_delay(self, piece: Piece) -> float:
        """Loop samples by which the best single path is later than the piece's lock."""
        first, last = (piece.lock.anchor + end for end in piece.lock.span(piece.low, piece.high))
        last = min(last, first + self._loop.size, first + (1 << 16))
        known = looped(self._loop, first - SLOPE_REACH, last + SLOPE_REACH)
        return lateness(known, looped(self.expected, first, last))

    @cached_property
    def _finder(self) -> Finder:
        return Finder(self.expected, self._probe)

    def _find(self, low: int, high: int, last: Lock | None) -> tuple[Piece, int, int] | None:
        """Some piece between recorded samples `low` and `high`."""
        like = last or self._seed.match.lock
        half = self._probe // 2
        for time in self._places(low, high, half * like.step + self._margin):
            guess = Lock(0, time, like.step, like.turn, like.dc)
            for finder in self._finders(like, time):
                lock, share = finder.find(self._recording, guess, 0)
                if share < 0.3 * self._seed.match.explained:
                    continue
                for _ in range(3):
                    match = self._compare(lock, -half, half).improved(self._rates)
                    lock = replace(match.lock, step=like.step, turn=like.turn, dc=like.dc)
                if match.explained > 0.7 * self._seed.match.explained - 0.2 and (
                    found := self._grow(lock, (-half, half), low, high)
                ):
                    return found
        return None

    def _places(self, low: int, high: int, reach: float) -> Iterator[float]:
        """Next to the start, then where it is loud, then ever further from the start."""
        if high - low < 2 * reach:
            return
        first, last = low + reach, high - reach
        yield min(first + reach / 2, (first + last) / 2)
        if last - first > reach:
            loud = loud_places(self._recording[low:high], math.ceil(2 * reach))
            yield from (min(max(low + place, first), last) for place in loud[:2])
        distance = 2 * reach
        while first + distance < last:
            yield first + distance
            distance *= 1.5
        if last - first > reach:
            yield last

    def _finders(self, like: Lock, time: float) -> Iterator[Finder]:
        due = like.anchor + round((time - like.time) / like.step) - self._probe // 2
        yield Finder(self.expected, self._probe, due - CELL // 2, due + CELL // 2)
        if self._loop.size > 8 * _NEARBY:
            yield Finder(self.expected, self._probe, due - _NEARBY, due + _NEARBY)
        yield self._finder

    def _compare(self, lock: Lock, first: int, last: int) -> Comparison:
        model, slope = (
            looped(part, lock.anchor + first, lock.anchor + last)
            for part in (self.expected, self._slope)
        )
        return Comparison.of(lock, first, lock.read(self._recording, first, last), model, slope)

    def _grow(
        self, lock: Lock, good: tuple[int, int], low: int, high: int
    ) -> tuple[Piece, int, int] | None:
        """Widen `good` step by step. Also give how much beyond each end may hold a break."""
        reach = list(good)
        if good[1] - good[0] < 16 * CELL:
            reach = [sum(good) // 2 - 8 * CELL, sum(good) // 2 + 8 * CELL]
        broken: list[int | None] = [None, None]
        for round_ in range(_ROUNDS):
            inside = lock.span(low + self._margin, high - self._margin)
            first, last = max(reach[0], inside[0]), min(reach[1], inside[1])
            if last - first < _FEWEST_CELLS * CELL:
                return None
            compared = self._compare(lock, first, last)
            cells = len(compared.heard)
            start, stop = (int(np.clip((end - first) // CELL, 0, cells)) for end in good)
            trusted = slice(min(start, cells - 1), max(stop, start + 1))
            run = unbroken(compared, trusted, self._zeros_in(lock, first, compared.heard.size))
            if run.stop - run.start < _FEWEST_CELLS:
                return None
            match = compared.cells(run.start, run.stop).improved(self._rates)
            lock, good = match.lock, (first + run.start * CELL, first + run.stop * CELL)
            # A break counts once it is seen by a lock that was good enough to see it.
            sure = match.change < 0.05 or round_ > _ROUNDS // 2
            ends = (run.start > 0, run.before), (run.stop < cells, run.after)
            growing = False
            for side, (met, guard) in enumerate(ends):
                sign = 2 * side - 1
                if met and sure:
                    broken[side], reach[side] = guard * CELL, good[side]
                elif met:
                    growing = True
                elif broken[side] is None and sign * (inside[side] - reach[side]) > 0:
                    ahead = (_GROWTH - 1) * (good[1] - good[0]) // 2
                    if 2 * ahead >= sign * (inside[side] - reach[side]):
                        ahead = 2 * ahead + 4 * CELL
                    reach[side], growing = reach[side] + sign * ahead, True
            if not growing and (match.settled or round_ > _ROUNDS // 2):
                break
        bounds = [low, high]
        for side, guard_samples in enumerate(broken):
            sign = 2 * side - 1
            to_join = -sign * (lock.anchor + good[side]) % self._loop.size
            if guard_samples is None:
                bounds[side] = self._checked_end(match, bounds[side], side, _END_SAMPLES)
            elif self._once and to_join <= 5 * CELL:  # the break is where the waveform ends
                join = min(max(round(lock.at(good[side] + sign * to_join)), low), high)
                bounds[side] = self._checked_end(match, join, side, to_join)
            else:
                bounds[side] = round(lock.at(good[side]))
        piece = Piece(max(bounds[0], low), min(bounds[1], high), match)
        short = good[1] - good[0] < 16 * CELL
        if match.explained < 0.9 * MIN_EXPLAINED or (
            short and match.noise > 4 * self._seed.match.noise + 0.01
        ):
            return None
        before, after = (round((guard or 0) * lock.step) for guard in broken)
        return piece, before, after

    def _zeros_in(self, lock: Lock, first: int, count: int) -> Array:
        """Which of `count` loop samples from `first` are nearest to a recorded zero."""
        start, stop = np.searchsorted(self._zeros, [lock.at(first), lock.at(first + count - 1)])
        return np.round((self._zeros[start:stop] - lock.time) / lock.step).astype(int) - first

    def _checked_end(self, match: Match, bound: int, side: int, count: int) -> int:
        """Move a bound inwards past any wrong samples among the `count` that no cell held."""
        lock, inwards = match.lock, 1 - 2 * side
        count += math.ceil(self._margin / lock.step)
        first = lock.span(bound + lock.step, bound - lock.step)[side] - side * count
        reach = math.ceil((count + 2) * lock.step) + self._margin
        beyond = continuation(match, self.expected, bound - (1 - side) * reach, reach, side)
        start = max(bound - reach, 0) if side else bound - reach
        near = self._recording[start:bound] if side else self._recording[bound : bound + reach]
        padded = np.concatenate([beyond, near][::inwards])
        heard = replace(lock, time=lock.time - start).read(padded, first, first + count)
        model = looped(self.expected, lock.anchor + first, lock.anchor + first + count)
        model = model * np.exp(1j * match.end_phases[side])
        zeros = self._zeros_in(lock, first, count)
        zeros = count - 1 - zeros if side else zeros
        spoiled = spoiled_samples(heard[::inwards], model[::inwards], match.noise, zeros)
        return bound + inwards * math.ceil(spoiled * lock.step)
