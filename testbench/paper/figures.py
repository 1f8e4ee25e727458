"""The paper's four figures, each with its data."""

from dataclasses import asdict, replace

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from testbench.paper.study import REDUNDANCIES, Study
from testbench.reports import plotting
from testbench.reports.csv_tables import psd_rows
from testbench.reports.plotting import colour, guide_key, label, legend, new_figure, scheme_keys
from testbench.runs.results import Row
from testbench.settings.sections import PAPER_SCHEMES

Drawn = tuple[Figure, list[Row]]
_REDUNDANCY_COLOURS = ("#440154", "#31688E", "#35B779", "#C9A800")
_CCDF_LABELS = "PAPR (dB)", "Share of blocks above it"
_BAND_EDGE_MHZ = (6.0, 16.0)


def ccdf_by_redundancy(study: Study) -> Drawn:
    figure, panels = new_figure(2)
    rows: list[Row] = []
    both = study.default, replace(study.default, placement="spread")
    for axes, choices in zip(panels, both, strict=True):
        placement = choices.placement
        for redundancy, shade in zip(REDUNDANCIES, _REDUNDANCY_COLOURS, strict=True):
            for scheme, line in (("none", "--"), ("prp", "-")):
                papr = study.papr(choices, scheme, redundancy)
                plotting.draw_ccdf(axes, papr, color=shade, linestyle=line)
                name = {"placement": placement, "redundancy": redundancy, "scheme": scheme}
                rows += [
                    name | {"papr_db": x, "ccdf": y} for x, y in zip(*papr.ccdf(), strict=True)
                ]
        label(axes, *_CCDF_LABELS, f"{placement.capitalize()} placement")
        axes.set_xlim(5, 13)
    panels[0].set_title("Leading placement (the paper's)", fontsize=11)
    shades = zip(REDUNDANCIES, _REDUNDANCY_COLOURS, strict=True)
    keys = [Line2D([], [], color=shade, label=f"Nr = {n}") for n, shade in shades]
    legend(figure, [*keys, guide_key("prp"), guide_key("none", linestyle="--")])
    return figure, rows


def ccdf_by_scheme(study: Study) -> Drawn:
    figure, (axes,) = new_figure()
    rows: list[Row] = []
    for scheme in PAPER_SCHEMES:
        papr = study.papr(study.default, scheme)
        plotting.draw_ccdf(axes, papr, color=colour(scheme))
        rows += [
            {"scheme": scheme, "papr_db": x, "ccdf": y} for x, y in zip(*papr.ccdf(), strict=True)
        ]
    label(axes, *_CCDF_LABELS)
    axes.set_xlim(4, 13)
    legend(figure, scheme_keys(PAPER_SCHEMES))
    return figure, rows


def ber(study: Study) -> Drawn:
    figure, (axes,) = new_figure(height=5.4)
    rows: list[Row] = []
    for scheme in PAPER_SCHEMES:
        for amplifier, style in (("linear", {"linestyle": "--", "marker": ""}), ("rapp", {})):
            points = study.curve(study.default, scheme, linear=amplifier == "linear")
            plotting.draw_ber(axes, [point for point in points if point.ber], scheme, **style)
            rows += [{"scheme": scheme, "amplifier": amplifier, **asdict(p)} for p in points]
    axes.set(ylim=(1e-7, 0.5), xlim=(0, 40.5))
    label(axes, "Eb/N0 (dB)", "Bit error rate")
    keys = scheme_keys(PAPER_SCHEMES, markers=True)
    legend(figure, [*keys, guide_key("Rapp, 5 dB"), guide_key("no amplifier", linestyle="--")])
    return figure, rows


def band_edge(study: Study) -> Drawn:
    figure, (axes,) = new_figure()
    rows: list[Row] = []
    for scheme in PAPER_SCHEMES:
        distortion, detail = study.spectra(study.default, scheme)
        plotting.draw_psd(axes, detail.input_spectrum, color=colour(scheme), dashes=(2, 6))
        plotting.draw_psd(axes, distortion.spectrum, color=colour(scheme))
        rows += psd_rows({"scheme": scheme}, detail.input_spectrum, distortion.spectrum)
    axes.set(xlim=_BAND_EDGE_MHZ, ylim=(-50, 3))
    label(axes, "Offset from the carrier (MHz)", "PSD (dB from the in-band level)")
    keys = [guide_key("after the amplifier"), guide_key("before it", linestyle="--")]
    legend(figure, [*scheme_keys(PAPER_SCHEMES), *keys])
    return figure, rows


FIGURES = {
    "figure1_ccdf_redundancy": ccdf_by_redundancy,
    "figure2_ccdf_schemes": ccdf_by_scheme,
    "figure3_ber": ber,
    "figure4_psd": band_edge,
}
