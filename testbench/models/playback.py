"""Running a memory polynomial on a looping waveform of any sample rate.

Delays are times, so each branch's input u_b is formed at the waveform's own rate, with envelope
lags as fractional delays, and its filter H_b is applied at the true frequencies:

    Y(f) = Σ_b H_b(f) U_b(f)

Over a band much narrower than the model's rate the H_b are nearly dependent. With the SVD
H_b(f) = Σ_r mix[r, b] · filters[r](f), a few filters of mixed inputs serve all the branches.
Likewise a narrow signal's envelope changes little over the lags, so a few lags, and Lagrange's
interpolation between them, serve all.

A few taps match each filter and lag, except close to half the waveform's rate, where a fractional
delay jumps in phase. A waveform that is not oversampled has power there, so it goes through DFTs.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from instruments.waveform import Array
from testbench.kernels.fourier import LoopFilter, loop_spectrum
from testbench.kernels.memory_polynomial import MemoryPolynomial, survey
from testbench.kernels.peaks import energies
from testbench.kernels.randomness import fixed_normal
from testbench.models.model import AmplifierModel

_RANK_TOLERANCE = 1e-4
_REACHES = (0, 1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64)
_CYCLES = np.linspace(-0.5, 0.5, 513)
# The error that taps may have at each frequency, for a filter (of the strongest) and for a lag.
_FILTER_ERRORS = np.select([abs(_CYCLES) < 0.37, abs(_CYCLES) < 0.44], [5e-4, 3e-3], 2)
_LAG_ERRORS = np.select([abs(_CYCLES) < 0.15, abs(_CYCLES) < 0.3], [3e-4, 1e-2], 2)
_WIDEST = 1e-3  # mean sin⁸(π f / rate): 1e-5 at four times oversampling, and 2e-3 at two
_WIDEST_CYCLES = 0.19  # the edge of a flat spectrum that is so wide
_FOLD_ERROR = 3e-4
_ADJACENT_REACH = 3.6  # the adjacent channels of 802.11a end at 29 MHz, and its carriers at 8.1


@dataclass(frozen=True, eq=False)
class Played:
    """A model's output, and how its input lay against what the records covered."""

    samples: Array
    outside_range_share: float
    outside_band_share: float
    too_wide_share: float
    """Input power so far from the carrier that the model's rate cannot hold its regrowth."""


