"""What a run adds when its amplifier is on a rig: planned levels, captures and cross-checks."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from instruments.errors import InputError, InstrumentError
from instruments.formats import write_iq
from instruments.waveform import Array, Waveform
from testbench.lab.amplifier import HardwareAmplifier
from testbench.lab.rig_settings import HardwareSettings
from testbench.measurements.chain import Chain
from testbench.measurements.readying import frame_blocks
from testbench.measurements.runner import Runner, Tally
from testbench.reports.summary import Table, decibel
from testbench.roles.bench import Bench
from testbench.runs.results import Row, worst_aclr_db
from testbench.settings.assembly import build_system
from testbench.settings.sections import Settings

_PLANNED_FRAMES = 512  # the interlock checks any later ones as they come
_OVERSHOOT_DB = 1.0  # of peaks between samples, which take longer to find
_DISAGREEMENT_DB = 1.0
_SWEEP_STEPS_DB = range(0, 15, 2)


def with_reference(rig: HardwareSettings) -> HardwareSettings:
    """State the drive as a back-off. With no saturation power, count it from the drive itself."""
    if rig.drive_dbm is None:
        return rig
    reference_dbm = rig.drive_dbm if rig.saturation_input_dbm is None else rig.saturation_input_dbm
    changes = {"saturation_input_dbm": reference_dbm, "backoff_db": reference_dbm - rig.drive_dbm}
    return rig.model_copy(update=changes | {"drive_dbm": None})


def gentler_steps(rig: HardwareSettings) -> list[float]:
    """A real device's default sweep never drives it harder than the bench file states."""
    return [(with_reference(rig).backoff_db or 0.0) + step for step in _SWEEP_STEPS_DB]


def plan_levels(
    settings: Settings,
    benches: Mapping[str, Bench],
    amplifier: HardwareAmplifier,
    measurements: tuple[str, ...],
) -> list[Row]:
    """The levels of each scheme's peakiest frame at each drive. Touches no instrument."""
    drives: list[tuple[HardwareAmplifier, int]] = []
    counts = {"aclr": settings.aclr.blocks, "ber": settings.ber.blocks or settings.ber.max_blocks}
    if stated := [count or 1 for name, count in counts.items() if name in measurements]:
        drives.append((amplifier, max(stated)))
    if "sweep" in measurements:
        steps = sorted(set(settings.sweep.backoffs_db or ()), reverse=True)
        drives += [(amplifier.at_backoff(step), settings.sweep.blocks or 1) for step in steps]
    rows = []
    for scheme, bench in benches.items():
        peakiest: dict[int, Waveform] = {}
        for driven, blocks in drives:
            if blocks not in peakiest:
                peakiest[blocks] = _peakiest(
                    Chain.of(bench, blocks, settings.seed, drive=False), amplifier
                )
            plan = driven.plan(peakiest[blocks])
            row = {"scheme": scheme, "backoff_db": driven.backoff_db, "allowed": plan.allowed}
            rows.append(row | asdict(plan))
    return rows


def unplanned(settings: Settings) -> list[str]:
    """A note, if a run may play more frames than were planned."""
    counts = (
        settings.aclr.blocks,
        settings.sweep.blocks,
        settings.ber.blocks or settings.ber.max_blocks,
    )
    planned = _PLANNED_FRAMES * frame_blocks(build_system(settings))
    if all((count or 0) <= planned for count in counts):
        return []
    return [
        f"The levels of the first {planned:,} blocks were checked beforehand. Later ones are "
        "checked as they come, and a higher peak there may stop the run."
    ]


def _peakiest(chain: Chain, amplifier: HardwareAmplifier) -> Waveform:
    """The frame with the highest crest factor, or the last one if it is too short to play."""
    crests = []
    for index in range(min(chain.frames, _PLANNED_FRAMES)):
        frame = chain.transmit(index)[1].waveform
        crests.append(10 * np.log10(frame.peak_power / frame.mean_power))
    near = np.flatnonzero(np.array(crests) > max(crests) - _OVERSHOOT_DB)

    def standing(frame: Waveform) -> tuple[bool, float]:
        plan = amplifier.plan(frame)
        return not plan.allowed, plan.peak_input_dbm

    indices = {*map(int, near), chain.frames - 1}
    return max((chain.transmit(index)[1].waveform for index in indices), key=standing)


