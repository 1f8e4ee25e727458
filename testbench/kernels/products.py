"""Products of many rows with one small complex matrix."""

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import kernel
from testbench.kernels.lanes import WIDTH, aligned, load, repeat, scale, scatter, times_j

_ROWS = 3
_CACHED = 1024  # values of the rows that go through every column before the next ones do


class FixedMatrix:
    """`FixedMatrix(m)(rows)` is `rows @ m` in single precision.

    BLAS spends a third of its time or more on repacking a matrix for so few rows. This packs it
    once, keeps the sums in registers, and skips the zeros above and below each group of columns.
    """

    def __init__(self, matrix: Array) -> None:
        self._depth, self._columns = matrix.shape
        self._width = max(self._columns, WIDTH)
        wide = np.pad(matrix.astype(np.complex64), ((0, 0), (0, self._width - self._columns)))
        firsts = np.minimum(np.arange(0, self._width, WIDTH), self._width - WIDTH)
        self._panels = np.array([wide[:, first : first + WIDTH] for first in firsts], order="C")
        filled = self._panels.any(axis=2)
        stops = (filled * np.arange(1, self._depth + 1)).max(axis=1)
        self._spans = np.stack([filled.argmax(axis=1), stops], axis=1).astype(np.uint64)

    def __call__(self, rows: Array) -> Array:
        rows = np.ascontiguousarray(rows, np.complex64)
        if rows.shape[1:] != (self._depth,):
            raise ValueError(f"Rows of {self._depth} values were expected, not {rows.shape}.")
        if len(rows) < _ROWS or self._columns < WIDTH:
            padded = np.pad(rows, ((0, _ROWS), (0, 0)))
            product = _product(padded, self._panels, self._spans, self._width)
            return product[: len(rows), : self._columns].copy()
        return _product(rows, self._panels, self._spans, self._width)


@kernel
def _product(rows: Array, panels: Array, spans: Array, columns: int) -> Array:
    """`panels` is `(groups, depth, 8)`. The last columns and rows overlap those before."""
    groups, depth, _ = panels.shape
    result = aligned(len(rows) * columns, np.complex64).reshape(len(rows), columns)
    zero, batch = repeat(np.complex64(0)), max(_CACHED // depth // _ROWS, 8) * _ROWS
    for first in range(0, len(rows), batch):
        for group in range(groups):
            top, bottom = spans[group, 0], spans[group, 1]
            for start in range(first, min(first + batch, len(rows)), _ROWS):
                row = min(start, len(rows) - _ROWS)
                i, j, m = np.uint64(row), np.uint64(row + 1), np.uint64(row + 2)
                a = b = c = d = e = f = zero
                for k in range(top, bottom):
                    entries = load(panels, (group * depth + np.int64(k)) * WIDTH)
                    p, q, r = rows[i, k], rows[j, k], rows[m, k]
                    a, d = a + scale(entries, p.real), d + scale(entries, p.imag)
                    b, e = b + scale(entries, q.real), e + scale(entries, q.imag)
                    c, f = c + scale(entries, r.real), f + scale(entries, r.imag)
                place = row * columns + min(group * WIDTH, columns - WIDTH)
                scatter(result, place, columns, (a + times_j(d), b + times_j(e), c + times_j(f)))
    return result
