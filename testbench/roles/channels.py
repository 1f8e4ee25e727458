"""Channels. The guard makes multipath a gain on each carrier, which is how it is applied."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from instruments.waveform import Array
from testbench.kernels.products import FixedMatrix
from testbench.kernels.randomness import complex_normal
from testbench.ofdm.deep_fades import DeepFades
from testbench.ofdm.system import MAX_CARRIERS
from testbench.ranges import Default, require_between, require_whole
from testbench.roles.interfaces import Channel, Faded


@dataclass(frozen=True)
class IdealChannel:
    """No multipath and no noise, whatever the Eb/N0."""

    def propagate(self, carriers: Array, frequencies: Array, rng: np.random.Generator) -> Faded:
        return Faded(carriers, np.ones((1, frequencies.size), np.complex64), noisy=False)


@dataclass(frozen=True)
class AwgnChannel:
    """White Gaussian noise alone."""

    def propagate(self, carriers: Array, frequencies: Array, rng: np.random.Generator) -> Faded:
        return Faded(carriers, np.ones((1, frequencies.size), np.complex64))


@dataclass(frozen=True)
class RayleighChannel:
    """Gaussian taps of power proportional to exp(-decay l), summing to 1, new for each block."""

    taps: int = Default.TAPS
    decay: float = Default.DECAY

    def __post_init__(self) -> None:
        require_whole("taps", self.taps, 1, MAX_CARRIERS)
        require_between("decay", self.decay, 0, 100)

    def propagate(self, carriers: Array, frequencies: Array, rng: np.random.Generator) -> Faded:
        respond = _responder(self, frequencies.tobytes())
        response = respond(complex_normal(rng, len(carriers), self.taps))
        return Faded(carriers * response, response)

    def importance_sampled(self) -> Channel:
        """The same channel with deep fades drawn often, and weights that make up for it."""
        return _FadingOften(self)


@dataclass(frozen=True)
class _FadingOften:
    channel: RayleighChannel

    def propagate(self, carriers: Array, frequencies: Array, rng: np.random.Generator) -> Faded:
        response, weights = _fades(self.channel, frequencies.tobytes()).draw(rng, len(carriers))
        return Faded(carriers * response, response, weights=weights)


@lru_cache(maxsize=4)
def _responder(channel: RayleighChannel, frequencies: bytes) -> FixedMatrix:
    return FixedMatrix(_tap_spectra(channel, frequencies))


def _tap_spectra(channel: RayleighChannel, frequencies: bytes) -> Array:
    """`(taps, carriers)`: each tap's response at its RMS amplitude."""
    delays = np.arange(channel.taps)
    powers = np.exp(-channel.decay * delays)
    turns = np.exp(-2j * np.pi * np.outer(delays, np.frombuffer(frequencies)))
    return (np.sqrt(powers / powers.sum())[:, None] * turns).astype(np.complex64)


@lru_cache(maxsize=1)
def _fades(channel: RayleighChannel, frequencies: bytes) -> DeepFades:
    return DeepFades(_tap_spectra(channel, frequencies), np.frombuffer(frequencies))
