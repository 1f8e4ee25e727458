"""E|x|⁴, which sets an amplifier's third-order distortion and has a closed form."""

import math

import numpy as np

from instruments.waveform import Array
from testbench.design.peak_sampling import axis_levels, carriers_to_samples
from testbench.kernels.fourier import resample_blocks
from testbench.ofdm.block_format import BlockFormat


class FourthMoment:
    """For x = Σ a_k d_k, E|x|⁴ = 2 (Σ|a_k|²)² + (E|d|⁴ - 2) Σ|a_k|⁴. It leaves out the word."""

    def __init__(self, format: BlockFormat) -> None:
        self._to_samples = carriers_to_samples(format)
        self._excess = 2 * float(np.mean(axis_levels(format.constellation) ** 4)) - 1.5

    def __call__(self, matrix: Array) -> tuple[float, Array]:
        """ln of its mean over the block, exact at twice the Nyquist rate, and the gradient."""
        size = self._to_samples.shape[1]
        pulses = resample_blocks(matrix.T.astype(np.complex64) @ self._to_samples, 2 * size)
        powers = np.abs(pulses) ** 2
        factors = 2 * powers.sum(axis=0) + self._excess * powers
        moment = float((factors * powers).sum(dtype=float)) / (2 * size)
        slopes = resample_blocks(factors * pulses, size)
        return math.log(moment), self._to_samples.conj() @ slopes.T * (4 / size / moment)
