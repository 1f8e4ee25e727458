"""The paper's four figures, each with its data."""

from dataclasses import asdict, replace

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from testbench.paper.study import REDUNDANCIES, Study
from testbench.reports import plotting
from testbench.reports.csv_tables import Row, curve_rows
from testbench.reports.plotting import Styles, guide_key, label, legend, new_figure
from testbench.runs.rows import psd_curves
from testbench.settings.schemes import PAPER_SCHEMES

Drawn = tuple[Figure, list[Row]]
_REDUNDANCY_COLOURS = ("#440154", "#31688E", "#35B779", "#C9A800")
_STYLES = Styles(PAPER_SCHEMES)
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
                plotting.draw_ccdf(axes, papr.ccdf(), papr.blocks, color=shade, linestyle=line)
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
        plotting.draw_ccdf(axes, papr.ccdf(), papr.blocks, color=_STYLES.colour(scheme))
        rows += [
            {"scheme": scheme, "papr_db": x, "ccdf": y} for x, y in zip(*papr.ccdf(), strict=True)
        ]
    label(axes, *_CCDF_LABELS)
    axes.set_xlim(4, 13)
    legend(figure, _STYLES.keys(PAPER_SCHEMES))
    return figure, rows


def ber(study: Study) -> Drawn:
    figure, (axes,) = new_figure(height=5.4)
    rows: list[Row] = []
    for scheme in PAPER_SCHEMES:
        for amplifier, style in (("linear", {"linestyle": "--", "marker": ""}), ("rapp", {})):
            points = study.curve(study.default, scheme, linear=amplifier == "linear")
            plotting.draw_ber(axes, points, None, **_STYLES.marked(scheme) | style)
            rows += [{"scheme": scheme, "amplifier": amplifier, **asdict(p)} for p in points]
    axes.set(ylim=(1e-7, 0.5), xlim=(0, 40.5))
    label(axes, "Eb/N0 (dB)", "Bit error rate")
    keys = _STYLES.keys(PAPER_SCHEMES, markers=True)
    unsure = [guide_key(kind, **style) for kind, style in plotting.UNSURE.items()]
    legend(
        figure, [*keys, guide_key("Rapp, 5 dB"), guide_key("no amplifier", linestyle="--"), *unsure]
    )
    return figure, rows


def band_edge(study: Study) -> Drawn:
    figure, (axes,) = new_figure()
    rows: list[Row] = []
    for scheme in PAPER_SCHEMES:
        hz, before_db, after_db = curves = psd_curves(*study.spectra(study.default, scheme))
        plotting.draw_psd(axes, hz, before_db, color=_STYLES.colour(scheme), dashes=(2, 6))
        plotting.draw_psd(axes, hz, after_db, color=_STYLES.colour(scheme))
        rows += curve_rows("psd", scheme, curves)
    axes.set(xlim=_BAND_EDGE_MHZ, ylim=(-50, 3))
    label(axes, "Offset from the carrier (MHz)", "PSD (dB from the in-band level)")
    keys = [guide_key("after the amplifier"), guide_key("before it", linestyle="--")]
    legend(figure, [*_STYLES.keys(PAPER_SCHEMES), *keys])
    return figure, rows


FIGURES = {
    "figure1_ccdf_redundancy": ccdf_by_redundancy,
    "figure2_ccdf_schemes": ccdf_by_scheme,
    "figure3_ber": ber,
    "figure4_psd": band_edge,
}
