"""Power outside the channel before the amplifier, which a design may not raise above PRP's.

For independent symbols the power in a band is tr(Gᴴ K G). It depends on G Gᴴ alone, so with Nr = Nu
every orthonormal G leaks alike. With Nr > Nu the subspace is free, and the limit has to be held.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft, linalg, optimize

from instruments.waveform import Array
from testbench.design.manifold import retract, tangent
from testbench.signals.generators import Generator, prp
from testbench.signals.system import CHANNEL_WIDTH, System

_MARGIN = 0.01  # aim this share below each limit, since the constraints are only linearised
_FLOOR = 1e-12
_LONGEST_MOVE = 0.5
_MAX_MOVES = 100


def leakage_db(generator: Generator) -> dict[str, float]:
    """The exact share of the data's power in each band, down to a floor of -120 dB."""
    forms = _forms(generator.system)
    return {name: 10 * math.log10(_share(form, generator.matrix)) for name, form in forms.items()}


def _share(form: Array, matrix: Array) -> float:
    return max(float(np.vdot(matrix, form @ matrix).real) / matrix.shape[1], _FLOOR)


@lru_cache(maxsize=1)
def _forms(system: System) -> dict[str, Array]:
    """K for each shaping and band. Filtered shaping puts nothing in the adjacent channels."""
    factor = system.oversampling
    forms = {"filtered_out_of_band": _band_form(system, 1, 0.5, 1 - CHANNEL_WIDTH)}
    forms["block_out_of_band"] = _band_form(system, factor, factor / 2, factor - CHANNEL_WIDTH)
    if factor >= 2 + CHANNEL_WIDTH:
        forms["block_lower"] = _band_form(system, factor, -1, CHANNEL_WIDTH)
        forms["block_upper"] = _band_form(system, factor, 1, CHANNEL_WIDTH)
    return forms


def _band_form(system: System, factor: int, centre: float, width: float) -> Array:
    """K = Wᴴ T W, for W the carriers oversampled by `factor` and T the band's ideal filter.

    `centre` and `width` are in Nyquist rates.
    """
    times = np.arange(system.carriers * factor) / factor
    response = width / factor * np.sinc(width * times) * np.exp(2j * np.pi * centre * times)
    bins = np.round(system.frequencies * system.carriers).astype(int)
    columns = []
    for frequencies in np.array_split(system.frequencies, bins.size // 64 + 1):
        waves = np.exp(2j * np.pi * np.outer(times, frequencies))
        filtered = linalg.matmul_toeplitz((response, response.conj()), waves)
        columns.append(fft.fft(filtered, axis=0, norm="forward")[bins])
    return np.hstack(columns)


class LeakageLimit:
    """Moves G the least distance that brings every band's power down to PRP's."""

    def __init__(self, system: System) -> None:
        self._system = system
        free = system.redundancy > system.guard
        forms = _forms(system).values() if free else ()
        reference = prp(system).matrix
        self._forms = [form / (_share(form, reference) * system.data_symbols) for form in forms]

    def held(self, matrix: Array) -> Array | None:
        """A nearby G within the limits, or None if none is found."""
        for _ in range(_MAX_MOVES):
            images = [form @ matrix for form in self._forms]
            ratios = np.array([np.vdot(matrix, image).real for image in images])
            if (ratios <= 1).all():
                return matrix
            normals = np.array([tangent(self._system, matrix, 2 * image) for image in images])
            move = _shortest_move(normals, ratios - 1 + _MARGIN)
            length = max(float(np.linalg.norm(move)), _LONGEST_MOVE)
            matrix = retract(matrix + move * (_LONGEST_MOVE / length))
        return None


def _shortest_move(normals: Array, excess: Array) -> Array:
    """The least move m with Re <normal, m> ≤ -excess for each constraint, from the dual problem."""
    flat = normals.reshape(len(normals), -1)
    gram = (flat.conj() @ flat.T).real
    root = np.linalg.cholesky(gram + np.diag(1e-6 * gram.diagonal() + 1e-12))
    multipliers = optimize.nnls(root.T, np.linalg.solve(root, excess))[0]
    return -np.tensordot(multipliers, normals, 1)
