import csv
import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from testbench.runs import folder
from testbench.settings.schemes import PAPER_SCHEMES

SCHEMES = (*PAPER_SCHEMES, "tuned", "tuned-slm", "tuned-pts", "systematic", "cp-ofdm")


def test_help_loads_no_heavy_library():
    code = "import sys, testbench.cli; print({'numpy', 'pydantic', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_simulation_loads_no_instrument_library():
    code = "import sys, testbench as t; t.compare; print({'iio', 'adi', 'pyvisa'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_json_has_the_promised_keys(cli):
    papr = cli("papr --blocks 4000 --json").json
    assert ",".join(row["scheme"] for row in papr["results"]) == "none,slm,pts,prp,prp-slm,prp-pts"
    assert (papr["origin"], papr["settings"]["transmitter"]["shaping"]) == ("simulation", "block")
    last = papr["results"][-1]
    assert last["papr_db"] == pytest.approx({"1e-1": 6.15, "1e-2": 6.45, "1e-3": 6.68}, abs=0.15)
    assert (last["blocks"], last["candidates"], last["side_information_bits"]) == (4000, 64, 6)
    (aclr,) = cli("aclr --scheme prp --blocks 2000 --json").json["results"]
    assert (aclr["aclr_lower_db"], aclr["aclr_upper_db"]) == pytest.approx((30.2, 30.2), abs=0.2)
    (ber,) = cli("ber --scheme prp --ebn0 10,90 --amplifier linear --blocks 500 --json").json[
        "results"
    ]
    noisy, clean = ber["points"]
    assert noisy["ber_low"] < 3.94e-2 < noisy["ber_high"]
    assert (noisy["ebn0_db"], noisy["bits"]) == (10, 72_000)
    assert clean["upper_bound_only"]
    assert clean["ber_high"] > 0
    none, pts = cli("sweep --scheme none,pts --aclr-target 35 --blocks 256 --json").json["results"]
    assert {"backoff_db", "aclr_lower_db", "aclr_upper_db"} <= set(none["points"][0])
    assert 1 < pts["power_gain_db"] < none["backoff_at_target_db"] - pts["backoff_at_target_db"]
    assert not any(Path().iterdir())


