"""The channels that ACLR is measured in, and the spectral mask."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from instruments.errors import InputError
from testbench.measurements.mask import Mask, load_mask
from testbench.ofdm.system import CHANNEL_WIDTH, System
from testbench.ranges import require_channels
from testbench.roles.bench import Bench
from testbench.roles.recorded import Recorded
from testbench.roles.stages import aimed
from testbench.roles.training import Format

MaskLike = Mask | str | Path | None
_LEAST_FILL = 0.75


def require_adjacent_channels(system: System) -> None:
    if system.oversampling < 2 + CHANNEL_WIDTH:
        raise InputError(
            f"oversampling = {system.oversampling} cannot hold both adjacent channels, "
            "so ACLR cannot be measured. Use 3 or more."
        )


@dataclass(frozen=True)
class Band:
    """Three channels of one width, `offset_hz` apart, in a signal sampled at `rate_hz`."""

    rate_hz: float
    bandwidth_hz: float
    offset_hz: float
    edge_hz: float
    """Of the outermost used carrier."""
    mask: Mask | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        format: Format,
        bandwidth_hz: float | None = None,
        offset_hz: float | None = None,
        mask: MaskLike = None,
    ) -> Self:
        """By default, channels 0.9 of the Nyquist rate wide and one Nyquist rate apart."""
        require_channels(bandwidth_hz, offset_hz)
        stated = bandwidth_hz is not None
        if isinstance(format, Recorded):
            rate_hz, edge_hz, nyquist_hz = format.waveform.rate_hz, format.edge_hz, 0.0
            usual = format.bandwidth_hz, format.offset_hz
        else:
            system = format.system
            if not stated:
                require_adjacent_channels(system)
            rate_hz, nyquist_hz = system.rate_hz, system.nyquist_rate_hz
            edge_hz = system_edge_hz(system)
            usual = CHANNEL_WIDTH * nyquist_hz, nyquist_hz
        width_hz, apart_hz = (bandwidth_hz, offset_hz or bandwidth_hz) if bandwidth_hz else usual
        if (needed_hz := 2 * apart_hz + width_hz) > rate_hz * (1 + 1e-9):
            raise InputError(
                f"The three channels need {needed_hz / 1e6:g} MHz, but the signal is sampled at "
                f"{rate_hz / 1e6:g} MS/s. Raise oversampling, or lower --bandwidth or --offset."
            )
        notes = width_notes(edge_hz, width_hz, stated=stated)
        if mask is not None:
            mask = mask if isinstance(mask, Mask) else load_mask(mask, nyquist_hz)
            notes += mask.notes_for(edge_hz, rate_hz)
        return cls(rate_hz, width_hz, apart_hz, edge_hz, mask, tuple(notes))

    def given_to(self, bench: Bench, evm_target_db: float | None = None) -> tuple[Bench, "Band"]:
        """A bench whose clipping and analyzer know these channels, and the band it can show."""
        transmitter = aimed(bench.transmitter, evm_target_db, self.bandwidth_hz)
        bench, band = replace(bench, transmitter=transmitter), self
        if hasattr(bench.amplifier, "in_channels"):
            tuned = bench.amplifier.in_channels(self.bandwidth_hz, self.offset_hz)
            bench, reach_hz = (
                replace(bench, amplifier=tuned),
                self.offset_hz + self.bandwidth_hz / 2,
            )
            if self.mask and self.mask.reach_hz > reach_hz:
                note = (
                    f"The mask is judged out to ±{reach_hz / 1e6:.4g} MHz, as far as was recorded."
                )
                band = replace(
                    self, mask=replace(self.mask, reach_hz=reach_hz), notes=(*self.notes, note)
                )
        return bench, band


def system_edge_hz(system: System) -> float:
    return float(np.abs(system.frequencies).max()) * system.nyquist_rate_hz


def width_notes(edge_hz: float, width_hz: float, *, stated: bool) -> list[str]:
    """Whether a main channel suits a signal that reaches ±`edge_hz`."""
    if width_hz < edge_hz / 50:
        raise InputError(
            f"A channel of {width_hz:g} Hz holds almost none of a signal {2 * edge_hz:g} Hz "
            "wide. Give --bandwidth in Hz, as in 18e6."
        )
    notes = []
    span = f"The signal reaches ±{edge_hz / 1e6:.4g} MHz"
    remedy = "Give your standard's channels by --bandwidth and --offset."
    if edge_hz > width_hz / 2 * (1 + 1e-9):
        notes.append(
            f"{span}, so the main channel of {width_hz / 1e6:.4g} MHz cuts its used carriers, "
            f"and ACLR and OOBR count some signal as leakage. {remedy}"
        )
    elif not stated and edge_hz < _LEAST_FILL * width_hz / 2:
        notes.append(
            f"{span}, well inside the default channel of {width_hz / 1e6:.4g} MHz, so ACLR is "
            f"better than in channels that fit it. {remedy}"
        )
    return notes
