"""Measuring through the interlock with the analyzer's range set to suit the signal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import fft

from instruments.errors import InstrumentError
from instruments.interfaces import Aclr, Analyzer, Capture, Trace, Tuning
from instruments.interlock import Interlock
from instruments.limits import Plan
from instruments.waveform import Waveform

Result = TypeVar("Result", Capture, Trace, Aclr)

_PROBE_BELOW_DB = 20.0
_WEAKEST_PROBE_DBM = -70.0
"""At the source. Every source can go this low."""
_PROBE_HOLDS_FOR_DB = 40.0
_GAIN_TOLERANCE_DB = 1.0
_MAY_BE_NOISE_DBM = -50.0
_CORRELATED_SAMPLES = 8192
_CLOCKS_APART_PPM = 60
_MOST_OFFSETS = 500
_RANGE_HEADROOM_DB = 2.0
_RANGE_STEP_DB = 8.0
_RANGES_TRIED = 5


def record_length(period: int) -> int:
    """A period, and enough over for the clocks to differ and a short loop to repeat."""
    return period + max(period // 32, 4096)


def correlated_power(sent: Waveform, capture: Waveform, frequency_hz: float) -> float:
    """The power in `capture` of the loop `sent`, at the delay and carrier offset that fit best.

    Noise counts for about a thousandth of its power, where the loop is weaker still.
    """
    from scipy.signal import resample

    loop = resample(sent.stream, round(sent.stream.size * capture.rate_hz / sent.rate_hz))
    reach = min(_CLOCKS_APART_PPM * 1e-6 * frequency_hz / capture.rate_hz, 0.5)
    count = min(capture.stream.size, _CORRELATED_SAMPLES, math.ceil(_MOST_OFFSETS / 2 / reach))
    loop = np.tile(loop, -(-2 * count // loop.size)).astype(np.complex64)
    heard = capture.stream[:count].astype(np.complex64)
    lines, known = fft.fft(heard, loop.size), fft.fft(loop).conj()
    furthest, step = math.ceil(reach * loop.size), loop.size // (2 * count)
    best, delay = 0.0, 0
    for shift in range(-furthest, furthest + 1, step):
        match = np.abs(fft.ifft(np.roll(lines, -shift) * known))
        if match.max() > best:
            best, delay = match.max(), int(match.argmax())
    piece = np.roll(loop, delay)[:count]
    peak = np.abs(fft.fft(heard * piece.conj(), 8 * count)).max()
    return float((peak / np.vdot(piece, piece).real) ** 2 * np.mean(np.abs(loop) ** 2))


@dataclass(eq=False)
class Ranger:
    """What is known of one connected bench, shared by the amplifiers that use it.

    The first measurement is preceded by probes. They find the gain from which ranges are set, and
    show up missing attenuators before full drive could do harm.
    """

    interlock: Interlock
    analyzer: Analyzer
    frequency_hz: float
    excess_db: float = 0.0
    """Gain that was measured beyond the stated figures."""
    extra_db: float = 0.0
    """Attenuation to add to what the peaks need."""
    range_dbm: float = -math.inf
    """The last one used."""
    _probed_dbm: float = -math.inf
    _path_gain_db: float = math.inf
    _raised_db: float = 0.0

    def capture(
        self, waveform: Waveform, input_dbm: float, bandwidth_hz: float, periods: int = 1
    ) -> tuple[Capture, Plan]:
        recorder = self._recorder(waveform, periods)
        capture, plan = self.measure(waveform, input_dbm, bandwidth_hz, recorder)
        self._check_peak(capture, plan)
        if capture.range_dbm is not None:
            self.range_dbm = capture.range_dbm
        return capture, plan

    def _check_peak(self, capture: Capture, plan: Plan) -> float:
        peak_dbm = 10 * math.log10(capture.peak_power + 1e-30)
        limit_dbm, limit = self.interlock.limits.analyzer_limit
        if peak_dbm > limit_dbm:
            self._found_excess(peak_dbm - plan.peak_analyzer_dbm)
            raise InstrumentError(
                f"The analyzer received peaks of {peak_dbm:.1f} dBm, over {limit}. "
                "RF is off. Check the output attenuator and max_gain_db."
            )
        return peak_dbm

    def measure(
        self,
        waveform: Waveform,
        input_dbm: float,
        bandwidth_hz: float,
        set_up: Callable[[Tuning], Callable[[], Result]],
    ) -> tuple[Result, Plan]:
        if input_dbm > self._probed_dbm + _PROBE_HOLDS_FOR_DB:
            for probe_dbm in self._probe_levels(input_dbm):
                self._probe(waveform, probe_dbm, bandwidth_hz)
            self._probed_dbm = probe_dbm
        return self._without_overload(waveform, input_dbm, bandwidth_hz, set_up)

    def _probe_levels(self, input_dbm: float) -> list[float]:
        """From a level that is harmless with both attenuators missing, up in steps.

        Each step is checked against the gain that the one before it found.
        """
        limits = self.interlock.limits
        weakest_dbm = min(input_dbm, _WEAKEST_PROBE_DBM - limits.input_loss_db)
        last_dbm = max(input_dbm - _PROBE_BELOW_DB, weakest_dbm)
        first_dbm = max(input_dbm - limits.input_loss_db - limits.output_loss_db, weakest_dbm)
        steps = max(0, math.ceil((last_dbm - first_dbm) / _PROBE_BELOW_DB))
        lower = [first_dbm + (last_dbm - first_dbm) * step / steps for step in range(steps)]
        return [*lower, last_dbm]

    def forget_gain(self) -> None:
        """Probe again next time, as the wiring may have changed."""
        self._probed_dbm = -math.inf

    def _recorder(
        self, waveform: Waveform, periods: int = 1
    ) -> Callable[[Tuning], Callable[[], Capture]]:
        most = self.analyzer.capabilities(waveform.rate_hz).samples

        def set_up(tuning: Tuning) -> Callable[[], Capture]:
            self.analyzer.configure(
                tuning, min(record_length(periods * waveform.samples.size), most)
            )
            return self.analyzer.capture

        return set_up

    def _probe(self, waveform: Waveform, input_dbm: float, bandwidth_hz: float) -> None:
        self._path_gain_db, self._raised_db = math.inf, 0.0
        capture, plan = self._without_overload(
            waveform, input_dbm, bandwidth_hz, self._recorder(waveform)
        )
        self._path_gain_db = 10 * math.log10(capture.mean_power + 1e-30) - input_dbm
        limits = self.interlock.limits
        stated_db = limits.max_gain_db - limits.output_loss_db
        excess_db = self._path_gain_db - stated_db
        if excess_db > _GAIN_TOLERANCE_DB and capture.mean_power < 10 ** (_MAY_BE_NOISE_DBM / 10):
            power = correlated_power(waveform, capture, self.frequency_hz)
            excess_db = min(excess_db, 10 * math.log10(power + 1e-30) - input_dbm - stated_db)
        self._found_excess(excess_db if excess_db > _GAIN_TOLERANCE_DB else 0.0)
        self._raised_db = 0.0
        output_dbm = self._check_peak(capture, plan) + limits.output_loss_db - self.excess_db
        saturated_dbm = limits.max_device_output_dbm
        if saturated_dbm is not None and output_dbm > saturated_dbm + _GAIN_TOLERANCE_DB:
            raise InstrumentError(
                f"A weak probe already gave peaks of {output_dbm:.1f} dBm at the device's output, "
                f"over max_device_output_dbm = {saturated_dbm:g}. RF is off. Correct that figure."
            )

    def _found_excess(self, excess_db: float) -> None:
        self.excess_db = excess_db
        self.interlock.allow_for_excess_gain(excess_db)

    def _without_overload(
        self,
        waveform: Waveform,
        input_dbm: float,
        bandwidth_hz: float,
        set_up: Callable[[Tuning], Callable[[], Result]],
    ) -> tuple[Result, Plan]:
        plan = self.interlock.plan(waveform, self.frequency_hz, input_dbm)
        peak_dbm = min(
            plan.peak_analyzer_dbm + self.excess_db, plan.peak_input_dbm + self._path_gain_db
        )
        for _ in range(_RANGES_TRIED):
            range_dbm = peak_dbm + _RANGE_HEADROOM_DB + self._raised_db
            self.range_dbm = range_dbm + self.extra_db
            tuning = Tuning(self.frequency_hz, waveform.rate_hz, bandwidth_hz, self.range_dbm)
            result = self._once(waveform, input_dbm, tuning, set_up)
            if not result.overloaded:
                return result, plan
            if range_dbm >= self.interlock.limits.analyzer_limit[0]:
                break
            self._raised_db += _RANGE_STEP_DB
        self.forget_gain()
        self._found_excess(max(self.excess_db, range_dbm - plan.peak_analyzer_dbm))
        raise InstrumentError(
            f"The analyzer is overloaded even when ranged for {self.range_dbm:.0f} dBm, where "
            f"{peak_dbm:.0f} dBm was expected. RF is off. Check that the output attenuator is in "
            "place, that max_gain_db is right, and that the device is not oscillating."
        )

    def _once(
        self,
        waveform: Waveform,
        input_dbm: float,
        tuning: Tuning,
        set_up: Callable[[Tuning], Callable[[], Result]],
    ) -> Result:
        ready: list[Callable[[], Result]] = []
        with self.interlock.transmit(
            waveform, self.frequency_hz, input_dbm, lambda: ready.append(set_up(tuning))
        ):
            return ready[0]()
