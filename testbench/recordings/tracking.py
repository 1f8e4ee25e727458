"""Comparing a recording with the waveform that it should hold, and improving the lock by that."""

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from instruments.waveform import Array
from testbench.recordings.acquisition import Lock

CELL = 32
"""Samples of the loop that share one estimate of gain, phase and delay."""
FILLED = 0.75
"""The signal's band fills about this much of the search's rate."""
SLOPE_REACH = 7

_PHASE_SAMPLES = 256
_LAGS = np.arange(-SLOPE_REACH, SLOPE_REACH + 1)
_DIFFERENTIATOR = (
    np.where(_LAGS, (-1.0) ** _LAGS / np.where(_LAGS, _LAGS, 1), 0) * np.kaiser(_LAGS.size, 3)
).astype(np.float32)


@dataclass(frozen=True)
class Rates:
    """What is known of a lock's `step` and `turn`, which hold for the whole recording."""

    step: float
    step_error: float = 100e-6
    """Relative. At first it is what clocks differ by, which steadies very short recordings."""
    turn: float = 0.0
    turn_error: float = 1e3


@dataclass(frozen=True)
class Match:
    """An improved lock, and how well the one before it explained the recording."""

    lock: Lock
    rates: Rates
    end_phases: tuple[float, float]
    """The carrier's phase at both ends, beyond what the lock removes."""
    noise: float
    """The power of what is left, over the signal's."""
    explained: float
    """Share of the recording's power in the band that the waveform explains."""
    scatter: float
    """Variance of the gain from cell to cell beyond what noise causes, over its mean squared."""
    change: float
    """The most that the improvement moved a sample, in samples or radians."""

    @property
    def settled(self) -> bool:
        return self.change < max(0.1 * math.sqrt(self.noise), 2e-6)


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `lock` reads from sample `first` on, what is expected, and its derivative, in cells."""

    lock: Lock
    first: int
    heard: Array
    model: Array
    slope: Array

    @classmethod
    def of(cls, lock: Lock, first: int, heard: Array, model: Array, slope: Array) -> "Comparison":
        cell = CELL if heard.size >= 4 * CELL else max(heard.size // 16, 1)
        whole = heard.size // cell * cell
        return cls(lock, first, *(part[:whole].reshape(-1, cell) for part in (heard, model, slope)))

    def cells(self, start: int, stop: int) -> "Comparison":
        if (start, stop) == (0, len(self.heard)):
            return self
        parts = (part[start:stop] for part in (self.heard, self.model, self.slope))
        return Comparison(self.lock, self.first + start * self.heard.shape[1], *parts)

    @cached_property
    def cross(self) -> Array:
        return dot(self.model, self.heard)

    @cached_property
    def energy(self) -> Array:
        return dot(self.model, self.model).real + 1e-20

    @cached_property
    def power(self) -> Array:
        return dot(self.heard, self.heard).real

    @cached_property
    def delays(self) -> tuple[Array, Array]:
        """For each cell: Σ s* heard and Σ |s|², where s is the slope less its part along the model.

        On a lopsided spectrum a delay also turns the phase, and this keeps the two apart.
        """
        along = dot(self.slope, self.model)
        cross = dot(self.slope, self.heard) - along * self.cross / self.energy
        steepness = dot(self.slope, self.slope).real - np.abs(along) ** 2 / self.energy
        return cross, np.maximum(steepness, 1e-6 * self.energy)

    def improved(self, prior: Rates) -> Match:
        """One Gauss-Newton step in gain, delay, clock, carrier and DC."""
        lock, cell, energy = self.lock, self.heard.shape[1], self.energy
        phases = _slow_phase(self.cross, energy, cell)
        turned = np.exp(1j * phases)
        cross = self.cross / turned
        gain = max(float(cross.real.sum() / energy.sum()), 1e-15)
        error = self.heard * (turned.conj() / gain).astype(np.complex64)[:, None] - self.model
        left = float(dot(error, error).real.sum())
        noise = max(left / error.size, 1e-14)

        times = self.first + (np.arange(len(error)) + 0.5) * cell - 0.5
        slips, steepness = self.delays
        late, drift, drift_error = _line(
            times,
            -(slips / turned).real / (gain * steepness),
            2 * steepness / noise,
            (prior.step / lock.step - 1, prior.step_error),
        )
        centroid = float(dot(self.model, self.slope).imag.sum() / energy.sum())
        radians = 2 * math.pi * lock.step
        phase, spin, spin_error = _line(
            times,
            phases + cross.imag / (gain * energy) + centroid * (late + drift * times),
            2 * energy / noise,
            ((prior.turn - lock.turn) * radians, prior.turn_error * radians),
        )
        spin_error = min(math.hypot(spin_error, centroid * drift_error), prior.turn_error * radians)
        dc, leak = self._offsets(error, turned * gain)
        factor = gain * cmath.exp(1j * phase)
        better = replace(
            lock.moved(late=late),
            step=lock.step * (1 + drift),
            turn=lock.turn + spin / radians,
            dc=lock.dc + dc * lock.gain,
            leak=(lock.leak + leak) / factor,
        )
        ends = phases[[0, -1]] - phase - spin * times[[0, -1]]
        return Match(
            lock=replace(better, gain=better.gain * factor),
            rates=Rates(better.step, drift_error, better.turn, spin_error / radians),
            end_phases=(float(ends[0]), float(ends[1])),
            noise=noise,
            explained=1 - left * gain**2 / (float(self.power.sum()) + 1e-30),
            scatter=_scatter(cross / gain, energy, noise),
            change=max(
                float(np.abs(late + drift * times[[0, -1]]).max()),
                abs(spin) * error.size / 2,
                abs(dc + leak) / gain,
            ),
        )

    def _offsets(self, error: Array, gains: Array) -> tuple[complex, complex]:
        """Fit what is left of the recorder's DC and the generator's leakage, which may coincide."""
        cells, cell = error.shape
        on_leak = np.sum(error.sum(axis=1) * gains) / error.size
        turns = self.lock.turn * self.lock.step
        if not self.lock.hears_dc:
            return 0j, complex(on_leak)
        within = np.exp(-2j * math.pi * turns * np.arange(cell))
        across = np.exp(-2j * math.pi * turns * (self.first + cell * np.arange(cells)))
        overlap = np.conj(across.mean() * within.mean())
        on_dc = np.sum(dot(within.astype(np.complex64), error) * gains * across.conj()) / error.size
        doubt = 1e-5  # where the two coincide, all of it goes to the recorder
        gram = np.array([[1, overlap], [np.conj(overlap), 1 + doubt]])
        dc, leak = np.linalg.solve(gram, np.array([on_dc, on_leak - doubt * self.lock.leak]))
        return complex(dc), complex(leak)


def derivative(samples: Array) -> Array:
    """The slope of a signal, without `SLOPE_REACH` samples at each end."""
    real, imag = (np.convolve(p, _DIFFERENTIATOR, "valid") for p in (samples.real, samples.imag))
    return real + 1j * imag


def lateness(known: Array, heard: Array) -> float:
    """By how much `heard` is late for one path. `known` has `SLOPE_REACH` more at each end."""
    known = known.astype(np.complex128)
    slope, known = derivative(known), known[SLOPE_REACH:-SLOPE_REACH]
    energy = np.vdot(known, known).real + 1e-30
    slope -= known * np.vdot(known, slope) / energy
    gain = np.vdot(known, heard) / energy
    steepness = np.vdot(slope, slope).real + 1e-6 * energy
    return float(np.clip(-(np.vdot(slope, heard) / (gain * steepness + 1e-30)).real, -0.4, 0.4))


def total_power(samples: Array) -> float:
    return float(np.vdot(samples, samples).real)


def dot(left: Array, right: Array) -> Array:
    """Σ left* right in each cell."""
    return np.vecdot(left, right).astype(np.complex128)


def _slow_phase(cross: Array, energy: Array, cell: int) -> Array:
    """The unwrapped phase of each run of cells that has any signal, spread over the cells."""
    runs = max(1, cross.size * cell // _PHASE_SAMPLES)
    edges = np.linspace(0, cross.size, runs + 1).astype(int)
    sums, energies = np.add.reduceat(cross, edges[:-1]), np.add.reduceat(energy, edges[:-1])
    driven = energies >= 0.01 * energies.max()
    centres = (edges[:-1] + edges[1:] - 1) / 2
    return np.interp(np.arange(cross.size), centres[driven], np.unwrap(np.angle(sums[driven])))


def _line(
    times: Array, values: Array, weights: Array, prior: tuple[float, float]
) -> tuple[float, float, float]:
    """The least-squares line's value at 0, its slope, and the slope's standard error.

    Weights are 1 / variance. `prior` is an earlier estimate of the slope, and its error.
    """
    centre = float(np.average(times, weights=weights))
    times, known = times - centre, prior[1] ** -2
    information = float(np.sum(weights * times**2)) + known
    slope = (float(np.sum(weights * times * values)) + known * prior[0]) / information
    return float(np.average(values, weights=weights)) - slope * centre, slope, information**-0.5


def _scatter(cross: Array, energy: Array, noise: float) -> float:
    """A cautious estimate: three standard errors less than the excess that was seen."""
    seen = np.sum(np.abs(cross - energy) ** 2 / energy)
    expected = 1.7 * noise * cross.size  # noise and blocks fill only part of the band and the time
    return float((seen - expected * (1 + 3 / math.sqrt(cross.size))) / energy.sum())
