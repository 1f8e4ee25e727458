"""How far a lock holds: the nearest glitch, silence or step on each side of its anchor.

Only what a recorder does counts. Noise, compression, clipped peaks and smooth drift do not, and
neither does a change in the amplifier that comes with a change of drive.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from instruments.waveform import Array
from testbench.recordings.tracking import CELL, FILLED, Comparison

_GLITCH = 0.2
"""The least squared error of one sample that is a fault, where the signal's power is 1."""
_PEAK = 1.3
_SIGMAS = 8.0
_LEAST_STEP = 0.003
_SCALES = (1, 3, 9, 27, 81, 243, 729)


@dataclass(frozen=True)
class Run:
    """Cells `start` up to `stop` are unbroken. `before` and `after` more may hold the breaks."""

    start: int
    stop: int
    before: int
    after: int


def unbroken(compared: Comparison, trusted: slice, zeros: Array) -> Run:
    """The run of cells around the middle of those `trusted`, from which the noise is taken.

    `zeros` are the flat indices of samples at which the recorder wrote exactly zero.
    """
    cells, middle = len(compared.heard), (trusted.start + trusted.stop) // 2
    energy = compared.energy  # guards and silence in the waveform say nothing of the gain
    loud = np.flatnonzero(energy >= 0.1 * maximum_filter1d(energy, 17) + 1e-4 * energy.max())
    local, energy = _local_gains(compared, loud), energy[trusted]
    driven = trusted.start + np.flatnonzero(energy >= 0.1 * np.quantile(energy, 0.75))
    level = float(np.median(np.abs(local[driven]))) + 1e-15
    glitches, noise = _glitches(compared, local, level, driven, zeros)

    cross, due = (_nearby(part, 2) for part in (compared.cross, compared.energy))
    absent = np.abs(cross) / level + 2 * np.sqrt(noise * due) < 0.5 * due
    # A slip may begin in the cell before the one in which it first shows.
    bad = np.flatnonzero(_nearby(glitches, 1) + _nearby(absent & (due > 0.5 * CELL), 2))
    start, stop = bad[bad <= middle].max(initial=-1) + 1, bad[bad >= middle].min(initial=cells)
    run = Run(int(start), int(stop), 2, 2)
    tracks, weights = _tracks(compared, local, level, noise)
    while (rows := loud[(loud >= run.start) & (loud < run.stop)]).size > 3:
        step = _strongest_step(rows, tracks[:, rows], weights[rows], compared.energy[rows], noise)
        if step is None:
            break
        at, guard = step
        low, high = int(rows[max(at - guard, 0)]), int(rows[min(at + guard, rows.size - 1)]) + 1
        if rows[at] > middle:
            run = Run(run.start, low, run.before, high - low)
        else:
            run = Run(high, run.stop, high - low, run.after)
    return run


def spoiled_samples(heard: Array, model: Array, noise: float, zeros: Array) -> int:
    """How many samples at the start of these are wrong. They are too few to show as a step."""
    squares = np.abs(heard - model) ** 2 * ~_on_peaks(heard, model)
    smooth = np.convolve(squares, np.full(4, 0.25), "same")
    zeroed = _zeroed(squares, zeros, noise + 2e-4)  # what stands in beyond an end is not exact
    wrong = np.append(np.flatnonzero(smooth > 0.06 + 20 * noise), zeroed)
    return int(wrong.max()) + 4 if wrong.size else 0


def _local_gains(compared: Comparison, loud: Array) -> Array:
    """For every cell, a running median over the `loud` ones, which keeps steps sharp."""
    gains, cells = compared.cross[loud] / compared.energy[loud], np.arange(len(compared.heard))
    real, imag = (median_filter(part, 5, mode="mirror") for part in (gains.real, gains.imag))
    return (real + 1j * imag)[np.minimum(np.searchsorted(loud, cells), loud.size - 1)]


