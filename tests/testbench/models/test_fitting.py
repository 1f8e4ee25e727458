import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from instruments.errors import InputError
from instruments.waveform import Waveform
from testbench.models.fitting import fit_amplifier
from testbench.models.model import load_model
from testbench.models.polynomial import evaluate
from testbench.roles.fitted import FittedAmplifier
from testbench.roles.transmitters import UwOfdmTransmitter

RATE = 80e6


@pytest.fixture(autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


def rapp(x, backoff_db=5):
    return x / (1 + (np.abs(x) ** 2 / 10 ** (backoff_db / 10)) ** 2) ** 0.25


def saleh(x):
    power = np.abs(0.4 * x) ** 2
    return x / (1 + 1.15 * power) * np.exp(4j * power / (1 + 9.1 * power))


def wiener_hammerstein(x):
    middle = rapp(0.8 * x + (0.3 - 0.1j) * np.roll(x, 1) + 0.1 * np.roll(x, 2))
    return middle + 0.2j * np.roll(middle, 1) - 0.1 * np.roll(middle, 2)


def fit(sent, received, check=None, **options):
    check = check and tuple(Waveform(record, RATE) for record in check)
    return fit_amplifier(Waveform(sent, RATE), Waveform(received, RATE), check=check, **options)


@pytest.mark.parametrize(
    ("name", "rate_hz", "limit_db"), [("DPA_200MHz", 800e6, -35), ("APA_200MHz", 983.04e6, -38)]
)
def test_measured_amplifiers(shared_data, name, rate_hz, limit_db):
    sent, received, check_sent, check_received = (
        np.loadtxt(shared_data / "pa" / name / f"{stem}.csv", delimiter=",", skiprows=1) @ [1, 1j]
        for stem in ("train_input", "train_output", "test_input", "test_output")
    )
    records = [Waveform(x, rate_hz) for x in (sent, received, check_sent, check_received)]
    result = fit_amplifier(*records[:2], check=tuple(records[2:]))
    assert result.nmse_db <= limit_db
    assert result.plain_gain_nmse_db == pytest.approx(-19.8, abs=0.4)
    assert result.model.band_hz == pytest.approx((-100e6, 100e6), abs=3e6)
    assert result.notes == ()
    fresh, stored = (evaluate(m.branches, check_sent) for m in (result.model, load_model(name)))
    assert np.linalg.norm(fresh - stored) < 0.005 * np.linalg.norm(fresh)


@pytest.mark.parametrize("device", [lambda x: rapp(x, -3), saleh, wiener_hammerstein])
def test_a_model_stands_in_for_its_amplifier(noise, delayed, aclr_db, device):
    x = noise(6000)
    received = 3e-4j * (delayed(device(x), -217.3) + 1e-3 * noise(6000, 1, seed=1))
    result = fit(2000 * x, received[:5700])
    assert result.nmse_db < -45
    assert result.notes == ()
    assert result.model.backoff_db == pytest.approx(20 * np.log10(np.abs(x).max()), abs=0.2)

    fresh = noise(8192, seed=2)
    amplifier = FittedAmplifier(result.model, 20 * np.log10(result.model.largest_input / 2000))
    for drive in (0.9, 0.5):
        output = amplifier.amplify(Waveform(drive * fresh, RATE))
        actual = device(drive * fresh)
        assert aclr_db(output.samples) == pytest.approx(aclr_db(actual), abs=0.3)
        power = output.mean_power * (result.model.largest_output / 3e-4) ** 2
        assert power == pytest.approx(np.mean(np.abs(actual) ** 2), rel=0.01)


def test_noisy_records_of_uw_ofdm_score_their_noise_and_still_give_the_curve(noise, aclr_db):
    bits = np.random.default_rng(0).integers(0, 2, (64, 144))
    x = UwOfdmTransmitter().transmit(bits).waveform.samples
    clean = rapp(x).ravel()
    shares = []
    result = fit(x, clean + 0.05 * clean.std() * noise(x.size, 1), progress=shares.append)
    assert result.nmse_db == pytest.approx(20 * np.log10(0.05), abs=0.3)
    assert result.scored_samples + result.fitted_samples == x.size - 64
    assert result.model.terms < 30
    assert result.notes == ()
    assert shares == sorted(shares) and shares[0] > 0 and shares[-1] == 1
    output = FittedAmplifier(result.model, result.model.backoff_db - 20 * np.log10(0.6))
    output = output.amplify(Waveform(x, RATE))
    assert aclr_db(output.samples) == pytest.approx(aclr_db(rapp(0.6 * x)), abs=0.5)
    assert output.notes == ()


def test_an_echo_beyond_reach_is_not_bought_with_gain_outside_the_band(noise):
    x = noise(2000)
    amplifier = FittedAmplifier(fit(x, x + 0.1 * np.roll(x, -27)).model)
    white = amplifier.amplify(Waveform(noise(4096, width=1), RATE))
    assert white.mean_power < 1.3 * amplifier.amplify(Waveform(x, RATE)).mean_power


def test_the_scored_part_does_not_shape_the_model(noise):
    x = noise(3000)
    x[500] *= 3.5 / abs(x[500])
    y = rapp(x)
    y[-450:] += 0.05 * noise(450, 1, seed=1)
    result = fit(x, y)
    assert result.nmse_db > -30
    ramp = np.linspace(0.1, 0.9, 9)
    curve = [abs(evaluate(result.model.branches, np.full(128, a + 0j))[0]) for a in ramp]
    np.testing.assert_allclose(
        np.array(curve) * result.model.largest_output, rapp(3.5 * ramp), 0.01
    )


def test_check_records_are_aligned_but_keep_their_noise(noise, delayed):
    x, other = noise(3000), 0.8 * noise(6000, seed=1)
    output = rapp(other)
    output = -10j * (delayed(output, 40.5) + 0.01 * output.std() * noise(6000, 1, seed=2))
    result = fit(x, rapp(x), check=(other, output))
    assert result.nmse_db == pytest.approx(-40, abs=0.15)
    assert len(result.notes) == 1 and "+20.0 dB" in result.notes[0]


def test_a_check_at_another_drive_is_not_rescaled_to_fit(noise):
    x, other = noise(2000), noise(2000, seed=1)
    result = fit(x, rapp(x), check=(2 * other, rapp(other)))
    assert result.nmse_db > -20
    assert any("above the fitted amplitude range" in note for note in result.notes)


@pytest.mark.parametrize(
    ("make", "warning"),
    [
        (lambda x: (rapp(x), x), "may be swapped"),
        (lambda x: (x, rapp(x), (x, rapp(x))), "not an independent"),
        (lambda x: (x, rapp(x) * np.exp(0.15j * np.arange(x.size) / x.size)), "carrier offset"),
        (lambda x: (x, rapp(x) * np.linspace(0.97, 1.03, x.size)), "drifts"),
        (lambda x: (np.pad(x, 1500), rapp(np.pad(x, 1500))), "silent"),
    ],
)
def test_doubtful_records_get_a_note(noise, make, warning):
    notes = fit(*make(noise(1500))).notes
    assert len(notes) == 1 and warning in notes[0]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda x: (x / np.abs(x), x / np.abs(x)), "constant envelope"),
        (lambda x: (np.pad(x[:100], 1000), np.pad(x[:100], 1000)), "too short"),
        (lambda x: (x, x, (x, x[::-1])), "check input and output records look unrelated"),
        (lambda x: (x, x, (x[:50], x)), "check input record is too short"),
        (lambda x: (x, x, (32767 * x, x)), "different units"),
    ],
)
def test_useless_records_are_refused_before_any_fitting(noise, make, cause):
    shares = []
    with pytest.raises(InputError, match=cause):
        fit(*make(noise(2000)), progress=shares.append)
    assert shares == []
