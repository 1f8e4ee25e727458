import numpy as np
import pytest

from testbench.models.gram import gram_matrix

TERMS = sorted(
    {(0, 0, d) for d in range(-24, 41)}
    | {(k, lag, d) for k in (1, 3) for lag in (-8, 0, 16) for d in range(-2, 4)}
    | {(7, 0, 0)}
)


@pytest.mark.parametrize("kept", [1.0, 0.999, 0.5])
def test_it_is_the_plain_product_whichever_rows_are_left_out(noise, kept):
    x, y = 0.2 * noise(5000), noise(5000, seed=1)
    usable, rows = np.random.default_rng(2).random(5000) < kept, range(50, 4900)
    usable[2098] = kept == 1  # a run ends with the first chunk
    columns = [
        np.roll(x * np.roll(np.polynomial.Chebyshev.basis(k)(2 * np.abs(x) - 1), lag), delay)
        for k, lag, delay in TERMS
    ]
    plain = np.array([*columns, y]).T[rows][usable[rows]]
    found = gram_matrix(TERMS, x, y, usable, rows)
    np.testing.assert_allclose(found, plain.conj().T @ plain, atol=1e-9)
