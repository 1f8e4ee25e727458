"""Band-limited interpolation at any ratio of rates."""

import cmath
import math
from functools import lru_cache

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import kernel

_STOPBAND_DB = 90.0
_PHASES = 256
_PIECE = 1 << 18


def resample(
    samples: Array,
    start: float,
    step: float,
    count: int,
    *,
    passband: float = 0.41,
    dc: complex = 0j,
    turn: float = 0.0,
    periodic: bool = False,
) -> Array:
    """Evaluate (samples[m] - dc) exp(-2πj turn m) at m = start + step k, for k below `count`.

    The filter is a Kaiser-windowed sinc, flat to `passband` times the lower of the two rates and
    90 dB down from 1 - `passband`. Beyond its ends the input is zero, or repeats if `periodic`.
    The result is single precision.
    """
    table = _table(_stretch(step), round(passband, 3))
    half = table.shape[1] // 2
    result = np.empty(count, np.complex64)
    piece = max(1, int(_PIECE / max(step, 1.0)))
    for done in range(0, count, piece):
        part = result[done : done + piece]
        begin = start + done * step
        first = math.floor(begin) - half + 1
        last = math.floor(begin + (part.size - 1) * step) + half + 2
        if periodic:
            source = looped(samples, first, last).astype(np.complex128) - dc
        else:
            source = np.zeros(last - first, np.complex128)
            low, high = max(first, 0), min(last, samples.size)
            if low < high:
                source[low - first : high - first] = samples[low:high] - dc
        planes = np.empty((2, source.size), np.float32)
        spin = -2j * math.pi * turn
        _mix(source, cmath.exp(spin * first), cmath.exp(spin), planes)
        _interpolate(planes[0], planes[1], table, begin - math.floor(begin), float(step), part)
    return result


def filter_reach(step: float, passband: float) -> int:
    """How many input samples `resample` reads on each side of an output sample."""
    return _half_length(_stretch(step), round(passband, 3))


def looped(period: Array, first: int, last: int) -> Array:
    """Samples `first` up to `last` of a waveform that repeats for ever. May be a view."""
    offset, count = first % period.size, last - first
    if offset + count <= period.size:
        return period[offset : offset + count]
    whole, rest = divmod(offset + count - period.size, period.size)
    return np.concatenate([period[offset:], np.tile(period, whole), period[:rest]])


def _stretch(step: float) -> float:
    """The filter's scale, rounded so that clocks a few ppm apart share one table."""
    return max(1.0, float(f"{step:.4g}")) if step > 1.001 else 1.0


def _half_length(stretch: float, passband: float) -> int:
    transition = 2 * math.pi * (1 - 2 * passband)
    return math.ceil(stretch * (_STOPBAND_DB - 8) / (2.285 * transition) / 2)


@lru_cache(maxsize=16)
def _table(stretch: float, passband: float) -> Array:
    """One row of taps for each fractional delay from 0 to 1, both included."""
    half = _half_length(stretch, passband)
    fractions = np.linspace(0, 1, math.ceil(_PHASES / stretch) + 1)
    times = np.arange(1 - half, half + 1) - fractions[:, None]
    beta = 0.1102 * (_STOPBAND_DB - 8.7)
    window = np.i0(beta * np.sqrt(np.maximum(1 - (times / half) ** 2, 0))) / np.i0(beta)
    return (np.sinc(times / stretch) * window / stretch).astype(np.float32)


@kernel
def _mix(source: Array, phasor: complex, advance: complex, planes: Array) -> None:
    """Multiply by phasor * advance^m, and part I from Q so that the filter's sums vectorise."""
    for m in range(source.size):
        value = source[m] * phasor
        planes[0, m] = value.real
        planes[1, m] = value.imag
        phasor *= advance


@kernel
def _interpolate(
    real: Array, imag: Array, table: Array, start: float, step: float, result: Array
) -> None:
    """Filter with taps that lie linearly between the two nearest rows of the table."""
    phases, taps = table.shape[0] - 1, table.shape[1]
    for k in range(result.size):
        position = start + k * step
        first = int(position)
        phase = (position - first) * phases
        row = min(int(phase), phases - 1)
        blend = np.float32(phase - row)
        lower, upper = table[row], table[row + 1]
        near_real, near_imag = real[first : first + taps], imag[first : first + taps]
        sum_real = sum_imag = np.float32(0)
        for tap in range(taps):
            weight = lower[tap] + blend * (upper[tap] - lower[tap])
            sum_real += weight * near_real[tap]
            sum_imag += weight * near_imag[tap]
        result[k] = complex(sum_real, sum_imag)
