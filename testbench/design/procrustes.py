"""The paper's problem, min ‖ZC - D‖² with CᴴC = I, solved by iteration.

With G = Y C, ZC is A G. The iteration does not use the closed form in `prp`, and so checks it.
"""

import math

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.ofdm.generators import (
    Generator,
    Placement,
    completed_polar,
    plain,
    project,
    target_rows,
)
from testbench.ofdm.system import System

_MAX_ITERATIONS = 200
_SETTLED = 1e-10


def procrustes_cost(generator: Generator, placement: Placement = "leading") -> float:
    """‖ZC - D‖², the squared Frobenius norm."""
    head, wanted = _problem(generator.system, placement)
    if generator.matrix.shape[1] != wanted.shape[1]:
        raise InputError(f"G needs {wanted.shape[1]} columns, one for each data symbol.")
    return float(np.linalg.norm(head @ generator.matrix - wanted) ** 2)


def exact_prp(
    system: System, placement: Placement = "leading", *, start: Generator | None = None
) -> Generator:
    """Solve the unbalanced problem by generalised power iteration from `start`, or `plain`.

    Each step is C ← polar((α I - ZᴴZ) C + ZᴴD), which never raises the cost when α is at least
    the largest eigenvalue of ZᴴZ. A is part of a unitary matrix, so α = 1 will do.
    """
    head, wanted = _problem(system, placement)
    matrix = (start or plain(system)).matrix
    if matrix.shape != (head.shape[1], wanted.shape[1]):
        raise InputError("The start must be a generator of the same system.")
    residual, before = wanted - head @ matrix, math.inf
    for _ in range(_MAX_ITERATIONS):
        matrix = completed_polar(system, project(system, matrix + head.conj().T @ residual))
        residual = wanted - head @ matrix
        cost = float(np.linalg.norm(residual) ** 2)
        if before - cost <= _SETTLED:
            break
        before = cost
    return Generator(system, matrix)


def _problem(system: System, placement: Placement) -> tuple[Array, Array]:
    """A and D."""
    head = system.inverse_dft()[: -system.guard]
    return head, np.eye(len(head))[:, target_rows(system, placement)]
