"""Moving among the G that are orthonormal and end each block in Nu zeros."""

import numpy as np

from instruments.waveform import Array
from testbench.ofdm.generators import nearest_orthonormal, project
from testbench.ofdm.system import System


def tangent(system: System, matrix: Array, move: Array, mixing: Array | float = 1.0) -> Array:
    """The part of `move` that keeps both properties to first order.

    That part mixes the columns of G and, if Nr > Nu, also leaves their span. The symmetric
    `mixing` scales the first kind for each pair of columns.
    """
    overlap = matrix.conj().T @ move
    turn = mixing * (overlap - overlap.conj().T) / 2
    if system.redundancy == system.guard:
        return matrix @ turn
    return project(system, move) + matrix @ (turn - overlap)


def retract(matrix: Array) -> Array:
    """The nearest orthonormal columns: by Newton and Schulz's iteration if they are close."""
    identity = np.eye(matrix.shape[1])
    while True:
        error = matrix.conj().T @ matrix - identity
        size = np.abs(error).sum(axis=0).max()
        if not size < 0.5:
            return nearest_orthonormal(matrix)
        matrix = matrix - matrix @ error / 2
        if size < 1e-4:
            return matrix
