"""What the amplifier does to the signal: ACLR, EVM, and errors with no channel at all."""

import math
from dataclasses import dataclass, field

import numpy as np

from instruments.waveform import Array
from testbench.measurements.chain import Chain, Conditions, Frame
from testbench.measurements.papr import Papr, papr_counts
from testbench.measurements.runner import Runner, Tally
from testbench.measurements.spectrum import Spectrum, require_adjacent_channels, spectrum_tally
from testbench.measurements.statistics import (
    ErrorRate,
    Estimate,
    error_rate_from_sums,
    ratio_db,
    ratio_sums,
)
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
    psd_bins: int = 1024
    """For each Nyquist rate of span."""

    def tally(self, frame: int, wanted: Array) -> Tally:
        return self.measure(self.frame(frame))[0]

    def measure(self, frame: Frame) -> tuple[Tally, Array]:
        constellation, system = frame.format.constellation, frame.format.system
        estimates = frame.detect(self.bench, frame.carriers, frame.gain, 0.0)
        errors = constellation.count_errors(estimates, constellation.labels(frame.bits))
        wrong = (np.abs(estimates - frame.symbols) ** 2).sum(axis=1)
        tally = frame.conditions()
        tally |= spectrum_tally(frame.output.samples, "output", system, self.psd_bins)
        tally["evm"] = ratio_sums(wrong, (np.abs(frame.symbols) ** 2).sum(axis=1))
        tally["power"] = np.array(frame.output.mean_power * len(frame.bits))
        tally["errors"] = np.array([errors.sum(), errors @ errors])
        tally["max errors"] = errors.max()
        return tally, estimates

    def run(self, runner: Runner | None) -> tuple[Distortion, Tally]:
        format = self.bench.transmitter.format
        require_adjacent_channels(format.system)
        total = (runner or Runner()).total(self)
        blocks, (errors, squares) = int(total["blocks"]), map(float, total["errors"])
        worst = float(total["max errors"])
        distortion = Distortion(
            Spectrum.from_tally(total, "output", format.system),
            ratio_db(total["evm"]),
            10 * math.log10(total["power"] / blocks),
            blocks * format.bits_per_block,
            int(errors),
            error_rate_from_sums(blocks, errors, squares, worst, format.bits_per_block),
            Conditions.from_tally(total),
        )
        return distortion, total


class _DetailJob(DistortionJob):
    def measure(self, frame: Frame) -> tuple[Tally, Array]:
        tally, estimates = super().measure(frame)
        tally |= spectrum_tally(frame.sent.samples, "input", frame.format.system, self.psd_bins)
        tally["output papr"] = papr_counts(frame.output.samples)
        # An even spread over the amplitudes shows the rare peaks as well as the common samples.
        amplitudes = np.abs(frame.sent.stream)
        order = np.argsort(amplitudes)
        levels = np.linspace(0, amplitudes.max(), _PLOTTED_POINTS)
        shown = order[np.unique(np.searchsorted(amplitudes[order], levels).clip(0, order.size - 1))]
        tally["first transfer"] = np.array([frame.sent.stream[shown], frame.output.stream[shown]])
        tally["first estimates"] = estimates.reshape(-1)[:_PLOTTED_POINTS]
        return tally, estimates


def measure_in_detail(
    bench: Bench, *, blocks: int, seed: int, runner: Runner | None = None
) -> tuple[Distortion, Detail]:
    distortion, total = _DetailJob.of(bench, blocks, seed).run(runner)
    before = Spectrum.from_tally(total, "input", bench.transmitter.format.system)
    papr = Papr(total["output papr"])
    return distortion, Detail(before, papr, total["first estimates"], total["first transfer"])


def measure_distortion(
    bench: Bench, *, blocks: int = 8192, seed: int = 0, runner: Runner | None = None
) -> Distortion:
    """ACLR, EVM, output power and bit errors at the amplifier's output."""
    return DistortionJob.of(bench, blocks, seed).run(runner)[0]


def measure_aclr(
    bench: Bench, *, blocks: int = 8192, seed: int = 0, runner: Runner | None = None
) -> Spectrum:
    """Power in 0.9 x the Nyquist rate over that in the same width one Nyquist rate away."""
    return measure_distortion(bench, blocks=blocks, seed=seed, runner=runner).spectrum
