import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erfc

import testbench as tb


def textbook_ebn0_db(ber):
    """Of Gray 16-QAM on AWGN."""

    def error(db):
        q = [erfc(k * np.sqrt(0.4 * 10 ** (db / 10))) / 2 for k in (1, 3, 5)]
        return (3 * q[0] + 2 * q[1] - q[2]) / 4 - ber

    return brentq(error, 0, 20)


@pytest.mark.parametrize(("ber", "method"), [(1e-3, "count"), (1e-2, "semi-analytic")])
def test_on_awgn_it_charges_just_the_rate_the_prefix_and_the_side_bits(ber, method):
    schemes = {name: name for name in ("none", "pts", "cp-ofdm")}
    options = {"aclr_target_db": 60, "backoffs_db": [10, 18], "link_ber": ber, "method": method}
    found = tb.compare(
        schemes, channel=tb.AwgnChannel(), measurements="sweep", blocks=256, **options
    )
    none, pts, cp = found.sweep.values()
    low, high = none.required_ebn0_interval_db
    assert low - 0.02 < textbook_ebn0_db(ber) < high + 0.02
    assert pts.power_gain_db - pts.link_gain_db == pytest.approx(10 * np.log10(150 / 144), abs=0.1)
    charged_db = 10 * np.log10(52 / 45) + 10 * np.log10(80 / 64)
    assert cp.power_gain_db - cp.link_gain_db == pytest.approx(charged_db, abs=0.12)


def test_above_an_error_floor_there_is_none():
    options = {"aclr_target_db": 22, "backoffs_db": [-2, 6], "blocks": 64, "measurements": "sweep"}
    found = tb.compare({"none": "none"}, **options)
    assert (found.sweep["none"].status, found.sweep["none"].link_gain_db) == ("met", None)
    assert "error floor" in found.notes[-1]
