"""The main job: every scheme through the wanted measurements, into results and a run folder."""

import platform
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

from instruments.errors import InputError
from instruments.storage import write_text
from testbench.lab import floor
from testbench.lab.amplifier import HardwareAmplifier
from testbench.lab.rig_settings import HardwareSettings
from testbench.measurements.band import require_adjacent_channels
from testbench.measurements.ber import measure_ber, require_measurable
from testbench.measurements.distortion import measure_in_detail
from testbench.measurements.papr import measure_papr
from testbench.measurements.readying import frame_blocks
from testbench.measurements.runner import Runner
from testbench.measurements.sweep import sweep_backoff
from testbench.models.model import bundled_name, load_model
from testbench.reports import csv_tables, summary
from testbench.roles.amplifiers import LinearAmplifier
from testbench.roles.bench import Bench
from testbench.runs import lab
from testbench.runs.folder import RunFolder, file_digest, fresh_folder_name
from testbench.runs.limits import judge, require_judgeable, unjudged
from testbench.runs.results import BASELINE, Measured, Row
from testbench.settings.assembly import build_amplifier, build_benches, build_system, resolve
from testbench.settings.bench_file import as_toml
from testbench.settings.sections import FittedSettings, LinearSettings, RappSettings, Settings

Progress = Callable[[str, float], None]
MEASUREMENTS = ("papr", "aclr", "sweep", "ber")
_FIGURES = ("ccdf", "psd", "ber", "sweep", "transfer", "constellations")
_FILES = (*(f"{name}.csv" for name in csv_tables.NAMES), *(f"{name}.png" for name in _FIGURES))


@dataclass(frozen=True)
class Request:
    """`command` is "run", "through", or one of the measurements."""

    command: str
    settings: Settings
    out: Path | None = None
    resume: bool = False
    emulate: str | None = None
    workers: int = 1
    scheduler: str | None = None


def versions() -> dict[str, str]:
    found = {name: version(name) for name in ("uwofdm-testbench", "numpy", "scipy", "numba")}
    return found | {"python": platform.python_version()}


@contextmanager
def prepare(request: Request) -> Iterator["Run"]:
    """Check everything and start any emulators. Writes nothing, and touches no instrument."""
    with ExitStack() as resources:
        yield Run(request, resources)


