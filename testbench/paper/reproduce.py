"""The `paper` command's job: figures, claims and report, into one folder."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from instruments.storage import write_text
from testbench.design.procrustes import procrustes_cost
from testbench.documents import write_bytes
from testbench.measurements.runner import Runner
from testbench.paper import tables
from testbench.paper.claims import CLAIMS, verdict
from testbench.paper.figures import FIGURES
from testbench.paper.study import REDUNDANCIES, Choices, Study, variants
from testbench.reports.csv_tables import Row, write_csv
from testbench.reports.page import render_page
from testbench.reports.plotting import render
from testbench.runs.folder import RunFolder
from testbench.runs.measuring import Progress
from testbench.runs.plan import versions
from testbench.settings.sections import Settings

_FILES = (
    "claims.csv",
    "procrustes.csv",
    *(f"{name}.{kind}" for name in FIGURES for kind in ("png", "pdf", "csv")),
)
# Rough costs of each kind of measurement, which only pace the progress bar.
_SECONDS = {"ber": 6.0, "floor": 2.0, "linear-ber": 1.3, "papr": 0.4, "spectrum": 1.0}
_TOTAL_SECONDS = 140


def reproduce(
    settings: Settings, out: Path, runner: Runner, progress: Progress, *, resume: bool
) -> dict[str, Any]:
    """Only the modulation, shaping, seed and block count of `settings` are used."""
    modulation, shaping = settings.transmitter.modulation, settings.transmitter.shaping or "block"
    blocks, seed = settings.papr.blocks, settings.seed
    chosen = {"modulation": modulation, "shaping": shaping, "blocks": blocks, "seed": seed}
    identity = {"command": "paper", "settings": chosen, "versions": versions()}
    folder = RunFolder(out, identity, _FILES, resume=resume)
    if folder.finished:
        return folder.finished
    shares: dict[str, float] = {}

    def report(name: str, share: float) -> None:
        shares[name] = share * _SECONDS.get(name.split()[0], 0.3)
        progress(name, min(sum(shares.values()) / _TOTAL_SECONDS, 1))

    with folder.claimed():
        choices = variants(modulation)
        study = Study(choices["Default"], shaping, blocks, seed, runner.watched(folder, report))
        images = {}
        for name, draw in FIGURES.items():
            figure, rows = draw(study)
            images[name] = render(figure)
            write_bytes(out / f"{name}.png", images[name])
            write_bytes(out / f"{name}.pdf", render(figure, "pdf"))
            write_csv(out / f"{name}.csv", rows)
        judged = {name: _judge(study, variant) for name, variant in choices.items()}
        write_csv(out / "claims.csv", ({"choices": n, **r} for n in judged for r in judged[n]))
        claims, procrustes = judged.pop("Default"), _procrustes(study)
        results = identity | {
            "origin": "simulation",
            "claims": claims,
            "other_choices": judged,
            "procrustes": procrustes,
        }
        write_csv(out / "procrustes.csv", procrustes)
        page = render_page(
            "paper.html",
            results=results,
            counts=Counter(row["verdict"] for row in claims),
            images=images,
            verdicts=tables.verdict_table(results, with_tests=True),
            choices=tables.choices_table(results),
            procrustes=tables.procrustes_table(results),
        )
        write_text(out / "report.html", page, overwrite=True)
        folder.finish(results)
    return results


def _judge(study: Study, choices: Choices) -> list[Row]:
    return [
        {"key": claim.key, "claim": claim.text, "test": claim.test, "unit": claim.unit}
        | verdict(claim.measure(study, choices), claim.allowed)
        for claim in CLAIMS
    ]


def _procrustes(study: Study) -> list[Row]:
    rows = []
    for choices in (study.default, replace(study.default, placement="spread")):
        for redundancy in REDUNDANCIES[1:]:
            row: Row = {"redundancy": redundancy, "placement": choices.placement}
            for name, scheme in (("closed_form", "prp"), ("iterated", "iterated")):
                generator = study.generator(choices, scheme, redundancy)
                row[f"{name}_cost"] = procrustes_cost(generator, choices.placement)
                row[f"{name}_papr_db"] = study.papr(choices, scheme, redundancy).at(1e-3).value
            rows.append(row)
    return rows
