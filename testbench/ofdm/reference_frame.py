"""A frame whose contents are known, against which a recording is measured."""

from dataclasses import dataclass, field

import numpy as np

from instruments.waveform import Array, Waveform
from testbench.ofdm.block_format import BlockFormat


@dataclass(frozen=True, eq=False)
class Reference:
    """The `(blocks, bits)` of one looping frame, and how they were sent."""

    format: BlockFormat
    bits: Array = field(repr=False)
    rotations: Array | None = field(default=None, repr=False)
    """The peak reducer's unit factors, `(blocks, symbols)`."""
    scheme: str = ""
    candidates: Array | None = field(default=None, repr=False)
    """All the rotations that it could have had, if a receiver is to find each block's itself."""
    played: Array | None = field(default=None, repr=False)
    """Its samples, at any scale, if clipping or predistortion changed them."""
    predistorted: bool = False
    predistorted_only: bool = False
    """Whether nothing else changed them, so that the amplifier should put out the ideal frame."""

    @property
    def blocks(self) -> int:
        return len(self.bits)

    def contents(self, first: int, last: int) -> tuple[Array, Array]:
        """The bits and rotations of blocks `first` up to `last` of the endless loop."""
        rows = np.arange(first, last) % self.blocks
        if self.rotations is None:
            return self.bits[rows], np.ones((rows.size, 1), np.complex64)
        return self.bits[rows], self.rotations[rows]

    def waveform(self) -> Waveform:
        """The frame as an ideal transmitter sends it."""
        bits, rotations = self.contents(0, self.blocks)
        return self.format.waveform(self.format.constellation.modulate(bits) * rotations)

    def as_played(self) -> Waveform:
        """The frame as it was exported."""
        if self.played is None:
            return self.waveform()
        return Waveform(self.played, self.format.system.rate_hz)
