"""Complex baseband samples together with their rate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from instruments.errors import InputError

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Waveform:
    """Complex samples in time order: one row, or `(blocks, samples)`."""

    samples: Array
    rate_hz: float

    def __post_init__(self) -> None:
        if not (math.isfinite(self.rate_hz) and self.rate_hz > 0):
            raise InputError(f"A sample rate must be a positive number of Hz, not {self.rate_hz}.")

    @property
    def stream(self) -> Array:
        """All the samples as one row."""
        return self.samples.reshape(-1)

    @property
    def mean_power(self) -> float:
        """Mean of |x|², in the samples' own unit."""
        stream, piece = self.stream, 1 << 16  # short sums keep single precision accurate
        pieces = (stream[start : start + piece] for start in range(0, stream.size, piece))
        return sum(float(np.vdot(part, part).real) for part in pieces) / stream.size

    @property
    def peak_power(self) -> float:
        """Largest |x|²."""
        return float(np.abs(self.samples).max()) ** 2
