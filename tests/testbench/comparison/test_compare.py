import html
import json
import runpy
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import testbench as tb
from testbench.cli import main

EXAMPLE = Path(__file__).resolve().parents[3] / "examples/compare_schemes.py"
QUICK = {"blocks": 64, "backoffs_db": range(4, 13, 4), "ebn0_db": np.array([10.0])}


def command(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["testbench", *map(str, arguments)])
    with pytest.raises(SystemExit) as stop:
        main()
    return stop.value.code or 0


class Limiter:
    backoff_db = 6.0

    def amplify(self, waveform):
        x = waveform.samples * 10 ** (-self.backoff_db / 20)
        return tb.Waveform(x / np.maximum(np.abs(x), 1), waveform.rate_hz)


def test_it_saves_the_folder_that_the_command_makes(tmp_path, monkeypatch):
    schemes = {"none": tb.UwOfdmTransmitter(), "mine": tb.UwOfdmTransmitter(tb.prp(), tb.Pts(3, 2))}
    model, shares = replace(tb.load_model("dpa"), description="Mine"), []
    found = tb.compare(
        schemes,
        tb.FittedAmplifier(model, 8),
        tb.AwgnChannel(),
        tb.LmmseReceiver(),
        progress=lambda step, share: shares.append(share),
        **QUICK,
    )
    assert (shares == sorted(shares), shares[-1]) == (True, 1)
    assert found.save(tmp_path / "a") == tmp_path / "a/report.html"
    assert command(monkeypatch, "run", tmp_path / "a/repeat.toml", "--out", tmp_path / "b") == 0
    ours, theirs = (
        {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
        for folder in (tmp_path / "a", tmp_path / "b")
    )
    differing = {str(name) for name in ours.keys() | theirs if ours.get(name) != theirs.get(name)}
    assert differing <= {"results.json", "report.html"}
    stored = [json.loads(files[Path("results.json")]) | {"created": 0} for files in (ours, theirs)]
    assert stored[0] == stored[1]
    assert tb.load_results(tmp_path / "a").sweep == found.sweep
    with pytest.raises(tb.InputError, match="already holds results"):
        found.save(tmp_path / "a")


def test_ones_own_classes_are_named_and_never_repeated_as_ours(tmp_path, monkeypatch, capsys):
    found = tb.compare({"<i>": "prp"}, Limiter(), measurements=["sweep"], **QUICK)
    page = html.unescape(found._repr_html_())
    assert ("the amplifier Limiter" in page, "<i>" in page) == (True, False)
    found.save(tmp_path)
    assert command(monkeypatch, "sweep", tmp_path / "repeat.toml") == 2
    assert "(Limiter)" in capsys.readouterr().err


def test_the_example_puts_a_new_scheme_beside_the_papers(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["example", str(tmp_path)])
    runpy.run_path(str(EXAMPLE))
    row = tb.load_results(tmp_path).sweep["sign flips"]
    assert (row.candidates, row.side_information_bits) == (8, 3)
    assert row.power_gain_db > 1.5
    assert "sign flips" in capsys.readouterr().out


def test_a_real_device_is_never_swept_harder_than_it_was_set():
    with (
        tb.emulated_rig("rs", tb.RappAmplifier(backoff_db=9)) as rig,
        tb.open_hardware(rig.settings) as amplifier,
    ):
        found = tb.compare({"none": "none"}, amplifier, measurements=["sweep"], blocks=16)
    assert found.origin == "emulated"
    assert min(point.backoff_db for point in found.sweep["none"].points) == 9


def test_workers_need_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import testbench as tb\n"
        "print('ran')\n"
        "class Half:\n"
        "    def amplify(self, w):\n"
        "        return tb.Waveform(w.samples / 2, w.rate_hz)\n"
        "with tb.Runner(workers=2) as runner:\n"
        "    found = tb.measure_distortion(tb.Bench(amplifier=Half()), blocks=64, runner=runner)\n"
        "print(round(found.output_power_db))\n",
        encoding="utf-8",
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (done.stdout.split(), done.stderr) == (["ran", "-6"], "")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"transmitters": [tb.UwOfdmTransmitter()]}, "by name"),
        ({"transmitters": {"a": "prp", "A": "pts"}}, "duplicate"),
        ({"transmitters": {1: "prp"}}, "text"),
        ({"transmitters": {"a": "prp-ptss"}}, "prp-pts"),
        ({"transmitters": {"a": tb.UwOfdmTransmitter}}, "instance"),
        ({"transmitters": {"a": tb.prp()}}, "cannot be the transmitter"),
        ({"ebn0": [3]}, "ebn0_db"),
        ({"blocks": 0}, "blocks"),
        ({"measurements": ["evm"]}, "papr"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    with pytest.raises(tb.InputError, match=cause):
        tb.compare(**{"transmitters": {"a": "prp"}} | arguments)


@pytest.mark.parametrize(
    "text", [None, "{}", '{"format": "uwofdm-testbench results", "format_version": 1}']
)
def test_a_folder_that_holds_no_run_is_refused(tmp_path, text):
    if text:
        (tmp_path / "results.json").write_text(text, encoding="utf-8")
    with pytest.raises(tb.InputError, match=r"results\.json"):
        tb.load_results(tmp_path)
