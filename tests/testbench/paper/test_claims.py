import math

import pytest

from testbench.measurements.ber import BerPoint
from testbench.measurements.statistics import Estimate
from testbench.paper.claims import verdict
from testbench.paper.study import ebn0_for


@pytest.mark.parametrize(
    ("second", "expected", "case"),
    [
        (Estimate(1.3, 1.2, 1.4), "holds", "b"),
        (Estimate(1.4, 1.2, 1.6), "unsettled", "b"),
        (Estimate(1.6, 1.4, 1.8), "unsettled", "b"),
        (Estimate(None), "unsettled", "b"),
        (Estimate(0.3, 0.2, 0.4), "does not hold", "b"),
        (Estimate(1.0, 0.9, 1.1), "holds", "a"),
    ],
)
def test_a_verdict_follows_from_the_intervals(second, expected, case):
    found = verdict({"a": Estimate(1.1, 1.0, 1.2), "b": second}, (0.5, 1.5))
    assert (found["verdict"], found["deciding_case"]) == (expected, case)


def test_a_crossing_is_interpolated_on_the_log_scale():
    rates = {x: 10 ** (-x / 4) for x in range(0, 41, 5)}
    points = tuple(BerPoint(x, y, y / 2, y * 2, 1, 1, None, True) for x, y in rates.items())
    found, shift = ebn0_for(points, 1e-7), 4 * math.log10(2)
    assert (found.low, found.value, found.high) == pytest.approx((28 - shift, 28, 28 + shift))
    assert ebn0_for(points, 1e-12).value is None
