from testbench.measurements.ber import BerPoint
from testbench.reports.palette import Palette
from testbench.reports.plotting import draw_ber, new_figure


def point(ebn0_db, ber, low, high, converged=False, below=False):
    return BerPoint(ebn0_db, ber, low, high, 1000, 10, None, converged, below)


def test_a_curve_ends_at_its_first_bound():
    points = [
        point(10, 1e-2, 0.95e-2, 1.05e-2, converged=True),
        point(20, 1e-4, 0.8e-4, 1.3e-4),
        point(30, 2e-7, 6e-9, 8e-6),
        point(40, 0, 0, 7e-6),
    ]
    _, (axes,) = new_figure()
    assert draw_ber(axes, points, color="k", marker="o") == {"not converged", "upper bound"}
    joined = [list(line.get_xdata()) for line in axes.lines if line.get_linestyle() == "-"]
    bounds = [tuple(*line.get_xydata()) for line in axes.lines if line.get_marker() == "v"]
    assert (joined, bounds) == ([[10, 20]], [(30, 8e-6)])


def test_no_two_schemes_look_alike():
    names = ["mine", "prp", *map(str, range(61)), "none"]
    palette = Palette(names)
    assert len({tuple(palette.line(name).values()) for name in names}) == 64
    assert palette.line("prp") == Palette(["prp"]).line("prp")
