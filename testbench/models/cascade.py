"""Filter, gain curve, filter: what an amplifier most likely does outside the records' band.

    y = after * (v · g(|v|)),    v = before * x

Records say nothing of input at other frequencies, yet a predistorted signal has some there. A
memory polynomial leaves that gain free. In a cascade it follows from what the records do show:
`after` from their distortion, which is wider than their input, and `before` from being short.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import chebyshev
from scipy import fft, linalg

from instruments.waveform import Array

_BEFORE, _AFTER = np.arange(-4, 7), np.arange(-12, 21)  # delays
_ORDERS = np.arange(13)
_MARGIN = 32
_STEPS = 12
_SETTLED = 1e-4
_AFTER_SIZES = 0.05 / np.maximum(np.abs(_AFTER), 1.0) ** 1.5
_BEFORE_SIZES = (
    np.where(_BEFORE < 0, 0.003, 0.3) / np.maximum(np.abs(_BEFORE), 1.0) ** 4,  # causal
    0.15 / np.maximum(np.abs(_BEFORE), 1.0) ** 4,
)
_PROBE_NOISE = 0.05
_HOLD = 5.0  # what a cascade leaves unexplained is not white, so it tells less than it seems to


@dataclass(frozen=True, eq=False)
class Cascade:
    before: Array
    curve: Array
    """Chebyshev coefficients of g, over amplitudes from 0 to 1."""
    after: Array

    def __call__(self, sent: Array) -> Array:
        return _filtered(self._bent(_filtered(sent, self.before, _BEFORE)), self.after, _AFTER)

    @staticmethod
    def fitted(sent: Array, received: Array, usable: Array) -> "Cascade":
        """With the kind of `before` under which the records are more likely."""
        rows = usable.copy()
        rows[:_MARGIN] = rows[-_MARGIN:] = False
        fits = [_fitted(sent, received, rows, sizes) for sizes in _BEFORE_SIZES]
        return min(fits, key=lambda fit: fit[1])[0]

    def _bent(self, v: Array) -> Array:
        amplitude = np.abs(v)
        gain = chebyshev.chebval(2 * np.minimum(amplitude, 1) - 1, self.curve)
        return v * gain / np.maximum(amplitude, 1)

    def slopes(self, sent: Array) -> Array:
        """Of the output, by the real part of each value and then by the imaginary part."""
        v = _filtered(sent, self.before, _BEFORE)
        amplitude = np.abs(v)
        shapes = chebyshev.chebvander(2 * np.minimum(amplitude, 1) - 1, _ORDERS[-1]).T
        bend = chebyshev.chebder(self.curve) @ shapes[:-1]  # half of g'
        past = _delayed(sent, _BEFORE)
        direct = (self.curve @ shapes + amplitude * bend) * past
        mirrored = v * v * bend / (amplitude + 1e-12) * past.conj()
        inner = np.r_[direct + mirrored, 1j * (direct - mirrored), shapes * v]
        real, imaginary, curve = np.split(
            _filtered(inner, self.after, _AFTER), [_BEFORE.size, 2 * _BEFORE.size]
        )
        rest = np.r_[curve, _delayed(self._bent(v), _AFTER)]
        return np.r_[real, rest, imaginary, 1j * rest]


def _fitted(sent: Array, received: Array, rows: Array, before: Array) -> tuple[Cascade, float]:
    """Gauss-Newton steps, with each tap held towards 0 as far as the error leaves it free.

    The number is minus the logarithm of the records' likelihood, by Laplace's approximation.
    """
    gain = np.vdot(sent[rows], received[rows]) / np.vdot(sent[rows], sent[rows])
    sizes = np.r_[before, abs(gain) / np.maximum(_ORDERS, 1.0) ** 2, _AFTER_SIZES]
    free = np.tile(np.r_[_BEFORE != 0, _ORDERS >= 0, _AFTER != 0], 2)
    holds = np.tile(sizes**-2.0, 2)[free]
    values = np.r_[_BEFORE == 0, gain * (_ORDERS == 0), _AFTER == 0]

    def unpacked(values: Array) -> tuple[Cascade, Array]:
        found = Cascade(*np.split(values, np.cumsum([_BEFORE.size, _ORDERS.size])))
        return found, (received - found(sent))[rows]

    best, error = unpacked(values)
    for _ in range(_STEPS):
        power, parts = np.vdot(error, error).real + 1e-20, np.r_[values.real, values.imag][free]
        slopes = np.ascontiguousarray(best.slopes(sent)[free][:, rows]).view(np.float64)
        weights = holds * _HOLD * power / error.size
        gram = slopes @ slopes.T + np.diag(weights)
        step = np.zeros(free.size)
        step[free] = linalg.lstsq(gram, slopes @ error.view(np.float64) - weights * parts)[0]
        if np.abs(step).max() < _SETTLED:
            break
        for share in (1, 0.4, 0.1):
            tried = values + share * (step[: values.size] + 1j * step[values.size :])
            found, left = unpacked(tried)
            if np.vdot(left, left).real < 1.02 * power:  # the holds may cost a little
                best, error, values = found, left, tried
                break
        else:
            break
    freedom = np.linalg.slogdet(gram / weights)[1] / 2
    return best, error.size / _HOLD * np.log(power) + holds @ parts**2 + freedom


def probe(sent: Array) -> Array:
    """Something like `sent` predistorted: its peaks expanded, and noise at every frequency."""
    level = (np.abs(sent) ** 2 / np.mean(np.abs(sent) ** 2)) ** 2
    expanded = sent * (1 + level / 4) / (1 + level / 40)
    expanded *= np.linalg.norm(sent) / np.linalg.norm(expanded)
    noise = np.random.default_rng(0).normal(size=2 * sent.size).view(complex)
    expanded += noise * (_PROBE_NOISE * np.linalg.norm(sent) / np.linalg.norm(noise))
    return expanded / np.maximum(np.abs(expanded) / 0.95, 1)


def _delayed(samples: Array, delays: Array) -> Array:
    padded = np.pad(samples, (delays[-1], -delays[0]))
    return sliding_window_view(padded, samples.size)[::-1]


def _filtered(samples: Array, taps: Array, delays: Array) -> Array:
    """As a loop, so the first and last few samples mean nothing."""
    spread = np.zeros(samples.shape[-1], complex)
    spread[delays] = taps
    return fft.ifft(fft.fft(samples) * fft.fft(spread))
