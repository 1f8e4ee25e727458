"""Products of many rows with one small complex matrix."""

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import kernel
from testbench.kernels.lanes import WIDTH, aligned, load, repeat, scale, scatter, store, times_j

_ROWS = 3
_CACHED = 1024  # values of the rows that go through every column before the next ones do


class FixedMatrix:
    """`FixedMatrix(m)(rows)` is `rows @ m` in single precision.

    BLAS spends a third of its time or more on repacking a matrix for so few rows. This packs it
    once, keeps the sums in registers, and skips columns at the end that are all zero.
    """

    def __init__(self, matrix: Array) -> None:
        self._depth, self._columns = matrix.shape
        self._filled = min(max(_filled(matrix), WIDTH), self._columns)
        narrow = np.pad(matrix.astype(np.complex64), ((0, 0), (0, max(WIDTH - self._columns, 0))))
        firsts = np.minimum(np.arange(0, self._filled, WIDTH), max(self._filled - WIDTH, 0))
        self._panels = np.array([narrow[:, first : first + WIDTH] for first in firsts], order="C")

    def __call__(self, rows: Array) -> Array:
        rows = np.ascontiguousarray(rows, np.complex64)
        if rows.shape[1:] != (self._depth,):
            raise ValueError(f"Rows of {self._depth} values were expected, not {rows.shape}.")
        if len(rows) < _ROWS or self._columns < WIDTH:
            padded = np.pad(rows, ((0, max(_ROWS - len(rows), 0)), (0, 0)))
            sizes = max(self._filled, WIDTH), max(self._columns, WIDTH)
            return _product(padded, self._panels, *sizes)[: len(rows), : self._columns].copy()
        return _product(rows, self._panels, self._filled, self._columns)


def _filled(matrix: Array) -> int:
    return int(np.flatnonzero(matrix.any(axis=0)).max(initial=0)) + 1


@kernel
def _product(rows: Array, panels: Array, filled: int, columns: int) -> Array:
    """`panels` is `(groups, depth, 8)`. The last group of columns overlaps the one before."""
    groups, depth, _ = panels.shape
    result = aligned(len(rows) * columns, np.complex64).reshape(len(rows), columns)
    zero, batch = repeat(np.complex64(0)), max(_CACHED // depth // _ROWS, 8) * _ROWS
    for first in range(0, len(rows), batch):
        last = min(first + batch, len(rows))
        for row in range(first, last if filled < columns else first):
            for column in range(filled, columns, WIDTH):  # any overlap is filled below
                store(result, row * columns + min(column, columns - WIDTH), zero)
        for group in range(groups):
            for start in range(first, last, _ROWS):
                row = min(start, len(rows) - _ROWS)
                a = b = c = d = e = f = zero
                for k in range(depth):
                    entries = load(panels, (group * depth + k) * WIDTH)
                    p, q, r = (
                        rows[np.uint64(row), k],
                        rows[np.uint64(row + 1), k],
                        rows[np.uint64(row + 2), k],
                    )
                    a, d = a + scale(entries, p.real), d + scale(entries, p.imag)
                    b, e = b + scale(entries, q.real), e + scale(entries, q.imag)
                    c, f = c + scale(entries, r.real), f + scale(entries, r.imag)
                place = row * columns + min(group * WIDTH, filled - WIDTH)
                scatter(result, place, columns, (a + times_j(d), b + times_j(e), c + times_j(f)))
    return result