def test_run_leaves_a_complete_folder_that_repeats(cli):
    Path("b.toml").write_text('title = "<script>alert(1)</script> & $x$"', encoding="utf-8")
    done = cli("run b.toml --scheme none,tuned-pts,systematic,cp-ofdm --blocks 256 --out a")
    assert done.status == 0
    assert str(Path("a/report.html").absolute()) in done.out
    results = json.loads(Path("a/results.json").read_text(encoding="utf-8"))
    page = Path("a/report.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert page.index("tuned-pts gives") < page.index("<img")
    assert [source[:5] for source in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:"] * 8
    with Path("a/summary.csv").open(encoding="utf-8", newline="") as file:
        gains = [float(row["power_gain_db"]) for row in csv.DictReader(file)]
    assert gains == pytest.approx([row["power_gain_db"] for row in results["sweep"]])
    assert cli("sweep a/repeat.toml --json").json["results"] == results["sweep"]

    before = {path: path.read_bytes() for path in Path("a").iterdir()}
    assert "already holds results" in cli("run --out a").err
    assert cli("run a/repeat.toml --out a --resume --json").json["ber"] == results["ber"]
    assert before == {path: path.read_bytes() for path in Path("a").iterdir()}


def test_a_target_that_is_never_met_is_said_to_be_so(cli):
    line = "sweep --scheme none,prp --shaping block --blocks 64"
    assert "never met by any scheme" in cli(line).out
    assert cli(line, "--json").json["results"][1]["backoff_at_target_db"] is None


def test_a_fitted_model_reports_its_range(cli):
    line = "aclr --scheme none --amplifier DPA_200MHz --blocks 256 --json --backoff"
    gentle, hard = (cli(line, backoff_db) for backoff_db in (15, 3))
    assert gentle.json["results"][0]["outside_range_share"] == 0
    assert hard.json["results"][0]["outside_range_share"] > 0.1
    assert "largest input" in hard.err
    assert "OpenDPD" in hard.json["credit"]


@pytest.mark.parametrize(
    ("command", "limit", "verdicts"),
    [
        ("papr --blocks 4000", "max_papr_db = 8", ["fail", "pass"]),
        ("papr --blocks 100", "max_papr_db = 20", ["too few blocks"] * 2),
        ("aclr --blocks 256", "min_aclr_db = 30", ["fail", "pass"]),
        ("aclr --blocks 256", 'min_aclr_db = 30\nschemes = ["prp-pts"]', ["pass"]),
        ("aclr --blocks 256", "max_evm_db = -15", ["pass", "pass"]),
        ("ber --blocks 8000 --ebn0 10", "max_ber = 5e-5\nber_ebn0_db = 40", ["fail", "pass"]),
        ("ber --blocks 64 --ebn0 60 --amplifier linear", "max_ber = 1e-9", ["too few blocks"] * 2),
    ],
)
def test_limits_set_the_exit_status(cli, command, limit, verdicts):
    Path("b.toml").write_text(f"[limits]\n{limit}", encoding="utf-8")
    done = cli(f"{command} --bench b.toml --scheme none,prp-pts --json")
    assert [row["verdict"] for row in done.json["limits"]] == verdicts
    assert done.status == (set(verdicts) != {"pass"})


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run missing.toml", "does not exist"),
        ("run --blocks 0", "--blocks"),
        ("run --backoff nan", "--backoff"),
        ("run --scheme prp-pst", "prp-pts"),
        ("run --scheme ,", "at least 1"),
        ("run --ebn0 1,x", "--ebn0"),
        ("run --amplifier nosuch", "apa-200mhz"),
        ("run --workers 0", "workers"),
        ("run --resume", "--out"),
        ("run --emulate nosuch", "keysight"),
        ("run --emulate rs --scheduler tcp://127.0.0.1:1", "never driven from a worker"),
        ("run --method semi-analytic --receiver lmmse", "BLUE"),
        ("through", "hardware bench"),
        ("export a.wv --scheme none,prp", "one scheme"),
        ("design --out g.json --amplifier rapp", "--objective aclr"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(cli, line, cause):
    done = cli(line)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert cause in done.err
    assert not any(Path().iterdir())


def test_limits_that_a_command_cannot_judge_are_named(cli):
    Path("b.toml").write_text('[limits]\nmax_ber = 0.1\nschemes = ["prp", "pts"]', encoding="utf-8")
    notes = cli("aclr b.toml --scheme prp --blocks 8").err
    assert "max_ber" in notes
    assert "scheme pts" in notes


def test_a_wide_table_keeps_its_figures_whole(cli):
    line = f"sweep --blocks 8 --backoffs 3 --scheme {','.join(SCHEMES)}"
    text = cli(line).out
    for row in cli(line, "--json").json["results"]:
        point = row["points"][0]
        assert f" {min(point['aclr_lower_db'], point['aclr_upper_db']):.2f}" in text


def test_init_keeps_an_existing_file(cli):
    assert cli("init").status == cli("run bench.toml --dry-run").status == 0
    Path("bench.toml").write_text("mine", encoding="utf-8")
    assert cli("init").status == 2
    assert Path("bench.toml").read_text(encoding="utf-8") == "mine"


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
def test_resume_after_a_kill_gives_the_unbroken_figures(cli, start):
    line = "ber --scheme none,prp,prp-slm --ebn0 10,40 --max-blocks 60000 --json"
    expected = cli(line).json["results"]
    process = start(f"{line} --out a", until="a/progress/total-*")
    process.send_signal(signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL
    assert "--resume" in cli(line, "--out", "a").err
    assert "seed was 0 and is now 1" in cli(f"{line} --out a --resume --seed 1").err
    assert cli(f"{line} --out a --resume").json["results"] == expected


def test_resume_continues_within_a_point(cli, monkeypatch):
    line = "ber --scheme prp --ebn0 10,40 --max-blocks 20000 --json"
    expected = cli(line).json["results"]
    save, saved = folder.RunFolder.save, []

    def save_then_interrupt(self, name, frames, total, finished):
        save(self, name, frames, total, finished)
        saved.append(frames)
        if len(saved) == 12:
            raise KeyboardInterrupt

    monkeypatch.setattr(folder, "_SAVE_EVERY_S", 0)
    monkeypatch.setattr(folder.RunFolder, "save", save_then_interrupt)
    stopped = cli(f"{line} --out a")
    assert (stopped.status, "--resume" in stopped.err) == (130, True)
    assert cli(f"{line} --out a --resume").json["results"] == expected
    assert saved == sorted(set(saved))
