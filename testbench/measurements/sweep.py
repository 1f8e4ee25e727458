"""Distortion against drive level, and the hardest drive that meets an ACLR target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from instruments.errors import InputError
from testbench.measurements.chain import Conditions
from testbench.measurements.distortion import Distortion, DistortionJob
from testbench.measurements.runner import Runner
from testbench.measurements.statistics import Estimate
from testbench.ranges import require_between, require_whole
from testbench.roles.amplifiers import BACKOFF_RANGE_DB, at_backoff
from testbench.roles.bench import Bench

MAX_STEPS = 200
_CLOSE_ACLR_DB = 0.03
_CLOSE_BACKOFF_DB = 0.01
_SLOPE_SPAN_DB = 0.1
_MOST_REFINEMENTS = 28  # enough halvings for the widest step

Status = Literal["met", "never met", "met throughout"]


@dataclass(frozen=True)
class SweepPoint:
    backoff_db: float
    distortion: Distortion

    @property
    def aclr_db(self) -> float:
        """The worse side. No leakage at all meets any target."""
        value = self.distortion.spectrum.worst.value
        return math.inf if value is None else value


@dataclass(frozen=True)
class Sweep:
    """`backoff` and `output_power` are those at the target, and have values only if it is "met".

    "met throughout" means that even the hardest drive tried was clean enough.
    """

    target_db: float
    points: tuple[SweepPoint, ...]
    status: Status
    backoff: Estimate
    output_power: Estimate
    conditions: Conditions
    """At the target, or at the step that came nearest to it."""


def sweep_backoff(
    bench: Bench,
    backoffs_db: Sequence[float],
    *,
    aclr_target_db: float = 40.0,
    blocks: int = 2048,
    seed: int = 0,
    runner: Runner | None = None,
) -> Sweep:
    """Measure each back-off, gentlest drive first, then close in on the target between two."""
    steps = sorted(set(map(float, backoffs_db)), reverse=True)
    require_whole("The number of back-off steps", len(steps), 1, MAX_STEPS)
    for step in steps:
        require_between("Each back-off", step, *BACKOFF_RANGE_DB)
    if not 0 < aclr_target_db <= 150:
        raise InputError(f"The ACLR target is a positive dB figure, not {aclr_target_db:g}.")
    job = replace(DistortionJob.of(bench, blocks, seed), psd_bins=64)

    def measure(backoff_db: float) -> SweepPoint:
        driven = replace(bench, amplifier=at_backoff(bench.amplifier, backoff_db))
        part = (runner or Runner()).within(f"at {backoff_db:.10g} dB")
        return SweepPoint(backoff_db, replace(job, bench=driven).run(part)[0])

    points = tuple(reversed([measure(step) for step in steps]))
    first = next((i for i, point in enumerate(points) if point.aclr_db >= aclr_target_db), None)
    if not first:
        status: Status = "never met" if first is None else "met throughout"
        nearest = max(points, key=lambda point: point.aclr_db) if first is None else points[0]
        unknown = Estimate(None)
        return Sweep(
            aclr_target_db, points, status, unknown, unknown, nearest.distortion.conditions
        )

    failing, passing = points[first - 1], points[first]
    measured = list(points)
    for step in range(_MOST_REFINEMENTS):
        guess = _interpolate(failing, passing, aclr_target_db)[0]
        if step > 1 and step % 2 == 0:  # on a sharp bend, interpolation alone only creeps
            guess = (failing.backoff_db + passing.backoff_db) / 2
        measured.append(point := measure(guess))
        failing, passing = (failing, point) if point.aclr_db >= aclr_target_db else (point, passing)
        close = abs(point.aclr_db - aclr_target_db) < _CLOSE_ACLR_DB
        if close or passing.backoff_db - failing.backoff_db < _CLOSE_BACKOFF_DB:
            break
    backoff_db, power_db = _interpolate(failing, passing, aclr_target_db)
    aclr_slope, power_slope = _slopes(point, measured)
    aclr = point.distortion.spectrum.worst
    half_db = None
    if aclr.low is not None and aclr.high is not None:
        unresolved_db = 0.0 if close else passing.backoff_db - failing.backoff_db
        half_db = (aclr.high - aclr.low) / 2 / aclr_slope + unresolved_db
    found = _around(backoff_db, half_db, 1.0), _around(power_db, half_db, power_slope)
    return Sweep(aclr_target_db, points, "met", *found, point.distortion.conditions)


def _slopes(point: SweepPoint, others: list[SweepPoint]) -> tuple[float, float]:
    """Of ACLR and output power, toward the nearest point that is not too near to tell."""

    def distance(other: SweepPoint) -> tuple[bool, float]:
        gap_db = abs(other.backoff_db - point.backoff_db)
        return (False, gap_db) if gap_db >= _SLOPE_SPAN_DB else (True, -gap_db)

    other = min(others, key=distance)
    span_db = other.backoff_db - point.backoff_db
    rise_db = other.distortion.output_power_db - point.distortion.output_power_db
    return min(max((other.aclr_db - point.aclr_db) / span_db, 0.01), 100), rise_db / span_db


def _interpolate(failing: SweepPoint, passing: SweepPoint, target_db: float) -> tuple[float, float]:
    """Back-off and output power where the line between two points meets the target."""
    share = (target_db - failing.aclr_db) / (passing.aclr_db - failing.aclr_db)
    powers = failing.distortion.output_power_db, passing.distortion.output_power_db
    return (
        failing.backoff_db + share * (passing.backoff_db - failing.backoff_db),
        powers[0] + share * (powers[1] - powers[0]),
    )


def _around(value: float, half_db: float | None, slope: float) -> Estimate:
    if half_db is None:
        return Estimate(value)
    return Estimate(value, value - abs(slope) * half_db, value + abs(slope) * half_db)
