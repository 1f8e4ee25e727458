"""Square Gray-coded QAM of unit mean power."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.kernels.compiled import inlined, kernel

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
_LOWEST, _HIGHEST, _GRID = -6, 18, 256  # range and steps per unit of the table of tails


@dataclass(frozen=True)
class Constellation:
    """A symbol's first half of bits is the Gray code of its I level, counted from the lowest."""

    name: str = "16qam"

    def __post_init__(self) -> None:
        if self.name not in BITS_PER_SYMBOL:
            raise InputError(
                f"Unknown modulation {self.name!r}. Use one of {', '.join(BITS_PER_SYMBOL)}."
            )

    @cached_property
    def bits_per_symbol(self) -> int:
        return BITS_PER_SYMBOL[self.name]

    @cached_property
    def levels(self) -> int:
        """Amplitudes on each axis."""
        return int(2 ** (self.bits_per_symbol // 2))

    @cached_property
    def step(self) -> float:
        """Distance between neighbouring levels."""
        return math.sqrt(6 / (self.levels**2 - 1))

    def labels(self, bits: Array) -> Array:
        """The Gray label of each axis, `(blocks, 2 x symbols)`."""
        return _labels(np.ascontiguousarray(bits, np.uint8), self.bits_per_symbol // 2)

    def modulate(self, bits: Array) -> Array:
        """`(blocks, bits)` to `(blocks, symbols)`."""
        return _levels(self.labels(bits), self.levels, self.step).view(np.complex64)

    def count_errors(self, estimates: Array, labels: Array) -> Array:
        """Bit errors in each block when `estimates` are sliced to the nearest symbols."""
        return _count_errors(_axes(estimates, labels), labels, self.levels, self.step)

    def expected_errors(
        self, estimates: Array, labels: Array, noise_gains: Array, noise_powers: Array
    ) -> Array:
        """Mean bit errors, `(noise powers, blocks)`, if Gaussian noise were added to `estimates`.

        A symbol's noise has the power `noise_gains x noise_power`. Each threshold that it crosses
        on its way out from the sent level adds or removes one error, with probability Q(x / σ).
        """
        gains = np.broadcast_to(noise_gains, estimates.shape).astype(np.float64, order="C")
        axes = _axes(estimates, labels)
        return _expected_errors(axes, labels, gains, noise_powers, self.levels, self.step, _tails())


@cache
def _tails() -> Array:
    """erfc(x) / 2 and its slope on a grid. A Taylor step from it is right to 1e-5 down to 1e-40."""
    x = np.arange(_LOWEST * _GRID, _HIGHEST * _GRID + 1) / _GRID
    table = np.stack([np.vectorize(math.erfc)(x) / 2, -np.exp(-x * x) / math.sqrt(math.pi)], axis=1)
    table[-1] = 0
    return table


def _axes(estimates: Array, labels: Array) -> Array:
    expected = (len(labels), labels.shape[1] // 2)
    if estimates.shape != expected:
        raise InputError(f"The receiver must return {expected} estimates, not {estimates.shape}.")
    return np.ascontiguousarray(estimates, np.complex64).view(np.float32)


@kernel
def _labels(rows: Array, width: int) -> Array:
    bits, labels = rows.reshape(-1), np.empty(rows.size // width, np.uint8)
    if width == 2:  # a fixed stride lets the default modulation use vector instructions
        for i in range(labels.size):
            labels[i] = 2 * bits[2 * i] + bits[2 * i + 1]
    else:
        for i in range(labels.size):
            label = 0
            for j in range(width):
                label = 2 * label + bits[width * i + j]
            labels[i] = label
    return labels.reshape(len(rows), rows.shape[1] // width)


@inlined
def _level(label: int) -> int:
    """Undo a Gray code of up to four bits."""
    return label ^ (label >> 1) ^ (label >> 2) ^ (label >> 3)


@inlined
def _differing_bits(level: Any, label: int) -> int:
    wrong = level ^ (level >> 1) ^ label
    return (wrong & 1) + (wrong >> 1 & 1) + (wrong >> 2 & 1) + (wrong >> 3 & 1)


@kernel
def _levels(rows: Array, levels: int, step: float) -> Array:
    labels, parts = rows.reshape(-1), np.empty(rows.size, np.float32)
    middle = np.float32((levels - 1) / 2)
    for i in range(parts.size):
        parts[i] = (np.float32(np.uint8(_level(labels[i]))) - middle) * np.float32(step)
    return parts.reshape(rows.shape)


@kernel
def _count_errors(axes: Array, labels: Array, levels: int, step: float) -> Array:
    values, sent = axes.reshape(-1), labels.reshape(-1)
    wrong = np.empty(values.size, np.uint8)
    zero, half, top = np.float32(0), np.float32(levels / 2), np.float32(levels - 1)
    for i in range(values.size):
        place = values[i] / np.float32(step) + half
        place = place if place > zero else zero
        place = place if place < top else top
        wrong[i] = _differing_bits(np.int32(place), sent[i])
    errors = np.empty(len(axes))
    for block, row in enumerate(wrong.reshape(axes.shape)):
        total = 0
        for i in range(row.size):
            total += row[i]
        errors[block] = total
    return errors


@kernel
def _expected_errors(
    axes: Array,
    labels: Array,
    gains: Array,
    noise_powers: Array,
    levels: int,
    step: float,
    tails: Array,
) -> Array:
    errors = np.zeros((noise_powers.size, len(axes)))
    margins = np.empty(axes.shape[1] * (levels - 1))
    changes = np.empty(margins.size)
    for block in range(len(axes)):
        count = 0
        for i in range(axes.shape[1]):
            label = labels[block, i]
            scale = 1 / math.sqrt(gains[block, i // 2])
            for above in range(1, levels):
                outward = 1.0 if above > _level(label) else -1.0
                margins[count] = outward * scale * ((above - levels / 2) * step - axes[block, i])
                changes[count] = outward * (
                    _differing_bits(above, label) - _differing_bits(above - 1, label)
                )
                count += 1
        for point in range(noise_powers.size):
            scale, total = 1 / math.sqrt(noise_powers[point]), 0.0
            for i in range(count):
                x = margins[i] * scale
                x = x if x > _LOWEST else _LOWEST
                x = x if x < _HIGHEST else _HIGHEST
                place = np.uint64(np.int64((x - _LOWEST) * _GRID + 0.5))
                near = np.int64(place) / _GRID + _LOWEST
                rest = x - near
                total += changes[i] * (tails[place, 0] + tails[place, 1] * rest * (1 - near * rest))
            errors[point, block] = total
    return errors
