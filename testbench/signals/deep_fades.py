"""Importance sampling of Rayleigh channels.

Low error rates come from rare channels that are weak over a stretch of the band. Such channels are
drawn from a mixture of Gaussians. Each component tilts the true density by exp(-depth x P), where
P is the channel's mean power in one window of carriers. The true density is a component too, which
bounds every weight. The mixture knows nothing of G, so every scheme still sees the same channels.
"""

import numpy as np

from instruments.waveform import Array
from testbench.signals.randomness import complex_normal

_TRUE_SHARE = 0.2
_WIDTHS = (0.125, 0.25, 0.5, 1.0)  # of the used band
_DEPTHS = (4.0, 16.0, 64.0, 256.0, 1024.0)


class DeepFades:
    """Draws responses h @ `tap_spectra`, whose true h is unit white Gaussian."""

    def __init__(self, tap_spectra: Array, frequencies: Array) -> None:
        self.tap_spectra = tap_spectra
        spectra = tap_spectra.astype(np.complex128)
        windows = _windows(frequencies)
        pairs = [np.linalg.eigh((spectra * window) @ spectra.conj().T) for window in windows]
        values = np.maximum([pair.eigenvalues for pair in pairs], 0)
        self.axes = np.array([pair.eigenvectors.conj().T for pair in pairs], np.complex64)
        self.windows = windows.T
        self.depths = np.array(_DEPTHS)
        precision = 1 + self.depths[:, None] * values[:, None]  # (windows, depths, taps)
        self.spreads = (precision**-0.5).astype(np.float32)
        self.log_determinants = np.log(precision).sum(axis=2)

    def draw(self, rng: np.random.Generator, blocks: int) -> tuple[Array, Array]:
        """Responses, and each one's true density over the mixture's."""
        taps = complex_normal(rng, blocks, len(self.tap_spectra))
        tilted = rng.random(blocks) >= _TRUE_SHARE
        window = rng.integers(len(self.axes), size=blocks)[tilted]
        depth = rng.integers(self.depths.size, size=blocks)[tilted]
        taps[tilted] = ((taps[tilted] * self.spreads[window, depth])[:, None] @ self.axes[window])[
            :, 0
        ]
        response = taps @ self.tap_spectra
        powers = np.abs(response).astype(np.float64) ** 2 @ self.windows
        exponents = self.log_determinants - powers[..., None] * self.depths
        ratios = np.exp(np.clip(exponents, -50, 600)).mean(axis=(1, 2))
        return response, 1 / (_TRUE_SHARE + (1 - _TRUE_SHARE) * ratios)


def _windows(frequencies: Array) -> Array:
    """Rows that average neighbouring carriers, overlapping, and running over the band's edges."""
    place = (np.argsort(np.argsort(frequencies)) + 0.5) / frequencies.size
    rows = []
    for width in _WIDTHS:
        for centre in np.arange(0, 1, width / 2) if width < 1 else [0.5]:
            inside = np.abs((place - centre + 0.5) % 1 - 0.5) <= width / 2
            if inside.any():
                rows.append(inside / inside.sum())
    return np.array(rows)
