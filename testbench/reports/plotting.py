"""One look for every figure, and one colour for each scheme."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter

from testbench.measurements.ber import BerPoint
from testbench.measurements.papr import Papr
from testbench.measurements.spectrum import Spectrum

# Okabe and Ito's colours, then Paul Tol's; both sets stay distinct with colour blindness.
STYLES = {
    "none": ("#222222", "o"),
    "slm": ("#E69F00", "s"),
    "pts": ("#56B4E9", "^"),
    "prp": ("#009E73", "D"),
    "prp-slm": ("#D55E00", "v"),
    "prp-pts": ("#0072B2", "P"),
    "tuned": ("#CC79A7", "X"),
    "tuned-slm": ("#882255", "<"),
    "tuned-pts": ("#332288", ">"),
    "systematic": ("#999933", "p"),
    "cp-ofdm": ("#888888", "h"),
}
GUIDE = "#666666"
BOUND: dict[str, Any] = {"marker": "v", "markersize": 8, "markerfacecolor": "none", "linestyle": ""}


def colour(scheme: str) -> str:
    return STYLES[scheme][0]


def marked(scheme: str) -> dict[str, Any]:
    return {"color": colour(scheme), "marker": STYLES[scheme][1], "markersize": 4, "linewidth": 1.3}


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
    figure.legend(handles=handles, loc="outside right center", frameon=False)


def scheme_keys(schemes: Sequence[str], markers: bool = False) -> list[Line2D]:
    return [
        Line2D([], [], label=name, **(marked(name) if markers else {"color": colour(name)}))
        for name in schemes
    ]


def guide_key(text: str, **style: Any) -> Line2D:
    return Line2D([], [], color=GUIDE, label=text, **style)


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


def draw_ccdf(axes: Axes, papr: Papr, **style: Any) -> None:
    axes.plot(*papr.ccdf(), linewidth=1.4, **style)
    _decades(axes)
    axes.set_ylim(min(0.1, 10 / papr.blocks), 1.05)  # fewer than ten blocks draw only steps


def draw_psd(axes: Axes, spectrum: Spectrum, merged: int = 1, **style: Any) -> None:
    """`merged` neighbouring bins make one point."""
    kept = spectrum.psd_db.size // merged * merged
    hz = spectrum.frequencies_hz[:kept].reshape(-1, merged).mean(axis=1)
    density = (10 ** (spectrum.psd_db[:kept] / 10)).reshape(-1, merged).mean(axis=1)
    axes.plot(hz / 1e6, 10 * np.log10(density), linewidth=1.0, **style)


def draw_ber(axes: Axes, points: Sequence[BerPoint], scheme: str, **style: Any) -> bool:
    """A curve with its intervals. Returns whether any point is an upper bound alone."""
    seen = sorted((point for point in points if point.ber), key=lambda point: point.ebn0_db)
    if seen:
        ber = np.array([point.ber for point in seen])
        bars = np.abs(np.array([[p.ber_low, p.ber_high] for p in seen]).T - ber)
        x = [point.ebn0_db for point in seen]
        axes.errorbar(x, ber, bars, elinewidth=0.8, **marked(scheme) | style)
    bounds = [(point.ebn0_db, point.ber_high) for point in points if not point.ber]
    for ebn0_db, high in bounds:
        axes.plot(ebn0_db, high, color=colour(scheme), **BOUND)
    _decades(axes)
    return bool(bounds)


def render(figure: Figure, kind: str = "png") -> bytes:
    data = io.BytesIO()
    figure.savefig(data, format=kind, dpi=130)
    return data.getvalue()
