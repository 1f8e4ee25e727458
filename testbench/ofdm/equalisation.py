"""Weighted least squares on the columns of G, the core of both receivers.

With Λ = |H|² + loading, the estimate is d = (GᴴΛG)⁻¹ Gᴴ Hᴴ y. Let S = 1 / Λ, z = S Hᴴ y, and
let the columns of W span what G's do not. Then

    d = G⁺ (z - S W (WᴴSW)⁻¹ Wᴴ z),        (GᴴΛG)⁻¹ = G⁺ (S - S W (WᴴSW)⁻¹ WᴴS) G⁺ᴴ,

which solves for Nr unknowns instead of Nd. When Nr = Nu, W may be Qᴴ, and `toeplitz` is faster.
Blocks so close to a spectral null that S would cost accuracy take the first formula directly.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.kernels.compiled import kernel
from testbench.kernels.fourier import fast_sizes
from testbench.kernels.lanes import WIDTH
from testbench.kernels.products import FixedMatrix
from testbench.kernels.toeplitz import nearest_codewords
from testbench.ofdm.generators import Generator

_WORST_CONDITION = 1e11  # of a system solved in double precision
_WIDEST_SPREAD = 1e8  # mean Λ times ΣS, which bounds mean Λ over min Λ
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
        self.system = system = generator.system
        self.widest_spread = _WIDEST_SPREAD
        self.toeplitz = used - self.symbols == system.guard and generator.leaves_zeros
        self.toeplitz &= fast_sizes(system.carriers) and used >= WIDTH
        if self.toeplitz:
            condition = np.linalg.cond(system.inverse_dft()[-system.guard :]) ** 2
            self.toeplitz = condition < _WORST_TOEPLITZ
            if self.toeplitz:
                self.widest_spread = min(_WIDEST_SPREAD, _WORST_CONDITION / condition)

    def estimate(self, carriers: Array, response: Array, loading: float = 0.0) -> Array:
        """(GᴴΛG)⁻¹ Gᴴ Hᴴ y for each block."""
        carriers = np.ascontiguousarray(carriers, np.complex64)
        if response.shape != carriers.shape:
            response = np.array(np.broadcast_to(response, carriers.shape), order="C")
        response = np.ascontiguousarray(response, np.complex64)
        if self.toeplitz:
            codewords, spreads = nearest_codewords(
                carriers,
                response,
                loading,
                self.system.carriers,
                self.system.used,
                self.system.guard,
            )
            nulls = ~(spreads < self.widest_spread * carriers.shape[1])
            if some_null := nulls.any():
                codewords[nulls] = 0
        else:
            weights, nulls = self._weights(response, loading)
            z = weights * carriers * response.conj().astype(np.complex128)
            codewords = z - weights * self._batched(self._correction, z, weights)
            codewords, some_null = codewords.astype(np.complex64), nulls.any()
        estimates = self._invert(codewords)
        if some_null:
            estimates[nulls] = self.solve_densely(carriers[nulls], response[nulls], loading)[0]
        return estimates

    def inverse_diagonal(self, response: Array, loading: float = 0.0) -> Array:
        """The diagonal of (GᴴΛG)⁻¹ for each row of `response`."""
        weights, nulls = self._weights(response, loading)
        diagonal = weights @ self._inverse_power - self._batched(self._explained, weights)
        if nulls.any():
            diagonal[nulls] = self.solve_densely(response[nulls], response[nulls], loading)[1]
        return diagonal

    def _weights(self, response: Array, loading: float) -> tuple[Array, Array]:
        """S, and which blocks are too near a null for it. Theirs is set to 1."""
        powers = np.abs(response.astype(np.complex128)) ** 2 + (loading + 1e-60)
        weights = 1 / powers
        nulls = ~(powers.mean(axis=1) * weights.sum(axis=1) < self.widest_spread)
        weights[nulls] = 1
        return weights, nulls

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

    def _correction(self, z: Array, weights: Array) -> Array:
        basis = self.complement
        gram = (basis.conj().T * weights[:, None]) @ basis
        return np.linalg.solve(gram, (z @ basis.conj())[..., None])[..., 0] @ basis.T

    def _explained(self, weights: Array) -> Array:
        used, checks = self.complement.shape
        if checks * used**2 <= _BATCH_VALUES:
            rows = weights @ self._table
        else:
            weighted = (self.complement.conj().T * weights[:, None]).reshape(-1, used)
            rows = _planar(weighted @ self._both)
        return _eliminate(rows.reshape(len(weights), checks, 2, used))

    def _batched(self, function: Callable[..., Array], *arrays: Array) -> Array:
        step = max(1, _BATCH_VALUES // len(self.matrix) ** 2)
        starts = range(0, len(arrays[0]), step)
        return np.concatenate([function(*(a[i : i + step] for a in arrays)) for i in starts])

    @cached_property
    def _both(self) -> Array:
        return np.concatenate([self.complement, self.inverse.conj().T], axis=1)

    @cached_property
    def _table(self) -> Array:
        """Each carrier's part of WᴴS [W | G⁺ᴴ], which is linear in S."""
        parts = self.complement.conj()[:, :, None] * self._both[:, None]
        return _planar(parts).reshape(len(parts), -1)

    @cached_property
    def _invert(self) -> FixedMatrix:
        return FixedMatrix(self.inverse.T)

    @cached_property
    def _inverse_power(self) -> Array:
        return np.abs(self.inverse.T) ** 2


def _planar(rows: Array) -> Array:
    return np.stack([rows.real, rows.imag], axis=-2)


@lru_cache(maxsize=1)
def equaliser_for(generator: Generator) -> Equaliser:
    return Equaliser(generator)


@kernel
def _eliminate(rows: Array) -> Array:
    """diag(Bᴴ A⁻¹ B) for each [A | B] with A Hermitian and positive, by Gaussian elimination.

    `rows` is `(blocks, row, real or imaginary, column)`.
    """
    blocks, size, _, width = rows.shape
    diagonal = np.zeros((blocks, width))
    real, imaginary = np.empty((size, width)), np.empty((size, width))
    new_real, new_imaginary, inverses = np.empty(width), np.empty(width), np.empty(size)
    for block in range(blocks):
        for row in range(size):
            for i in range(width):
                new_real[i], new_imaginary[i] = rows[block, row, 0, i], rows[block, row, 1, i]
            for pivot in range(row):
                a, b = real[pivot, row] * inverses[pivot], imaginary[pivot, row] * inverses[pivot]
                for i in range(width):
                    new_real[i] -= a * real[pivot, i] + b * imaginary[pivot, i]
                    new_imaginary[i] -= a * imaginary[pivot, i] - b * real[pivot, i]
            inverse = inverses[row] = 1 / new_real[row]
            for i in range(width):
                real[row, i], imaginary[row, i] = new_real[i], new_imaginary[i]
                diagonal[block, i] += (new_real[i] ** 2 + new_imaginary[i] ** 2) * inverse
    return diagonal[:, size:]
