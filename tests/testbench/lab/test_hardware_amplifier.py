import copy
import math
import pickle

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from instruments import own_emulators
from instruments.errors import InputError, InstrumentError
from instruments.waveform import Waveform
from testbench.lab.amplifier import EXCESS_GAIN
from testbench.lab.ranging import correlated_power
from testbench.lab.rig import open_hardware
from testbench.roles.amplifiers import LinearAmplifier, RappAmplifier

RIGS = ["keysight", "rs", "pluto"]


def db(ratio):
    return 10 * math.log10(ratio)


@pytest.mark.parametrize("rig", RIGS)
@pytest.mark.parametrize("samples", [256, 4096])
def test_the_output_is_the_plain_formula_in_milliwatts(emulated_amplifier, noise, rig, samples):
    sent = noise(samples)
    output = emulated_amplifier(rig, RappAmplifier(knee=2, backoff_db=9)).amplify(sent)
    x = sent.samples * 10 ** (-9 / 20)
    expected = x / (1 + np.abs(x) ** 4) ** 0.25 * 10 ** ((-25 + 30) / 20)
    assert db(np.sum(np.abs(output.samples - expected) ** 2) / np.sum(np.abs(expected) ** 2)) < -45
    assert (output.origin, output.power_unit, output.dispersive) == ("emulated", "dBm", True)
    readings = output.readings
    assert readings["input_dbm"] == -34
    assert readings["gain_db"] == pytest.approx(db(np.mean(np.abs(expected) ** 2)) + 34, abs=0.03)
    assert readings["peak_input_dbm"] == pytest.approx(-34 + db(sent.peak_power), abs=0.25)
    assert sum("uncalibrated" in note for note in output.notes) == (2 if rig == "pluto" else 0)


@pytest.mark.parametrize("rig", RIGS)
def test_every_waveform_drives_at_the_same_mean_power(emulated_rig, noise, rig):
    served, plain = emulated_rig(rig), noise().samples
    clipped = plain / np.maximum(np.abs(plain), 0.7)
    device, powers = served.path.device, []
    served.path.device = lambda wave: powers.append(wave.mean_power) or device(wave)
    with open_hardware(served.settings) as amplifier:
        amplifier.amplify(noise(seed=1))  # a Pluto calibrates the first time
        for samples in (plain, 1e-6 * plain, 1e6 * clipped):
            powers.clear()
            amplifier.amplify(Waveform(samples, 20e6))
            assert db(max(powers)) == pytest.approx(-30, abs=0.02)
            assert not served.path.rf_on


@pytest.mark.parametrize("rig", [*RIGS, "pluto+rs", "rs+pluto"])
def test_the_emulated_limits_allow_a_hard_sweep_and_no_more(emulated_amplifier, rig):
    amplifier = emulated_amplifier(rig, LinearAmplifier())
    peaky = Waveform(np.fft.ifft(np.arange(256) < 20), 20e6)  # 13 dB
    assert amplifier.at_backoff(-3).plan(peaky).allowed
    assert not amplifier.at_backoff(-15).plan(peaky).allowed


def test_each_sweep_step_is_checked_and_shares_the_connections(emulated_rig, noise):
    served = emulated_rig("keysight")
    served.faults.watch()
    with open_hardware(served.settings) as amplifier:
        sibling = amplifier.at_backoff(0)
        assert sibling.amplify(noise()).readings["input_dbm"] == -25
        with pytest.raises(InputError, match="max_device_input_dbm = -5"):
            amplifier.at_backoff(-15).amplify(noise())
        assert amplifier.amplify(noise()).readings["input_dbm"] == -30
    assert (amplifier.backoff_db, sibling.backoff_db) == (5, 0)
    assert served.path.greatest_device_dbm < -5
    assert [message.text for message in served.faults.messages].count("*IDN?") == 2
    assert served.source.uploads == 1


def test_a_drive_in_dbm_has_no_backoff(emulated_rig, noise):
    stated = {"saturation_input_dbm": None, "backoff_db": None, "drive_dbm": -33.0}
    with open_hardware(emulated_rig("rs").settings.model_copy(update=stated)) as amplifier:
        assert amplifier.backoff_db is None
        assert amplifier.amplify(noise()).readings["input_dbm"] == -33
        with pytest.raises(InputError, match="saturation_input_dbm"):
            amplifier.at_backoff(3)


def test_unarmed_it_plans_but_touches_nothing(emulated_rig, noise):
    served = emulated_rig("rs")
    own_emulators.remove(served.source.address)
    served.faults.watch()
    with open_hardware(served.settings) as amplifier:
        plan = amplifier.plan(noise())
        for measure in (amplifier.amplify, amplifier.cross_check):
            with pytest.raises(InputError, match="--arm"):
                measure(noise())
    assert (plan.allowed, plan.source_dbm, plan.input_dbm) == (True, -24, -30)
    assert served.faults.messages == []
    with open_hardware(served.settings, armed=True) as amplifier:
        assert amplifier.amplify(noise()).origin == "emulated"


