"""Bit error rate against Eb/N0, counted or semi-analytic."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench import ranges
from testbench.kernels.elementwise import moments, scaled_sum, times_row
from testbench.kernels.randomness import complex_normal
from testbench.measurements.chain import Chain, Conditions
from testbench.measurements.frames import Frame
from testbench.measurements.readying import Ready, ready
from testbench.measurements.runner import Runner, Tally
from testbench.measurements.statistics import ErrorRate, error_rate_from_sums
from testbench.ofdm.system import System
from testbench.ranges import Default, require_between, require_whole
from testbench.roles.bench import Bench
from testbench.roles.contracts import channel_notes, is_ours
from testbench.roles.interfaces import Faded
from testbench.roles.stages import stages

Method = Literal["count", "semi-analytic"]

_SLIGHT_DISTORTION = 0.25
_UNSEEN_ERRORS = 2.0  # one bit, at the largest weight that importance sampling gives
_FEWEST_BLOCKS = 2000  # an interval from fewer channel draws is too unsure to stop on


@dataclass(frozen=True)
class BerPoint:
    ebn0_db: float
    ber: float
    """0 when no error was seen. The result is then the upper bound `ber_high` alone."""
    ber_low: float
    ber_high: float
    bits: int
    blocks: int
    errors: int | None
    """None for the semi-analytic method, which counts none."""
    converged: bool
    """Whether the interval is as narrow as the wanted precision."""
    below_min_ber: bool = False
    """Whether this point, or one at a lower Eb/N0, is surely below the BER at which to stop."""


@dataclass(frozen=True)
class BerCurve:
    points: tuple[BerPoint, ...]
    conditions: Conditions


@dataclass(frozen=True, eq=False)
class BerJob(Chain):
    ebn0_db: tuple[float, ...] = ()
    semi_analytic: bool = False
    precision: float = Default.PRECISION
    min_ber: float = 0.0
    stops_early: bool = True

    @property
    def frames_per_task(self) -> int:
        """A curve that stops at `min_ber` spends most on its last point, so it looks often."""
        most = super().frames_per_task
        return min(most, max(4, self.frames // 100)) if self.min_ber else most

    def tally(self, frame: int, wanted: Array) -> Tally:
        sent = self.frame(frame)
        format, rng = sent.format, self._rng(frame)
        noise = None if self.semi_analytic else complex_normal(rng, *sent.carriers.shape)
        faded = self.bench.channel.propagate(sent.carriers, format.system.frequencies, rng)
        energy_per_bit = format.block_energy / format.bits_per_block
        points = [point for point, wants in enumerate(wanted.tolist()) if wants]
        noise_powers = [energy_per_bit / 10 ** (self.ebn0_db[point] / 10) for point in points]
        labels = format.constellation.labels(sent.bits)
        tally = self.conditions(sent)
        if not faded.noisy:
            estimates = sent.detect(self.bench, faded.carriers, faded.response * sent.gain, 0.0)
            errors = format.constellation.count_errors(estimates, labels)[None]
            tally["note The channel adds no noise, so Eb/N0 has no effect."] = tally["blocks"]
        elif noise is None:
            errors, distortion = self._expected(sent, faded, labels, np.array(noise_powers))
            tally["max distortion"] = distortion
        else:
            errors = self._counted(sent, faded, labels, noise_powers, noise, rng)
        if faded.weights is not None:
            errors = errors * faded.weights
        sums = np.zeros((wanted.size, 4))
        for point, row in zip(points, itertools.cycle(errors)):
            sums[point] = moments(row)
        return tally | {"point sums": sums[:, :3], "max point errors": sums[:, 3]}

    def _rng(self, frame: int) -> np.random.Generator:
        """Seeding is ten times as fast for several frames in a row as between two frames."""
        if (rng := self._seeded.pop(frame, None)) is not None:
            return rng
        self._seeded.clear()
        for later in range(frame + 1, min(frame + 16, self.frames)):
            self._seeded[later] = np.random.default_rng([self.seed, later])
        return np.random.default_rng([self.seed, frame])

    @cached_property
    def _seeded(self) -> dict[int, np.random.Generator]:
        return {}

    def _counted(
        self,
        sent: Frame,
        faded: Faded,
        labels: Array,
        noise_powers: list[float],
        noise: Array,
        rng: np.random.Generator,
    ) -> Array:
        estimated = getattr(self.bench.receiver, "knowledge", "ideal") == "estimated"
        if estimated:
            smoother = _smoother(sent.format.system)
            channel = faded.response @ smoother
            training_noise = complex_normal(rng, *noise.shape) @ smoother
            training_noise *= np.sqrt(noise.shape[1] / sent.format.block_energy, dtype=np.float32)
        response = times_row(faded.response, sent.gain)
        errors = np.empty((len(noise_powers), len(labels)))
        for row, power in zip(errors, noise_powers, strict=True):
            deviation = power**0.5
            if estimated:
                response = channel * sent.gain + deviation * training_noise
            noisy = scaled_sum(faded.carriers, noise, deviation)
            estimates = sent.detect(self.bench, noisy, response, power)
            row[:] = sent.format.constellation.count_errors(estimates, labels)
        return errors

    def _expected(
        self, sent: Frame, faded: Faded, labels: Array, noise_powers: Array
    ) -> tuple[Array, Array]:
        """Mean errors, and the largest noise-free error as a share of the way to a threshold."""
        response = faded.response * sent.gain
        estimates = sent.detect(self.bench, faded.carriers, response, 0.0)
        gains = self.bench.receiver.noise_gains(response, sent.format.generator)  # type: ignore[attr-defined]
        constellation = sent.format.constellation
        distortion = np.array(np.abs(estimates - sent.symbols).max() / (constellation.step / 2))
        return constellation.expected_errors(estimates, labels, gains, noise_powers), distortion

    def wanted(self, total: Tally) -> Array:
        if not (total and self.stops_early):
            return np.ones(len(self.ebn0_db), bool)
        points = self.points(total)
        return np.array(
            [p.blocks < _FEWEST_BLOCKS or not (p.converged or p.below_min_ber) for p in points]
        )

    def points(self, total: Tally) -> tuple[BerPoint, ...]:
        bits_per_block = self.bench.transmitter.format.bits_per_block
        points = []
        # Distortion that nears a threshold may cross it in a block that has not come up yet.
        unseen = _UNSEEN_ERRORS * (total.get("max distortion", 0) > _SLIGHT_DISTORTION)
        rows = total["point sums"].tolist(), np.maximum(total["max point errors"], unseen).tolist()
        for ebn0_db, (count, errors, squares), largest in zip(self.ebn0_db, *rows, strict=True):
            blocks = int(count)
            rate = error_rate_from_sums(blocks, errors, squares, largest, bits_per_block)
            points.append(
                BerPoint(
                    ebn0_db,
                    rate.ber,
                    rate.ber_low,
                    rate.ber_high,
                    blocks * bits_per_block,
                    blocks,
                    None if self.semi_analytic else round(errors),
                    _is_precise(rate, self.precision),
                )
            )
        stop_db = min((p.ebn0_db for p in points if p.ber_high < self.min_ber), default=np.inf)
        points = [replace(p, below_min_ber=True) if p.ebn0_db >= stop_db else p for p in points]
        return _bounded(points) if self.semi_analytic else tuple(points)


def _bounded(points: list[BerPoint]) -> tuple[BerPoint, ...]:
    """A rate too small to compute is no higher than one at a lower Eb/N0."""

    def bound(point: BerPoint) -> float:
        return min(other.ber_high for other in points if other.ebn0_db <= point.ebn0_db)

    return tuple(point if point.ber else replace(point, ber_high=bound(point)) for point in points)


def _is_precise(rate: ErrorRate, precision: float) -> bool:
    return max(rate.ber_high - rate.ber, rate.ber - rate.ber_low) <= precision * rate.ber


@lru_cache(maxsize=1)
def _smoother(system: System) -> Array:
    """Projects a row of carrier gains onto the responses whose taps fit in the guard."""
    taps = np.exp(-2j * np.pi * np.outer(np.arange(system.guard + 1), system.frequencies))
    return (np.linalg.pinv(taps, 1e-9) @ taps).astype(np.complex64)


def require_measurable(bench: Bench, method: str) -> None:
    """Refuse a bench whose BER this method would get wrong."""
    if method not in ("count", "semi-analytic"):
        raise InputError(f"Unknown method {method!r}. Use count or semi-analytic.")
    if not bench.transmitter.format.bits_per_block:
        raise InputError("A waveform from a file carries no known bits, so it has no BER.")
    if method == "semi-analytic" and getattr(stages(bench.transmitter)[0], "undisclosed", None):
        raise InputError(
            "Detecting the SLM or PTS choice depends on the noise, so the semi-analytic method "
            "cannot follow it. Use the count method."
        )
    taps, guard = getattr(bench.channel, "taps", 1), bench.transmitter.format.system.guard
    if isinstance(taps, int) and taps > guard + 1:
        raise InputError(
            f"A channel of {taps} taps outlasts a guard of {guard} samples, and interference "
            f"between blocks is not modelled. Set the channel's taps to {guard + 1} or fewer."
        )
    receiver = bench.receiver
    ideal = getattr(receiver, "knowledge", "ideal") == "ideal"
    if method == "semi-analytic" and not (hasattr(receiver, "noise_gains") and ideal):
        raise InputError(
            "The semi-analytic method needs a receiver that does not depend on the noise: "
            "BLUE with ideal knowledge. Use that, or the count method."
        )


def prepared(bench: Bench, method: Method, runner: Runner | None) -> Ready:
    require_measurable(bench, method)
    made = ready(bench, runner)
    if not is_ours(made.channel):
        found = channel_notes(made.channel, made.transmitter.format.system.frequencies)
        made = replace(made, notes=(*made.notes, *found))
    if method == "semi-analytic" and hasattr(made.channel, "importance_sampled"):
        return replace(made, channel=made.channel.importance_sampled())
    return made


def measure_ber(
    bench: Bench,
    ebn0_db: Sequence[float],
    *,
    method: Method = "count",
    blocks: int | None = None,
    precision: float = Default.PRECISION,
    max_blocks: int = Default.BER_BLOCKS,
    min_ber: float = 0.0,
    seed: int = 0,
    runner: Runner | None = None,
) -> BerCurve:
    """BER at each Eb/N0, where Eb is a block's energy at the amplifier's output over its bits.

    Each point stops once its 95% interval is within ±`precision` of it, or at `max_blocks`.
    The curve stops where it is surely below `min_ber`. `blocks` fixes the count instead.
    """
    require_whole("The number of Eb/N0 points", len(ebn0_db), 1, ranges.MAX_POINTS)
    for value in ebn0_db:
        require_between("Eb/N0 in dB", value, *ranges.EBN0_DB)
    require_between("precision", precision, *ranges.PRECISION)
    require_between("min_ber", min_ber, *ranges.MIN_BER)
    job = replace(
        BerJob.of(prepared(bench, method, runner), max_blocks if blocks is None else blocks, seed),
        ebn0_db=tuple(map(float, ebn0_db)),
        semi_analytic=method == "semi-analytic",
        precision=precision,
        min_ber=min_ber,
        stops_early=blocks is None,
    )
    total = (runner or Runner()).total(job)
    return BerCurve(job.points(total), Conditions.from_tally(total))
