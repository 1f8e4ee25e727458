"""The search over PTS candidates, eight blocks at a time.

Each of V groups of symbols gives one oversampled part p_v. A candidate is p_0 + Σ w_v p_v, and the
one of lowest peak wins. Sums of the leading parts are shared. When the phases w are the four
quarter turns, three products give all sixteen choices for the last two parts, p and q:

    |s + u p + v q|² / 2 = (|s|² + |p|² + |q|²) / 2 + Re(u s* p + v s* q + u* v p* q)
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


class PtsSearch:
    """Call it on `(blocks, symbols)` for each block's candidate, with w_1 the leading digit.

    A block is `symbols @ pulses + word`, oversampled `ratio` times by itself. `groups` gives each
    symbol's part, of which there are at least two.
    """

    def __init__(
        self, pulses: Array, word: Array, ratio: int, groups: Array, phases: Array
    ) -> None:
        order = np.argsort(groups, kind="stable")
        rows = np.vstack([word, pulses[order]]).astype(np.complex64)
        size = word.size
        if not fast_sizes(size):
            rows = np.pad(resample_blocks(rows, ratio * size), ((0, 0), (0, -ratio * size % WIDTH)))
            size, ratio = WIDTH, 1
        panels = rows[1:].reshape(len(pulses), -1, _PANEL).transpose(1, 0, 2).copy()
        starts = np.searchsorted(groups[order], np.arange(groups.max() + 2)).astype(np.int64)
        quarters = phases.size == 4 and np.allclose(phases, [1, 1j, -1, -1j])
        self._symbols = len(pulses)
        self._parts = panels, rows[0].copy(), order.astype(np.int64), starts
        self._finer = *plan(size)[:2], phase_gains(size, ratio)
        self._choices = phases.astype(np.complex64), 2 if quarters and starts.size > 3 else 1

    def __call__(self, symbols: Array) -> Array:
        blocks = len(symbols)
        if symbols.shape != (blocks, self._symbols):
            raise ValueError(f"Rows of {self._symbols} symbols were expected, not {symbols.shape}.")
        if blocks % WIDTH or self._symbols < WIDTH:
            symbols = np.pad(symbols, ((0, -blocks % WIDTH), (0, max(WIDTH - self._symbols, 0))))
        symbols = np.ascontiguousarray(symbols, np.complex64)
        return _search(symbols, *self._parts, *self._finer, *self._choices)[:blocks]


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
    phases: Array,
    free: int,
) -> Array:
    """The last `free` parts take all their phases at once, for each sum of the others."""
    groups, count = starts.size - 1, phases.size
    size, fixed, each = word.size * (len(gains) + 1) * _REALS, groups - free, count**free
    given, spare = aligned(symbols.shape[1] * WIDTH, np.complex64), aligned(size // 2, np.complex64)
    parts = aligned((groups + fixed) * size, np.float32)  # and then each sum of the leading ones
    peaks, lowest = aligned(each * _REALS, np.float32), aligned(WIDTH, np.float32)
    best, digits = np.zeros(len(symbols), np.int64), np.zeros(groups, np.int64)
    for block in range(0, len(symbols), WIDTH):
        to_lanes(symbols, block, given)
        for group in range(groups):
            part = parts[group * size : (group + 1) * size].view(np.complex64)
            _synthesise(given, panels, word, order, starts[group], starts[group + 1], part)
            if len(gains):
                add_phases(part, spare, roots, radices, gains)
            for i in range(0, size // 2, 2 * WIDTH):
                both = planar(load(part, i), load(part, i + WIDTH))
                scatter(parts, group * size + 2 * i, _REALS, both)
        stale = 1  # the first sum that is out of date
        for head in range(count ** (fixed - 1)):
            for group in range(stale, fixed):
                before, turn = (groups + group - 1) * size * (group > 1), phases[digits[group]]
                for i in range(0, size, 2 * _REALS):
                    both = _turned_sum(parts, before + i, group * size + i, turn)
                    scatter(parts, (groups + group) * size + i, _REALS, both)
            leading = (groups + fixed - 1) * size * (fixed > 1)
            if free == 2:
                _sixteen(parts, leading, fixed * size, size, peaks)
            else:
                _each(parts, leading, fixed * size, size, phases, peaks)
            for choice in range(each):
                for lane in range(WIDTH):
                    pair = np.uint64(choice * _REALS + 2 * lane)
                    peak = max(peaks[pair], peaks[pair + np.uint64(1)])
                    wins, place = (
                        (peak < lowest[lane]) | (head + choice == 0),
                        np.uint64(block + lane),
                    )
                    lowest[lane] = peak if wins else lowest[lane]
                    best[place] = head * each + choice if wins else best[place]
            stale = fixed - 1
            while stale > 0 and digits[stale] == count - 1:
                digits[stale] = 0
                stale -= 1
            digits[stale] += 1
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


@inlined
def _turned_sum(parts: Array, s: int, p: int, turn: np.complex64) -> Any:
    real, imaginary = load(parts, p), load(parts, p + _REALS)
    cosine, sine = repeat(turn.real), repeat(turn.imag)
    return (
        load(parts, s) + cosine * real - sine * imaginary,
        load(parts, s + _REALS) + sine * real + cosine * imaginary,
    )


@helper
def _each(parts: Array, s: int, p: int, size: int, phases: Array, peaks: Array) -> None:
    for choice in range(phases.size):
        peak, turn = repeat(np.float32(0)), phases[choice]
        for i in range(0, size, 2 * _REALS):
            real, imaginary = _turned_sum(parts, s + i, p + i, turn)
            peak = larger(peak, real * real + imaginary * imaginary)
        store(peaks, choice * _REALS, peak)


@helper
def _sixteen(parts: Array, s: int, p: int, size: int, peaks: Array) -> None:
    """Half of each peak. Each four share one ratio v / u."""
    zero, half = repeat(np.float32(0)), repeat(np.float32(0.5))
    same = ahead = opposite = behind = zero, zero, zero, zero
    for i in range(0, size, 2 * _REALS):
        a, b = load(parts, s + i), load(parts, s + i + _REALS)
        c, d = load(parts, p + i), load(parts, p + i + _REALS)
        e, f = load(parts, p + size + i), load(parts, p + size + i + _REALS)
        mean = half * (a * a + b * b + c * c + d * d + e * e + f * f)
        along, across = c * e + d * f, c * f - d * e
        c, d, e, f = a * c + b * d, a * d - b * c, a * e + b * f, a * f - b * e
        same = _turns(same, mean + along, c + e, d + f)
        ahead = _turns(ahead, mean - across, c - f, d + e)
        opposite = _turns(opposite, mean - along, c - e, d - f)
        behind = _turns(behind, mean + across, c + f, d - e)
    for ratio, four in enumerate((same, ahead, opposite, behind)):
        for u in range(4):
            store(peaks, (4 * u + (u + ratio) % 4) * _REALS, four[u])


@inlined
def _turns(peaks: Any, base: Any, real: Any, imaginary: Any) -> Any:
    """The peaks of base + Re(u (real + j imaginary)) for u = 1, j, -1 and -j."""
    a, b, c, d = peaks
    a, c = larger(a, base + real), larger(c, base - real)
    return a, larger(b, base - imaginary), c, larger(d, base + imaginary)
