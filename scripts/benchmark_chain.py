"""What clipping and predistortion buy, through the `testbench` command.

python scripts/benchmark_chain.py [--rigs] [--opendpd APA_200MHz/test_input.csv] [--figure]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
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
        for rig in ("", "keysight", "rs", "pluto") if rigs else ("",):
            start = time.perf_counter()
            row = sweep(amplifier, "none,prp-cfr-dpd", *(["--emulate", rig] if rig else []))[1]
            print(
                f"{amplifier}, {f'emulated {rig}' if rig else 'simulated'}: prp-cfr-dpd gains "
                f"{row['power_gain_db']:.2f} dB, in {time.perf_counter() - start:.0f} s"
            )


def device(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Filter, soft limiter with AM/PM, filter, and noise. It shares no code with the models."""
    cycles = np.fft.fftfreq(x.size)
    v = np.fft.ifft(np.fft.fft(x) * (1 + 0.08 * np.exp(-2j * np.pi * cycles + 0.5j)))
    u = np.abs(v) ** 2
    y = v / (1 + u**1.5) ** (1 / 3) * np.exp(0.25j * u / (1 + u))
    y = np.fft.ifft(np.fft.fft(y) * (1 - 0.05j * np.exp(-4j * np.pi * cycles)))
    return y + 1e-4 * rng.normal(size=2 * x.size).view(complex)


def transfer(folder: Path) -> None:
    """Fit a model to the device, predistort on the model, and play that through the device."""
    rng, model, frame = np.random.default_rng(0), folder / "model.json", folder / "frame.npy"

    def played(rms: float) -> tuple[np.ndarray, np.ndarray]:
        x = np.load(frame).ravel()
        x = x * rms / np.sqrt(np.mean(np.abs(x) ** 2))
        return x, device(x, rng)

    testbench("export --scheme none --blocks 400", frame)
    for name, samples in zip(("in", "out"), played(0.6), strict=True):
        np.save(folder / f"{name}.npy", samples)
    fitted = testbench(f"fit --rate {RATE_HZ} --out", model, folder / "in.npy", folder / "out.npy")
    for scheme in ("prp-dpd", "prp-cfr-dpd"):
        backoff_db = sweep(str(model), scheme)[0]["backoff_at_target_db"]
        line = (
            f"export --overwrite --scheme {scheme} --blocks 512 --backoff {backoff_db} --amplifier"
        )
        done = testbench(line, model, frame)
        np.save(folder / "capture.npy", np.tile(played(done["input_rms"])[1], 2))
        found = testbench(f"demod --rate {RATE_HZ} --reference", frame, folder / "capture.npy")
        print(
            f"{scheme} on a model of NMSE {fitted['nmse_db']:.1f} dB: ACLR is "
            f"{done['expected_aclr_db']:.2f} dB there, and "
            f"{min(found['aclr_lower_db'], found['aclr_upper_db']):.2f} dB on the device"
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
        transfer(Path(name))
        if options.opendpd:
            wideband(options.opendpd)
        stages(Path(name), options.figure)
    pair(options.rigs)


if __name__ == "__main__":
    main()
