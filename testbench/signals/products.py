"""Products of many rows with one small complex matrix."""

import numpy as np

from instruments.waveform import Array
from testbench.signals.compiled import kernel
from testbench.signals.fourier import aligned
from testbench.signals.lanes import WIDTH, load, multiply_add, repeat, store, times_j

_ROWS = 4
_LARGEST = 8192  # entries; past the cache, BLAS is as fast


class FixedMatrix:
    """`FixedMatrix(m)(rows)` is `rows @ m` in single precision.

    At the sizes of a block, BLAS spends a third of its time repacking the operands. This keeps
    the sums in registers instead, and skips columns at the end that are all zero.
    """

    def __init__(self, matrix: Array) -> None:
        self._matrix = np.ascontiguousarray(matrix, np.complex64)
        self._filled = int(np.flatnonzero(self._matrix.any(axis=0)).max(initial=0)) + 1
        self._fast = self._filled >= 2 * WIDTH and self._matrix.size <= _LARGEST

    def __call__(self, rows: Array) -> Array:
        rows = np.ascontiguousarray(rows, np.complex64)
        if not self._fast or len(rows) % _ROWS or rows.shape[1:] != self._matrix.shape[:1]:
            return rows @ self._matrix
        return _product(rows, self._matrix, self._filled)


@kernel
def _product(rows: Array, matrix: Array, filled: int) -> Array:
    depth, columns = matrix.shape
    result = aligned(len(rows) * columns, np.complex64).reshape(len(rows), columns)
    result[:, filled:] = 0
    panel = aligned(4 * WIDTH * depth, np.complex64)  # sixteen columns, and j times them
    zero = repeat(np.complex64(0))
    for group in range(0, filled, 2 * WIDTH):
        column = min(group, filled - 2 * WIDTH)  # the last group overlaps the one before
        for k in range(depth):
            for half in (0, WIDTH):
                entries = load(matrix, k * columns + column + half)
                store(panel, 4 * WIDTH * k + 2 * half, entries)
                store(panel, 4 * WIDTH * k + 2 * half + WIDTH, times_j(entries))
        for row in range(0, len(rows), _ROWS):
            a = b = c = d = e = f = g = h = zero
            for k in range(depth):
                left = load(panel, 4 * WIDTH * k), load(panel, 4 * WIDTH * k + WIDTH)
                right = load(panel, (4 * k + 2) * WIDTH), load(panel, (4 * k + 3) * WIDTH)
                i = np.uint64(row)
                a, b = multiply_add(a, rows[i, k], *left), multiply_add(b, rows[i, k], *right)
                i += np.uint64(1)
                c, d = multiply_add(c, rows[i, k], *left), multiply_add(d, rows[i, k], *right)
                i += np.uint64(1)
                e, f = multiply_add(e, rows[i, k], *left), multiply_add(f, rows[i, k], *right)
                i += np.uint64(1)
                g, h = multiply_add(g, rows[i, k], *left), multiply_add(h, rows[i, k], *right)
            for near, (first, second) in enumerate(((a, b), (c, d), (e, f), (g, h))):
                store(result, (row + near) * columns + column, first)
                store(result, (row + near) * columns + column + WIDTH, second)
    return result
