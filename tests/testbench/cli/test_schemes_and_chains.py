"""A bench file's own schemes, clipping and predistortion, masks and users' waveforms."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import testbench as tb
from testbench.models.model import BUNDLED_FOLDER

OWN = """
[[scheme]]
name = "PTS, 2 groups"
base = "prp-pts"
pts_subblocks = 2
[[scheme]]
name = "=<b>$x_$</b>/../y"
base = "PRP_PTS"
pts_subblocks = 8
phases = 2
"""


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")


def test_each_scheme_has_its_own_keys_and_its_name_stays_text(cli):
    write("b.toml", OWN)
    found = cli("run b.toml --blocks 64 --backoffs 4,12 --ebn0 10 --out a --json").json
    first, second = found["papr"]
    assert (first["candidates"], second["candidates"]) == (4, 128)
    assert (found["baseline"], found["sweep"][0]["power_gain_db"]) == ("PTS, 2 groups", 0)
    page = Path("a/report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert "=&lt;b&gt;$x_$&lt;/b&gt;/../y" in page
    with Path("a/ccdf.csv").open(encoding="utf-8", newline="") as file:
        assert {row["scheme"][:2] for row in csv.DictReader(file)} == {"PT", "'="}
    assert list(tb.load_results("a").curves["ccdf"]) == [first["scheme"], second["scheme"]]
    assert cli("papr a/repeat.toml --json").json["results"] == found["papr"]
    listed = cli("papr b.toml --blocks 8 --json --scheme", "none,pts,  2 GROUPS,pts").json
    assert [row["scheme"] for row in listed["results"]] == ["none", "PTS, 2 groups", "pts"]
    assert cli("export f.npy --bench b.toml --blocks 4 --json").json["scheme"] == "PTS, 2 groups"


def test_a_run_folder_repeats_after_it_is_moved_and_its_inputs_are_gone(cli):
    shutil.copy(BUNDLED_FOLDER / "dpa-200mhz.json", "my amp.json")
    tb.load_design(BUNDLED_FOLDER.parents[1] / "design/bundled/qpsk.json").save("g.json")
    write("m.csv", "Offset (MHz);Level (dB)\n9;0\n11;-20,5\n30;-40")
    line = "aclr --scheme tuned --blocks 32 --generator g.json --mask m.csv --out a --json"
    found = cli(line, "--amplifier", "my amp.json").json
    for name in ("my amp.json", "g.json", "m.csv"):
        Path(name).unlink()
    Path("a").rename("b")
    for name in ("repeat.toml", "results.json", "report.html"):
        assert Path.cwd().name not in Path("b", name).read_text(encoding="utf-8")
    assert cli("aclr b/repeat.toml --json").json["results"] == found["results"]
    assert cli("aclr b/repeat.toml --out b --resume --json").json["results"] == found["results"]
    tb.load_results("b").save("c")
    assert cli("aclr c/repeat.toml --json").json["results"] == found["results"]


def test_a_stopped_run_opens_and_keeps_what_it_learned(cli, monkeypatch):
    from testbench.runs.folder import RunFolder

    line = "aclr --scheme cfr-dpd,dpd --blocks 64 --backoff 6 --json"
    expected, save = cli(line).json["results"], RunFolder.save

    def save_then_interrupt(self, name, *more):
        save(self, name, *more)
        if name == "drive dpd learning":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "save", save_then_interrupt)
        assert cli(f"{line} --out a").status == 130
    opened = tb.load_results("a")
    assert (opened.finished, opened.passed, list(opened.aclr)) == (False, False, ["cfr-dpd"])
    monkeypatch.setattr("testbench.measurements.readying.learn", None)
    assert cli(f"{line} --out a --resume").json["results"] == expected


def test_the_whole_chain_beats_its_parts_and_pays_in_the_link(cli):
    line = "sweep --aclr-target 45 --blocks 256 --backoffs 1,3,6,9,12 --json --scheme"
    none, cp, dpd, chain = cli(line, "none,cp-ofdm,prp-dpd,prp-cfr-dpd").json["results"]
    assert chain["power_gain_db"] > 5.8 > dpd["power_gain_db"] > 3
    assert (chain["evm_target_db"], none["evm_target_db"]) == (-19, None)
    assert -19.5 < chain["evm_at_target_db"] <= -19
    assert 0 < chain["link_gain_db"] < chain["power_gain_db"] - 2
    assert dpd["link_gain_db"] == pytest.approx(dpd["power_gain_db"], abs=0.3)
    assert cp["power_gain_db"] > 0 > cp["link_gain_db"]


def test_a_mask_can_be_a_limit(cli):
    write("b.toml", '[aclr]\nmask = "802.11A"\n[limits]\nmin_mask_margin_db = 3.2')
    done = cli("aclr b.toml --scheme none,prp --blocks 2048 --json")
    assert [row["verdict"] for row in done.json["limits"]] == ["fail", "pass"]
    assert done.json["results"][1]["mask_margin_db"] == pytest.approx(4, abs=0.6)
    assert done.status == 1


def test_a_predistorted_export_does_what_it_says_at_the_drive_that_it_names(cli):
    line = "export f.npy --scheme prp-pts-cfr-dpd --side-information detected --blocks 600 --json"
    done = cli(f"{line} --backoff 3 --seed 4").json
    x = np.load("f.npy").ravel()
    x = x / np.sqrt(np.mean(np.abs(x) ** 2)) * 10 ** (-done["backoff_db"] / 20)
    y = x / (1 + np.abs(x) ** 4) ** 0.25
    power, mhz = np.abs(np.fft.fft(y)) ** 2, np.fft.fftfreq(y.size, 1 / 80)
    lower, main, upper = (power[np.abs(mhz - centre) < 9].sum() for centre in (-20, 0, 20))
    aclr_db = 10 * np.log10(main / max(lower, upper))
    assert done["expected_aclr_db"] == pytest.approx(aclr_db, abs=0.02)
    np.save("c.npy", np.tile(y, 2)[777:])
    found = cli("demod c.npy --reference f.npy --rate 80e6 --json").json
    assert found["aclr_lower_db"] > 50
    assert (found["errors"], found["evm_db"]) == (0, pytest.approx(-19.1, abs=0.3))
    assert "not told" in " ".join(found["notes"])
    plain = cli("export p.npy --scheme prp --amplifier nosuch --backoff 3 --blocks 4 --json").json
    assert plain["backoff_db"] is None


def test_a_users_waveform_goes_through_at_the_stated_back_off(cli):
    lines = np.random.default_rng(0).normal(size=2 * 20_000).view(complex)
    x = 300 * np.fft.ifft(lines * (np.abs(np.fft.fftfreq(lines.size, 1 / 15.36)) < 4.5))
    np.save("lte.npy", x[:12_001])
    line = "run --waveform lte.npy --rate 15.36e6 --bandwidth 9.1e6 --offset 10e6 --backoff 7"
    found = cli(
        f"{line} --scheme none,cfr-dpd --evm-target -22 --backoffs 3,12 --out a --json"
    ).json
    fine = np.fft.ifft(np.insert(np.fft.fft(x), 10_000, np.zeros(40_000)))[:36_003]
    fine *= 10 ** (-7 / 20) / np.sqrt(np.mean(np.abs(fine) ** 2))
    y = fine / (1 + np.abs(fine) ** 4) ** 0.25
    power = np.abs(np.fft.fft(y * np.kaiser(y.size, 3) ** 0.5)) ** 2
    mhz = np.fft.fftfreq(y.size, 1 / 46.08)
    aclr_db = 10 * np.log10(power[np.abs(mhz) < 4.55].sum() / power[np.abs(mhz - 10) < 4.55].sum())
    none, chain = found["aclr"]
    assert none["aclr_upper_db"] == pytest.approx(aclr_db, abs=0.5)
    assert none["output_power_db"] == pytest.approx(
        10 * np.log10(np.mean(np.abs(y) ** 2)), abs=0.05
    )
    assert min(none["input_aclr_upper_db"], chain["aclr_upper_db"]) > 60
    assert -22.6 < chain["evm_db"] <= -22
    assert found["papr"][0]["papr_db"]["1e-1"] == pytest.approx(10 * np.log10(np.log(10)), abs=0.2)
    assert "ber" not in found
    Path("lte.npy").unlink()
    assert cli("aclr a/repeat.toml --json").json["results"] == found["aclr"]


def test_the_wideband_test_input_is_linearised(cli, shared_data):
    line = "aclr --scheme dpd --amplifier apa --backoff 11 --rate 983.04e6 --json"
    path = shared_data / "pa/APA_200MHz/test_input.csv"
    (row,) = cli(f"{line} --bandwidth 198e6 --offset 200e6 --waveform", path).json["results"]
    assert min(row["aclr_lower_db"], row["aclr_upper_db"]) > 55
    assert (row["output_power_db"] > -10.5, row["dpd_coefficients"] <= 500) == (True, True)


def test_learning_on_a_rig_stays_under_the_planned_peak(cli):
    with tb.emulated_rig("keysight", tb.RappAmplifier(backoff_db=3)) as rig:
        from testbench.settings.bench_file import as_toml

        table = rig.settings.model_dump(exclude_none=True, exclude_defaults=True)
        write("b.toml", as_toml({"amplifier": {"type": "hardware"} | table}))
        line = "aclr b.toml --blocks 64 --json --scheme"
        for scheme, least_db in (("prp-cfr-dpd", 45), ("dpd", 30)):
            (planned,) = cli(line, scheme, "--dry-run").json["levels"]
            assert cli(line, scheme).json["results"][0]["aclr_lower_db"] > least_db
            assert rig.path.greatest_device_dbm <= planned["peak_input_dbm"]
        assert rig.path.greatest_device_dbm > planned["peak_input_dbm"] - 2


@pytest.mark.parametrize(
    ("bench", "line", "cause"),
    [
        (OWN + OWN, "papr", "duplicate"),
        ('[[scheme]]\nname = "prp"\nbase = "pts"', "papr", "duplicate"),
        ('[[scheme]]\nname = "a"\nbase = "prp-dpd-cfr"', "papr", "unknown scheme"),
        ('[[scheme]]\nname = "a"', "papr", "no base"),
        ('[[scheme]]\nbase = "prp"', "papr", "no name"),
        ('[[scheme]]\nname = "a\\nb"\nbase = "prp"', "papr", "one line"),
        ('[scheme]\nname = "a"', "papr", "double brackets"),
        ('[[scheme]]\nname = "a"\nbase = "pts"\npts_sublocks = 2', "papr", "'pts_subblocks'"),
        ('[[scheme]]\nname = "a"\nbase = "pts"\npts_subblocks = 9', "papr", "Scheme 'a'"),
        ('[[scheme]]\nname = "a"\nbase = "pts"\nphases = "x"', "papr", "of 'a'"),
        (OWN, "papr --scheme PTS,3", "'PTS, 2 groups'"),
        ("[limits]\nmin_mask_margin_db = 0", "aclr", "no mask"),
        ("", "aclr --mask 802.11z", "Unknown mask"),
        ("", "aclr --bandwidth 18", "in Hz"),
        ("", "aclr --bandwidth 30e6", "Raise oversampling"),
        ("", "aclr --offset 20e6", "--bandwidth"),
        ("", "sweep --evm-target 19", "--evm-target"),
        ("", "papr --rate 1e6", "--waveform"),
        ("", "papr --waveform x.npy --scheme prp", "none, cfr, dpd"),
        ("", "ber --scheme pts --side-information detected --method semi-analytic", "count"),
    ],
)
def test_a_mistake_gets_one_message(cli, bench, line, cause):
    write("b.toml", bench)
    done = cli(f"{line} --bench b.toml")
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert cause in done.err


def test_results_are_strict_json(cli):
    cli("sweep --scheme none,dpd --amplifier linear --blocks 8 --backoffs 3 --out a")
    stored = json.loads(Path("a/results.json").read_text("utf-8"), parse_constant=pytest.fail)
    assert stored["sweep"][1]["dpd_coefficients"] == 0


def test_a_name_may_hold_a_no_break_space_or_a_joiner(cli):
    name = "PTS\u00a08\u200cx"
    write("b.toml", f'[[scheme]]\nname = "{name}"\nbase = "prp"')
    assert cli("papr b.toml --blocks 8 --json").json["baseline"] == "PTS 8\u200cx"


@pytest.mark.parametrize(("floor_db", "said"), [(-42, True), (-70, False)])
def test_a_waveform_that_leaks_by_itself_is_said_to(cli, floor_db, said):
    inside = np.abs(np.fft.fftfreq(4096, 1 / 80)) < 9
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(4096))
    np.save("w.npy", np.fft.ifft(np.where(inside, 1, 10 ** (floor_db / 20)) * phases))
    line = "sweep --waveform w.npy --rate 80e6 --bandwidth 18e6 --offset 20e6 --backoffs 8 --json"
    notes = [note for note in cli(line).json["notes"] if "waveform itself" in note]
    assert ["ACLR of 42.0 dB" in note for note in notes] == [True] * said
