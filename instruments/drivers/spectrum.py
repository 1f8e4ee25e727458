"""What the two families of signal analyzer have in common."""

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


class SignalAnalyzer(ScpiInstrument):
    role = "analyzer"
    overload_register: ClassVar[str]
    overload_bits: ClassVar[int]

    def capabilities(self, rate_hz: float) -> Capabilities:
        return Capabilities(bandwidth_hz=USABLE_FRACTION * rate_hz)

    def _measure(self) -> bool:
        """Measure once, and say whether it overloaded. The event register latches a brief one."""
        event, condition = (f"{self.overload_register}:{part}?" for part in ("EVEN", "COND"))
        self._number(event)
        self._write("INIT:IMM")
        self._settle("the measurement")
        return bool((int(self._number(event)) | int(self._number(condition))) & self.overload_bits)

    def _set_up_trace(self, tuning: Tuning, resolution_hz: float) -> Callable[[], Trace]:
        span_hz = self._set("FREQ:SPAN", tuning.bandwidth_hz, 1.0)
        # Resolution bandwidths come in steps, so take the one that the analyzer rounds to.
        resolution_hz = self._set("BAND:RES", resolution_hz, 0.5 * resolution_hz)
        self._set("SWE:POIN", _POINTS)
        self._choose("UNIT:POW", "DBM")
        self._settle("setting up the sweep")
        axis = tuning.frequency_hz + np.linspace(-span_hz / 2, span_hz / 2, _POINTS)

        def sweep() -> Trace:
            overloaded = self._measure()
            levels = self._floats("TRAC:DATA? TRACE1", _POINTS, _POINTS)
            return Trace(axis, levels.astype(float), resolution_hz, overloaded)

        return sweep
