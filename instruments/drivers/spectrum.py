"""What the two families of signal analyzer have in common."""

import re
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from instruments.drivers.scpi import NOT_THERE, ScpiInstrument
from instruments.drivers.state import Setting
from instruments.interfaces import Capabilities, Trace, Tuning

USABLE_FRACTION = 0.8
TOO_WIDE = (
    "It needs that much bandwidth to hold both adjacent channels. Lower the sample rate, or use "
    "an analyzer with a wider bandwidth option."
)
PRESELECTED = (
    "The analyzer cannot bypass its preselector, which may narrow the recorded band and make ACLR "
    "read too good. Compare it with the analyzer's own ACLR, which is swept."
)
_ILLEGAL_VALUE = -224
_POINTS = 1001
_DAMAGE_DBM = 30.0
_CLEARED = range(1000, 2000)
"""An X-series queues a condition when it starts, and again, numbered 1000 higher, when it ends."""


class SignalAnalyzer(ScpiInstrument):
    role = "analyzer"
    overload_register: ClassVar[str]
    overload_bits: ClassVar[int]
    highest_range_dbm: ClassVar[float]
    preselector: ClassVar[Setting]
    preselected_above_hz: ClassVar[float]
    _preselected = False

    def capabilities(self, rate_hz: float) -> Capabilities:
        return Capabilities(
            bandwidth_hz=USABLE_FRACTION * rate_hz,
            damage_dbm=_DAMAGE_DBM,
            range_dbm=self.highest_range_dbm,
        )

    def notes(self) -> list[str]:
        return super().notes() + [PRESELECTED] * self._preselected

    def _bypass_preselector(self, tuning: Tuning) -> None:
        """That filter is narrower than a record. Doing without it takes an option."""
        row, self._preselected = self.preselector, False
        if tuning.frequency_hz + tuning.bandwidth_hz / 2 <= self.preselected_above_hz:
            return
        found = self._read_table((row,)).get(row)
        if found is not None and not row.holds(found):
            self._write(f"{row.key} {row.value}")
            errors = self._take_errors()
            if not set(errors.values()) <= {*NOT_THERE, _ILLEGAL_VALUE}:
                self._raise_for(errors, f"{row.key} {row.value}")
            found = self._read_table((row,)).get(row)
        self._preselected = found is None or not row.holds(found)

    def _measure(self) -> bool:
        """Measure once, and say whether it overloaded. The event register latches a brief one."""
        event, condition = (f"{self.overload_register}:{part}?" for part in ("EVEN", "COND"))
        self._number(event)
        self._write("INIT:IMM")
        self._finish("the measurement")
        bits = (int(self._number(event)) | int(self._number(condition))) & self.overload_bits
        errors = self._take_errors()
        self._raise_for(errors, "the measurement")
        return bool(bits) or any(_is_overload(*entry) for entry in errors.items())

    def _raise_for(self, errors: dict[str, int], what: str, range_remedy: str = "") -> None:
        """An overload calls for another range, and the end of a condition for nothing."""
        faults = {
            text: code
            for text, code in errors.items()
            if code not in _CLEARED and not _is_overload(text, code)
        }
        super()._raise_for(faults, what, range_remedy)

    def _set_up_trace(self, tuning: Tuning, resolution_hz: float) -> Callable[[], Trace]:
        span_hz = self._set("FREQ:SPAN", tuning.bandwidth_hz, 1.0)
        # Resolution bandwidths come in steps, so take the one that the analyzer rounds to.
        resolution_hz = self._set("BAND:RES", resolution_hz, 0.5 * resolution_hz)
        self._set("SWE:POIN", _POINTS)
        self._settle("setting up the sweep")
        axis = tuning.frequency_hz + np.linspace(-span_hz / 2, span_hz / 2, _POINTS)

        def sweep() -> Trace:
            overloaded = self._measure()
            levels = self._floats("TRAC:DATA? TRACE1", _POINTS, _POINTS)
            return Trace(axis, levels.astype(float), resolution_hz, overloaded)

        return sweep


def _is_overload(text: str, code: int) -> bool:
    return code > 0 and code not in _CLEARED and bool(re.search("(?i)over ?(load|range)", text))
