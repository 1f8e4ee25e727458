"""A bench's first steps, frame by frame, as every measurement takes them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from instruments.waveform import Array
from testbench.kernels.randomness import random_bits
from testbench.measurements.frames import Frame
from testbench.measurements.readying import Ready, frame_blocks, levelled, ready
from testbench.measurements.runner import Runner, Tally
from testbench.ranges import MAX_BLOCKS, MAX_SEED, require_whole
from testbench.roles.bench import Bench
from testbench.roles.fitted import known_amplitude
from testbench.roles.interfaces import Origin, Transmission

KEPT_FRAMES = 8  # by a job that would otherwise make them again
BEYOND_MODEL = (
    "The predistorter drives some peaks past the largest input in the model's records, so what it "
    "gains there rests on an assumption, not on measurement."
)
AT_MODELS_EDGE = (
    "The predistorter holds some peaks at the end of the model's range, the largest input in its "
    "records, since beyond it lies only assumption. The device itself may give more."
)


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
    """`blocks` blocks through a bench, in frames that depend on the seed and their index alone.

    A user's waveform is one frame of one block.
    """

    bench: Ready
    blocks: int
    seed: int

    @classmethod
    def of(
        cls,
        bench: Bench,
        blocks: int,
        seed: int,
        runner: Runner | None = None,
        *,
        drive: bool = True,
    ) -> Self:
        """Without `drive`, the amplifier is never touched, and nothing is learned."""
        require_whole("blocks", blocks, 1, MAX_BLOCKS)
        require_whole("seed", seed, 0, MAX_SEED)
        blocks = int(blocks) if bench.transmitter.format.bits_per_block else 1
        return cls(ready(bench, runner) if drive else levelled(bench), blocks, int(seed))

    @property
    def frame_blocks(self) -> int:
        format = self.bench.transmitter.format
        return frame_blocks(format.system) if format.bits_per_block else 1

    @property
    def frames(self) -> int:
        return -(-self.blocks // self.frame_blocks)

    @property
    def frames_per_task(self) -> int:
        format = self.bench.transmitter.format
        return max(1, min(128, 2**19 // format.system.carriers**2)) if format.bits_per_block else 1

    def wanted(self, total: Tally) -> Array:
        return np.ones(1, bool)

    def transmit(self, index: int) -> tuple[Array, Transmission]:
        """A frame's bits, and its transmission at the common mean power."""
        blocks = min(self.frame_blocks, self.blocks - index * self.frame_blocks)
        bits = random_bits(self.seed, blocks, self.bench.transmitter.format.bits_per_block, index)
        return bits, self.bench.transmit(bits)

    def frame(self, index: int) -> Frame:
        return Frame.of(self.bench, *self.transmit(index))

    def conditions(self, frame: Frame) -> Tally:
        """What the amplifier said and the stages learned, in a form that adds up over frames."""
        output, blocks = frame.output, np.array(float(len(frame.bits)))
        notes, readings = [*self.bench.notes, *output.notes], {**self.bench.readings}
        if "dpd_coefficients" in readings:
            readings["peak_over_mean_db"] = 10 * np.log10(frame.sent.peak_power)
            if output.readings.get("outside_range_share", 0) > 1e-4:
                notes.append(BEYOND_MODEL)
            elif frame.sent.peak_power > 0.96 * known_amplitude(self.bench.amplifier) ** 2:
                notes.append(AT_MODELS_EDGE)
        tally = {"blocks": blocks, f"origin {output.origin}": blocks}
        tally[f"unit {output.power_unit}"] = blocks
        tally |= {f"note {note}": blocks for note in notes}
        for name, value in {**readings, **output.readings}.items():
            if name.startswith("peak_"):
                tally[f"max reading {name}"] = np.array(float(value))
            else:
                tally[f"reading {name}"] = np.array([value * blocks, blocks])
        return tally
