"""The search over PTS candidates, eight blocks at a time.

Each of V groups of symbols gives one oversampled part p_v. A candidate is p_0 + Σ w_v p_v, and the
one of lowest peak wins. Each is s + t, a sum of the leading parts and a sum of the others, and
there are few of either. When the phases w are the four quarter turns, one product serves four:

    |s + u t|² / 2 = |s|² / 2 + |t|² / 2 + Re(u s* t),        u = 1, j, -1, -j
"""

from typing import Any

import numpy as np

from instruments.waveform import Array
from testbench.kernels.butterflies import fast_sizes, plan
from testbench.kernels.compiled import helper, inlined, kernel
from testbench.kernels.fourier import add_phases, phase_gains, resample_blocks
from testbench.kernels.lanes import (
    WIDTH,
    aligned,
    larger,
    load,
    multiply_add,
    planar,
    repeat,
    scatter,
    store,
    times_j,
    to_lanes,
)

_REALS = 2 * WIDTH  # two samples of each block
_PANEL = 4  # samples that are synthesised together
_TILE = 8  # pairs of samples, whose sums stay in the first-level cache
_SUM = 3 * _REALS * _TILE  # for each pair: real parts, imaginary parts, and half the powers


class PtsSearch:
    """Call it on `(blocks, symbols)` for each block's candidate, with w_1 the leading digit.

    A block is `symbols @ pulses + word`, oversampled `ratio` times by itself. `groups` gives each
    symbol's part, of which there are at least two. The first of `phases` is 1.
    """

    def __init__(
        self, pulses: Array, word: Array, ratio: int, groups: Array, phases: Array
    ) -> None:
        order = np.argsort(groups, kind="stable")
        rows = np.vstack([word, pulses[order]]).astype(np.complex64)
        size, count = word.size, int(groups.max()) + 1
        if not fast_sizes(size):
            rows = np.pad(resample_blocks(rows, ratio * size), ((0, 0), (0, -ratio * size % WIDTH)))
            size, ratio = WIDTH, 1
        panels = rows[1:].reshape(len(pulses), -1, _PANEL).transpose(1, 0, 2).copy()
        starts = np.searchsorted(groups[order], np.arange(count + 1)).astype(np.int64)
        self._symbols = len(pulses)
        self._parts = panels, rows[0].copy(), order.astype(np.int64), starts
        self._finer = *plan(size)[:2], phase_gains(size, ratio)

        turns = 4 if phases.size == 4 and np.allclose(phases, [1, 1j, -1, -1j]) else 1
        split = (count + 1) // 2
        self._sums, self._turns = _recipe(phases, count, split, turns == 4), turns
        shape, each = (phases.size,) * (count - split), phases.size ** (count - split)
        digits = np.array(np.unravel_index(np.arange(each // turns), shape))
        turned = np.ravel_multi_index(tuple(digits[..., None] + np.arange(turns)), shape, "wrap")
        self._candidates = np.add.outer(
            np.arange(0, phases.size ** (count - 1), each), turned
        ).ravel()

    def __call__(self, symbols: Array) -> Array:
        blocks = len(symbols)
        if symbols.shape != (blocks, self._symbols):
            raise ValueError(f"Rows of {self._symbols} symbols were expected, not {symbols.shape}.")
        if blocks % WIDTH or self._symbols < WIDTH:
            symbols = np.pad(symbols, ((0, -blocks % WIDTH), (0, max(WIDTH - self._symbols, 0))))
        symbols = np.ascontiguousarray(symbols, np.complex64)
        found = _search(symbols, *self._parts, *self._finer, *self._sums, self._turns)
        return self._candidates[found[:blocks]]


def _recipe(phases: Array, parts: int, split: int, quarters: bool) -> tuple[Array, Array, Array]:
    """How to make every s and t. The first rows are the parts, and each later one is a sum.

    Returns each sum's two rows, the second one's weight, and where the s and the t start and stop.
    """
    terms: list[tuple[int, int]] = []
    weights, ends = [], []
    for first, stop, held in ((0, split, True), (split, parts, quarters)):
        rows = range(first, first + 1)
        for part in range(first + held, stop):
            terms += [(row, part) for row in rows for _ in phases]
            weights += list(phases - (part == first)) * len(rows)  # w p = p + (w - 1) p
            rows = range(parts + len(terms) - len(rows) * phases.size, parts + len(terms))
        ends += [rows.start, rows.stop]
    pairs = np.array(terms, np.int64).reshape(-1, 2)
    return pairs, np.array(weights, np.complex64), np.array(ends, np.int64)


@kernel
def _search(
    symbols: Array,
    panels: Array,
    word: Array,
    order: Array,
    starts: Array,
    roots: Array,
    radices: Array,
    gains: Array,
    terms: Array,
    weights: Array,
    ends: Array,
    turns: int,
) -> Array:
    groups, size = starts.size - 1, word.size * (len(gains) + 1) * WIDTH
    count = (ends[1] - ends[0]) * (ends[3] - ends[2]) * turns
    given, spare = aligned(symbols.shape[1] * WIDTH, np.complex64), aligned(size, np.complex64)
    parts = aligned(groups * size, np.complex64)
    sums = aligned((groups + len(terms)) * _SUM, np.float32)
    peaks, best = aligned(count * _REALS, np.float32), np.empty(len(symbols), np.int64)
    for block in range(0, len(symbols), WIDTH):
        to_lanes(symbols, block, given)
        for group in range(groups):
            part = parts[group * size :]
            _synthesise(given, panels, word, order, starts[group], starts[group + 1], part)
            if len(gains):
                add_phases(part, spare, roots, radices, gains)
        for i in range(0, peaks.size, _REALS):
            store(peaks, i, repeat(np.float32(0)))
        for start in range(0, size, _TILE * _REALS):
            pairs = min(_TILE, (size - start) // _REALS)
            for group in range(groups):
                for n in range(pairs):
                    i = group * size + start + n * _REALS
                    real, imaginary = planar(load(parts, i), load(parts, i + WIDTH))
                    _put(sums, group * _SUM + 3 * n * _REALS, real, imaginary)
            _add_up(sums, groups, pairs, terms, weights)
            _raise(peaks, sums, pairs, ends, turns)
        for lane in range(WIDTH):
            lowest, winner = np.float32(np.inf), 0
            for choice in range(count):
                pair = np.uint64(choice * _REALS + 2 * lane)
                peak = max(peaks[pair], peaks[pair + np.uint64(1)])
                winner = choice if peak < lowest else winner
                lowest = peak if peak < lowest else lowest
            best[block + lane] = winner
    return best


@helper
def _synthesise(
    given: Array, panels: Array, word: Array, order: Array, first: int, last: int, part: Array
) -> None:
    """One part's samples, from the symbols `order[first:last]`. The first part holds the word."""
    for group in range(len(panels)):
        a = b = c = d = repeat(np.complex64(0))
        for k in range(first, last):
            symbol, near = load(given, order[k] * WIDTH), panels[group, k]
            pair = symbol, times_j(symbol)
            a, b = multiply_add(a, near[0], *pair), multiply_add(b, near[1], *pair)
            c, d = multiply_add(c, near[2], *pair), multiply_add(d, near[3], *pair)
        scatter(part, group * _PANEL * WIDTH, WIDTH, (a, b, c, d))
    for n in range(0 if first else word.size):
        store(part, n * WIDTH, load(part, n * WIDTH) + repeat(word[n]))


@helper
def _add_up(sums: Array, first: int, pairs: int, terms: Array, weights: Array) -> None:
    for row in range(len(terms)):
        s, p = terms[row, 0] * _SUM, terms[row, 1] * _SUM
        cosine, sine = repeat(weights[row].real), repeat(weights[row].imag)
        for i in range(0, 3 * pairs * _REALS, 3 * _REALS):
            a, b = load(sums, p + i), load(sums, p + i + _REALS)
            real = load(sums, s + i) + cosine * a - sine * b
            imaginary = load(sums, s + i + _REALS) + sine * a + cosine * b
            _put(sums, (first + row) * _SUM + i, real, imaginary)


@inlined
def _put(sums: Array, i: int, real: Any, imaginary: Any) -> None:
    power = repeat(np.float32(0.5)) * (real * real + imaginary * imaginary)
    scatter(sums, i, _REALS, (real, imaginary, power))


@helper
def _raise(peaks: Array, sums: Array, pairs: int, ends: Array, turns: int) -> None:
    """Raise each candidate's peak, in one common unit, to its highest in these samples."""
    place = 0
    for s in range(ends[0] * _SUM, ends[1] * _SUM, _SUM):
        for t in range(ends[2] * _SUM, ends[3] * _SUM, _SUM):
            if turns == 4:
                p, q = load(peaks, place), load(peaks, place + _REALS)
                r, v = load(peaks, place + 2 * _REALS), load(peaks, place + 3 * _REALS)
                for i in range(0, 3 * pairs * _REALS, 3 * _REALS):
                    a, b = load(sums, s + i), load(sums, s + i + _REALS)
                    c, d = load(sums, t + i), load(sums, t + i + _REALS)
                    base = load(sums, s + i + 2 * _REALS) + load(sums, t + i + 2 * _REALS)
                    real, imaginary = a * c + b * d, a * d - b * c
                    p, r = larger(p, base + real), larger(r, base - real)
                    q, v = larger(q, base - imaginary), larger(v, base + imaginary)
                scatter(peaks, place, _REALS, (p, q, r, v))
            else:
                p = load(peaks, place)
                for i in range(0, 3 * pairs * _REALS, 3 * _REALS):
                    real = load(sums, s + i) + load(sums, t + i)
                    imaginary = load(sums, s + i + _REALS) + load(sums, t + i + _REALS)
                    p = larger(p, real * real + imaginary * imaginary)
                store(peaks, place, p)
            place += turns * _REALS
