"""A memory polynomial on a looping stream, in single precision.

    y[n] = Σ_(m, l) c[n - m] f_ml(|c[n - l]|),        f(a) = Σ_k coefficient[k] T_k(2 a - 1)

c is the input with its amplitude limited to 1, and T_k is a Chebyshev polynomial. The kernel takes
a wider form, in which delays may be filters, so that terms can share their work:

    y = Σ_r filters[r] * u_r,        u_r = c Σ_e f_re(min(|envelopes[e] * x|, 1))
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import helper, inlined, kernel
from testbench.kernels.lanes import (
    aligned,
    larger,
    load,
    looped,
    repeat,
    root,
    scatter,
    store,
    times_j,
    unwoven,
    woven,
)

_LANES = 16
_PIECE = 96  # samples whose Chebyshev polynomials stay in the first-level cache
_TILE = 2880  # samples whose u_r stay in the second


class _Sums(NamedTuple):
    """Sparse complex weights. Sum i has the terms from `starts[i]` up to `starts[i + 1]`."""

    starts: Array
    offsets: Array
    weights: Array

    @classmethod
    def of(cls, weights: Array, offsets: Array) -> Self:
        rows, columns = np.nonzero(weights)
        starts = np.searchsorted(rows, np.arange(len(weights) + 1)).astype(np.int64)
        return cls(starts, offsets[columns].astype(np.int64), weights[rows, columns].astype("c8"))


class MemoryPolynomial:
    """Call it on one period of a stream. It can be pickled, and costs nothing for a zero weight.

    `coefficients` is `(R, E, orders)`, `filters` is `(R, taps)`, and `envelopes` is real and
    `(E - 1, taps)`, because the first envelope is always |x|. Taps are odd in number, with no delay
    at the middle one.
    """

    def __init__(self, coefficients: Array, filters: Array, envelopes: Array) -> None:
        self._rank, count, orders = coefficients.shape
        needed = coefficients.any(axis=0)
        self._orders = (needed * np.arange(orders)).max(axis=1).astype(np.int64)
        firsts = np.cumsum(self._orders) - self._orders
        rows = (firsts[:, None] + np.arange(orders)) * (np.arange(orders) > 0)  # row 0 holds T_0
        self._mix = _Sums.of(coefficients.reshape(self._rank, -1), rows.reshape(-1) * _PIECE)

        self._near, self._reach = envelopes.shape[1] // 2, filters.shape[1] // 2
        pairs = np.pad(envelopes, ((0, (count - 1) % 2), (0, 0)))
        self._envelopes = _Sums.of(pairs[::2] + 1j * pairs[1::2], _earlier(self._near))
        self._span = _TILE + -(-2 * self._reach // _PIECE) * _PIECE
        offsets = 2 * self._span * np.arange(self._rank)[:, None] + _earlier(self._reach)
        self._filters = _Sums.of(filters.reshape(1, -1), offsets.reshape(-1))

    @classmethod
    def of(cls, terms: Mapping[tuple[int, int], Sequence[complex] | Array]) -> Self:
        """From the Chebyshev coefficients of f, lowest order first, for each pair (m, l)."""
        delays = sorted({m for m, _ in terms})
        lags = [0, *sorted({lag - m for m, lag in terms} - {0})]
        shape = len(delays), len(lags), max(map(len, terms.values()))
        coefficients = np.zeros(shape, np.complex64)
        for (m, lag), values in terms.items():
            coefficients[delays.index(m), lags.index(lag - m), : len(values)] = values
        return cls(coefficients, _impulses(delays), _impulses(lags)[1:])

    def __call__(self, samples: Array) -> Array:
        """y, in the shape of `samples`, whose rows together are one period."""
        stream = np.ascontiguousarray(samples, np.complex64).reshape(-1)
        sums = self._envelopes, self._mix, self._filters
        output = _apply(
            stream.view(np.float32), self._orders, *sums, self._near, self._reach, self._span
        )
        return output.view(np.complex64).reshape(np.shape(samples))

    def branches(self, samples: Array, amplitudes: Array) -> Array:
        """Each u_r, for a caller that has the `(E, samples)` envelopes, and filters by itself."""
        spare = -samples.size % _PIECE
        parts = np.pad(samples.astype(np.complex64), (0, spare)).view(np.float32)
        amplitudes = np.pad(amplitudes.astype(np.float32), ((0, 0), (0, spare)))
        mixed = np.empty((self._rank, parts.size), np.float32)
        _mix(parts, amplitudes, self._orders, self._mix, mixed)
        return mixed.view(np.complex64)[:, : samples.size]


def survey(samples: Array) -> tuple[int, float]:
    """How many samples are above 1, and the mean of sin⁸(π f / rate) over their power."""
    above, power, rough = _survey(np.ascontiguousarray(samples, np.complex64).view(np.float32))
    return above, rough / 256 / (power or 1.0) if samples.size > 8 else 1.0


def _impulses(delays: list[int]) -> Array:
    reach = max(map(abs, delays))
    return (np.array(delays)[:, None] == np.arange(-reach, reach + 1)).astype(np.float32)


def _earlier(reach: int) -> Array:
    """Each tap's place, in floats, in a window that starts `reach` samples early."""
    return 2 * np.arange(2 * reach, -1, -1)


