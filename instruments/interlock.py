"""The one way to RF: arming, power limits, RF on last, and RF off whatever happens."""

import atexit
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from instruments import own_emulators, permits
from instruments.drivers.state import refusal
from instruments.errors import InputError, InstrumentError
from instruments.interfaces import Analyzer, Capabilities, Inspectable, Source
from instruments.interruptions import Interruptions, can_catch_termination
from instruments.limits import Drive, Limits, Plan, plan_levels
from instruments.permits import Permit
from instruments.waveform import Waveform

_ATTEMPTS_TO_SWITCH_OFF = 3
_LEVEL_TOLERANCE_DB = 0.05
_ANY_RATE_HZ = 20e6


class RfUnconfirmedError(InstrumentError):
    """The source could not be seen to switch off. Someone has to go to the bench."""


class Interlock:
    """Stands between a program and a source.

    with Interlock(source, limits, armed=True).transmit(waveform, 2.4e9, input_dbm=-10):
        capture = analyzer.capture()
    """

    def __init__(
        self,
        source: Source,
        limits: Limits,
        *,
        armed: bool = False,
        analyzer: Analyzer | None = None,
    ) -> None:
        """Given the `analyzer`, it also keeps to its damage level and refuses its corrections."""
        damage_dbm = (
            analyzer.capabilities(_ANY_RATE_HZ).damage_dbm if analyzer is not None else math.inf
        )
        if damage_dbm < limits.analyzer_limit[0]:
            limits = replace(limits, analyzer_damage_dbm=damage_dbm)
        self._uninspected = analyzer
        self.source = source
        self.limits = limits
        self._armed = armed is True
        self._excess_db = 0.0
        self._last: tuple[Waveform, Drive] | None = None

    @property
    def armed(self) -> bool:
        return self._armed or own_emulators.serves(self.source.address)

    def require_armed(self) -> None:
        if not self.armed:
            raise InputError(
                f"The source at {self.source.address} is not armed, so RF stays off. Check the "
                "wiring and the levels with --dry-run, then pass --arm (in Python, armed=True)."
            )

    def allow_for_excess_gain(self, excess_db: float) -> None:
        """Count gain that was measured beyond the stated figures against both limits."""
        self._excess_db = max(0.0, excess_db)

    def plan(self, waveform: Waveform, frequency_hz: float, input_dbm: float) -> Plan:
        """Work out the levels for a mean power at the device's input. Touches no instrument."""
        return self._plan(self.drive(waveform), frequency_hz, input_dbm)

    @contextmanager
    def transmit(
        self,
        waveform: Waveform,
        frequency_hz: float,
        input_dbm: float,
        prepare: Callable[[], None] | None = None,
    ) -> Iterator[Plan]:
        """Keep RF on for the length of the block. `prepare` runs just before it comes on."""
        self.require_armed()
        drive = self.drive(waveform)
        plan = self._plan(drive, frequency_hz, input_dbm)
        plan.require()
        if not (can_catch_termination() or own_emulators.serves(self.source.address)):
            raise InputError(
                "SIGTERM could not switch RF off from this thread. Transmit from the main thread, "
                "or first set a SIGTERM handler there that exits."
            )
        if id(self.source) in permits.in_force:
            raise InputError("This source is already transmitting. Finish that measurement first.")
        self.source.identify()
        permit = Permit(drive, frequency_hz, plan.source_dbm)
        with Interruptions(RfUnconfirmedError) as interruptions:
            # At most one signal ever raises, so one of these two clauses may be cut short but
            # never the outer one.
            try:
                try:
                    permits.in_force[id(self.source)] = permit
                    atexit.register(self.switch_off)
                    interruptions.allow()
                    self._start(permit, prepare)
                    yield plan
                    self.source.verify()
                finally:
                    interruptions.hold()
            finally:
                permits.in_force.pop(id(self.source), None)
                atexit.unregister(self.switch_off)
                self.switch_off()

    def switch_off(self) -> None:
        """Switch RF off, reconnecting if need be, or raise RfUnconfirmedError."""
        with Interruptions(RfUnconfirmedError):
            for _ in range(_ATTEMPTS_TO_SWITCH_OFF):
                try:
                    self.source.switch_off()
                    return
                except Exception as error:
                    cause = error
                    self.source.close()
            warning = f"RF MAY STILL BE ON at {self.source.address}. Switch it off by hand now."
            # Logged as well as raised, so that a caller who catches the error cannot hide it.
            logging.getLogger("instruments").critical(warning)
            raise RfUnconfirmedError(
                f"{warning} {_ATTEMPTS_TO_SWITCH_OFF} attempts to switch it off failed. {cause}"
            ) from cause

    def _start(self, permit: Permit, prepare: Callable[[], None] | None) -> None:
        self.source.switch_off()
        self._inspect_analyzer()
        level = self.source.load(permit)
        if not abs(level.mean_dbm - permit.power_dbm) <= _LEVEL_TOLERANCE_DB:
            raise InstrumentError(
                f"The source was set to {permit.power_dbm:.2f} dBm but reports "
                f"{level.mean_dbm:.2f} dBm. Check its level range and any limit set on it."
            )
        reported = plan_levels(
            self.limits, level.mean_dbm, level.peak_dbm, -math.inf, self._excess_db
        )
        if not reported.allowed:
            raise InstrumentError(
                f"The source reports peaks of {level.peak_dbm:.2f} dBm, more than was planned. "
                + " ".join(reported.refusals)
            )
        if prepare:
            prepare()
        self.source.switch_on(permit)
        self.source.verify()

    def _inspect_analyzer(self) -> None:
        """Its driver would refuse too, but only after a Pluto's tones or in a later mode."""
        analyzer = self._uninspected
        if analyzer is not None and isinstance(analyzer, Inspectable):
            theirs = [leftover for leftover in analyzer.leftovers() if leftover.users]
            if theirs:
                raise InstrumentError(f"The analyzer at {analyzer.address} {refusal(theirs)}")
        self._uninspected = None

    def drive(self, waveform: Waveform) -> Drive:
        """The same samples give the same object, by which a driver knows to skip an upload."""
        if self._last:
            known, drive = self._last
            if known.rate_hz == waveform.rate_hz and np.array_equal(known.stream, waveform.stream):
                return drive
        drive = Drive.of(waveform)
        self._last = Waveform(waveform.stream.copy(), waveform.rate_hz), drive
        return drive

    def _plan(self, drive: Drive, frequency_hz: float, input_dbm: float) -> Plan:
        if not (math.isfinite(input_dbm) and 0 < frequency_hz < math.inf):
            raise InputError(
                f"Cannot transmit {input_dbm} dBm at {frequency_hz} Hz. Give a finite power and a "
                "positive frequency."
            )
        waveform = drive.waveform
        able = self.source.capabilities(waveform.rate_hz)
        source_dbm = input_dbm + self.limits.input_loss_db
        peak_dbm = source_dbm + drive.crest_db
        plan = plan_levels(self.limits, source_dbm, peak_dbm, able.tone_dbm, self._excess_db)
        refusals = beyond("source", able, frequency_hz, waveform.rate_hz, waveform.samples.size)
        if peak_dbm > able.peak_dbm:
            refusals.append(
                f"The source would have to give peaks of {peak_dbm:z.1f} dBm, and can give "
                f"{able.peak_dbm:z.1f} dBm. Lower the drive, or use less loss before the device."
            )
        return replace(plan, refusals=(*plan.refusals, *refusals))


def beyond(
    role: str, able: Capabilities, frequency_hz: float, rate_hz: float, samples: int
) -> list[str]:
    """A sentence for each setting that lies outside an instrument's capabilities."""
    refusals = [
        f"The {role}'s {name} is {low / 1e6:g} to {high / 1e6:g} {unit}, and this needs "
        f"{value / 1e6:g} {unit}. Choose one in that range."
        for name, value, (low, high), unit in (
            ("frequency", frequency_hz, able.frequency_hz, "MHz"),
            ("sample rate", rate_hz, able.rate_hz, "MS/s"),
        )
        if not low <= value <= high
    ]
    if samples > able.samples:
        refusals.append(
            f"The {role} holds {able.samples:,} samples, and this needs {samples:,}. "
            "Use a shorter frame."
        )
    return refusals
