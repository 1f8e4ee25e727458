"""Where descents start: orthonormal G whose columns are short pulses, in order of time."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from instruments.waveform import Array
from testbench.kernels.randomness import fixed_bytes
from testbench.ofdm.generators import completed_polar, project
from testbench.ofdm.system import System

_WIDEST_MARGIN = 3.0  # samples at each end of a block that a start may leave without a pulse


def starts(system: System, seed: int) -> Iterator[Array]:
    """Evenly spaced pulses, first over the span that suits the band, then with random margins."""
    last = system.carriers - system.guard - 1
    yield pulses(system, resolvable_instants(system))
    for index in count():
        margins = fixed_bytes(f"design start {seed} {index}", 2) / 255 * _WIDEST_MARGIN
        yield pulses(system, np.linspace(margins[0], last - margins[1], system.data_symbols))


def resolvable_instants(system: System) -> Array:
    """Nd instants that the used band can tell apart, in Nyquist samples.

    PRP aims its pulses at whole samples, which are too close together for that. These follow the
    eigenvalues of time, taken as an operator on the blocks that end in Nu zeros.
    """
    blocks = system.inverse_dft() @ project(system, np.eye(system.used.size))
    time = blocks.conj().T @ (np.arange(1, system.carriers + 1)[:, None] * blocks)
    instants = np.linalg.eigvalsh(time)[system.guard :] - 1  # forbidden blocks give the first Nu
    places = (np.arange(system.data_symbols) + 0.5) * instants.size / system.data_symbols - 0.5
    return np.interp(places, np.arange(instants.size), instants)


def pulses(system: System, instants: Array) -> Array:
    """The G nearest to band-limited impulses at `instants`."""
    impulses = np.exp(-2j * np.pi * np.outer(system.frequencies, instants))
    return completed_polar(system, project(system, impulses / np.sqrt(len(impulses))))


def in_order_of_time(system: System, matrix: Array) -> Array:
    """Sort the columns by where they peak, so that interleaved PTS groups part neighbours."""
    peaks = np.abs(system.inverse_dft() @ matrix).argmax(axis=0)
    return matrix[:, np.argsort(peaks, kind="stable")]
