"""Telling an amplifier's input from its output, among the signals of one file."""

from collections.abc import Callable
from itertools import compress

import numpy as np
from scipy import fft

from instruments.errors import InputError
from instruments.formats import variables
from instruments.waveform import Array

_SIDES = ("input", "output")
_CLEAR_DB = {"lower peaks": 0.15, "wider spectrum": 1.0}


def pick_records(
    arrays: variables.Arrays, within: str | None, read: Callable[[str], Array]
) -> tuple[str, str, str]:
    """The names of input and output, and what shows it. `within` is a matrix or a structure."""
    names = variables.signals(arrays)
    if within is not None:
        names = [name for name in names if name.startswith((f"{within}:", f"{within}."))]
    sides = [variables.side(name) for name in names]
    inputs, outputs = sides.count("input"), sides.count("output")
    if len(names) == 2 and inputs + outputs == 1:
        sides[sides.index(None)] = "output" if inputs else "input"
    if sides.count("input") == sides.count("output") == 1:
        return names[sides.index("input")], names[sides.index("output")], "their names"
    if len(names) == 2:
        shifts = (_marks(read(names[1])) - _marks(read(names[0]))) / list(_CLEAR_DB.values())
        for rises, (sent, received) in ((shifts, names), (-shifts, names[::-1])):
            if rises.max() > 1 and rises.min() > -1:
                seen = " and ".join(compress(_CLEAR_DB, rises > 1))
                return sent, received, f"the output's {seen}"
    held = f"It holds {variables.described(arrays)}." if arrays else "It holds one signal."
    if len(names) < 2:
        raise InputError(
            f"{held} A fit needs the amplifier's input and its output: give both, as in "
            "`testbench fit INPUT OUTPUT`, or one file that has both, or a power sweep under a "
            "header such as Pin (dBm),Pout (dBm)."
        )
    sent, received = (names[sides.index(s) if s in sides else n] for n, s in enumerate(_SIDES))
    raise InputError(
        f"{held} Which is the input and which the output is ambiguous. Name the input and then "
        f"the output, as in `testbench fit FILE:{sent:.60} FILE:{received:.60}`."
    )


def _marks(samples: Array) -> Array:
    """Two things in dB that an amplifier raises, and that no gain, delay or carrier offset does.

    They are the mean power over that of the top 2% of samples, and the spectrum's flatness.
    """
    samples = samples[: 1 << 21].astype(complex)
    power = np.abs(samples - samples.mean()) ** 2
    if samples.size < 256 or not power.any():
        return np.full(2, np.nan)
    smooth = np.convolve(power, np.ones(64), "same")
    power = power[smooth > 0.01 * smooth.mean()]  # silence around a burst would look like peaks
    segments = np.lib.stride_tricks.sliding_window_view(samples, 256)[::128]
    spectrum = np.mean(np.abs(fft.fft(segments * np.blackman(256))) ** 2, axis=0)
    flatness = np.mean(np.log10(spectrum / spectrum.mean() + 1e-7))
    peaks = power[power >= np.quantile(power, 0.98)]
    return 10 * np.array([np.log10(power.mean() / peaks.mean()), flatness])
