"""A picture of one file: envelope, spectrum and CCDF of a recording, or a swept trace."""

from __future__ import annotations

import math
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from instruments.errors import InputError
from instruments.formats import Recording, Trace
from instruments.storage import atomic_file
from instruments.waveform import Array
from testbench.measurements.inspection import Inspection, inspect_recording
from testbench.measurements.recorded_aclr import power_spectrum
from testbench.recordings.blind import signal_parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

IMAGE_TYPES = (".png", ".svg", ".pdf")

_COLUMNS = 1500
_BLUE, _LIGHT_BLUE, _ORANGE, _GREY = "#0072b2", "#8ec1e0", "#e69f00", "#666666"


def plot_inspection(
    item: Recording | Trace,
    path: str | PathLike[str],
    *,
    bandwidth_hz: float | None = None,
    offset_hz: float | None = None,
    overwrite: bool = False,
    title: str | None = None,
) -> None:
    """Save the picture as PNG, SVG or PDF. `title`, such as a file's name, is shown as typed."""
    from matplotlib.figure import Figure

    path = Path(path)
    if path.suffix.lower() not in IMAGE_TYPES:
        raise InputError(f"{path} is not the name of a picture. Use {', '.join(IMAGE_TYPES)}.")
    found = inspect_recording(item, bandwidth_hz=bandwidth_hz, offset_hz=offset_hz)
    figure = Figure(figsize=(10, 4.5 if isinstance(item, Trace) else 7), layout="constrained")
    if isinstance(item, Trace):
        _trace(figure.add_subplot(), item, found)
    elif found.papr_db is None:
        figure.text(0.5, 0.5, "Every sample is zero.", ha="center")
    else:
        axes = figure.subplot_mosaic([["spectrum", "spectrum"], ["envelope", "ccdf"]])
        parts = signal_parts(item.samples, [])
        _spectrum(axes["spectrum"], replace(item, samples=max(parts, key=len)), found)
        _envelope(axes["envelope"], item)
        _ccdf(axes["ccdf"], replace(item, samples=np.concatenate(parts)), found.papr_db)
    for panel in figure.axes:
        panel.grid(alpha=0.3)
    name = "".join(c if c.isprintable() else "?" for c in title or item.format)
    length = f"{found.samples:,} {'points' if isinstance(item, Trace) else 'samples'}"
    figure.suptitle(f"{name}: {length}", parse_math=False, usetex=False)
    with atomic_file(path, overwrite=overwrite) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)


def _prefixed(axes: Axes, label: str, unit: str, largest: float) -> float:
    """Label the horizontal axis with the SI prefix that suits `largest`, and give its size."""
    prefixes = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}
    exponent = int(np.clip(3 * math.floor(math.log10(largest) / 3), -9, 9))
    axes.set_xlabel(f"{label} ({prefixes[exponent]}{unit})")
    axes.margins(x=0)
    return 10.0**exponent


def _decibels(ratio: Array) -> Array:
    return 10 * np.log10(np.maximum(ratio, 1e-16))


def _trace(axes: Axes, trace: Trace, found: Inspection) -> None:
    unit = _prefixed(axes, "Frequency", "Hz", float(np.abs(trace.frequencies_hz).max()))
    axes.plot(trace.frequencies_hz / unit, trace.levels_dbm, color=_BLUE, linewidth=0.8)
    within = f" in {trace.rbw_hz / 1e3:g} kHz" if trace.rbw_hz else ""
    axes.set_ylabel(f"Level ({trace.unit}{within})")
    _shade_channels(axes, found, trace.center_hz, unit)


def _spectrum(axes: Axes, recording: Recording, found: Inspection) -> None:
    waveform = recording.waveform()
    frequencies_hz, density = power_spectrum(waveform, found.bandwidth_hz)
    unit = _prefixed(axes, "Offset from the centre", "Hz", waveform.rate_hz / 2)
    axes.plot(frequencies_hz / unit, _decibels(density / density.max()), color=_BLUE, linewidth=0.8)
    axes.set_ylabel("Power density (dB from its peak)")
    _shade_channels(axes, found, 0.0, unit)


def _shade_channels(axes: Axes, found: Inspection, center_hz: float, unit: float) -> None:
    if found.bandwidth_hz is None or found.offset_hz is None:
        return
    half = found.bandwidth_hz / 2
    for side, aclr_db in ((-1, found.aclr_lower_db), (0, None), (1, found.aclr_upper_db)):
        middle = center_hz + (found.signal_offset_hz or 0) + side * found.offset_hz
        colour = _ORANGE if side else _BLUE
        axes.axvspan((middle - half) / unit, (middle + half) / unit, color=colour, alpha=0.12, lw=0)
        if aclr_db is not None:
            place = axes.get_xaxis_transform()
            axes.text(middle / unit, 1.02, f"ACLR {aclr_db:.1f} dB", ha="center", transform=place)


def _envelope(axes: Axes, recording: Recording) -> None:
    """Long records show each column's peak and mean, so that no peak is lost between pixels."""
    rate_hz, size = recording.waveform().rate_hz, recording.samples.size
    power = recording.mean_power
    pieces = np.array_split(recording.samples, min(size, _COLUMNS))
    squares = (np.abs(piece.astype(complex)) ** 2 / power for piece in pieces)
    peaks, means = np.array([(square.max(), square.mean()) for square in squares]).T
    unit = _prefixed(axes, "Time", "s", size / rate_hz)
    times = np.cumsum([0] + [piece.size for piece in pieces[:-1]]) / rate_hz / unit
    if size > _COLUMNS:
        axes.plot(times, _decibels(peaks), color=_LIGHT_BLUE, linewidth=0.7, label="Local peak")
    axes.plot(times, _decibels(means), color=_BLUE, linewidth=0.7, label="Local mean")
    if size > _COLUMNS:
        axes.legend(loc="lower right", ncols=2)
    axes.set_ylim(max(_decibels(means).min(), -60) - 3, _decibels(peaks).max() + 1)
    axes.set_ylabel("Envelope (dB from mean power)")


def _ccdf(axes: Axes, recording: Recording, papr_db: float) -> None:
    size, power = recording.samples.size, recording.mean_power
    levels_db = np.linspace(0, max(papr_db, 0.01), 200)
    edges = np.append(math.sqrt(power) * 10 ** (levels_db / 20), np.inf)
    counts, _ = np.histogram(np.abs(recording.samples), edges)
    share = np.cumsum(counts[::-1])[::-1] / size
    axes.semilogy(levels_db[share > 0], share[share > 0], color=_BLUE, label="This file")
    wide_db = np.linspace(0, max(papr_db + 1, 12), 200)
    axes.semilogy(
        wide_db, np.exp(-(10 ** (wide_db / 10))), "--", color=_GREY, label="Gaussian noise"
    )
    axes.set(xlim=(0, wide_db[-1]), ylim=(0.5 / size, 1), ylabel="Share of samples above")
    axes.set_xlabel(f"Power over the mean (dB); PAPR {papr_db:.2f} dB")
    axes.legend(loc="lower left")
