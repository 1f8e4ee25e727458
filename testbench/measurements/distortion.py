"""What the amplifier does to the signal: ACLR, EVM, and errors with no channel at all."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from instruments.waveform import Array
from testbench.measurements.band import Band, MaskLike
from testbench.measurements.chain import Chain, Conditions
from testbench.measurements.frames import Frame
from testbench.measurements.papr import Papr, papr_counts
from testbench.measurements.runner import Runner, Tally
from testbench.measurements.spectrum import Spectrum, spectrum_tally
from testbench.measurements.statistics import (
    ErrorRate,
    Estimate,
    error_rate_from_sums,
    ratio_db,
)
from testbench.ranges import Default
from testbench.roles.bench import Bench

_PLOTTED_POINTS = 3000


@dataclass(frozen=True, eq=False)
class Distortion:
    """Figures at the amplifier's output, all from the same frames."""

    spectrum: Spectrum
    evm: Estimate
    """Error power over symbol power, in dB."""
    output_power_db: float
    bits: int
    errors: int
    error_rate: ErrorRate
    conditions: Conditions


@dataclass(frozen=True, eq=False)
class Detail:
    """What a report shows beside a `Distortion`."""

    input_spectrum: Spectrum
    output_papr: Papr
    estimates: Array = field(repr=False)
    """Some detected symbols."""
    transfer: Array = field(repr=False)
    """Some input samples, and the output samples that they became."""


@dataclass(frozen=True, eq=False)
class DistortionJob(Chain):
    band: Band | None = None
    """The format's own channels by default."""
    psd_bins: int = 1024
    """For each channel spacing of span."""

    @cached_property
    def channels(self) -> Band:
        return self.band or Band.of(self.bench.transmitter.format)

    def tally(self, frame: int, wanted: Array) -> Tally:
        return self.measure(self.frame(frame))[0]

    def measure(self, frame: Frame) -> tuple[Tally, Array]:
        tally = self.conditions(frame) | frame.errors(self.bench)
        tally |= {f"note {note}": tally["blocks"] for note in self.channels.notes}
        tally |= spectrum_tally(frame.output.samples, "output", self.channels, self.psd_bins)
        tally["power"] = np.array(frame.output.mean_power * len(frame.bits))
        return tally, tally.pop("estimates")

    def run(self, runner: Runner | None) -> tuple[Distortion, Tally]:
        band, bits_per_block = self.channels, self.bench.transmitter.format.bits_per_block
        total = (runner or Runner()).total(self)
        blocks, (errors, squares) = int(total["blocks"]), map(float, total["errors"])
        worst = float(total["max errors"])
        distortion = Distortion(
            Spectrum.from_tally(total, "output", band),
            ratio_db(total["evm"]),
            10 * math.log10(total["power"] / blocks),
            blocks * bits_per_block,
            int(errors),
            error_rate_from_sums(blocks, errors, squares, worst, max(bits_per_block, 1)),
            Conditions.from_tally(total),
        )
        return distortion, total

    @classmethod
    def within(
        cls, band: Band, bench: Bench, blocks: int, seed: int, runner: Runner | None
    ) -> Self:
        bench, band = band.given_to(bench)
        return replace(cls.of(bench, blocks, seed, runner), band=band)


class _DetailJob(DistortionJob):
    def tally(self, index: int, wanted: Array) -> Tally:
        frame = self.frame(index)
        tally, estimates = self.measure(frame)
        tally |= spectrum_tally(frame.sent.samples, "input", self.channels, self.psd_bins)
        tally["output papr"] = papr_counts(frame.output.samples, by_sample=not frame.bits.size)
        if index:
            return tally
        # An even spread over the amplitudes shows the rare peaks as well as the common samples.
        amplitudes = np.abs(frame.sent.stream)
        order = np.argsort(amplitudes)
        levels = np.linspace(0, amplitudes.max(), _PLOTTED_POINTS)
        shown = order[np.unique(np.searchsorted(amplitudes[order], levels).clip(0, order.size - 1))]
        tally["first transfer"] = np.array([frame.sent.stream[shown], frame.output.stream[shown]])
        tally["first estimates"] = estimates.reshape(-1)[:_PLOTTED_POINTS]
        return tally


def measure_in_detail(
    bench: Bench, *, blocks: int, seed: int, runner: Runner | None = None, band: Band | None = None
) -> tuple[Distortion, Detail]:
    band = band or Band.of(bench.transmitter.format)
    distortion, total = _DetailJob.within(band, bench, blocks, seed, runner).run(runner)
    before, papr = Spectrum.from_tally(total, "input", band), Papr(total["output papr"])
    return distortion, Detail(before, papr, total["first estimates"], total["first transfer"])


def measure_distortion(
    bench: Bench,
    *,
    blocks: int = Default.ACLR_BLOCKS,
    seed: int = 0,
    runner: Runner | None = None,
    bandwidth_hz: float | None = None,
    offset_hz: float | None = None,
    mask: MaskLike = None,
) -> Distortion:
    """ACLR, EVM, output power and bit errors at the amplifier's output."""
    band = Band.of(bench.transmitter.format, bandwidth_hz, offset_hz, mask)
    return DistortionJob.within(band, bench, blocks, seed, runner).run(runner)[0]


def measure_aclr(bench: Bench, **options: Any) -> Spectrum:
    """Main channel power over each neighbour's. It takes the options of `measure_distortion`."""
    return measure_distortion(bench, **options).spectrum
