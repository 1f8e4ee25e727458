"""Commands that set up a bench: a file to start from, emulators to practise on, and a check."""

import signal
import sys
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from testbench.cli import options as o
from testbench.cli.output import print_json


def init(
    file: Annotated[Path, o.argument("[BENCH.toml]", "Default: bench.toml.")] = Path("bench.toml"),
    overwrite: o.Overwrite = False,
) -> None:
    """Write a commented bench file to start from."""
    from instruments.storage import write_text
    from testbench.settings.bench_file import TEMPLATE

    write_text(file, TEMPLATE.read_text(encoding="utf-8"), overwrite=overwrite)
    print(f"Wrote {file}. Edit it, then: testbench run {file}")


def emulate(
    rig: Annotated[
        str,
        o.argument(
            "RIG",
            "pluto, keysight, exa, rs, or a pair such as pluto+rs. Any of -impaired, -dirty, "
            "-vxi11 and -hislip may follow.",
        ),
    ],
    out: Annotated[
        Path | None, o.option("FILE", "The bench file to write. Default: emulated-RIG.toml.")
    ] = None,
    bench: o.Bench = None,
    amplifier: o.Amplifier = None,
    backoff: o.Backoff = None,
    seed: o.Seed = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Serve emulated instruments on loopback, and write their bench file."""
    from instruments.errors import InputError
    from instruments.storage import write_text
    from testbench.lab.rig import emulated_rig
    from testbench.lab.rig_settings import HardwareSettings
    from testbench.settings.assembly import build_amplifier
    from testbench.settings.bench_file import as_toml, load_settings

    settings = load_settings(bench, {"amplifier": amplifier, "backoff": backoff, "seed": seed})
    if isinstance(settings.amplifier, HardwareSettings):
        raise InputError("The emulated device must be a simulated amplifier. Add --amplifier rapp.")
    path = out or Path(f"emulated-{rig.strip().lower()}.toml")
    with emulated_rig(rig, build_amplifier(settings.amplifier), seed=settings.seed) as emulators:
        table = settings.model_dump(mode="json", exclude_defaults=True)
        table.setdefault("system", {}).setdefault("nyquist_rate_hz", emulators.nyquist_rate_hz)
        table["amplifier"] = {"type": "hardware"} | emulators.settings.model_dump(
            exclude_defaults=True
        )
        text = "# Emulated instruments. These addresses hold while `testbench emulate` runs.\n"
        text += as_toml({"format_version": settings.format_version} | table)
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        write_text(path, text, overwrite=overwrite)
        addresses = {"source": emulators.source.address, "analyzer": emulators.analyzer.address}
        with suppress(KeyboardInterrupt):
            if as_json:
                print_json({"bench": path.absolute(), **addresses})
            else:
                print(*(f"{role:9}{address}" for role, address in addresses.items()), sep="\n")
                print(
                    f"In another terminal: testbench run {path} --arm\nCtrl-C stops the emulators."
                )
            sys.stdout.flush()
            while True:
                time.sleep(0.2)
        with suppress(OSError):  # its ports are about to lapse; an edited file is the user's
            if path.read_text(encoding="utf-8") == text:
                path.unlink()
        peak_dbm, state = (
            emulators.path.greatest_device_dbm,
            "ON" if emulators.path.rf_on else "off",
        )
        seen = f"at most {peak_dbm:.2f} dBm" if peak_dbm > -1000 else "no power"
        print(f"The device saw {seen}. RF was left {state}.", file=sys.stderr)


def doctor(
    bench_file: o.BenchArgument = None, bench: o.Bench = None, as_json: o.Json = False
) -> None:
    """Check the installation, and the instruments that a bench names, with RF off."""
    from testbench.lab.doctor import diagnose

    rig = None
    if path := o.one_bench(bench_file, bench):
        from testbench.lab.rig_settings import HardwareSettings
        from testbench.settings.bench_file import load_settings

        amplifier = load_settings(path).amplifier
        rig = amplifier if isinstance(amplifier, HardwareSettings) else None
    checks = diagnose(rig)
    failed = [check for check in checks if check.status == "failed"]
    if as_json:
        print_json({"checks": [asdict(check) for check in checks], "passed": not failed})
    else:
        for check in checks:
            print(f"{check.status:8}{check.name}: {check.detail}")
            if check.remedy:
                print(f"{'':8}{check.remedy}")
    if failed:
        raise typer.Exit(3 if any(check.instrument_fault for check in failed) else 2)
