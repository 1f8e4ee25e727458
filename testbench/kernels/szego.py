"""Weighted projections in O(N Nu), eight blocks at a time, in double precision.

With w = (|H|² + loading)^-½ and u = w Hᴴ y, the nearest codeword is w (u - P u). P projects on w
times the patterns that no codeword holds: z^k for Nu consecutive k, z being each carrier's point on
the unit circle, and any further ones.

Szegő's recurrence builds an orthonormal basis of w z^k from the vectors themselves, and so never
squares a condition number. When the k are centred on zero it needs one vector, t, and real numbers:

    t ← √z M t,        M = a rotation times the inverse of the 2 x 2 covariance of Re t and Im t

At every second step, Re t and Im t span the next two directions. The further patterns are carried
along with u, and then removed by Gram and Schmidt's method.
"""

from typing import Any, NamedTuple

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import helper, inlined, kernel
from testbench.kernels.lanes import (
    WIDTH,
    aligned,
    conjugate,
    from_lanes,
    load,
    merge,
    repeat,
    root,
    split,
    store,
    to_lanes,
)

_STEP = 2 * WIDTH  # a carrier's real parts, then its imaginary ones
_RESCALE = 16  # steps, after which the size of t has not drifted far


class Patterns(NamedTuple):
    """What no codeword holds. Carriers are in the sequence `order`, and turned by `phases`."""

    order: Array
    phases: Array
    """They centre the k on zero."""
    shears: Array
    """tan(φ / 2) and sin φ for √z = exp(jφ). Three shears turn by it, in three products."""
    active: Array
    """How many carriers each of the Nu steps still reaches. On the others t has died away, and
    would grow back from its rounding errors."""
    further: Array
    """`(patterns, carriers)`."""
    probe: Array
    """The conjugate of a random sum of all the patterns."""


