"""The figures of a run."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbench.measurements.mask import RESOLUTION, Mask, resolved
from testbench.reports import plotting
from testbench.reports.plotting import Styles, guide_key, label, legend, new_figure, wrapped
from testbench.reports.tables import evm_name, power_unit
from testbench.runs.answer import targets
from testbench.runs.results import Results

_MERGED_BINS = 8
_TARGET: dict[str, Any] = {"color": plotting.GUIDE, "linestyle": "--", "linewidth": 1}
_MASK: dict[str, Any] = {"color": "#B3261E", "linewidth": 1.2}
_HIGHEST_ACLR_DB = 30  # over the target; a predistorted model goes on to rounding error


def draw_figures(results: Results) -> dict[str, bytes]:
    """Each figure that the results hold the data for, as PNG."""
    styles, curves = Styles(results.schemes), results.curves
    gains = sum(row.power_gain_db is not None for row in results.sweep.values()) > 1
    drawn: dict[str, tuple[object, Callable[[Results, Styles], Figure]]] = {
        "gain": (gains, _gain),
        "ccdf": (curves.get("ccdf"), _ccdf),
        "psd": (curves.get("psd"), _psd),
        "transfer": (curves.get("transfer"), _transfer),
        "constellations": (curves.get("constellations"), _constellations),
        "ber": (results.ber, _ber),
        "sweep": (results.sweep, _sweep),
    }
    with plotting.names_as_text():
        return {
            name: plotting.render(draw(results, styles))
            for name, (data, draw) in drawn.items()
            if data
        }


def _gain(results: Results, styles: Styles) -> Figure:
    rows = [row for row in results.sweep.values() if row.scheme != results.baseline]
    kinds = {"power_gain_db": "Output power gained (dB)"}
    if any(row.link_gain_db is not None for row in rows):
        kinds["link_gain_db"] = "Link gain (dB)"
    names = [wrapped(row.scheme, 34) for row in rows]
    lines = max(name.count("\n") + 1 for name in names)
    figure = Figure(figsize=(9.6, 1.1 + (0.14 + 0.14 * lines) * len(rows)), layout="constrained")
    panels = figure.subplots(1, len(kinds), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (key, name) in zip(panels, kinds.items(), strict=True):
        values = [row.reading(key) for row in rows]
        colours = [styles.colour(row.scheme) for row in rows]
        bars = axes.barh(range(len(rows)), [value or 0 for value in values], color=colours)
        axes.bar_label(
            bars, ["n/a" if v is None else f"{v:+.2f}" for v in values], padding=3, fontsize=9
        )
        axes.margins(x=0.2, y=0.02)
        label(axes, name, "")
        axes.grid(False, axis="y")
    panels[0].set_yticks(range(len(rows)), names)
    panels[0].invert_yaxis()
    figure.suptitle(f"Over {results.baseline}, at {targets(results)}", fontsize=11)
    return figure


def _ccdf(results: Results, styles: Styles) -> Figure:
    figure, (axes,) = new_figure(height=styles.height)
    curves = results.curves["ccdf"]
    for scheme, curve in curves.items():
        plotting.draw_ccdf(axes, curve, results.papr[scheme].blocks, **styles.line(scheme))
    if results.settings.transmitter.waveform:
        label(axes, "Power over the mean (dB)", "Share of samples above it")
    else:
        label(axes, "PAPR (dB)", "Share of blocks above it")
    legend(figure, styles.keys(curves))
    return figure


def _psd(results: Results, styles: Styles) -> Figure:
    figure, (before, after) = new_figure(2, styles.height)
    curves, channels = results.curves["psd"], results.aclr_channels
    for scheme, (hz, sent_db, output_db) in curves.items():
        plotting.draw_psd(before, hz, sent_db, _MERGED_BINS, **styles.line(scheme))
        if results.mask:  # as the mask is judged
            judged = resolved(hz, 10 ** (output_db / 10), RESOLUTION * channels.bandwidth_hz)
            plotting.draw_psd(after, *judged, **styles.line(scheme))
        else:
            plotting.draw_psd(after, hz, output_db, _MERGED_BINS, **styles.line(scheme))
    lowest = min(curve[2].min() for curve in curves.values())
    half_mhz, keys = channels.bandwidth_hz / 2e6, styles.keys(curves)
    for axes, title in ((before, "Before the amplifier"), (after, "After the amplifier")):
        for centre in np.array([-1, 0, 1]) * channels.offset_hz / 1e6:
            axes.axvspan(
                centre - half_mhz, centre + half_mhz, color="#000000", alpha=0.05, linewidth=0
            )
        axes.set_ylim(min(max(lowest - 5, -100), -60), 8)
        label(axes, "Offset from the carrier (MHz)", "PSD (dB from the in-band level)", title)
    if results.mask:
        grid_hz = np.linspace(hz[0], hz[-1], 2001)
        after.plot(grid_hz / 1e6, Mask(**dict(results.mask)).at(grid_hz), **_MASK)
        after.set_ylabel("PSD (dB from its highest)")
        keys.append(guide_key(wrapped(f"mask {results.mask.name}"), **_MASK))
    legend(figure, keys)
    return figure


def _ber(results: Results, styles: Styles) -> Figure:
    figure, (axes,) = new_figure(height=styles.height)
    min_ber, kinds = results.settings.ber.min_ber, set()
    for scheme, row in results.ber.items():
        kinds |= plotting.draw_ber(axes, row.points, min_ber, **styles.marked(scheme))
    label(axes, "Eb/N0 (dB)", "Bit error rate")
    keys = styles.keys(results.ber, markers=True)
    keys += [guide_key(kind, **style) for kind, style in plotting.UNSURE.items() if kind in kinds]
    if min_ber and "upper bound" in kinds:
        axes.axhline(min_ber, **_TARGET)
        keys.append(guide_key("curves stop here", **_TARGET))
    legend(figure, keys)
    return figure


def _sweep(results: Results, styles: Styles) -> Figure:
    figure, (by_drive, by_power, evm) = new_figure(3, styles.height)
    for scheme, row in results.sweep.items():
        style = styles.marked(scheme)
        style["markersize"] = 3
        if scheme.startswith(("prp", "tuned")):  # gaps let a curve that lies under it show
            style["linestyle"] = (0, (3, 2))
        figures = [(p.backoff_db, p.output_power_db, p.aclr_db, p.evm_db) for p in row.points]
        backoff, power, aclr, error = np.array(figures, float).T
        by_drive.plot(backoff, aclr, **style)
        by_power.plot(power, aclr, **style)
        evm.plot(backoff, error, **style)
    for axes in (by_drive, by_power):
        axes.axhline(row.aclr_target_db, **_TARGET)
        _no_further(axes, top=row.aclr_target_db + _HIGHEST_ACLR_DB)
    for target_db in {row.evm_target_db for row in results.sweep.values() if row.evm_target_db}:
        evm.axhline(target_db, **_TARGET)
    _no_further(evm, bottom=-row.aclr_target_db - _HIGHEST_ACLR_DB)
    label(by_drive, "Input back-off (dB)", "ACLR, worse side (dB)")
    label(
        by_power,
        "Output power\n" + wrapped(f"({power_unit(results, row)})"),
        "ACLR, worse side (dB)",
    )
    label(evm, "Input back-off (dB)", f"{evm_name(results)} (dB)")
    legend(figure, [*styles.keys(results.sweep, markers=True), guide_key("target", **_TARGET)])
    return figure


def _no_further(axes: Axes, bottom: float = -np.inf, top: float = np.inf) -> None:
    low, high = axes.dataLim.intervaly
    if (low < bottom < high - 10) or (low + 10 < top < high):
        axes.set_ylim(max(low - 2, bottom), min(high + 2, top))


def _transfer(results: Results, styles: Styles) -> Figure:
    figure, (amplitude, phase) = new_figure(2, styles.height)
    for scheme, curve in results.curves["transfer"].items():
        row = results.aclr[scheme]
        sent, output = curve[:, np.abs(curve[0]) > 0.15]
        mean_db = row.reading("input_dbm")
        unit = "dB; 0 is the back-off reference" if mean_db is None else "dBm"
        mean_db = -(results.settings.amplifier.backoff_db or 0.0) if mean_db is None else mean_db
        input_db, gentle = 20 * np.log10(np.abs(sent)) + mean_db, np.abs(sent) < 0.6
        turn = np.exp(-1j * np.angle(np.vdot(sent[gentle], output[gentle])))
        style = styles.line(scheme)
        style.update(marker=".", markersize=1.5, linestyle="")
        amplitude.plot(input_db, 20 * np.log10(np.abs(output) + 1e-12), **style)
        phase.plot(input_db, np.degrees(np.angle(output / sent * turn)), **style)
    low, high = phase.get_ylim()
    phase.set_ylim(min(low, -5), max(high, 5))
    x = f"Instantaneous input\n({unit})"
    label(amplitude, x, f"Output ({power_unit(results, row)})", "AM/AM")
    label(phase, x, "Phase shift from small signals (degrees)", "AM/PM")
    legend(figure, styles.keys(results.curves["transfer"]))
    return figure


def _constellations(results: Results, styles: Styles) -> Figure:
    curves = results.curves["constellations"]
    columns = 3 if len(curves) <= 6 else 4
    rows = -(-len(curves) // columns)
    figure = Figure(figsize=(9.6, 10.2 / columns * rows), layout="constrained")
    for index, (scheme, points) in enumerate(curves.items(), 1):
        axes, evm_db = figure.add_subplot(rows, columns, index), results.aclr[scheme].evm_db
        axes.plot(points.real, points.imag, ".", color=styles.colour(scheme), markersize=1.5)
        axes.set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), xticks=(-1, 0, 1), yticks=(-1, 0, 1))
        title = scheme if evm_db is None else f"{scheme}: EVM\xa0{evm_db:.1f}\xa0dB"
        label(axes, "I", "Q", wrapped(title, 104 // columns))
        axes.title.set_fontsize(10)
    return figure
