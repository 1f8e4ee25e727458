"""How symbols become samples, and samples become carriers again."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.kernels.fourier import block_spectra, resample_blocks, resample_frame
from testbench.kernels.products import FixedMatrix
from testbench.ofdm.constellation import Constellation
from testbench.ofdm.generators import Generator
from testbench.ofdm.system import System

Shaping = Literal["filtered", "block"]


def zadoff_chu(length: int) -> Array:
    """The Zadoff-Chu sequence of root 1."""
    n = np.arange(length)
    return np.exp(-1j * np.pi * n * (n + length % 2) / length)


@dataclass(frozen=True, eq=False)
class BlockFormat:
    """What a transmitter and its receiver agree on. Its waveforms have an expected power of 1."""

    generator: Generator
    constellation: Constellation
    shaping: Shaping = "filtered"
    unique_word: Array | None = None
    """Nu samples, on a scale where the data samples have an RMS of 1. None is all zeros."""
    prefix: int = 0
    """Nyquist samples of cyclic prefix."""

    def __post_init__(self) -> None:
        if self.shaping not in ("filtered", "block"):
            raise InputError(f"Unknown shaping {self.shaping!r}. Use filtered or block.")
        if self.unique_word is not None:
            word, guard = np.asarray(self.unique_word, np.complex128), self.system.guard
            if word.shape != (guard,):
                raise InputError(f"The unique word needs Nu = {guard} samples, not {word.size}.")
            if not (np.abs(word) <= 100).all():
                raise InputError("The unique word's samples must be numbers no larger than 100.")
            object.__setattr__(self, "unique_word", word)

    @cached_property
    def system(self) -> System:
        return self.generator.system

    @cached_property
    def symbols_per_block(self) -> int:
        return int(self.generator.matrix.shape[1])

    @cached_property
    def bits_per_block(self) -> int:
        return self.symbols_per_block * self.constellation.bits_per_symbol

    @cached_property
    def samples_per_block(self) -> int:
        """At the oversampled rate, with any prefix."""
        return (self.system.carriers + self.prefix) * self.system.oversampling

    @property
    def data_rate_bps(self) -> float:
        """Before any side information is taken out."""
        return self.bits_per_block * self.system.rate_hz / self.samples_per_block

    @cached_property
    def block_energy(self) -> float:
        """Mean energy of a block, with its unique word or prefix, where a symbol's is 1."""
        return self._dft_energy * (1 + self.prefix / self.system.carriers)

    @cached_property
    def word_carriers(self) -> Array:
        """The unique word's part of the used carriers, which a receiver subtracts."""
        return np.fft.fft(self._word, norm="ortho")[self.system.used].astype(np.complex64)

    @cached_property
    def word_samples(self) -> Array:
        """A Nyquist-rate block that holds the unique word alone."""
        return (self._word * self._scale).astype(np.complex64)

    @cached_property
    def pulses(self) -> Array:
        """`(symbols, carriers)`: the Nyquist-rate samples that each data symbol contributes."""
        pulses = (self.system.inverse_dft() @ self.generator.matrix).T * self._scale
        pulses[np.abs(pulses) < 1e-12] = 0  # rounding residue, as in the guard
        return np.ascontiguousarray(pulses, np.complex64)

    @cached_property
    def _encode(self) -> FixedMatrix:
        return FixedMatrix(self.generator.matrix.T)

    @cached_property
    def _synthesise(self) -> FixedMatrix:
        return FixedMatrix(self.pulses)

    def wanted_carriers(self, symbols: Array) -> Array:
        """G d plus the unique word's part, `(blocks, used carriers)`."""
        carriers = self._encode(symbols)
        return carriers if self.unique_word is None else carriers + self.word_carriers

    def nyquist_blocks(self, symbols: Array) -> Array:
        """F G d plus the unique word, `(blocks, carriers)`."""
        blocks = self._synthesise(symbols)
        if self.unique_word is not None:
            blocks += self.word_samples
        return blocks

    def oversample_alone(self, blocks: Array) -> Array:
        """Interpolate each block by itself, as `block` shaping and the peak reducers do."""
        return resample_blocks(blocks, self.system.carriers * self.system.oversampling)

    def waveform(self, symbols: Array) -> Waveform:
        """The oversampled, looping frame that carries `(blocks, symbols)`."""
        blocks = self.nyquist_blocks(symbols)
        if self.shaping == "block":
            samples = _prefixed(self.oversample_alone(blocks), self._oversampled_prefix)
        else:
            samples = resample_frame(_prefixed(blocks, self.prefix), self.samples_per_block)
        return Waveform(samples, self.system.rate_hz)

    def carriers(self, samples: Array, gain: float = 1.0) -> Array:
        """The used carriers of a frame's blocks: G d plus `word_carriers`, if it is undistorted."""
        size = self.system.carriers
        if self.shaping == "block":
            blocks = samples[:, self._oversampled_prefix :]
        else:
            blocks = resample_frame(samples, size + self.prefix)[:, self.prefix :]
        scale = gain * math.sqrt(size) / blocks.shape[1] / self._scale
        return block_spectra(blocks, self._bins, scale)

    @property
    def _oversampled_prefix(self) -> int:
        return self.prefix * self.system.oversampling

    @cached_property
    def _bins(self) -> Array:
        return np.round(self.system.frequencies * self.system.carriers).astype(np.int64)

    @cached_property
    def _data_energy(self) -> float:
        return float(np.linalg.norm(self.generator.matrix) ** 2)

    @cached_property
    def _word(self) -> Array:
        size, guard = self.system.carriers, self.system.guard
        block = np.zeros(size, np.complex128)
        if self.unique_word is not None:
            block[-guard:] = self.unique_word * math.sqrt(self._data_energy / (size - guard))
        return block

    @cached_property
    def _dft_energy(self) -> float:
        return self._data_energy + float(np.linalg.norm(self._word) ** 2)

    @cached_property
    def _scale(self) -> float:
        return math.sqrt(self.system.carriers / self._dft_energy)


def _prefixed(blocks: Array, count: int) -> Array:
    return np.concatenate([blocks[:, -count:], blocks], axis=1) if count else blocks
