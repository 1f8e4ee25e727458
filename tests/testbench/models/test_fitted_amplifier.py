import dataclasses
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Chebyshev
from scipy.signal import resample

from instruments.errors import InputError
from instruments.waveform import Waveform
from testbench.models.model import BUNDLED, AmplifierModel, load_model
from testbench.models.playback import own_delay_s
from testbench.models.polynomial import Branch
from testbench.roles import fitted
from testbench.roles.fitted import FittedAmplifier
from testbench.roles.transmitters import UwOfdmTransmitter

bundled = pytest.mark.parametrize("model", list(map(load_model, BUNDLED)), ids=BUNDLED)


def plain_formula(model, x):
    x = x / np.maximum(np.abs(x), 1)
    y = np.zeros(x.size, complex)
    for branch in model.branches:
        gain = Chebyshev.basis(branch.order, domain=[0, 1])(np.abs(x))
        for delay, tap in enumerate(branch.taps, branch.first_delay):
            y += tap * np.roll(x, delay) * np.roll(gain, delay + branch.envelope_lag)
    return y


def error_db(actual, expected):
    return 20 * np.log10(np.linalg.norm(actual - expected) / np.linalg.norm(expected) + 1e-20)


def small_model(*branches, rate_hz=80e6, band_hz=(-9e6, 9e6)):
    return AmplifierModel(branches or (Branch(0, 0, 0, (1,)),), rate_hz, band_hz, 1, 1, 10)


def frame(shaping):
    bits = np.random.default_rng(0).integers(0, 2, (128, 144))
    return UwOfdmTransmitter(shaping=shaping).transmit(bits).waveform


@bundled
@pytest.mark.parametrize(("rate_hz", "backoff_db"), [(80e6, 7), (80e6, 20), (20e6, 10)])
def test_it_matches_the_plain_formula_at_the_models_rate(
    noise, delayed, aclr_db, model, rate_hz, backoff_db
):
    x = noise(1000)
    fast = resample(x, round(x.size * model.rate_hz / rate_hz)) * 10 ** (-backoff_db / 20)
    expected = resample(plain_formula(model, fast), x.size)
    expected = delayed(expected, -own_delay_s(model, rate_hz) * rate_hz)
    output = FittedAmplifier(model, backoff_db).amplify(Waveform(x, rate_hz)).samples
    assert error_db(output, expected) < -50  # what is left is aliasing at the waveform's rate
    assert aclr_db(output) == pytest.approx(aclr_db(expected), abs=0.1)


branches = st.builds(
    Branch,
    order=st.integers(0, 12),
    envelope_lag=st.integers(-5, 5),
    first_delay=st.integers(-9, 9),
    taps=st.lists(st.complex_numbers(max_magnitude=0.05), min_size=1, max_size=4).map(tuple),
)


@given(extra=st.lists(branches, max_size=6), size=st.sampled_from([1, 7, 256, 257, 1030]))
def test_any_model_is_exact_at_its_own_rate(noise, delayed, extra, size):
    model = small_model(Branch(0, 0, 3, (1,)), *extra)
    x = noise(size, width=1)
    expected = delayed(plain_formula(model, x * 10**-0.2), -own_delay_s(model, 80e6) * 80e6)
    assert error_db(FittedAmplifier(model, 4).amplify(Waveform(x, 80e6)).samples, expected) < -70


@pytest.mark.parametrize("rate_hz", [20e6, 80e6, 333e6])
def test_the_models_own_delay_is_removed(noise, rate_hz):
    model = small_model(Branch(0, 0, 11, (1,)), rate_hz=400e6)
    x = noise(256)
    output = FittedAmplifier(model, 20).amplify(Waveform(x, rate_hz))
    assert error_db(output.samples, 0.1 * x) < -100


