import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbench import (
    Bench,
    BlueReceiver,
    CpOfdmTransmitter,
    Generator,
    InputError,
    LmmseReceiver,
    Pts,
    RappAmplifier,
    RayleighChannel,
    Slm,
    System,
    UwOfdmTransmitter,
    Waveform,
    prp,
    systematic,
)
from testbench.kernels.randomness import random_bits


def send(transmitter, blocks=16):
    bits = random_bits(0, blocks, transmitter.format.bits_per_block)
    return bits, transmitter.transmit(bits)


@pytest.mark.parametrize("shaping", ["block", "filtered"])
@pytest.mark.parametrize("word", ["zero", "zadoff-chu", np.arange(16) * 0.1j])
@pytest.mark.parametrize("reducer", [None, Slm(), Pts()])
def test_every_block_ends_in_the_unique_word(shaping, word, reducer):
    sent = send(UwOfdmTransmitter(prp(), reducer, "qpsk", shaping, word))[1].waveform
    nyquist = sent.samples[:, ::4]
    named = {"zero": np.zeros(16), "zadoff-chu": np.exp(-1j * np.pi * np.arange(16) ** 2 / 16)}
    expected = named[word] if isinstance(word, str) else word
    data_rms = np.sqrt(np.mean(np.abs(nyquist[:, :48]) ** 2))
    assert np.allclose(nyquist[:, 48:] / data_rms, expected, atol=1e-5)
    assert sent.mean_power == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    "reducer",
    [Slm(), Slm(9, 2), Pts(), Pts(3, 8), Pts(5, 2, "adjacent"), Pts(2), Pts(1)],
    ids=repr,
)
@pytest.mark.parametrize("generator", [prp, systematic])
def test_a_reducer_sends_its_lowest_papr_candidate(reducer, generator):
    transmitter = UwOfdmTransmitter(generator(), reducer, shaping="block")
    bits, sent = send(transmitter)
    candidates = transmitter.format.constellation.modulate(bits)[:, None] * reducer.rotations(36)
    tones = np.exp(2j * np.pi * np.outer(System().frequencies, np.arange(256) / 4))
    powers = np.abs(candidates @ generator().matrix.T @ tones) ** 2
    power = np.abs(sent.waveform.samples) ** 2
    best = (powers.max(axis=2) / powers.mean(axis=2)).min(axis=1)
    assert np.allclose(power.max(axis=1) / power.mean(axis=1), best, rtol=1e-4)


def test_reducers_have_the_stated_candidates():
    slm, pts = Slm().rotations(36), Pts().rotations(36)
    assert set(slm.reshape(-1)) == {1, -1, 1j, -1j}
    assert (slm[0] == 1).all()
    assert len(np.unique(pts, axis=0)) == 64
    assert (pts[:, ::4] == 1).all()
    assert np.array_equal(Pts(grouping="adjacent").groups(36), np.repeat(range(4), 9))


def test_cp_ofdm_repeats_its_tail_and_pays_for_it():
    transmitter = CpOfdmTransmitter()
    nyquist = send(transmitter)[1].waveform.samples[:, ::4]
    assert np.allclose(nyquist[:, :16], nyquist[:, 64:], atol=1e-5)
    assert transmitter.format.data_rate_bps == pytest.approx(52 * 4 / 4e-6)


@given(st.sampled_from([0.5, 1, 2, 3.5, 200]), st.floats(-10, 30), st.sampled_from([0, -18]))
def test_rapp_is_its_formula(knee, backoff_db, am_pm_deg):
    x = np.linspace(0, 4, 101) * np.exp(1j * np.arange(101))
    relative = x * 10 ** (-backoff_db / 20)
    u = np.abs(relative) ** 2
    compression = np.exp(np.logaddexp(0, knee * np.log(u + 1e-300)) / (2 * knee))
    expected = relative / compression * np.exp(2j * np.radians(am_pm_deg) * u / (1 + u))
    found = RappAmplifier(knee, backoff_db, am_pm_deg).amplify(Waveform(x, 1.0))
    assert np.allclose(found.samples, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("tilted", [False, True])
def test_rayleigh_taps_follow_their_profile(tilted):
    channel = RayleighChannel().importance_sampled() if tilted else RayleighChannel()
    ones = np.ones((60_000, 64), np.complex64)
    faded = channel.propagate(ones, np.fft.fftfreq(64), np.random.default_rng(0))
    weights = faded.weights if tilted else np.ones(len(ones))
    profile = np.pad(np.exp(-0.1 * np.arange(16)), (0, 48))
    powers = weights @ np.abs(np.fft.ifft(faded.response)) ** 2 / len(ones)
    assert np.allclose(powers, profile / profile.sum(), rtol=0.05, atol=1e-9)


@pytest.mark.parametrize("generator", [prp, systematic])
def test_receivers_are_their_formulae(generator):
    rng, g = np.random.default_rng(0), generator().matrix
    h, y = rng.normal(size=(2, 5, 52, 2)) @ [1, 1j]
    for receiver, noise in ((BlueReceiver(), 0), (LmmseReceiver(), 0.3)):
        for row, found in enumerate(receiver.detect(y, h, generator(), 0.3)):
            a = h[row, :, None] * g
            weights = np.linalg.solve(a.conj().T @ a + noise * np.eye(36), a.conj().T)
            assert np.allclose(found, weights @ y[row] / np.diag(weights @ a), atol=1e-4)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Pts(8, 4), "16,384 candidates"),
        (lambda: Slm(5000), "4,096"),
        (lambda: UwOfdmTransmitter(prp(System(redundancy=50)), Pts()), "cannot fill"),
        (lambda: UwOfdmTransmitter(unique_word=[1, 2]), "16 samples"),
        (lambda: UwOfdmTransmitter(unique_word=[np.nan] * 16), "numbers"),
        (lambda: UwOfdmTransmitter(Generator(System(), np.eye(52, 36))), "zeros"),
        (lambda: UwOfdmTransmitter().transmit(np.full((1, 144), 2)), "0 or 1"),
        (lambda: RappAmplifier(backoff_db=np.nan), "backoff_db"),
        (lambda: Bench(amplifier=RappAmplifier), "instance"),
        (lambda: Bench(channel=BlueReceiver()), "propagate"),
    ],
)
def test_mistakes_are_explained(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