@pytest.mark.parametrize("real", [("source",), ("source", "analyzer")])
def test_only_two_real_identities_make_a_hardware_result(emulated_rig, real):
    served = emulated_rig("rs")
    for emulator in (getattr(served, role) for role in real):
        emulator.identity = emulator.identity.replace("EMULATED", "101234")
    with open_hardware(served.settings) as amplifier:
        assert amplifier.origin == ("hardware" if len(real) == 2 else "emulated")


@pytest.mark.parametrize(
    ("rig", "rate_hz", "oversampling", "words"),
    [
        ("rs", 60e6, 3, "take 58 MHz.*records 48 MHz. Oversample"),
        ("rs+pluto", 40e6, 4, "take 29 MHz.*records 20 MHz. Use a narrower"),
        ("pluto+rs", 80e6, 4, "source's sample rate"),
    ],
)
def test_both_adjacent_channels_must_fit(
    emulated_amplifier, noise, rig, rate_hz, oversampling, words
):
    with pytest.raises(InputError, match=words):
        emulated_amplifier(rig, oversampling=oversampling).amplify(noise(rate_hz=rate_hz))


def test_a_missing_attenuator_is_found_before_it_does_harm(emulated_rig, noise):
    served = emulated_rig("rs", LinearAmplifier())
    believed = served.settings.model_copy(
        update={"output_loss_db": 30.0, "max_analyzer_input_dbm": -10.0}
    )
    with open_hardware(believed) as amplifier:
        assert amplifier.plan(noise()).allowed
        with pytest.raises(InputError, match=r"17\.0 dB of gain that was measured"):
            amplifier.amplify(noise())
    assert served.path.greatest_analyzer_dbm < -10


def test_even_the_probe_is_harmless_without_a_large_attenuator(emulated_rig, noise):
    served = emulated_rig("keysight", LinearAmplifier())
    believed = served.settings.model_copy(
        update={"output_loss_db": 40.0, "max_analyzer_input_dbm": -25.0}
    )
    with open_hardware(believed) as amplifier, pytest.raises(InputError, match="that was measured"):
        amplifier.amplify(noise())
    assert -60 < served.path.greatest_analyzer_dbm < -25


@pytest.mark.parametrize(("limit_dbm", "words"), [(-22, "received peaks"), (-12, "weak probe")])
def test_a_probe_past_a_stated_power_stops_before_full_drive(emulated_rig, noise, limit_dbm, words):
    served = emulated_rig("keysight", LinearAmplifier())
    believed = served.settings.model_copy(
        update={"max_device_output_dbm": -15.0, "max_analyzer_input_dbm": limit_dbm}
    )
    with open_hardware(believed) as amplifier, pytest.raises(InstrumentError, match=words):
        amplifier.amplify(noise())
    assert served.path.device_input_dbm == pytest.approx(-50, abs=0.1)


def test_an_understated_gain_within_the_limits_is_noted(emulated_rig, noise):
    understated = emulated_rig("keysight").settings.model_copy(update={"max_gain_db": 25.0})
    with open_hardware(understated) as amplifier:
        assert EXCESS_GAIN in amplifier.amplify(noise()).notes


@pytest.mark.parametrize("rig", RIGS)
def test_an_overload_raises_the_range_and_spoils_nothing(emulated_rig, noise, rig):
    served = emulated_rig(rig, LinearAmplifier(backoff_db=15))
    with open_hardware(served.settings) as amplifier:
        before = amplifier.amplify(noise())
        served.path.output_loss_db -= 14
        after = amplifier.amplify(noise())
    error = after.samples * 10 ** (-14 / 20) - before.samples
    assert db(np.mean(np.abs(error) ** 2) / before.mean_power) < -40


@pytest.mark.parametrize(("gain_db", "words"), [(33, "received peaks of"), (50, "overloaded even")])
def test_too_much_power_at_the_analyzer_stops_the_run(emulated_rig, noise, gain_db, words):
    served = emulated_rig("keysight", LinearAmplifier())
    with open_hardware(served.settings) as amplifier:
        amplifier.amplify(noise())
        served.path.output_loss_db -= gain_db
        with pytest.raises(InstrumentError, match=words):
            amplifier.amplify(noise())
        assert not served.path.rf_on and not amplifier.plan(noise()).allowed


@pytest.mark.parametrize("rig", RIGS)
def test_a_loose_cable_gets_a_wiring_hint_and_can_be_mended(emulated_rig, noise, rig):
    served = emulated_rig(rig, LinearAmplifier())
    with open_hardware(served.settings) as amplifier:
        served.path.output_loss_db += 150
        with pytest.raises(InstrumentError, match="Check the cables"):
            amplifier.amplify(noise(1024))
        served.path.output_loss_db -= 150
        assert amplifier.amplify(noise(1024)).readings["gain_db"] == pytest.approx(30, abs=0.03)


