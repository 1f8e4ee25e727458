"""Estimates with their 95% intervals. The independent unit is a block or a run of blocks."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from instruments.waveform import Array

TAIL = 0.025
_FEW_EVENTS = 30
_UNSEEN_SHARE = 1 / 16


@dataclass(frozen=True)
class Estimate:
    """A value and its interval. What the sample is too small to give is None."""

    value: float | None
    low: float | None = None
    high: float | None = None


@dataclass(frozen=True)
class ErrorRate:
    """`ber` is 0 when no error was seen; the result is then the upper bound `ber_high` alone."""

    ber: float
    ber_low: float
    ber_high: float


def decibels(ratio: float) -> float | None:
    """10 log10, or None where that has no value."""
    return 10 * math.log10(ratio) if 0 < ratio < math.inf else None


def error_rate(errors: Array, bits_per_block: int) -> ErrorRate:
    """The BER from the number of errors in each block."""
    errors = errors.astype(np.float64)
    sums = float(errors.sum()), float(errors @ errors), float(errors.max())
    return error_rate_from_sums(errors.size, *sums, bits_per_block)


def error_rate_from_sums(
    blocks: int, total: float, squares: float, largest: float, bits_per_block: int
) -> ErrorRate:
    """Fay and Feuer's gamma interval on the blocks' error counts, which may be weighted.

    A gamma law takes the total's mean and variance. The upper end allows for one more block as
    bad as the worst one seen. While few blocks carry the errors, that block has at least a
    sixteenth of its bits wrong.
    """
    bits = blocks * bits_per_block
    variance = max(squares - total**2 / blocks, 0.0) if blocks >= _FEW_EVENTS else squares
    events = total**2 / squares if squares > 0 else 0.0
    unseen = largest if events >= _FEW_EVENTS else max(largest, _UNSEEN_SHARE * bits_per_block)
    low = _gamma_quantile(total, variance, TAIL)
    high = _gamma_quantile(total + unseen, variance + unseen**2, 1 - TAIL)
    return ErrorRate(total / bits, low / bits, min(high / bits, 1.0))


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    if mean**2 <= 0:
        return 0.0
    if variance <= 0:
        return mean
    return float(special.gammaincinv(mean**2 / variance, probability)) * variance / mean


def ratio_sums(numerators: Array, denominators: Array) -> Array:
    """What `ratio_db` needs of paired samples. Sums from several frames add."""
    a, b = numerators.astype(np.float64), denominators.astype(np.float64)
    return np.array([a.size, a.sum(), b.sum(), a @ a, b @ b, a @ b])


def ratio_db(sums: Array) -> Estimate:
    """Σa / Σb in dB, with Student's interval by the delta method."""
    count, a, b, aa, bb, ab = map(float, sums)
    value = decibels(a / b) if b > 0 else None
    if value is None or count < 4:
        return Estimate(value)
    variance = max(aa / a**2 + bb / b**2 - 2 * ab / (a * b), 0.0) * count / (count - 1)
    half = 10 / math.log(10) * float(special.stdtrit(count - 1, 1 - TAIL)) * math.sqrt(variance)
    return Estimate(value, value - half, value + half)


def exceeded_level(counts: Array, edges: Array, probability: float) -> Estimate:
    """The level that `probability` of a histogram exceeds, with an order-statistic interval.

    A sample too small to bound it from above, about 3.7 / probability, gives no value.
    """
    total = int(counts.sum())
    if (1 - probability) ** total > TAIL:
        return Estimate(None)
    below = np.concatenate([[0], np.cumsum(counts)])

    def level(rank: float) -> float:
        index = int(np.clip(np.searchsorted(below, rank), 1, counts.size))
        share = (rank - below[index - 1]) / max(counts[index - 1], 1)
        return float(edges[index - 1] + share * (edges[index] - edges[index - 1]))

    fewest, most = (math.ceil(special.bdtrik(q, total, probability)) for q in (TAIL, 1 - TAIL))
    value = level(total * (1 - probability))
    return Estimate(value, level(max(total - most - 1, 0.5)), level(total - max(fewest, 1) + 1))


def difference(first: Estimate, second: Estimate) -> Estimate:
    """first - second. Treating them as independent widens the interval, as they share bits."""
    if first.value is None or second.value is None:
        return Estimate(None)
    value = first.value - second.value
    if first.low is None or first.high is None or second.low is None or second.high is None:
        return Estimate(value)
    below = math.hypot(first.value - first.low, second.high - second.value)
    above = math.hypot(first.high - first.value, second.value - second.low)
    return Estimate(value, value - below, value + above)
