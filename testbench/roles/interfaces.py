"""The four roles, and the values that pass between them.

Any class with the right members fills a role; none needs to inherit from ours.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np

from instruments.waveform import Array, Waveform

if TYPE_CHECKING:
    from testbench.ofdm.block_format import BlockFormat
    from testbench.ofdm.generators import Generator

Origin = Literal["simulation", "emulated", "hardware"]


class Transmitter(Protocol):
    @property
    def format(self) -> BlockFormat:
        """What a receiver knows about the blocks."""

    def transmit(self, bits: Array) -> Transmission:
        """Turn `(blocks, format.bits_per_block)` bits into a frame that loops."""


class Amplifier(Protocol):
    def amplify(self, waveform: Waveform) -> Waveform:
        """Return the output for one period of a looping input, in the same shape and rate.

        An input of mean power 1 drives the amplifier at its own `backoff_db`, if it has one.
        Return an `Amplified` to say more than the samples.
        """


class Channel(Protocol):
    def propagate(self, carriers: Array, frequencies: Array, rng: np.random.Generator) -> Faded:
        """Pass `(blocks, carriers)` values, at `frequencies` in cycles per Nyquist sample."""


class Receiver(Protocol):
    def detect(
        self, carriers: Array, response: Array, generator: Generator, noise_power: float
    ) -> Array:
        """Estimate `(blocks, symbols)` d from carriers = response * (G d) + noise.

        `response` has one row for each block, or a single row for all of them.
        """


@dataclass(frozen=True, eq=False)
class Transmission:
    """A frame, with the side information that its receiver is told."""

    waveform: Waveform
    rotations: Array | None = None
    """Unit factors, `(blocks, symbols)`, by which a peak reducer turned the data symbols."""


@dataclass(frozen=True, eq=False)
class Amplified(Waveform):
    """An amplifier's output, with what the amplifier knows about it."""

    origin: Origin = "simulation"
    power_unit: str = "dB"
    """Unit of 10 log10 |x|², such as "dBm"."""
    dispersive: bool = False
    """Whether the linear gain may vary across the band, so that the receiver has to follow it."""
    readings: Mapping[str, float] = field(default_factory=dict)
    """Named figures, which a measurement averages over its frames."""
    notes: tuple[str, ...] = ()
    """Warnings, which a measurement repeats once each. Keep changing numbers in `readings`."""


@dataclass(frozen=True, eq=False)
class Faded:
    """A channel's output, before the bench adds noise for each Eb/N0."""

    carriers: Array
    response: Array
    """The channel's gain on each carrier: one row for each block, or one for all."""
    noisy: bool = True
    weights: Array | None = None
    """Each block's likelihood ratio, if the channel was importance-sampled."""
