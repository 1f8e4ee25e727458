"""UW-OFDM and CP-OFDM transmitters."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.kernels.choices import Candidates
from testbench.ofdm.block_format import BlockFormat, Shaping, zadoff_chu
from testbench.ofdm.constellation import Constellation
from testbench.ofdm.generators import Generator, plain
from testbench.ofdm.system import System
from testbench.ranges import Default
from testbench.roles.interfaces import Transmission
from testbench.roles.reducers import Reducer


class _Transmitter:
    format: BlockFormat
    reducer: Reducer | None

    def _use(self, format: BlockFormat) -> None:
        object.__setattr__(self, "format", format)
        if self.reducer is not None:
            self.reducer.rotations(format.symbols_per_block)  # refuses one that does not fit

    @property
    def candidates(self) -> int:
        """Blocks compared for each one sent."""
        if self.reducer is None:
            return 1
        return len(self.reducer.rotations(self.format.symbols_per_block))

    @cached_property
    def undisclosed(self) -> Candidates | None:
        """The rotations among which a receiver has to find the choice, if it is not told."""
        if self.reducer is None or getattr(self.reducer, "side_information", "") != "detected":
            return None
        return Candidates(self.reducer.rotations(self.format.symbols_per_block))

    def transmit(self, bits: Array) -> Transmission:
        symbols = _symbols(bits, self.format)
        if self.reducer is None:
            return Transmission(self.format.waveform(symbols))
        choices = self.reducer.choose(symbols, self.format)
        rotations = self.reducer.rotations(symbols.shape[1])[choices]
        return Transmission(self.format.waveform(symbols * rotations), rotations)


@dataclass(frozen=True, eq=False)
class UwOfdmTransmitter(_Transmitter):
    """A generator matrix and, optionally, a peak reducer.

    `unique_word` is "zero", "zadoff-chu", or Nu samples on a scale where the data's RMS is 1.
    """

    generator: Generator = field(default_factory=plain)
    reducer: Reducer | None = None
    modulation: str = Default.MODULATION
    shaping: Shaping = "filtered"
    unique_word: str | Sequence[complex] | Array = "zero"
    format: BlockFormat = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not self.generator.leaves_zeros:
            raise InputError("This G does not end each block in Nu zeros, as UW-OFDM needs.")
        word = _word(self.unique_word, self.generator.system.guard)
        self._use(BlockFormat(self.generator, Constellation(self.modulation), self.shaping, word))


@dataclass(frozen=True, eq=False)
class CpOfdmTransmitter(_Transmitter):
    """Data on every used carrier, behind a cyclic prefix as long as the system's guard."""

    system: System = field(default_factory=System)
    modulation: str = Default.MODULATION
    shaping: Shaping = "filtered"
    reducer: Reducer | None = None
    format: BlockFormat = field(init=False, repr=False)

    def __post_init__(self) -> None:
        identity = Generator(self.system, np.eye(self.system.used.size))
        constellation = Constellation(self.modulation)
        self._use(BlockFormat(identity, constellation, self.shaping, prefix=self.system.guard))


def _word(word: str | Sequence[complex] | Array, guard: int) -> Array | None:
    if not isinstance(word, str):
        return np.asarray(word)
    if word not in ("zero", "zadoff-chu"):
        raise InputError(f"Unknown unique word {word!r}. Use zero, zadoff-chu or {guard} samples.")
    return None if word == "zero" else zadoff_chu(guard)


def _symbols(bits: Array, format: BlockFormat) -> Array:
    bits = np.asarray(bits)
    if bits.ndim != 2 or bits.shape[1] != format.bits_per_block or not len(bits):
        raise InputError(
            f"Bits must be shaped (blocks, {format.bits_per_block}), not {bits.shape}."
        )
    if not (bits.max() <= 1 if bits.dtype == np.uint8 else np.isin(bits, (0, 1)).all()):
        raise InputError("Each bit must be 0 or 1.")
    return format.constellation.modulate(bits)
