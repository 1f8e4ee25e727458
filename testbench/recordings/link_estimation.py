"""A link's linear response and slow phase, each with no more freedom than the data call for."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.linalg import cholesky, solve_triangular

from instruments.waveform import Array

MIN_KNOT_BLOCKS = 32
_PENALTY = 3.0
"""A complex parameter must explain this many times what it would explain of pure noise."""
_FLOOR = 1e-9


@dataclass(frozen=True, eq=False)
class Response:
    """H(f) = Σ taps[i] exp(-2πj f (first + i) / 2): taps half a Nyquist sample apart."""

    taps: Array
    first: int = 0
    freedom: float = 1.0
    """The number of complex parameters that the fit used, in effect."""
    residual: float = 1e-3
    """The share of the power that it left unexplained."""

    def on_grid(self, size: int) -> Array:
        """H at `fftfreq(size)`, in cycles per Nyquist sample."""
        impulse = np.zeros(2 * size, np.complex128)
        np.add.at(impulse, (self.first + np.arange(self.taps.size)) % impulse.size, self.taps)
        return fft.fft(impulse)[bin_numbers(size)].astype(np.complex64)

    def delayed(self, samples: int) -> "Response":
        return Response(self.taps, self.first + 2 * samples, self.freedom, self.residual)


def bin_numbers(size: int) -> Array:
    """The signed number of each bin of a DFT."""
    return fft.ifftshift(np.arange(size) - size // 2)


def fit_response(sent: Array, received: Array, reach: int, noise: float) -> Response:
    """Least squares over the shortest span of delays that pays for its parameters.

    `received` is at the Nyquist rate. `sent` is at twice that rate, and runs `reach` Nyquist
    samples longer at each end. `noise`, a share of the power, steadies the weakest directions.
    """
    count, middle = received.size, 2 * reach
    gram, cross = _normal_equations(sent.astype(np.complex128), received.astype(np.complex128))
    total = float(np.vdot(received.astype(np.complex128), received).real)
    ridge = gram[middle, middle].real * max(noise / count, _FLOOR)

    def best_prefix(order: Array, least: int) -> tuple[float, Array, Response]:
        """One Cholesky factor holds the fit to every leading run of the taps in `order`."""
        lower = cholesky(gram[np.ix_(order, order)] + ridge * np.eye(order.size), lower=True)
        inverse = solve_triangular(lower, np.eye(order.size), lower=True)
        parts = inverse @ cross[order]
        left = np.maximum(1 - np.cumsum(np.abs(parts) ** 2) / total, 10 * _FLOOR)
        freedom = np.cumsum(1 - ridge * (np.abs(inverse) ** 2).sum(axis=1))
        costs = count * np.log(left) + _PENALTY * freedom * count / np.maximum(count - freedom, 1)
        used = least + int(costs[least - 1 :].argmin())
        taps = (inverse[:used, :used].conj().T @ parts[:used])[np.argsort(order[:used])]
        first = int(order[:used].min()) - middle
        response = Response(taps, first, float(freedom[used - 1]), float(left[used - 1]))
        return float(costs[used - 1]), order[:used], response

    up_to_last = best_prefix(np.arange(len(gram)), middle + 1)[1]
    dispersive = best_prefix(up_to_last[::-1], up_to_last.size - middle)
    flat = best_prefix(np.array([middle]), 1)
    return flat[2] if flat[0] <= dispersive[0] + _PENALTY else dispersive[2]


def _normal_equations(sent: Array, received: Array) -> tuple[Array, Array]:
    """AᴴA and Aᴴy, where A[n, i] = sent[2n + taps - 1 - i].

    Column i + 2 is column i moved down a row, so each entry of AᴴA follows from the one two places
    up its diagonal by adding one product and dropping another.
    """
    taps = sent.size - 2 * received.size + 1
    phases = np.ascontiguousarray(sent[0::2]), np.ascontiguousarray(sent[1::2])
    starts = np.arange(taps)[::-1]
    columns = [phases[start % 2][start // 2 :][: received.size] for start in starts]
    gram = np.empty((taps, taps), np.complex128)
    for i in range(min(2, taps)):
        gram[i] = [np.vdot(columns[i], column) for column in columns]
        gram[:, i] = gram[i].conj()
    entering, leaving = sent[starts[2:]], sent[starts[2:] + 2 * received.size]
    change = np.outer(entering.conj(), entering) - np.outer(leaving.conj(), leaving)
    for i in range(2, taps):
        gram[i, 2:] = gram[i - 2, :-2] + change[i - 2]
    return gram, np.array([np.vdot(column, received) for column in columns])


def fit_drift(gains: Array) -> tuple[Array, int]:
    """The drift in the logarithm of each block's complex gain, and its real parameters."""
    rough = np.unwrap(np.angle(np.convolve(np.pad(gains, 4), np.ones(9), "valid")))
    phase, turning = _slow_part(rough + np.angle(gains * np.exp(-1j * rough)))
    level, swelling = _slow_part(np.log(np.abs(gains) + 1e-9))
    return level + 1j * phase, turning + swelling


def _slow_part(values: Array) -> tuple[Array, int]:
    """A cubic spline about the mean, or zero if the values show no drift; and its parameters.

    The knots are at least `MIN_KNOT_BLOCKS` apart, and as few as the Bayesian information
    criterion allows.
    """
    count = values.size
    drift, parameters = np.zeros(count), 0
    if count < MIN_KNOT_BLOCKS:
        return drift, parameters
    from scipy.interpolate import make_lsq_spline

    values = values - values.mean()
    times = np.arange(count, dtype=float)

    def cost(fitted: Array, used: int) -> float:
        return count * math.log(np.mean((values - fitted) ** 2) + _FLOOR) + used * math.log(count)

    lowest, most = cost(drift, 0), count // MIN_KNOT_BLOCKS
    for spans in {math.ceil(most / 2**k) for k in range(most.bit_length() + 1)}:
        knots = np.pad(np.linspace(0, count - 1, spans + 1), 3, "edge")
        fitted = make_lsq_spline(times, values, knots)(times)
        if (found := cost(fitted, spans + 3)) < lowest:
            lowest, drift, parameters = found, fitted, spans + 3
    return drift, parameters
