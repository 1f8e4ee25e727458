"""What the spectra of aligned samples show: an I/Q image, and a filter that hides distortion."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import fft

from instruments.waveform import Array

_ORDERS = (1, 2, 3, 4)
_FEWEST_FRAMES = 12
_FAINTEST_IMAGE = 2e-6
_BOTH_SIDES_DB = -2.0
"""Published amplifiers never fall more than 1.2 dB on both sides, or 3.8 dB on one."""
_ONE_SIDE_DB = -6.0


@dataclass(frozen=True)
class Image:
    """The signal s comes with `share` s*, mirrored about the recorder's centre or its own."""

    share: complex
    of_recorder: bool
    nearby: bool
    part_of_error: float
    """How much of what a linear filter leaves unexplained it accounts for."""

    @property
    def dbc(self) -> float:
        return 20 * math.log10(abs(self.share))

    @property
    def matters(self) -> bool:
        """Whether it lies in the three channels, and is strong or a good part of the error."""
        return self.nearby and (self.dbc > -38 or self.part_of_error > 0.02) and self.dbc > -55


class Residuals:
    """Short spectra of what was sent and received, with each bin's linear share taken out.

    Each of `excerpts` has a row that was sent, the row received, and that row from the conjugated
    recording. `band` is the signal's and `trusted` the recording's, as shares of the rate.
    """

    def __init__(
        self,
        excerpts: Sequence[Array],
        band: tuple[float, float],
        trusted: tuple[float, float],
        period: int,
    ) -> None:
        self._excerpts = excerpts
        fine = 2 ** math.ceil(math.log2(96 / (band[1] - band[0])))
        fitting = max(excerpt.shape[1] for excerpt in excerpts) // 2
        fitting = min(fitting, sum(excerpt.shape[1] for excerpt in excerpts) // 16, period // 16)
        self._size = min(fine, 1 << max(fitting, 2).bit_length() - 1)
        frequencies = fft.fftfreq(self._size)
        self._distance = (frequencies - sum(band) / 2) / (band[1] - band[0])
        """From the band's centre, in bandwidths."""
        self._trusted = (frequencies > trusted[0]) & (frequencies < trusted[1])
        self._inside = (frequencies > band[0]) & (frequencies < band[1]) & self._trusted
        self._sent = self._spectra(lambda rows: rows[0])
        self._frames = min(len(self._sent), 2 * period / self._size) / 1.3  # they overlap
        self._usable = self._frames >= _FEWEST_FRAMES and self._inside.sum() >= 4
        sent_power = _power(self._sent) + 1e-20
        received = self._spectra(lambda rows: rows[1])
        response = _cross(self._sent, received) / sent_power
        self._rest = received - self._sent * response.astype(np.complex64)
        self._total = float(_power(received).sum())
        mean = np.average(response, weights=sent_power * (self._inside + 1e-9))
        self._response = np.where(self._inside, response, mean).astype(np.complex64)

    def image(self) -> Image | None:
        """The I/Q image, if one stands out from the rest."""
        if not self._usable:
            return None
        found = []
        rest = _without(self._distortion, self._rest)
        left = _power(rest)
        for of_recorder, spectra in (
            (True, self._spectra(lambda rows: rows[2])),
            (False, self._response * self._spectra(lambda rows: rows[0].conj())),
        ):
            spectra = _without(self._distortion, _without(self._sent, spectra))
            power = _power(spectra)
            if power.sum() < 0.3 * self._total:  # it is out of the band, or like the signal
                continue
            share = complex(_cross(spectra, rest).sum() / power.sum())
            others = np.maximum(left - abs(share) ** 2 * power, 0)
            variance = np.sum(power * others) / power.sum() ** 2 / self._frames
            if abs(share) ** 2 > max(30 * variance, _FAINTEST_IMAGE):
                nearby = power[np.abs(self._distance) < 1.74].sum() > 0.1 * power.sum()
                part = abs(share) ** 2 * power.sum() / _power(self._rest).sum()
                found.append(Image(share, of_recorder, bool(nearby), float(part)))
        return max(found, key=lambda i: i.part_of_error * (1 + i.of_recorder / 5), default=None)

    def hidden_db(self) -> tuple[float | None, float | None] | None:
        """`adjacent_db`, if it is so low that a filter must be hiding the distortion there."""
        levels = self.adjacent_db()
        bounds = [level[1] if level else math.inf for level in levels]
        if max(bounds) < _BOTH_SIDES_DB or min(bounds) < _ONE_SIDE_DB:
            lower, upper = (level and level[0] for level in levels)
            return lower, upper
        return None

    def adjacent_db(self) -> list[tuple[float, float] | None]:
        """How strongly distortion arrives in each adjacent channel, over how strongly in the band.

        Each side has an estimate and an upper bound, or None if the distortion is lost in noise.
        """
        if not self._usable:
            return [None, None]
        distortion = self._distortion
        power = _power(distortion) + 1e-30
        explained = np.abs(_cross(distortion, self._rest)) ** 2 / power
        noise = np.maximum(_power(self._rest) - explained, 1e-9 * self._total / self._size)
        noise /= self._frames - 2

        def level(bins: Array) -> tuple[float, float]:
            """The mean of the response's power over these bins, and three standard errors."""
            total = power[bins].sum()
            spread = np.sum(2 * explained[bins] * noise[bins] + noise[bins] ** 2)
            return np.sum(explained[bins] - noise[bins]) / total, 3 * math.sqrt(2 * spread) / total

        inside, doubt = level(self._inside)
        if inside < 3 * doubt or inside * power[self._inside].sum() < 1e-7 * self._total:
            return [None, None]
        distance = self._distance
        sides: list[tuple[float, float] | None] = []
        for sign in (-1, 1):
            bins = (sign * distance > 0.66) & (sign * distance < 1.74) & self._trusted
            if bins.sum() < 0.25 * self._inside.sum() or power[bins].sum() < 0.01 * power.sum():
                sides.append(None)
                continue
            outside, error = level(bins)
            outside = max(outside, error / 3)
            sides.append((_db(outside / inside), _db((outside + error) / (inside - doubt))))
        return sides

    @cached_property
    def _distortion(self) -> Array:
        """The nonlinear part of the best polynomial without memory."""
        terms = np.array(
            [_without(self._sent, self._spectra(partial(_term, order=k))) for k in _ORDERS]
        )
        shaped = (terms * (self._response * self._trusted)).reshape(len(terms), -1).astype(complex)
        scale = np.linalg.norm(shaped, axis=1) + 1e-30
        gram = shaped.conj() @ shaped.T / np.outer(scale, scale) + 1e-5 * np.eye(len(terms))
        weights = np.linalg.solve(gram, shaped.conj() @ self._rest.reshape(-1) / scale) / scale
        return np.tensordot(weights.astype(np.complex64), terms, 1)

    def _spectra(self, signal: Callable[[Array], Array]) -> Array:
        size = self._size
        view = np.lib.stride_tricks.sliding_window_view
        frames = [
            view(signal(rows), size)[:: size // 2]
            for rows in self._excerpts
            if rows[0].size >= size
        ]
        window = np.hanning(size + 1)[:-1].astype(np.float32)
        return fft.fft(np.concatenate(frames) * window, overwrite_x=True)


def _term(rows: Array, order: int) -> Array:
    return rows[0] * np.abs(rows[0]) ** order


def _without(part: Array, spectra: Array) -> Array:
    """What is left of `spectra` when each bin's share of `part` is taken out."""
    return spectra - part * (_cross(part, spectra) / (_power(part) + 1e-20)).astype(np.complex64)


def _cross(left: Array, right: Array) -> Array:
    return (left.conj() * right).sum(axis=0).astype(complex)


def _power(spectra: Array) -> Array:
    return _cross(spectra, spectra).real


def _db(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-12))
