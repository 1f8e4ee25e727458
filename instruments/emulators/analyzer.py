"""What the two emulated signal analyzers share: a receiver, a sweep and an overload flag."""

import math
from abc import abstractmethod

import numpy as np

from instruments.emulators.faults import Faults
from instruments.emulators.path import Receiver, RfPath
from instruments.emulators.scpi import (
    Choice,
    Handler,
    Number,
    Rejected,
    ScpiEmulator,
    Settings,
    Switch,
)
from instruments.waveform import Array

LONGEST_RECORD = 1 << 23
_ADC_CODES = 1 << 13
_THERMAL_DBM_PER_HZ = -162.0
_NOISE_BELOW_FULL_SCALE_DB_HZ = 155.0
SHARED: Settings = {
    "continuous": (":INITiate:CONTinuous", Switch(True)),
    "format": (":FORMat[:TRACe][:DATA]", Choice("ASCii|REAL,32|REAL,64")),
    "centre": ("[:SENSe]:FREQuency:CENTer", Number(1e9, 10, 26.5e9)),
    "span": ("[:SENSe]:FREQuency:SPAN", Number(1e9, 10, 26.5e9)),
    "resolution": ("[:SENSe]:BANDwidth[:RESolution]", Number(3e6, 1, 8e6)),
    "video": ("[:SENSe]:BANDwidth:VIDeo", Number(3e6, 1, 50e6)),
    "points": ("[:SENSe]:SWEep:POINts", Number(1001, 101, 100001, 1)),
    "sweep time": ("[:SENSe]:SWEep:TIME", Number(1e-3, 1e-6, 4000)),
    "reference": (":DISPlay[:WINDow#]:TRACe#:Y[:SCALe]:RLEVel", Number(0, -130, 30, 0.01)),
    "unit": (":UNIT:POWer", Choice("DBM")),
}


class AnalyzerEmulator(ScpiEmulator):
    clock_ppm = -0.8
    overload_bit: int

    def __init__(self, path: RfPath, faults: Faults | None = None) -> None:
        self.widest_hz = 160e6
        """The analysis bandwidth option."""
        self._results: dict[str, Array] = {}
        self._latched = False
        super().__init__(path, faults)

    @property
    @abstractmethod
    def full_scale_dbm(self) -> float: ...

    def _status(self, register: str) -> dict[str, Handler]:
        def event(_: str) -> str:
            latched, self._latched = self._latched, False
            return str(latched * self.overload_bit)

        return {
            f"{register}[:EVENt]?": event,
            f"{register}:CONDition?": lambda _: str(self._overloaded() * self.overload_bit),
        }

    def _overloaded(self) -> bool:
        signal = self.path.signal
        return signal is not None and signal.peak_dbm > self.full_scale_dbm

    def _begin(self, bandwidth_hz: float = math.inf) -> Receiver:
        self._latched |= self._overloaded()
        self._results = {}
        noise_dbm = max(_THERMAL_DBM_PER_HZ, self.full_scale_dbm - _NOISE_BELOW_FULL_SCALE_DB_HZ)
        return Receiver(self.values["centre"], bandwidth_hz, self.clock_ppm, 10 ** (noise_dbm / 10))

    def _record(self, rate_hz: float, bandwidth_hz: float, count: int) -> Array:
        """I, Q, I, Q ... in sqrt(mW), through a 14-bit converter that clips."""
        if not 0 < count <= LONGEST_RECORD:
            raise Rejected(-221)
        samples = self.path.receive(self.path.signal, self._begin(bandwidth_hz), rate_hz, count)
        step = 10 ** (self.full_scale_dbm / 20) / _ADC_CODES
        return np.rint(samples.view(np.float32) / step).clip(-_ADC_CODES, _ADC_CODES) * step

    def _offsets_hz(self) -> Array:
        half_hz = self.values["span"] / 2
        return np.linspace(-half_hz, half_hz, int(self.values["points"]))

    def _swept(self, receiver: Receiver, power_detector: bool) -> Array:
        levels = self.path.band_powers_dbm(receiver, self._offsets_hz(), self.values["resolution"])
        return levels + (0.0 if power_detector else 8.0)  # a peak detector over-reads noise

    def _neighbours(
        self, receiver: Receiver, carrier_hz: float, offset_hz: float, width_hz: float
    ) -> Array:
        """The carrier, lower and upper channels, in dBm."""
        carrier = self.path.band_powers_dbm(receiver, np.zeros(1), carrier_hz)
        sides = self.path.band_powers_dbm(receiver, np.array([-offset_hz, offset_hz]), width_hz)
        return np.concatenate([carrier, sides])

    def _result(self, name: str) -> Array:
        if name not in self._results:
            raise Rejected(-230)
        return self._results[name]

    def _formatted(self, values: Array, order: str = "<") -> str | bytes:
        if self.values["format"] == "ASC":
            return as_text(values)
        return values.astype(f"{order}f{int(self.values['format'][-2:]) // 8}").tobytes()


def as_text(values: Array) -> str:
    return ",".join(f"{value:.9E}" for value in values)
