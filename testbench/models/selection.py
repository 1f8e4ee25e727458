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
from testbench.models.polynomial import Branch, branch_inputs

HISTORY = 40
"""Samples before an output that any term on offer needs."""
FUTURE = 24

Structure = dict[str, Any]
Term = tuple[int, int, int]  # order, envelope lag, delay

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
    "smoothing": (1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13, 1e-14),
    "flat_start": (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12),
}
_PENALTIES = ("ridge", "smoothing", "flat_start")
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
    "smoothing": 1e-11,
    "flat_start": 1e-10,
}
_PASSES = 4
_CHUNK = 2048

# What a larger or less regularised model must gain in cross-validated error to be preferred.
_DB_PER_TERM = 0.0003
_DB_PER_RIDGE_DECADE = 0.03
_ERROR_FLOOR = 1e-7
_STATIC_RIDGE_SHARE = 1e-3
_TAME_SHARE = 0.03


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
_STATIC = np.array([lag == delay == 0 for _, lag, delay in _POOL])


def choose_branches(
    sent: Array,
    received: Array,
    usable: Array,
    folds: Sequence[range],
    progress: Callable[[float], None],
) -> tuple[Branch, ...]:
    """Fit the `usable` samples of `folds`, with the structure that best predicts each fold."""
    total, done = sum(map(len, folds)), 0
    grams = []
    for fold in folds:
        upper = np.zeros((len(_POOL) + 1,) * 2, complex)
        for start in range(fold.start, fold.stop, _CHUNK):
            stop = min(start + _CHUNK, fold.stop)
            around = sent[start - HISTORY : stop + FUTURE]
            upper += _upper_gram(around, received[start:stop], ~usable[start:stop])
            done += stop - start
            progress(0.8 * done / total)
        grams.append(_hermitian(upper))
    search = _Search(grams)
    best = _START
    for finished in range(1, _PASSES + 1):
        before = best
        for name, options in _OPTIONS.items():
            best = min((best | {name: option} for option in options), key=search.cost)
        progress(0.8 + 0.2 * finished / _PASSES)
        if best == before:
            break
    return search.branches(best)


def _upper_gram(sent: Array, received: Array, left_out: Array) -> Array:
    """The upper triangle of AᴴA, where A has a column for each term and a last for the output."""
    columns = np.empty((len(_POOL) + 1, received.size), complex)
    shapes = list(dict.fromkeys(term[:2] for term in _POOL))
    signals = dict(zip(shapes, branch_inputs(sent, shapes), strict=True))
    for column, (order, lag, delay) in zip(columns, _POOL, strict=False):
        column[:] = signals[order, lag][HISTORY - delay :][: received.size]
    columns[-1] = received
    columns[:, left_out] = 0
    return linalg.blas.zherk(1.0, columns.T, trans=2)


def _hermitian(upper: Array) -> Array:
    return np.triu(upper) + np.triu(upper, 1).conj().T


def _white_gram() -> Array:
    """The Gram matrix for an input that fills the whole rate and amplitude range."""
    noise = np.random.default_rng(0).normal(scale=0.25, size=2 * (HISTORY + 1024 + FUTURE))
    return _hermitian(_upper_gram(noise.view(complex), np.zeros(1024), np.zeros(1024, bool)))


class _Search:
    """Fits and scores structures from the folds' Gram matrices."""

    def __init__(self, folds: list[Array]) -> None:
        self._folds = folds
        self._whole = np.sum(folds, axis=0)
        self._white = _white_gram()
        self._costs: dict[tuple[bytes, tuple[float, ...]], float] = {}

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

        `ridge` holds down memory. `smoothing` rises steeply with order, so that the curve does not
        bend at its ends, where samples are few. `flat_start` holds down the gain's slope at zero
        amplitude: noise there would set a floor under ACLR at low drive.
        """
        order, lag, delay = np.array(_POOL)[places].T
        ridge = np.where(_STATIC[places], _STATIC_RIDGE_SHARE, 1) * (1 + order) ** 2
        slope = (-1) ** order * order**2.0  # of T_k at -1, but for its sign
        same_curve = (lag == lag[:, None]) & (delay == delay[:, None])
        return self._whole[_PLACE[0, 0, 0], _PLACE[0, 0, 0]].real * (
            np.diag(structure["ridge"] * ridge + structure["smoothing"] * order**6.0)
            + structure["flat_start"] * np.outer(slope, slope) * same_curve
        )

    def _wildness(self, whole: Array, places: Array, penalty: Array) -> float:
        """How much the memory does to white noise, over what it may; above 1 is not tame.

        The records say nothing of frequencies outside their band, and a free fit puts huge gains
        there. Memory is the model less the best curve without memory. On white noise it may have
        3% of the output power, or four times the share that it has on the records.
        """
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
