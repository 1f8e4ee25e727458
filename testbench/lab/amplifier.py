"""A real device between a source and an analyzer, as an `Amplifier`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import numpy as np

from instruments.errors import InputError
from instruments.interfaces import Analyzer, Identity, Inspectable, Source, SweptAnalyzer, Trace
from instruments.interlock import Interlock, beyond
from instruments.limits import Limits, Plan
from instruments.waveform import Array, Waveform
from testbench.lab.compression import BuriedError, CompressionWatch
from testbench.lab.floor import Floor
from testbench.lab.periods import record_period
from testbench.lab.ranging import Ranger, record_length
from testbench.ofdm.system import CHANNEL_WIDTH, MAX_OVERSAMPLING
from testbench.ranges import Default, require_whole
from testbench.recordings.alignment import Alignment
from testbench.roles.interfaces import Amplified, Origin

OnCapture = Callable[[Waveform, Waveform, Amplified], None]
"""Takes what was sent, in sqrt(mW) at the device's input, then the raw record and the aligned
period, both in sqrt(mW) at its output."""

UNCALIBRATED = (
    "The {role} is uncalibrated, so powers in dBm and the gain are nominal and may be several dB "
    "out. Measure its level and set calibration_db."
)
EXCESS_GAIN = (
    "More gain was measured than max_gain_db and the losses allow for. Check those figures: the "
    "power limits rest on them."
)
_FEWEST_SAMPLES = 256
_TRACE_RESOLUTION = 1 / 200
"""Of the Nyquist rate: 100 kHz at 20 MS/s."""


@dataclass(frozen=True, eq=False)
class CrossCheck:
    """The analyzer's own figures. Powers are those at the device's output."""

    aclr_lower_db: float
    aclr_upper_db: float
    channel_dbm: float
    trace: Trace


@dataclass(frozen=True, eq=False)
class _Record:
    raw: Waveform
    period: Array
    alignment: Alignment
    notes: tuple[str, ...]
    plan: Plan
    spare_db: float
    fill_db: float


class HardwareAmplifier:
    """Plays each waveform at one mean power, whatever its scale and PAPR, and records the output.

    The drive is `drive_dbm` at the device's input, or `backoff_db` below `saturation_input_dbm`.
    RF is on only while the analyzer measures. Making one touches no instrument.
    """

    def __init__(
        self,
        source: Source,
        analyzer: Analyzer,
        limits: Limits,
        *,
        frequency_hz: float,
        saturation_input_dbm: float | None = None,
        backoff_db: float | None = None,
        drive_dbm: float | None = None,
        armed: bool = False,
        oversampling: int = Default.OVERSAMPLING,
        on_capture: OnCapture | None = None,
    ) -> None:
        require_whole("oversampling", oversampling, 1, MAX_OVERSAMPLING)
        if drive_dbm is None and saturation_input_dbm is not None and backoff_db is not None:
            drive_dbm = saturation_input_dbm - backoff_db
        elif drive_dbm is None or backoff_db is not None:
            raise InputError("Give either drive_dbm, or saturation_input_dbm and backoff_db.")
        elif saturation_input_dbm is not None:
            backoff_db = saturation_input_dbm - drive_dbm
        self.drive_dbm = drive_dbm
        self.on_capture = on_capture
        self.floor = Floor()
        """The rig's own, where it is known. A comparison bounds its figures by it."""
        self._backoff_db = backoff_db
        self._saturation_dbm = saturation_input_dbm
        self._oversampling = oversampling
        self._channels_hz: tuple[float, float] | None = None
        self._source, self._analyzer = source, analyzer
        self._interlock = Interlock(source, limits, armed=armed, analyzer=analyzer)
        self._watch = CompressionWatch()
        self._ranger = Ranger(self._interlock, analyzer, frequency_hz)

    @property
    def backoff_db(self) -> float | None:
        """None when the input power that saturates the device is not known."""
        return self._backoff_db

    @property
    def armed(self) -> bool:
        return self._interlock.armed

    @property
    def identities(self) -> dict[str, Identity]:
        """Of the "source" and the "analyzer". Connects to them if need be."""
        return {"source": self._source.identify(), "analyzer": self._analyzer.identify()}

    @property
    def origin(self) -> Origin:
        emulated = any(identity.emulated for identity in self.identities.values())
        return "emulated" if emulated else "hardware"

    def at_backoff(self, backoff_db: float) -> Self:
        """A sibling at another drive, on the same connections."""
        if self._saturation_dbm is None:
            raise InputError(
                "A back-off needs the input power that saturates the device. Give "
                "saturation_input_dbm in the bench file's [amplifier] table."
            )
        return self._sibling(_backoff_db=backoff_db, drive_dbm=self._saturation_dbm - backoff_db)

    def in_channels(self, bandwidth_hz: float, offset_hz: float) -> Self:
        """A sibling that records these three channels, instead of the Nyquist rate's."""
        return self._sibling(_channels_hz=(bandwidth_hz, offset_hz))

    def _sibling(self, **changes: object) -> Self:
        sibling = object.__new__(type(self))
        vars(sibling).update(vars(self), **changes)
        return sibling

    def plan(self, waveform: Waveform) -> Plan:
        """The levels that `amplify` would set, and its reasons to refuse. Touches no instrument."""
        rate_hz, frequency_hz = waveform.rate_hz, self._ranger.frequency_hz
        plan = self._interlock.plan(waveform, frequency_hz, self.drive_dbm)
        able = self._analyzer.capabilities(rate_hz)
        samples = record_length(waveform.samples.size)
        refusals = beyond("analyzer", able, frequency_hz, rate_hz, samples)
        if waveform.samples.size < _FEWEST_SAMPLES:
            refusals.append(
                f"A frame of {waveform.samples.size} samples is too short to be found in a "
                f"capture, which takes {_FEWEST_SAMPLES}. Use a few more blocks."
            )
        needed_hz = self._bandwidth_hz(waveform)
        if needed_hz > min(able.bandwidth_hz, rate_hz):
            remedy = "Use a narrower signal (a Pluto suits a Nyquist rate of 5 MS/s)"
            if self._analyzer.capabilities(2 * needed_hz).bandwidth_hz >= needed_hz:
                remedy = "Oversample the signal more, or narrow the channels"
            refusals.append(
                f"Both adjacent channels take {needed_hz / 1e6:g} MHz, and at {rate_hz / 1e6:g} "
                f"MS/s the analyzer records {min(able.bandwidth_hz, rate_hz) / 1e6:g} MHz. "
                f"{remedy}."
            )
        return replace(plan, refusals=(*plan.refusals, *refusals))

    def amplify(self, waveform: Waveform) -> Amplified:
        """One period of the device's output, in sqrt(mW), aligned with `waveform`."""
        origin = self._ready_for(waveform)
        width_hz, offset_hz = self._channels(waveform)
        record, compression, doubts = self._watch.record(
            lambda extra_db: self._record(waveform, extra_db),
            self.drive_dbm,
            (width_hz / waveform.rate_hz, offset_hz / waveform.rate_hz),
        )
        self._ranger.extra_db = self._watch.extra_db
        plan, alignment = record.plan, record.alignment
        output = Waveform(record.period.reshape(waveform.samples.shape), waveform.rate_hz)
        output_dbm = 10 * math.log10(output.mean_power)
        amplified = Amplified(
            output.samples,
            output.rate_hz,
            origin=origin,
            power_unit="dBm",
            dispersive=True,
            readings={
                "input_dbm": plan.input_dbm,
                "output_dbm": output_dbm,
                "gain_db": output_dbm - plan.input_dbm,
                "peak_input_dbm": plan.peak_input_dbm,
                "peak_output_dbm": 10 * math.log10(output.peak_power),
                "cfo_hz": alignment.cfo_hz,
                "clock_ppm": alignment.clock_ppm,
                **compression,
            },
            notes=(*self._notes(waveform.rate_hz), *record.notes, *doubts),
        )
        if self.on_capture:
            sent = self._interlock.drive(waveform).waveform
            incident = sent.samples.reshape(waveform.samples.shape) * 10 ** (plan.input_dbm / 20)
            self.on_capture(Waveform(incident, sent.rate_hz), record.raw, amplified)
        return amplified

    def _record(self, waveform: Waveform, extra_db: float) -> _Record:
        """One capture, with this much more attenuation in the analyzer than its peaks need."""
        ranger = self._ranger
        ranger.extra_db = extra_db
        loss = np.float32(10 ** (self._interlock.limits.output_loss_db / 20))
        bandwidth_hz, plans = self._bandwidth_hz(waveform), []

        def take(periods: int) -> Waveform:
            capture, plan = ranger.capture(waveform, self.drive_dbm, bandwidth_hz, periods)
            plans.append(plan)
            return Waveform(capture.samples * loss, capture.rate_hz)

        try:
            found = record_period(self._interlock.drive(waveform).waveform, take)
        except BuriedError:
            ranger.forget_gain()
            raise
        spare_db = self._analyzer.capabilities(waveform.rate_hz).range_dbm - ranger.range_dbm
        fill_db = 10 * math.log10(found.raw.mean_power / loss**2) - ranger.range_dbm + extra_db
        period = found.raw, found.samples, found.alignment, found.notes
        return _Record(*period, plans[-1], spare_db, fill_db)

    def cross_check(self, waveform: Waveform) -> CrossCheck | None:
        """The analyzer's own ACLR and swept trace, or None if it has none, as a Pluto has not."""
        analyzer = self._analyzer
        if not isinstance(analyzer, SweptAnalyzer):
            return None
        self._ready_for(waveform)
        width_hz, offset_hz = self._channels(waveform)
        signal = waveform, self.drive_dbm, self._bandwidth_hz(waveform)
        aclr, _ = self._ranger.measure(
            *signal, lambda at: analyzer.set_up_aclr(at, width_hz, offset_hz)
        )
        trace, _ = self._ranger.measure(
            *signal, lambda at: analyzer.set_up_sweep(at, _TRACE_RESOLUTION * offset_hz)
        )
        loss_db = self._interlock.limits.output_loss_db
        trace = replace(trace, levels_dbm=trace.levels_dbm + loss_db)
        return CrossCheck(aclr.lower_db, aclr.upper_db, aclr.channel_dbm + loss_db, trace)

    def connect(self) -> dict[str, Identity]:
        """Reach both instruments and see that RF is off. Gives their identities."""
        self._source.identify()
        self._interlock.switch_off()
        return self.identities

    def close(self) -> None:
        """Let go of both instruments. RF is already off between measurements."""
        try:
            self._source.close()
        finally:
            self._analyzer.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("instruments are driven from one process, and cannot be copied or pickled")

    def _ready_for(self, waveform: Waveform) -> Origin:
        self.plan(waveform).require()
        self._interlock.require_armed()
        return self.origin

    def _bandwidth_hz(self, waveform: Waveform) -> float:
        width_hz, offset_hz = self._channels(waveform)
        return 2 * offset_hz + width_hz

    def _channels(self, waveform: Waveform) -> tuple[float, float]:
        nyquist_hz = waveform.rate_hz / self._oversampling
        return self._channels_hz or (CHANNEL_WIDTH * nyquist_hz, nyquist_hz)

    def _notes(self, rate_hz: float) -> list[str]:
        notes = [
            UNCALIBRATED.format(role=role)
            for role, instrument in (("source", self._source), ("analyzer", self._analyzer))
            if not instrument.capabilities(rate_hz).calibrated
        ]
        return notes + self.instrument_notes() + [EXCESS_GAIN] * bool(self._ranger.excess_db)

    def instrument_notes(self) -> list[str]:
        """What the drivers have changed so far, or could not."""
        drivers = [one for one in (self._source, self._analyzer) if isinstance(one, Inspectable)]
        return list(dict.fromkeys(note for driver in drivers for note in driver.notes()))
