"""Which of several phase patterns a block of square QAM symbols was turned by."""

import numpy as np

from instruments.waveform import Array
from testbench.kernels.compiled import kernel


class Candidates:
    """A `(candidates, symbols)` table of unit factors, arranged for detection."""

    def __init__(self, table: Array) -> None:
        self.table = table
        columns = [np.unique(column, return_inverse=True) for column in table.T]
        self._factors = np.ones((table.shape[1], max(f.size for f, _ in columns)), np.complex64)
        for row, (factors, _) in zip(self._factors, columns, strict=True):
            row[: factors.size] = factors.conj()
        self._indices = np.ascontiguousarray(np.array([i for _, i in columns], np.int32).T)

    def nearest(self, estimates: Array, noise_gains: Array, levels: int, step: float) -> Array:
        """Each block's factors: those of least Σ |z conj(r) - nearest symbol|² / noise gain."""
        gains = np.broadcast_to(noise_gains, estimates.shape).astype(np.float32, order="C")
        scaled = np.ascontiguousarray(estimates / np.float32(step), np.complex64)
        return self.table[_nearest(scaled, gains, self._factors, self._indices, levels)]


@kernel
def _nearest(estimates: Array, gains: Array, factors: Array, indices: Array, levels: int) -> Array:
    chosen, costs = np.zeros(len(estimates), np.int64), np.empty(factors.shape, np.float32)
    half, top = np.float32(0.5), np.float32(levels / 2 - 0.5)
    for block in range(len(estimates)):
        for symbol in range(len(factors)):
            for k in range(factors.shape[1]):
                value = estimates[block, symbol] * factors[symbol, k]
                i, q = abs(value.real), abs(value.imag)
                i, q = i - min(np.floor(i) + half, top), q - min(np.floor(q) + half, top)
                costs[symbol, k] = (i * i + q * q) / gains[block, symbol]
        least = np.float32(np.inf)
        for candidate in range(len(indices)):
            cost = np.float32(0)
            for symbol in range(len(factors)):
                cost += costs[symbol, indices[candidate, symbol]]
            if cost < least:
                least, chosen[block] = cost, candidate
    return chosen
