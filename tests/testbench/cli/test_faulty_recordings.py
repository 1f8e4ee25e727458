"""Each fault of a recorder, through the commands: the figures stay those of the amplifier."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import testbench as tb

RATE = 80e6


def rapp(x, backoff_db):
    return x / (1 + (np.abs(x) ** 2 / 10 ** (backoff_db / 10)) ** 2) ** 0.25


def noisy(y, level=1e-3):
    return y + level * np.random.default_rng(0).normal(size=2 * y.size).view(complex) / 2**0.5


def tuned(y, hertz):
    return y * np.exp(2j * np.pi * hertz / RATE * np.arange(y.size))


def lost(y, start, count):
    return np.delete(y, np.s_[start : start + count])


def scaled(y, start, stop, factor):
    return np.r_[y[:start], y[start:stop] * factor, y[stop:]]


def filtered(y, width_hz, order):
    return signal.sosfilt(signal.butter(order, width_hz / RATE, output="sos"), y)


def clipped(y, limit):
    return y.real.clip(-limit, limit) + 1j * y.imag.clip(-limit, limit)


def exported(folder, transmitter, blocks):
    tb.export_waveform(folder / "sent.npy", transmitter, blocks=blocks, seed=0)
    x = np.load(folder / "sent.npy").astype(complex)
    return x / np.sqrt(np.mean(np.abs(x) ** 2))


@pytest.fixture(scope="module")
def loop(tmp_path_factory):
    """The reference file, and three periods of a Rapp amplifier's output."""
    folder = tmp_path_factory.mktemp("loop")
    x = exported(folder, tb.UwOfdmTransmitter(tb.prp(), tb.Pts()), 400)
    return folder / "sent.npy", np.tile(rapp(x, 9), 3)[1234:]


@pytest.fixture
def run(cli, loop):
    def on(command, spoil):
        np.save("capture.npy", spoil(noisy(loop[1])).astype(np.complex64))
        if command == "demod":
            found = cli("demod capture.npy --rate 80e6 --json --reference", loop[0]).json
        else:
            found = cli(
                "inspect capture.npy --rate 80e6 --bandwidth 18e6 --offset 20e6 --json"
            ).json
        return found, " ".join(note for note in found["notes"] if "volts" not in note)

    return on


def burst(y):
    quiet = noisy(np.zeros(300_000))
    return np.r_[quiet, y[:102_400], quiet]


def interfered(y):
    return np.r_[y[:70_000], noisy(y[70_000:73_000], 1), y[73_000:]]


HARMLESS = {
    "^$": lambda y: y,
    "1 sample lost near sample 15": lambda y: lost(y, 153_000, 1),
    "do not match .* from sample 0 to": lambda y: lost(y, 600, 4),
    "363 samples lost": lambda y: lost(y, 77_777, 363),
    "34 more places with samples lost": lambda y: y[np.arange(y.size) % 8192 > 0],
    "256 samples set to zero": lambda y: scaled(y, 100_000, 100_256, 0),
    "silence or noise alone from sample 0 to": lambda y: np.r_[noisy(np.zeros(1000)), y],
    r"\(85.\d%\) were skipped": burst,
    r"offset is \+1 MHz": lambda y: tuned(y, 1e6),
    "offset is -10 MHz": lambda y: tuned(y, -10e6) + 0.2,
    r"gain step of \+1.00 dB": lambda y: scaled(y, 153_000, y.size, 10**0.05),
    r"gain drifted by 0.29 dB .* about -29.\d dB": lambda y: y * np.logspace(0, 0.05, y.size),
    "do not match .* from sample 69,... to 73,": interfered,
}


@pytest.mark.parametrize("note", HARMLESS)
def test_demod_gives_the_unbroken_figures_and_names_the_fault(run, note):
    found, said = run("demod", HARMLESS[note])
    assert (found["evm_db"], found["errors"]) == (pytest.approx(-39.5, abs=0.15), 0)
    assert [found["aclr_lower_db"], found["aclr_upper_db"]] == pytest.approx([45.3] * 2, abs=0.15)
    assert re.search(note, said)
    assert (found["skipped_samples"] > 0) == ("skipped" in said)


@pytest.mark.parametrize(
    ("spoil", "image_dbc", "evm_db", "cause"),
    [
        (lambda y: y + 10**-1.5 * y.conj(), -30, -29.5, "errors of 0.55 dB and 0.0°"),
        (lambda y: y.real + 1j * np.roll(y.imag, 1), -15, -15.1, "a delay between I and Q"),
    ],
)
def test_demod_measures_an_image(run, spoil, image_dbc, evm_db, cause):
    found, said = run("demod", spoil)
    assert (found["image_dbc"], found["evm_db"]) == pytest.approx((image_dbc, evm_db), abs=0.3)
    assert cause in said


