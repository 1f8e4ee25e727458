"""Weighted least squares on the columns of G, the core of both receivers.

With Λ = |H|² + loading, the estimate is d = (GᴴΛG)⁻¹ Gᴴ Hᴴ y. Let S = 1 / Λ, z = S Hᴴ y, and
let the columns of W span what G's do not. Then

    d = G⁺ (z - S W (WᴴSW)⁻¹ Wᴴ z),        (GᴴΛG)⁻¹ = G⁺ (S - S W (WᴴSW)⁻¹ WᴴS) G⁺ᴴ,

which solves for Nr unknowns instead of Nd. When Nr = Nu, W may be Qᴴ, and Q S Qᴴ is Toeplitz.
Blocks so close to a spectral null that S would cost accuracy take the first formula directly.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.signals.compiled import kernel
from testbench.signals.generators import Generator

_WORST_CONDITION = 1e11  # of a system solved in double precision
_WORST_TOEPLITZ = 1e4  # condition of Q Qᴴ
_BATCH_VALUES = 1 << 19


class Equaliser:
    """The matrices that one G needs. `response` has a row for each block, or one for all."""

    def __init__(self, generator: Generator) -> None:
        self.matrix = generator.matrix
        used, self.symbols = self.matrix.shape
        left, values, right = np.linalg.svd(self.matrix)
        if values[-1] < 1e-6 * values[0]:
            raise InputError("The columns of G are dependent, so no receiver can tell them apart.")
        self.inverse = (left[:, : self.symbols] / values @ right).conj().T
        self.complement = left[:, self.symbols :]
        self.deepest = 1e-8
        self.tail: Array | None = None
        system = generator.system
        if used - self.symbols == system.guard and generator.leaves_zeros:
            tail = system.inverse_dft()[-system.guard :]
            condition = np.linalg.cond(tail) ** 2
            if condition < _WORST_TOEPLITZ:
                self.deepest = max(self.deepest, condition / _WORST_CONDITION)
                lags = tail * tail[0].conj()
                self.lags = np.concatenate([lags.real, lags.imag])
                self.tail = np.concatenate([tail.conj(), 1j * tail.conj()]).view(np.float64)

    def estimate(self, carriers: Array, response: Array, loading: float = 0.0) -> Array:
        """(GᴴΛG)⁻¹ Gᴴ Hᴴ y for each block."""
        carriers = np.ascontiguousarray(carriers, np.complex64)
        response = np.ascontiguousarray(np.broadcast_to(response, carriers.shape), np.complex64)
        z, spread, nulls = _weigh(
            carriers.view(np.float32), response.view(np.float32), loading, self.deepest
        )
        if self.tail is not None:
            solution = _levinson(self.lags @ spread.T, self.tail @ z.T)
            correction = solution.T @ self.tail
        else:
            correction = self._batched(self._correction, z.view(np.complex128), spread)
        codewords = _correct(z, spread, correction.view(np.float64))
        estimates = codewords.view(np.complex64) @ self._inverse_single
        if nulls.any():
            estimates[nulls] = self.solve_densely(carriers[nulls], response[nulls], loading)[0]
        return estimates

    def inverse_diagonal(self, response: Array, loading: float = 0.0) -> Array:
        """The diagonal of (GᴴΛG)⁻¹ for each row of `response`."""
        response = np.ascontiguousarray(response, np.complex64)
        parts = response.view(np.float32)
        _, spread, nulls = _weigh(parts, parts, loading, self.deepest)
        diagonal = spread @ self._inverse_power - self._batched(self._explained, spread)
        if nulls.any():
            diagonal[nulls] = self.solve_densely(response[nulls], response[nulls], loading)[1]
        return diagonal

    def solve_densely(
        self, carriers: Array, response: Array, loading: float = 0.0, ridge: float = 0.0
    ) -> tuple[Array, Array]:
        """The estimate and diagonal for the matrix GᴴΛG + ridge I, by the plain formula."""
        response = np.broadcast_to(response, carriers.shape).astype(np.complex128)

        def solve(carriers: Array, response: Array) -> Array:
            power = np.abs(response) ** 2 + loading
            gram = (self.matrix.conj().T * power[:, None]) @ self.matrix
            # The floor keeps a wholly lost symbol finite: it is then a guess, as it must be.
            floor = 1e-15 * power.max(axis=1) + 1e-60
            inverse = np.linalg.inv(gram + (ridge + floor)[:, None, None] * np.eye(self.symbols))
            matched = (carriers * response.conj()) @ self.matrix.conj()
            estimates = (inverse @ matched[..., None])[..., 0]
            return np.stack([estimates, inverse.diagonal(axis1=1, axis2=2)], axis=1)

        both = self._batched(solve, carriers, response)
        return both[:, 0].astype(np.complex64), np.abs(both[:, 1])

    def _correction(self, z: Array, spread: Array) -> Array:
        basis = self.complement
        gram = (basis.conj().T * spread[:, None]) @ basis
        return np.linalg.solve(gram, (z @ basis.conj())[..., None])[..., 0] @ basis.T

    def _explained(self, spread: Array) -> Array:
        used, checks = self.complement.shape
        weighted = (self.complement.conj().T * spread[:, None]).reshape(-1, used)
        rows = (weighted @ self._both).reshape(len(spread), checks, used)
        return _eliminate(np.ascontiguousarray(rows.real), np.ascontiguousarray(rows.imag))

    def _batched(self, function: Callable[..., Array], *arrays: Array) -> Array:
        step = max(1, _BATCH_VALUES // len(self.matrix) ** 2)
        starts = range(0, len(arrays[0]), step)
        return np.concatenate([function(*(a[i : i + step] for a in arrays)) for i in starts])

    @cached_property
    def _both(self) -> Array:
        return np.concatenate([self.complement, self.inverse.conj().T], axis=1)

    @cached_property
    def _inverse_single(self) -> Array:
        return np.ascontiguousarray(self.inverse.T, np.complex64)

    @cached_property
    def _inverse_power(self) -> Array:
        return np.abs(self.inverse.T) ** 2


@lru_cache(maxsize=1)
def equaliser_for(generator: Generator) -> Equaliser:
    return Equaliser(generator)


@kernel
def _weigh(
    carriers: Array, response: Array, loading: float, deepest: float
) -> tuple[Array, Array, Array]:
    """z and S, and which blocks have min Λ / mean Λ under `deepest` (their S is set to 1)."""
    blocks, used = len(carriers), carriers.shape[1] // 2
    z, spread = np.empty((blocks, 2 * used)), np.empty((blocks, used))
    y, h, flat_z, s = carriers.reshape(-1), response.reshape(-1), z.reshape(-1), spread.reshape(-1)
    powers = np.empty((blocks, used))
    flat_powers = powers.reshape(-1)
    for i in range(blocks * used):
        real, imaginary = np.float64(h[2 * i]), np.float64(h[2 * i + 1])
        flat_powers[i] = real * real + imaginary * imaginary + loading
        s[i] = 1 / (flat_powers[i] + 1e-60)
        flat_z[2 * i] = (y[2 * i] * real + y[2 * i + 1] * imaginary) * s[i]
        flat_z[2 * i + 1] = (y[2 * i + 1] * real - y[2 * i] * imaginary) * s[i]
    nulls = np.zeros(blocks, np.bool_)
    for block in range(blocks):
        total, inverse_total = 0.0, 0.0
        for k in range(used):
            total += powers[block, k]
            inverse_total += spread[block, k]
        if not 0 < total * inverse_total * deepest < used:
            nulls[block] = True
            for k in range(used):
                spread[block, k], z[block, 2 * k], z[block, 2 * k + 1] = 1.0, 0.0, 0.0
    return z, spread, nulls


@kernel
def _correct(z: Array, spread: Array, correction: Array) -> Array:
    codewords = np.empty(z.shape, np.float32)
    out, given, s, c = codewords.reshape(-1), z.reshape(-1), spread.reshape(-1), correction.ravel()
    for i in range(s.size):
        out[2 * i] = given[2 * i] - s[i] * c[2 * i]
        out[2 * i + 1] = given[2 * i + 1] - s[i] * c[2 * i + 1]
    return codewords


@kernel
def _levinson(lags: Array, given: Array) -> Array:
    """Solve T x = b for Hermitian Toeplitz T with first column `lags`, one system per column.

    Rows hold real parts, then imaginary parts. The predictor a, with T a = (error, 0, ...), grows
    by one order at a time, and its reversed conjugate extends x.
    """
    size, blocks = len(lags) // 2, lags.shape[1]
    a, old = np.zeros((2 * size, blocks)), np.zeros((2 * size, blocks))
    x = np.zeros((2 * size, blocks))
    inverse, k_re, k_im = np.empty(blocks), np.empty(blocks), np.empty(blocks)
    m_re, m_im = np.empty(blocks), np.empty(blocks)
    for b in range(blocks):
        a[0, b], inverse[b] = 1.0, 1 / lags[0, b]
        x[0, b], x[size, b] = given[0, b] * inverse[b], given[size, b] * inverse[b]
    for order in range(1, size):
        a, old = old, a
        for b in range(blocks):
            k_re[b], k_im[b], m_re[b], m_im[b] = 0.0, 0.0, given[order, b], given[size + order, b]
        for i in range(order):
            t_re, t_im = lags[order - i], lags[size + order - i]
            a_re, a_im, x_re, x_im = old[i], old[size + i], x[i], x[size + i]
            for b in range(blocks):
                k_re[b] -= t_re[b] * a_re[b] - t_im[b] * a_im[b]
                k_im[b] -= t_re[b] * a_im[b] + t_im[b] * a_re[b]
                m_re[b] -= t_re[b] * x_re[b] - t_im[b] * x_im[b]
                m_im[b] -= t_re[b] * x_im[b] + t_im[b] * x_re[b]
        for b in range(blocks):
            k_re[b] *= inverse[b]
            k_im[b] *= inverse[b]
            inverse[b] /= 1 - k_re[b] * k_re[b] - k_im[b] * k_im[b]
            m_re[b] *= inverse[b]
            m_im[b] *= inverse[b]
        for i in range(order + 1):
            a_re, a_im, r_re, r_im = old[i], old[size + i], old[order - i], old[size + order - i]
            new_re, new_im, x_re, x_im = a[i], a[size + i], x[order - i], x[size + order - i]
            for b in range(blocks):
                real = a_re[b] + k_re[b] * r_re[b] + k_im[b] * r_im[b]
                imaginary = a_im[b] + k_im[b] * r_re[b] - k_re[b] * r_im[b]
                new_re[b], new_im[b] = real, imaginary
                x_re[b] += m_re[b] * real + m_im[b] * imaginary
                x_im[b] += m_im[b] * real - m_re[b] * imaginary
    return x


@kernel
def _eliminate(real: Array, imaginary: Array) -> Array:
    """diag(Bᴴ A⁻¹ B) for each [A | B] with A Hermitian and positive, by Gaussian elimination."""
    blocks, size, width = real.shape
    diagonal = np.zeros((blocks, width - size))
    for block in range(blocks):
        for pivot in range(size):
            p_re, p_im = real[block, pivot], imaginary[block, pivot]
            inverse = 1 / p_re[pivot]
            for i in range(width - size):
                diagonal[block, i] += (p_re[size + i] ** 2 + p_im[size + i] ** 2) * inverse
            for row in range(pivot + 1, size):
                f_re, f_im = p_re[row] * inverse, -p_im[row] * inverse
                r_re, r_im = real[block, row], imaginary[block, row]
                for i in range(width):
                    r_re[i] -= f_re * p_re[i] - f_im * p_im[i]
                    r_im[i] -= f_re * p_im[i] + f_im * p_re[i]
    return diagonal
