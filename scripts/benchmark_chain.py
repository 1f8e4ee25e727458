"""What clipping and predistortion buy, through the `testbench` command.

python scripts/benchmark_chain.py [--rigs] [--opendpd APA_200MHz/test_input.csv] [--figure]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

TARGETS = "--aclr-target 45 --evm-target -19"
STAGES = "none,prp,prp-pts,prp-cfr,dpd,prp-dpd,cfr-dpd,prp-cfr-dpd,tuned-pts-cfr-dpd"
RATE_HZ = 80e6


def testbench(line: str, *more: object) -> dict[str, Any]:
    command = [sys.executable, "-m", "testbench", *line.split(), *map(str, more), "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def sweep(amplifier: str, schemes: str, *more: object) -> list[dict[str, Any]]:
    return testbench(f"sweep {TARGETS} --scheme {schemes} --amplifier", amplifier, *more)["results"]


def stages(folder: Path, figure: bool) -> None:
    for amplifier in ("apa-200mhz", "dpa-200mhz", "rapp"):
        print(f"{amplifier}: power gain, link gain, output and EVM, in dB")
        for row in sweep(amplifier, STAGES, "--out", folder / amplifier):
            keys = "power_gain_db", "link_gain_db", "output_power_at_target_db", "evm_at_target_db"
            print(f"  {row['scheme']:18}", *(f"{row[key]:+7.2f}" for key in keys))
    if figure:
        drawn = (folder / "apa-200mhz/gain.png").read_bytes()
        (Path(__file__).parent.parent / "docs/power-gain.png").write_bytes(drawn)


def pair(rigs: bool) -> None:
    for amplifier in ("apa-200mhz", "rapp"):
        for rig in ("", "keysight", "exa", "rs", "pluto") if rigs else ("",):
            start = time.perf_counter()
            row = sweep(amplifier, "none,prp-cfr-dpd", *(["--emulate", rig] if rig else []))[1]
            print(
                f"{amplifier}, {f'emulated {rig}' if rig else 'simulated'}: prp-cfr-dpd gains "
                f"{row['power_gain_db']:.2f} dB, in {time.perf_counter() - start:.0f} s"
            )


def filtered(x: np.ndarray, *taps: complex) -> np.ndarray:
    return sum((tap * np.roll(x, delay) for delay, tap in enumerate(taps)), 0 * x)


def limited(x: np.ndarray) -> np.ndarray:
    u = np.abs(x) ** 2
    return x / (1 + u**2) ** 0.25 * np.exp(0.25j * u / (1 + u))


def sagging(y: np.ndarray) -> np.ndarray:
    return y * (1 - 0.005 * filtered(np.abs(y) ** 2, *[1] * 6))


DEVICES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "no memory": limited,
    "mild filters": lambda x: filtered(limited(filtered(x, 1, 0.07 + 0.04j)), 1, 0, -0.05j),
    "output filter": lambda x: filtered(limited(x), 1, 0.2 - 0.1j, -0.05),
    "input filter": lambda x: limited(filtered(x, 1, 0.15 + 0.05j, -0.04)),
    "filters and sag": lambda x: filtered(sagging(limited(filtered(x, 1, 0.08))), 1, 0.08j),
    "long input filter": lambda x: limited(filtered(x, 0.05, 1, 0.12, -0.03j)),
    "strong filters": lambda x: filtered(limited(filtered(x, 1, 0.25j, 0.05)), 1, -0.2, 0.06j),
}
"""They share no code with the models."""


def transfer(folder: Path, name: str) -> None:
    """Fit a model to a device, predistort on the model, and play that through the device."""
    rng, model, frame = np.random.default_rng(0), folder / "model.json", folder / "frame.npy"
    records = folder / "in.npy", folder / "out.npy"

    def record(rms: float) -> None:
        x = np.tile(np.load(frame).ravel(), 2)
        x = x * rms / np.sqrt(np.mean(np.abs(x) ** 2))
        np.save(records[0], x[: x.size // 2])
        np.save(records[1], DEVICES[name](x) + 3e-4 * rng.normal(size=2 * x.size).view(complex))

    def fit() -> None:
        testbench(f"fit --overwrite --rate {RATE_HZ} --out", model, *records)

    def loss(scheme: str) -> str:
        backoff_db = sweep(str(model), scheme, "--blocks", 512)[0]["backoff_at_target_db"]
        line = f"export --overwrite --scheme {scheme} --backoff {backoff_db} --amplifier"
        done = testbench(line, model, frame)
        record(done["input_rms"])
        found = testbench(f"demod --rate {RATE_HZ} --reference", frame, records[1])
        aclr_db = min(found["aclr_lower_db"], found["aclr_upper_db"])
        return f"{scheme} {done['expected_aclr_db'] - aclr_db:.2f}"

    testbench("export --overwrite --scheme none", frame)
    record(0.6)
    fit()
    first = loss("prp-dpd"), loss("prp-cfr-dpd")
    fit()
    print(f"{name}: dB of ACLR lost:", *first, "and refitted", loss("prp-cfr-dpd"))


def side_information() -> None:
    figures = []
    for kind in ("ideal", "detected"):
        line = f"--scheme prp-slm,prp-pts --side-information {kind}"
        ber = testbench(f"ber {line} --amplifier linear --ebn0 20 --blocks 1000000")["results"]
        papr = testbench(f"papr {line} --blocks 400000")["results"]
        pairs = zip(ber, papr, strict=True)
        figures.append([(b["points"][0]["ber"], p["papr_db"]["1e-3"]) for b, p in pairs])
    for name, told, found in zip(("SLM", "PTS"), *figures, strict=True):
        print(
            f"{name}, detected: BER {found[0]:.2e} at 20 dB, {found[0] / told[0]:.2f} times the "
            f"told receiver's, and {found[1] - told[1]:+.2f} dB of PAPR"
        )


def wideband(path: Path) -> None:
    line = "aclr --scheme none,dpd --amplifier apa-200mhz --rate 983.04e6 --backoff 11"
    for row in testbench(f"{line} --bandwidth 198e6 --offset 200e6 --waveform", path)["results"]:
        print(
            f"200 MHz, {row['scheme']}: ACLR {row['aclr_lower_db']:.1f} and "
            f"{row['aclr_upper_db']:.1f} dB at an output of {row['output_power_db']:.2f} dB, with "
            f"{row.get('dpd_coefficients', 0):.0f} complex coefficients"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rigs", action="store_true", help="Also through each emulated rig.")
    parser.add_argument("--opendpd", type=Path, help="OpenDPD's 200 MHz test input.")
    parser.add_argument("--figure", action="store_true", help="Redraw the README's picture.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        for device in DEVICES:
            transfer(Path(name), device)
        side_information()
        if options.opendpd:
            wideband(options.opendpd)
        stages(Path(name), options.figure)
    pair(options.rigs)


if __name__ == "__main__":
    main()
