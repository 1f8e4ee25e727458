"""Peak and mean powers of blocks, and the search over PTS candidates."""

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import kernel


def block_papr(blocks: Array) -> Array:
    """max |x|² / mean |x|² of each row, as a ratio."""
    return _block_papr(np.ascontiguousarray(blocks, np.complex64).view(np.float32))


def candidate_peaks(parts: Array, phases: Array) -> Array:
    """max |x|² of x = parts[0] + Σ phases[w_v] parts[v], for every choice of w_1 ... w_V-1.

    `parts` is `(V, blocks, samples)`. The result is `(blocks, W^(V-1))`, with w_1 the most
    significant digit. Sums of leading parts are shared. `phases`
    are the Wth roots of unity, in order; for W = 4, one product gives all four of the last part's:
    |s + w t|² = |s|² + |t|² + 2 Re(w s* t).
    """
    parts = np.ascontiguousarray(parts, np.complex64).view(np.float32)
    if len(parts) == 2:  # the kernel wants three, so a silent one goes between
        parts = np.stack([parts[0], np.zeros_like(parts[0]), parts[1]])
        return _candidate_peaks(parts, phases.astype(np.complex64))[:, : phases.size]
    return _candidate_peaks(parts, phases.astype(np.complex64))


@kernel
def _larger(peak: np.int32, power: np.float32) -> np.int32:
    """Non-negative floats sort as their bit patterns do, and an integer maximum is vectorised."""
    return max(np.int32(peak), np.float32(power).view(np.int32))


@kernel
def _block_papr(parts: Array) -> Array:
    ratios = np.empty(len(parts))
    length = parts.shape[1] // 2
    for block, row in enumerate(parts):
        peak, total = np.int32(0), np.float32(0)
        for n in range(length):
            power = np.float32(row[2 * n] * row[2 * n] + row[2 * n + 1] * row[2 * n + 1])
            peak = _larger(peak, power)
            total += power
        ratios[block] = np.int32(peak).view(np.float32) * length / total
    return ratios


@kernel
def _candidate_peaks(parts: Array, phases: Array) -> Array:
    groups, blocks, length = parts.shape[0], parts.shape[1], parts.shape[2] // 2
    count, last = phases.size, groups - 1
    heads = count ** (last - 1)
    peaks = np.empty((blocks, heads * count), np.int32)
    real, imaginary = np.empty((groups, length), np.float32), np.empty((groups, length), np.float32)
    sum_real, sum_imaginary = np.empty_like(real), np.empty_like(real)
    digits, two = np.zeros(groups, np.int64), np.float32(2)
    for block in range(blocks):
        for group in range(groups):
            for n in range(length):
                real[group, n] = parts[group, block, 2 * n]
                imaginary[group, n] = parts[group, block, 2 * n + 1]
        for n in range(length):
            sum_real[0, n], sum_imaginary[0, n] = real[0, n], imaginary[0, n]
        stale = 1  # the first group whose running sum is out of date
        for head in range(heads):
            for group in range(stale, last - 1):
                cosine, sine = phases[digits[group]].real, phases[digits[group]].imag
                for n in range(length):
                    c, d = real[group, n], imaginary[group, n]
                    sum_real[group, n] = sum_real[group - 1, n] + cosine * c - sine * d
                for n in range(length):
                    c, d = real[group, n], imaginary[group, n]
                    sum_imaginary[group, n] = sum_imaginary[group - 1, n] + sine * c + cosine * d
            turn = phases[digits[last - 1]]  # of the last part but one, which is added on the way
            if count == 4:
                plain = ahead = opposite = behind = np.int32(0)
                for n in range(length):
                    c, d = real[last - 1, n], imaginary[last - 1, n]
                    a = sum_real[last - 2, n] + turn.real * c - turn.imag * d
                    b = sum_imaginary[last - 2, n] + turn.imag * c + turn.real * d
                    c, d = real[last, n], imaginary[last, n]
                    both = a * a + b * b + c * c + d * d
                    along, across = a * c + b * d, b * c - a * d
                    plain = _larger(plain, both + two * along)
                    ahead = _larger(ahead, both + two * across)
                    opposite = _larger(opposite, both - two * along)
                    behind = _larger(behind, both - two * across)
                peaks[block, 4 * head], peaks[block, 4 * head + 1] = plain, ahead
                peaks[block, 4 * head + 2], peaks[block, 4 * head + 3] = opposite, behind
            else:
                for w in range(count):
                    cosine, sine, peak = phases[w].real, phases[w].imag, np.int32(0)
                    for n in range(length):
                        a, b = real[last - 1, n], imaginary[last - 1, n]
                        c, d = real[last, n], imaginary[last, n]
                        i = sum_real[last - 2, n] + turn.real * a - turn.imag * b
                        q = sum_imaginary[last - 2, n] + turn.imag * a + turn.real * b
                        i, q = i + cosine * c - sine * d, q + sine * c + cosine * d
                        peak = _larger(peak, i * i + q * q)
                    peaks[block, head * count + w] = peak
            stale = last - 1
            while stale > 0 and digits[stale] == count - 1:
                digits[stale] = 0
                stale -= 1
            digits[stale] += 1
    return peaks.view(np.float32)
