"""Random numbers. Those that define a signal come from SHAKE-128, so no release changes them."""

import hashlib
import math

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import inlined, kernel
from testbench.kernels.lanes import aligned

_PIECE = 512
_TWO_TO_52 = int(np.float64(2**52).view(np.int64))
_ROOT_HALF = int(np.float32(0.5**0.5).view(np.int32))


def fixed_bytes(label: str, count: int) -> Array:
    """`count` bytes that depend on `label` alone."""
    return np.frombuffer(hashlib.shake_128(label.encode("ascii")).digest(count), np.uint8)


def fixed_normal(label: str, rows: int, columns: int) -> Array:
    """A unit complex Gaussian matrix that depends on `label` alone."""
    words = fixed_bytes(label, 8 * rows * columns).view("<u4").reshape(rows, columns, 2)
    uniform = (words + 0.5) / 2**32
    return np.sqrt(-np.log(uniform[..., 0])) * np.exp(2j * np.pi * uniform[..., 1])


def random_bits(seed: int, blocks: int, bits_per_block: int, frame: int = 0) -> Array:
    """The `(blocks, bits_per_block)` data bits of one frame."""
    count = blocks * bits_per_block
    data = fixed_bytes(f"bits {seed} {frame}", -(-count // 8))
    return np.unpackbits(data, count=count).reshape(blocks, bits_per_block)


def complex_normal(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Unit-power complex Gaussian values in single precision, by Box and Muller's method.

    `rng` gives one key, which SplitMix64 expands in vector lanes. The radius takes 40 of each 64
    bits, so the tail is right down to a probability of 1e-12.
    """
    parts = _normal(np.uint64(rng.bit_generator.random_raw()), rows * columns)
    return parts.view(np.complex64).reshape(rows, columns)


@kernel
def _normal(key: np.uint64, count: int) -> Array:
    floats = aligned(2 * (count + _PIECE), np.float32)
    uniform, half = aligned(_PIECE, np.float32), aligned(_PIECE, np.float32)
    one = np.float32(1)
    for start in range(0, count, _PIECE):
        for i in range(_PIECE):
            state = (key ^ key >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
            state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
            word = np.int64(state ^ state >> np.uint64(31))
            # Only AVX-512 converts 64-bit integers in lanes, so these go in by their bits.
            low = np.int64(word & (2**40 - 1) | _TWO_TO_52).view(np.float64) - 2.0**52
            uniform[i] = (np.float32(low) + np.float32(0.5)) * np.float32(2.0**-40)
            half[i] = np.float32(np.int32(word >> 32) >> 8) * np.float32(math.pi / 2**24)
            key += np.uint64(0x9E3779B97F4A7C15)
        parts = floats[2 * start :]
        for i in range(_PIECE):  # √(-log u) exp(j angle), by Taylor's series at half the angle
            square, sine, cosine = half[i] * half[i], one, one
            for n in range(12, 0, -2):
                sine = one - sine * square * np.float32(1 / (n * (n + 1)))
                cosine = one - cosine * square * np.float32(1 / (n * (n - 1)))
            sine *= half[i]
            radius = np.sqrt(-_log(uniform[i]))
            parts[2 * i] = radius * (cosine * cosine - sine * sine)
            parts[2 * i + 1] = radius * (sine + sine) * cosine
    return floats[: 2 * count]


@inlined
def _log(x: np.float32) -> np.float32:
    """log(2^e m) = e log 2 + 2 atanh((m - 1) / (m + 1)), with m near 1. libm's has no lanes."""
    bits, one = np.float32(x).view(np.int32), np.float32(1)
    exponent = np.int32(np.int32(bits - _ROOT_HALF) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    ratio = (mantissa - one) / (mantissa + one)
    series = np.float32(2 / 9)
    for n in range(7, 0, -2):
        series = series * (ratio * ratio) + np.float32(2 / n)
    return np.float32(exponent) * np.float32(math.log(2)) + series * ratio
