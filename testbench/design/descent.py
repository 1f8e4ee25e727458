"""Stochastic gradient descent on G."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from instruments.waveform import Array
from testbench.design.leakage import LeakageLimit
from testbench.design.manifold import retract, tangent
from testbench.signals.system import System

_MOMENTUM = 0.9
_FIRST_STEP = 0.05  # how far a column moves, at most and on average
_REACH = 8.0


def descend(
    system: System,
    matrix: Array,
    gradient: Callable[[Array], Array],
    steps: int,
    limit: LeakageLimit,
) -> Iterator[Array]:
    """Yield G after each step of momentum descent, with steps that shrink to nothing.

    The columns are pulses in order of time. Distant ones hardly interact, so their part of the
    gradient is mostly noise, and it is scaled down.
    """
    index = np.arange(system.data_symbols)
    mixing = 1 / (1 + ((index[:, None] - index) / _REACH) ** 2)
    velocity, size = np.zeros_like(matrix), 0.0
    for step in range(steps):
        slope = tangent(system, matrix, gradient(matrix), mixing)
        length = float(np.linalg.norm(slope)) / math.sqrt(index.size)
        size = 0.9 * size + 0.1 * length if step else length
        velocity = _MOMENTUM * velocity + (1 - _MOMENTUM) * slope / (max(size, length / 2) or 1.0)
        moved = limit.held(retract(matrix - _FIRST_STEP * (1 - step / steps) ** 2 * velocity))
        matrix = matrix if moved is None else moved
        yield matrix
