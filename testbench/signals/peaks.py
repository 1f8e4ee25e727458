"""Peak and mean powers of blocks, and the search over PTS candidates."""

import numpy as np

from instruments.waveform import Array
from testbench.signals.compiled import kernel


def block_papr(blocks: Array) -> Array:
    """max |x|² / mean |x|² of each row, as a ratio."""
    return _block_papr(np.ascontiguousarray(blocks, np.complex64).view(np.float32))


def candidate_peaks(parts: Array, phases: Array) -> Array:
    """max |x|² of x = parts[0] + Σ phases[w_v] parts[v], for every choice of w_1 ... w_V-1.

    `parts` is `(V, blocks, samples)`. The result is `(blocks, W^(V-1))`, with w_1 the most
    significant digit. Each part is turned once, and sums of leading parts are shared.
    """
    parts = np.ascontiguousarray(parts, np.complex64).view(np.float32)
    return _candidate_peaks(parts, phases.astype(np.complex64))


# Non-negative floats sort as their bit patterns do, and an integer maximum is vectorised.


@kernel
def _block_papr(parts: Array) -> Array:
    ratios = np.empty(len(parts))
    length = parts.shape[1] // 2
    for block, row in enumerate(parts):
        peak, total = np.int32(0), np.float32(0)
        for n in range(length):
            power = np.float32(row[2 * n] * row[2 * n] + row[2 * n + 1] * row[2 * n + 1])
            peak = max(peak, power.view(np.int32))
            total += power
        ratios[block] = np.int32(peak).view(np.float32) * length / total
    return ratios


@kernel
def _candidate_peaks(parts: Array, phases: Array) -> Array:
    groups, blocks, length = parts.shape[0], parts.shape[1], parts.shape[2] // 2
    count = phases.size
    heads = count ** (groups - 2)
    peaks = np.empty((blocks, heads * count), np.int32)
    turned = np.empty((groups, count, 2 * length), np.float32)  # all real parts, then imaginary
    sums = np.empty((groups - 1, 2 * length), np.float32)
    for block in range(blocks):
        for group in range(groups):
            part = parts[group, block]
            for w in range(count if group else 1):
                row = turned[group, w] if group else sums[0]
                real, imaginary = row[:length], row[length:]
                cosine, sine = phases[w].real, phases[w].imag
                for n in range(length):
                    real[n] = cosine * part[2 * n] - sine * part[2 * n + 1]
                    imaginary[n] = sine * part[2 * n] + cosine * part[2 * n + 1]
        for head in range(heads):
            period = heads
            for group in range(1, groups - 1):
                period //= count
                if head % period == 0:
                    w = head // period % count
                    for n in range(2 * length):
                        sums[group, n] = sums[group - 1, n] + turned[group, w, n]
            head_real, head_imaginary = sums[groups - 2, :length], sums[groups - 2, length:]
            for w in range(count):
                real, imaginary = turned[groups - 1, w, :length], turned[groups - 1, w, length:]
                peak = np.int32(0)
                for n in range(length):
                    i, q = head_real[n] + real[n], head_imaginary[n] + imaginary[n]
                    peak = max(peak, np.float32(i * i + q * q).view(np.int32))
                peaks[block, head * count + w] = peak
    return peaks.view(np.float32)
