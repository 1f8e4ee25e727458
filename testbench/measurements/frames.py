"""One looping frame through an amplifier, and what a receiver makes of it."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.kernels.choices import Candidates
from testbench.kernels.elementwise import column_products
from testbench.measurements.runner import Tally
from testbench.measurements.statistics import ratio_sums
from testbench.ofdm.block_format import BlockFormat
from testbench.roles.amplifiers import amplify_as_scaled
from testbench.roles.bench import Bench
from testbench.roles.contracts import RESPONSE_DEGREE
from testbench.roles.interfaces import Amplified, Transmission
from testbench.roles.receivers import BlueReceiver
from testbench.roles.recorded import Recorded
from testbench.roles.stages import stages

_GAIN_BLOCKS = 64  # they fix one complex number to 33 dB below the distortion


@dataclass(frozen=True, eq=False)
class Frame:
    """`sent` is what the amplifier received, after any clipping and predistortion."""

    format: BlockFormat
    bits: Array
    rotations: Array | None
    sent: Waveform
    output: Amplified
    candidates: Candidates | None = None
    """What the receiver chooses from, if it is not told the rotations."""

    @classmethod
    def of(cls, bench: Bench, bits: Array, sent: Transmission) -> "Frame":
        output = amplify_as_scaled(bench.amplifier, sent.waveform)
        if not isinstance(output, Amplified):
            output = Amplified(output.samples, output.rate_hz)
        source = stages(bench.transmitter)[0]
        kind = _FileFrame if isinstance(source, Recorded) else Frame
        candidates = getattr(source, "undisclosed", None)
        return kind(source.format, bits, sent.rotations, sent.waveform, output, candidates)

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
        """The best linear gain from the wanted carriers to `carriers`, as one row."""
        format, dispersive = self.format, self.output.dispersive
        some = slice(None if dispersive else _GAIN_BLOCKS)
        symbols = self.symbols if dispersive else format.constellation.modulate(self.bits[some])
        if self.rotations is not None:
            symbols = symbols * self.rotations[some]
        places = 2 * format.system.frequencies if dispersive else None
        return _best_gain(format.wanted_carriers(symbols), self.carriers[some], places)

    def detect(self, bench: Bench, carriers: Array, response: Array, noise_power: float) -> Array:
        """Remove the unique word, estimate the symbols, and undo the reducer's rotations."""
        format, rotations = self.format, self.rotations
        if format.unique_word is not None:
            carriers = carriers - response * format.word_carriers
        estimates = bench.receiver.detect(carriers, response, format.generator, noise_power)
        if self.candidates is not None:
            gains, points = (
                BlueReceiver().noise_gains(response, format.generator),
                format.constellation,
            )
            rotations = self.candidates.nearest(estimates, gains, points.levels, points.step)
        return estimates if rotations is None else estimates * rotations.conj()

    def errors(self, bench: Bench) -> Tally:
        """EVM and bit errors with no channel, and the estimates that they rest on."""
        constellation = self.format.constellation
        estimates = self.detect(bench, self.carriers, self.gain, 0.0)
        errors = constellation.count_errors(estimates, constellation.labels(self.bits))
        wrong = (np.abs(estimates - self.symbols) ** 2).sum(axis=1)
        return {
            "evm": ratio_sums(wrong, (np.abs(self.symbols) ** 2).sum(axis=1)),
            "errors": np.array([errors.sum(), errors @ errors]),
            "max errors": errors.max(),
            "estimates": estimates,
        }


class _FileFrame(Frame):
    def errors(self, bench: Bench) -> Tally:
        """The error in the main channel, against the waveform before clipping and predistortion."""
        ideal = stages(bench.transmitter)[0].transmit(self.bits).waveform
        wanted = self.format.carriers(ideal.samples)
        places = np.linspace(-1, 1, wanted.size) if self.output.dispersive else None
        wanted = wanted * _best_gain(wanted, self.carriers, places)
        parts = ((np.abs(x) ** 2).sum(axis=1) for x in (self.carriers - wanted, wanted))
        nothing = {"errors": np.zeros(2), "max errors": np.zeros(()), "estimates": wanted[:, :0]}
        return {"evm": ratio_sums(*parts), **nothing}


def _best_gain(wanted: Array, carriers: Array, places: Array | None) -> Array:
    """One number, or a polynomial in each column's place from -1 to 1."""
    if places is None:
        gain = np.vdot(wanted, carriers) / np.vdot(wanted, wanted).real
        return np.full((1, wanted.shape[1]), gain, np.complex64)
    basis = _legendre(places.tobytes(), min(RESPONSE_DEGREE, wanted.size // 200))
    power, match = column_products(wanted, carriers)
    terms = np.linalg.lstsq((basis.T * power) @ basis, basis.T @ match)[0]
    return (basis @ terms).astype(np.complex64)[None]


@lru_cache(maxsize=2)
def _legendre(places: bytes, degree: int) -> Array:
    return np.polynomial.legendre.legvander(np.frombuffer(places), degree)
