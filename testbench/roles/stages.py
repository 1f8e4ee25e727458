"""What a real transmitter does last: it clips its peaks, then predistorts. Each wraps any other."""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench import ranges
from testbench.kernels.elementwise import beyond
from testbench.kernels.fourier import LoopFilter
from testbench.models.predistortion import Predistorter
from testbench.ofdm.block_format import BlockFormat
from testbench.ofdm.system import CHANNEL_WIDTH
from testbench.ranges import Default, require_between
from testbench.roles.interfaces import Transmission, Transmitter
from testbench.roles.recorded import Recorded
from testbench.roles.training import (
    Format,
    checked_transmission,
    error_of,
    standard_evm_db,
    symbols_in,
    training_bits,
)

MOST_RESERVE_DB = 10.0
_ROUNDS, _FREE_ROUNDS = 5, 2
_BOUND_OF_THRESHOLD = 0.68  # of the way from a symbol to where it would be misread
_BOUND_OF_EVM = 1.9
_MARGIN_DB = 0.03
_LEVEL_STEP_DB = 0.5
_LEVEL_SAMPLES = 1 << 17
_BEYOND_CARRIERS = 1.1
_OVERSHOOT_DB = 1.0  # of a predistorted peak between two samples, over the higher one


@dataclass(frozen=True, eq=False)
class _Stage:
    transmitter: Transmitter

    def __post_init__(self) -> None:
        if not (hasattr(self.transmitter, "format") and hasattr(self.transmitter, "transmit")):
            name = type(self).__name__
            raise InputError(f"{name} takes a transmitter, as in {name}(UwOfdmTransmitter()).")
        if isinstance(self.transmitter, Dpd):
            raise InputError("Predistortion comes last, and once: write Dpd(Cfr(transmitter)).")

    @property
    def format(self) -> BlockFormat:
        return self.transmitter.format

    def changed(self, **values: Any) -> Self:
        """A copy that shares what this one has learned."""
        other = copy.copy(self)
        vars(other).update(values)
        return other


