"""Power outside the channel before the amplifier, which a design may not raise above PRP's.

For independent symbols the power in a band is tr(Gᴴ K G). It depends on G Gᴴ alone, so with Nr = Nu
every orthonormal G leaks alike. With Nr > Nu the subspace is free, and the limit has to be held.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft, linalg

from instruments.waveform import Array
from testbench.design.manifold import retract, tangent
from testbench.ofdm.generators import Generator
from testbench.ofdm.system import CHANNEL_WIDTH, System

_MARGIN = 0.01  # aim this share below each limit, since the constraints are only linearised
_FLOOR = 1e-12
_TOLERANCE = 2e-4  # 0.001 dB: PRP is often this near the most that any G leaks, where slopes vanish
_LONGEST_MOVE = 0.2
_MAX_MOVES = 30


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
    """Keeps the power in every band at or below that of a `reference` generator."""

    def __init__(self, reference: Generator) -> None:
        self._system = system = reference.system
        forms = _forms(system).values() if system.redundancy > system.guard else ()
        count = system.data_symbols
        self._forms = [form / (_share(form, reference.matrix) * count) for form in forms]

    def held(self, matrix: Array) -> Array | None:
        """A nearby G within the limits, by Newton steps on the worst band; None if they fail."""
        for _ in range(_MAX_MOVES):
            images = [form @ matrix for form in self._forms]
            ratios = [float(np.vdot(matrix, image).real) for image in images]
            if max(ratios, default=0) <= 1 + _TOLERANCE:
                return matrix
            worst = int(np.argmax(ratios))
            normal = tangent(self._system, matrix, 2 * images[worst])
            slope = float(np.linalg.norm(normal)) + 1e-30
            distance = min((ratios[worst] - 1 + _MARGIN) / slope, _LONGEST_MOVE)
            matrix = retract(matrix - normal * (distance / slope))
        return None