@bundled
def test_back_off_is_only_a_scale_on_the_input(model):
    x = frame("filtered")
    backed_off = FittedAmplifier(model, 16).amplify(x)
    scaled = FittedAmplifier(model, 10).amplify(Waveform(x.samples * 10**-0.3, x.rate_hz))
    assert error_db(backed_off.samples, scaled.samples) < -100
    assert (scaled.samples.shape, scaled.samples.dtype) == (x.samples.shape, np.complex64)
    assert (scaled.rate_hz, scaled.dispersive, scaled.power_unit) == (x.rate_hz, True, "dB")


@bundled
def test_a_tone_rises_smoothly_to_the_largest_output_and_stays_there(model):
    amplifier = FittedAmplifier(model, 0)
    inputs = [*np.linspace(0, 1, 41), 1.001, 2, 1e6]
    outputs = [abs(amplifier.amplify(Waveform(np.full(256, a), 80e6)).samples[0]) for a in inputs]
    steps = np.diff(outputs)
    assert outputs[0] == 0 and np.all(steps[:40] > 0) and np.all(np.abs(steps[40:]) < 1e-5)
    assert 20 * np.log10(outputs[-1]) == pytest.approx(0, abs=0.4)


@bundled
def test_aclr_improves_with_every_step_of_back_off(aclr_db, model):
    x = frame("filtered")
    aclr = [aclr_db(FittedAmplifier(model, b).amplify(x).samples) for b in range(0, 41, 2)]
    assert np.all(np.diff(aclr) > 0)


@bundled
def test_block_shaping_keeps_its_own_leakage_at_low_drive(aclr_db, model):
    x = frame("block")
    output = FittedAmplifier(model, 25).amplify(x)
    assert aclr_db(output.samples) == pytest.approx(aclr_db(x.samples), abs=0.6)


@bundled
@pytest.mark.parametrize("rate_hz", [80e6, 900e6, 5e9])
def test_white_noise_at_any_rate_and_drive_stays_bounded(noise, model, rate_hz):
    x = Waveform(noise(4096, width=1), rate_hz)
    gain_db = 10 * np.log10(FittedAmplifier(model, 20).amplify(x).mean_power) + 20
    assert gain_db == pytest.approx(2, abs=1)  # both have about 2 dB of compression at the top
    assert FittedAmplifier(model, -30).amplify(x).peak_power < 3


def test_shares_outside_the_range_and_band(noise):
    x = Waveform(noise(1 << 16, width=0.45), 80e6)  # 36 MHz wide, against the model's 18
    output = FittedAmplifier(small_model(rate_hz=400e6), 3).amplify(x)
    assert output.readings["outside_range_share"] == pytest.approx(np.exp(-(10**0.3)), abs=0.005)
    assert output.readings["outside_band_share"] == pytest.approx(0.5, abs=0.01)
    assert output.notes == (fitted.OUTSIDE_RANGE, fitted.OUTSIDE_BAND)


@pytest.mark.parametrize(("rate_hz", "notes"), [(40e6, (fitted.RATE_TOO_LOW,)), (61.44e6, ())])
def test_a_model_too_slow_for_the_adjacent_channels_says_so(rate_hz, notes):
    assert FittedAmplifier(small_model(rate_hz=rate_hz)).amplify(frame("filtered")).notes == notes


def test_it_is_a_small_value():
    amplifier = FittedAmplifier(load_model("apa"))
    amplifier.amplify(frame("filtered"))
    assert amplifier.backoff_db == pytest.approx(10, abs=0.05)
    assert dataclasses.replace(amplifier, backoff_db=0).backoff_db == 0
    stored = pickle.dumps(amplifier)
    assert pickle.loads(stored) == amplifier and len(stored) < 20_000


@pytest.mark.parametrize("backoff_db", [float("nan"), float("inf"), -500])
def test_an_impossible_back_off_is_refused(backoff_db):
    with pytest.raises(InputError, match="backoff_db"):
        FittedAmplifier(small_model(), backoff_db)
