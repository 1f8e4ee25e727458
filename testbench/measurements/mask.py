"""A spectral mask: straight lines in dB, relative to the highest density."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array

WIFI = "802.11a"
_WIFI_POINTS = (0, 9e6, 11e6, 20e6, 30e6), (0.0, 0.0, -20.0, -28.0, -40.0)
_SLOWER_CLOCKS_HZ = (5e6, 10e6)  # for which the standard scales its mask
RESOLUTION = 1 / 180
"""Of the main channel's width: 100 kHz for 18 MHz."""


@dataclass(frozen=True)
class Mask:
    name: str
    offsets_hz: tuple[float, ...]
    """Rising. With none below the carrier, both sides are alike."""
    levels_db: tuple[float, ...]
    reach_hz: float = math.inf

    def at(self, frequencies_hz: Array) -> Array:
        """The last level holds beyond the last offset, and 0 dB inside the first."""
        offsets, levels = np.array(self.offsets_hz), np.array(self.levels_db)
        if offsets[0] >= 0:
            return np.interp(np.abs(frequencies_hz), offsets, levels, left=0.0)
        found = np.interp(frequencies_hz, offsets, levels)
        inner = offsets[offsets <= 0][-1], offsets[offsets >= 0][0]
        return np.where((frequencies_hz > inner[0]) & (frequencies_hz < inner[1]), 0.0, found)

    def margin_db(self, frequencies_hz: Array, density: Array, resolution_hz: float) -> float:
        """The least clearance, wherever the mask is below 0 dB."""
        frequencies_hz, level_db = resolved(frequencies_hz, density, resolution_hz)
        limit_db = self.at(frequencies_hz)
        judged = (limit_db < 0) & (np.abs(frequencies_hz) <= self.reach_hz)
        return float((limit_db - level_db)[judged].min(initial=200.0))

    def notes_for(self, edge_hz: float, rate_hz: float) -> list[str]:
        """Refuse a mask that could never fail, and warn of one made for another signal."""
        grid_hz = np.linspace(-rate_hz / 2, rate_hz / 2, 4001)[1:-1]
        if not (below := np.abs(grid_hz[self.at(grid_hz) < 0])).size:
            raise InputError(
                f"The mask {self.name} stays at 0 dB across the {rate_hz / 1e6:g} MHz that the "
                "signal is sampled at, so nothing could fail it. Give a mask for this bandwidth."
            )
        if 0.97 * edge_hz <= below.min() <= 1.5 * edge_hz:
            return []
        return [
            f"The mask {self.name} starts to fall at {below.min() / 1e6:.3g} MHz, but the signal "
            f"reaches ±{edge_hz / 1e6:.3g} MHz. Check that the mask is meant for this bandwidth."
        ]


def resolved(frequencies_hz: Array, density: Array, resolution_hz: float) -> tuple[Array, Array]:
    """The density in a sliding window of `resolution_hz`, in dB from its highest."""
    bins = max(1, round(resolution_hz * (density.size - 1) / np.ptp(frequencies_hz)))
    window = np.full(bins, 1 / bins)
    smooth = np.convolve(density, window, "valid")
    level_db = 10 * np.log10(np.maximum(smooth / smooth.max(), 1e-20))
    return np.convolve(frequencies_hz, window, "valid"), level_db


def is_named(name: str | Path) -> bool:
    return isinstance(name, str) and name.strip().lower() in (WIFI, "80211a", "802.11g", "802.11")


def load_mask(name: str | Path, nyquist_rate_hz: float = 0.0) -> Mask:
    """`802.11a`, or a table of offset and level."""
    if is_named(name):
        scale = nyquist_rate_hz / 20e6 if nyquist_rate_hz in _SLOWER_CLOCKS_HZ else 1.0
        return Mask(WIFI, tuple(scale * hz for hz in _WIFI_POINTS[0]), _WIFI_POINTS[1])
    from instruments.formats.columns import hertz_in, read_table

    path = Path(name)
    if not path.suffix[1:].isalpha() and not path.exists():
        raise InputError(f"Unknown mask {path.name!r}. Use {WIFI}, or a file of offset and level.")
    names, table = read_table(path)
    if len(names) != 2:
        raise InputError(
            f"{path} has {len(names)} columns of numbers. Keep offset and level alone."
        )
    if "db" in names[0].lower() or (hertz_in(names[1]) and not hertz_in(names[0])):
        names, table = names[::-1], table[:, ::-1]
    offsets, levels = table.T
    if "dbm" in names[1].lower():
        raise InputError(f"{path} gives levels in dBm. Give them in dB from the highest density.")
    if levels.max() > 0 or not levels.any():
        raise InputError(
            f"{path} has a level of {levels.max():g} dB. A mask's levels are in dB from the "
            "highest density: 0 inside the channel, and negative outside."
        )
    if (unit_hz := hertz_in(names[0])) is None and np.abs(offsets).max() < 1e4:
        raise InputError(
            f"{path} does not say whether an offset of {np.abs(offsets).max():g} is in Hz, kHz or "
            "MHz. Put a header above the rows, such as: offset_mhz,level_db"
        )
    if (np.diff(offsets) <= 0).all():
        offsets, levels = offsets[::-1], levels[::-1]
    if (np.diff(offsets) < 0).any():
        raise InputError(f"The offsets in {path} are out of order. Sort the rows by offset.")
    if offsets[-1] <= 0:
        offsets, levels = -offsets[::-1], levels[::-1]
    return Mask(path.name, tuple((offsets * (unit_hz or 1)).tolist()), tuple(levels.tolist()))
