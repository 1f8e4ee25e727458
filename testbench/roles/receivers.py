"""Linear receivers."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.ofdm.equalisation import equaliser_for
from testbench.ofdm.generators import Generator

Knowledge = Literal["ideal", "estimated"]


@dataclass(frozen=True)
class _Linear:
    knowledge: Knowledge = "ideal"
    """Whether the bench hands over the true channel, or one estimated from a training block."""

    def __post_init__(self) -> None:
        if self.knowledge not in ("ideal", "estimated"):
            raise InputError(f"Unknown knowledge {self.knowledge!r}. Use ideal or estimated.")


@dataclass(frozen=True)
class BlueReceiver(_Linear):
    """The best linear unbiased estimate, d = (GᴴHᴴHG)⁻¹ GᴴHᴴ y."""

    def detect(
        self, carriers: Array, response: Array, generator: Generator, noise_power: float
    ) -> Array:
        return equaliser_for(generator).estimate(carriers, response)

    def noise_gains(self, response: Array, generator: Generator) -> Array:
        """Noise power in each estimate over that on a carrier: the diagonal of (GᴴHᴴHG)⁻¹."""
        return equaliser_for(generator).inverse_diagonal(response)


@dataclass(frozen=True)
class LmmseReceiver(_Linear):
    """d = (GᴴHᴴHG + σ²I)⁻¹ GᴴHᴴ y, each symbol divided by its own gain so that QAM slices true."""

    def detect(
        self, carriers: Array, response: Array, generator: Generator, noise_power: float
    ) -> Array:
        estimates, diagonal = equaliser_for(generator).solve(carriers, response, noise_power)
        return estimates * (1 / np.maximum(1 - noise_power * diagonal, 1e-12)).astype(np.float32)
