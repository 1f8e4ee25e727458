import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbench.recordings.resampling import filter_reach, looped, resample


def tone(frequency, times):
    return np.exp(2j * np.pi * frequency * times)


@given(
    step=st.sampled_from([0.21, 0.9999, 1.0, 1.0001, 1.25, 3.072, 40.3]),
    share=st.floats(-0.41, 0.41),
    fraction=st.floats(0, 1),
)
def test_a_tone_in_the_passband_is_interpolated_to_80_db(step, share, fraction):
    frequency, start = share / max(step, 1), filter_reach(step, 0.41) + fraction
    samples = tone(frequency, np.arange(int(2 * start + 200 * step) + 2))
    expected = tone(frequency, start + step * np.arange(200))
    assert np.abs(resample(samples, start, step, 200) - expected).max() < 1e-4


@pytest.mark.parametrize("share", [0.6, 0.75, 1.3])
def test_what_would_alias_into_the_passband_is_80_db_down(share):
    assert np.abs(resample(tone(share / 3.3, np.arange(2000)), 200, 3.3, 400)).max() < 1e-4


def test_dc_and_carrier_are_removed_before_filtering_across_pieces():
    times = np.arange(600_000)
    result = resample(tone(0.45, times) + 2j, 50.5, 1.0, 599_000, dc=2j, turn=0.1)
    assert np.abs(result - tone(0.35, 50.5 + times[:599_000])).max() < 1e-4


def test_a_periodic_input_has_no_ends():
    result = resample(tone(3 / 16, np.arange(16)), -5.3, 0.7, 100, periodic=True)
    assert np.abs(result - tone(3 / 16, -5.3 + 0.7 * np.arange(100))).max() < 1e-4


@given(first=st.integers(-30, 30), count=st.integers(0, 40))
def test_looped_is_indexing_modulo_the_period(first, count):
    expected = np.arange(first, first + count) % 7
    assert np.array_equal(looped(np.arange(7), first, first + count), expected)