class Run:
    def __init__(self, request: Request, resources: ExitStack) -> None:
        self.request, self.notes = request, list[str]()
        self._resources = resources
        self.settings, self.rig = self._settle(request.settings)
        named = {"run": MEASUREMENTS, "through": ("aclr",)}.get(request.command, (request.command,))
        # On a rig, BER comes with that of the capture itself, which the ACLR frames give.
        self.measurements = ("aclr", "ber") if self.rig and named == ("ber",) else named
        amplifier = self.settings.amplifier
        simulated = None if isinstance(amplifier, HardwareSettings) else build_amplifier(amplifier)
        self.benches = build_benches(self.settings, simulated or LinearAmplifier())
        self._check()
        self.folder = self._folder()
        self.levels: list[Row] = []
        self.needs_arming = False
        if self.rig and not (self.folder and self.folder.finished):
            with self._hardware(armed=False) as idle:
                self.levels = lab.plan_levels(self.settings, self.benches, idle, self.measurements)
                self.needs_arming = not idle.armed
            self.notes += lab.unplanned(self.settings)

    def _settle(self, settings: Settings) -> tuple[Settings, HardwareSettings | None]:
        """Resolve the settings, and find the rig that they or --emulate ask for."""
        command, emulate = self.request.command, self.request.emulate
        if command == "papr":  # taken at the transmitter, so no rig is involved
            return resolve(settings, shaping="block"), None
        amplifier, rig = settings.amplifier, None
        if emulate is not None:
            from testbench.lab.rig import emulated_rig

            if command == "through":
                amplifier = LinearSettings(backoff_db=amplifier.backoff_db or 5.0)
            elif isinstance(amplifier, HardwareSettings):
                self.notes.append(
                    "--emulate replaced the bench's device with a Rapp amplifier, and its levels, "
                    "losses and power limits with the emulated rig's. --dry-run checks your own."
                )
                known = amplifier.saturation_input_dbm is not None
                stated_db = lab.with_reference(amplifier).backoff_db if known else None
                amplifier = (
                    RappSettings() if stated_db is None else RappSettings(backoff_db=stated_db)
                )
            serving = emulated_rig(emulate, build_amplifier(amplifier), seed=settings.seed)
            emulators = self._resources.enter_context(serving)
            rig = emulators.settings
            rate_hz = settings.system.nyquist_rate_hz or emulators.nyquist_rate_hz
            settings = settings.with_values("system", nyquist_rate_hz=rate_hz)
            settings = settings.model_copy(update={"amplifier": amplifier})
        elif isinstance(amplifier, HardwareSettings):
            rig = lab.with_reference(amplifier)
            steps = settings.sweep.backoffs_db or lab.gentler_steps(amplifier)
            settings = settings.with_values("sweep", backoffs_db=steps)
            if amplifier.saturation_input_dbm is None and command in ("run", "sweep"):
                self.notes.append(
                    "The bench gives no saturation_input_dbm, so back-off is counted from its "
                    f"drive of {amplifier.drive_dbm:g} dBm."
                )
        elif command == "through":
            raise InputError("`through` measures a rig. Give a hardware bench file, or --emulate.")
        if command == "through":
            schemes = settings.transmitter.schemes[:1]
            settings = settings.with_values("transmitter", schemes=schemes)
            settings = settings.model_copy(update={"limits": type(settings.limits)()})
        return resolve(settings, on_rig=rig is not None), rig

    def _check(self) -> None:
        request, settings = self.request, self.settings
        require_judgeable(settings)
        self.notes += unjudged(settings, self.measurements)
        if self.rig or {"aclr", "sweep"} & set(self.measurements):
            require_adjacent_channels(build_system(settings))
        if "ber" in self.measurements:
            for bench in self.benches.values():
                require_measurable(bench, settings.ber.method)
        if request.scheduler is not None and request.workers != 1:
            raise InputError("Give --workers or --scheduler, not both.")
        if self.rig and request.scheduler is not None:
            raise InputError("Instruments are never driven from a worker. Leave out --scheduler.")
        if self.rig and request.workers > 1:
            self.notes.append("Instruments are driven from this process alone, not from --workers.")
        if "sweep" in self.measurements and BASELINE not in self.benches:
            self.notes.append(
                f"Gains are counted from `{BASELINE}`. Add it to the schemes for them."
            )

    def _folder(self) -> RunFolder | None:
        request, out = self.request, self.request.out
        needed = request.resume or request.command == "run" or (self.rig and not request.emulate)
        if out is None and needed:
            out = fresh_folder_name(request.command, resume=request.resume)
        if out is None:
            return None
        folder = RunFolder(out, self._identity, _FILES, resume=request.resume)
        if request.resume and not folder.resumed:
            self.notes.append(f"{out} held nothing to resume, so this run started afresh.")
        return folder

    @cached_property
    def _identity(self) -> dict[str, Any]:
        settings = self.settings
        model = settings.amplifier.model if isinstance(settings.amplifier, FittedSettings) else None
        files = {"model": model, "generator": settings.transmitter.generator}
        return {
            "command": self.request.command,
            "emulate": self.request.emulate,
            "settings": settings.as_table(),
            "sha256": {
                key: file_digest(Path(name))
                for key, name in files.items()
                if name and not bundled_name(name) and Path(name).is_file()
            },
            "versions": versions(),
        }

    def _hardware(self, *, armed: bool, log_path: Path | None = None) -> Any:
        from testbench.lab.rig import open_hardware

        assert self.rig
        oversampling = self.settings.system.oversampling
        return open_hardware(self.rig, armed=armed, log_path=log_path, oversampling=oversampling)

    def require_allowed(self) -> None:
        try:
            lab.require_allowed(self.levels)
        except InputError as error:
            if self.request.command == "through":
                error.add_note("The device's gain still counts. With it out, set max_gain_db = 0.")
            raise

    def execute(self, *, armed: bool = False, progress: Progress) -> dict[str, Any]:
        """Measure, store, and return the contents of results.json."""
        folder, request = self.folder, self.request
        if folder and folder.finished:
            return folder.finished
        self.require_allowed()
        with ExitStack() as stack:
            workers = min(request.workers, 1) if self.rig else request.workers
            runner = stack.enter_context(Runner(workers, request.scheduler))
            if folder:
                stack.enter_context(folder.claimed())
            benches, instruments = self.benches, {}
            if self.rig:
                log_path = folder.path / "exchanges.log" if folder else None
                amplifier = stack.enter_context(self._hardware(armed=armed, log_path=log_path))
                instruments = {role: i.description for role, i in amplifier.connect().items()}
                benches = {name: replace(b, amplifier=amplifier) for name, b in benches.items()}
                if folder:
                    folder.require_same_instruments(instruments)
                if request.emulate and request.command != "through":
                    found = floor.of_emulated(request.emulate, build_system(self.settings))
                    self.rig = self.rig.model_copy(update=found)
            measured = Measured({name: bench.transmitter for name, bench in benches.items()})
            steps = [(kind, scheme) for kind in self.measurements for scheme in benches]
            for index, (kind, scheme) in enumerate(steps):
                parts = len(self.settings.sweep.backoffs_db or ()) + 2 if kind == "sweep" else 1
                watched = runner.watched(folder, _share_of(progress, index, len(steps), parts))
                self._measure(
                    kind, scheme, benches[scheme], watched.within(f"{kind} {scheme}"), measured
                )
                if folder and self.rig:
                    folder.keep_partial(self._results(measured, instruments))
            results = self._results(measured, instruments)
            if folder:
                progress("writing the report", 1.0)
                _store(folder, results, measured)
        return results

    def _measure(
        self, kind: str, scheme: str, bench: Bench, runner: Runner, measured: Measured
    ) -> None:
        settings = self.settings
        common = {"blocks": getattr(settings, kind).blocks, "seed": settings.seed, "runner": runner}
        match kind:
            case "papr":
                measured.papr[scheme] = measure_papr(bench, **common)
            case "sweep":
                steps, target_db = settings.sweep.backoffs_db or (), settings.sweep.aclr_target_db
                measured.sweep[scheme] = sweep_backoff(
                    bench, steps, aclr_target_db=target_db, **common
                )
            case "ber":
                chosen = settings.ber.model_dump(exclude={"blocks"})
                measured.ber[scheme] = measure_ber(bench, **chosen, **common)
            case "aclr":
                with ExitStack() as stack:
                    if self.folder and self.rig and isinstance(bench.amplifier, HardwareAmplifier):
                        place = self.folder.path, scheme, self.rig.frequency_hz
                        stack.enter_context(lab.keeping_first_capture(bench.amplifier, *place))
                    measured.aclr[scheme] = measure_in_detail(bench, **common)
                if self.rig and settings.aclr.cross_check and self.request.command != "ber":
                    blocks = min(common["blocks"], frame_blocks(build_system(settings)))
                    measured.cross_checks[scheme] = lab.cross_check(
                        bench, blocks, settings.seed, runner.within("cross-check")
                    )

    def _results(self, measured: Measured, instruments: dict[str, str]) -> dict[str, Any]:
        conditions = measured.conditions()
        name, credit = _describe(self.settings, self.request.emulate)
        results: dict[str, Any] = {
            **self._identity,
            "created": datetime.now().astimezone().isoformat(" ", "seconds"),
            "origin": conditions[0].origin if conditions else "simulation",
            "amplifier": name,
            "credit": credit,
            "instruments": instruments,
            "seed": self.settings.seed,
            **measured.rows(),
        }
        notes = [*self.notes, *(note for found in conditions for note in found.notes)]
        notes += lab.add_cross_checks(results.get("aclr", []), measured.cross_checks)
        if self.rig and self.request.command == "through":
            cabled = not self.request.emulate
            results["floor"] = floor.of_through(results["aclr"][0], self.rig, cabled=cabled)
        elif self.rig:
            notes += floor.flag(results, self.rig)
        notes += filter(None, map(summary.relapse, results.get("sweep", [])))
        results["limits"] = judge(self.settings, results)
        results["passed"] = all(row["verdict"] == "pass" for row in results["limits"])
        return results | {
            "headline": summary.headline(results),
            "notes": list(dict.fromkeys(notes)),
        }


