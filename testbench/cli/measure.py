"""The commands that measure a bench. They share their options."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from instruments.errors import InputError
from testbench.cli import options as o
from testbench.cli.output import print_json, print_notes, print_table, progress, stoppable

if TYPE_CHECKING:
    from testbench.comparison.result import Comparison
    from testbench.runs.plan import Plan

COMMANDS = {
    "run": "Measure everything for every scheme, into a run folder with report.html.",
    "papr": "Measure the PAPR distribution at the transmitter's output.",
    "aclr": "Measure ACLR, OOBR and EVM at the amplifier's output.",
    "ber": "Measure the bit error rate against Eb/N0.",
    "sweep": "Sweep the drive, and find the most power that meets ACLR, EVM and a mask.",
    "through": "Measure a rig's own ACLR and EVM floor, with a cable in place of the device.",
}
_TABLES = {
    "run": ("sweep", "costs", "target_bounds"),
    "papr": ("papr",),
    "aclr": ("aclr", "bounds", "levels"),
    "ber": ("ber", "levels"),
    "sweep": ("sweep_points", "sweep_bounds", "sweep", "costs", "target_bounds"),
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
        side_information: o.SideInformation = None,
        clip_level: o.ClipLevel = None,
        waveform: o.Waveform = None,
        rate: o.Rate = None,
        layout: o.Layout = None,
        amplifier: o.Amplifier = None,
        backoff: o.Backoff = None,
        channel: o.Channel = None,
        receiver: o.Receiver = None,
        ebn0: o.Ebn0 = None,
        method: o.Method = None,
        precision: o.Precision = None,
        max_blocks: o.MaxBlocks = None,
        min_ber: o.MinBer = None,
        bandwidth: o.Bandwidth = None,
        offset: o.Offset = None,
        mask: o.Mask = None,
        aclr_target: o.AclrTarget = None,
        evm_target: o.EvmTarget = None,
        link_ber: o.LinkBer = None,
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

        from testbench.comparison.result import load_results
        from testbench.comparison.running import carry_out, folder_for, stops_curves
        from testbench.measurements.runner import Runner
        from testbench.runs.folder import fresh_folder_name
        from testbench.runs.preparing import prepare

        if scheduler is not None and workers != 1:
            raise InputError("Give --workers or --scheduler, not both.")
        with prepare(name, settings, emulate, stop_curves=stops_curves(out, resume)) as plan:
            workers, said = plan.site.workers(workers, scheduler)
            plan.notes += said
            if out is None and (resume or name == "run" or plan.site.irreplaceable):
                out = fresh_folder_name(name, resume=resume)
            folder = folder_for(plan, out, resume=resume) if out else None
            if not (folder and folder.finished):
                plan.notes += plan.site.plan(plan.benches, plan.measurements)
            if dry_run:
                _print_plan(plan, as_json)
                return
            if folder and folder.finished:
                results = load_results(folder.path)
            else:
                armed = arm or _confirmed(plan, resumed=bool(folder and folder.resumed))
                with stoppable(), Runner(workers, scheduler) as runner, progress() as report:
                    results = carry_out(plan, runner, report, folder, armed=armed)
        _print_results(results, out, as_json)
        if not results.passed:
            raise typer.Exit(1)

    return measure


def _print_plan(plan: "Plan", as_json: bool) -> None:
    from testbench.reports.tables import planned_levels

    levels = plan.site.levels
    if as_json:
        allowed = all(row["allowed"] for row in levels)
        print_json({"levels": levels, "allowed": allowed, "settings": plan.settings.as_table()})
    elif levels:
        print_table(planned_levels(levels))
    print_notes(dict.fromkeys(plan.notes))
    plan.site.require_allowed()
    print("Dry run: the settings are sound. No instrument was touched.", file=sys.stderr)


def _confirmed(plan: "Plan", *, resumed: bool) -> bool:
    """Ask a person at a terminal; with nobody to ask, real instruments need --arm."""
    from testbench.reports.tables import planned_levels

    if not plan.site.needs_arming:
        return False
    plan.site.require_allowed()
    if resumed:
        print_notes(
            ["If the earlier run was killed, RF may be on. `testbench doctor` turns it off."]
        )
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        raise InputError(
            "This bench drives instruments and is not armed, so it will not transmit. Check the "
            "wiring, and the levels with --dry-run, then add --arm."
        )
    print_table(planned_levels(plan.site.levels), to_stderr=True)
    print("Type yes to switch RF on at these levels: ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() != "yes":
        raise InputError("Not armed, so it will not transmit. Answer yes, or add --arm.")
    return True


def _print_results(results: "Comparison", folder: Path | None, as_json: bool) -> None:
    from testbench.reports.tables import tables
    from testbench.reports.wording import ORIGINS

    name = results.command
    report = (folder / "report.html").absolute() if folder else None
    print_notes(results.notes)
    if as_json:
        document, main = results.as_json(), {"run": "sweep", "through": "aclr"}.get(name, name)
        rows = document[main] if name == "run" else document.pop(main)
        print_json({"results": rows, **document, "report": report})
        return
    about = "the transmitter" if name == "papr" else results.amplifier
    print(f"{ORIGINS[results.origin]}: {about}\n")
    found = tables(results)
    for table in (*_TABLES[name], "limits"):
        if table in found and len(found[table].header) > 1:
            print_table(found[table])
    if results.headline:
        print(results.headline)
    if results.floor:
        print("Add the floor to the bench file's [amplifier] table:")
        for key, value in results.floor.items():
            print(f"{key} = {value:.1f}")
    if report:
        print(f"Report: {report}")