@kernel
def _survey(parts: Array) -> tuple[int, float, float]:
    """The last is the energy of the fourth difference, whose gain is 16 sin⁴(π f / rate)."""
    above, power, rough = 0, np.float32(0), np.float32(0)
    for n in range(parts.size // 2):
        square = parts[2 * n] * parts[2 * n] + parts[2 * n + 1] * parts[2 * n + 1]
        above, power = above + (square > 1), power + square
    for i in range(parts.size - 8):
        inner, outer = parts[i + 2] + parts[i + 6], parts[i] + parts[i + 8]
        step = outer - np.float32(4) * inner + np.float32(6) * parts[i + 4]
        rough += step * step
    return above, float(power), float(rough)


@kernel
def _apply(
    stream: Array,
    orders: Array,
    envelopes: _Sums,
    mix: _Sums,
    filters: _Sums,
    near: int,
    reach: int,
    span: int,
) -> Array:
    """`stream` and the result hold real and imaginary parts in turn."""
    output, window = (
        aligned(stream.size + 2 * _TILE, np.float32),
        aligned(2 * span + 4 * near, np.float32),
    )
    amplitudes = aligned((orders.size + 1) * span, np.float32).reshape(orders.size + 1, span)
    rank = mix.starts.size - 1
    mixed = aligned(rank * 2 * span, np.float32)
    first, second = aligned(2 * span, np.float32), aligned(2 * span, np.float32)
    for start in range(0, stream.size, 2 * _TILE):
        parts = looped(stream, start - 2 * (reach + near), window)
        _magnitudes(parts[2 * near :], amplitudes[0])
        for pair in range(envelopes.starts.size - 1):
            _sum(parts, envelopes, pair, first, second)
            _magnitudes(first, amplitudes[2 * pair + 1])
            _magnitudes(second, amplitudes[2 * pair + 2])
        _mix(parts[2 * near :], amplitudes, orders, mix, mixed.reshape(rank, 2 * span))
        _sum(mixed, filters, 0, first[: 2 * _TILE], second)
        for n in range(0, 2 * _TILE, _LANES):
            store(output, start + n, load(first, n) + times_j(load(second, n)))
    return output[: stream.size]


@helper
def _magnitudes(parts: Array, amplitudes: Array) -> None:
    for n in range(0, amplitudes.size, _LANES):
        i, q = unwoven(load(parts, 2 * n), load(parts, 2 * n + _LANES))
        store(amplitudes, n, root(i * i + q * q))


@kernel
def _mix(parts: Array, amplitudes: Array, orders: Array, mix: _Sums, mixed: Array) -> None:
    one, rows = repeat(np.float32(1)), 1
    for envelope in range(orders.size):
        rows += orders[envelope]
    basis = aligned(rows * _PIECE, np.float32)
    real, imaginary = aligned(_PIECE, np.float32), aligned(_PIECE, np.float32)
    limited = aligned(2 * _PIECE, np.float32)
    for n in range(0, _PIECE, _LANES):
        store(basis, n, one)
    for start in range(0, amplitudes.shape[1], _PIECE):
        top = _PIECE
        for envelope in range(orders.size):
            for n in range(0, _PIECE, 2 * _LANES):
                i = envelope * amplitudes.shape[1] + start + n
                _chebyshev(amplitudes, i, orders[envelope], basis, top + n)
            top += orders[envelope] * _PIECE
        for n in range(start, start + _PIECE, _LANES):
            i, q = unwoven(load(parts, 2 * n), load(parts, 2 * n + _LANES))
            limit = one / larger(load(amplitudes, n), one)
            scatter(limited, n - start, _PIECE, (i * limit, q * limit))
        for row in range(len(mixed)):
            _sum(basis, mix, row, real, imaginary)
            for n in range(0, _PIECE, _LANES):
                i, q = load(limited, n), load(limited, _PIECE + n)
                u, v = load(real, n), load(imaginary, n)
                both = woven(i * u - q * v, i * v + q * u)
                scatter(mixed, row * mixed.shape[1] + 2 * (start + n), _LANES, both)


@inlined
def _chebyshev(amplitudes: Array, i: int, highest: int, basis: Array, place: int) -> None:
    """T_1 and up, a piece apart, for two sets of lanes."""
    one = repeat(np.float32(1))
    a, b = load(amplitudes, i), load(amplitudes, i + _LANES)
    a, b = (
        one - larger((one - a) + (one - a), one - one),
        one - larger((one - b) + (one - b), one - one),
    )
    twice_a, twice_b, before_a, before_b = a + a, b + b, one, one
    for order in range(highest):
        scatter(basis, place + order * _PIECE, _LANES, (a, b))
        a, b, before_a, before_b = twice_a * a - before_a, twice_b * b - before_b, a, b


@helper
def _sum(source: Array, sums: _Sums, which: int, real: Array, imaginary: Array) -> None:
    """real[n] + j imaginary[n] = Σ weight x source[n + offset], for a multiple of 48 floats."""
    starts, offsets, weights = sums
    for n in range(0, real.size, 3 * _LANES):
        a = b = c = d = e = f = repeat(np.float32(0))
        for term in range(np.uint64(starts[which]), np.uint64(starts[which + 1])):
            i, u, v = n + offsets[term], repeat(weights[term].real), repeat(weights[term].imag)
            p, q, r = load(source, i), load(source, i + _LANES), load(source, i + 2 * _LANES)
            a, d, b, e, c, f = a + u * p, d + v * p, b + u * q, e + v * q, c + u * r, f + v * r
        scatter(real, n, _LANES, (a, b, c))
        scatter(imaginary, n, _LANES, (d, e, f))
