"""Generator matrices G, which put data symbols on the used carriers.

Each is built from projections, never from a basis that LAPACK happens to return, so that it is the
same on every machine.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.kernels.randomness import fixed_normal
from testbench.ofdm.system import System

Placement = Literal["leading", "spread"]

# Below this singular value, rounding error would decide a direction of the Procrustes solution.
_UNDETERMINED = 3e-10
# The redundant carriers of Huemer, Hofbauer and Huber's systematic code for the 802.11a layout.
_REDUNDANT_CARRIERS = (2, 6, 10, 14, 17, 21, 24, 26, 38, 40, 43, 47, 50, 54, 58, 62)


@dataclass(frozen=True, eq=False)
class Generator:
    """G, `(used carriers, data symbols)`, for one system."""

    system: System
    matrix: Array

    def __post_init__(self) -> None:
        matrix = np.array(self.matrix, np.complex128, order="C")
        used = self.system.used.size
        if matrix.ndim != 2 or len(matrix) != used or not 1 <= matrix.shape[1] <= used:
            raise InputError(
                f"G needs one row for each of the {used} used carriers and at most as many "
                f"columns, but its shape is {matrix.shape}."
            )
        if not np.isfinite(matrix).all():
            raise InputError("G holds NaN or infinite values.")
        object.__setattr__(self, "matrix", matrix)

    @cached_property
    def orthonormal(self) -> bool:
        """Whether GᴴG = I."""
        gram = self.matrix.conj().T @ self.matrix
        return bool(np.abs(gram - np.eye(len(gram))).max() < 1e-6)

    @cached_property
    def leaves_zeros(self) -> bool:
        """Whether every block ends in Nu zeros."""
        tail = self.system.inverse_dft()[-self.system.guard :] @ self.matrix
        return bool(np.abs(tail).max() < 1e-6 * np.abs(self.matrix).max())


@lru_cache(maxsize=4)
def forbidden_basis(system: System) -> Array:
    """Orthonormal columns that span Qᴴ: the carrier patterns that reach into the guard.

    Q is a Vandermonde matrix, singular to rounding error at large N. Arnoldi's iteration spans
    the same space without forming it.
    """
    turn = np.exp(2j * np.pi * system.frequencies)
    basis = np.empty((system.guard, turn.size), np.complex128)
    vector = np.ones(turn.size, np.complex128)
    for row in range(system.guard):
        vector = vector * turn
        for _ in range(2):
            vector = vector - (basis[:row] @ vector.conj()).conj() @ basis[:row]
        basis[row] = vector = vector / np.linalg.norm(vector)
    return basis.T


def project(system: System, matrix: Array) -> Array:
    """Y Yᴴ `matrix`: the nearest columns whose blocks end in Nu zeros."""
    basis = forbidden_basis(system)
    return matrix - basis @ (basis.conj().T @ matrix)


def nearest_orthonormal(matrix: Array) -> Array:
    """The polar factor U Vᴴ of `matrix` = U S Vᴴ."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


@lru_cache(maxsize=2)
def plain(system: System | None = None) -> Generator:
    """The generator of `none`: a fixed pseudo-random orthonormal C."""
    system = system or System()
    return Generator(system, nearest_orthonormal(project(system, _fixed_start(system))))


def target_rows(system: System, placement: Placement) -> Array:
    """The sample on which PRP tries to put each data symbol: the rows of D's ones."""
    count = system.data_symbols
    if placement == "leading":
        return np.arange(count)
    if placement == "spread":
        return np.round(np.linspace(0, system.carriers - system.guard - 1, count)).astype(int)
    raise InputError(f"Unknown placement {placement!r}. Use leading or spread.")


@lru_cache(maxsize=2)
def prp(system: System | None = None, placement: Placement = "leading") -> Generator:
    """The paper's precoder: C = V Uᴴ from the thin SVD DᴴZ = U S Vᴴ."""
    system = system or System()
    wanted = system.inverse_dft()[target_rows(system, placement)].conj().T
    return Generator(system, completed_polar(system, project(system, wanted)))


def completed_polar(system: System, matrix: Array) -> Array:
    """The polar factor of projected columns, with undetermined directions set by a fixed rule."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    known = values > _UNDETERMINED
    polar = left[:, known] @ right[known]
    if not known.all():
        spare = project(system, _fixed_start(system)) @ right[~known].conj().T
        spare -= left[:, known] @ (left[:, known].conj().T @ spare)
        polar += nearest_orthonormal(spare) @ right[~known]
    return nearest_orthonormal(project(system, polar))


def systematic(system: System | None = None) -> Generator:
    """Data on Nd carriers and redundancy on the others, scaled to tr(GᴴG) = Nd."""
    system = system or System()
    checks = forbidden_basis(system).conj().T
    if system.same_dimensions(System()):
        redundant = np.isin(system.used, _REDUNDANT_CARRIERS)
    else:
        redundant = _least_dependent(checks, system.redundancy)
    matrix = np.empty((system.used.size, system.data_symbols), np.complex128)
    matrix[~redundant] = np.eye(system.data_symbols)
    matrix[redundant] = -np.linalg.pinv(checks[:, redundant]) @ checks[:, ~redundant]
    return Generator(system, matrix * np.sqrt(system.data_symbols) / np.linalg.norm(matrix))


def _least_dependent(checks: Array, count: int) -> Array:
    """Mark `count` columns, each time the one that those before it explain least."""
    gram = checks.conj().T @ checks
    chosen = np.zeros(len(gram), bool)
    for _ in range(count):
        left = np.where(chosen, -1, gram.diagonal().real)
        best = int(np.argmax(left >= left.max() * (1 - 1e-6)))  # mirror images tie; take the first
        chosen[best] = True
        gram = gram - np.outer(gram[:, best], gram[best]) / (gram[best, best] + 1e-3)
    return chosen


def _fixed_start(system: System) -> Array:
    return fixed_normal("generator", system.used.size, system.data_symbols)