@dataclass(frozen=True, eq=False)
class Cfr(_Stage):
    """Crest factor reduction: rounds of taking away the clipped part, filtered to the channel.

    It clips at `level_db` over the mean power if that is given. Otherwise it finds the level that
    spends `evm_db`, by default 802.11's limit, and holds each frame to that. It then also bounds
    each symbol's error: a peak is the work of a few symbols, which would otherwise be lost.
    """

    evm_db: float | None = None
    level_db: float | None = None
    bandwidth_hz: float | None = field(default=None, init=False)
    reserve_db: float = field(default=0.0, init=False)
    """How far below `evm_db` it stays, to leave the amplifier its share."""
    _spent_db: dict[tuple[float, float, int], float] = field(
        default_factory=dict, init=False, repr=False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.evm_db is not None:
            require_between("evm_db", self.evm_db, *ranges.EVM_TARGET_DB)
        if self.level_db is not None:
            require_between("level_db", self.level_db, *ranges.CLIP_LEVEL_DB)

    @property
    def target_db(self) -> float:
        return standard_evm_db(self.format) if self.evm_db is None else self.evm_db

    @property
    def budget_db(self) -> float:
        return self.target_db - self.reserve_db - _MARGIN_DB

    @property
    def clip_level_db(self) -> float:
        """The stated level, or the one at which a training frame has the budget's EVM."""
        if self.level_db is not None:
            return self.level_db
        low, high = (round(end / _LEVEL_STEP_DB) for end in ranges.CLIP_LEVEL_DB)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self._spent(middle) > self.budget_db else (low, middle)
        steps = np.interp(self.budget_db, [self._spent(high), self._spent(low)], [high, low])
        return float(steps) * _LEVEL_STEP_DB

    def transmit(self, bits: Array) -> Transmission:
        sent = checked_transmission(self.transmitter, bits)
        ideal = np.asarray(sent.waveform.samples, np.complex64)
        change = self._change(sent.waveform, self.clip_level_db)
        if self.level_db is None:
            error, rise = error_of(self.format, ideal, change)
            allowed = 10 ** (self.budget_db / 20)
            if error > allowed * (1 + rise):
                change *= np.float32(allowed / (error - allowed * rise))
        change += ideal
        change *= np.float32(math.sqrt(sent.waveform.mean_power / Waveform(change, 1).mean_power))
        return replace(sent, waveform=Waveform(change, sent.waveform.rate_hz))

    def _spent(self, step: int) -> float:
        key = self._half_width_hz(), self.target_db, step
        if key not in self._spent_db:
            bits = training_bits(self.format, "clip level", _LEVEL_SAMPLES)
            frame = checked_transmission(self.transmitter, bits).waveform
            change = self._change(frame, step * _LEVEL_STEP_DB)
            error, rise = error_of(self.format, frame.samples.astype(np.complex64), change)
            self._spent_db[key] = 20 * math.log10(max(error / (1 + rise), 1e-5))
        return self._spent_db[key]

    def _half_width_hz(self) -> float:
        """Within the main channel, and little wider than the signal, so nothing leaks."""
        format: Format = self.format
        if isinstance(format, Recorded):
            return min(format.bandwidth_hz / 2, _BEYOND_CARRIERS * format.edge_hz)
        system = format.system
        edge = _BEYOND_CARRIERS * (np.abs(system.frequencies).max() + 0.5 / system.carriers)
        width_hz = self.bandwidth_hz or CHANNEL_WIDTH * system.nyquist_rate_hz
        return min(width_hz / 2, float(edge) * system.nyquist_rate_hz)

    def _change(self, frame: Waveform, level_db: float) -> Array:
        """What clipping at this level adds to the frame."""
        x = np.asarray(frame.stream, np.complex64)
        level = np.float32(math.sqrt(frame.mean_power) * 10 ** (level_db / 20))
        channel = _channel(x.size, self._half_width_hz() / frame.rate_hz)
        clipped, bounded = x.copy(), self.level_db is None and self.format.bits_per_block
        for done in range(_ROUNDS):
            peaks, count = beyond(clipped, level)
            if not count:
                break
            clipped -= channel(peaks)
            if done >= _FREE_ROUNDS and bounded:
                clipped -= self._excess(x, clipped, frame)
        return (clipped - x).reshape(frame.samples.shape)

    def _excess(self, ideal: Array, clipped: Array, frame: Waveform) -> Array:
        """The samples of whatever part of each symbol's error lies beyond the bound."""
        format, gain = self.format, np.vdot(ideal, clipped).real / np.vdot(ideal, ideal).real
        error = (clipped - np.float32(gain) * ideal).reshape(frame.samples.shape)
        errors = symbols_in(format, format.carriers(error))
        threshold = _BOUND_OF_THRESHOLD * format.constellation.step / 2
        share = max(threshold, _BOUND_OF_EVM * 10 ** (self.target_db / 20))
        bound = np.float32(share * gain * math.sqrt(frame.mean_power))
        excess = format.waveform(errors * (1 - bound / np.maximum(np.abs(errors), bound))).stream
        if format.unique_word is not None:
            excess = excess - format.waveform(np.zeros_like(errors)).stream
        return excess


@lru_cache(maxsize=8)
def _channel(size: int, half_width: float) -> LoopFilter:
    """Keeps the DFT bins within ±`half_width` cycles per sample."""
    gains, kept = np.ones(size), math.ceil(half_width * size - 1e-6)
    gains[kept : size - kept + 1] = 0
    return LoopFilter(gains)


@dataclass(frozen=True, eq=False)
class Dpd(_Stage):
    """Digital predistortion, which each measurement learns for its own amplifier and drive.

    It raises a frame's highest sample by `expansion_db` at most, against the mean power.
    """

    expansion_db: float = Default.EXPANSION_DB
    predistorter: Predistorter | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_between("expansion_db", self.expansion_db, *ranges.EXPANSION_DB)

    def transmit(self, bits: Array) -> Transmission:
        sent = checked_transmission(self.transmitter, bits)
        if self.predistorter is None:
            return sent
        return replace(sent, waveform=self.predistorter(sent.waveform))

    @property
    def most_growth_db(self) -> float:
        """Of the peak envelope power, between the samples too."""
        return self.expansion_db + _OVERSHOOT_DB


def stages(transmitter: Transmitter) -> tuple[Transmitter, Cfr | None, Dpd | None]:
    """A transmitter taken apart."""
    dpd = transmitter if isinstance(transmitter, Dpd) else None
    inner = dpd.transmitter if dpd else transmitter
    cfr = inner if isinstance(inner, Cfr) else None
    return cfr.transmitter if cfr else inner, cfr, dpd


def with_cfr(transmitter: Transmitter, **values: Any) -> Transmitter:
    """The same transmitter with some values of its clipping changed, if it clips."""
    _, cfr, dpd = stages(transmitter)
    if cfr is None:
        return transmitter
    cfr = cfr.changed(**values)
    return dpd.changed(transmitter=cfr) if dpd else cfr


def aimed(
    transmitter: Transmitter, evm_db: float | None, bandwidth_hz: float | None
) -> Transmitter:
    """Tell a transmitter's clipping the measurement's channel, and any stricter EVM target."""
    cfr = stages(transmitter)[1]
    if cfr and cfr.evm_db is not None:
        evm_db = cfr.evm_db if evm_db is None else min(cfr.evm_db, evm_db)
    return with_cfr(transmitter, evm_db=evm_db, bandwidth_hz=bandwidth_hz)
