"""What the two families of signal analyzer have in common."""

import re
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from instruments.drivers.scpi import ScpiInstrument
from instruments.interfaces import Capabilities, Trace, Tuning

USABLE_FRACTION = 0.8
TOO_WIDE = (
    "It needs that much bandwidth to hold both adjacent channels. Lower the sample rate, or use "
    "an analyzer with a wider bandwidth option."
)
_POINTS = 1001
_DAMAGE_DBM = 30.0
_CLEARED = range(1000, 2000)
"""An X-series queues a condition when it starts, and again, numbered 1000 higher, when it ends."""


class SignalAnalyzer(ScpiInstrument):
    role = "analyzer"
    overload_register: ClassVar[str]
    overload_bits: ClassVar[int]
    highest_range_dbm: ClassVar[float]

    def capabilities(self, rate_hz: float) -> Capabilities:
        return Capabilities(
            bandwidth_hz=USABLE_FRACTION * rate_hz,
            damage_dbm=_DAMAGE_DBM,
            range_dbm=self.highest_range_dbm,
        )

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
