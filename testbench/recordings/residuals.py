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
_NEAR, _OUTER, _FAR = 0.66, 1.1, 1.74
"""An adjacent channel's start, that of its outer part, and its end, in bandwidths."""
_FILTERED_DB = {_NEAR: (-2.0, -6.0), _OUTER: (-5.0, -8.0)}
"""The falls on both sides and on one that show a filter. Published amplifiers reach -1.4 and -3.7
over the whole channels, and -2.4 and -3.6 over their outer parts, where a sharp filter shows."""


@dataclass(frozen=True)
class Image:
    """The signal s comes with `share` s*, mirrored about the recorder's centre or its own."""

    share: complex
    of_recorder: bool
    nearby: bool
    part_of_error: float
    """How much of what a linear filter leaves unexplained it accounts for."""
    sloped: float = 0.0
    """The power of a further image that rises with frequency, as from a delay between I and Q."""

    @property
    def dbc(self) -> float:
        return _db(abs(self.share) ** 2 + self.sloped)

    @property
    def flat(self) -> bool:
        return self.sloped < 0.1 * abs(self.share) ** 2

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
            cross, tilt = _cross(spectra, rest), self._distance
            tilt = tilt - np.average(tilt, weights=power)
            shapes = np.array([np.ones(tilt.size), tilt / math.sqrt(tilt**2 @ power / power.sum())])
            shares = shapes @ cross / power.sum()
            others = np.maximum(left - np.abs(shares @ shapes) ** 2 * power, 0)
            variances = shapes**2 @ (power * others) / power.sum() ** 2 / self._frames
            shares *= np.abs(shares) ** 2 > np.maximum(30 * variances, _FAINTEST_IMAGE)
            if shares.any():
                nearby = bool(power[np.abs(self._distance) < _FAR].sum() > 0.1 * power.sum())
                part = float(np.sum(np.abs(shares) ** 2) * power.sum() / _power(self._rest).sum())
                sloped = float(abs(shares[1]) ** 2)
                found.append(Image(complex(shares[0]), of_recorder, nearby, part, sloped))
        return max(found, key=lambda i: i.part_of_error * (1 + i.of_recorder / 5), default=None)

    def hidden_db(self) -> tuple[float | None, float | None] | None:
        """`adjacent_db`, if it is so low that a filter must be hiding the distortion there."""
        for start, (both_db, one_db) in _FILTERED_DB.items():
            bounds = [level[1] if level else math.inf for level in self.adjacent_db(start)]
            if max(bounds) < both_db or min(bounds) < one_db:
                lower, upper = (level and level[0] for level in self.adjacent_db())
                return lower, upper
        return None

    def adjacent_db(self, start: float = _NEAR) -> list[tuple[float, float] | None]:
        """How strongly distortion arrives in each adjacent channel, over how strongly in the band.

        The channels count from `start` bandwidths off the centre. Each side has an estimate and an
        upper bound, or None if the distortion is lost in noise.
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
            channel = (sign * distance > _NEAR) & (sign * distance < _FAR) & self._trusted
            bins = channel & (sign * distance > start)
            if bins.sum() < 0.25 * self._inside.sum() or power[channel].sum() < 0.01 * power.sum():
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
