"""Channels, masks, the sweep's several targets, and the BER at which a curve stops."""

import numpy as np
import pytest

import testbench as tb
from testbench.kernels.randomness import random_bits
from testbench.measurements.mask import load_mask

BENCH = tb.Bench(tb.UwOfdmTransmitter(tb.prp()))


def output_spectrum(bench, blocks):
    bits = random_bits(0, blocks, bench.transmitter.format.bits_per_block)
    y = bench.amplifier.amplify(bench.transmitter.transmit(bits).waveform)
    return np.fft.fftfreq(y.stream.size, 1e6 / y.rate_hz), np.abs(np.fft.fft(y.stream)) ** 2


def plan(carriers, edge, rate_hz):
    zeros = [0, *range(edge + 1, carriers - edge)]
    system = tb.System(carriers, carriers // 16, zero_carriers=zeros, nyquist_rate_hz=rate_hz)
    return tb.Bench(tb.CpOfdmTransmitter(system))


def test_a_standards_own_channels_are_the_plain_sums():
    lte = plan(128, 37, 15.36e6)
    mhz, power = output_spectrum(lte, 64)
    expected = power[np.abs(mhz) <= 4.5].sum() / power[np.abs(mhz - 10) <= 4.5].sum()
    found = tb.measure_distortion(lte, blocks=64, bandwidth_hz=9e6, offset_hz=10e6)
    assert found.spectrum.upper_db == pytest.approx(10 * np.log10(expected), abs=0.02)
    assert not found.conditions.notes
    assert "well inside" in tb.measure_distortion(lte, blocks=16).conditions.notes[0]


def test_channels_that_cut_the_carriers_are_warned_of():
    wifi = plan(128, 61, 20e6)
    assert "cuts its used carriers" in tb.measure_distortion(wifi, blocks=16).conditions.notes[0]
    assert not tb.measure_distortion(wifi, blocks=16, bandwidth_hz=20e6).conditions.notes


def test_the_mask_margin_is_the_plain_formula():
    mhz, power = output_spectrum(BENCH, 512)
    order = np.argsort(mhz)
    level = 10 * np.log10(np.convolve(power[order], np.ones(164), "same"))
    limit = np.interp(np.abs(mhz[order]), [9, 11, 20, 30], [0, -20, -28, -40])
    expected = (limit - level + level.max())[limit < 0].min()
    found = tb.measure_aclr(BENCH, blocks=512, mask="802.11a").mask_margin_db
    assert found == pytest.approx(expected, abs=0.25)


@pytest.mark.parametrize(
    "text",
    [
        "9e6,0\n11e6,-20\n30e6,-40.5\n",
        "My mask\n\nOffset [MHz];Level [dBr]\n0;0\n9;0\n11;-20\n30;-40,5\n",
        "level_db\toffset_khz\n-40.5\t30000\n-20\t11000\n0\t9000\n",
        "offset_mhz,level_db\n-30,-40.5\n-11,-20\n-9,0\n9,0\n11,-20\n30,-40.5\n",
    ],
)
def test_a_mask_file_reads_alike_in_any_form(tmp_path, text):
    (tmp_path / "m.csv").write_text(text, encoding="utf-16")
    found = load_mask(tmp_path / "m.csv").at(np.array([-35e6, -10e6, 1e6, 10e6, 35e6]))
    assert found == pytest.approx([-40.5, -10, 0, -10, -40.5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9,0\n11,-20\n30,-40", "Hz, kHz or MHz"),
        ("9e6,0\n11e6,20\n30e6,40", "negative outside"),
        ("9e6,0\n30e6,-40\n11e6,-20", "out of order"),
        ("Hz,dBm\n9e6,0\n11e6,-20", "dBm"),
        ("90e6,0\n110e6,-20", "nothing could fail"),
    ],
)
def test_a_doubtful_mask_is_refused(tmp_path, text, cause):
    (tmp_path / "m.csv").write_text(text, encoding="utf-8")
    with pytest.raises(tb.InputError, match=cause):
        tb.measure_aclr(BENCH, blocks=8, mask=tmp_path / "m.csv")


@pytest.mark.parametrize(
    ("aclr_db", "evm_db", "binding"), [(35, -20, "aclr"), (22, -30, "evm"), (22, -12, "mask")]
)
def test_the_sweep_meets_every_target_and_names_the_one_that_binds(aclr_db, evm_db, binding):
    options = {"mask": "802.11a", "blocks": 128}
    sweep = tb.sweep_backoff(
        BENCH, range(-1, 12, 3), aclr_target_db=aclr_db, evm_target_db=evm_db, **options
    )
    there = tb.Bench(BENCH.transmitter, tb.RappAmplifier(backoff_db=sweep.backoff.value))
    found = tb.measure_distortion(there, **options)
    margins = {
        "aclr": found.spectrum.worst.value - aclr_db,
        "evm": evm_db - found.evm.value,
        "mask": found.spectrum.mask_margin_db,
    }
    assert (sweep.limited_by, margins.pop(binding)) == (binding, pytest.approx(0, abs=0.03))
    assert min(margins.values()) > 0


def test_clipping_is_limited_by_evm_once_the_amplifier_takes_it_all():
    sweep = tb.sweep_backoff(
        tb.Bench(tb.Cfr(BENCH.transmitter)), [1, 5], aclr_target_db=20, blocks=128
    )
    plain = tb.sweep_backoff(BENCH, [1, 5], aclr_target_db=20, evm_target_db=-19, blocks=128)
    assert (sweep.limited_by, sweep.nearest.distortion.evm.value <= -19) == ("evm", True)
    assert sweep.output_power.value == pytest.approx(plain.output_power.value, abs=0.3)


def test_a_curve_stops_below_min_ber():
    bench = tb.Bench(BENCH.transmitter, tb.LinearAmplifier())
    points = tb.measure_ber(bench, [14, 22, 30], min_ber=1e-3, max_blocks=50_000).points
    assert [(p.converged, p.below_min_ber) for p in points] == [(1, 0), (0, 1), (0, 1)]
    assert points[1].ber_high < 1e-3
    assert points[2].blocks < 3000
