import csv
from pathlib import Path

import numpy as np
import pytest


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("é a.WV", "prp-pts"),
        ("a.bin", "cp-ofdm"),
        ("a.npy", "systematic"),
        ("a.sigmf", "tuned-slm"),
    ],
)
def test_export_inspect_and_demod_need_no_other_option(cli, name, scheme):
    made = cli(f"export --scheme {scheme} --blocks 60 --json", name).json
    seen = cli("inspect --bandwidth 18e6 --offset 20e6 --json", name).json
    assert (seen["samples"], seen["rate_hz"]) == (made["samples"], 80e6)
    assert (seen["rms"], seen["papr_db"]) == pytest.approx((made["rms"], made["crest_db"]), 1e-4)
    assert min(seen["aclr_lower_db"], seen["aclr_upper_db"]) > 70
    found = cli("demod --json --reference", name, name).json
    assert (found["errors"], found["ber"], found["blocks"]) == (0, 0, 60)
    assert found["evm_db"] < -60
    assert (found["cfo_hz"], found["clock_ppm"]) == pytest.approx((0, 0), abs=1)
    assert "Crest factor" in cli("export --overwrite", name).out
    assert "18 MHz wide, 20 MHz apart" in cli("inspect", name).out
    assert "Carrier offset" in cli("demod --reference", name, name).out


def test_a_fitted_model_stands_in_for_the_amplifier_that_it_saw(cli):
    cli("export in.npy --blocks 40")
    x = np.load("in.npy")
    u = np.abs(x) ** 2 / np.mean(np.abs(x) ** 2) / 10**0.8
    y = np.roll(x / (1 + u**2) ** 0.25, 7) * 3j
    rows = "".join(f"{z.real:.8f};{z.imag:.8f}\r\n" for z in y).replace(".", ",")
    Path("out.csv").write_text(f"Output record\r\nI;Q\r\n{rows}", encoding="utf-16", newline="")
    fitted = cli("fit in.npy out.csv --rate 80e6 --out m.json --json").json
    assert fitted["nmse_db"] < -50
    assert fitted["delay_samples"] == pytest.approx(7, abs=0.05)
    model, rapp = (
        cli(f"aclr --scheme prp --blocks 256 --json {options}").json["results"][0]["aclr_lower_db"]
        for options in ("--amplifier m.json", "--backoff 8")
    )
    assert model == pytest.approx(rapp, abs=0.3)
    assert "already exists" in cli("fit in.npy out.csv --rate 80e6 --out m.json").err


def test_a_design_for_another_system_serves_the_tuned_schemes(cli):
    Path("b.toml").write_text("[system]\ncarriers = 32\n", encoding="utf-8")
    assert "testbench design" in cli("papr b.toml --scheme tuned").err
    assert "PRP" in cli("design --bench b.toml --steps 200 --out g.json").out
    with Path("b.toml").open("a", encoding="utf-8") as file:
        file.write('[transmitter]\ngenerator = "g.json"\n')
    prp, tuned = cli("papr b.toml --scheme prp,tuned --blocks 20000 --json").json["results"]
    assert tuned["papr_db"]["1e-3"] < prp["papr_db"]["1e-3"] - 0.3
    assert "N = 32" in cli("papr --scheme tuned --generator g.json").err


def test_paper_draws_its_figures_and_withholds_verdicts_on_thin_data(cli):
    results = cli("paper --out p --blocks 512 --json").json
    for kind in ("png", "pdf", "csv"):
        assert len(list(Path("p").glob(f"figure*.{kind}"))) == 4
    verdicts = {row["key"]: row["verdict"] for row in results["claims"]}
    assert verdicts["prp_gain"] == verdicts["ber_gain"] == "unsettled"
    assert (verdicts["lowest_leakage"], verdicts["prp_leakage"]) == ("holds", "does not hold")
    with Path("p/claims.csv").open(encoding="utf-8", newline="") as file:
        assert len(list(csv.DictReader(file))) == 5 * len(verdicts)
    assert cli("paper --out p").status == 2
