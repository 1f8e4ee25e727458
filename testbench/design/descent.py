"""Stochastic gradient descent on G, from several starts."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from instruments.waveform import Array
from testbench.design.leakage import LeakageLimit
from testbench.design.manifold import retract, tangent
from testbench.design.start import in_order_of_time, starts
from testbench.ofdm.generators import nearest_orthonormal, project, prp
from testbench.ofdm.system import System

_STEPS_PER_HEAT = 600
_HEATS_SHARE = 0.75
_HEAT_STRIDE = 0.2
_FINAL_STRIDE = 0.04
_MOMENTUM = 0.9
_REACH = 16.0
_TYPICAL_SYMBOLS = 36


class Objective(Protocol):
    def gradient(self, matrix: Array) -> Array:
        """An estimate of the loss's ∂/∂Re G + j ∂/∂Im G, from new data at each call."""

    def rough_gradient(self, matrix: Array) -> Array:
        """The same, or that of a cheaper loss with its minima in much the same places."""

    def score(self, matrix: Array) -> float:
        """The loss, on data that are kept for comparing one G with another."""


@dataclass(frozen=True)
class Search:
    """The losses have many local minima, so short heats pick the start for a long, gentle final."""

    system: System
    objective: Objective
    limit: LeakageLimit
    on_step: Callable[[], None]

    def run(self, steps: int, seed: int) -> Array:
        """The best G found in `steps` steps altogether."""
        heat_steps = int(steps * _HEATS_SHARE)
        heats = max(1, heat_steps // _STEPS_PER_HEAT)
        winner = min(self._heats(heats, heat_steps // heats, seed), key=self.objective.score)
        rest = steps - heat_steps // heats * heats
        final = self._descend(winner, self.objective.gradient, rest, _FINAL_STRIDE)
        best = in_order_of_time(self.system, min(final, winner, key=self.objective.score))
        return nearest_orthonormal(project(self.system, best))

    def _heats(self, count: int, steps: int, seed: int) -> Iterator[Array]:
        """Yield each start as well as its end, since a short, noisy descent can do harm."""
        for index, start in zip(range(count), starts(self.system, seed), strict=False):
            held = self.limit.held(start)
            matrix = prp(self.system).matrix if held is None else held
            if index == 0:
                yield matrix
            matrix = self._descend(matrix, self.objective.rough_gradient, steps, _HEAT_STRIDE)
            yield in_order_of_time(self.system, matrix)

    def _descend(
        self, matrix: Array, gradient: Callable[[Array], Array], steps: int, stride: float
    ) -> Array:
        """Momentum descent. A column moves about `stride` a step at first, and at last not at all.

        The columns are pulses in order of time. Distant ones hardly interact, so their part of the
        gradient is mostly noise, and it is scaled down.
        """
        index = np.arange(self.system.data_symbols)
        mixing = 1 / (1 + ((index[:, None] - index) / _REACH) ** 2)
        stride *= min(1, math.sqrt(_TYPICAL_SYMBOLS / index.size))  # more symbols, more noise
        velocity, usual = np.zeros_like(matrix), 0.0
        for step in range(steps):
            slope = tangent(self.system, matrix, gradient(matrix), mixing)
            length = float(np.linalg.norm(slope)) / math.sqrt(index.size)
            usual = 0.9 * usual + 0.1 * length if step else length
            velocity += (1 - _MOMENTUM) * (slope / max(usual, length / 2, 1e-12) - velocity)
            moved = self.limit.held(retract(matrix - stride * (1 - step / steps) ** 2 * velocity))
            matrix = matrix if moved is None else moved
            self.on_step()
        return matrix
