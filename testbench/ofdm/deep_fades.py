"""Importance sampling of Rayleigh channels.

Low error rates come from rare channels with a deep notch a few carriers wide, which the redundancy
cannot fill. Channels are drawn from a mixture of Gaussians, in which each component tilts the true
density by exp(-depth x P), with P the mean power in one window of neighbouring carriers. The true
density is a component too, which bounds every weight. The mixture knows nothing of G, so every
scheme still sees the same channels.
"""

import numpy as np

from instruments.waveform import Array
from testbench.kernels.randomness import complex_normal

_TRUE_SHARE = 0.5  # error floors come from ordinary channels
_WIDTHS = (1, 2, 3, 4, 7)  # carriers
_DEPTHS = np.array([60, 600, 6e3, 6e4, 2e6], np.float32)
_MOST_PLACES = 256


class DeepFades:
    """Draws responses h @ `tap_spectra`, whose true h is unit white Gaussian."""

    def __init__(self, tap_spectra: Array, frequencies: Array) -> None:
        self.tap_spectra = tap_spectra
        used, order, reach = frequencies.size, np.argsort(frequencies), np.arange(max(_WIDTHS))
        starts = np.arange(0, used, -(-used // _MOST_PLACES))
        members = np.tile(order[(starts[:, None] + reach) % used], (len(_WIDTHS), 1))
        widths = np.repeat(_WIDTHS, starts.size)[:, None]
        shares = (reach < widths) / widths
        self.windows = np.zeros((used, len(members)), np.float32)
        np.add.at(self.windows, (members, np.arange(len(members))[:, None]), shares)
        # P = Σ values² |h axes|², so the tilt shrinks h along those axes and leaves the rest.
        columns = tap_spectra.T[members] * np.sqrt(shares)[..., None]
        axes, values, _ = np.linalg.svd(columns.transpose(0, 2, 1), full_matrices=False)
        precisions = 1 + _DEPTHS[:, None, None] * values**2  # (depths, windows, axes)
        self.axes, self.shrinks = axes, 1 - precisions**-0.5
        self.log_determinants = np.log(precisions).sum(axis=2).astype(np.float32)

    def draw(self, rng: np.random.Generator, blocks: int) -> tuple[Array, Array]:
        """Responses, and each one's true density over the mixture's."""
        taps = complex_normal(rng, blocks, len(self.tap_spectra))
        tilted = rng.random((blocks, 1)) >= _TRUE_SHARE
        window = rng.integers(len(self.axes), size=blocks)
        shrinks = self.shrinks[rng.integers(_DEPTHS.size, size=blocks), window] * tilted
        axes = self.axes[window]
        along = np.einsum("bt,bta->ba", taps, axes) * shrinks
        taps -= np.einsum("ba,bta->bt", along, axes.conj())
        response = taps @ self.tap_spectra
        powers = np.abs(response) ** 2 @ self.windows
        ratios = np.zeros(blocks)
        for depth, log_determinants in zip(_DEPTHS, self.log_determinants, strict=True):
            ratios += np.exp(np.clip(log_determinants - depth * powers, -40, 75)).mean(axis=1)
        return response, 1 / (_TRUE_SHARE + (1 - _TRUE_SHARE) * ratios / _DEPTHS.size)
