"""The same measurement through each rig and by direct simulation."""

from functools import cache

import pytest

import testbench as tb

RIGS = ["keysight", "rs", "pluto", "pluto+keysight", "pluto+rs"]
BLOCKS = 128


@cache
def schemes(nyquist_rate_hz):
    system = tb.System(nyquist_rate_hz=nyquist_rate_hz)
    return [
        tb.UwOfdmTransmitter(generator, reducer)
        for generator in (tb.plain(system), tb.prp(system))
        for reducer in (None, tb.Slm(), tb.Pts())
    ]


def rate_for(rig):
    return 5e6 if "pluto" in rig else 20e6


@pytest.mark.parametrize("rig", RIGS)
@pytest.mark.parametrize("backoff_db", [5, 8.5])
def test_aclr_agrees_for_all_six_schemes(emulated_amplifier, rig, backoff_db):
    device = tb.RappAmplifier(backoff_db=backoff_db)
    amplifier = emulated_amplifier(rig, device)
    for transmitter in schemes(rate_for(rig)):
        direct, measured = (
            tb.measure_aclr(tb.Bench(transmitter, stage), blocks=BLOCKS)
            for stage in (device, amplifier)
        )
        assert measured.lower_db == pytest.approx(direct.lower_db, abs=0.3)
        assert measured.upper_db == pytest.approx(direct.upper_db, abs=0.3)


@pytest.mark.parametrize("rig", RIGS)
def test_a_clean_link_has_no_bit_errors(emulated_amplifier, rig):
    amplifier = emulated_amplifier(rig, tb.LinearAmplifier())
    for transmitter in schemes(rate_for(rig)):
        found = tb.measure_distortion(tb.Bench(transmitter, amplifier), blocks=32)
        assert found.bits > 4000 and found.errors == 0
        assert found.evm.value < -45
