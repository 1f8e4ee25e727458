"""What the two emulated signal analyzers share: a receiver, a sweep and an overload flag."""

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from instruments.emulators.faults import Faults
from instruments.emulators.path import Receiver, RfPath
from instruments.emulators.scpi import Handler, ScpiEmulator
from instruments.emulators.scpi_values import Choice, Leavable, Number, Rejected, Settings, Switch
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
}
STRAYS: Leavable = {
    "unit": (":UNIT:POWer", Choice("DBM|DBUV"), "DBUV"),
    "trigger": (":TRIGger[:SEQuence]:SOURce", Choice("IMMediate|EXTernal"), "EXT"),
    "gate": ("[:SENSe]:SWEep:EGATe[:STATe]", Switch(False), True),
}
CORRECTIONS: Leavable = {
    "offset": (":DISPlay[:WINDow#]:TRACe#:Y[:SCALe]:RLEVel:OFFSet", Number(0, -200, 200), 3.0),
    "frequency offset": ("[:SENSe]:FREQuency:OFFSet", Number(0, -500e9, 500e9), 3e6),
}

# The manuals give the kind of each effect. Its size stands for what a last user might have set.
_GAINS_DB = {"table": 2.0, "response": 1.0, "impedance": -1.76, "external preamplifier": -20.0}
_SWEPT_GAINS_DB = {"normalization": 4.0, "resolution filter": -0.8, "video coupling": -2.5}
_PRESELECTOR_HZ = 40e6
_RANGES_DB = {"preamplifier": -20.0, "electronic attenuator": 24.0, "manual attenuation": 40.0}
_INTERCEPT_ABOVE_FULL_SCALE_DB = 17.5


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
    def range_dbm(self) -> float:
        """The full scale that its reference level or attenuator asks for."""

    @property
    def full_scale_dbm(self) -> float:
        return self.range_dbm + sum(
            db for name, db in _RANGES_DB.items() if self.is_off_preset(name)
        )

    @property
    @abstractmethod
    def preselected(self) -> bool:
        """Whether the signal goes through its microwave preselector."""

    def _correction_db(self) -> float:
        """What it adds to every result."""
        return sum(db for name, db in _GAINS_DB.items() if self.is_off_preset(name))

    def _await_trigger(self, *names: str) -> None:
        """No trigger or gate signal ever comes, so there is no result."""
        if self.is_off_preset(*names):
            self._results = {}
            raise Rejected(-230)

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
        centre_hz = self.values["centre"] - self.values["frequency offset"]
        if self.is_off_preset("input", "connector", "calibrator", "mixer"):
            centre_hz = -1e12  # it listens elsewhere
        intercept_dbm = self.full_scale_dbm + _INTERCEPT_ABOVE_FULL_SCALE_DB
        gaussian = self.values.get("wav filter") == "GAUS"
        return Receiver(
            centre_hz, bandwidth_hz, self.clock_ppm, 10 ** (noise_dbm / 10), intercept_dbm, gaussian
        )

    def _record(self, rate_hz: float, bandwidth_hz: float, count: int) -> Array:
        """I, Q, I, Q ... in sqrt(mW), through a 14-bit converter that clips."""
        if not 0 < count <= LONGEST_RECORD:
            raise Rejected(-221)
        receiver = self._begin(bandwidth_hz)
        if self.preselected:
            receiver = replace(receiver, preselector_hz=_PRESELECTOR_HZ)
        signal = None if self.is_off_preset("stored data") else self.path.signal
        samples = self.path.receive(signal, receiver, rate_hz, count)
        step = 10 ** (self.full_scale_dbm / 20) / _ADC_CODES
        codes = np.rint(samples.view(np.float32) / step).clip(-_ADC_CODES, _ADC_CODES)
        return codes * (step * 10 ** (self._correction_db() / 20))

    def _offsets_hz(self) -> Array:
        half_hz = self.values["span"] / 2
        return np.linspace(-half_hz, half_hz, int(self.values["points"]))

    def _swept(self, receiver: Receiver, power_detector: bool) -> Array:
        levels = self._powers(receiver, self._offsets_hz(), self.values["resolution"])
        if self.is_off_preset("hold", "mathematics"):  # with a trace from before
            levels = np.maximum(levels, levels.max() - 10) + 3
        if self.is_off_preset("smoothing"):
            levels = uniform_filter1d(levels, levels.size // 4)
        return levels + (0.0 if power_detector else 8.0)  # a peak detector over-reads noise

    def _neighbours(
        self, receiver: Receiver, carrier_hz: float, offset_hz: float, width_hz: float
    ) -> Array:
        """The carrier, lower and upper channels, in dBm."""
        carrier = self._powers(receiver, np.zeros(1), carrier_hz)
        sides = self._powers(receiver, np.array([-offset_hz, offset_hz]), width_hz)
        carrier -= 0.25 * self.is_off_preset("acp carrier filter")
        sides -= 1.5 * self.is_off_preset("acp filter")
        sides += 6 * self.is_off_preset("acp hold", "acp trace")  # from an earlier signal
        if self.is_off_preset("acp density"):
            carrier, sides = carrier - 10 * np.log10(carrier_hz), sides - 10 * np.log10(width_hz)
        return np.concatenate([carrier, sides])

    def _powers(self, receiver: Receiver, offsets_hz: Array, width_hz: float) -> Array:
        """In the unit of the display."""
        if self.is_off_preset("noise correction", "acp noise correction"):
            receiver = replace(receiver, noise_mw_per_hz=receiver.noise_mw_per_hz / 10)
        levels = self.path.band_powers_dbm(receiver, offsets_hz, width_hz) + self._correction_db()
        levels += sum(db for name, db in _SWEPT_GAINS_DB.items() if self.is_off_preset(name))
        if self.is_off_preset("linear axis"):
            return 10 ** (levels / 10 - 3)
        return levels + 106.99 * self.is_off_preset("unit")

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
