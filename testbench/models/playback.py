"""Running a memory polynomial on a looping waveform of any sample rate.

Delays are times, so each branch's input u_b is formed at the waveform's own rate, with envelope
lags as fractional delays, and its filter H_b is applied at the true frequencies:

    Y(f) = Σ_b H_b(f) U_b(f)

Over a band much narrower than the model's rate the H_b are nearly dependent. With the SVD
H_b(f) = Σ_r mix[r, b] · filters[r](f), a few transforms of mixed inputs serve all the branches.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from instruments.waveform import Array
from testbench.kernels.compiled import kernel
from testbench.models.model import AmplifierModel

_RANK_TOLERANCE = 1e-4
_PIECE = 512
_ADJACENT_REACH = 3.6  # the adjacent channels of 802.11a end at 29 MHz, and its carriers at 8.1


@dataclass(frozen=True, eq=False)
class Played:
    """A model's output, and how its input lay against what the records covered."""

    samples: Array
    outside_range_share: float
    outside_band_share: float
    too_wide_share: float
    """Input power so far from the carrier that the model's rate cannot hold its regrowth."""


class _Transform:
    """A DFT of n = a · b samples as a transforms of b and b of a, with its bins left unsorted.

    The short transforms stay in the cache and fill vector lanes, which one long one does not.
    """

    def __init__(self, size: int) -> None:
        rows = next(rows for rows in range(math.isqrt(size), 0, -1) if size % rows == 0)
        row, column = np.ogrid[:rows, : size // rows]
        self.cycles = fft.fftfreq(size)[row + rows * column].ravel()
        """Each bin's frequency, per sample."""
        self._twiddle = np.exp(-2j * np.pi * row * column / size).astype(np.complex64)
        self._untwiddle = self._twiddle.conj()

    def forward(self, samples: Array) -> Array:
        """Transform one row, which is overwritten."""
        grid = fft.fft(samples.reshape(self._twiddle.shape), axis=0, overwrite_x=True)
        grid *= self._twiddle
        return fft.fft(grid, overwrite_x=True).ravel()

    def inverse(self, spectrum: Array) -> Array:
        """Undo `forward`, overwriting the spectrum."""
        grid = fft.ifft(spectrum.reshape(self._twiddle.shape), overwrite_x=True)
        grid *= self._untwiddle
        return fft.ifft(grid, axis=0, overwrite_x=True).ravel()


@dataclass(frozen=True, eq=False)
class _Plan:
    transform: _Transform
    shifts: Array
    """`(lags, bins)`: the spectrum of each envelope lag's delay, for all but lag 0."""
    orders: Array
    """The highest order at lag 0, then at each other lag."""
    mix: Array
    """`(lags + 1, orders, rank)`."""
    filters: Array
    """`(rank, bins)`."""
    outside_band: Array
    too_wide: Array


def play(model: AmplifierModel, samples: Array, rate_hz: float) -> Played:
    """Run one period of complex64 `samples`, scaled so that the amplitude range ends at 1."""
    plan = _plan(model, rate_hz, samples.size)
    spectrum = plan.transform.forward(samples.copy())
    amplitudes = np.empty((plan.orders.size, samples.size), np.float32)
    np.abs(samples, out=amplitudes[0])
    for row, shift in zip(amplitudes[1:], plan.shifts, strict=True):
        np.abs(plan.transform.inverse(spectrum * shift), out=row)
    mixed = np.empty(plan.filters.shape, np.complex64)
    _mix_branches(samples, amplitudes, plan.orders, plan.mix, mixed)
    output = np.zeros_like(spectrum)
    for row, response in zip(mixed, plan.filters, strict=True):
        output += plan.transform.forward(row) * response

    power = np.square(np.abs(spectrum), dtype=float)
    total = float(power.sum()) or 1.0
    return Played(
        plan.transform.inverse(output),
        outside_range_share=int(np.count_nonzero(amplitudes[0] > 1)) / samples.size,
        outside_band_share=float(power.sum(where=plan.outside_band)) / total,
        too_wide_share=float(power.sum(where=plan.too_wide)) / total,
    )


def own_delay_s(model: AmplifierModel, rate_hz: float) -> float:
    """The delay that `play` removes: that of a tone at the records' mean power.

    It is averaged over the part of the records' band within an eighth of `rate_hz` of the carrier,
    where a signal oversampled four times lies.
    """
    low, high = max(model.band_hz[0], -rate_hz / 8), min(model.band_hz[1], rate_hz / 8)
    frequencies_hz = np.linspace(*((low, high) if low < high else model.band_hz), 129)
    angle = np.arccos(2 * 10 ** (-model.backoff_db / 20) - 1)
    weights = np.cos(angle * np.array([[branch.order for branch in model.branches]]))
    response = _responses(model, weights, frequencies_hz)[0]
    step = np.angle(np.vdot(response[:-1], response[1:]))
    return float(-step / (2 * np.pi * (frequencies_hz[1] - frequencies_hz[0])))


def _responses(model: AmplifierModel, weights: Array, frequencies_hz: Array) -> Array:
    """Σ_b weights[r, b] H_b(f). Past half the model's rate, each H_b keeps its value there."""
    first = min(branch.delays.start for branch in model.branches)
    delays = np.arange(first, max(branch.delays.stop for branch in model.branches))
    taps = np.zeros((len(model.branches), delays.size), complex)
    for row, branch in zip(taps, model.branches, strict=True):
        row[branch.delays.start - first : branch.delays.stop - first] = branch.taps
    taps = weights @ taps
    cycles = np.clip(frequencies_hz / model.rate_hz, -0.5, 0.5)
    pieces = np.array_split(cycles, cycles.size // 4096 + 1)
    return np.hstack([taps @ np.exp(-2j * np.pi * np.outer(delays, piece)) for piece in pieces])


@lru_cache(maxsize=4)
def _plan(model: AmplifierModel, rate_hz: float, size: int) -> _Plan:
    reach_hz = min(rate_hz, model.rate_hz) / 2
    grid_hz = np.linspace(-reach_hz, reach_hz, 1025)
    responses = _responses(model, np.eye(len(model.branches)), grid_hz)
    directions, strengths, _ = np.linalg.svd(responses, full_matrices=False)
    directions = directions[:, strengths >= _RANK_TOLERANCE * strengths[0]]

    lags = [0, *sorted({branch.envelope_lag for branch in model.branches} - {0})]
    orders = np.zeros(len(lags), np.int64)
    highest = max(branch.order for branch in model.branches)
    mix = np.zeros((len(lags), highest + 1, directions.shape[1]), np.complex64)
    for branch, direction in zip(model.branches, directions, strict=True):
        row = lags.index(branch.envelope_lag)
        mix[row, branch.order] += direction
        orders[row] = max(orders[row], branch.order)

    transform = _Transform(size)
    frequencies_hz = transform.cycles * rate_hz
    filters = _responses(model, directions.conj().T, frequencies_hz)
    filters *= np.exp(2j * np.pi * frequencies_hz * own_delay_s(model, rate_hz))
    shifts = np.exp(-2j * np.pi * np.outer(lags[1:], frequencies_hz / model.rate_hz))
    return _Plan(
        transform,
        shifts.astype(np.complex64),
        orders,
        mix,
        filters.astype(np.complex64),
        outside_band=(frequencies_hz < model.band_hz[0]) | (frequencies_hz > model.band_hz[1]),
        too_wide=_ADJACENT_REACH * np.abs(frequencies_hz) > model.rate_hz / 2,
    )


@kernel
def _mix_branches(samples: Array, amplitudes: Array, orders: Array, mix: Array, out: Array) -> None:
    """out[r] = c · Σ_lag Σ_k mix[lag, k, r] T_k(2 min(amplitudes[lag], 1) - 1), c being limited."""
    one, two = np.float32(1), np.float32(2)
    rank = out.shape[0]
    real, imag = np.empty((rank, _PIECE), np.float32), np.empty((rank, _PIECE), np.float32)
    argument = np.empty(_PIECE, np.float32)
    current, previous = np.empty(_PIECE, np.float32), np.empty(_PIECE, np.float32)
    limited = np.empty(_PIECE, np.complex64)
    for start in range(0, samples.size, _PIECE):
        count = min(_PIECE, samples.size - start)
        real[:] = 0
        imag[:] = 0
        for lag in range(orders.size):
            amplitude = amplitudes[lag, start : start + count]
            for n in range(count):
                argument[n] = two * min(amplitude[n], one) - one
                current[n] = one
                previous[n] = argument[n]  # T_-1 = T_1 starts the recurrence
            for order in range(orders[lag] + 1):
                for r in range(rank):
                    weight = mix[lag, order, r]
                    for n in range(count):
                        real[r, n] += weight.real * current[n]
                        imag[r, n] += weight.imag * current[n]
                for n in range(count):
                    following = two * argument[n] * current[n] - previous[n]
                    previous[n] = current[n]
                    current[n] = following
        for n in range(count):
            limited[n] = samples[start + n] * (one / max(amplitudes[0, start + n], one))
        for r in range(rank):
            row = out[r, start : start + count]
            for n in range(count):
                row[n] = limited[n] * complex(real[r, n], imag[r, n])
