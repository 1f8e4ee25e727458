from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from testbench import (
    AwgnChannel,
    Bench,
    BlueReceiver,
    CpOfdmTransmitter,
    IdealChannel,
    InputError,
    LinearAmplifier,
    LmmseReceiver,
    Pts,
    RayleighChannel,
    Slm,
    UwOfdmTransmitter,
    measure_ber,
    plain,
    prp,
)
from testbench.measurements.statistics import error_rate

METHODS = ["count", "semi-analytic"]


def gray_qam(ebn0_db, bits, tail=lambda x: special.erfc(np.sqrt(x)) / 2):
    """Cho and Yoon's closed form. `tail` gives Q(√(2x)), or its mean over fading."""
    side = 2 ** (bits // 2)
    snr = 3 * bits * 10 ** (ebn0_db / 10) / (2 * (side**2 - 1))
    total = 0
    for k in range(bits // 2):
        i = np.arange(side - side // 2 ** (k + 1))
        share = i * 2**k / side
        weights = (-1) ** np.floor(share) * (2**k - np.floor(share + 0.5))
        total += np.sum(weights * 2 * tail((2 * i + 1) ** 2 * snr)) / side
    return total / (bits // 2)


def faded(x):
    return (1 - np.sqrt(x / (1 + x))) / 2


def linear(transmitter, channel=None, receiver=None):
    roles = channel or RayleighChannel(), receiver or BlueReceiver()
    return Bench(transmitter, LinearAmplifier(), *roles)


def point(bench, ebn0_db, **options):
    return measure_ber(bench, [ebn0_db], **options).points[0]


def agrees(found, value):
    """Within one and a half times the 95% interval, which is three standard errors."""
    return abs(found.ber - value) <= 0.75 * (found.ber_high - found.ber_low)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("modulation", "bits", "ebn0_db"),
    [("qpsk", 2, 5), ("16qam", 4, 8), ("64qam", 6, 3), ("256qam", 8, 16)],
)
def test_awgn_is_the_textbook_curve(method, modulation, bits, ebn0_db):
    bench = linear(UwOfdmTransmitter(prp(), Pts(), modulation), AwgnChannel())
    assert agrees(point(bench, ebn0_db, blocks=4000, method=method), gray_qam(ebn0_db, bits))


@pytest.mark.parametrize(
    ("transmitter", "data_share"),
    [(CpOfdmTransmitter, 64 / 80), (lambda: UwOfdmTransmitter(unique_word="zadoff-chu"), 48 / 64)],
)
def test_eb_counts_the_prefix_and_the_unique_word(transmitter, data_share):
    found = point(linear(transmitter(), AwgnChannel()), 9, blocks=8000)
    assert agrees(found, gray_qam(9 + 10 * np.log10(data_share), 4))


@pytest.mark.parametrize(
    ("generator", "reducer", "amplified", "ebn0_db", "expected"),
    [
        (plain, None, False, 16, 2.21e-3),
        (prp, None, False, 10, 3.94e-2),
        (prp, None, False, 20, 1.15e-4),
        (plain, None, True, 20, 9.4e-4),
        (prp, None, True, 60, 3.5e-5),
        (prp, Pts(), True, 20, 1.7e-4),
    ],
)
def test_fading_matches_a_separate_implementation(generator, reducer, amplified, ebn0_db, expected):
    transmitter = UwOfdmTransmitter(generator(), reducer, shaping="block")
    bench = Bench(transmitter) if amplified else linear(transmitter)
    assert agrees(point(bench, ebn0_db, blocks=30_000), expected)


def test_the_methods_agree_with_distortion():
    counted, expected = (
        measure_ber(Bench(), [12, 22, 50], blocks=20_000, method=m) for m in METHODS
    )
    for a, b in zip(counted.points, expected.points, strict=True):
        assert a.ber_low <= b.ber_high
        assert b.ber_low <= a.ber_high


@pytest.mark.parametrize(
    ("method", "taps", "ebn0_db"), [("count", 1, 22), ("count", 16, 30), ("semi-analytic", 1, 40)]
)
def test_intervals_cover_the_closed_form_over_seeds(method, taps, ebn0_db):
    # In flat fading, the bits of a block fail together, and a binomial interval would not cover.
    transmitter = UwOfdmTransmitter() if taps == 1 else CpOfdmTransmitter()
    truth = gray_qam(ebn0_db - (0 if taps == 1 else 10 * np.log10(1.25)), 4, faded)
    bench = linear(transmitter, RayleighChannel(taps))
    found = [point(bench, ebn0_db, blocks=512, method=method, seed=seed) for seed in range(100)]
    assert np.mean([p.ber_low <= truth <= p.ber_high for p in found]) >= 0.9
    assert np.mean([p.ber for p in found]) == pytest.approx(truth, rel=0.1)


def test_deep_intervals_cover_a_long_run_over_seeds():
    bench = linear(UwOfdmTransmitter(prp()))
    truth = point(bench, 29, blocks=40_000, method="semi-analytic", seed=999)
    found = [point(bench, 29, blocks=512, method="semi-analytic", seed=s) for s in range(100)]
    assert 3e-8 < truth.ber < 2e-7
    assert np.mean([p.ber_low <= truth.ber <= p.ber_high for p in found]) >= 0.9
    assert not any(p.converged for p in found)
    assert truth.converged


def test_a_floor_that_has_not_shown_itself_stays_inside_the_interval():
    bench = Bench(UwOfdmTransmitter(prp(), Slm()))  # 4 million counted blocks give 2.7e-7
    found = [point(bench, 30, blocks=4096, method="semi-analytic", seed=s) for s in range(8)]
    assert all(p.ber_high > 3.4e-7 and not p.converged for p in found)


def test_single_errors_get_the_exact_poisson_lower_end():
    assert error_rate(np.r_[np.ones(5), np.zeros(999_995)], 1).ber_low == pytest.approx(
        1.6235e-6, 1e-3
    )


def test_no_errors_is_an_upper_bound():
    few, many = (
        point(linear(UwOfdmTransmitter(), IdealChannel()), 0, blocks=n) for n in (100, 1000)
    )
    assert (few.errors, few.ber_low, few.converged) == (0, 0, False)
    assert few.ber_high == pytest.approx(10 * many.ber_high)
    assert few.ber_high > 3 / few.bits


def test_each_point_stops_by_itself_and_ignores_the_others():
    curve = measure_ber(Bench(UwOfdmTransmitter(prp())), [8, 20, 60], max_blocks=30_000).points
    assert [p.converged for p in curve] == [True, True, False]
    assert curve[0].blocks < curve[1].blocks <= curve[2].blocks == 30_000
    assert curve[1] == point(Bench(UwOfdmTransmitter(prp())), 20, max_blocks=30_000)


def test_schemes_see_the_same_channels_and_noise():
    class Spy(BlueReceiver):
        def detect(self, carriers, response, generator, noise_power):
            seen.append((carriers, response))
            return super().detect(carriers, response, generator, noise_power)

    seen = []
    for transmitter in (UwOfdmTransmitter(), UwOfdmTransmitter(prp(), Pts())):
        point(linear(transmitter, receiver=Spy()), -30, blocks=8)
    assert np.allclose(seen[0][1], seen[1][1], atol=1e-4)
    assert np.std(seen[0][0] - seen[1][0]) < 0.1 * np.std(seen[0][0])


def test_receivers_rank_as_theory_says():
    receivers = LmmseReceiver(), BlueReceiver(), BlueReceiver("estimated")
    found = [point(linear(UwOfdmTransmitter(), receiver=r), 12, blocks=4000) for r in receivers]
    assert found[0].ber_high < found[1].ber_low
    assert found[1].ber_high < found[2].ber_low
    assert point(linear(UwOfdmTransmitter(), receiver=receivers[2]), 70, blocks=500).errors == 0


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({"channel": RayleighChannel(20)}, {}, "outlasts a guard"),
        ({"receiver": LmmseReceiver()}, {"method": "semi-analytic"}, "BLUE"),
        ({}, {"blocks": 0}, "blocks"),
        ({}, {"seed": -1}, "seed"),
    ],
)
def test_what_cannot_be_measured_is_refused(changes, options, cause):
    with pytest.raises(InputError, match=cause):
        point(replace(Bench(), **changes), 10, **options)
