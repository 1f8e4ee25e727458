"""Refining a lock over ever longer stretches of a recording, and scoring the match."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from instruments.waveform import Array
from testbench.recordings.acquisition import SEARCH_PASSBAND, Lock
from testbench.recordings.resampling import filter_reach, looped

_GROWTH = 6
_CELL = 32
_CELLS_PER_STRETCH = 8
_CLOCK_SPREAD = 100e-6
"""Clock offsets are expected within this, which steadies the estimate on very few samples."""

_LAGS = np.arange(-7, 8)
_DIFFERENTIATOR = (
    np.where(_LAGS, (-1.0) ** _LAGS / np.where(_LAGS, _LAGS, 1), 0) * np.kaiser(15, 3)
).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Match:
    """A lock, and how well the loop explains the recording through a short linear filter."""

    lock: Lock
    first: int
    """Where the compared samples start, counted from the lock's anchor."""
    taps: Array
    phases: Array
    """The carrier's phase in each cell of `cell` samples, beyond what the lock removes."""
    cell: int
    explained: float
    """Share of the recording's power in the band that the loop explains."""
    evidence: float
    """-ln of the chance that unrelated samples would be explained as well."""
    scatter: float
    """Variance of the gain from cell to cell beyond what noise causes, over its mean squared."""
    gap: int | None
    """First sample, counted from the anchor, of a stretch in which the loop is absent."""
    turn_error: float
    step_error: float
    """Standard errors of the lock's `turn` and, relatively, of its `step`."""

    def predict(self, loop: Array, first: int, last: int) -> Array:
        """What `lock.read` would give here without noise, if the phase held its nearest value."""
        cell = np.clip(((first + last) // 2 - self.first) // self.cell, 0, self.phases.size - 1)
        model = _filtered(loop, self.taps, self.lock.anchor + first, self.lock.anchor + last)
        return model * np.exp(1j * self.phases[cell])


class Tracker:
    """Gauss-Newton steps in delay, clock, carrier and DC, from a lock that is roughly right.

    Multipath is absorbed by a filter of up to `reach` taps on each side of the strongest path,
    fitted near the anchor, so that it does not bias the clock and the carrier.
    """

    def __init__(self, loop: Array, recording: Array, lock: Lock, reach: int) -> None:
        self._loop, self._recording, self._lock = loop, recording, lock
        self._nominal_step = lock.step
        self._margin = min(filter_reach(lock.step, SEARCH_PASSBAND), recording.size / 5)
        first, last = lock.span(recording.size, self._margin)
        self._half = max(1024, 32 * reach)
        self._near = max(first, -self._half), min(last, self._half)
        self._distinct = min(self._near[1] - self._near[0], loop.size)
        reach = min(reach, self._distinct // 10)
        known = looped(
            loop, lock.anchor + self._near[0] - reach, lock.anchor + self._near[1] + reach
        )
        delayed = np.lib.stride_tricks.sliding_window_view(known, 2 * reach + 1)[:, ::-1]
        # Less their means, so that the filter cannot pass off DC as part of a unique word's own.
        self._delayed = delayed - delayed.mean(axis=0, dtype=np.complex128)
        gram = self._delayed.conj().T @ self._delayed
        self._gram = cho_factor(gram + (1e-8 * gram[0, 0].real + 1e-20) * np.eye(len(gram)))

    def settle(self) -> Match:
        """Converge on the stretch around the anchor."""
        return self._converge(*self._near, attempts=12)

    def extend(self) -> Match:
        """Widen the stretch step by step, and converge on the whole recording."""
        half = self._half
        while True:
            half *= _GROWTH
            first, last = self._lock.span(self._recording.size, self._margin)
            first, last = min(first, self._near[0]), max(last, self._near[1])
            if max(-first, last) <= 2 * half:
                return self._converge(first, last, attempts=4)
            self._step(max(first, -half), min(last, half))

    def _converge(self, first: int, last: int, attempts: int) -> Match:
        for _ in range(attempts):
            match, settled = self._step(first, last)
            if settled:
                break
        return match

    def _step(self, first: int, last: int) -> tuple[Match, bool]:
        """Improve the lock once. Also say whether the change was lost in the noise."""
        lock = self._lock
        heard = lock.read(self._recording, first, last)
        near = heard[self._near[0] - first : self._near[1] - first]
        taps = cho_solve(self._gram, (near.conj() @ self._delayed).conj()).astype(np.complex64)
        late = self._lateness(near)

        cell = int(np.clip(heard.size // 64, 1, _CELL))
        heard = heard[: heard.size // cell * cell].reshape(-1, cell)
        begin, pad = lock.anchor + first, _LAGS[-1]
        model = _filtered(self._loop, taps, begin - pad, begin + heard.size + pad)
        slope: Array = np.convolve(model, _DIFFERENTIATOR, "valid").reshape(heard.shape)
        model = model[pad:-pad].reshape(heard.shape)
        cross, energy = _dot(model, heard), _dot(model, model).real + 1e-30
        phases = _slow_phase(cross, cell)
        turned = np.exp(1j * phases)
        cross /= turned
        gain = cross.real.sum() / energy.sum()
        error = heard * turned.conj().astype(np.complex64)[:, None] - np.float32(gain) * model
        noise = max(float(_dot(error, error).real.sum()) / error.size, 1e-14)

        times = first + (np.arange(len(heard)) + 0.5) * cell - 0.5
        weight = 2 * gain**2 / noise
        spin, spin_error = _trend(times, phases + cross.imag / (gain * energy), weight * energy)
        # On a lopsided spectrum a delay also turns the phase: keep the two apart.
        centroid = float(_dot(model, slope).imag.sum() / energy.sum())
        slope = slope - np.complex64(1j * centroid) * model
        steepness = _dot(slope, slope).real + 1e-30
        drift, drift_error = _trend(
            times, -_dot(slope, error).real / (gain * steepness), weight * steepness
        )
        trust = _CLOCK_SPREAD**2 / (_CLOCK_SPREAD**2 + drift_error**2)
        drift = trust * drift + (1 - trust) * (self._nominal_step / lock.step - 1)
        drift_error *= math.sqrt(trust)
        spin, spin_error = spin + centroid * drift, math.hypot(spin_error, centroid * drift_error)
        dc, leak = _offsets(error, turned, lock, first)

        turn = spin / (2 * math.pi * lock.step)
        pivot = np.exp(-2j * math.pi * turn * lock.time)
        self._lock = replace(
            lock,
            time=lock.time + late * lock.step,
            step=lock.step * (1 + drift),
            turn=lock.turn + turn,
            dc=lock.dc + dc,
            leak=(lock.leak + leak) * pivot,
        )
        explained = float(1 - noise * error.size / (_dot(heard, heard).real.sum() + 1e-30))
        match = Match(
            lock=self._lock,
            first=first,
            taps=taps * np.complex64(gain * pivot),
            phases=phases - spin * times,
            cell=cell,
            explained=explained,
            evidence=_evidence(explained, min(error.size, self._loop.size), taps.size),
            scatter=_scatter(cross, energy, gain, noise),
            gap=_gap(cross.real / gain, energy, noise / gain**2, first, cell),
            turn_error=spin_error / (2 * math.pi * lock.step),
            step_error=drift_error,
        )
        change = max(abs(late), max(abs(spin), abs(drift)) * error.size / 2, abs(dc + leak))
        return match, change < max(0.1 * math.sqrt(noise) / abs(gain), 2e-6)

    def _lateness(self, near: Array) -> float:
        """Samples from the present delay to the one at which a single path matches best."""
        begin, pad = self._lock.anchor + self._near[0], _LAGS[-1]
        known = looped(self._loop, begin - pad, begin + near.size + pad).astype(np.complex128)
        slope, known = np.convolve(known, _DIFFERENTIATOR, "valid"), known[pad:-pad]
        energy = np.vdot(known, known).real + 1e-30
        slope -= known * np.vdot(known, slope) / energy
        gain = np.vdot(known, near) / energy
        late = -(np.vdot(slope, near) / (gain * np.vdot(slope, slope) + 1e-30)).real
        return float(np.clip(late, -0.4, 0.4))


def _filtered(loop: Array, taps: Array, first: int, last: int) -> Array:
    reach = taps.size // 2
    return np.convolve(looped(loop, first - reach, last + reach), taps, "valid")


def _dot(left: Array, right: Array) -> Array:
    """Σ left* right in each cell."""
    return np.vecdot(left, right).astype(np.complex128)


def _stretches(values: Array, cells: int) -> tuple[Array, Array]:
    """Sum over runs of about `cells` cells; also give the edges of the runs."""
    edges = np.linspace(0, values.size, max(1, values.size // cells) + 1).astype(int)
    return np.add.reduceat(values, edges[:-1]), edges


def _slow_phase(cross: Array, cell: int) -> Array:
    """The unwrapped phase of each stretch, spread over its cells."""
    sums, edges = _stretches(cross, _CELLS_PER_STRETCH * _CELL // cell)
    centres = (edges[:-1] + edges[1:] - 1) / 2
    return np.interp(np.arange(cross.size), centres, np.unwrap(np.angle(sums)))


def _trend(times: Array, values: Array, weights: Array) -> tuple[float, float]:
    """Slope of the least-squares line and its standard error, for weights of 1 / variance."""
    times = times - np.average(times, weights=weights)
    information = float(np.sum(weights * times**2)) + 1e-30
    return float(np.sum(weights * times * values)) / information, information**-0.5


def _offsets(error: Array, turned: Array, lock: Lock, first: int) -> tuple[complex, complex]:
    """Fit what is left of the recorder's DC and the generator's leakage, which may coincide."""
    cells, cell = error.shape
    rate = -2j * math.pi * lock.turn
    within = np.exp(rate * lock.step * np.arange(cell))
    across = np.exp(rate * (lock.time + lock.step * (first + cell * np.arange(cells))))
    overlap = np.conj(across.mean() * within.mean())
    on_dc = np.sum(error @ within.conj().astype(np.complex64) * turned * across.conj())
    on_leak = np.sum(error.sum(axis=1) * turned)
    gram = np.array([[1 + 1e-4, overlap], [np.conj(overlap), 1 + 1e-4]])
    dc, leak = np.linalg.solve(gram, np.array([on_dc, on_leak]) / error.size)
    return complex(dc), complex(leak)


def _evidence(explained: float, samples: int, taps: int) -> float:
    """Chernoff's bound on the beta distribution of the share that `taps` regressors explain."""
    freedom = 0.75 * samples  # the band fills about this much of the rate
    chance = (taps + 2) / freedom
    if explained <= chance:
        return 0.0
    left = max(1 - explained, 1e-12)
    return freedom * (
        chance * math.log(chance / explained) + (1 - chance) * math.log((1 - chance) / left)
    )


def _scatter(cross: Array, energy: Array, gain: float, noise: float) -> float:
    """A cautious estimate: three standard errors less than the excess that was seen."""
    seen = np.sum(np.abs(cross - gain * energy) ** 2 / energy)
    expected = 1.7 * noise * cross.size  # noise and blocks fill only part of the band and the time
    return float((seen - expected * (1 + 3 / math.sqrt(cross.size))) / (gain**2 * energy.sum()))


def _gap(cross: Array, energy: Array, noise: float, first: int, cell: int) -> int | None:
    cells = _CELLS_PER_STRETCH * _CELL // cell
    (found, edges), (due, _) = _stretches(cross, cells), _stretches(energy, cells)
    gains = found / due
    missing = gains + 3 * np.sqrt(noise / due) < 0.5 * np.quantile(gains, 0.75)
    return first + int(edges[missing.argmax()]) * cell if missing.any() else None
