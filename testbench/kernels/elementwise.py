"""Small steps of every frame, which NumPy takes in several passes."""

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import kernel
from testbench.kernels.lanes import WIDTH, load, store


def scaled_sum(total: Array, values: Array, factor: float) -> Array:
    """`total + factor * values`, where `values` is contiguous complex64."""
    if total.shape != values.shape:
        total = np.broadcast_to(total, values.shape).copy()
    total = np.ascontiguousarray(total, np.complex64)
    return _scaled_sum(total.view(np.float32), values.view(np.float32), factor).view(np.complex64)


def times_row(rows: Array, row: Array) -> Array:
    """`rows * row`, where `row` is `(1, columns)`."""
    if rows.dtype != np.complex64 or rows.shape[1:] != row.shape[1:] or row.size < WIDTH:
        return rows * row
    return _times_row(np.ascontiguousarray(rows), np.ascontiguousarray(row, np.complex64))


def column_products(first: Array, second: Array) -> tuple[Array, Array]:
    """Σ |first|² and Σ first* second, down each column."""
    pair = (np.ascontiguousarray(each, np.complex64) for each in np.broadcast_arrays(first, second))
    first, second = (each.view(np.float32) for each in pair)
    power, real, imaginary = sums = np.zeros((3, first.shape[1] // 2))
    _column_products(first, second, sums)
    return power, real + 1j * imaginary


@kernel
def _column_products(first: Array, second: Array, sums: Array) -> None:
    for row in range(len(first)):
        for k in range(sums.shape[1]):
            a, b = first[row, 2 * k], first[row, 2 * k + 1]
            c, d = second[row, 2 * k], second[row, 2 * k + 1]
            sums[0, k] += a * a + b * b
            sums[1, k] += a * c + b * d
            sums[2, k] += a * d - b * c


@kernel
def beyond(samples: Array, level: np.float32) -> tuple[Array, int]:
    """What clipping at `level` takes from one complex64 row, and from how many samples."""
    result, count = np.empty_like(samples), 0
    given, parts = samples.view(np.float32), result.view(np.float32)
    for n in range(samples.size):
        i, q = given[2 * n], given[2 * n + 1]
        amplitude = np.sqrt(i * i + q * q)
        share = (amplitude - level) / amplitude if amplitude > level else np.float32(0)
        parts[2 * n], parts[2 * n + 1] = i * share, q * share
        count += amplitude > level
    return result, count


@kernel
def moments(values: Array) -> tuple[float, float, float, float]:
    """The count, sum, sum of squares and largest of values that are not negative."""
    total = squares = largest = 0.0
    for value in values:
        total, squares, largest = total + value, squares + value * value, max(largest, value)
    return float(values.size), total, squares, largest


@kernel
def _scaled_sum(total: Array, values: Array, factor: float) -> Array:
    result = np.empty_like(values)
    first, second, sums = total.reshape(-1), values.reshape(-1), result.reshape(-1)
    for i in range(sums.size):
        sums[i] = first[i] + np.float32(factor) * second[i]
    return result


@kernel
def _times_row(rows: Array, row: Array) -> Array:
    result, columns = np.empty_like(rows), rows.shape[1]
    for start in range(0, rows.size, columns):
        for group in range(0, columns, WIDTH):
            k = min(group, columns - WIDTH)  # the last group overlaps the one before
            store(result, start + k, load(rows, start + k) * load(row, k))
    return result
