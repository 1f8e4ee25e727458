"""A predistorter, and its learning from an amplifier's input and output alone.

    u = inverse(x + polynomial(x))

`inverse` undoes the amplifier's gain curve, so what is left to the memory polynomial is small and
nearly linear in its coefficients. Each step of learning plays u, and adds the least-squares fit
of the output's error to them. Every u has a mean power of 1, as a rig would give it anyway.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import linalg

from instruments.waveform import Array, Waveform
from testbench.kernels.memory_polynomial import MemoryPolynomial
from testbench.models.gain_curve import InverseGain

_MEMORY_S = 25e-9
_DEPTHS = (2, 24)
_RIDGE = 1e-4
_CURVE_STEPS = 3
_MOST_STEPS = 8
_STEP = 0.9
_WORTHWHILE_DB = 0.15
_DIVERGED_DB = 2.0
_PERFECT_DB = -75.0

Terms = dict[tuple[int, int], int]
"""The number of coefficients for each pair of a sample's delay and an envelope's."""


@dataclass(frozen=True, eq=False)
class Predistorter:
    inverse: InverseGain
    coefficients: Array
    """In the order of `terms`. Empty for no memory."""
    span: float
    """The amplitude at which the polynomial's range ends."""
    expansion_db: float
    """The most by which a frame's highest sample may rise over its mean."""

    def __call__(self, waveform: Waveform) -> Waveform:
        """The amplifier's input for one period of a loop, at a mean power of 1."""
        sent = self.drive(_unit(waveform), waveform.rate_hz)[0]
        return Waveform(sent.reshape(waveform.samples.shape), waveform.rate_hz)

    def drive(self, x: Array, rate_hz: float) -> tuple[Array, Array]:
        """For `x` of mean power 1: the input, and where the amplifier can give what is wanted."""
        wanted = x
        if self.coefficients.size:
            wanted = x + self._polynomial(rate_hz)(x / np.float32(self.span))
        level = self.inverse.level_for(wanted)
        ceiling = float(np.abs(x).max()) * 10 ** (self.expansion_db / 20)
        sent = self.inverse(wanted, level)
        for _ in range(20):  # limiting takes power away, and putting it back raises the peaks
            sent *= np.float32(Waveform(sent, rate_hz).mean_power ** -0.5)
            amplitudes = np.abs(sent)
            if amplitudes.max() <= ceiling:
                return sent, np.abs(wanted) * np.float32(level) < 1
            sent /= np.maximum(amplitudes * np.float32(1.002 / ceiling), 1)
        return x, np.ones(x.size, bool)

    @cached_property
    def _polynomials(self) -> dict[float, MemoryPolynomial]:
        return {}

    def _polynomial(self, rate_hz: float) -> MemoryPolynomial:
        if rate_hz not in self._polynomials:
            pairs = terms(rate_hz)
            parts = np.split(self.coefficients, np.cumsum(list(pairs.values()))[:-1])
            self._polynomials[rate_hz] = MemoryPolynomial.of(dict(zip(pairs, parts, strict=True)))
        return self._polynomials[rate_hz]


def terms(rate_hz: float) -> Terms:
    depth = int(np.clip(round(_MEMORY_S * rate_hz), *_DEPTHS))
    found = {(0, 0): 10}
    for lag in range(-max(2, depth // 2), depth + 1):
        near = abs(lag) <= 4
        if lag:
            found[lag, lag] = 6 if near else 4
            found[0, lag] = 5 if near else 3
            found[lag, 0] = 5 if near else 3
    return found


def learn(
    amplify: Callable[[Waveform], Waveform], signal: Waveform, expansion_db: float
) -> tuple[Predistorter | None, bool]:
    """The best predistorter met, or None if none helped, and whether learning diverged."""
    rate_hz, shape = signal.rate_hz, signal.samples.shape
    x = _unit(signal)
    span = float(np.abs(x).max())

    def play(sent: Array, within: Array) -> tuple[Array, Array, float]:
        """The output, and its error where that can be mended, as samples and in dB."""
        output = amplify(Waveform(sent.reshape(shape), rate_hz)).stream
        match = np.vdot(x * within, output)
        if not 0 < abs(match) < math.inf:
            return output, x, math.inf
        power = np.vdot(x * within, x).real
        error = (x - output * np.complex64(power / match)) * within
        return output, error, 10 * math.log10(np.vdot(error, error).real / power + 1e-20)

    sent = x
    output, error, plain_db = play(sent, np.ones(x.size, bool))
    if plain_db < _PERFECT_DB:
        return None, False
    best, best_db, trial, solve = None, plain_db, None, None
    for step in range(_CURVE_STEPS + _MOST_STEPS):
        if trial is None or step < _CURVE_STEPS:
            inverse = InverseGain.of(sent, output, span * 10 ** (expansion_db / 20))
            trial = Predistorter(inverse, np.zeros(0, np.complex64), span, expansion_db)
        else:
            solve = solve or _least_squares(x / np.float32(span), terms(rate_hz))
            change = _STEP * solve(error)
            before = trial.coefficients if trial.coefficients.size else 0
            trial = replace(trial, coefficients=before + change)
        sent, within = trial.drive(x, rate_hz)
        output, error, error_db = play(sent, within)
        # The first curves are guesses beyond the inputs seen so far, and may overshoot.
        if not error_db < (best_db + _DIVERGED_DB if step >= _CURVE_STEPS else math.inf):
            return best, True
        settled = step > _CURVE_STEPS and error_db > best_db - _WORTHWHILE_DB
        if error_db < best_db + _WORTHWHILE_DB:
            best, best_db = trial, min(error_db, best_db)
        if settled or error_db < _PERFECT_DB:
            break
    return best, False


def _unit(waveform: Waveform) -> Array:
    return (waveform.stream * np.float32(waveform.mean_power**-0.5)).astype(
        np.complex64, copy=False
    )


def _least_squares(x: Array, pairs: Terms) -> Callable[[Array], Array]:
    """The function that gives the coefficients nearest to a target, for |x| up to 1."""
    shapes = np.ascontiguousarray(chebvander(2 * np.abs(x) - 1, max(pairs.values()) - 1).T, "f4")
    basis = np.empty((sum(pairs.values()), x.size), np.complex64)
    row = 0
    for (delay, lag), count in pairs.items():
        np.multiply(np.roll(shapes[:count], lag, 1), np.roll(x, delay), basis[row : row + count])
        row += count
    gram = linalg.blas.cherk(1, basis.T, trans=2).astype(np.complex128)
    gram[np.diag_indices(row)] *= 1 + _RIDGE
    factor = linalg.cho_factor(gram)
    return lambda target: linalg.cho_solve(factor, (basis @ target.conj()).conj())
