"""Choosing a memory polynomial's terms and regularisation by cross-validation.

One pass over the records gives the Gram matrix of every term on offer, for each part of the
records. Any subset of terms is then fitted and scored from those matrices alone, so neither memory
nor the time of the search grows with the records.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from instruments.waveform import Array
from testbench.models.cascade import Cascade, probe
from testbench.models.gram import FUTURE, HISTORY, Term, gram_matrix
from testbench.models.polynomial import Branch, evaluate

Structure = dict[str, Any]

# Each setting's options, in the order in which the search visits them. A span holds delays.
_OPTIONS: dict[str, Sequence[Any]] = {
    "lags": ((), (-1, 1), (-2, -1, 1, 2), (-4, -2, -1, 1, 2, 4), (-8, -4, -2, -1, 1, 2, 4, 8, 16)),
    "memory_span": ((0, 0), (-1, 1), (-2, 3), (-4, 8), (-6, 19)),
    "static_order": (0, 2, 4, 6, 8, 10, 12, 16, 20),
    "near_order": (0, 2, 4, 6, 8, 12, 16),
    "memory_order": (0, 1, 2, 3, 4, 6),
    "linear_span": ((0, 0), (-2, 2), (-4, 8), (-8, 20), (-16, 28), (-FUTURE, HISTORY)),
    "cross_order": (1, 2, 3, 4),
    "cross_span": ((0, 0), (-1, 1), (-2, 3), (-4, 8)),
    "ridge": (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8),
    "bend": (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-12, 1e-16),
    "smoothing": (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14),
    "flat_start": (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12),
}
_PENALTIES = ("ridge", "bend", "smoothing", "flat_start")
_START: Structure = {
    "lags": (-1, 1),
    "memory_span": (-2, 3),
    "static_order": 8,
    "near_order": 0,
    "memory_order": 4,
    "linear_span": (-8, 20),
    "cross_order": 3,
    "cross_span": (-1, 1),
    "ridge": 1e-4,
    "bend": 1e-16,
    "smoothing": 1e-11,
    "flat_start": 1e-10,
}
_RICH = _START | {"static_order": 12, "near_order": 6, "ridge": 1e-7, "smoothing": 1e-13}
_PASSES = 5
_FREE_PASSES = 2  # without `bend`, which would shut out an echo before that is found
_PATIENCE = 2  # options in a row that do not help

# What a larger or less regularised model must gain in cross-validated error to be preferred.
_DB_PER_TERM = 0.0003
_DB_PER_RIDGE_DECADE = 0.03
_ERROR_FLOOR = 1e-7
_STATIC_RIDGE_SHARE = 1e-3
_TAME_SHARE = 0.03
_SMOOTH_BAND = 0.8  # of the rate; a fractional delay has a jump at its ends

_CASCADE_SAMPLES, _FEWEST_CASCADE_SAMPLES = 8192, 2000
_PROBE_SAMPLES, _PROBE_SHARE = 4096, 0.02
_AS_GOOD, _GOOD_ENOUGH = 1.2, 1e-6


def _terms(structure: Structure) -> set[Term]:
    def grid(orders: range, lags: Sequence[int], span: tuple[int, int]) -> set[Term]:
        return {(k, lag, d) for k in orders for lag in lags for d in range(span[0], span[1] + 1)}

    return (
        grid(range(structure["static_order"] + 1), [0], (0, 0))
        | grid(range(1), [0], structure["linear_span"])
        | grid(range(1, structure["near_order"] + 1), [0], (-1, 1))
        | grid(range(1, structure["memory_order"] + 1), [0], structure["memory_span"])
        | grid(range(1, structure["cross_order"] + 1), structure["lags"], structure["cross_span"])
    )


_POOL = sorted(_terms({name: options[-1] for name, options in _OPTIONS.items()}))
_PLACE = {term: place for place, term in enumerate(_POOL)}
_COLUMNS = np.array(_POOL).T
_STATIC = np.array([lag == delay == 0 for _, lag, delay in _POOL])


def choose_branches(
    sent: Array,
    received: Array,
    usable: Array,
    folds: Sequence[range],
    progress: Callable[[float], None],
) -> tuple[Branch, ...]:
    """Fit the `usable` samples of `folds`, with the structure that best predicts each fold."""
    grams = []
    for fold in folds:
        grams.append(gram_matrix(_POOL, sent, received, usable, fold))
        progress(0.6 * len(grams) / len(folds))
    fitted = range(folds[0].start, folds[-1].stop)
    size = min(_CASCADE_SAMPLES, 1 << len(fitted).bit_length() - 1)
    part, rival = _around_peak(sent * usable, fitted, size), _Search(grams, None).branches(_RICH)
    if (likely := _likely_gram(sent[part], received[part], usable[part], rival)) is None:
        search = _Search(grams, _white_gram())
    else:
        search = _Search([gram + _PROBE_SHARE * gram[-1, -1].real * likely for gram in grams], None)
    best = _START
    for finished in range(1, _PASSES + 1):
        before = best
        for name in _OPTIONS:
            if name != "bend" or finished > _FREE_PASSES:
                best = search.improved(best, name)
        progress(0.6 + 0.4 * finished / _PASSES)
        if best == before and finished > _FREE_PASSES:
            break
    return search.branches(best)


def _around_peak(sent: Array, within: range, size: int) -> slice:
    """`size` samples of `within`, or all of it if it has fewer."""
    first = within.start + int(np.abs(sent[within.start : within.stop]).argmax()) - size // 2
    first = max(within.start, min(first, within.stop - size))
    return slice(first, min(first + size, within.stop))


def _likely_gram(
    sent: Array, received: Array, usable: Array, rival: tuple[Branch, ...]
) -> Array | None:
    """Of a cascade on wider input, at an output energy of 1. None if `rival` fits better.

    A cascade misleads about an amplifier that is not one, and then it also fits worse.
    """
    rows = HISTORY + np.flatnonzero(usable[HISTORY:-FUTURE])
    if rows.size < _FEWEST_CASCADE_SAMPLES:
        return None
    cascade = Cascade.fitted(sent, received, usable)
    errors = received - np.array([cascade(sent), evaluate(rival, sent), 0 * sent])
    ours, theirs, whole = np.sum(np.abs(errors[:, rows]) ** 2, axis=1)
    if not ours < _AS_GOOD * theirs + _GOOD_ENOUGH * whole:
        return None
    wide = probe(sent[_around_peak(sent, range(sent.size), _PROBE_SAMPLES)])
    gram = _whole_gram(wide, cascade(wide))
    return gram / gram[-1, -1].real


def _white_gram() -> Array:
    """The Gram matrix for an input that fills the whole rate and amplitude range."""
    noise = np.random.default_rng(0).normal(scale=0.25, size=2 * (HISTORY + 1024 + FUTURE))
    return _whole_gram(noise.view(complex), np.zeros(noise.size // 2))


def _whole_gram(sent: Array, received: Array) -> Array:
    rows = range(HISTORY, sent.size - FUTURE)
    return gram_matrix(_POOL, sent, received, np.ones(sent.size, bool), rows)


class _Search:
    """Fits and scores structures from the folds' Gram matrices.

    `white` is for folds that say nothing of input outside the records' band.
    """

    def __init__(self, folds: list[Array], white: Array | None) -> None:
        self._folds = folds
        self._whole = np.sum(folds, axis=0)
        self._white = white
        self._costs: dict[tuple[bytes, tuple[float, ...]], float] = {}

    def improved(self, best: Structure, name: str) -> Structure:
        """Walk one setting's options down and then up, for as long as that helps."""
        options = _OPTIONS[name]
        place = options.index(best[name])
        for further in (options[:place][::-1], options[place + 1 :]):
            misses = 0
            for option in further:
                if self.cost(trial := best | {name: option}) < self.cost(best):
                    best, misses = trial, 0
                elif (misses := misses + 1) == _PATIENCE:
                    break
        return best

    def cost(self, structure: Structure) -> float:
        """Cross-validated NMSE in dB, plus the price of size, weak regularisation and wildness."""
        places = self._places(structure)
        strengths = tuple(structure[name] for name in _PENALTIES)
        key = (places.tobytes(), strengths)
        if key not in self._costs:
            penalty = self._penalty(places, structure)
            whole = _subset(self._whole, places)
            error = 0.0
            for gram in self._folds:
                fold = _subset(gram, places)
                error += _energy(fold, _solve(whole - fold, penalty), -1)
            self._costs[key] = (
                10 * np.log10(max(error / whole[-1, -1].real, 0) + _ERROR_FLOOR)
                + _DB_PER_TERM * places.size
                - _DB_PER_RIDGE_DECADE * np.log10(strengths).sum()
                + 100 * np.log10(max(self._wildness(whole, places, penalty), 1))
            )
        return self._costs[key]

    def branches(self, structure: Structure) -> tuple[Branch, ...]:
        """Fit a structure to all the folds."""
        places = self._places(structure)
        weights = _solve(_subset(self._whole, places), self._penalty(places, structure))
        first_delays: dict[tuple[int, int], int] = {}
        taps = defaultdict(list)
        for place, weight in zip(places, weights, strict=True):
            order, lag, delay = _POOL[place]  # sorted, and every span holds 0, so none has a gap
            first_delays.setdefault((order, lag), delay)
            taps[order, lag].append(complex(weight))
        return tuple(Branch(*key, first_delays[key], tuple(taps[key])) for key in taps)

    @staticmethod
    def _places(structure: Structure) -> Array:
        return np.array(sorted(_PLACE[term] for term in _terms(structure)))

    def _penalty(self, places: Array, structure: Structure) -> Array:
        """P in the penalty wᴴ P w, which pulls the weights towards what amplifiers usually do.

        `ridge` holds down memory. `bend` holds down the third derivative of each branch's
        frequency response, so that it goes on smoothly outside the records' band. `smoothing`
        rises steeply with order, so that the curve is straight at its ends, where samples are few.
        `flat_start` holds down the gain's slope at zero amplitude: noise there would set a floor
        under ACLR at low drive.
        """
        order, lag, delay = _COLUMNS[:, places]
        ridge = np.where(_STATIC[places], _STATIC_RIDGE_SHARE, 1) * (1 + order) ** 2
        slope = (-1) ** order * order**2.0  # of T_k at -1, but for its sign
        same_curve = (lag == lag[:, None]) & (delay == delay[:, None])
        penalty = np.diag(structure["ridge"] * ridge + structure["smoothing"] * order**6.0)
        penalty += structure["flat_start"] * np.outer(slope, slope) * same_curve
        one, other = np.nonzero((lag == lag[:, None]) & (order == order[:, None]))
        bend = delay**3.0 * (1 + order)
        overlap = np.sinc(_SMOOTH_BAND * (delay[one] - delay[other]))
        penalty[one, other] += structure["bend"] * bend[one] * bend[other] * overlap
        return penalty * self._whole[_PLACE[0, 0, 0], _PLACE[0, 0, 0]].real

    def _wildness(self, whole: Array, places: Array, penalty: Array) -> float:
        """How much the memory does to white noise, over what it may; above 1 is not tame.

        The records say nothing of frequencies outside their band, and a free fit puts huge gains
        there. Memory is the model less the best curve without memory. On white noise it may have
        3% of the output power, or four times the share that it has on the records.
        """
        if self._white is None:
            return 0.0
        static = _STATIC[places]
        curve = np.zeros(places.size, complex)
        curve[static] = _solve(_subset(self._whole, places[static]), penalty[static][:, static])
        memory = _solve(whole, penalty) - curve
        white = _subset(self._white, places)
        allowed = max(_TAME_SHARE, 4 * _energy(whole, memory) / _energy(whole, curve))
        return _energy(white, memory) / _energy(white, curve) / allowed


def _solve(gram: Array, penalty: Array) -> Array:
    factor = linalg.cho_factor(gram[:-1, :-1] + penalty, overwrite_a=True, check_finite=False)
    return linalg.cho_solve(factor, gram[:-1, -1], check_finite=False)


def _subset(gram: Array, places: Array) -> Array:
    kept = np.append(places, -1)
    return gram[np.ix_(kept, kept)]


def _energy(gram: Array, weights: Array, output_weight: float = 0) -> float:
    """Σ |model's output + output_weight · recorded output|²."""
    vector = np.append(weights, output_weight)
    return float(np.vdot(vector, gram @ vector).real)