class _Folded:
    """A model at one sample rate, for `narrow` signals or for any."""

    def __init__(self, model: AmplifierModel, rate_hz: float, narrow: bool) -> None:
        self.model, self.rate_hz, self.delay_s = model, rate_hz, own_delay_s(model, rate_hz)
        reach_hz = min(rate_hz, model.rate_hz) / 2
        grid_hz = np.linspace(-reach_hz, reach_hz, 1025)
        responses = _responses(model, np.eye(len(model.branches)), grid_hz)
        directions, strengths, _ = np.linalg.svd(responses, full_matrices=False)
        self.directions = directions[:, strengths >= _RANK_TOLERANCE * strengths[0]]

        lags = [0, *sorted({branch.envelope_lag for branch in model.branches} - {0})]
        highest = max(branch.order for branch in model.branches)
        mix = np.zeros((self.directions.shape[1], len(lags), highest + 1), complex)
        for branch, direction in zip(model.branches, self.directions, strict=True):
            mix[:, lags.index(branch.envelope_lag), branch.order] += direction
        self.lags = np.array(lags, float)
        if narrow:
            self.lags, mix = self._fewest_lags(mix)

        filters, shifts = self.responses(_CYCLES)
        filters, filters_fit = _taps(filters, _FILTER_ERRORS * np.abs(filters).max())
        shifts, shifts_fit = _taps(shifts, _LAG_ERRORS)
        self.taps_fit = filters_fit and shifts_fit
        self.covers_all = not self.uncovered(_CYCLES).any()
        self.polynomial = MemoryPolynomial(mix, filters, shifts.real)

    def _fewest_lags(self, mix: Array) -> tuple[Array, Array]:
        """Chebyshev nodes and their mix, if they match on the widest narrow signal."""
        cycles = np.fft.fftfreq(1024)
        probe = fixed_normal("lags", 1, cycles.size)[0] * (abs(cycles) < _WIDEST_CYCLES)
        probe *= 10 ** (-self.model.backoff_db / 20) * cycles.size / np.linalg.norm(probe)
        x, filters = np.fft.ifft(probe), self.responses(cycles)[0]

        def spectrum(lags: Array, mix: Array) -> Array:
            turns = np.outer(lags, cycles * self.rate_hz / self.model.rate_hz)
            envelopes = np.minimum(abs(np.fft.ifft(probe * np.exp(-2j * np.pi * turns))), 1)
            gains = np.einsum("rek,enk->rn", mix, chebvander(2 * envelopes - 1, mix.shape[2] - 1))
            return (filters * np.fft.fft(gains * x / np.maximum(abs(x), 1))).sum(axis=0)

        exact = spectrum(self.lags, mix)
        for count in range(3, self.lags.size, 2):
            side = abs(self.lags).max() * np.sin(np.pi * np.arange(1, count // 2 + 1) / count)
            nodes = np.r_[0, -side, side]
            others = (np.delete(nodes, i) for i in range(count))
            shares = [
                ((self.lags[:, None] - o) / (n - o)).prod(axis=1)
                for n, o in zip(nodes, others, strict=True)
            ]
            fewer = np.array(shares) @ mix
            if np.linalg.norm(spectrum(nodes, fewer) - exact) < _FOLD_ERROR * np.linalg.norm(exact):
                return nodes, fewer
        return self.lags, mix

    def responses(self, cycles: Array) -> tuple[Array, Array]:
        """Those of the filters, and of each lag but 0, at these frequencies per sample."""
        frequencies_hz = cycles * self.rate_hz
        filters = _responses(self.model, self.directions.conj().T, frequencies_hz)
        filters *= np.exp(2j * np.pi * frequencies_hz * self.delay_s)
        turns = np.outer(self.lags[1:], frequencies_hz / self.model.rate_hz)
        return filters, np.exp(-2j * np.pi * turns)

    def uncovered(self, cycles: Array) -> Array:
        """Which frequencies are outside the records' band, and which too wide for their rate."""
        frequencies_hz, (low, high) = cycles * self.rate_hz, self.model.band_hz
        too_wide = _ADJACENT_REACH * np.abs(frequencies_hz) > self.model.rate_hz / 2
        return np.array([(frequencies_hz < low) | (frequencies_hz > high), too_wide])


class _Spectral:
    """The same, for loops of one size, through their DFTs."""

    def __init__(self, folded: _Folded, size: int) -> None:
        self.folded, self.size = folded, size
        kinds = folded.uncovered(np.fft.fftfreq(size))
        starts = np.flatnonzero(np.r_[True, np.diff(kinds).any(axis=0)])
        self._edges, self._kinds = np.r_[starts, size], kinds[:, starts]

    def shares(self, samples: Array) -> Array:
        """Of the power, at each kind of uncovered frequency."""
        powers = energies(loop_spectrum(samples), self._edges)
        return self._kinds @ powers / (powers.sum() or 1.0)

    def play(self, samples: Array) -> Array:
        filters, shifts = self._filters
        amplitudes = np.array([np.abs(samples), *(np.abs(shift(samples)) for shift in shifts)])
        output = np.zeros_like(samples)
        branches = self.folded.polynomial.branches(samples, amplitudes)
        for branch, after in zip(branches, filters, strict=True):
            output += after(branch)
        return output

    @cached_property
    def _filters(self) -> list[list[LoopFilter]]:
        responses = self.folded.responses(np.fft.fftfreq(self.size))
        return [[LoopFilter(gains) for gains in each] for each in responses]


_folded, _spectral = lru_cache(maxsize=4)(_Folded), lru_cache(maxsize=4)(_Spectral)


def play(model: AmplifierModel, samples: Array, rate_hz: float) -> Played:
    """Run one period of complex64 `samples`, scaled so that the amplitude range ends at 1."""
    samples = np.ascontiguousarray(samples, np.complex64)
    above, width = survey(samples)
    folded = _folded(model, rate_hz, narrow := width < _WIDEST)
    if folded.taps_fit and narrow:
        output = folded.polynomial(samples)
    else:
        output = _spectral(folded, samples.size).play(samples)
    shares = np.zeros(2)
    if not folded.covers_all:
        shares = _spectral(folded, samples.size).shares(samples)
    return Played(output, above / samples.size, *map(float, shares))


def _taps(responses: Array, errors: Array) -> tuple[Array, bool]:
    """The fewest taps that give each response at `_CYCLES`, and whether all are within `errors`."""
    taps, left = (
        np.zeros((len(responses), 2 * _REACHES[-1] + 1), complex),
        np.arange(len(responses)),
    )
    for reach in _REACHES:
        delays = np.arange(-reach, reach + 1)
        basis = np.exp(-2j * np.pi * np.outer(delays, _CYCLES)) / errors
        wanted = responses[left] / errors
        found = np.linalg.lstsq(basis.T, wanted.T)[0].T
        taps[left[:, None], _REACHES[-1] + delays] = found * (np.abs(found) > 1e-9 * errors.min())
        left = left[np.abs(found @ basis - wanted).max(axis=1) > 1]
        if not left.size:
            break
    return taps[:, _REACHES[-1] - reach : _REACHES[-1] + reach + 1], not left.size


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
