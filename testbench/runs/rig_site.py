"""What a rig adds to a run: planned levels, stored captures, a cross-check and a floor."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from instruments.errors import InputError, InstrumentError
from instruments.formats import write_iq
from instruments.waveform import Array, Waveform
from testbench.lab.amplifier import HardwareAmplifier
from testbench.lab.floor import Floor
from testbench.measurements.band import Band
from testbench.measurements.chain import Chain
from testbench.measurements.runner import Runner, Tally
from testbench.roles.bench import Bench
from testbench.roles.stages import stages
from testbench.runs import floor_flags, levels
from testbench.runs.folder import file_name
from testbench.runs.results import Results
from testbench.runs.site import Benches, Site
from testbench.settings.sections import Settings

Opener = Callable[[bool, Path | None], AbstractContextManager[HardwareAmplifier]]
"""Takes whether the rig is armed, and the path of its exchange log."""
PREDISTORTED = (
    "On a rig, predistortion also corrects the source's distortion and the analyzer's. The figures "
    "hold with this source, and the device's output carries the inverse of the analyzer's error."
)
_DISAGREEMENT_DB = 1.0


@dataclass
class RigSite(Site):
    settings: Settings
    command: str
    opener: Opener
    find_floor: Callable[[], Floor]
    """Called once the instruments have answered."""
    frequency_hz: float | None = None
    cabled: bool = True
    """Whether a person wired it, and so may have left the device in for `through`."""

    def __post_init__(self) -> None:
        super().__init__()
        self.irreplaceable = self.cabled
        self._folder: Path | None = None
        self._floor = Floor()
        self._instrument_notes: Callable[[], list[str]] = list
        self._cross_checks: dict[str, Tally] = {}

    def plan(self, benches: Benches, measurements: tuple[str, ...]) -> list[str]:
        with self.opener(False, None) as idle:
            self.levels = levels.plan_levels(self.settings, self._on(benches, idle), measurements)
            self.needs_arming = not idle.armed
        predistorts = any(stages(bench.transmitter)[2] for bench in benches.values())
        return levels.unplanned(self.settings) + [PREDISTORTED] * predistorts

    def require_allowed(self) -> None:
        try:
            levels.require_allowed(self.levels)
        except InputError as error:
            if self.command == "through":
                error.add_note("The device's gain still counts. With it out, set max_gain_db = 0.")
            raise

    def workers(self, wanted: int, scheduler: str | None) -> tuple[int, list[str]]:
        if scheduler is not None:
            raise InputError("Instruments are never driven from a worker. Leave out --scheduler.")
        note = "Instruments are driven from this process alone, not from --workers."
        return min(wanted, 1), [note] * (wanted > 1)

    @contextmanager
    def connected(self, benches: Benches, armed: bool, folder: Path | None) -> Iterator[Benches]:
        self._folder = folder
        with self.opener(armed, folder and folder / "exchanges.log") as amplifier:
            self.instruments = {role: i.description for role, i in amplifier.connect().items()}
            self._floor = self.find_floor()
            self._instrument_notes = amplifier.instrument_notes
            try:
                yield self._on(benches, amplifier)
            except (InputError, InstrumentError, KeyboardInterrupt) as error:
                for note in amplifier.instrument_notes():  # there will be no results to carry it
                    error.add_note(note)
                raise

    def _on(self, benches: Benches, amplifier: HardwareAmplifier) -> Benches:
        def tuned(bench: Bench) -> Bench:
            chosen = self.settings.aclr
            band = Band.of(bench.transmitter.format, chosen.bandwidth_hz, chosen.offset_hz)
            return band.given_to(replace(bench, amplifier=amplifier))[0]

        return {name: tuned(bench) for name, bench in benches.items()}

    @contextmanager
    def observing(self, scheme: str, bench: Bench, runner: Runner) -> Iterator[None]:
        amplifier = bench.amplifier
        assert isinstance(amplifier, HardwareAmplifier)
        usual, stored = amplifier.on_capture, list[str]()

        def store(*records: Waveform) -> None:
            if not stored:
                stored.append(scheme)
                self._store(scheme, records, amplifier.origin)

        amplifier.on_capture = store if self._folder else usual
        try:
            yield
        finally:
            amplifier.on_capture = usual
        if self.settings.aclr.cross_check and self.command != "ber":
            job = _CrossCheck.of(bench, self.settings.aclr.blocks or 1, self.settings.seed)
            job = replace(job, blocks=min(job.blocks, job.frame_blocks))
            try:
                self._cross_checks[scheme] = runner.within("cross-check").total(job)
            except InstrumentError as error:
                error.add_note(
                    "This was the analyzer's own ACLR; cross_check = false in [aclr] skips it."
                )
                raise

    def _store(self, scheme: str, records: tuple[Waveform, ...], origin: str) -> None:
        """One frame as SigMF: what was sent, the raw record, and the aligned period."""
        assert self._folder
        for part, record in zip(("input", "raw", "output"), records, strict=True):
            write_iq(
                self._folder / "captures" / f"{file_name(scheme)}-{part}.sigmf-meta",
                record,
                headroom_db=None,
                center_hz=self.frequency_hz,
                comment=f"{scheme} {part}, sqrt(mW) at the device's port ({origin})",
                overwrite=True,
            )

    def annotate(self, results: Results) -> None:
        results.instruments = self.instruments
        general = tuple(self._instrument_notes())  # whichever scheme was playing at the time
        results.notes = [note for note in results.notes if not note.startswith(general)]
        results.notes += general
        checked = {scheme: found for scheme, found in self._cross_checks.items() if found}
        results.curves["analyzer_trace"] = {name: found["trace"] for name, found in checked.items()}
        for scheme, found in checked.items():
            row, figures = results.aclr[scheme], found["figures"].tolist()
            for name, value in zip(
                ("aclr_lower_db", "aclr_upper_db", "channel_dbm"), figures, strict=True
            ):
                setattr(row, f"analyzer_{name}", value)
            if abs(min(figures[:2]) - (row.aclr_db or 0)) > _DISAGREEMENT_DB:
                results.notes.append(
                    f"For scheme {scheme}, the analyzer's own ACLR is more than "
                    f"{_DISAGREEMENT_DB:g} dB from that of its I/Q capture. Check its noise floor."
                )
        if self.command != "through":
            results.notes += floor_flags.flag(results, self._floor)
        for row in results.aclr.values() if self.command == "through" else ():
            gain_db = row.reading("gain_db") if self.cabled else 0.0
            found_floor = self._floor.measured(
                row.aclr_db, row.evm_db, row.output_power_db, gain_db
            )
            results.floor = found_floor.bench_keys()


class _CrossCheck(Chain):
    """The analyzer's own ACLR and trace of a frame. Empty if it has no such means."""

    def tally(self, frame: int, wanted: Array) -> Tally:
        amplifier = self.bench.amplifier
        assert isinstance(amplifier, HardwareAmplifier)
        found = amplifier.cross_check(self.transmit(frame)[1].waveform)
        if found is None:
            return {}
        return {
            "figures": np.array([found.aclr_lower_db, found.aclr_upper_db, found.channel_dbm]),
            "trace": np.array([found.trace.frequencies_hz, found.trace.levels_dbm]),
        }
