"""The measuring commands on emulated rigs."""

import json
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from testbench import RappAmplifier
from testbench.lab.rig import emulated_rig
from testbench.pytest_plugin import require_libiio

QUICK = "--scheme none,prp-pts --blocks 64"


@pytest.fixture
def rig(cli):
    with emulated_rig("keysight", RappAmplifier()) as emulators:
        yield emulators


def write_bench(rig, more="", **changes):
    text = rig.settings.model_copy(update=changes).to_toml() + more
    Path("b.toml").write_text(text, encoding="utf-8")


def test_run_on_a_rig_gives_levels_captures_and_a_model(cli):
    direct = cli(f"aclr {QUICK} --json").json["results"]
    results = cli(f"run {QUICK} --emulate rs --backoffs 6,12 --ebn0 12 --out a --json").json
    assert results["origin"] == "emulated"
    assert set(results["instruments"]) == {"source", "analyzer"}
    for found, expected in zip(results["aclr"], direct, strict=True):
        assert found["aclr_lower_db"] == pytest.approx(expected["aclr_lower_db"], abs=0.3)
        assert found["analyzer_aclr_lower_db"] == pytest.approx(found["aclr_lower_db"], abs=0.5)
        assert found["input_dbm"] == results["aclr"][0]["input_dbm"]
    assert results["ber"][1]["direct_ber"]["errors"] == 0 < results["ber"][1]["points"][0]["errors"]
    assert results["sweep"][1]["power_gain_db"] == pytest.approx(2.1, abs=0.5)
    assert "OUTP1 ON" in Path("a/exchanges.log").read_text(encoding="utf-8")
    assert "not a real measurement" in Path("a/report.html").read_text(encoding="utf-8")
    records = "a/captures/none-input.sigmf-meta a/captures/none-output.sigmf-meta"
    assert cli(f"fit {records} --out m.json --json").json["nmse_db"] < -40


def test_the_baselines_work_on_a_rig(cli):
    line = "aclr --scheme systematic,cp-ofdm,tuned --blocks 128 --backoff 9 --json"
    direct, emulated = (
        cli(line, *more).json["results"] for more in ([], ["--emulate", "keysight"])
    )
    for expected, found in zip(direct, emulated, strict=True):
        assert found["aclr_upper_db"] == pytest.approx(expected["aclr_upper_db"], abs=0.3)
        assert found["direct_ber"]["errors"] == 0


def test_a_dry_run_plans_without_rf(cli, rig):
    write_bench(rig)
    levels = cli(f"sweep b.toml {QUICK} --dry-run --json").json["levels"]
    assert max(row["input_dbm"] for row in levels) == rig.settings.saturation_input_dbm - 5
    assert rig.path.greatest_device_dbm == float("-inf")
    assert [path.name for path in Path().iterdir()] == ["b.toml"]


def test_one_step_over_the_limit_stops_the_sweep_before_any_rf(cli, rig):
    write_bench(rig, max_device_input_dbm=-22.0)
    done = cli(f"sweep b.toml {QUICK} --backoffs 20,10,2")
    assert done.status == 2
    assert "2 dB back-off" in done.err
    assert rig.path.greatest_device_dbm == float("-inf")


def test_a_result_near_the_rigs_floor_is_flagged(cli, rig):
    assert cli("through --emulate rs --blocks 64 --json").json["floor"]["floor_aclr_db"] > 50
    write_bench(rig, floor_aclr_db=41.0, floor_evm_db=-50.0)
    assert "not the rig's own floor" in cli("through b.toml --blocks 64").err
    done = cli(f"aclr b.toml {QUICK} --json")
    assert [row["near_floor"] for row in done.json["results"]] == [[], ["aclr"]]
    assert "for scheme prp-pts" in done.err


def test_a_result_that_is_the_analyzers_noise_is_flagged(cli):
    done = cli("sweep --emulate keysight --scheme none --blocks 32 --backoffs 4,12,30,42 --json")
    points = done.json["results"][0]["points"]
    assert ["aclr" in point["near_floor"] for point in points] == [False, False, True, True]
    assert "misses the target again at 42 dB" in done.err


def test_the_plan_covers_the_peak_of_every_frame(cli, rig):
    write_bench(rig)
    line = "aclr b.toml --scheme none --blocks 1100 --json"
    (planned,) = cli(line, "--dry-run").json["levels"]
    assert cli(line).status == 0
    assert rig.path.greatest_device_dbm == pytest.approx(planned["peak_input_dbm"], abs=0.1)


