"""Figures as text, and the small tables that the terminal and the report share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

MISSING = "n/a"
ORIGINS = {
    "simulation": "Simulation",
    "emulated": "Emulated instruments, not a real measurement",
    "hardware": "Real instruments",
}


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""

    def as_text(self) -> str:
        lines = [self.header, *self.rows]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        body = (
            "  ".join([line[0].ljust(first), *map(str.rjust, line[1:], widths)]) for line in lines
        )
        return "\n".join([self.title, *body])


def decibel(value: float | None, interval: Sequence[float] | None = None, sign: str = "") -> str:
    if value is None:
        return MISSING
    half = (interval[1] - interval[0]) / 2 if interval else 0
    return f"{value:{sign}.2f}" + (f" ±{max(half, 0.01):.2f}" if half else "")


def between(bounds: tuple[float | None, float | None] | None) -> str:
    """Rounded outward, so that they still hold."""
    low, high = bounds or (None, None)
    ends = (
        "" if low is None else f"{math.floor(10 * low) / 10:.1f}",
        "" if high is None else f"{math.ceil(10 * high) / 10:.1f}",
    )
    if all(ends):
        return " to ".join(ends)
    return f"≥ {ends[0]}" if ends[0] else f"≤ {ends[1]}" if ends[1] else MISSING


def rate(value: float, digits: int = 1) -> str:
    mantissa, exponent = f"{value:.{digits}e}".split("e")
    return f"{mantissa}e{int(exponent)}"
