"""Bare little-endian 32-bit floats: GNU Radio's `.cf32` and R&S's `.iqw`."""

import math

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields
from instruments.formats.recording import Recording
from instruments.waveform import Array

_ORDERS = {"interleaved": "I and Q interleaved", "blocks": "every I and then every Q"}


def decode_cf32(data: bytes) -> Recording:
    """Read interleaved floats."""
    pairs = fields.unpack(data, "<f4", 2)
    return Recording(fields.combine(pairs[:, 0], pairs[:, 1]), format=".cf32")


def decode_iqw(data: bytes, layout: str | None) -> Recording:
    """Read floats in either of the orders that R&S analyzers save."""
    values = fields.unpack(data, "<f4", 2).reshape(-1)
    notes: tuple[str, ...] = ()
    if layout is None:
        fields.check_samples(values.view("<c8"))
        layout = _order(values[: 1 << 22].astype(float))
        notes = (f"Read as {_ORDERS[layout]}, which the values fit; --layout overrides this.",)
    return Recording(pair_up(values, layout), format="R&S .iqw", scale="volts rms", notes=notes)


def pair_up(values: Array, layout: str) -> Array:
    """Complex samples from an even count of real values, `interleaved` or in `blocks`."""
    i, q = values.reshape(2, -1) if layout == "blocks" else values.reshape(-1, 2).T
    return fields.combine(i, q)


def _order(values: Array) -> str:
    """Tell the order from how each value correlates with the next two.

    An analyzer's filter makes successive samples correlate, even in noise. In blocks, every value
    is most like its neighbour, at even and odd places alike. Interleaved, a value is most like
    the next but one, and I does not correlate with its own Q.
    """
    if values.min() == values.max():
        return "interleaved"  # both orders give the same samples
    if values.size >= 64:
        steps, scale = np.diff(values) ** 2, 2 * values.var()
        within, between = 1 - steps[0::2].mean() / scale, 1 - steps[1::2].mean() / scale
        second = 1 - np.mean((values[2:] - values[:-2]) ** 2) / scale
        chance = max(5 / math.sqrt(values.size), 0.03)
        least, most = sorted((abs(within), abs(between)))
        if second > most + chance or abs(between) > 4 * max(abs(within), chance):
            return "interleaved"
        margin = max(3 * abs(within - between), chance * (1 - second))
        if least > chance and least - second > margin:
            return "blocks"
    raise InputError(
        "Its layout is ambiguous: neither the file nor its values show the order of I and Q. "
        "Pass --layout blocks (every I, then every Q) or --layout interleaved (I, Q, I, Q)."
    )