def nearest_codewords(
    carriers: Array, response: Array, loading: Array, patterns: Patterns, rows: Array
) -> tuple[Array, Array, Array]:
    """For each block: the codeword times `phases`, its miss, and diag(R w (I - P) w Rᴴ).

    The miss is |probe · codeword|² / |codeword|², which estimates the squared relative error,
    plus what the diagonal loses where its terms cancel. R is `rows`, which may be none.
    It and `loading` follow `patterns`' order.
    """
    blocks, used = carriers.shape
    if blocks % WIDTH or used < WIDTH:
        spare = (0, -blocks % WIDTH), (0, max(0, WIDTH - used))
        carriers, response = np.pad(carriers, spare, "edge"), np.pad(response, spare, "edge")
    codewords, misses = np.empty_like(carriers), np.empty(len(carriers))
    diagonal = np.empty((len(carriers) // WIDTH, len(rows), WIDTH))
    _solve(carriers, response, loading, *patterns, rows, codewords, misses, diagonal)
    by_block = diagonal.transpose(0, 2, 1).reshape(len(carriers), len(rows))
    return codewords[:blocks, :used], misses[:blocks], by_block[:blocks]


@kernel
def _solve(
    carriers: Array,
    response: Array,
    loading: Array,
    order: Array,
    phases: Array,
    shears: Array,
    active: Array,
    further: Array,
    probe: Array,
    rows: Array,
    codewords: Array,
    misses: Array,
    diagonal: Array,
) -> None:
    (blocks, width), used, guard = carriers.shape, order.size, active.size
    y, h = aligned(width * WIDTH, np.complex64), aligned(width * WIDTH, np.complex64)
    size = used * _STEP  # `work` holds t, the further patterns, u, w, and a spare vector
    u = (len(further) + 1) * size
    w, work = u + size, aligned(u + 3 * size, np.float64)
    zero, one = repeat(0.0), repeat(1.0)
    for block in range(0, blocks, WIDTH):
        to_lanes(carriers, block, y)
        to_lanes(response, block, h)
        powers = weights = zero
        for k in range(used):
            i, gain = k * _STEP, load(h, order[k] * WIDTH)
            real, imaginary = split(gain)
            power = real * real + imaginary * imaginary + repeat(loading[k] + 1e-60)
            weight = one / root(power)
            powers, weights = powers + power, weights + weight * weight
            real, imaginary = split(load(y, order[k] * WIDTH) * repeat(phases[k]) * conjugate(gain))
            _put(work, i, weight, zero)
            _put(work, u + i, weight * real, weight * imaginary)
            _put(work, w + i, weight, weight * weight)
            for row in range(len(further)):
                real, imaginary = repeat(further[row, k].real), repeat(further[row, k].imag)
                _put(work, (row + 1) * size + i, weight * real, weight * imaginary)

        for row in range(len(rows)):
            along = zero
            for k in range(used):
                entry = rows[row, k]
                power = repeat(entry.real * entry.real + entry.imag * entry.imag)
                along = along + load(work, w + k * _STEP + WIDTH) * power
            store(diagonal, block * len(rows) + row * WIDTH, along)

        mixed = second = zero  # the rotation makes M = [[1, mixed], [0, second]]
        for step in range(guard + len(further)):
            paired = 0 < step < guard
            t, count = (0, active[step]) if step < guard else ((step - guard + 1) * size, used)
            if paired:
                a, b, c = _advance(work, shears, count, mixed, second)
                over = one / (b * b + c * c)
                mixed, second = zero - b * (a + c) * over, (a * c - b * b) * over
                if step % _RESCALE == 0:
                    over = one / (a + c)
                    a, b, c, over = a * over, b * over, c * over, root(over)
                    for i in range(0, size, WIDTH):
                        store(work, i, load(work, i) * over)
            if step < guard and (guard - step) % 2 == 0:
                continue
            if paired:
                over = one / a
                white = over, b * over, one / (c - b * b * over), zero
            else:
                a, _, _, c = _products(work, t, t, count)
                white = one / (a + c), zero, one / (a + c), one
            for row in range(max(step - guard + 2, 1), len(further) + 2):
                _remove(work, t, row * size, count, white)
            if len(rows):
                _explain(work, t, w, w + size, count, white, rows, diagonal[block // WIDTH])

        along = across = energy = zero
        for k in range(used):
            weight, (real, imaginary) = load(work, w + k * _STEP), _get(work, u + k * _STEP)
            real, imaginary = weight * real, weight * imaginary
            cosine, sine = repeat(probe[k].real), repeat(probe[k].imag)
            along = along + (real * cosine - imaginary * sine)
            across = across + (real * sine + imaginary * cosine)
            energy = energy + (real * real + imaginary * imaginary)
            store(y, order[k] * WIDTH, merge(real, imaginary))
        miss = (along * along + across * across) / (energy + repeat(1e-300))
        cancelled = powers * weights * repeat(1e-15 / used if len(rows) else 0.0)
        store(misses, block, miss + cancelled * cancelled)
        from_lanes(y, codewords, block)


@inlined
def _advance(work: Array, shears: Array, count: int, mixed: Any, second: Any) -> Any:
    """One step of the recurrence. Returns Σ (Re t)², Σ Re t Im t and Σ (Im t)²."""
    a = b = c = repeat(0.0)
    for k in range(count):
        real, imaginary = _get(work, k * _STEP)
        real, imaginary = real + mixed * imaginary, second * imaginary
        tangent, sine = repeat(shears[k, 0]), repeat(shears[k, 1])
        real = real - tangent * imaginary
        imaginary = imaginary + sine * real
        real = real - tangent * imaginary
        _put(work, k * _STEP, real, imaginary)
        a, b, c = a + real * real, b + real * imaginary, c + imaginary * imaginary
    return a, b, c


@inlined
def _products(work: Array, t: int, target: int, count: int) -> Any:
    """The real and imaginary parts of Σ target Re t, and then of Σ target Im t."""
    a = b = c = d = repeat(0.0)
    for i in range(0, count * _STEP, _STEP):
        (p, q), (real, imaginary) = _get(work, t + i), _get(work, target + i)
        a, b, c, d = a + p * real, b + p * imaginary, c + q * real, d + q * imaginary
    return a, b, c, d


@inlined
def _remove(work: Array, t: int, target: int, count: int, white: Any) -> None:
    """Take out of `target` its part along Re t and Im t, or along t alone.

    `white` is (α, μ, β, alone), where √α Re t and √β (Im t - μ Re t) are orthonormal, or are the
    two parts of a unit vector if `alone` is 1.
    """
    alpha, mu, beta, alone = white
    a, b, c, d = _products(work, t, target, count)
    a, b, c, d = alpha * a, alpha * b, beta * (c - mu * a), beta * (d - mu * b)
    a, b, c, d = a + alone * d, b - alone * c, c - alone * b, d + alone * a
    a, b = a - mu * c, b - mu * d
    for i in range(0, count * _STEP, _STEP):
        (p, q), (real, imaginary) = _get(work, t + i), _get(work, target + i)
        _put(work, target + i, real - a * p - c * q, imaginary - b * p - d * q)


@helper
def _explain(
    work: Array, t: int, w: int, spare: int, count: int, white: Any, rows: Array, total: Array
) -> None:
    """Subtract |R w q|² for each unit vector q that `_remove` takes out."""
    alpha, mu, beta, alone = root(white[0]), white[1], root(white[2]), white[3]
    for i in range(0, count * _STEP, _STEP):
        weight, (p, q) = load(work, w + i), _get(work, t + i)
        _put(work, spare + i, weight * alpha * p, weight * beta * (q - mu * p))
    for row in range(len(rows)):
        a = b = c = d = repeat(0.0)
        for k in range(count):
            p, q = _get(work, spare + k * _STEP)
            real, imaginary = repeat(rows[row, k].real), repeat(rows[row, k].imag)
            a, b, c, d = a + p * real, b + p * imaginary, c + q * real, d + q * imaginary
        a, b = a - alone * d, b + alone * c
        power = a * a + b * b + (repeat(1.0) - alone) * (c * c + d * d)
        store(total, row * WIDTH, load(total, row * WIDTH) - power)


@inlined
def _get(work: Array, i: int) -> Any:
    return load(work, i), load(work, i + WIDTH)


@inlined
def _put(work: Array, i: int, real: Any, imaginary: Any) -> None:
    store(work, i, real)
    store(work, i + WIDTH, imaginary)