@pytest.mark.parametrize(
    "spoil",
    [
        lambda y: filtered(y, 18e6, 3),
        lambda y: filtered(y, 20e6, 12),
        lambda y: signal.fftconvolve(y, signal.firwin(255, 32e6 / RATE), "same"),
        lambda y: filtered(tuned(y, 5e6), 36e6, 8),
    ],
)
def test_a_narrow_receiver_leaves_evm_but_no_aclr(run, spoil):
    found, said = run("demod", spoil)
    assert found["aclr_lower_db"] is found["aclr_upper_db"] is None
    assert found["evm_db"] == pytest.approx(-39.5, abs=0.15)
    assert "filter in the receiver, or in the device" in said


@pytest.mark.parametrize(
    ("scheme", "width_hz", "hidden"),
    [("dpd", 18e6, True), ("dpd", 78e6, False), ("cfr-dpd", 78e6, False)],
)
def test_a_filter_is_seen_through_predistortion(cli, scheme, width_hz, hidden):
    made = cli(f"export sent.npy --scheme {scheme} --backoff 7 --blocks 100 --json").json
    x = np.load("sent.npy")
    y = filtered(np.tile(rapp(x / x.std(), 7), 2), width_hz, 3)
    np.save("capture.npy", noisy(y[1234:], 1e-5))
    found = cli("demod capture.npy --rate 80e6 --reference sent.npy --json").json
    expected = None if hidden else pytest.approx(made["expected_aclr_db"], rel=0.02)
    sides = found["aclr_lower_db"], found["aclr_upper_db"]
    assert (sides[0] and min(sides), found["errors"]) == (expected, 0)


def test_demod_says_when_its_channels_do_not_fit_and_takes_others(cli):
    system = tb.System(zero_carriers=(0, *range(17, 48)))
    y = rapp(exported(Path(), tb.UwOfdmTransmitter(tb.plain(system)), 200), 7)
    np.save("capture.npy", y)
    line = "demod capture.npy --rate 80e6 --reference sent.npy --json"
    assert "well inside the default channel" in cli(line).err
    found = cli(f"{line} --bandwidth 11e6 --offset 12e6").json
    power, mhz = np.abs(np.fft.fft(y)) ** 2, np.fft.fftfreq(y.size, 1 / 80)
    main, upper = (power[np.abs(mhz - centre) < 5.5].sum() for centre in (0, 12))
    assert found["aclr_upper_db"] == pytest.approx(10 * np.log10(main / upper), abs=0.2)
    assert found["notes"] == []


def test_a_wide_receiver_is_no_fault(run):
    found, said = run("demod", lambda y: filtered(y, 64e6, 3))
    assert (found["aclr_lower_db"], said) == (pytest.approx(45.3, abs=0.1), "")


@pytest.mark.parametrize(
    ("spoil", "note"),
    [
        (lambda y: y, "^$"),
        (burst, "a burst from sample 300,"),
        (lambda y: y * (np.arange(y.size) % 24_000 < 8_000), "13 bursts"),
        (lambda y: tuned(y, 10e6), r"offset of \+10 MHz"),
        (lambda y: tuned(y, 39e6), r"offset of \+39 MHz.*upper channel lies beyond"),
    ],
)
def test_inspect_finds_the_signal(run, spoil, note):
    found, said = run("inspect", spoil)
    assert (found["papr_db"], found["aclr_lower_db"]) == pytest.approx((6.4, 45.3), abs=0.3)
    assert re.search(note, said)


@pytest.mark.parametrize(
    ("spoil", "note"),
    [
        (lambda y: scaled(y, 0, 99_000, 10**0.05), "1.0 dB stronger.*alone is 6.3. dB"),
        (lambda y: scaled(y, 50_000, 90_000, 0.5), "6.0 dB weaker.*alone is 6.3. dB"),
        (lambda y: tuned(y, 12e6) + 0.2, "DC offset holds 4%.*PAPR is 6.38 dB"),
        (lambda y: y + 0.05j * y.conj(), "image at about -2[567] dBc"),
    ],
)
def test_inspect_names_what_it_cannot_tell_from_the_signal(run, spoil, note):
    found, said = run("inspect", spoil)
    assert re.search(note, said)
    assert found["aclr_lower_db"] == pytest.approx(45.3, abs=0.3)


