"""A differentiable stand-in for an amplifier that can only be called.

    y[n] ≈ Σ_taps x[n - delay] · g_tap(|x[n - envelope delay]|)

Each g is a complex polyline. Only the stand-in's derivative is used: the output that a design is
judged on is always the amplifier's own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import kernel

_KNOTS = 24
_TAPS = np.array([(d, d) for d in (0, -1, 1, -2, 2, -4, 4)] + [(0, d) for d in (-1, 1, -2, 2)])
_PIECE = 4096


@dataclass(frozen=True, eq=False)
class Surrogate:
    gains: Array
    """`(taps, knots)`: each g at amplitudes `spacing` apart, from 0. It is level beyond them."""
    spacing: float

    @classmethod
    def fit(cls, sent: Array, received: Array) -> Self:
        """Fit one period of input and output by least squares, leaning to smooth, short memory."""
        spacing = float(np.abs(sent).max()) / (_KNOTS - 1)
        size = len(_TAPS) * _KNOTS
        gram, match = np.zeros((size, size), complex), np.zeros(size, complex)
        for start in range(0, sent.size, _PIECE):
            times = np.arange(start, min(start + _PIECE, sent.size))
            terms = _terms(sent, times, spacing)
            gram += terms.conj().T @ terms
            match += terms.conj().T @ received[times]
        bend = np.diff(np.eye(_KNOTS), 2, axis=0)
        penalty = np.kron(np.eye(len(_TAPS)), bend.T @ bend * 1e-6)
        penalty += np.diag(np.where(np.arange(size) < _KNOTS, 1e-10, 1e-7))
        gains = np.linalg.solve(gram + penalty * np.vdot(sent, sent).real, match)
        return cls(gains.reshape(len(_TAPS), _KNOTS), spacing)

    def pull_back(self, sent: Array, gradient: Array) -> Array:
        """Turn a loss's gradient at the output into its gradient at the input `sent`."""
        reach = int(np.abs(_TAPS).max()) * 2
        sent, gradient = (np.pad(x.astype(np.complex64), reach, "wrap") for x in (sent, gradient))
        gains = self.gains.astype(np.complex64)
        return _pull_back(sent, np.abs(sent), gradient, gains, self.spacing, _TAPS, reach)


def _terms(sent: Array, times: Array, spacing: float) -> Array:
    """`(times, taps x knots)`: the output if one knot's gain were 1 and the others 0."""
    signals, envelopes = (sent.take(times[:, None] - delays, mode="wrap") for delays in _TAPS.T)
    hats = np.maximum(1 - np.abs(np.abs(envelopes)[..., None] / spacing - np.arange(_KNOTS)), 0)
    return (signals[..., None] * hats).reshape(times.size, -1)


@kernel
def _pull_back(
    sent: Array,
    amplitudes: Array,
    gradient: Array,
    gains: Array,
    spacing: float,
    taps: Array,
    reach: int,
) -> Array:
    """Each sample acts twice: as a tap's signal, and through its amplitude on a tap's gain."""
    size, last = sent.size - 2 * reach, gains.shape[1] - 1
    places = np.minimum(amplitudes * np.float32(1 / spacing), np.float32(last))
    knots = np.minimum(places.astype(np.int32), last - 1)
    parts = (places - knots).astype(np.float32)
    result = np.empty(size, np.complex64)
    for n in range(reach, size + reach):
        direct, outward = np.complex64(0), np.float32(0)
        for tap in range(len(taps)):
            delay, envelope = taps[tap, 0], taps[tap, 1]
            other = n + delay - envelope
            low, high = gains[tap, knots[other]], gains[tap, knots[other] + 1]
            direct += np.conj(low + (high - low) * parts[other]) * gradient[n + delay]
            rise = gains[tap, knots[n] + 1] - gains[tap, knots[n]]
            outward += (np.conj(gradient[n + envelope]) * sent[n + envelope - delay] * rise).real
        if amplitudes[n] > 0 and places[n] < last:
            direct += sent[n] * np.float32(outward / (spacing * amplitudes[n]))
        result[n - reach] = direct
    return result
