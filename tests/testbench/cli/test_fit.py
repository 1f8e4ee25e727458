import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from instruments.errors import InputError


@pytest.fixture
def records(cli):
    cli("export in.npy --blocks 8")
    x = np.load("in.npy").astype(complex)
    return x, x / (1 + (np.abs(x) ** 2 / np.mean(np.abs(x) ** 2) / 5) ** 2) ** 0.25


def test_one_file_with_both_records(cli, records):
    x, y = records
    scipy.io.savemat("pa.mat", {"capture": y, "waveform": x, "Fs": 80e6})
    done = cli("fit pa.mat --out m.json --json").json
    assert (done["input"], done["output"]) == ("pa.mat:waveform", "pa.mat:capture")
    assert done["rate_hz"] == 80e6 and done["nmse_db"] < -45
    assert "lower peaks" in done["notes"][0] and "'Fs'" in " ".join(done["notes"])
    assert "replace the record" in cli("fit pa.mat:waveform x --out pa.mat --overwrite").err
    scipy.io.savemat("pa.mat", {"a": x, "b": y, "c": y})
    assert "`testbench fit pa.mat:a pa.mat:b`" in cli("fit pa.mat --out n.json").err


def test_halves_are_joined_and_i_alone_is_refused(cli, records):
    for name, record in zip("xy", records, strict=True):
        np.savetxt(f"{name}i.txt", record.real)
        np.savetxt(f"{name}q.txt", record.imag)
    for option in ("", "--layout real"):
        refused = cli(f"fit xi.txt yi.txt --rate 80e6 --out m.json {option}")
        assert refused.status == 2 and "i.txt,q.txt" in refused.err
    assert "I alone" in cli("fit xi.txt yi.txt --rate 80e6 --out m.json --layout interleaved").err
    assert cli("demod xi.txt,xq.txt --rate 80e6 --reference in.npy --json").json["errors"] == 0


def test_the_output_may_have_its_own_rate(cli, records, monkeypatch):
    def refuse(sent, received, **_):
        raise InputError(f"{sent.rate_hz:g} and {received.rate_hz:g}. Check --rate.")

    monkeypatch.setattr("testbench.models.fitting.fit_amplifier", refuse)
    np.save("out.npy", records[1])
    said = cli("fit in.npy out.npy --output-rate 1e8 --out m.json").err
    assert "8e+07 and 1e+08" in said and "--output-rate the output's" in said


def test_a_doubt_about_a_file_stays_with_the_model(cli, records):
    scipy.io.savemat("out.mat", {"Y": records[1], "XDelta": 1 / 80e6, "DataOverload": 1})
    assert "out.mat, at 80 MS/s" in cli("fit in.npy out.mat --out m.json").out
    assert "overloaded" in json.loads(Path("m.json").read_bytes())["notes"][0]


def test_a_power_sweep_stands_in_for_its_amplifier(cli):
    drives = np.arange(-25.0, 9)
    table = np.c_[drives, 20 - 5 * np.log10(1 + 10 ** (drives / 5))]
    np.savetxt("sweep.csv", table, delimiter=",", header="Pin (dBm),Gain (dB)", comments="")
    assert "testbench fit" in cli("aclr --amplifier sweep.csv").err
    printed = cli("fit sweep.csv --out m.json --rate 1e6")
    assert "20.00 dB" in printed.out and "17.83 dBm out" in printed.out
    assert "--rate does not apply" in printed.err
    model, rapp = (
        cli(f"aclr --scheme none --blocks 64 --json {options}")
        for options in ("--amplifier m.json --backoff 14", "--backoff 6")
    )
    ours, true = (run.json["results"][0]["aclr_lower_db"] for run in (model, rapp))
    assert ours == pytest.approx(true, abs=0.05) and "no memory" in model.err


def test_a_published_power_sweep(cli, shared_data):
    path = shared_data / "field" / "ZVE.csv"
    assert "2e9; 3e9; 4e9; 5e9; 6e9" in cli("fit --out m.json", path).err
    done = cli("fit --out m.json --frequency 2e9 --json", path).json
    figures = done["gain_db"], done["saturation_dbm"], done["output_p1db_dbm"]
    assert figures == pytest.approx((32.7, 34.58, 33.8), abs=0.06)
    assert "Voltages (V) = 15" in done["notes"][0]


def test_a_trace_in_another_unit_has_no_dbm(cli):
    rows = "".join(f"{n},{57 if abs(n - 50) < 10 else 27}\n" for n in range(1, 100))
    Path("a.csv").write_text(f"RBW,1,MHz\nFreq (MHz),E (dBuV/m)\n{rows}", encoding="utf-8")
    seen = cli("inspect a.csv --bandwidth 18e6 --offset 20e6 --json").json
    assert (seen["peak"], seen["scale"], seen["aclr_lower_db"]) == (57, "dBuV/m", pytest.approx(30))
    assert seen["peak_dbm"] is seen["power_dbm"] is seen["channel_power_dbm"] is None
    assert "swept trace" in cli("fit a.csv --out m.json").err
