import random

import numpy as np
import pytest

from instruments.errors import InputError
from instruments.formats.reading import read_contents
from instruments.formats.sweeps import Sweep
from instruments.waveform import Waveform
from testbench.models.memoryless import NO_MEMORY, NO_PHASE, fit_sweep, pick_sweep
from testbench.roles.amplifiers import RappAmplifier
from testbench.roles.fitted import FittedAmplifier

DRIVES = np.arange(-30.0, 11)


def rapp(drives, am_pm_deg=None, noise_db=0.0):
    """A gain of 30 dB and a knee of 2, saturating at 30 dBm. Its phase starts near the wrap."""
    u = 10 ** (drives / 10)
    noise = noise_db * np.random.default_rng(1).normal(size=drives.size)
    phase = None if am_pm_deg is None else (355 + am_pm_deg * 2 * u / (1 + u)) % 360 - 180
    return Sweep(drives, drives + 30 - 5 * np.log10(1 + u**2) + noise, phase)


@pytest.mark.parametrize(
    ("drives", "noise_db", "error_db"),
    [(DRIVES, 0, -62), (DRIVES[::-1], 0.03, -46), (np.arange(-21.0, 10, 3), 0, -50)],
)
def test_the_model_is_the_amplifier_that_was_swept(drives, noise_db, error_db):
    done = fit_sweep(rapp(drives, 10, noise_db))
    knee_dbm = 5 * np.log10(10**0.2 - 1)
    figures = done.gain_db, done.input_p1db_dbm, done.output_p1db_dbm, done.saturation_dbm
    assert figures == pytest.approx((30, knee_dbm, knee_dbm + 29, 29.98), abs=0.05 + 4 * noise_db)
    assert done.model.notes == (NO_MEMORY,)
    samples = np.random.default_rng(0).normal(size=8192).view(complex) / 2**0.5
    for rate_hz in (1e5, 2e9):
        waveform = Waveform(samples, rate_hz)
        ours = FittedAmplifier(done.model, drives.max() + 6).amplify(waveform)
        true = RappAmplifier(2, 6, 10).amplify(waveform).samples
        error = ours.samples * np.vdot(ours.samples, true) / np.vdot(ours.samples, ours.samples)
        assert 20 * np.log10(np.linalg.norm(error - true) / np.linalg.norm(true)) < error_db
        assert ours.mean_power == pytest.approx(np.mean(abs(true) ** 2), rel=0.03)
        assert len(ours.notes) == 1 and "no memory" in ours.notes[0]


def test_what_a_sweep_lacks_is_said():
    short = fit_sweep(rapp(DRIVES[:27]))
    assert short.output_p1db_dbm is None and NO_PHASE in short.model.notes
    assert "below 1 dB of compression" in short.model.notes[-1]
    assert "before saturation" in fit_sweep(rapp(DRIVES[:31])).model.notes[-1]
    assert "Start the sweep lower" in fit_sweep(rapp(DRIVES[24:])).model.notes[-1]
    assert "scatter" in " ".join(fit_sweep(rapp(DRIVES, noise_db=0.4)).model.notes)


@pytest.mark.parametrize(
    ("sweep", "cause"),
    [
        (rapp(DRIVES[:15]), "no better than a plain gain"),
        (rapp(DRIVES[::15]), "at least 4"),
        (Sweep(DRIVES, np.full(DRIVES.size, 30.0)), "names and units"),
    ],
)
def test_sweeps_that_make_no_model(sweep, cause):
    with pytest.raises(InputError, match=cause):
        fit_sweep(sweep)


def test_picking_a_curve():
    kinds = ((1e9, "12 V"), (2.45e9, "12 V"), (2.45e9, "15 V"))
    sweeps = [Sweep(DRIVES, DRIVES, None, hertz, ("Pout", supply)) for hertz, supply in kinds]
    assert pick_sweep(sweeps, 1e9, None) == (sweeps[0], [])
    chosen, (note,) = pick_sweep(sweeps, 2.45e9, 2)
    assert chosen is sweeps[2] and "1: 12 V; 2: 15 V" in note
    for frequency_hz in (None, 2.4e9, 2450, np.nan):
        with pytest.raises(InputError, match=r"1e9; 2\.45e9 Hz.*--frequency"):
            pick_sweep(sweeps, frequency_hz, None)
    with pytest.raises(InputError, match="from 1 to 2"):
        pick_sweep(sweeps, 2.45e9, 3)


@pytest.mark.parametrize(
    "heading", ["f (GHz),Pin (dBm),Pout (W),Phase", "At 2 GHz\nVd,Pin,Gain,S21(deg)"]
)
def test_a_damaged_sweep_gives_a_model_or_a_message(tmp_path, heading):
    rows = "".join(
        f"2,{p},{10 ** (p / 10) / (1 + 10 ** (p / 10)):.4f},{p}\n" for p in range(-18, 9, 3)
    )
    rng, path, outcomes = random.Random(heading), tmp_path / "a.csv", set()
    pieces = ["", ",", "\n", "-", "0", "9" * 30, "1e999", "nan", '"', "x", ";", "\nPin,Pout\n", "."]
    for _ in range(80):
        text = list(f"{heading}\n{rows}")
        for _ in range(rng.randint(1, 3)):
            text[rng.randrange(len(text))] = rng.choice(pieces)
        path.write_text("".join(text), encoding="utf-8")
        try:
            if isinstance(sweeps := read_contents(path, None), list):
                done = fit_sweep(pick_sweep(sweeps, 2e9, None)[0])
                assert np.isfinite([done.gain_db, done.saturation_dbm, done.error_db]).all()
                outcomes.add("model")
        except InputError:
            outcomes.add("message")
    assert outcomes == {"model", "message"}