@pytest.fixture
def fit(cli):
    """Fit to spoiled records. Also give by how much the model's ACLR exceeds the amplifier's."""
    x = exported(Path(), tb.UwOfdmTransmitter(), 24)

    def on(spoil, options="--rate 80e6"):
        for name, record in zip("xy", spoil(x, noisy(rapp(x, 7))), strict=True):
            np.save(name, record)
        done = cli(f"fit x.npy y.npy --out m.json --json {options}").json
        model, true = (
            cli(f"aclr --scheme none --blocks 24 --json {amplifier}")
            for amplifier in ("--amplifier m.json", "--backoff 7")
        )
        assert json.loads(Path("m.json").read_bytes())["notes"] == done["notes"]
        assert all(note in model.err for note in done["notes"])
        ours, theirs = (each.json["results"][0]["aclr_lower_db"] for each in (model, true))
        return done["nmse_db"], ours - theirs, " ".join(done["notes"])

    return on


def fast(y):
    """A clock that is 163 ppm fast."""
    return signal.resample(y, y.size - 1)


@pytest.mark.parametrize(
    ("spoil", "options", "note"),
    [
        (lambda x, y: (x, tuned(y, 10e3) + 0.1), "", r"carrier offset of \+10,000 Hz"),
        (lambda x, y: (x, tuned(fast(y), -13e6)), "", r"-13 MHz.*clock offset of \+162"),
        (lambda x, y: (x, signal.resample(y, 7680)), "--output-rate 100e6", "^$"),
        (lambda x, y: (x[::4], y), "--rate 20e6 --output-rate 80e6", "interpolated to 80 MS/s"),
        (lambda x, y: (x + 0.1, y), "", "DC offset that the amplifier never saw"),
        (lambda x, y: (np.pad(x, 1500), noisy(np.pad(y, 1500))), "", "silent for 3,"),
        (lambda x, y: (x, lost(y, 2000, 1)), "", "1 sample lost"),
        (lambda x, y: (x, scaled(y, 4000, 6144, 1.12)), "", "gain step"),
        (lambda x, y: (x, y + 0.03 * y.conj()), "", "-30.5 dBc.*removed"),
    ],
)
def test_fit_removes_the_recorders_faults(fit, spoil, options, note):
    nmse_db, excess_db, said = fit(spoil, f"--rate 80e6 {options}")
    assert nmse_db < -52 and abs(excess_db) < 0.3
    assert re.search(note, said)


@pytest.mark.parametrize(
    ("spoil", "note"),
    [
        (lambda x, y: (x, filtered(y, 18e6, 3)), "The model has learned that filter"),
        (lambda x, y: (x, clipped(y, 1.4)), "output record is clipped"),
        (lambda x, y: (clipped(x, 1.2), y), "input record is clipped"),
        (lambda x, y: (x, noisy(filtered(x, 30e6, 3))), "linear response but no distortion"),
    ],
)
def test_a_model_that_is_wrong_says_why_in_its_runs_and_reports(cli, fit, spoil, note):
    nmse_db, excess_db, said = fit(spoil)
    assert (abs(excess_db) > 1 or nmse_db > -30) and note in said
    if "filter" in note:
        cli("aclr --scheme none --blocks 8 --amplifier m.json --out run")
        assert note in Path("run/report.html").read_text(encoding="utf-8")


def test_a_plain_gain_is_not_saved(cli):
    np.save("y", noisy(exported(Path(), tb.UwOfdmTransmitter(), 8)))
    refused = cli("fit sent.npy y.npy --rate 80e6 --out m.json")
    assert refused.status == 2 and "no better than a plain gain" in refused.err
    assert not Path("m.json").exists()


HALVES = "I_no_VS_{0}_20MHz_850MHz.txt,Q_no_VS_{0}_20MHz_850MHz.txt"


@pytest.mark.parametrize(
    ("names", "polynomial_db", "notes"),
    [
        (["itu_DataTest3_cut.mat"], -32.7, []),
        (["itu1_step_in.npy", "itu1_step_out.npy"], -24.5, ["drive falls by 12 dB"]),
        (["PA_data_cut.mat"], -40, []),
        (["zte_data.mat"], -36.1, ["+157.44 MHz", "mirrored copy"]),
        ([HALVES.format("in"), HALVES.format("out")], -43.3, []),
    ],
)
def test_published_records_fit_with_no_false_alarm(cli, shared_data, names, polynomial_db, notes):
    paths = [shared_data / "field" / name for name in names]
    assert cli("fit --rate 491.52e6 --out m.json --json", *paths).json["nmse_db"] < polynomial_db
    kept = json.loads(Path("m.json").read_bytes()).get("notes", [])
    assert all(part in note for part, note in zip(notes, kept, strict=True))
