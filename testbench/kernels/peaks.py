"""Peak and mean powers of blocks."""

import numpy as np

from instruments.waveform import Array
from testbench.kernels.butterflies import fast_sizes, plan
from testbench.kernels.compiled import kernel
from testbench.kernels.fourier import add_phases, phase_gains, resample_blocks
from testbench.kernels.lanes import WIDTH, aligned, larger, load, planar, repeat, scatter, to_lanes


def block_papr(blocks: Array) -> Array:
    """max |x|² / mean |x|² of each row, as a ratio."""
    return _block_papr(np.ascontiguousarray(blocks, np.complex64).view(np.float32))


def oversampled_papr(blocks: Array, ratio: int) -> Array:
    """`block_papr` of each row after it is oversampled by itself."""
    rows, size = blocks.shape
    if rows % WIDTH or not fast_sizes(size):
        return block_papr(resample_blocks(blocks, ratio * size))
    blocks = np.ascontiguousarray(blocks, np.complex64)
    return _oversampled_papr(blocks, *plan(size)[:2], phase_gains(size, ratio))


def energies(values: Array, edges: Array) -> Array:
    """Σ |x|² from each of `edges`, which never fall, up to the next."""
    if not 0 <= edges[0] <= edges[-1] <= values.size:
        raise ValueError("An edge lies outside the values.")
    parts = np.ascontiguousarray(values, np.complex64).view(np.float32)
    return _energies(parts, edges.astype(np.int64, copy=False))


@kernel
def _energies(parts: Array, edges: Array) -> Array:
    sums = np.empty(edges.size - 1)
    for which in range(sums.size):
        total = 0.0
        for i in range(np.uint64(2 * edges[which]), np.uint64(2 * edges[which + 1])):
            total += np.float64(parts[i]) * np.float64(parts[i])
        sums[which] = total
    return sums


@kernel
def _oversampled_papr(blocks: Array, roots: Array, radices: Array, gains: Array) -> Array:
    length, ratios = blocks.shape[1] * (len(gains) + 1), np.empty(len(blocks))
    work, spare = aligned(length * WIDTH, np.complex64), aligned(length * WIDTH, np.complex64)
    found = aligned(4 * WIDTH, np.float32)  # peaks and then sums, two for each block
    for row in range(0, len(blocks), WIDTH):
        to_lanes(blocks, row, work)
        add_phases(work, spare, roots, radices, gains)
        peak = total = repeat(np.float32(0))
        for i in range(0, work.size, 2 * WIDTH):
            real, imaginary = planar(load(work, i), load(work, i + WIDTH))
            power = real * real + imaginary * imaginary
            peak, total = larger(peak, power), total + power
        scatter(found, 0, 2 * WIDTH, (peak, total))
        for lane in range(WIDTH):
            energy = found[2 * (WIDTH + lane)] + found[2 * (WIDTH + lane) + 1]
            ratios[row + lane] = max(found[2 * lane], found[2 * lane + 1]) * length / energy
    return ratios


@kernel
def _block_papr(parts: Array) -> Array:
    ratios = np.empty(len(parts))
    length = parts.shape[1] // 2
    for block, row in enumerate(parts):
        peak, total = np.int32(0), np.float32(0)
        for n in range(length):
            power = np.float32(row[2 * n] * row[2 * n] + row[2 * n + 1] * row[2 * n + 1])
            # Non-negative floats sort as their bits do, and an integer maximum is vectorised.
            peak = max(np.int32(peak), np.float32(power).view(np.int32))
            total += power
        ratios[block] = np.int32(peak).view(np.float32) * length / total
    return ratios