def test_a_drive_in_dbm_is_enough_for_a_sweep(cli, rig):
    write_bench(rig, drive_dbm=-31.0, backoff_db=None, saturation_input_dbm=None)
    points = cli("sweep b.toml --scheme none --blocks 32 --json").json["results"][0]["points"]
    assert [point["input_dbm"] for point in points] == pytest.approx(range(-31, -46, -2))


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM"])
def test_a_signal_leaves_rf_off_and_the_run_resumable(cli, start, rig, stop):
    write_bench(rig)
    line = f"sweep b.toml {QUICK} --backoffs 6,8,10,12 --out a --arm --json"
    process = start(line, until="a/progress/total-*")
    while not rig.path.rf_on and process.poll() is None:
        pass
    process.send_signal(getattr(signal, stop))
    assert process.wait() != 0
    assert not rig.path.rf_on
    kept = json.loads(Path("a/progress/total-sweep_none_at_12_dB.json").read_text(encoding="utf-8"))
    assert kept["finished"]
    first = Path("a/exchanges.log").read_text(encoding="utf-8")
    assert cli(line, "--resume").json["results"][1]["status"] == "met"
    later = Path("a/exchanges.log").read_text(encoding="utf-8").removeprefix(first)
    assert 0 < later.count("POW -31") <= first.count("POW -31")


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_served_emulators_need_arming_like_real_instruments(cli, start):
    server = start("emulate rs --out b.toml", until="b.toml")
    assert "RF is off" in cli("doctor b.toml").out
    assert "--arm" in cli(f"aclr b.toml {QUICK}").err
    assert cli(f"aclr b.toml {QUICK} --arm --json").json["origin"] == "emulated"
    bench = Path("b.toml").read_text(encoding="utf-8")
    server.terminate()
    assert "RF was left off" in server.communicate()[1]
    Path("b.toml").write_text(bench, encoding="utf-8")
    assert cli(f"aclr b.toml {QUICK} --arm --out gone").status == cli("doctor b.toml").status == 3


def test_an_impaired_rig_bounds_its_figures_in_rows_tables_and_report(cli):
    Path("b.toml").write_text("[limits]\nmin_aclr_db = 39.5\n", encoding="utf-8")
    line = "aclr b.toml --scheme none --blocks 64 --backoff 10"
    [true] = cli(line, "--json").json["results"]
    done = cli(line, "--emulate", "exa-impaired-hislip", "--out", "a", "--json")
    [row] = done.json["results"]
    for name in ("aclr_lower", "aclr_upper", "evm"):
        low, high = row[f"{name}_bounds_db"]
        assert low < true[f"{name}_db"] < high and f"{name}_bounds_db" not in true
    assert "could reverse the verdict on min_aclr_db for none" in done.err
    assert "The device alone" in Path("a/report.html").read_text(encoding="utf-8")
    assert "evm_bound_high_db" in Path("a/aclr.csv").read_text(encoding="utf-8")


def test_what_was_left_on_the_instruments_is_said_once_even_if_the_run_fails(cli):
    require_libiio()
    with emulated_rig("pluto+rs", RappAmplifier()) as rig:
        write_bench(rig, "[system]\nnyquist_rate_hz = 5e6\n")
        cure = f"iio_attr -u {rig.source.address} "
        for fault, status in ((None, 0), ("INIT:IMM", 3)):
            rig.analyzer.leave("swap")
            if fault:
                rig.faults.inject("drop", fault)
            done = cli("aclr b.toml --scheme none,prp --blocks 16")
            assert (done.status, done.err.count(cure), done.err.count("SWAP was 1")) == (
                status,
                1,
                1,
            )
        rig.faults.inject("vanish", "WRITEBUF")
        done = cli("aclr b.toml --scheme none --blocks 16")
        assert "RF MAY STILL BE ON" in done.err and cure not in done.err


@pytest.mark.parametrize(
    "options", ["--bandwidth 5e6 --offset 12e6", "--waveform w.npy --rate 40e6 --bandwidth 8.2e6"]
)
def test_an_emulated_floor_is_that_of_the_runs_own_signal_and_channels(cli, options):
    """Through a linear device, all that is read is the floor, so the bounds must stay open."""
    lines = np.random.default_rng(0).standard_normal((8192, 2)) @ [1, 1j]
    noise = np.fft.ifft(lines * (np.abs(np.fft.fftfreq(8192)) < 0.1))
    np.save("w.npy", noise * np.sin(np.linspace(0, 4 * np.pi, 8192)) ** 4)
    line = "aclr --scheme none --amplifier linear --backoff 14 --blocks 32 --emulate rs-impaired"
    [row] = cli(f"{line} {options} --json").json["results"]
    for side in ("lower", "upper"):
        low, high = row[f"aclr_{side}_bounds_db"]
        assert row[f"aclr_{side}_db"] - 8 < low and (high is None or high > 80)


def test_predistortion_on_a_rig_says_that_it_corrects_the_rig_too(cli):
    line = "aclr --emulate rs --blocks 16 --dry-run --scheme"
    assert "also corrects the source's" in cli(line, "none,prp-dpd").err
    assert "also corrects" not in cli(line, "none,prp-cfr").err