def _share_of(progress: Progress, index: int, steps: int, parts: int) -> Progress:
    """Turn the progress of one step's `parts` jobs into that of the whole run."""
    shares: dict[str, float] = {}

    def report(name: str, share: float) -> None:
        shares[name] = share
        progress(name, (index + min(sum(shares.values()) / parts, 1)) / steps)

    return report


def _describe(settings: Settings, emulate: str | None) -> tuple[str, str]:
    """The amplifier in a few words, and any credit that its data is owed."""
    credit = ""
    match amplifier := settings.amplifier:
        case RappSettings():
            am_pm = f", {amplifier.am_pm_deg:g}° AM/PM" if amplifier.am_pm_deg else ""
            name = f"a Rapp amplifier (p = {amplifier.knee:g}{am_pm})"
        case FittedSettings():
            model = load_model(amplifier.model)
            name = f"the fitted model {Path(amplifier.model).stem}"
            score = "" if model.nmse_db is None else f"Its NMSE is {model.nmse_db:.1f} dB."
            about = model.description and f"{model.description.rstrip('.')}."
            credit = " ".join(filter(None, (about, score, model.credit)))
        case HardwareSettings():
            name = f"the device under test at {amplifier.frequency_hz / 1e9:g} GHz"
        case _:
            name = "a linear amplifier"
    return f"{name}, on the emulated {emulate} rig" if emulate else name, credit


def _store(folder: RunFolder, results: dict[str, Any], measured: Measured) -> None:
    from testbench.reports.page import write_report

    csv_tables.write_tables(folder.path, results, measured)
    write_text(folder.path / "repeat.toml", as_toml(results["settings"]), overwrite=True)
    write_report(folder.path, results, measured)
    folder.finish(results)