def require_allowed(levels: list[Row]) -> None:
    """Refuse the whole run before any RF, naming the step that is furthest out."""
    if refused := [row for row in levels if not row["allowed"]]:
        worst = max(refused, key=lambda row: row["peak_input_dbm"])
        raise InputError(
            f"Refusing to transmit: {len(refused)} of {len(levels)} planned steps are not allowed. "
            f"For {worst['scheme']} at {worst['input_dbm']:.2f} dBm mean input "
            f"({worst['backoff_db']:g} dB back-off): {' '.join(worst['refusals'])}"
        )


def levels_table(levels: list[Row]) -> Table:
    """For each drive, the scheme with the highest peaks."""
    cells = []
    for backoff_db in sorted({row["backoff_db"] for row in levels}, reverse=True):
        rows = [row for row in levels if row["backoff_db"] == backoff_db]
        worst = max(rows, key=lambda row: row["peak_input_dbm"])
        keys = ("source_dbm", "input_dbm", "peak_input_dbm", "peak_analyzer_dbm")
        verdict = "yes" if all(row["allowed"] for row in rows) else "NO"
        cells.append(
            [f"{backoff_db:g}", *(decibel(worst[k]) for k in keys), worst["scheme"], verdict]
        )
    header = ["Back-off (dB)", "Source", "Device, mean", "Device, peak", "Analyzer, peak"]
    caption = ""
    if levels[0]["tone_input_dbm"] is not None:
        caption = (
            f"Calibration tones may reach {levels[0]['tone_input_dbm']:.2f} dBm at the device and "
            f"{levels[0]['tone_analyzer_dbm']:.2f} dBm at the analyzer, whatever the drive."
        )
    return Table("Planned levels (dBm)", [*header, "Peakiest", "Allowed"], cells, caption)


@contextmanager
def keeping_first_capture(
    amplifier: HardwareAmplifier, folder: Path, scheme: str, frequency_hz: float
) -> Iterator[None]:
    """Store one frame as SigMF: what was sent, the raw record, and the aligned period."""

    def store(*records: Waveform) -> None:
        amplifier.on_capture = None
        for part, record in zip(("input", "raw", "output"), records, strict=True):
            write_iq(
                folder / "captures" / f"{scheme}-{part}.sigmf-meta",
                record,
                headroom_db=None,
                center_hz=frequency_hz,
                comment=f"{scheme} {part}, sqrt(mW) at the device's port ({amplifier.origin})",
                overwrite=True,
            )

    amplifier.on_capture = store
    try:
        yield
    finally:
        amplifier.on_capture = None


@dataclass(frozen=True, eq=False)
class _CrossCheck(Chain):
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


def cross_check(bench: Bench, blocks: int, seed: int, runner: Runner) -> Tally:
    """The analyzer's own ACLR and trace of the first frame. Empty if it has no such means."""
    try:
        return runner.total(_CrossCheck.of(bench, blocks, seed))
    except InstrumentError as error:
        error.add_note("This was the analyzer's own ACLR; cross_check = false in [aclr] skips it.")
        raise


def add_cross_checks(rows: list[Row], cross_checks: Mapping[str, Tally]) -> list[str]:
    """Add the analyzer's own figures to the ACLR rows, and return what to warn of."""
    notes = []
    for row in rows:
        if found := cross_checks.get(row["scheme"]):
            lower_db, upper_db, channel_dbm = found["figures"].tolist()
            row["analyzer_aclr_lower_db"], row["analyzer_aclr_upper_db"] = lower_db, upper_db
            row["analyzer_channel_dbm"] = channel_dbm
            if abs(min(lower_db, upper_db) - (worst_aclr_db(row) or 0)) > _DISAGREEMENT_DB:
                notes.append(
                    f"For scheme {row['scheme']}, the analyzer's own ACLR is more than "
                    f"{_DISAGREEMENT_DB:g} dB from that of its I/Q capture. Check its noise floor."
                )
    return notes
