"""Adjacent-channel leakage at an amplifier's output, and its gradient."""

import math
from dataclasses import replace

import numpy as np
import scipy.fft

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.design.fourth_moment import FourthMoment
from testbench.design.peak_sampling import carriers_to_samples
from testbench.design.surrogate import Surrogate
from testbench.kernels.fourier import resample_blocks, resample_frame
from testbench.kernels.randomness import fixed_bytes
from testbench.measurements.band import require_adjacent_channels
from testbench.measurements.readying import frame_blocks
from testbench.ofdm.block_format import BlockFormat
from testbench.ofdm.generators import plain
from testbench.ofdm.system import CHANNEL_WIDTH
from testbench.roles.amplifiers import amplify_as_scaled
from testbench.roles.interfaces import Amplifier

_SIDE_POWER = 16  # a side that leaks 0.5 dB more counts six times as much
_LINEAR = 1e-9  # single precision cannot resolve the gradient of distortion weaker than this


class AclrObjective:
    """Gradients at successive G, each from a new frame through the amplifier."""

    def __init__(
        self, format: BlockFormat, amplifier: Amplifier, seed: int, scoring_draws: int
    ) -> None:
        system = format.system
        require_adjacent_channels(system)
        self._format, self._amplifier, self._seed = format, amplifier, seed
        self._scoring_draws, self._draws = scoring_draws, 0
        self._blocks = frame_blocks(system)
        self._to_samples = carriers_to_samples(format)
        self._moment = FourthMoment(format)
        self._size = self._blocks * format.samples_per_block
        bins = np.fft.fftfreq(self._size, 1 / self._size).round()
        spacing = self._blocks * system.carriers
        half = int(CHANNEL_WIDTH / 2 * spacing)
        self._bands = [np.flatnonzero(np.abs(bins - k * spacing) <= half) for k in (-1, 0, 1)]

        # The plain generator peaks higher than any design, so its frame covers their amplitudes.
        probe = replace(format, generator=plain(system)).waveform(self.draw("probe")).stream
        received = self._amplified(probe)
        self._require_distortion(probe, received)
        self.surrogate = Surrogate.fit(probe, received)

    def draw(self, name: str) -> Array:
        """A frame's symbols, from bits that no measurement uses."""
        count = self._blocks * self._format.bits_per_block
        data = fixed_bytes(f"design frames {self._seed} {name}", -(-count // 8))
        bits = np.unpackbits(data, count=count).reshape(self._blocks, -1)
        return self._format.constellation.modulate(bits)

    def gradient(self, matrix: Array) -> Array:
        self._draws += 1
        return self.leakage(matrix, self.draw(f"step {self._draws}"))[1]

    def rough_gradient(self, matrix: Array) -> Array:
        return self._moment(matrix)[1]

    def score(self, matrix: Array) -> float:
        frames = (self.draw(f"scoring {index}") for index in range(self._scoring_draws))
        return float(np.mean([self.leakage(matrix, symbols)[0] for symbols in frames]))

    def leakage(self, matrix: Array, symbols: Array) -> tuple[float, Array]:
        """ln(adjacent power / main power), leaning to the worse side, and ∂/∂Re G + j ∂/∂Im G."""
        format = self._format
        resample = resample_blocks if format.shaping == "block" else resample_frame
        blocks = symbols @ (matrix.T.astype(np.complex64) @ self._to_samples) + format.word_samples
        sent = resample(blocks, format.samples_per_block).reshape(-1)
        spectrum = scipy.fft.fft(self._amplified(sent), norm="ortho")
        lower, main, upper = (
            float(np.square(np.abs(spectrum[band]), dtype=float).sum()) + 1e-30
            for band in self._bands
        )
        worse = max(lower, upper)
        sides = np.array([lower / worse, upper / worse]) ** _SIDE_POWER
        loss = math.log(worse / main) + math.log(sides.mean()) / _SIDE_POWER
        shares = sides / sides.sum()
        weights = np.zeros(self._size, np.float32)
        slopes = (shares[0] / lower, -1 / main, shares[1] / upper)
        for band, slope in zip(self._bands, slopes, strict=True):
            weights[band] = 2 * slope
        at_output = scipy.fft.ifft(spectrum * weights, norm="ortho")
        at_input = self.surrogate.pull_back(sent, at_output).reshape(self._blocks, -1)
        # Coming down to the Nyquist rate is the adjoint of going up, but for the factor.
        at_blocks = resample(at_input, format.system.carriers) * format.system.oversampling
        return loss, self._to_samples.conj() @ (at_blocks.T @ symbols.conj())

    def _amplified(self, sent: Array) -> Array:
        waveform = Waveform(sent.reshape(self._blocks, -1).copy(), self._format.system.rate_hz)
        shape = waveform.samples.shape
        output = amplify_as_scaled(self._amplifier, waveform)
        if not isinstance(output, Waveform) or output.samples.shape != shape:
            raise InputError("An amplifier must return a Waveform of the same shape as its input.")
        if getattr(output, "origin", "simulation") != "simulation":
            raise InputError(
                "A design plays thousands of frames, so it needs a simulated amplifier. Record "
                "this one, fit a model with `testbench fit`, and design for that model."
            )
        if not 0 < output.mean_power < math.inf:
            raise InputError("The amplifier's output is all zero, NaN or infinite.")
        return output.stream

    def _require_distortion(self, sent: Array, received: Array) -> None:
        """Refuse an amplifier whose output halves with its input, whatever it filters."""
        change = 2 * self._amplified(sent / 2) - received
        if np.vdot(change, change).real <= _LINEAR * np.vdot(received, received).real:
            raise InputError(
                "This amplifier is linear at this drive, so it adds no leakage to design against. "
                "Choose rapp or a fitted model, lower the back-off, or use the papr objective."
            )
