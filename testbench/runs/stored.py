"""Reading a run folder of any release, finished or not."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

from instruments.errors import InputError
from instruments.storage import read_text
from instruments.waveform import Array
from testbench.documents import LIMIT_BYTES, open_document
from testbench.measurements.runner import Job, Runner, Tally
from testbench.roles.amplifiers import LinearAmplifier
from testbench.roles.bench import Bench
from testbench.roles.channels import IdealChannel
from testbench.runs.folder import RESULTS_VERSION, RunFolder, stored_identity
from testbench.runs.measuring import Measuring
from testbench.runs.plan import Plan
from testbench.runs.results import CURVE_COLUMNS, MEASUREMENTS, Results
from testbench.settings.assembly import build_transmitter
from testbench.settings.inputs import FOLDER, anchored, with_paths
from testbench.settings.sections import Settings


def read_results(folder: Path) -> Results:
    """Files that the settings name are found from the folder."""
    if (identity := stored_identity(folder)) is None:
        what = "holds no results.json" if folder.is_dir() else "is not a folder"
        raise InputError(f"{folder} {what}. Give a folder that `testbench run` or `save` wrote.")
    if identity.get("command") == "paper":
        raise InputError(f"{folder} is from `testbench paper`, whose results.json holds claims.")
    finished = not (folder / "progress/run.json").exists()
    path = folder / ("results.json" if finished else "progress/partial-results.json")
    kind = "results" if path.exists() else "progress"
    with open_document(
        path if path.exists() else folder / "progress/run.json", kind, RESULTS_VERSION
    ) as document:
        document["settings"] = with_paths(
            document["settings"],
            lambda key, name: anchored(name, folder) if name.startswith(f"{FOLDER}/") else name,
        )
        results = Results.from_json(document) if path.exists() else _replayed(folder, document)
    if not finished:
        results.finished = results.passed = False
        results.notes.append(
            f"This run is unfinished. Its command, with --out {folder} --resume, continues it."
        )
    for name in CURVE_COLUMNS:
        if (folder / f"{name}.csv").is_file():
            results.curves[name] = _read_curves(folder / f"{name}.csv", results.schemes)
    return results


def in_todays_terms(identity: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1 lacks some keys, and names its inputs by their paths on its own machine."""

    def copied(key: str, name: str) -> str:
        own = name.startswith(f"{FOLDER}/") or key not in identity["sha256"]
        return name if own else f"{FOLDER}/{name.replace(chr(92), '/').rpartition('/')[2]}"

    table = Settings.model_validate(identity["settings"]).as_table()
    return identity | {"settings": with_paths(table, copied)}


def _read_curves(path: Path, schemes: list[str]) -> dict[str, Array]:
    """A table that a spreadsheet has changed gives none, and its stored figure serves instead."""
    names = {f"'{name}": name for name in schemes} | {name: name for name in schemes}
    found: dict[str, list[list[float]]] = {}
    try:
        for row in csv.DictReader(io.StringIO(read_text(path, LIMIT_BYTES))):
            values = [float(row[column]) for column in CURVE_COLUMNS[path.stem]]
            found.setdefault(names[row["scheme"]], []).append(values)
    except (KeyError, TypeError, ValueError, csv.Error):
        return {}
    return {name: np.array(rows).T for name, rows in found.items()}


class _NotKeptError(Exception):
    pass


class _Replay(Runner):
    """Gives the totals that a folder kept, and measures nothing."""

    def total(self, job: Job) -> Tally:
        if self._journal and (kept := self._journal.load(self._name)):
            return kept[1]
        raise _NotKeptError


def _replayed(folder: Path, identity: dict[str, Any]) -> Results:
    """An unfinished simulation of release 0.1 kept only its totals.

    They need a scheme's dimensions alone, so neither its model nor its design has to be at hand.
    """
    settings, command = Settings.model_validate(identity["settings"]), identity["command"]
    benches = {
        name: Bench(
            build_transmitter(settings, name.replace("tuned", "prp")),
            LinearAmplifier(),
            IdealChannel(),
        )
        for name in settings.transmitter.schemes
    }
    kinds = tuple(kind for kind in MEASUREMENTS if command in ("run", kind))
    plan = Plan(command, settings, benches, kinds, emulate=identity["emulate"])
    plan.linked = False
    measuring = Measuring(plan, benches)
    journal = RunFolder(folder, {}, (), resume=True)
    for step in measuring.steps:
        try:
            measuring.take(*step, _Replay().watched(journal, lambda name, share: None))
        except _NotKeptError:
            continue
    kept = {key: identity[key] for key in ("sha256", "versions")}
    return measuring.results(finished=False).model_copy(update=kept | {"created": ""})
