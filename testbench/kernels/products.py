"""Products of many rows with one small complex matrix."""

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import kernel
from testbench.kernels.lanes import WIDTH, aligned, load, multiply_add, repeat, store, times_j

_ROWS = 8
_LARGEST = 8192  # entries; past the cache, BLAS is as fast


class FixedMatrix:
    """`FixedMatrix(m)(rows)` is `rows @ m` in single precision.

    At the sizes of a block, BLAS spends a third of its time repacking the operands. This keeps
    the sums in registers instead, and skips columns at the end that are all zero.
    """

    def __init__(self, matrix: Array) -> None:
        self._matrix = np.ascontiguousarray(matrix, np.complex64)
        self._filled = int(np.flatnonzero(self._matrix.any(axis=0)).max(initial=0)) + 1
        self._fast = self._filled >= WIDTH and self._matrix.size <= _LARGEST

    def __call__(self, rows: Array) -> Array:
        rows = np.ascontiguousarray(rows, np.complex64)
        if not self._fast or len(rows) % _ROWS or rows.shape[1:] != self._matrix.shape[:1]:
            return rows @ self._matrix
        return _product(rows, self._matrix, self._filled)


@kernel
def _product(rows: Array, matrix: Array, filled: int) -> Array:
    depth, columns = matrix.shape
    result = aligned(len(rows) * columns, np.complex64).reshape(len(rows), columns)
    groups = -(-filled // WIDTH)
    panels = aligned(groups * depth * 2 * WIDTH, np.complex64)  # eight columns, and j times them
    for group in range(groups):
        column = min(group * WIDTH, filled - WIDTH)  # the last group overlaps the one before
        for k in range(depth):
            entries, place = load(matrix, k * columns + column), (group * depth + k) * 2 * WIDTH
            store(panels, place, entries)
            store(panels, place + WIDTH, times_j(entries))
    zero = repeat(np.complex64(0))
    for row in range(0, len(rows), _ROWS):
        result[row : row + _ROWS, filled:] = 0
        near = rows[row : row + _ROWS]
        for group in range(groups):
            a = b = c = d = e = f = g = h = zero
            for k in range(depth):
                place = (group * depth + k) * 2 * WIDTH
                pair = load(panels, place), load(panels, place + WIDTH)
                a, b = multiply_add(a, near[0, k], *pair), multiply_add(b, near[1, k], *pair)
                c, d = multiply_add(c, near[2, k], *pair), multiply_add(d, near[3, k], *pair)
                e, f = multiply_add(e, near[4, k], *pair), multiply_add(f, near[5, k], *pair)
                g, h = multiply_add(g, near[6, k], *pair), multiply_add(h, near[7, k], *pair)
            place = row * columns + min(group * WIDTH, filled - WIDTH)
            for total in (a, b, c, d, e, f, g, h):
                store(result, place, total)
                place += columns
    return result
