"""Commands that make something to keep: an amplifier model, a precoder, the paper's figures."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from instruments.errors import InputError
from testbench.cli import options as o
from testbench.cli.files import with_known_rate
from testbench.cli.output import (
    hertz,
    print_fields,
    print_json,
    print_notes,
    print_table,
    progress,
    stoppable,
)


def fit(
    sent: Annotated[Path, o.argument("INPUT", "A record of the amplifier's input.")],
    received: Annotated[Path, o.argument("OUTPUT", "A record of its output.")],
    out: Annotated[Path, o.option("MODEL.json", "The model file to write.")],
    rate: o.Rate = None,
    check: Annotated[
        tuple[Path, Path] | None, o.option("INPUT OUTPUT", "Other records to score the model on.")
    ] = None,
    layout: o.Layout = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Fit an amplifier model to records of its input and output, in any I/Q format."""
    from instruments.formats import read_iq
    from instruments.storage import refuse_existing
    from instruments.waveform import Waveform
    from testbench.models.fitting import fit_amplifier

    notes: list[str] = []

    def read(path: Path) -> Waveform:
        if out.exists() and path.exists() and out.samefile(path):
            raise InputError(f"--out would replace the record {path}. Choose another name.")
        recording = with_known_rate(read_iq(path, rate_hz=rate, layout=layout), path)
        notes.extend(f"{path.name}: {note}" for note in recording.notes)
        try:
            return recording.waveform()
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    refuse_existing(out, overwrite)
    records = read(sent), read(received)
    others = (read(check[0]), read(check[1])) if check else None
    with progress() as report:
        done = fit_amplifier(
            *records, check=others, progress=lambda share: report("fitting", share)
        )
    model = replace(done.model, description=f"Fitted to {sent.name} and {received.name}.")
    model.save(out, overwrite=overwrite)
    notes += done.notes
    print_notes(notes)
    if as_json:
        figures = {key: value for key, value in vars(done).items() if key != "model"}
        limits = {key: getattr(model, key) for key in ("rate_hz", "band_hz", "backoff_db", "terms")}
        print_json(figures | limits | {"model": out, "notes": notes})
        return
    scored = "of the check records" if check else "kept out of the fit"
    print_fields(
        {
            "NMSE": f"{done.nmse_db:.2f} dB on {done.scored_samples:,} samples {scored}",
            "A plain gain": f"{done.plain_gain_nmse_db:.2f} dB",
            "Model": f"{model.terms} terms, from {done.fitted_samples:,} samples",
            "Output's delay": f"{done.delay_samples:.2f} samples",
            "Band": " to ".join(f"{hertz(round(edge, -3))}" for edge in model.band_hz),
            "Back-off": f"{model.backoff_db:.2f} dB in the records",
        }
    )
    print(f"Wrote {out}. Next: testbench run --amplifier {out}")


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
    from testbench.reports.summary import Table, decibel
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
            unique_word=unique_word(settings),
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
