"""Files that release 0.1 wrote, and its figures, which tests/released/0.1 keeps."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import testbench as tb

STORED = Path(__file__).resolve().parents[2] / "released" / "0.1"
RUN = json.loads((STORED / "run/results.json").read_text(encoding="utf-8"))


def assert_holds(found, expected, place=""):
    """Every key of `expected`, with the same value."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value, f"{place}.{key}")
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair, place)
    elif isinstance(expected, float):
        rounding = "input_aclr" in place  # leakage that single precision alone makes
        assert found == pytest.approx(expected, abs=20 if rounding else 0.011), place
    else:
        assert found == expected, place


def test_a_seed_gives_the_same_figures_under_the_same_keys(cli):
    found = cli("run --out a --json", STORED / "run/repeat.toml").json
    for key in ("papr", "aclr", "sweep", "settings"):
        assert_holds(found[key], RUN[key], key)
    assert set(RUN) <= {*found, "format", "format_version"}
    for old, new in zip(RUN["ber"][0]["points"], found["ber"][0]["points"], strict=True):
        assert set(old) <= set(new)
        assert old["ber_low"] < new["ber"] < old["ber_high"]


def test_a_finished_run_opens_whole_and_saves_again(cli):
    opened = tb.load_results(STORED / "run")
    assert opened.finished
    assert opened.sweep["prp-pts"].power_gain_db == RUN["sweep"][1]["power_gain_db"]
    assert "prp-pts gives" in opened.save("copy").read_text(encoding="utf-8")
    again = json.loads(Path("copy/results.json").read_text(encoding="utf-8"))
    assert_holds(again, RUN)
    assert cli("run copy/repeat.toml --out copy --resume --json").json["aclr"] == RUN["aclr"]


def test_a_run_opens_without_the_model_that_its_machine_had(cli):
    amplifier = {"type": "fitted", "model": "C:\\lab\\amp.json", "backoff_db": 9.0}
    moved = RUN | {"settings": RUN["settings"] | {"amplifier": amplifier}, "sha256": {"model": "0"}}
    Path("results.json").write_text(json.dumps(moved), encoding="utf-8")
    opened = tb.load_results(".")
    assert list(opened.aclr) == ["none", "prp-pts"]
    assert "model file is missing" in opened.notes[-1]


def test_an_unfinished_run_opens_and_resumes(cli):
    shutil.copytree(STORED / "unfinished", "a")
    opened = tb.load_results("a")
    line = "sweep --scheme none,prp --blocks 64 --backoffs 8,12 --json"
    fresh = cli(line).json["results"]
    assert (opened.finished, list(opened.sweep)) == (False, ["none"])
    assert opened.sweep["none"].backoff_at_target_db == pytest.approx(
        fresh[0]["backoff_at_target_db"], abs=1e-3
    )
    resumed = cli(f"{line} --out a --resume").json["results"]
    assert resumed[0]["backoff_at_target_db"] == opened.sweep["none"].backoff_at_target_db
    assert resumed[1]["power_gain_db"] == pytest.approx(fresh[1]["power_gain_db"], abs=1e-3)


def test_its_template_model_and_design_give_what_they_gave(cli):
    assert cli("run --dry-run", STORED / "bench.toml").status == 0
    line = "aclr --scheme none --blocks 256 --json --amplifier"
    (row,) = cli(line, STORED / "model.json").json["results"]
    assert (row["aclr_lower_db"], row["evm_db"]) == pytest.approx((44.077, -36.207), abs=0.03)
    Path("b.toml").write_text("[system]\ncarriers = 16", encoding="utf-8")
    line = "papr b.toml --scheme tuned --blocks 4000 --json --generator"
    (row,) = cli(line, STORED / "design.json").json["results"]
    assert row["papr_db"] == pytest.approx({"1e-1": 7.117, "1e-2": 8.2, "1e-3": 8.83}, abs=0.011)


def test_its_export_demodulates():
    capture = tb.Waveform(np.tile(np.load(STORED / "frame.npy").ravel(), 3), 80e6)
    found = tb.demodulate(capture, tb.load_reference(STORED / "frame.npy"))
    assert (found.errors, found.evm_db < -80) == (0, True)
