import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from instruments.errors import InputError
from instruments.limits import MARGIN_DB, Drive, Limits, plan_levels
from instruments.waveform import Waveform

STATED = {"max_device_input_dbm": 0, "max_analyzer_input_dbm": 10, "max_gain_db": 30}


def test_a_peak_between_samples_counts():
    # cos(pi n / 2 + pi / 4) is only ever sampled at 0.707 of its peak.
    drive = Drive.of(Waveform(np.cos(np.pi * np.arange(64) / 2 + np.pi / 4) + 0j, 1e6))
    assert (drive.crest_db, drive.overshoot_db) == pytest.approx((3.0103, 3.0103), abs=1e-3)


@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from([1e-30, 1.0, 1e30]))
def test_the_margin_covers_the_true_peak_at_any_scale(seed, count, scale):
    samples = np.random.default_rng(seed).standard_normal((count, 2)) @ [1, 1j]
    times = np.arange(100 * count) / 100
    series = np.exp(2j * np.pi * np.outer(times, np.fft.fftfreq(count))) @ np.fft.fft(samples)
    true_db = 10 * math.log10(np.max(np.abs(series / count) ** 2) / np.mean(np.abs(samples) ** 2))
    drive = Drive.of(Waveform((samples * scale).astype(np.complex64), 1e6))
    assert true_db - MARGIN_DB < drive.crest_db < true_db + 0.01
    assert drive.waveform.mean_power == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("samples", [[], [0, 0], [1, math.nan], [1, math.inf]])
def test_a_waveform_without_a_level_is_refused(samples):
    with pytest.raises(InputError):
        Drive.of(Waveform(np.array(samples, complex), 1e6))


@pytest.mark.parametrize(
    "change",
    [
        {"max_device_input_dbm": math.nan},
        {"max_analyzer_input_dbm": math.inf},
        {"max_gain_db": None},
        {"output_loss_db": -30},
    ],
)
def test_limits_that_could_never_trip_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        Limits(**STATED | change)


def test_levels_follow_the_losses_and_the_gain():
    plan = plan_levels(Limits(**STATED, input_loss_db=6, output_loss_db=25), -10, 1, -math.inf, 0)
    assert (plan.input_dbm, plan.peak_input_dbm, plan.peak_analyzer_dbm) == (-16, -5, 0)
    assert plan.allowed and plan.tone_input_dbm is None


def test_saturation_bounds_what_reaches_the_analyzer():
    levels = -20, -10, -math.inf, 0
    assert "max_analyzer_input_dbm" in plan_levels(Limits(**STATED), *levels).refusals[0]
    assert plan_levels(Limits(**STATED, max_device_output_dbm=9), *levels).allowed


def test_measured_excess_gain_counts_against_the_device_too():
    limits = Limits(**STATED, output_loss_db=60)
    assert plan_levels(limits, -15, -5, -math.inf, 4).allowed
    assert "max_device_input_dbm" in plan_levels(limits, -15, -5, -math.inf, 6).refusals[0]
