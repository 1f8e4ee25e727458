"""Weighted least squares on the columns of G, the core of both receivers.

With Λ = |H|² + loading, the estimate is d = (GᴴΛG)⁻¹ Gᴴ Hᴴ y. Let w = Λ^-½, let the columns of W
span what G's do not, and let P project on those of w W. Then

    d = G⁺ w (I - P) w Hᴴ y,        (GᴴΛG)⁻¹ = G⁺ w (I - P) w G⁺ᴴ,

and `szego` applies P. It also checks that each result is a codeword. A block that fails, as one
on a spectral null does, takes the first formula directly.
"""

from functools import cached_property, lru_cache

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.kernels.products import FixedMatrix
from testbench.kernels.randomness import fixed_normal
from testbench.kernels.szego import Patterns, nearest_codewords
from testbench.ofdm.generators import Generator, forbidden_basis

_WORST_MISS = 1e-11  # a squared relative error
_DIED_AWAY = 3e-8  # rounding errors keep the recurrence from falling much further
_BATCH_VALUES = 1 << 19


class Equaliser:
    """The matrices that one G needs. `response` has a row for each block, or one for all."""

    def __init__(self, generator: Generator) -> None:
        self.matrix = span = generator.matrix
        shares: Array | None
        if generator.orthonormal:
            inverse, shares = span.conj().T, np.ones(len(span))
        else:
            span, values, right = np.linalg.svd(self.matrix, full_matrices=False)
            if values[-1] < 1e-6 * values[0]:
                raise InputError(
                    "The columns of G are dependent, so no receiver can tell them apart."
                )
            inverse, shares = (span / values @ right).conj().T, _ridge_shares(self.matrix)
        self.patterns = _patterns(generator, span)
        order = self.patterns.order
        self._shares = None if shares is None else shares[order]
        self._inverse = inverse * self.patterns.phases[np.argsort(order)].conj()
        self._invert = FixedMatrix(self._inverse.T)
        self._no_rows = np.empty((0, order.size), np.complex128)

    def estimate(self, carriers: Array, response: Array) -> Array:
        """(GᴴHᴴHG)⁻¹ Gᴴ Hᴴ y for each block."""
        return self._solve(carriers, response, 0.0, self._no_rows)[0]

    def inverse_diagonal(self, response: Array) -> Array:
        """The diagonal of (GᴴHᴴHG)⁻¹ for each row of `response`."""
        return self.solve(np.broadcast_to(self._test_signal, response.shape), response, 0.0)[1]

    def solve(self, carriers: Array, response: Array, ridge: float) -> tuple[Array, Array]:
        """Each block's estimate and each response's diagonal, for the matrix GᴴHᴴHG + ridge I."""
        if ridge and self._shares is None:
            return self.solve_densely(carriers, response, ridge)
        if len(response) == 1 < len(carriers):  # the diagonal is most of the work
            diagonal = self.solve(self._test_signal, response, ridge)[1]
            return self._solve(carriers, response, ridge, self._no_rows)[0], diagonal
        return self._solve(carriers, response, ridge, self._rows)

    def _solve(
        self, carriers: Array, response: Array, ridge: float, rows: Array
    ) -> tuple[Array, Array]:
        carriers = np.ascontiguousarray(carriers, np.complex64)
        if response.shape != carriers.shape:
            response = np.broadcast_to(response, carriers.shape)
        response = np.ascontiguousarray(response, np.complex64)
        loading = np.zeros(carriers.shape[1]) if self._shares is None else ridge * self._shares
        codewords, misses, diagonal = nearest_codewords(
            carriers, response, loading, self.patterns, rows
        )
        if misses.max() < _WORST_MISS:
            return self._invert(codewords), diagonal
        failed = ~(misses < _WORST_MISS)
        codewords[failed] = 0
        estimates = self._invert(codewords)
        estimates[failed], exact = self.solve_densely(carriers[failed], response[failed], ridge)
        diagonal[failed] = exact[:, : len(rows)]
        return estimates, diagonal

    def solve_densely(self, carriers: Array, response: Array, ridge: float) -> tuple[Array, Array]:
        """`solve`, by the plain formula."""
        response = np.broadcast_to(response, carriers.shape).astype(np.complex128)
        used, symbols = self.matrix.shape

        def solve(part: slice) -> Array:
            power = np.abs(response[part]) ** 2
            gram = (self.matrix.conj().T * power[:, None]) @ self.matrix
            # The floor keeps a wholly lost symbol finite: it is then a guess, as it must be.
            floor = 1e-15 * power.max(axis=1) + 1e-60
            inverse = np.linalg.inv(gram + (ridge + floor)[:, None, None] * np.eye(symbols))
            matched = (carriers[part] * response[part].conj()) @ self.matrix.conj()
            estimates = (inverse @ matched[..., None])[..., 0]
            return np.stack([estimates, inverse.diagonal(axis1=1, axis2=2)], axis=1)

        step = max(1, _BATCH_VALUES // used**2)
        both = np.concatenate([solve(slice(i, i + step)) for i in range(0, len(carriers), step)])
        return both[:, 0].astype(np.complex64), np.abs(both[:, 1])

    @cached_property
    def _rows(self) -> Array:
        return np.ascontiguousarray(self._inverse[:, self.patterns.order])

    @cached_property
    def _test_signal(self) -> Array:
        """Far from any codeword, so that a fault in P shows in the check."""
        return fixed_normal("test signal", 1, len(self.matrix)).astype(np.complex64)


def _patterns(generator: Generator, span: Array) -> Patterns:
    """W, for a G whose columns span what the orthonormal `span`'s do."""
    system, (used, symbols) = generator.system, span.shape
    forbidden = forbidden_basis(system)
    if np.abs(forbidden.conj().T @ span).max() > 1e-6:
        forbidden = forbidden[:, :0]
    guard = forbidden.shape[1]
    further = fixed_normal("patterns", used, used - symbols - guard)
    for _ in range(2 if further.size else 0):
        for known in (span, forbidden):
            further = further - known @ (further.conj().T @ known).conj().T
        further = np.linalg.qr(further)[0]
    probe = np.hstack([forbidden, further]) @ fixed_normal("probe", used - symbols, 1)[:, 0]

    steps = ((np.abs(forbidden) > _DIED_AWAY) * np.arange(2, guard + 2)).max(axis=1, initial=0)
    order = np.argsort(-steps, kind="stable")
    angles = np.pi * system.frequencies[order]
    phases = np.exp(-1j * (guard + 1) * angles)
    return Patterns(
        order,
        phases.astype(np.complex64),
        np.stack([np.tan(angles / 2), np.sin(angles)], axis=1),
        np.count_nonzero(steps > np.arange(guard)[:, None], axis=1).astype(np.int64),
        np.ascontiguousarray(further[order].T * phases),
        (probe[order] * phases).conj(),
    )


def _ridge_shares(matrix: Array) -> Array | None:
    """A loading for which Gᴴ diag(loading) G = I, if each symbol has a carrier to itself."""
    powers = np.abs(matrix) ** 2
    alone = powers * (np.count_nonzero(powers, axis=1) == 1)[:, None]
    if not alone.any(axis=0).all():
        return None
    return (alone > 0) @ (1 / alone.sum(axis=0))


@lru_cache(maxsize=1)
def equaliser_for(generator: Generator) -> Equaliser:
    return Equaliser(generator)
