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
_LEAST_CEILING = 1.3  # below this, a mean power of 1 leaves hardly any envelope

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
    amplify: Callable[[Waveform], Waveform],
    signal: Waveform,
    expansion_db: float,
    limit: float = math.inf,
) -> tuple[Predistorter | None, bool]:
    """The best predistorter met, or None if none helped, and whether learning diverged.

    It aims at no input amplitude above `limit`, where the RMS is 1.
    """
    rate_hz, shape = signal.rate_hz, signal.samples.shape
    x = _unit(signal)
    span = float(np.abs(x).max())
    ceiling = min(span * 10 ** (expansion_db / 20), max(0.998 * limit, _LEAST_CEILING))

    def play(trial: Predistorter | None) -> _Step:
        sent, within = trial.drive(x, rate_hz) if trial else (x, np.ones(x.size, bool))
        output = amplify(Waveform(sent.reshape(shape), rate_hz)).stream
        return _Step.of(trial, x, sent, within, output)

    best = last = plain = play(None)
    if plain.error_db < _PERFECT_DB:
        return None, False
    # The first curves are guesses beyond the inputs seen so far, and may overshoot.
    for step in range(_CURVE_STEPS):
        inverse = InverseGain.of(last.sent, last.output, ceiling)
        last = play(Predistorter(inverse, np.zeros(0, np.complex64), span, expansion_db))
        best = last if not step or last.whole_db < best.whole_db else best
        if last.error_db < _PERFECT_DB or last.error_db == math.inf:
            break
    last, diverged = best, last.error_db == math.inf
    if best.error_db >= _PERFECT_DB and not diverged:
        solve = _least_squares(x / np.float32(span), terms(rate_hz))
        for _ in range(_MOST_STEPS):
            assert last.predistorter
            before, known = last, last.predistorter.coefficients
            coefficients = (known if known.size else 0) + _STEP * solve(last.error)
            last = play(replace(last.predistorter, coefficients=coefficients))
            if diverged := not last.error_db < before.error_db + _DIVERGED_DB:
                break
            best = last if last.whole_db < best.whole_db + _WORTHWHILE_DB else best
            if not _PERFECT_DB < last.error_db < before.error_db - _WORTHWHILE_DB:
                break
    if best.error_db > plain.error_db + _WORTHWHILE_DB:
        return None, diverged or best.error_db > plain.error_db + _DIVERGED_DB
    return best.predistorter, diverged


@dataclass(frozen=True, eq=False)
class _Step:
    predistorter: Predistorter | None
    sent: Array
    output: Array
    error: Array
    """Zero where the amplifier cannot give what is wanted."""
    error_db: float
    whole_db: float
    """With those samples too."""

    @classmethod
    def of(
        cls, trial: Predistorter | None, x: Array, sent: Array, within: Array, output: Array
    ) -> "_Step":
        power, match = np.vdot(x * within, x).real, np.vdot(x * within, output)
        if not 0 < abs(match) < math.inf:
            return cls(trial, sent, output, x, math.inf, math.inf)
        error = (x - output * np.complex64(power / match)) * within
        left = x - output * np.complex64(x.size / np.vdot(x, output))
        shares = np.vdot(error, error).real / power, np.vdot(left, left).real / x.size
        return cls(trial, sent, output, error, *(10 * math.log10(s + 1e-20) for s in shares))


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
