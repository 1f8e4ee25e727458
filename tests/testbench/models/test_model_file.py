import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from instruments.errors import InputError
from instruments.waveform import Waveform
from testbench.models.model import BUNDLED, load_model
from testbench.models.polynomial import evaluate
from testbench.roles.fitted import FittedAmplifier

VERSION_1 = Path(__file__).with_name("version-1.json")


def test_a_version_1_file_keeps_its_meaning(noise):
    model = load_model(VERSION_1)
    assert (model.rate_hz, model.band_hz, model.backoff_db) == (80e6, (-9e6, 9e6), 10)
    assert (model.largest_input, model.largest_output, model.terms) == (0.5, 4, 4)
    x = 0.2 * noise(200)
    second_order = 2 * (2 * np.abs(np.roll(x, 3)) - 1) ** 2 - 1
    expected = x + 0.05 * (np.roll(x, -1) + np.roll(x, 1))
    expected += (-0.1 + 0.02j) * np.roll(x, 2) * second_order
    np.testing.assert_allclose(evaluate(model.branches, x), expected, atol=1e-12)


@pytest.mark.parametrize("name", BUNDLED)
def test_a_bundled_model_is_credited_and_survives_saving(name, tmp_path):
    model = load_model(name)
    assert "OpenDPD" in model.credit and "Apache License 2.0" in model.credit
    model.save(tmp_path / "copy.json")
    assert load_model(str(tmp_path / "copy.json")) == model


def test_a_model_keeps_its_notes_and_repeats_them_whenever_it_amplifies(noise, tmp_path):
    path = tmp_path / "model.json"
    assert load_model(VERSION_1).notes == ()
    replace(load_model(VERSION_1), notes=("The output record is clipped.",)).save(path)
    assert json.loads(path.read_bytes())["format_version"] == 2
    amplified = FittedAmplifier(load_model(path)).amplify(Waveform(noise(640), 80e6))
    assert "From the model's fit: The output record is clipped." in amplified.notes


def test_saving_replaces_a_file_only_when_told(tmp_path):
    path = tmp_path / "model.json"
    load_model("dpa").save(path)
    with pytest.raises(InputError, match="already exists"):
        load_model("apa").save(path)
    assert load_model(path).rate_hz == 800e6
    load_model("apa").save(path, overwrite=True)
    assert load_model(path).rate_hz == 983.04e6


@pytest.mark.parametrize("name", ["apa", "APA", "APA_200MHz", " apa-200mhz", Path("apa")])
def test_spellings_of_a_bundled_name(name):
    assert load_model(name).rate_hz == 983.04e6


def test_a_file_named_like_a_bundled_model_is_reached_as_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    load_model(VERSION_1).save("apa")
    rates = [load_model(name).rate_hz for name in ("apa", "./apa", Path("apa"))]
    assert rates == [983.04e6, 80e6, 80e6]


@pytest.mark.parametrize("name", ["doherty", "missing.json"])
def test_an_unknown_name_lists_the_bundled_ones(name):
    with pytest.raises(InputError, match="dpa-200mhz, apa-200mhz"):
        load_model(name)


def branch(**changes):
    entry = {"order": 0, "envelope_lag": 0, "first_delay": 0, "taps_real": [1], "taps_imag": [0]}
    return {"branches": [entry | changes]}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 3}, "Upgrade"),
        ({"rate_hz": float("nan")}, "rate_hz"),
        ({"rate_hz": "80e6"}, "rate_hz"),
        ({"rate_hz": 10**400}, "damaged"),
        ({"band_hz": [9e6, -9e6]}, "band_hz"),
        ({"band_hz": [-9e6, 50e6]}, "band_hz"),
        ({"largest_input": 0}, "largest_input"),
        ({"largest_output": float("inf")}, "largest_output"),
        ({"backoff_db": -1}, "backoff_db"),
        ({"nmse_db": float("nan")}, "nmse_db"),
        ({"credit": 5}, "text"),
        ({"notes": "clipped"}, "list"),
        ({"notes": [5]}, "text"),
        ({"branches": []}, "branches"),
        ({"branches": None}, "damaged"),
        ({"branches": [{"order": 0}]}, "lacks"),
        ({"branches": branch()["branches"] * 257}, "branches"),
        (branch(order=10**9), "order"),
        (branch(order=1.5), "order"),
        (branch(envelope_lag=-(10**9)), "envelope_lag"),
        (branch(first_delay=10**9), "first_delay"),
        (branch(taps_real=[float("nan")]), "NaN"),
        (branch(taps_real=[1e30]), "above"),
        (branch(taps_real=[1.7e308], taps_imag=[1.7e308]), "damaged"),
        (branch(taps_real=[0]), "zero"),
        (branch(taps_real=[1, 2]), "same length"),
        (branch(taps_real=[1] * 999, taps_imag=[0] * 999), "number of taps"),
    ],
)
def test_a_damaged_file_is_refused_with_its_fault(change, cause, tmp_path):
    path = tmp_path / "model.json"
    path.write_text(json.dumps(json.loads(VERSION_1.read_bytes()) | change), encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        load_model(path)
