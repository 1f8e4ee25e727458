"""Folded taps against the model's delays applied one by one, at the true frequencies."""

import numpy as np
import pytest
from numpy.polynomial import Chebyshev

from testbench.kernels.memory_polynomial import survey
from testbench.models import playback
from testbench.models.model import BUNDLED, AmplifierModel, load_model
from testbench.models.polynomial import Branch


def term_by_term(model, x, rate_hz, delayed):
    step, own = rate_hz / model.rate_hz, playback.own_delay_s(model, rate_hz) * rate_hz
    y = np.zeros(x.size, complex)
    for branch in model.branches:
        amplitude = np.minimum(np.abs(delayed(x, branch.envelope_lag * step)), 1)
        u = x / np.maximum(np.abs(x), 1) * Chebyshev.basis(branch.order, [0, 1])(amplitude)
        y += sum(
            tap * delayed(u, d * step - own)
            for d, tap in zip(branch.delays, branch.taps, strict=True)
        )
    return y


SAME_RATE = AmplifierModel(
    (Branch(0, 0, 2, (0.1, 1, 0.2j)), Branch(2, 0, 3, (-0.05,)), Branch(1, 2, 1, (0.02, 0.03j))),
    *(80e6, (-9e6, 9e6), 1, 1, 10),
)


@pytest.mark.parametrize("model", [*map(load_model, BUNDLED), SAME_RATE], ids=[*BUNDLED, "80 MS/s"])
@pytest.mark.parametrize("backoff_db", [3, 10, 22])
def test_an_oversampled_signal_needs_only_taps(
    noise, delayed, aclr_db, monkeypatch, model, backoff_db
):
    monkeypatch.delattr(playback._Spectral, "play")
    x = noise(2500) * 10 ** (-backoff_db / 20)
    found = playback.play(model, x.astype(np.complex64), 80e6).samples
    expected = term_by_term(model, x, 80e6, delayed)
    assert np.linalg.norm(found - expected) < 10 ** (-55 / 20) * np.linalg.norm(expected)
    assert aclr_db(found) == pytest.approx(aclr_db(expected), abs=0.03)


@pytest.mark.parametrize(("size", "kept"), [(0.02, 3), (200, 7)])
def test_lags_are_folded_only_where_their_terms_allow(noise, delayed, size, kept):
    """A sixth difference over the lags is just what interpolation between fewer would lose."""
    shares = zip(range(-6, 7, 2), (1, -6, 15, -20, 15, -6, 1), strict=True)
    branches = Branch(0, 0, 0, (1,)), *(Branch(4, lag, 0, (size * k / 20,)) for lag, k in shares)
    model, x = AmplifierModel(branches, 800e6, (-9e7, 9e7), 1, 1, 10), noise(2500) * 0.3
    assert playback._Folded(model, 80e6, narrow=True).lags.size == kept
    found = playback.play(model, x.astype(np.complex64), 80e6).samples
    expected = term_by_term(model, x, 80e6, delayed)
    assert np.linalg.norm(found - expected) < 10 ** (-55 / 20) * np.linalg.norm(expected)


@pytest.mark.parametrize("width", [0.3, 0.45, 0.8, 1])
def test_a_wide_signal_is_as_exact(noise, delayed, width):
    model, x = load_model("apa"), noise(1000, width) / 4
    found = playback.play(model, x.astype(np.complex64), 80e6).samples
    expected = term_by_term(model, x, 80e6, delayed)
    assert np.linalg.norm(found - expected) < 10 ** (-60 / 20) * np.linalg.norm(expected)


@pytest.mark.parametrize("cycles", [0.1, -0.3, 0.5])
def test_the_survey_of_a_tone(cycles):
    tone = np.exp(2j * np.pi * cycles * np.arange(4000))
    assert survey(1.01 * tone) == (4000, pytest.approx(np.sin(np.pi * cycles) ** 8, rel=0.01))
    assert survey(0.99 * tone)[0] == 0
