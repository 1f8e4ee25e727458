"""The levels that a run would set on a rig, worked out before any RF."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Waveform
from testbench.lab.amplifier import HardwareAmplifier
from testbench.measurements.chain import Chain
from testbench.measurements.link import link_blocks
from testbench.measurements.readying import frame_blocks, learning_frames
from testbench.roles.bench import Bench
from testbench.roles.stages import MOST_RESERVE_DB, stages, with_cfr
from testbench.settings.assembly import build_system
from testbench.settings.sections import Settings

Level = dict[str, Any]
_PLANNED_FRAMES = 512  # the interlock checks any later ones as they come
_OVERSHOOT_DB = 1.0  # of peaks between samples, which take longer to find


def _counts(settings: Settings) -> dict[str, int]:
    return {
        "aclr": settings.aclr.blocks or 1,
        "ber": settings.ber.blocks or settings.ber.max_blocks or 1,
        "sweep": link_blocks(settings.sweep.blocks or 1, settings.sweep.link_ber),
    }


def plan_levels(
    settings: Settings, benches: Mapping[str, Bench], measurements: tuple[str, ...]
) -> list[Level]:
    """The levels of each scheme's peakiest frame at each drive. Touches no instrument."""
    counts, rows = _counts(settings), []
    for scheme, bench in benches.items():
        amplifier = bench.amplifier
        assert isinstance(amplifier, HardwareAmplifier)
        drives: list[tuple[HardwareAmplifier, int]] = []
        if stated := [counts[name] for name in ("aclr", "ber") if name in measurements]:
            drives.append((amplifier, max(stated)))
        if "sweep" in measurements:
            steps = sorted(set(settings.sweep.backoffs_db or ()), reverse=True)
            drives += [(amplifier.at_backoff(step), counts["sweep"]) for step in steps]
        frames = {n: _peakiest(bench, amplifier, n, settings.seed) for n in {n for _, n in drives}}
        for driven, blocks in drives:
            plan = driven.plan(frames[blocks])
            row = {"scheme": scheme, "backoff_db": driven.backoff_db, "allowed": plan.allowed}
            rows.append(row | asdict(plan))
    return rows


def unplanned(settings: Settings) -> list[str]:
    """A note, if a run may play more frames than were planned."""
    planned = _PLANNED_FRAMES * frame_blocks(build_system(settings))
    if settings.transmitter.waveform or max(_counts(settings).values()) <= planned:
        return []
    return [
        f"The levels of the first {planned:,} blocks were checked beforehand. Later ones are "
        "checked as they come, and a higher peak there may stop the run."
    ]


def _peakiest(bench: Bench, amplifier: HardwareAmplifier, blocks: int, seed: int) -> Waveform:
    """The frame with the highest crest factor, or the last one if it is too short to play.

    Clipping is taken at its gentlest, and predistortion at the most that it may expand.
    """
    gentlest = with_cfr(bench.transmitter, reserve_db=MOST_RESERVE_DB)
    chain = Chain.of(replace(bench, transmitter=gentlest), blocks, seed, drive=False)
    crests = []
    for index in range(min(chain.frames, _PLANNED_FRAMES)):
        frame = chain.transmit(index)[1].waveform
        crests.append(10 * np.log10(frame.peak_power / frame.mean_power))
    near = np.flatnonzero(np.array(crests) > max(crests) - _OVERSHOOT_DB)
    frames = [chain.transmit(index)[1].waveform for index in {*map(int, near), chain.frames - 1}]
    frames += learning_frames(chain.bench)
    if dpd := stages(bench.transmitter)[2]:
        frames = [_expanded(frame, dpd.most_growth_db) for frame in frames]

    def standing(frame: Waveform) -> tuple[bool, float]:
        plan = amplifier.plan(frame)
        return not plan.allowed, plan.peak_input_dbm

    return max(frames, key=standing)


def _expanded(frame: Waveform, growth_db: float) -> Waveform:
    """The frame with its highest peak raised, against its mean power."""
    samples = frame.stream.copy()
    crest, top = (
        frame.peak_power / frame.mean_power * 10 ** (growth_db / 10),
        np.abs(samples).argmax(),
    )
    around = (top + np.arange(-8, 9)) % samples.size
    for _ in range(4):
        rise = np.sqrt(crest * Waveform(samples, 1).mean_power) / abs(samples[top])
        samples[around] *= 1 + (rise - 1) * np.exp(-((np.arange(-8, 9) / 3) ** 2))
    return Waveform(samples.reshape(frame.samples.shape), frame.rate_hz)


def require_allowed(levels: list[Level]) -> None:
    """Refuse the whole run before any RF, naming the step that is furthest out."""
    if refused := [row for row in levels if not row["allowed"]]:
        worst = max(refused, key=lambda row: row["peak_input_dbm"])
        backoff = "" if worst["backoff_db"] is None else f" ({worst['backoff_db']:g} dB back-off)"
        raise InputError(
            f"Refusing to transmit: {len(refused)} of {len(levels)} planned steps are not allowed. "
            f"For {worst['scheme']} at {worst['input_dbm']:.2f} dBm mean input{backoff}: "
            f"{' '.join(worst['refusals'])}"
        )
