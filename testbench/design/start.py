"""Where the descent starts: pulses as short as the zero carriers and the guard allow."""

import numpy as np

from instruments.waveform import Array
from testbench.signals.generators import completed_polar, project
from testbench.signals.system import System


def short_pulses(system: System) -> Array:
    """An orthonormal G whose columns are pulses in order of time, each turned 45° from the last.

    PRP aims its pulses at whole samples, which are closer together than the used band can resolve.
    The eigenvalues of time, as an operator on the allowed blocks, are instants that it can.
    The turn keeps neighbouring symbols' corners from lining up.
    """
    size, count = system.used.size, system.data_symbols
    blocks = system.inverse_dft() @ project(system, np.eye(size))
    time = blocks.conj().T @ (np.arange(1, system.carriers + 1)[:, None] * blocks)
    instants = np.linalg.eigvalsh(time)[system.guard :] - 1  # forbidden blocks give the first Nu
    places = (np.arange(count) + 0.5) * instants.size / count - 0.5
    centres = np.interp(places, np.arange(instants.size), instants)
    offsets = system.frequencies - system.frequencies.mean()
    turns = np.arange(count) / 8 - np.outer(offsets, centres)
    return completed_polar(system, project(system, np.exp(2j * np.pi * turns) / np.sqrt(size)))
