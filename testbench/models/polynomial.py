"""The generalised memory polynomial, at the sample rate of its records.

    y[n] = Σ_branches Σ_d taps[d] · u[n - d],    u[n] = c[n] · T_order(2 |c[n - envelope_lag]| - 1)

c is the input, with its amplitude limited to 1, and T_k is a Chebyshev polynomial. These span the
same functions as the usual powers |c|^k, but stay within ±1, so that small coefficients mean a
small effect at every amplitude.
"""

import cmath
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.ranges import require_whole

MAX_ORDER = 32
MAX_DELAY = 256
MAX_COEFFICIENT = 1e6


@dataclass(frozen=True)
class Branch:
    """One nonlinear function of the input, and the filter that follows it."""

    order: int
    envelope_lag: int
    first_delay: int
    taps: tuple[complex, ...]

    def __post_init__(self) -> None:
        require_whole("A branch's order", self.order, 0, MAX_ORDER)
        require_whole("A branch's envelope_lag", self.envelope_lag, -MAX_DELAY, MAX_DELAY)
        require_whole("A branch's first_delay", self.first_delay, -MAX_DELAY, MAX_DELAY)
        require_whole(
            "A branch's number of taps", len(self.taps), 1, MAX_DELAY + 1 - self.first_delay
        )
        if not all(cmath.isfinite(tap) and abs(tap) <= MAX_COEFFICIENT for tap in self.taps):
            raise InputError(
                f"A coefficient is NaN, infinite or above {MAX_COEFFICIENT:g}. Fit the model again."
            )

    @property
    def delays(self) -> range:
        """The delay of each tap, in samples."""
        return range(self.first_delay, self.first_delay + len(self.taps))


def branch_inputs(samples: Array, shapes: Iterable[tuple[int, int]]) -> Iterable[Array]:
    """Yield u for each `(order, envelope_lag)`, taking `samples` to loop."""
    amplitude = np.abs(samples)
    limited = samples / np.maximum(amplitude, 1)
    angle = np.arccos(2 * np.minimum(amplitude, 1) - 1)
    for order, lag in shapes:
        yield limited * np.roll(np.cos(order * angle), lag)


def evaluate(branches: tuple[Branch, ...], samples: Array) -> Array:
    """Return y for one period of a looping input."""
    output = np.zeros(samples.size, complex)
    shapes = [(branch.order, branch.envelope_lag) for branch in branches]
    for branch, signal in zip(branches, branch_inputs(samples, shapes), strict=True):
        history = np.pad(signal, (len(branch.taps) - 1, 0), mode="wrap")
        output += np.roll(np.convolve(history, branch.taps, "valid"), branch.first_delay)
    return output
