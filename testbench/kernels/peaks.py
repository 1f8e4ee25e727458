"""Peak and mean powers of blocks."""

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import kernel


def block_papr(blocks: Array) -> Array:
    """max |x|² / mean |x|² of each row, as a ratio."""
    return _block_papr(np.ascontiguousarray(blocks, np.complex64).view(np.float32))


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
