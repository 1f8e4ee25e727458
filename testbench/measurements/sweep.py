"""Distortion against drive level, and the hardest drive that meets all of its targets."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from instruments.waveform import Array
from testbench import ranges
from testbench.measurements.band import Band, MaskLike
from testbench.measurements.chain import KEPT_FRAMES, Conditions
from testbench.measurements.distortion import Distortion, DistortionJob
from testbench.measurements.readying import Ready, levelled, own_evm_db, ready
from testbench.measurements.runner import Runner
from testbench.measurements.statistics import Estimate
from testbench.ranges import Default, require_between, require_whole
from testbench.roles.amplifiers import at_backoff
from testbench.roles.bench import Bench
from testbench.roles.contracts import is_ours
from testbench.roles.interfaces import Transmission
from testbench.roles.stages import stages
from testbench.roles.training import standard_evm_db

_DEAF = (
    "The amplifier's output power did not follow its drive, so the power at the target means "
    "nothing. The sweep scales the input: normalise neither that nor the output."
)
_CLOSE_MARGIN_DB = 0.03
_CLOSE_BACKOFF_DB = 0.01
_CLOSE_LEARNED_DB = 0.05  # what is learned afresh at each drive is no smoother than this
_SLOPE_SPAN_DB = 0.1
_SLOPE_EVM_DB = 0.3
_MOST_REFINEMENTS = 28  # enough halvings for the widest step
_CLIPS_ABOVE_DB = -50.0

Status = Literal["met", "never met", "met throughout"]
Target = Literal["aclr", "evm", "mask"]


@dataclass(frozen=True)
class SweepPoint:
    backoff_db: float
    distortion: Distortion
    margins_db: dict[Target, float] = field(default_factory=dict)
    """By how much each target is met."""
    bench: Bench | None = field(default=None, repr=False, compare=False)

    @property
    def aclr_db(self) -> float:
        """The worse side. No leakage at all meets any target."""
        value = self.distortion.spectrum.worst.value
        return math.inf if value is None else value

    @property
    def tightest(self) -> Target:
        return min(self.margins_db, key=self.margins_db.__getitem__)

    @property
    def passes(self) -> bool:
        return self.margins_db[self.tightest] >= 0


@dataclass(frozen=True)
class Sweep:
    """`backoff` and `output_power` are those at the targets, and have values only if "met".

    "met throughout" means that even the hardest drive tried was clean enough.
    """

    target_db: float
    points: tuple[SweepPoint, ...]
    status: Status
    backoff: Estimate
    output_power: Estimate
    nearest: SweepPoint
    """The measurement nearest to the targets."""
    limited_by: Target | None
    """The target that binds, or that is missed by most. None if all are met throughout."""
    evm_target_db: float | None
    deaf: bool = False
    """Whether the output power stayed the same at every drive."""

    @property
    def conditions(self) -> Conditions:
        found = self.nearest.distortion.conditions
        return replace(found, notes=(*found.notes, _DEAF)) if self.deaf else found


@dataclass(frozen=True, eq=False)
class _SweepJob(DistortionJob):
    """Makes its first frames once for all drives, unless something is learned at each."""

    kept: dict[int, tuple[Array, Transmission]] = field(default_factory=dict)

    def transmit(self, index: int) -> tuple[Array, Transmission]:
        found = self.kept.get(index) or super().transmit(index)
        if index < KEPT_FRAMES and not any(stages(self.bench.transmitter)[1:]):
            self.kept[index] = found
        return found


def sweep_backoff(
    bench: Bench,
    backoffs_db: Sequence[float],
    *,
    aclr_target_db: float = Default.ACLR_TARGET_DB,
    evm_target_db: float | None = None,
    mask: MaskLike = None,
    bandwidth_hz: float | None = None,
    offset_hz: float | None = None,
    blocks: int = Default.SWEEP_BLOCKS,
    seed: int = 0,
    runner: Runner | None = None,
) -> Sweep:
    """Measure each back-off, gentlest drive first, then close in on the targets between two.

    A transmitter that clips has an EVM target whether or not one is given.
    """
    steps = sorted(set(map(float, backoffs_db)), reverse=True)
    require_whole("The number of back-off steps", len(steps), 1, ranges.MAX_POINTS)
    for step in steps:
        require_between("Each back-off", step, *ranges.BACKOFF_DB)
    require_between(
        "The ACLR target, a positive dB figure,", aclr_target_db, *ranges.ACLR_TARGET_DB
    )
    if evm_target_db is not None:
        require_between("The EVM target, in dB,", evm_target_db, *ranges.EVM_TARGET_DB)
    band = Band.of(bench.transmitter.format, bandwidth_hz, offset_hz, mask)
    bench, band = band.given_to(bench, evm_target_db)
    idle = levelled(bench)
    job = _SweepJob.of(idle, blocks, seed, drive=False)
    job = replace(job, band=band, psd_bins=job.psd_bins if band.mask else 64)
    evm_db = _evm_target(idle) if evm_target_db is None else evm_target_db

    def measure(backoff_db: float) -> SweepPoint:
        part = (runner or Runner()).within(f"at {backoff_db:.10g} dB")
        driven = ready(replace(idle, amplifier=at_backoff(bench.amplifier, backoff_db)), part)
        found = replace(job, bench=driven).run(part)[0]
        point = SweepPoint(backoff_db, found, {}, driven)
        point.margins_db["aclr"] = point.aclr_db - aclr_target_db
        if evm_db is not None:
            point.margins_db["evm"] = evm_db - (found.evm.value or -math.inf)
        if found.spectrum.mask_margin_db is not None:
            point.margins_db["mask"] = found.spectrum.mask_margin_db
        return point

    points = tuple(reversed([measure(step) for step in steps]))
    powers_db = [point.distortion.output_power_db for point in points]
    deaf = steps[0] - max(steps[-1], 0) >= 3 and max(powers_db) - min(powers_db) < 0.01
    first = next((i for i, point in enumerate(points) if point.passes), None)
    if first:
        _, cfr, dpd = stages(bench.transmitter)
        spends = bool(cfr and cfr.level_db is None)
        close_db = _CLOSE_LEARNED_DB if spends or dpd else _CLOSE_BACKOFF_DB
        found = _close_in(measure, list(points), first, close_db, spends)
        return Sweep(aclr_target_db, points, "met", *found, evm_db, deaf)
    status: Status = "never met" if first is None else "met throughout"
    nearest = points[0] if first == 0 else max(points, key=lambda p: p.margins_db[p.tightest])
    unknown, missed = Estimate(None), None if first == 0 else nearest.tightest
    return Sweep(aclr_target_db, points, status, unknown, unknown, nearest, missed, evm_db, deaf)


def _evm_target(bench: Ready) -> float | None:
    """Clipping buys ACLR with EVM, so without a limit on that it would win for free."""
    source, cfr, _ = stages(bench.transmitter)
    if cfr:
        return cfr.target_db
    clips = not is_ours(source) and own_evm_db(bench) > _CLIPS_ABOVE_DB
    return standard_evm_db(source.format) if clips else None


def _close_in(
    measure: Callable[[float], SweepPoint],
    measured: list[SweepPoint],
    first: int,
    close_db: float,
    spends_evm: bool,
) -> tuple[Estimate, Estimate, SweepPoint, Target]:
    """Back-off and output power at the targets, the last point measured, and what binds."""
    failing, passing = measured[first - 1], measured[first]

    def crossing() -> tuple[float, Target]:
        """How far from `failing` to `passing` the last target is met, and which it is."""
        before, after = failing.margins_db, passing.margins_db
        shares = {k: before[k] / (before[k] - after[k]) for k in before if before[k] < 0}
        if spends_evm and "evm" in shares:  # its margin stays near 0 wherever it is met
            shares["evm"] = 0.5 if len(shares) == 1 else 0.0
        return max((share, name) for name, share in shares.items())

    for step in range(_MOST_REFINEMENTS):
        share, binding = crossing()
        if step > 1 and step % 2 == 0:  # on a sharp bend, interpolation alone only creeps
            share = 0.5
        point = measure(failing.backoff_db + share * (passing.backoff_db - failing.backoff_db))
        measured.append(point)
        failing, passing = (failing, point) if point.passes else (point, passing)
        close = abs(point.margins_db[binding]) < _CLOSE_MARGIN_DB
        close &= all(db >= 0 for name, db in point.margins_db.items() if name != binding)
        close &= not (spends_evm and binding == "evm")
        if close or passing.backoff_db - failing.backoff_db < close_db:
            break
    share, binding = crossing()
    backoff_db = failing.backoff_db + share * (passing.backoff_db - failing.backoff_db)
    powers = failing.distortion.output_power_db, passing.distortion.output_power_db
    power_db = powers[0] + share * (powers[1] - powers[0])
    margin_slope, power_slope = _slopes(point, measured, binding)
    # A mask's margin has no interval of its own, and is about as sure as the leakage.
    figure = point.distortion.evm if binding == "evm" else point.distortion.spectrum.worst
    half_db = None
    if figure.low is not None and figure.high is not None:
        unresolved_db = 0.0 if close else passing.backoff_db - failing.backoff_db
        half_db = (figure.high - figure.low) / 2 / margin_slope + unresolved_db
    found = _around(backoff_db, half_db, 1.0), _around(power_db, half_db, power_slope)
    return *found, point if close else passing, binding


def _slopes(point: SweepPoint, others: list[SweepPoint], target: Target) -> tuple[float, float]:
    """Of a margin and output power, toward the nearest point that is not too near to tell."""

    def distance(other: SweepPoint) -> tuple[bool, float]:
        gap_db = abs(other.backoff_db - point.backoff_db)
        return (False, gap_db) if gap_db >= _SLOPE_SPAN_DB else (True, -gap_db)

    if target == "evm":  # clipping keeps it flat at gentler drives, and nearly so close by
        surely_db = point.margins_db[target] - _SLOPE_EVM_DB
        harder = [other for other in others if other.backoff_db < point.backoff_db]
        others = [o for o in harder if o.margins_db[target] < surely_db] or harder or others
    other = min(others, key=distance)
    span_db = other.backoff_db - point.backoff_db
    rise_db = other.distortion.output_power_db - point.distortion.output_power_db
    slope = (other.margins_db[target] - point.margins_db[target]) / span_db
    return min(max(slope, 0.01), 100), rise_db / span_db


def _around(value: float, half_db: float | None, slope: float) -> Estimate:
    if half_db is None:
        return Estimate(value)
    return Estimate(value, value - abs(slope) * half_db, value + abs(slope) * half_db)
