"""A user's own waveform in the place of a transmitter."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import fft

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.ofdm.system import CHANNEL_WIDTH
from testbench.recordings.looping import look_alike, occupied_edges, seamless, upsampled
from testbench.roles.interfaces import Transmission

FEWEST_SAMPLES, MOST_SAMPLES = 1024, 1 << 23
LOOK_ALIKE_SAMPLES = 1 << 15
_CLEAN_ACLR_DB = 55.0  # this costs 0.4 dB at an ACLR of 45 dB
_RATE_OVER_BANDWIDTH = 3.8  # a predistorter needs this much, and ACLR a little less


@dataclass(frozen=True, eq=False)
class Recorded:
    """One period of mean power 1, as a single block. It carries no bits, and is its own format."""

    waveform: Waveform
    bandwidth_hz: float
    offset_hz: float
    modulation: str
    """Only sets the default EVM target."""
    notes: tuple[str, ...] = ()
    _look_alikes: dict[bytes, Waveform] = field(default_factory=dict, repr=False)

    bits_per_block = 0

    @classmethod
    def of(
        cls, given: Waveform, bandwidth_hz: float | None, offset_hz: float | None, modulation: str
    ) -> Self:
        samples, rate_hz, notes = given.stream, given.rate_hz, []
        if not FEWEST_SAMPLES <= samples.size <= MOST_SAMPLES:
            raise InputError(
                f"A waveform must have {FEWEST_SAMPLES:,} to {MOST_SAMPLES:,} samples, not "
                f"{samples.size:,}. Save a part of that length."
            )
        if not 0 < (largest := float(np.abs(samples).max())) < math.inf:
            raise InputError("The waveform is all zero, or holds NaN or infinity. Check the file.")
        samples = (samples / largest).astype(np.complex64)
        if bandwidth_hz is None:
            edge = max(map(abs, occupied_edges(samples))) / 0.99
            if edge * samples.size < 16:
                raise InputError("The waveform is nearly a single tone. Give its --bandwidth.")
            bandwidth_hz = min(float(f"{2.02 * edge * rate_hz:.3g}"), rate_hz)
            offset_hz = float(f"{bandwidth_hz / CHANNEL_WIDTH:.3g}")
            notes.append(
                f"The waveform's spectrum suggests channels {bandwidth_hz / 1e6:g} MHz wide and "
                f"{offset_hz / 1e6:g} MHz apart. Give your standard's by --bandwidth and --offset."
            )
        offset_hz = offset_hz or bandwidth_hz
        needed_hz = max(2 * offset_hz + bandwidth_hz, _RATE_OVER_BANDWIDTH * bandwidth_hz)
        factor = math.ceil(needed_hz / rate_hz - 1e-9)
        if samples.size * factor > MOST_SAMPLES:
            raise InputError(
                f"Channels over {needed_hz:.4g} Hz need the waveform oversampled {factor:,} times, "
                f"past the limit of {MOST_SAMPLES:,} samples. Check the rate and --bandwidth, or "
                "save a shorter part."
            )
        if factor > 1:
            notes.append(f"The waveform was oversampled {factor} times, to hold its regrowth.")
        edge = min(offset_hz - bandwidth_hz / 2, rate_hz / 2) / (rate_hz * factor)
        samples, touched = seamless(upsampled(samples, factor), edge)
        if touched:
            notes.append(
                f"The waveform's end does not meet its start, which would leak as it loops. "
                f"{touched / samples.size:.1%} of it, around the join, was filtered to the channel."
            )
        samples = samples / np.float32(math.sqrt(Waveform(samples, 1).mean_power))
        looped = Waveform(samples.astype(np.complex64)[None], rate_hz * factor)
        if (own_db := _aclr_db(looped, bandwidth_hz, offset_hz)) < _CLEAN_ACLR_DB:
            notes.append(
                f"The waveform itself has an ACLR of {own_db:.1f} dB, before any amplifier, so no "
                "drive or scheme gives much more. To see the amplifier's share, filter it to its "
                "channel first."
            )
        return cls(looped, bandwidth_hz, offset_hz, modulation, tuple(notes))

    @property
    def format(self) -> Any:
        return self

    @cached_property
    def edge_hz(self) -> float:
        """How far from the carrier 99% of the power reaches."""
        return max(map(abs, occupied_edges(self.waveform.stream))) * self.waveform.rate_hz

    def transmit(self, bits: Array) -> Transmission:
        """No bits give the waveform itself. Any others seed a look-alike, to learn on."""
        if not bits.size:
            return Transmission(self.waveform)
        if (key := bits.tobytes()) not in self._look_alikes:
            made = look_alike(self.waveform.stream, LOOK_ALIKE_SAMPLES, np.random.default_rng(bits))
            self._look_alikes[key] = Waveform(made[None], self.waveform.rate_hz)
        return Transmission(self._look_alikes[key])

    def carriers(self, samples: Array, gain: float = 1.0) -> Array:
        """The DFT lines of the main channel, rising, as one row."""
        half = int(self.bandwidth_hz / 2 / self.waveform.rate_hz * samples.size)
        spectrum = fft.fft(samples.reshape(-1), norm="ortho")
        return np.r_[spectrum[spectrum.size - half :], spectrum[: half + 1]][None] * gain


def _aclr_db(loop: Waveform, bandwidth_hz: float, offset_hz: float) -> float:
    power = np.abs(fft.fft(loop.stream)) ** 2
    hertz = fft.fftfreq(power.size, 1 / loop.rate_hz).astype(np.float32)
    lower, main, upper = (
        float(power[np.abs(hertz - side * offset_hz) <= bandwidth_hz / 2].sum()) + 1e-20
        for side in (-1, 0, 1)
    )
    return 10 * math.log10(main / max(lower, upper))
