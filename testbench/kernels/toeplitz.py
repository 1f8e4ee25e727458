"""The fast path of equalisation: z - S Qᴴ (Q S Qᴴ)⁻¹ Q z, eight blocks at a time.

Q's rows are the last Nu of the inverse DFT. So Q z and the Toeplitz matrix Q S Qᴴ are bins of the
DFTs of z and S, Levinson's recursion solves the system, and a third DFT applies Qᴴ.
"""

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import kernel
from testbench.kernels.fourier import Plan, aligned, fft, plan
from testbench.kernels.lanes import (
    WIDTH,
    conjugate,
    convert,
    inverse,
    load,
    repeat,
    scale,
    store,
    transpose,
)


def nearest_codewords(
    carriers: Array, response: Array, loading: float, size: int, used: Array, guard: int
) -> tuple[Array, Array]:
    """The codewords for S = 1 / (|H|² + loading) and z = S Hᴴ y, and each block's ΣS Σ(1/S).

    The carriers must be a power of two in number, with at least eight in use.
    """
    blocks, spare = len(carriers), -len(carriers) % WIDTH
    if spare:
        carriers, response = (np.pad(a, ((0, spare), (0, 0)), "edge") for a in (carriers, response))
    transform = plan(size, np.complex128)
    codewords, spreads = _solve(carriers, response, loading, used, guard, transform)
    return codewords[:blocks], spreads[:blocks]


@kernel
def _solve(
    carriers: Array, response: Array, loading: float, bins: Array, guard: int, transform: Plan
) -> tuple[Array, Array]:
    (blocks, used), (roots, places) = carriers.shape, transform
    size = roots.size
    codewords, spreads = np.empty_like(carriers), np.empty(blocks)
    y, h = aligned(used * WIDTH, np.complex64), aligned(used * WIDTH, np.complex64)
    z, weights = aligned(used * WIDTH, np.complex128), aligned(used * WIDTH, np.complex128)
    lags, given = aligned(size * WIDTH, np.complex128), aligned(size * WIDTH, np.complex128)
    x, scratch = aligned(guard * WIDTH, np.complex128), aligned(2 * guard * WIDTH, np.complex128)
    rows, in_order = np.arange(WIDTH) * used, np.arange(used) * WIDTH
    zero, floor = repeat(0j), repeat(loading + 1e-60 + 0j)
    for block in range(0, blocks, WIDTH):
        for group in range(0, used, WIDTH):
            k = min(group, used - WIDTH)
            transpose(carriers, block * used + k, rows, 0, y, 0, in_order, k)
            transpose(response, block * used + k, rows, 0, h, 0, in_order, k)
        for i in range(0, size * WIDTH, WIDTH):
            store(lags, i, zero)
            store(given, i, zero)
        total = zero
        for k in range(used):
            gain = convert(load(h, k * WIDTH))
            power = gain * conjugate(gain) + floor
            total, weight = total + power, inverse(power)
            weighted = scale(convert(load(y, k * WIDTH)) * conjugate(gain), weight)
            store(z, k * WIDTH, weighted)
            store(given, bins[k] * WIDTH, weighted)
            store(weights, k * WIDTH, weight)
            store(lags, bins[k] * WIDTH, weight)
        fft(lags, 0, roots)
        fft(given, 0, roots)
        _levinson(lags, given, places, x, scratch)
        store(y, 0, convert(scale(load(lags, 0), total)))
        for lane in range(WIDTH):
            spreads[block + lane] = y[lane].real
        for i in range(size):
            store(given, (size - 1 - i) * WIDTH, load(x, i * WIDTH) if i < guard else zero)
        fft(given, 0, roots)
        for k in range(used):
            correction = scale(load(given, places[bins[k]]), load(weights, k * WIDTH))
            store(y, k * WIDTH, convert(load(z, k * WIDTH) - correction))
        for group in range(0, used, WIDTH):
            k = min(group, used - WIDTH)
            transpose(y, 0, in_order, k, codewords, block * used + k, rows, 0)
    return codewords, spreads


@kernel
def _levinson(lags: Array, given: Array, places: Array, x: Array, scratch: Array) -> None:
    """Solve T x = b, where T[i, j] is bin i - j of `lags` and b[i] is bin i + 1 of `given`.

    The predictor a, with T a = (error, 0, ...), grows by one order at a time, and its reversed
    conjugate extends x. `scratch` holds the old and the new predictor in turn.
    """
    zero, one = repeat(0j), repeat(1 + 0j)
    old, new = x.size, 0
    over_error = inverse(load(lags, 0))
    store(scratch, new, one)
    store(x, 0, scale(load(given, places[1]), over_error))
    for order in range(1, x.size // WIDTH):
        old, new, last = new, old, order * WIDTH
        reflection, miss = zero, load(given, places[order + 1])
        for i in range(order):
            lag = load(lags, places[order - i])
            reflection = reflection - lag * load(scratch, old + i * WIDTH)
            miss = miss - lag * load(x, i * WIDTH)
        reflection = scale(reflection, over_error)
        over_error = scale(over_error, inverse(one - reflection * conjugate(reflection)))
        miss = scale(miss, over_error)
        store(scratch, old + last, zero)
        store(x, last, zero)
        for i in range(0, last + 1, WIDTH):
            a = load(scratch, old + i) + reflection * conjugate(load(scratch, old + last - i))
            store(scratch, new + i, a)
            store(x, last - i, load(x, last - i) + miss * conjugate(a))
