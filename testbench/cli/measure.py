"""The commands that measure a bench. They share their options."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from instruments.errors import InputError
from testbench.cli import options as o
from testbench.cli.output import print_json, print_notes, print_table, progress, stoppable

if TYPE_CHECKING:
    from testbench.runs.run import Run

COMMANDS = {
    "run": "Measure everything for every scheme, into a run folder with report.html.",
    "papr": "Measure the PAPR distribution at the transmitter's output.",
    "aclr": "Measure ACLR, OOBR and EVM at the amplifier's output.",
    "ber": "Measure the bit error rate against Eb/N0.",
    "sweep": "Sweep the drive, and find the most power that meets an ACLR target.",
    "through": "Measure a rig's own ACLR and EVM floor, with a cable in place of the device.",
}
_TABLES = {
    "run": ("sweep",),
    "papr": ("papr",),
    "aclr": ("aclr", "levels"),
    "ber": ("ber", "levels"),
    "sweep": ("sweep_points", "sweep"),
    "through": ("aclr", "levels"),
}


def command(name: str) -> Callable[..., None]:
    def measure(
        bench_file: o.BenchArgument = None,
        bench: o.Bench = None,
        out: Annotated[
            Path | None, o.option("DIR", "The run folder. `run` makes one under ./results.")
        ] = None,
        resume: o.Resume = False,
        scheme: o.Scheme = None,
        modulation: o.Modulation = None,
        shaping: o.Shaping = None,
        generator: o.Generator = None,
        amplifier: o.Amplifier = None,
        backoff: o.Backoff = None,
        channel: o.Channel = None,
        receiver: o.Receiver = None,
        ebn0: o.Ebn0 = None,
        method: o.Method = None,
        precision: o.Precision = None,
        max_blocks: o.MaxBlocks = None,
        aclr_target: o.AclrTarget = None,
        backoffs: o.Backoffs = None,
        blocks: o.Blocks = None,
        seed: o.Seed = None,
        workers: o.Workers = 1,
        scheduler: o.Scheduler = None,
        emulate: o.Emulate = None,
        arm: o.Arm = False,
        dry_run: o.DryRun = False,
        as_json: o.Json = False,
    ) -> None:
        given = dict(locals())
        from testbench.settings.bench_file import OPTION_KEYS, load_settings

        overrides = {key: given[key] for key in (*OPTION_KEYS, "amplifier")}
        settings = load_settings(o.one_bench(bench_file, bench), overrides)

        from testbench.runs.run import Request, prepare

        request = Request(name, settings, out, resume, emulate, workers, scheduler)
        with prepare(request) as run:
            if dry_run:
                _print_plan(run, as_json)
                return
            armed = arm or _confirmed(run)
            with stoppable(), progress() as report:
                results = run.execute(armed=armed, progress=report)
        _print_results(results, run.folder.path if run.folder else None, as_json)
        if not results["passed"]:
            raise typer.Exit(1)

    return measure


def _print_plan(run: "Run", as_json: bool) -> None:
    from testbench.runs import lab

    if as_json:
        allowed = all(row["allowed"] for row in run.levels)
        print_json({"levels": run.levels, "allowed": allowed, "settings": run.settings.as_table()})
    elif run.levels:
        print_table(lab.levels_table(run.levels))
    print_notes(run.notes)
    run.require_allowed()
    print("Dry run: the settings are sound. No instrument was touched.", file=sys.stderr)


def _confirmed(run: "Run") -> bool:
    """Ask a person at a terminal; with nobody to ask, real instruments need --arm."""
    from testbench.runs import lab

    if not run.needs_arming:
        return False
    run.require_allowed()
    if run.folder and run.folder.resumed:
        print_notes(
            ["If the earlier run was killed, RF may be on. `testbench doctor` turns it off."]
        )
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        raise InputError(
            "This bench drives instruments and is not armed, so it will not transmit. Check the "
            "wiring, and the levels with --dry-run, then add --arm."
        )
    print_table(lab.levels_table(run.levels), to_stderr=True)
    print("Type yes to switch RF on at these levels: ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() != "yes":
        raise InputError("Not armed, so it will not transmit. Answer yes, or add --arm.")
    return True


def _print_results(results: dict[str, Any], folder: Path | None, as_json: bool) -> None:
    from testbench.reports import summary

    name = results["command"]
    report = (folder / "report.html").absolute() if folder else None
    print_notes(results["notes"])
    if as_json:
        main = {"run": "sweep", "through": "aclr"}.get(name, name)
        hidden = ("format", "format_version") + (() if name == "run" else (main,))
        rest = {key: value for key, value in results.items() if key not in hidden}
        print_json({"results": results[main], **rest, "report": report})
        return
    about = "the transmitter" if name == "papr" else results["amplifier"]
    print(f"{summary.ORIGINS[results['origin']]}: {about}\n")
    tables = summary.tables(results)
    for table in (*_TABLES[name], "limits"):
        if table in tables:
            print_table(tables[table])
    if results["headline"]:
        print(results["headline"])
    if "floor" in results:
        print("Add the floor to the bench file's [amplifier] table:")
        for key, value in results["floor"].items():
            print(f"{key} = {value:.1f}")
    if report:
        print(f"Report: {report}")
