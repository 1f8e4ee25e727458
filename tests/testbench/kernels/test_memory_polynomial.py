import pickle

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval

from testbench.kernels.memory_polynomial import MemoryPolynomial


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def looped(x, taps):
    return sum(tap * np.roll(x, delay) for delay, tap in enumerate(taps, -(len(taps) // 2)))


@pytest.mark.parametrize("size", [1, 5, 128, 2048, 2049, 5000])
def test_terms_follow_the_plain_formula(size):
    rng = np.random.default_rng(size)
    for count, reach in ((1, 0), (1, 3), (4, 2), (9, 200)):
        pairs = rng.integers(-reach, reach + 1, (count, 2)).tolist()
        terms = {(m, lag): normal(rng, rng.integers(1, 14)) for m, lag in pairs}
        x = 0.4 * normal(rng, size)  # a few samples are above 1
        c = x / np.maximum(np.abs(x), 1)
        expected = sum(
            np.roll(c, m) * chebval(2 * np.abs(np.roll(c, lag)) - 1, values)
            for (m, lag), values in terms.items()
        )
        polynomial = pickle.loads(pickle.dumps(MemoryPolynomial.of(terms)))
        np.testing.assert_allclose(polynomial(x), expected, atol=2e-4)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_filters_and_envelopes_follow_the_plain_formula(count):
    rng = np.random.default_rng(count)
    coefficients, filters = normal(rng, 3, count, 5), normal(rng, 3, 9)
    envelopes, x = rng.normal(size=(count - 1, 7)) / 3, 0.4 * normal(rng, 3000)
    amplitudes = np.abs([x, *(looped(x, taps) for taps in envelopes)])
    arguments = 2 * np.minimum(amplitudes, 1) - 1
    gains = [sum(map(chebval, arguments, rows)) for rows in coefficients]
    branches = np.array(gains) * x / np.maximum(np.abs(x), 1)
    polynomial = MemoryPolynomial(coefficients, filters, envelopes)
    np.testing.assert_allclose(polynomial.branches(x, amplitudes), branches, atol=1e-4)
    expected = sum(map(looped, branches, filters)).reshape(30, 100)
    np.testing.assert_allclose(polynomial(x.reshape(30, 100)), expected, atol=3e-4)
