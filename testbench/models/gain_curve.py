"""An amplifier's AM/AM and AM/PM, found from its input and output, and turned around."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import kernel

_BINS = 40
_POINTS = 512
_ENTRIES = 80
_SMOOTHING = 1e-6
_SATURATED = 0.994  # of the greatest output: driving harder than this buys 0.05 dB at most
_REACH = 1.5  # times the largest input seen; the curve goes on straight to there


@dataclass(frozen=True, eq=False)
class InverseGain:
    """The input v · gains(|v|) that gives the output v, for |v| up to 1, the most there is."""

    gains: Array
    """At evenly spaced amplitudes from 0 to 1."""

    @classmethod
    def of(cls, sent: Array, output: Array, ceiling: float) -> Self:
        """The curve is trusted while it rises, and for inputs up to `ceiling`."""
        inputs, gains = _measured(sent, output)
        reach = np.linspace(inputs[-1], max(min(_REACH * inputs[-1], ceiling), inputs[-1]), 64)[1:]
        outputs = inputs * np.abs(gains)
        slope = max(0.0, (outputs[-1] - outputs[-20]) / (inputs[-1] - inputs[-20]))
        outputs = np.r_[outputs, outputs[-1] + slope * (reach - inputs[-1])]
        phases = np.pad(np.unwrap(np.angle(gains)), (0, reach.size), "edge")
        inputs = np.r_[inputs, reach]
        outputs = np.maximum.accumulate(outputs)
        top = _SATURATED * np.interp(ceiling, inputs, outputs)
        wanted = np.linspace(0, 1, _ENTRIES).clip(0.5 / _POINTS)
        needed = np.interp(wanted * top, outputs, inputs)
        turn = np.exp(-1j * (np.interp(needed, inputs, phases) - phases[0]))
        return cls((needed / wanted * turn).astype(np.complex64))

    def level_for(self, wanted: Array) -> float:
        """The factor on `wanted` at which its input has a mean power of 1."""
        amplitudes = np.abs(wanted)
        step = float(amplitudes.max()) / (2 * _POINTS)
        counts = np.bincount((amplitudes * np.float32(1 / step) + np.float32(0.5)).astype(np.intp))
        grid = np.linspace(0, 1, _POINTS)
        gains = np.interp(grid, np.linspace(0, 1, self.gains.size), self.gains)
        powers, bins = np.abs(gains * grid) ** 2, np.arange(counts.size) * step
        low, high = 1e-4, 1e2
        for _ in range(24):
            level = (low * high) ** 0.5
            power = counts @ np.interp(level * bins, grid, powers) / wanted.size
            low, high = (level, high) if power < 1 else (low, level)
        return float(level)

    def __call__(self, wanted: Array, level: float) -> Array:
        return _look_up(np.ascontiguousarray(wanted, np.complex64), np.float32(level), self.gains)


def _measured(sent: Array, output: Array) -> tuple[Array, Array]:
    """Input amplitudes, and a smooth complex gain at each."""
    from scipy.interpolate import make_smoothing_spline

    amplitudes = np.abs(sent).astype(np.float64)
    top = amplitudes.max()
    bins = np.minimum(amplitudes * (_BINS / top), _BINS - 1).astype(np.intp)
    match, power = output * sent.conj(), amplitudes**2
    energy = np.bincount(bins, power, _BINS)
    seen = energy > 0
    energy = energy[seen]
    places = np.bincount(bins, power * amplitudes, _BINS)[seen] / energy / top
    parts = [np.bincount(bins, part, _BINS)[seen] / energy for part in (match.real, match.imag)]
    grid = np.linspace(0, 1, _POINTS)
    if places.size < 5:  # an envelope that hardly varies shows one gain
        return grid * top, np.full(_POINTS, np.average(parts[0] + 1j * parts[1], weights=energy))
    weights = np.sqrt(energy / energy.max())
    real, imag = (make_smoothing_spline(places, part, weights, _SMOOTHING)(grid) for part in parts)
    return grid * top, real + 1j * imag


@kernel
def _look_up(wanted: Array, level: np.float32, gains: Array) -> Array:
    """c · gains(|c|), with c = level · wanted limited to 1, and straight lines between gains."""
    output, one, last = np.empty_like(wanted), np.float32(1), gains.size - 1
    for n in range(wanted.size):
        value = wanted[n] * level
        amplitude = np.sqrt(value.real * value.real + value.imag * value.imag)
        place = (amplitude if amplitude < one else one) * np.float32(last)
        index = min(int(place), last - 1)
        gain = gains[index] + (gains[index + 1] - gains[index]) * (place - np.float32(index))
        output[n] = value * (gain * (one / max(amplitude, one)))
    return output
