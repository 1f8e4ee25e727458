"""Carrying out a plan: connect, measure, and keep what is found in a folder."""

from contextlib import nullcontext
from pathlib import Path

from testbench.comparison.result import FILES, Comparison
from testbench.measurements.runner import Runner
from testbench.runs.folder import RunFolder, stored_identity
from testbench.runs.measuring import Measuring, Progress
from testbench.runs.plan import Plan
from testbench.runs.stored import in_todays_terms


def stops_curves(out: Path | None, resume: bool) -> bool:
    """A run that began with no `min_ber` goes on without one."""
    earlier = stored_identity(out) if resume and out else None
    return earlier is None or "min_ber" in earlier.get("settings", {}).get("ber", {})


def folder_for(plan: Plan, out: Path, *, resume: bool) -> RunFolder:
    folder = RunFolder(out, plan.identity, FILES, resume=resume, updated=in_todays_terms)
    if resume and not folder.resumed:
        plan.notes.append(f"{out} held nothing to resume, so this run started afresh.")
    return folder


def carry_out(
    plan: Plan,
    runner: Runner,
    progress: Progress,
    folder: RunFolder | None = None,
    *,
    armed: bool = False,
) -> Comparison:
    plan.site.require_allowed()
    with folder.claimed() if folder else nullcontext():
        with plan.site.connected(plan.benches, armed, folder.path if folder else None) as benches:
            measuring = Measuring(plan, benches)

            def keep() -> None:
                if folder:
                    so_far = Comparison.of(measuring.results(finished=False), plan.inputs)
                    folder.keep_partial(so_far.portable())

            if folder:
                folder.require_same_instruments(plan.site.instruments)
            if not (folder and folder.resumed):
                keep()
            for _ in measuring.run(runner, folder, progress):
                keep()
        comparison = Comparison.of(measuring.results(), plan.inputs)
        if folder:
            progress("writing the report", 1.0)
            comparison.write(folder)
    return comparison
