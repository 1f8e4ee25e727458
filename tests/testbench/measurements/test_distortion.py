"""PAPR, ACLR, EVM and the sweep, against independent figures and closed forms."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import signal

from testbench import (
    Bench,
    CpOfdmTransmitter,
    InputError,
    LinearAmplifier,
    Pts,
    RappAmplifier,
    Slm,
    System,
    UwOfdmTransmitter,
    Waveform,
    measure_aclr,
    measure_distortion,
    measure_papr,
    plain,
    prp,
    sweep_backoff,
    systematic,
)
from testbench.kernels.randomness import random_bits
from testbench.measurements.statistics import exceeded_level

# From a separate NumPy implementation: PAPR at CCDF 1e-1, 1e-2, 1e-3; ACLR block, filtered.
FIGURES = [
    (plain, None, (9.46, 10.65, 11.55), (27.43, 28.84)),
    (plain, Slm(), (8.00, 8.61, 9.07), (28.11, 29.87)),
    (plain, Pts(), (6.78, 7.09, 7.31), (28.91, 31.14)),
    (prp, None, (8.36, 9.67, 10.69), (28.45, 30.22)),
    (prp, Slm(), (7.11, 7.65, 8.07), (29.13, 31.30)),
    (prp, Pts(), (6.15, 6.45, 6.68), (29.98, 32.67)),
    (prp, Pts(grouping="adjacent"), (6.87, 7.66, 8.36), (29.19, 31.37)),
]


@pytest.mark.parametrize(("generator", "reducer", "papr_db", "aclr_db"), FIGURES)
def test_figures_match_a_separate_implementation(generator, reducer, papr_db, aclr_db):
    block = Bench(UwOfdmTransmitter(generator(), reducer, shaping="block"))
    papr = measure_papr(block, blocks=60_000)
    assert [papr.at(p).value for p in (0.1, 0.01, 0.001)] == pytest.approx(papr_db, abs=0.15)
    benches = block, Bench(UwOfdmTransmitter(generator(), reducer))
    for bench, expected in zip(benches, aclr_db, strict=True):
        found = measure_aclr(bench, blocks=4096)
        assert (found.lower_db, found.upper_db) == pytest.approx((expected, expected), abs=0.15)


def test_too_few_blocks_give_no_papr_figure():
    papr = measure_papr(Bench(), blocks=1000)
    assert papr.at(1e-3).value is None
    assert papr.at(1e-2).low < papr.at(1e-2).value < papr.at(1e-2).high


def test_quantile_intervals_cover_an_exponential():
    rng, edges = np.random.default_rng(0), np.arange(0, 30, 0.01)
    samples = (np.histogram(rng.exponential(size=2000), edges)[0] for _ in range(400))
    found = [exceeded_level(counts, edges, 0.01) for counts in samples]
    assert 0.94 <= np.mean([e.low <= np.log(100) <= e.high for e in found]) < 1


def test_aclr_intervals_cover_the_long_run_value():
    truth = measure_aclr(Bench(), blocks=30_000, seed=999).lower_db
    found = [measure_aclr(Bench(), blocks=256, seed=seed).lower for seed in range(100)]
    assert 0.88 <= np.mean([e.low <= truth <= e.high for e in found]) < 1


@dataclass(frozen=True)
class Echo:
    """Adds a copy, 30 dB down, in the upper adjacent channel."""

    def amplify(self, waveform):
        shift = np.exp(0.5j * np.pi * np.arange(waveform.samples.shape[1]))
        return Waveform(waveform.samples * (1 + 10**-1.5 * shift), waveform.rate_hz)


def test_aclr_and_oobr_of_a_known_spur():
    found = measure_aclr(Bench(amplifier=Echo()), blocks=300)
    assert found.upper_db == pytest.approx(30, abs=0.01)
    assert found.lower_db > 100
    assert found.out_of_band_db == pytest.approx(-30, abs=0.02)
    assert found.psd_db[np.abs(found.frequencies_hz - 24e6) < 2e6].mean() == pytest.approx(
        -30, abs=1
    )


def test_aclr_and_evm_match_welch_and_the_plain_projection():
    transmitter = UwOfdmTransmitter(prp(), shaping="block")
    bits = random_bits(0, 256, 144)
    y = RappAmplifier().amplify(transmitter.transmit(bits).waveform).samples
    found = measure_distortion(Bench(transmitter), blocks=256)
    f, psd = signal.welch(y.reshape(-1), 80e6, nperseg=2048, detrend=False, return_onesided=False)
    welch_db = 10 * np.log10(psd[np.abs(f) <= 9e6].sum() / psd[np.abs(f + 20e6) <= 9e6].sum())
    assert found.spectrum.lower_db == pytest.approx(welch_db, abs=0.15)
    d = transmitter.format.constellation.modulate(bits)
    z = np.fft.fft(y)[:, np.round(System().frequencies * 64).astype(int)] @ prp().matrix.conj()
    error = z / (np.vdot(d, z) / np.vdot(d, d)) - d
    assert found.evm.value == pytest.approx(20 * np.log10(error.std() / d.std()), abs=0.02)


@pytest.mark.parametrize("shaping", ["block", "filtered"])
@pytest.mark.parametrize(
    "build",
    [
        lambda s: UwOfdmTransmitter(prp(), Pts(), "256qam", s, "zadoff-chu"),
        lambda s: UwOfdmTransmitter(prp(System(45, 7, 9, oversampling=3)), Slm(), "64qam", s),
        lambda s: UwOfdmTransmitter(systematic(), Pts(), "qpsk", s),
        lambda s: CpOfdmTransmitter(shaping=s),
    ],
)
def test_a_linear_amplifier_changes_nothing(build, shaping):
    found = measure_distortion(Bench(build(shaping), LinearAmplifier(0)), blocks=300)
    assert found.errors == 0
    assert found.evm.value < -100
    assert found.output_power_db == pytest.approx(0, abs=0.15)
    assert (found.spectrum.lower_db > 100) == (shaping == "filtered")


class Louder:
    """A user's transmitter whose level is not the format's."""

    inner = UwOfdmTransmitter()
    format = inner.format

    def transmit(self, bits):
        sent = self.inner.transmit(bits)
        return replace(sent, waveform=Waveform(3 * sent.waveform.samples, sent.waveform.rate_hz))


def test_every_transmitter_gets_the_same_mean_drive():
    loud, usual = (measure_aclr(bench, blocks=256).lower_db for bench in (Bench(Louder()), Bench()))
    assert loud == pytest.approx(usual, abs=1e-3)


def test_the_sweep_finds_the_edge_of_the_target():
    found = sweep_backoff(Bench(), [0, 6, 12, 18], aclr_target_db=40, blocks=512)
    assert found.status == "met"
    at_edge = Bench(amplifier=RappAmplifier(backoff_db=found.backoff.value))
    direct = measure_distortion(at_edge, blocks=512)
    assert direct.spectrum.worst.value == pytest.approx(40, abs=0.01)
    assert direct.output_power_db == pytest.approx(found.output_power.value, abs=0.01)


def test_coarse_steps_find_the_same_edge_on_a_sharp_knee():
    bench = Bench(amplifier=RappAmplifier(knee=10))
    fine, coarse = (sweep_backoff(bench, s, blocks=256).backoff for s in (range(6, 10), [0, 30]))
    assert coarse.value == pytest.approx(fine.value, abs=0.02)
    assert coarse.high - coarse.low == pytest.approx(fine.high - fine.low, rel=0.5)


def test_the_sweep_drives_a_users_amplifier_through_its_input():
    class Cubic:
        def amplify(self, waveform):
            x = waveform.samples
            return Waveform(x - 0.001 * x * np.abs(x) ** 2, waveform.rate_hz)

    hard, gentle = sweep_backoff(Bench(amplifier=Cubic()), [0, 5], blocks=64).points
    assert gentle.aclr_db - hard.aclr_db == pytest.approx(10, abs=0.05)


@pytest.mark.parametrize(("target_db", "status"), [(90, "never met"), (10, "met throughout")])
def test_a_target_outside_the_sweep_gives_no_figure(target_db, status):
    found = sweep_backoff(Bench(), [0, 10], aclr_target_db=target_db, blocks=64)
    assert (found.status, found.backoff.value, found.output_power.value) == (status, None, None)


@pytest.mark.parametrize(
    ("change", "cause"), [(lambda x: x * np.nan, "NaN"), (lambda x: x[:, 1:], "same shape")]
)
def test_a_broken_amplifier_is_named(change, cause):
    class Broken:
        def amplify(self, waveform):
            return Waveform(change(waveform.samples), waveform.rate_hz)

    with pytest.raises(InputError, match=cause):
        measure_aclr(Bench(amplifier=Broken()), blocks=8)
