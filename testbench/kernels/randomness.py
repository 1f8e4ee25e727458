"""Random numbers. Those that define a signal come from SHAKE-128, so no release changes them."""

import hashlib
import math

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import kernel

MAX_SEED = 2**63 - 1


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
    uniform, angle = _uniform_pairs(np.uint64(rng.bit_generator.random_raw()), rows * columns)
    values = np.empty((rows, columns), np.complex64)
    _join(np.log(uniform, out=uniform), angle, values.reshape(-1).view(np.float32))
    return values


@kernel
def _uniform_pairs(key: np.uint64, count: int) -> tuple[Array, Array]:
    uniform, angle = np.empty(count, np.float32), np.empty(count, np.float32)
    for i in range(count):
        state = key + np.uint64(i) * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        word = np.int64(state ^ state >> np.uint64(31))
        uniform[i] = (np.float32(word & (2**40 - 1)) + np.float32(0.5)) * np.float32(2.0**-40)
        angle[i] = np.float32(word >> 40) * np.float32(2 * math.pi / 2**24)
    return uniform, angle


@kernel
def _join(log_uniform: Array, angle: Array, parts: Array) -> None:
    """√(-log u) exp(j angle), by Taylor's series at half the angle."""
    one = np.float32(1)
    for i in range(log_uniform.size):
        half = angle[i] * np.float32(0.5)
        square, sine, cosine = half * half, one, one
        for n in range(12, 0, -2):
            sine = one - sine * square * np.float32(1 / (n * (n + 1)))
            cosine = one - cosine * square * np.float32(1 / (n * (n - 1)))
        sine *= half
        radius = np.sqrt(-log_uniform[i])
        parts[2 * i] = radius * (cosine * cosine - sine * sine)
        parts[2 * i + 1] = radius * (sine + sine) * cosine