@pytest.mark.parametrize("rig", ["keysight", "rs"])
def test_the_cross_check_agrees_with_the_capture(emulated_amplifier, noise, rig):
    amplifier, sent = emulated_amplifier(rig), noise(16384)
    power = np.abs(np.fft.fft(amplifier.amplify(sent).stream, norm="forward")) ** 2
    where = np.fft.fftfreq(power.size, 1 / sent.rate_hz)
    lower, main, upper = (db(power[np.abs(where - f) < 2.25e6].sum()) for f in (-5e6, 0, 5e6))
    check = amplifier.cross_check(sent)
    assert (check.channel_dbm, check.aclr_lower_db, check.aclr_upper_db) == pytest.approx(
        (main, main - lower, main - upper), abs=0.1
    )
    trace = check.trace
    bins = np.diff(trace.frequencies_hz)[0] / trace.resolution_hz
    assert db(np.sum(10 ** (trace.levels_dbm / 10)) * bins) == pytest.approx(
        db(power.sum()), abs=0.1
    )


def test_a_pluto_has_no_cross_check(emulated_amplifier, noise):
    assert emulated_amplifier("pluto").cross_check(noise()) is None


def test_captures_are_handed_over_at_the_devices_ports(emulated_rig, noise):
    seen = []
    with open_hardware(
        emulated_rig("rs").settings, on_capture=lambda *all: seen.append(all)
    ) as amp:
        output = amp.amplify(noise())
    [(sent, raw, aligned)] = seen
    assert aligned is output and sent.samples.shape == output.samples.shape
    assert db(sent.mean_power) == pytest.approx(-30, abs=1e-3)
    assert raw.stream.size > sent.stream.size
    assert db(raw.mean_power) == pytest.approx(output.readings["output_dbm"], abs=0.1)


def test_it_cannot_be_sent_to_a_worker(emulated_amplifier):
    amplifier = emulated_amplifier("rs")
    for duplicate in (pickle.dumps, copy.deepcopy):
        with pytest.raises(TypeError, match="one process"):
            duplicate(amplifier)


def test_the_simulated_devices_own_error_comes_through(noise):
    from testbench.lab.rig import emulated_rig

    class Choosy:
        def amplify(self, waveform):
            if waveform.rate_hz > 20e6:
                raise InputError("too fast for me")
            return waveform

    with (
        pytest.raises(InputError, match="too fast for me"),
        emulated_rig("rs", Choosy()) as served,
        open_hardware(served.settings) as amplifier,
    ):
        amplifier.amplify(noise(rate_hz=80e6))


@pytest.mark.parametrize(("rig", "damage_dbm"), [("rs+pluto", 2.5), ("rs", 30)])
def test_an_analyzers_damage_level_binds_whatever_the_bench_says(
    emulated_rig, noise, rig, damage_dbm
):
    bold = {"max_analyzer_input_dbm": 60.0, "output_loss_db": 0.0, "max_gain_db": damage_dbm + 25.0}
    served = emulated_rig(rig)
    with open_hardware(served.settings.model_copy(update=bold)) as amplifier:
        assert amplifier.at_backoff(15).plan(noise()).allowed
        with pytest.raises(InputError, match=f"own damage level of {damage_dbm:g} dBm"):
            amplifier.amplify(noise())
    assert served.path.greatest_device_dbm == -math.inf


@pytest.mark.parametrize(("stated_db", "refused"), [(30.0, False), (25.0, True)])
def test_a_weak_probes_noise_is_not_gain_but_gain_still_is(emulated_rig, noise, stated_db, refused):
    served = emulated_rig("pluto", LinearAmplifier(backoff_db=10))
    served.path.input_loss_db, served.path.output_loss_db = 20.0, 41.0
    bench = {"input_loss_db": 20.0, "output_loss_db": 40.0, "max_device_input_dbm": -12.0}
    believed = served.settings.model_copy(update=bench | {"max_gain_db": stated_db})
    with open_hardware(believed) as amplifier:
        if refused:
            with pytest.raises(InputError, match=r"includes (3\.[89]|4\.[0-2]) dB of gain"):
                amplifier.amplify(noise())
            assert served.path.device_input_dbm < -80
        else:
            assert amplifier.amplify(noise()).readings["gain_db"] == pytest.approx(29, abs=0.1)


@given(
    st.floats(-100e3, 100e3), st.integers(0, 4095), st.sampled_from([256, 4096]), st.floats(-12, 20)
)
@settings(max_examples=12, suppress_health_check=list(HealthCheck))
def test_correlation_finds_a_loops_power_under_noise(noise, offset_hz, delay, samples, snr_db):
    sent, n = noise(samples), np.arange(8192)
    hiss = np.random.default_rng(delay).standard_normal((n.size, 2)) @ [1, 1j] / np.sqrt(2)
    heard = sent.stream.take(n + delay, mode="wrap") * np.exp(2j * np.pi * offset_hz / 20e6 * n)
    capture = Waveform(heard * 10 ** (snr_db / 20) + hiss, 20e6)
    assert db(correlated_power(sent, capture, 2.4e9)) == pytest.approx(snr_db, abs=0.8)
