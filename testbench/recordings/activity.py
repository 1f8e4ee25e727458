"""Where the signal is in time and in frequency, with no reference to go by."""

from dataclasses import dataclass

import numpy as np

from instruments.waveform import Array
from testbench.recordings.diagnosis import block_powers

_BLOCK = 32
_FEWEST_BLOCKS = {"zeros": 4, "at an end": 6, "inside": 32}
_LEAST_STEP_DB = 0.4
_LONGEST_GUARD = 132
"""Blocks. Silences up to this long that come like clockwork are the signal's own guards."""


@dataclass(frozen=True)
class Activity:
    """The stretches that hold the signal, if it is not there throughout."""

    bursts: tuple[slice, ...] = ()
    keyed: bool = False
    """Whether they are a steady carrier or pulses, whose keying is their modulation."""


def activity(samples: Array) -> Activity:
    """Silence is a stretch that is far weaker than the signal, steady, and zero or unlike it."""
    from scipy.ndimage import median_filter

    count = samples.size // _BLOCK
    if count < 16 or not (peak := float(np.abs(samples).max())):
        return Activity()
    samples = (samples / peak).astype(np.complex64, copy=False)
    blocks = samples[: count * _BLOCK].reshape(count, _BLOCK)
    raw, mean = np.vecdot(blocks, blocks).real.astype(float) / _BLOCK, blocks.mean()
    centred = raw - 2 * (blocks.mean(axis=1) * mean.conj()).real + abs(mean) ** 2
    powers = np.minimum(raw, np.maximum(centred, 0)) if centred.mean() > 0.1 * raw.mean() else raw
    smooth = median_filter(powers, 5, mode="mirror")
    ranked = np.sort(smooth)
    weight = np.cumsum(ranked**2)
    level = float(ranked[np.searchsorted(weight, weight[-1] / 2)])
    loud = samples[max(int(np.abs(smooth - level).argmin()) - 16, 0) * _BLOCK :][:1024]

    silences = []
    for low, high in _without_guards(_runs(smooth < level / 5)):
        inner, zeros = powers[low + 1 : high - 1], np.mean(raw[low:high] == 0) > 0.7
        kind = "zeros" if zeros else "inside" if low > 0 and high < count else "at an end"
        if high - low < _FEWEST_BLOCKS[kind]:
            continue
        edge = (high - low) // 4  # a few blocks of the signal may lie at each end
        stretch = slice((low + edge) * _BLOCK, (high - edge) * _BLOCK)
        heard, depth = inner[inner > 0], level / (np.median(inner) + 1e-30)
        steady = zeros or np.quantile(heard, 0.8) < 4 * np.quantile(heard, 0.2)
        if steady and (depth > 300 or abs(_colour(samples[stretch]) - _colour(loud)) > 0.3):
            silences.append((low, high))
    if not silences:
        return Activity()

    edges = np.array([-2, *np.ravel(silences), count + 2]).reshape(-1, 2) + np.array([2, -2])
    bursts = tuple(
        slice(low * _BLOCK, samples.size if high == count else high * _BLOCK)
        for low, high in edges.tolist()
        if high - low >= 4
    )
    if not bursts:
        return Activity()
    sizes = np.abs(samples[max(bursts, key=lambda burst: burst.stop - burst.start)][: 1 << 18])
    spread = sizes.std() / sizes.mean()  # 0.52 for noise, and under 1 with a unique word's guard
    return Activity(bursts, keyed=not 0.2 < spread < 1)


def level_step(samples: Array) -> tuple[slice, float] | None:
    """The longest stretch of one level, and the dB by which the rest differs, if it clearly does.

    Of all the intervals, the one is taken that best explains the levels in dB by two values.
    """
    count = min(samples.size // 512, 128)
    if count < 8:
        return None
    size = samples.size // count
    powers = block_powers(samples, size)[:count]
    levels = 10 * np.log10(powers + 1e-9 * powers.max() + 1e-300)
    sums = np.r_[0, np.cumsum(levels - levels.mean())]
    lows, highs = np.triu_indices(count + 1, 2)
    weights = (highs - lows) * (1 - (highs - lows) / count)
    scores = np.abs(sums[highs] - sums[lows]) / np.sqrt(np.where(weights > 1, weights, np.inf))
    low, high = int(lows[best := scores.argmax()]), int(highs[best])
    first, last = max((0, low), (low, high), (high, count), key=lambda run: run[1] - run[0])
    inside = np.isin(np.arange(count), range(low, high))
    same = inside == inside[first]
    step_db = float(np.median(levels[~same]) - np.median(levels[same]))
    scatter = np.median(np.abs(np.diff(levels))) / 0.954
    if abs(step_db) < _LEAST_STEP_DB or scores[best] < 8 * scatter:
        return None
    # The step lies somewhere in the part next to it.
    stop = samples.size if last == count else (last - 1) * size
    return slice((first + (first > 0)) * size, stop), step_db


def _runs(flags: Array) -> Array:
    """The start and stop of each run of true flags."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _without_guards(gaps: Array) -> list[list[int]]:
    gaps = gaps[gaps[:, 1] - gaps[:, 0] >= _FEWEST_BLOCKS["zeros"]]
    lengths, spacing = gaps[:, 1] - gaps[:, 0], np.diff(gaps[:, 1])
    if len(gaps) < 3:
        return gaps.tolist()
    usual, period = np.median(lengths), np.median(spacing)
    regular = np.mean(np.abs(spacing - period) <= 3) > 0.5 and usual <= _LONGEST_GUARD
    guards = regular and (1.9 if usual <= 16 else 2.8) * usual < period < 10 * usual
    return gaps[lengths > 1.2 * usual + 2].tolist() if guards else gaps.tolist()


def _colour(samples: Array) -> complex:
    """The correlation of neighbouring samples: 0 for white noise."""
    samples = samples[: 1 << 16] - samples[: 1 << 16].mean()
    return complex(np.vdot(samples[:-1], samples[1:]) / (np.vdot(samples, samples) + 1e-30))


def tuning_offset_hz(frequencies_hz: Array, density: Array, bandwidth_hz: float) -> float:
    """How far from 0 Hz a signal lies that fits a channel, or 0 if that channel is its own.

    Its edges are where its density has fallen by 10 dB. Tones and the recorder's DC do not count.
    """
    from scipy.ndimage import median_filter

    step_hz = float(np.diff(frequencies_hz).mean())
    width = round(bandwidth_hz / step_hz)
    if not 32 <= width < density.size:
        return 0.0
    smooth = median_filter(density, min(width // 32, 31) * 2 + 1, mode="nearest")
    channel = np.convolve(smooth, np.ones(width), "same")
    best, own = int(channel.argmax()), int(np.abs(frequencies_hz).argmin())
    near = slice(max(best - width, 0), best + width + 1)
    level = np.average(smooth[near], weights=smooth[near] + 1e-300)
    above = np.flatnonzero(smooth[near] > level / 10)
    if not above.size or smooth.sum() < 0.3 * density.sum():
        return 0.0
    low_hz, high_hz = frequencies_hz[near][above[[0, -1]]]
    offset_hz, filled = float(low_hz + high_hz) / 2, (high_hz - low_hz) / bandwidth_hz
    part_of_it = filled < 0.7 and max(-low_hz, high_hz) < bandwidth_hz / 2
    neighbour = abs(best - own) > 0.9 * width and channel[own] > 0.2 * channel[best]
    if filled > 1.15 or part_of_it or neighbour or abs(offset_hz) < 0.01 * bandwidth_hz + step_hz:
        return 0.0
    return offset_hz
