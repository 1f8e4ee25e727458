"""A bench's first steps, frame by frame, as every measurement takes them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.kernels.randomness import MAX_SEED, random_bits
from testbench.measurements.runner import Tally, single_threaded
from testbench.ofdm.block_format import BlockFormat
from testbench.ofdm.system import System
from testbench.ranges import require_whole
from testbench.roles.amplifiers import scaled
from testbench.roles.bench import Bench
from testbench.roles.interfaces import Amplified, Origin, Transmission, Transmitter

MAX_BLOCKS = 10**12
_FRAME_CARRIERS = 1 << 15
_CALIBRATION_FRAMES = 16
_RESPONSE_DEGREE = 4
_GAIN_BLOCKS = 64  # they fix one complex number to 33 dB below the distortion


def frame_blocks(system: System) -> int:
    """Blocks in a full frame: 512 for the paper's system."""
    return min(512, max(16, _FRAME_CARRIERS >> (system.carriers - 1).bit_length()))


@dataclass(frozen=True, eq=False)
class Frame:
    """One looping frame, before and after the amplifier."""

    format: BlockFormat
    bits: Array
    rotations: Array | None
    sent: Waveform
    output: Amplified

    @cached_property
    def output_power(self) -> float:
        """Mean output power for a mean input power of 1, whatever this frame's bits are."""
        power = self.output.mean_power / self.sent.mean_power
        if not 0 < power < math.inf:
            raise InputError("The amplifier's output is all zero, NaN or infinite.")
        return power

    @cached_property
    def carriers(self) -> Array:
        """The output's used carriers, scaled as if its mean power were 1."""
        return self.format.carriers(self.output.samples, self.output_power**-0.5)

    @cached_property
    def symbols(self) -> Array:
        return self.format.constellation.modulate(self.bits)

    @cached_property
    def gain(self) -> Array:
        """The best linear gain from the wanted carriers to `carriers`, as one row.

        It is one number, or for a dispersive amplifier a polynomial in frequency.
        """
        format, dispersive = self.format, self.output.dispersive
        some = slice(None if dispersive else _GAIN_BLOCKS)
        symbols, carriers = format.constellation.modulate(self.bits[some]), self.carriers[some]
        if self.rotations is not None:
            symbols = symbols * self.rotations[some]
        wanted = format.wanted_carriers(symbols)
        if not dispersive:
            gain = np.vdot(wanted, carriers) / np.vdot(wanted, wanted).real
            return np.full((1, wanted.shape[1]), gain, np.complex64)
        degree = min(_RESPONSE_DEGREE, wanted.size // 200)
        basis = np.polynomial.legendre.legvander(2 * format.system.frequencies, degree)
        power = (np.abs(wanted) ** 2).sum(axis=0)
        match = (wanted.conj() * carriers).sum(axis=0)
        terms = np.linalg.lstsq((basis.T * power) @ basis, basis.T @ match)[0]
        return (basis @ terms).astype(np.complex64)[None]

    def detect(self, bench: Bench, carriers: Array, response: Array, noise_power: float) -> Array:
        """Remove the unique word, estimate the symbols, and undo the reducer's rotations."""
        if self.format.unique_word is not None:
            carriers = carriers - response * self.format.word_carriers
        estimates = bench.receiver.detect(carriers, response, self.format.generator, noise_power)
        return estimates if self.rotations is None else estimates * self.rotations.conj()

    def conditions(self) -> Tally:
        """What the amplifier said, in a form that adds up over frames."""
        output, blocks = self.output, np.array(float(len(self.bits)))
        tally = {"blocks": blocks, f"origin {output.origin}": blocks}
        tally[f"unit {output.power_unit}"] = blocks
        tally |= {f"note {note}": blocks for note in output.notes}
        for name, value in output.readings.items():
            if name.startswith("peak_"):
                tally[f"max reading {name}"] = np.array(float(value))
            else:
                tally[f"reading {name}"] = np.array([value * blocks, blocks])
        return tally


@dataclass(frozen=True)
class Conditions:
    """Where a result came from, and what the amplifier reported while it was measured."""

    origin: Origin
    power_unit: str
    readings: Mapping[str, float]
    notes: tuple[str, ...]

    @classmethod
    def from_tally(cls, total: Tally) -> Self:
        def named(kind: str) -> Tally:
            found = (name for name in total if name.startswith(f"{kind} "))
            return {name.removeprefix(f"{kind} "): total[name] for name in found}

        readings = {name: float(sums[0] / sums[1]) for name, sums in named("reading").items()}
        readings |= {name: float(value) for name, value in named("max reading").items()}
        origins: tuple[Origin, ...] = ("simulation", "emulated", "hardware")
        origin = next(origin for origin in origins if origin in named("origin"))
        return cls(origin, next(iter(named("unit"))), readings, tuple(named("note")))


@dataclass(frozen=True, eq=False)
class Chain:
    """`blocks` blocks through a bench, in frames that depend on the seed and their index alone."""

    bench: Bench
    blocks: int
    seed: int
    level_db: float
    """The gain that brings the transmitter's long-run mean power to 1."""

    @classmethod
    def of(cls, bench: Bench, blocks: int, seed: int) -> Self:
        require_whole("blocks", blocks, 1, MAX_BLOCKS)
        require_whole("seed", seed, 0, MAX_SEED)
        with single_threaded():
            return cls(bench, int(blocks), int(seed), _level_db(bench.transmitter))

    @property
    def frames(self) -> int:
        return -(-self.blocks // frame_blocks(self.bench.transmitter.format.system))

    @property
    def frames_per_task(self) -> int:
        return max(1, min(128, 2**19 // self.bench.transmitter.format.system.carriers**2))

    def wanted(self, total: Tally) -> Array:
        return np.ones(1, bool)

    def transmit(self, index: int) -> tuple[Array, Transmission]:
        """A frame's bits, and its transmission at the common mean power."""
        transmitter = self.bench.transmitter
        size = frame_blocks(transmitter.format.system)
        blocks = min(size, self.blocks - index * size)
        bits = random_bits(self.seed, blocks, transmitter.format.bits_per_block, index)
        sent = transmitter.transmit(bits)
        if self.level_db:
            sent = replace(sent, waveform=scaled(sent.waveform, self.level_db))
        return bits, sent

    def frame(self, index: int) -> Frame:
        bits, sent = self.transmit(index)
        output = self.bench.amplifier.amplify(sent.waveform)
        if not isinstance(output, Waveform) or output.samples.shape != sent.waveform.samples.shape:
            raise InputError("An amplifier must return a Waveform of the same shape as its input.")
        if not isinstance(output, Amplified):
            output = Amplified(output.samples, output.rate_hz)
        return Frame(self.bench.transmitter.format, bits, sent.rotations, sent.waveform, output)


def _level_db(transmitter: Transmitter) -> float:
    """Measure the transmitter's mean power on fixed bits, so that no scheme is driven harder.

    Dividing by the power that those bits should give removes nearly all the sampling error.
    """
    format = transmitter.format
    blocks = frame_blocks(format.system)
    word_share = float(np.mean(np.abs(format.word_samples) ** 2))
    ratios: list[float] = []
    for index in range(_CALIBRATION_FRAMES):
        bits = random_bits(MAX_SEED, blocks, format.bits_per_block, index)
        waveform = transmitter.transmit(bits).waveform
        if waveform.samples.shape != (blocks, format.samples_per_block):
            raise InputError(
                f"The transmitter must return (blocks, {format.samples_per_block}) samples, "
                f"as its format says, not {waveform.samples.shape}."
            )
        data_power = Waveform(format.constellation.modulate(bits), 1.0).mean_power
        ratios.append(waveform.mean_power / (word_share + (1 - word_share) * data_power))
        if not 0 < ratios[-1] < math.inf:
            raise InputError("The transmitter's output is all zero, NaN or infinite.")
        if index and max(abs(ratio - 1) for ratio in ratios) < 2e-5:
            return 0.0
    return -10 * math.log10(float(np.mean(ratios)))
