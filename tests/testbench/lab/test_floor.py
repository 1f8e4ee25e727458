"""A rig's own faults: the bounds that its floor gives, and a compressing analyzer."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import testbench as tb
from instruments.emulators.impairments import Impairments
from testbench.lab import compression
from testbench.lab.floor import Floor

BLOCKS = 32


def inside(value, bounds):
    low, high = bounds
    return (low is None or low <= value) and (high is None or value <= high)


@given(st.floats(20, 70), st.floats(35, 70), st.floats(0, 2 * math.pi))
def test_the_bounds_hold_at_any_phase_between_rig_and_device(true_db, floor_db, phase):
    leakage = abs(10 ** (-true_db / 20) + 10 ** (-floor_db / 20) * np.exp(1j * phase)) + 1e-12
    read_db, floor = -20 * math.log10(leakage), Floor(floor_db, -floor_db)
    assert inside(true_db, floor.aclr_bounds(read_db, 0))
    assert inside(-true_db, floor.evm_bounds(-read_db, 0))


def test_the_bounds_are_no_wider_than_the_amplitudes_make_them():
    assert Floor(60).aclr_bounds(40, 0) == pytest.approx((39.172, 40.915), abs=1e-3)
    assert Floor(66, analyzer_dbm=6.0).aclr_bounds(40, 0) == Floor(60).aclr_bounds(40, 0)
    assert Floor(60).aclr_bounds(60, 0) == (pytest.approx(53.98, abs=0.01), None)
    assert Floor(60).evm_bounds(-30, 0) is None


class Levelled:
    """A device driven as a rig drives it: each frame at exactly the mean power."""

    def __init__(self, device):
        self.device = device

    def amplify(self, waveform):
        samples = waveform.samples / math.sqrt(waveform.mean_power)
        return self.device.amplify(tb.Waveform(samples, waveform.rate_hz))


def transmitters(rig):
    system = tb.System(nyquist_rate_hz=5e6 if "pluto" in rig else 20e6)
    plain, precoded = tb.plain(system), tb.prp(system)
    return tb.UwOfdmTransmitter(plain), tb.UwOfdmTransmitter(precoded, tb.Pts())


def measure(transmitter, amplifier):
    return tb.measure_distortion(tb.Bench(transmitter, amplifier), blocks=BLOCKS)


@pytest.mark.parametrize(
    ("rig", "third_order"), [("pluto", 1), ("exa", -1), ("rs", 1j), ("pluto+rs", -1)]
)
def test_the_devices_true_figures_lie_within_the_bounds(emulated_rig, rig, third_order):
    served, schemes = emulated_rig(f"{rig}-impaired"), transmitters(rig)
    path, errors_db = served.path, []
    path.source_impairments = Impairments(intercept_db=-4, third_order=third_order)
    device, loss_db = path.device, path.output_loss_db
    path.device, path.output_loss_db = lambda wave: wave, 5.0
    cabled = served.settings.model_copy(update={"output_loss_db": 5.0, "max_gain_db": 0.0})
    with tb.open_hardware(cabled) as cable:
        through = measure(schemes[0], cable)
    figures = through.spectrum.worst.value, through.evm.value, through.output_power_db
    floor = replace(Floor(output_loss_db=5.0).measured(*figures, 0.0), output_loss_db=loss_db)
    assert 40 < floor.aclr_db < 60 and -44 < floor.evm_db < -38
    path.device, path.output_loss_db = device, loss_db
    with tb.open_hardware(served.settings) as amplifier:
        for transmitter, backoff_db in zip([*schemes] * 2, (6, 8, 14, 11), strict=True):
            true = measure(transmitter, Levelled(tb.RappAmplifier(backoff_db=backoff_db)))
            read = measure(transmitter, amplifier.at_backoff(backoff_db))
            own, level_dbm = read.conditions.readings.get, read.output_power_db
            for side in ("lower_db", "upper_db"):
                figure_db = getattr(read.spectrum, side)
                bounds = floor.aclr_bounds(figure_db, level_dbm, own("compression_aclr_db"))
                assert inside(getattr(true.spectrum, side), bounds)
            bounds = floor.evm_bounds(read.evm.value, level_dbm, own("compression_evm_db"))
            assert inside(true.evm.value, bounds)
            errors_db.append(abs(read.spectrum.lower_db - true.spectrum.lower_db))
    assert max(errors_db) > 1


@pytest.mark.parametrize(("rig", "third_order"), [("keysight", 1), ("rs", -1)])
def test_a_compressing_analyzer_is_found_and_backed_off(
    emulated_rig, monkeypatch, rig, third_order
):
    device, plain = tb.RappAmplifier(backoff_db=8), transmitters(rig)[0]
    served, true_db = emulated_rig(rig, device), measure(plain, Levelled(device)).spectrum.lower_db
    served.path.analyzer_impairments = Impairments(0, -200, 0, -14, third_order)
    with tb.open_hardware(served.settings) as amplifier:
        found = measure(plain, amplifier)
    assert compression.ATTENUATED in found.conditions.notes
    error_db = abs(found.spectrum.lower_db - true_db)
    assert error_db < (0.4 if compression.COMPRESSING in found.conditions.notes else 0.2)
    monkeypatch.setattr(compression, "_MOST_STEPS", 0)
    with tb.open_hardware(served.settings) as amplifier:
        assert abs(measure(plain, amplifier).spectrum.lower_db - true_db) > 1


def test_a_clean_check_does_not_cover_a_coarse_attenuators_next_step(emulated_rig, noise):
    served = emulated_rig("exa", tb.LinearAmplifier())
    with tb.open_hardware(served.settings) as amplifier:
        assert not amplifier.at_backoff(5).amplify(noise()).notes
        served.path.analyzer_impairments = Impairments(0, -200, 0, -10)
        assert compression.ATTENUATED in amplifier.at_backoff(7.5).amplify(noise()).notes


def test_compression_that_cannot_be_escaped_is_flagged_and_bounded(emulated_rig):
    device, plain = tb.RappAmplifier(backoff_db=13), transmitters("pluto")[0]
    served = emulated_rig("pluto", device)
    served.path.analyzer_impairments = Impairments(0, -200, 0, -22)
    with tb.open_hardware(served.settings) as amplifier:
        found = measure(plain, amplifier)
    true_db, own_db = measure(plain, Levelled(device)).spectrum.lower_db, found.conditions.readings
    assert compression.COMPRESSING in found.conditions.notes
    assert not inside(true_db, Floor(60).aclr_bounds(found.spectrum.lower_db, 0))
    assert inside(
        true_db, Floor(60).aclr_bounds(found.spectrum.lower_db, 0, own_db["compression_aclr_db"])
    )


def test_a_sound_analyzer_is_checked_once_and_nothing_is_said(emulated_rig, noise):
    served = emulated_rig("rs")
    with tb.open_hardware(served.settings) as amplifier:
        amplifier.amplify(noise())
        served.faults.watch()
        outputs = [amplifier.at_backoff(db).amplify(noise(seed=db)) for db in (5, 3, 12)]
    assert [message.text for message in served.faults.messages].count("OUTP1 ON") == 3
    assert not any(output.notes or "compression_aclr_db" in output.readings for output in outputs)


def test_an_analyzer_with_no_range_to_spare_is_said_to_be_unchecked(emulated_rig, noise):
    served = emulated_rig("rs+pluto", tb.LinearAmplifier())
    served.path.output_loss_db = 12.0
    settings = served.settings.model_copy(update={"output_loss_db": 12.0, "max_gain_db": 30.0})
    with tb.open_hardware(settings) as amplifier:
        assert compression.UNCHECKED in amplifier.amplify(noise()).notes
