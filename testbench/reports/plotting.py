"""One look for every figure, and one colour for each scheme."""

import io
import itertools
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter

from instruments.waveform import Array
from testbench.measurements.ber import BerPoint
from testbench.reports.palette import Palette
from testbench.runs.results import BerFigure

GUIDE = "#666666"
_OPEN: dict[str, Any] = {"markerfacecolor": "none", "linestyle": ""}
UNSURE: dict[str, dict[str, Any]] = {
    "not converged": _OPEN | {"marker": "o", "markersize": 5},
    "upper bound": _OPEN | {"marker": "v", "markersize": 8},
}
_WIDEST_DRAWN = 4  # an interval's upper end over its lower; a wider one is drawn as a bound


class Styles(Palette):
    def __init__(self, schemes: Sequence[str]) -> None:
        super().__init__(schemes)
        lines = sum(wrapped(name).count("\n") + 1.4 for name in schemes)
        self.height = max(4.2, 0.17 * lines + 1.0)
        """Of a figure whose legend holds them all."""

    def keys(self, schemes: Iterable[str], markers: bool = False) -> list[Line2D]:
        style = self.marked if markers else self.line
        return [Line2D([], [], label=wrapped(name), **style(name)) for name in schemes]


def wrapped(text: str, width: int = 22) -> str:
    return textwrap.fill(text, width)


@contextmanager
def names_as_text() -> Iterator[None]:
    """Dollar signs start no formula, and a letter that the font lacks raises no warning."""
    with rc_context({"text.parse_math": False, "text.usetex": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield


def new_figure(columns: int = 1, height: float = 4.2) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9.6, height), layout="constrained")
    return figure, list(figure.subplots(1, columns, squeeze=False)[0])


def label(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, fontsize=11)
    axes.grid(color="#dddddd", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def legend(figure: Figure, handles: Sequence[Line2D]) -> None:
    drawn = figure.legend(handles, ["-"] * len(handles), loc="outside right center", frameon=False)
    for text, handle in zip(drawn.get_texts(), handles, strict=True):
        text.set_text(str(handle.get_label()))  # or a name that starts with _ would be left out


def guide_key(text: str, **style: Any) -> Line2D:
    style.setdefault("color", GUIDE)
    return Line2D([], [], label=text, **style)


def _decades(axes: Axes) -> None:
    """A log axis with plain labels, which spare the second that typesetting powers would take."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(
        lambda value, _: f"{value:.0e}".replace("e-0", "e-") if value < 1 else "1"
    )
    low, high = axes.dataLim.intervaly
    if high > 100 * low:
        axes.minorticks_off()
    else:
        axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))


def draw_ccdf(axes: Axes, curve: Sequence[Array] | Array, blocks: int, **style: Any) -> None:
    axes.plot(curve[0], curve[1], linewidth=1.4, **style)
    _decades(axes)
    axes.set_ylim(min(0.1, 10 / blocks), 1.05)  # fewer than ten blocks draw only steps


def draw_psd(axes: Axes, hz: Array, psd_db: Array, merged: int = 1, **style: Any) -> None:
    """`merged` neighbouring bins make one point."""
    kept = psd_db.size // merged * merged
    density = (10 ** (psd_db[:kept] / 10)).reshape(-1, merged).mean(axis=1)
    mhz = hz[:kept].reshape(-1, merged).mean(axis=1) / 1e6
    axes.plot(mhz, 10 * np.log10(density), linewidth=1.0, **style)


def draw_ber(
    axes: Axes, points: Sequence[BerPoint | BerFigure], min_ber: float | None = None, **style: Any
) -> set[str]:
    """A line through the points that are known, which ends at the first that is only a bound.

    Returns the kinds of `UNSURE` that it drew.
    """

    def known(point: BerPoint | BerFigure) -> bool:
        stopped = point.below_min_ber and not point.converged
        return point.ber_high < _WIDEST_DRAWN * point.ber_low and not stopped

    ordered = sorted(points, key=lambda point: point.ebn0_db)
    seen, kinds = list(itertools.takewhile(known, ordered)), set()
    if seen:
        x, ber, low, high = np.array([(p.ebn0_db, p.ber, p.ber_low, p.ber_high) for p in seen]).T
        marker, colour = style.pop("marker", ""), style["color"]
        axes.errorbar(x, ber, np.abs([low - ber, high - ber]), elinewidth=0.8, **style)
        sure = np.array([point.converged for point in seen])
        for some, fill in ((sure, colour), (~sure, "white")) if marker else ():
            axes.plot(
                x[some], ber[some], ls="", marker=marker, ms=4.5, c=colour, mfc=fill, zorder=3
            )
        if marker and not sure.all():
            kinds.add("not converged")
    for point in ordered[len(seen) :][:1]:
        high = min(point.ber_high, min_ber) if point.below_min_ber and min_ber else point.ber_high
        axes.plot(point.ebn0_db, high, color=style["color"], **UNSURE["upper bound"])
        kinds.add("upper bound")
    _decades(axes)
    return kinds


def render(figure: Figure, kind: str = "png") -> bytes:
    data = io.BytesIO()
    quick: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
    figure.savefig(data, format=kind, dpi=130, **quick)
    return data.getvalue()
