"""The figures of a run."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from testbench.ofdm.system import CHANNEL_WIDTH
from testbench.reports import plotting
from testbench.reports.plotting import colour, guide_key, label, legend, new_figure, scheme_keys
from testbench.reports.summary import power_unit
from testbench.runs.results import Measured

_MERGED_BINS = 8


def draw_figures(results: dict[str, Any], measured: Measured) -> Iterator[tuple[str, Figure]]:
    if measured.papr:
        yield "ccdf", _ccdf(measured)
    if measured.aclr:
        yield "psd", _psd(measured, results["settings"]["system"]["nyquist_rate_hz"] / 1e6)
        yield "transfer", _transfer(results, measured)
        yield "constellations", _constellations(measured)
    if measured.ber:
        yield "ber", _ber(measured)
    if measured.sweep:
        yield "sweep", _sweep(results, measured)


def _ccdf(measured: Measured) -> Figure:
    figure, (axes,) = new_figure()
    for scheme, papr in measured.papr.items():
        plotting.draw_ccdf(axes, papr, color=colour(scheme))
    label(axes, "PAPR (dB)", "Share of blocks above it")
    legend(figure, scheme_keys(list(measured.papr)))
    return figure


def _psd(measured: Measured, spacing_mhz: float) -> Figure:
    figure, (before, after) = new_figure(2)
    lowest = 0.0
    for scheme, (distortion, detail) in measured.aclr.items():
        plotting.draw_psd(before, detail.input_spectrum, _MERGED_BINS, color=colour(scheme))
        plotting.draw_psd(after, distortion.spectrum, _MERGED_BINS, color=colour(scheme))
        lowest = min(lowest, distortion.spectrum.psd_db.min())
    half = CHANNEL_WIDTH / 2 * spacing_mhz
    for axes, title in ((before, "Before the amplifier"), (after, "After the amplifier")):
        for centre in (-spacing_mhz, 0, spacing_mhz):
            axes.axvspan(centre - half, centre + half, color="#000000", alpha=0.05, linewidth=0)
        axes.set_ylim(min(max(lowest - 5, -100), -60), 8)
        label(axes, "Offset from the carrier (MHz)", "PSD (dB from the in-band level)", title)
    legend(figure, scheme_keys(list(measured.aclr)))
    return figure


def _ber(measured: Measured) -> Figure:
    figure, (axes,) = new_figure()
    bounded = [plotting.draw_ber(axes, c.points, scheme) for scheme, c in measured.ber.items()]
    label(axes, "Eb/N0 (dB)", "Bit error rate")
    keys = scheme_keys(list(measured.ber), markers=True)
    if any(bounded):
        keys.append(guide_key("upper bound", **plotting.BOUND))
    legend(figure, keys)
    return figure


def _sweep(results: dict[str, Any], measured: Measured) -> Figure:
    figure, (by_drive, by_power, evm) = new_figure(3)
    for scheme, sweep in measured.sweep.items():
        style = plotting.marked(scheme)
        style["markersize"] = 3
        if scheme.startswith(("prp", "tuned")):  # gaps let a curve that lies under it show
            style["dashes"] = (3, 2)
        backoff = [point.backoff_db for point in sweep.points]
        power = [point.distortion.output_power_db for point in sweep.points]
        aclr = [point.aclr_db for point in sweep.points]
        by_drive.plot(backoff, aclr, **style)
        by_power.plot(power, aclr, **style)
        evm.plot(backoff, np.array([p.distortion.evm.value for p in sweep.points], float), **style)
    for axes in (by_drive, by_power):
        axes.axhline(sweep.target_db, color=plotting.GUIDE, linestyle="--", linewidth=1)
    unit = power_unit(results, results["sweep"][0])
    label(by_drive, "Input back-off (dB)", "ACLR, worse side (dB)")
    label(by_power, f"Output power\n({unit})", "ACLR, worse side (dB)")
    label(evm, "Input back-off (dB)", "EVM (dB)")
    keys = scheme_keys(list(measured.sweep), markers=True)
    legend(figure, [*keys, guide_key("target", linestyle="--", linewidth=1)])
    return figure


def _transfer(results: dict[str, Any], measured: Measured) -> Figure:
    figure, (amplitude, phase) = new_figure(2)
    rows = {row["scheme"]: row for row in results["aclr"]}
    on_rig = "input_dbm" in results["aclr"][0]
    for scheme, (_, detail) in measured.aclr.items():
        sent, output = detail.transfer[:, np.abs(detail.transfer[0]) > 0.15]
        backoff_db = results["settings"]["amplifier"].get("backoff_db", 0.0)
        input_db = 20 * np.log10(np.abs(sent)) + rows[scheme].get("input_dbm", -backoff_db)
        gentle = np.abs(sent) < 0.6
        turn = np.exp(-1j * np.angle(np.vdot(sent[gentle], output[gentle])))
        style = plotting.marked(scheme)
        style.update(marker=".", markersize=1.5, linestyle="")
        amplitude.plot(input_db, 20 * np.log10(np.abs(output) + 1e-12), **style)
        phase.plot(input_db, np.degrees(np.angle(output / sent * turn)), **style)
    low, high = phase.get_ylim()
    phase.set_ylim(min(low, -5), max(high, 5))
    x = f"Instantaneous input ({'dBm' if on_rig else 'dB; 0 is the back-off reference'})"
    label(amplitude, x, f"Output ({power_unit(results, results['aclr'][0])})", "AM/AM")
    label(phase, x, "Phase shift from small signals (degrees)", "AM/PM")
    legend(figure, scheme_keys(list(measured.aclr)))
    return figure


def _constellations(measured: Measured) -> Figure:
    count = len(measured.aclr)
    columns = 3 if count <= 6 else 4
    rows = -(-count // columns)
    figure = Figure(figsize=(9.6, 9.9 / columns * rows), layout="constrained")
    for index, (scheme, (distortion, detail)) in enumerate(measured.aclr.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        points, evm_db = detail.estimates, distortion.evm.value
        axes.plot(points.real, points.imag, ".", color=colour(scheme), markersize=1.5)
        axes.set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), xticks=(-1, 0, 1), yticks=(-1, 0, 1))
        label(axes, "I", "Q", scheme if evm_db is None else f"{scheme}: EVM {evm_db:.1f} dB")
        axes.title.set_fontsize(10)
    return figure