def _glitches(
    compared: Comparison, local: Array, level: float, driven: Array, zeros: Array
) -> tuple[Array, float]:
    """Which cells hold a sample that is far out, and the power of the noise in most."""
    model = compared.model * local.astype(np.complex64)[:, None]
    squares = np.square(np.abs(compared.heard - model) / np.float32(level))
    worst = squares.max(axis=1)
    sample = driven[:: driven.size // 512 + 1]
    noise = float(np.median(squares[sample].mean(axis=1))) + 1e-9
    limit = _GLITCH + 16 * float(np.quantile(worst[sample], 0.75))
    rows = np.flatnonzero(worst > limit)
    excused = _on_peaks(compared.heard[rows] / level, model[rows] / level)
    glitches = np.zeros(worst.size, bool)
    glitches[rows] = ((squares[rows] > limit) & ~excused).any(axis=1)
    glitches[_zeroed(squares.reshape(-1), zeros, noise) // CELL] = True
    return glitches, noise


def _zeroed(squares: Array, zeros: Array, noise: float) -> Array:
    """Those of `zeros` at which a signal was due: a coarse converter gives zeros of its own."""
    return zeros[squares[zeros] > 1e-4 + 25 * noise]


def _on_peaks(heard: Array, model: Array) -> Array:
    """Where an error may be an amplifier's or a clipper's: a peak is due, and one is there."""
    size = np.abs(model)
    return (size > _PEAK) & ((heard * model.conj()).real > 0.5 * size) & (np.abs(heard) < 2 * size)


def _nearby(values: Array, reach: int) -> Array:
    """The sum over each cell and `reach` on each side."""
    return np.convolve(values, np.ones(2 * reach + 1))[reach:-reach]


def _strongest_step(
    times: Array, tracks: Array, weights: Array, energy: Array, noise: float
) -> tuple[int, int] | None:
    """The cell in which gain, phase or delay jumps, and the cells by which that may be out.

    A step is the difference of the means on both sides, over a window and over three times that,
    combined so that a trend cancels. It is judged against how much that varies elsewhere.
    """
    count, weights = weights.size, np.maximum(weights, 1e-8 * weights.max())
    rows = [weights, weights * (times - times[count // 2]), *(weights * tracks), energy]
    sums = np.cumsum(np.pad(rows, ((0, 0), (1, 0))), axis=1)
    least = max(_LEAST_STEP, 0.3 * math.sqrt(noise))
    wide = _differences(sums, 1)
    for scale in _SCALES:
        if scale > 1 and 6 * scale > count:
            break
        (near, near_variance), wide = wide, _differences(sums, 3 * scale)
        far, far_variance = wide
        extra = near[0] / np.maximum(far[0] - near[0], 1e-2)
        steps = (1 + extra) * near[1:] - extra * far[1:]
        variance = (1 + extra) ** 2 * near_variance - extra * (2 + extra) * far_variance
        scores = np.abs(steps) / np.sqrt(np.maximum(variance, near_variance))
        usual = np.median(scores[:, :: count // 1024 + 1], axis=1, keepdims=True) / 0.6745
        scores /= np.clip(usual, 1, 8 if scale == 1 else None)
        track, place = np.nonzero(scores > _SIGMAS)
        size, at = steps[track, place], place + 1
        lasting = far[1 + track, place] / size > 0.5
        floor = np.where(_drive_changes(sums[-1], at, scale), np.where(track < 2, 0.5, 0.05), least)
        if (real := lasting & (np.abs(size) > floor)).any():
            return int(at[real][scores[track, place][real].argmax()]), 1 + scale // 3
    return None


def _tracks(compared: Comparison, local: Array, level: float, noise: float) -> tuple[Array, Array]:
    """Each cell's gain, phase and delay, as the errors that they cause, and 1 / their variance."""
    size = np.maximum(np.abs(local), 1e-3 * level)
    phase = np.unwrap(np.angle(local))
    unit = np.exp(-1j * phase)
    gains = compared.cross * unit / compared.energy
    slips, steepness = compared.delays
    slips = (slips * unit).real
    spread = math.sqrt(steepness.sum() / compared.energy.sum())
    tracks = [gains.real / level, phase + gains.imag / size, slips / steepness * spread / level]
    # A cell's own residual bounds what a compressed peak in it can do to its estimates.
    left = compared.power - np.abs(compared.cross) ** 2 / compared.energy - slips**2 / steepness
    variance = np.maximum(left / (CELL * level**2), max(noise, 1e-7)) / (2 * FILLED)
    return np.array(tracks), compared.energy / variance


def _differences(sums: Array, width: int) -> tuple[Array, Array]:
    """For each inner cell: mean time and tracks after it less those before, and the variance."""
    padded = np.pad(sums[:-1], ((0, 0), (width, width)), "edge")
    windows = padded[:, width:] - padded[:, :-width]
    before, after = windows[:, 1 : -width - 2], windows[:, width + 2 : -1]
    return after[1:] / after[0] - before[1:] / before[0], 1 / after[0] + 1 / before[0]


def _drive_changes(energy_sums: Array, at: Array, scale: int) -> Array:
    """Whether the power that was sent differs by over 3 dB across each cell."""
    width = max(scale, 9)
    low, high = np.maximum(at - width, 0), np.minimum(at + width, energy_sums.size - 1)
    before = (energy_sums[at] - energy_sums[low]) / (at - low)
    after = (energy_sums[high] - energy_sums[at]) / (high - at)
    return np.maximum(before, after) > 2 * np.minimum(before, after)
