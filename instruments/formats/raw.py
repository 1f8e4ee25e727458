"""Bare little-endian 32-bit floats: R&S's `.iqw`."""

import math

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields
from instruments.formats.recording import Recording
from instruments.waveform import Array

_LEAST_VALUES = 128
_ORDERS = {"interleaved": "I and Q interleaved", "blocks": "every I and then every Q"}


def decode_iqw(data: bytes, layout: str | None) -> Recording:
    """Read floats in either of the orders that R&S analyzers save."""
    values = fields.unpack(data, "<f4", 2).reshape(-1)
    notes: tuple[str, ...] = ()
    if layout is None:
        fields.check_samples(values.view("<c8"))
        layout = _order(np.concatenate([half[: 1 << 19] for half in _halves(values)], dtype=float))
        notes = (f"Read as {_ORDERS[layout]}, which the values fit; --layout overrides this.",)
    return Recording(pair_up(values, layout), format="R&S .iqw", scale="volts rms", notes=notes)


def pair_up(values: Array, layout: str) -> Array:
    """Complex samples from an even count of real values, `interleaved` or in `blocks`."""
    i, q = values.reshape(2, -1) if layout == "blocks" else values.reshape(-1, 2).T
    return fields.combine(i, q)


def _order(values: Array) -> str:
    """The order that the values show, or a refusal."""
    if values.min() == values.max():
        return "interleaved"  # both orders give the same samples
    if values.size >= _LEAST_VALUES:
        # A DC offset in one order mimics a signal in the other, so take it off for both.
        halves = [half.reshape(-1, 2) for half in _halves(values)]
        centred = np.concatenate([half - half.mean(axis=0) for half in halves]).reshape(-1)
        if centred.var() > 1e-12 * values.var() and (order := _order_of_signal(centred)):
            return order
    raise InputError(
        "Its layout is ambiguous: neither the file nor its values show the order of I and Q. "
        "Pass --layout blocks (every I, then every Q) or --layout interleaved (I, Q, I, Q)."
    )


def _halves(values: Array) -> list[Array]:
    return np.split(values, [values.size // 4 * 2])


def _order_of_signal(values: Array) -> str | None:
    """Successive samples of an oversampled signal correlate, while I and its own Q do not."""
    steps, scale = np.diff(values) ** 2, 2 * values.var()
    # Correlation with the next value from even and from odd places, and with the next but one.
    even, odd = 1 - steps[0::2].mean() / scale, 1 - steps[1::2].mean() / scale
    second = 1 - np.mean((values[2:] - values[:-2]) ** 2) / scale
    chance = max(5 / math.sqrt(values.size), 0.03)
    if second > max(abs(even), abs(odd)) + chance or abs(odd) > 4 * max(abs(even), chance):
        return "interleaved"
    least = min(even, odd)
    if least > 0.5 and least - second > max(3 * abs(even - odd), chance * (1 - second)):
        return "blocks"
    return _order_of_noise(values) if abs(even - odd) < chance else None


def _order_of_noise(values: Array) -> str | None:
    """Find the gap that an analyzer's anti-alias filter leaves, even in noise.

    In the spectrum of the values as stored, the gap is at the top for blocks. Interleaving doubles
    the rate of values, which moves it halfway down.
    """
    spectrum = np.abs(np.fft.rfft(values * np.hanning(values.size)))
    floor = 0.05 * np.sqrt(np.mean(spectrum**2))  # below this, leakage sets the depth of a gap
    levels_db = 20 * np.log10(np.maximum(spectrum, floor))
    bins = spectrum.size // 10
    starts = (0, (spectrum.size - bins) // 2, spectrum.size - bins)
    bottom, middle, top = (levels_db[start : start + bins].mean() for start in starts)
    margin_db = max(3.0, 40 / math.sqrt(bins))  # four standard deviations for white noise
    if top < min(bottom, middle) - margin_db:
        return "blocks"
    return "interleaved" if middle < min(bottom, top) - margin_db else None
