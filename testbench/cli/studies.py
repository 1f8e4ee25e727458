"""Commands that make something to keep: a precoder, and the paper's figures."""

from pathlib import Path
from typing import Annotated, Any

from instruments.errors import InputError
from testbench.cli import options as o
from testbench.cli.output import (
    print_json,
    print_notes,
    print_table,
    progress,
    stoppable,
)


def design(
    out: Annotated[Path, o.option("FILE", "The design file to write.")],
    bench: o.Bench = None,
    objective: Annotated[
        str, o.option("NAME", "papr (default), or aclr through --amplifier.")
    ] = "papr",
    modulation: o.Modulation = None,
    shaping: o.Shaping = None,
    amplifier: o.Amplifier = None,
    backoff: o.Backoff = None,
    steps: Annotated[int | None, o.option("N", "Gradient steps. More gain a little more.")] = None,
    seed: o.Seed = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Optimise a generator matrix for PAPR, or for ACLR through an amplifier model."""
    from instruments.storage import refuse_existing
    from testbench.design.optimise import design_generator
    from testbench.lab.rig_settings import HardwareSettings
    from testbench.reports.wording import Table, decibel
    from testbench.settings.assembly import build_amplifier, build_system, unique_word
    from testbench.settings.bench_file import load_settings

    given = {"modulation": modulation, "shaping": shaping, "amplifier": amplifier, "seed": seed}
    settings = load_settings(bench, given | {"backoff": backoff})
    goal: Any = objective.strip().lower()
    device = None
    if goal == "aclr":
        if isinstance(settings.amplifier, HardwareSettings):
            raise InputError(
                "A design is optimised through a model, not through instruments. Give a run's "
                "captures to `testbench fit`, and pass the model as --amplifier."
            )
        device = build_amplifier(settings.amplifier)
    elif amplifier is not None or backoff is not None:
        raise InputError("PAPR does not depend on the amplifier. Add --objective aclr to use it.")
    refuse_existing(out, overwrite)
    with progress() as report:
        found = design_generator(
            build_system(settings),
            modulation=settings.transmitter.modulation,
            objective=goal,
            amplifier=device,
            shaping=settings.transmitter.shaping,
            unique_word=unique_word(settings.transmitter),
            steps=steps,
            seed=settings.seed,
            progress=lambda share: report("optimising", share),
        )
    found.save(out, overwrite=overwrite)
    print_notes(found.summary.get("notes", ()))
    if as_json:
        print_json({"design": out, **found.summary})
        return
    figures = found.summary
    rows = {
        f"PAPR at CCDF {level}": [figures[side]["papr_db"][level] for side in ("before", "after")]
        for level in figures["after"]["papr_db"]
    }
    if goal == "aclr":
        for side in ("lower", "upper"):
            rows[f"ACLR {side}"] = [figures[k][f"aclr_{side}_db"] for k in ("before", "after")]
    cells = [[name, *map(decibel, pair)] for name, pair in rows.items()]
    caption = f"On {figures['papr_blocks']:,} blocks that the optimiser never saw."
    print_table(Table("In simulation (dB)", ["", "PRP", "This design"], cells, caption))
    print(f"Wrote {out}. Next: testbench run --scheme none,prp,tuned --generator {out}")


def paper(
    out: Annotated[Path | None, o.option("DIR", "Default: a new folder under ./results.")] = None,
    modulation: o.Modulation = None,
    shaping: o.Shaping = None,
    blocks: o.Blocks = None,
    seed: o.Seed = None,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    resume: o.Resume = False,
    as_json: o.Json = False,
) -> None:
    """Draw the paper's four figures, and test each of its claims."""
    from testbench.measurements.runner import Runner
    from testbench.paper.reproduce import reproduce
    from testbench.paper.tables import verdict_table
    from testbench.runs.folder import fresh_folder_name
    from testbench.settings.bench_file import load_settings

    given = {"modulation": modulation, "shaping": shaping, "blocks": blocks, "seed": seed}
    settings = load_settings(None, given)
    folder = out or fresh_folder_name("paper", resume=resume)
    with stoppable(), Runner(workers, scheduler) as runner, progress() as report:
        results = reproduce(settings, folder, runner, report, resume=resume)
    page = (folder / "report.html").absolute()
    if as_json:
        print_json(results | {"report": page})
        return
    print_table(verdict_table(results), words=True)
    print(f"Report: {page}")
