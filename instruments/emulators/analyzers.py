"""Emulated signal analyzers: a Keysight N9030B and an R&S FSW."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from instruments.emulators.faults import Faults
from instruments.emulators.path import Receiver, RfPath
from instruments.emulators.scpi import (
    Choice,
    Handler,
    Number,
    Numbers,
    Rejected,
    ScpiEmulator,
    Settings,
    Switch,
    quoted,
)
from instruments.waveform import Array

_LONGEST_RECORD = 1 << 23
_ADC_CODES = 1 << 13
_THERMAL_DBM_PER_HZ = -162.0
_NOISE_BELOW_FULL_SCALE_DB_HZ = 155.0
_SHARED: Settings = {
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


class _Analyzer(ScpiEmulator):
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
        if not 0 < count <= _LONGEST_RECORD:
            raise Rejected(-221)
        samples = self.path.receive(self.path.signal, self._begin(bandwidth_hz), rate_hz, count)
        step = 10 ** (self.full_scale_dbm / 20) / _ADC_CODES
        return np.rint(samples.view(np.float32) / step).clip(-_ADC_CODES, _ADC_CODES) * step

    def _swept(self, receiver: Receiver, power_detector: bool) -> Array:
        half_hz = self.values["span"] / 2
        offsets_hz = np.linspace(-half_hz, half_hz, int(self.values["points"]))
        levels = self.path.band_powers_dbm(receiver, offsets_hz, self.values["resolution"])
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
            return _text(values)
        return values.astype(f"{order}f{int(self.values['format'][-2:]) // 8}").tobytes()


class KeysightAnalyzerEmulator(_Analyzer):
    name = "keysight analyzer"
    identity = "Keysight Technologies,N9030B,EMULATED,A.30.00"
    no_error = '+0,"No error"'
    overload_bit = 16
    long_acp_reply = False
    """Set this to answer with 28 values even for one offset, as with a radio standard chosen."""
    settings: Settings = _SHARED | {
        "mode": (":INSTrument[:SELect]", Choice("SA|BASIC")),
        "order": (":FORMat:BORDer", Choice("NORMal|SWAPped")),
        "attenuation": ("[:SENSe]:POWer[:RF]:ATTenuation", Number(10, 0, 70, 2)),
        "detector": ("[:SENSe]:DETector:TRACe#", Choice("NORMal|AVERage|POSitive")),
        "averaging": ("[:SENSe]:AVERage:TYPE", Choice("LOG|RMS|SCALar")),
        "wav bandwidth": ("[:SENSe]:WAVeform:DIF:BANDwidth", Number(100e3, 10, 510e6)),
        "wav time": ("[:SENSe]:WAVeform:SWEep:TIME", Number(2e-3, 1e-6, 100)),
        "wav average": ("[:SENSe]:WAVeform:AVERage[:STATe]", Switch(False)),
        "acp method": ("[:SENSe]:ACPower:METHod", Choice("IBW|FAST|RBW")),
        "acp count": ("[:SENSe]:ACPower:AVERage:COUNt", Number(10, 1, 1000, 1)),
        "acp carrier": (
            "[:SENSe]:ACPower:CARRier#:LIST:BANDwidth[:INTegration]",
            Number(2e6, 10, 1e9),
        ),
        "acp type": ("[:SENSe]:ACPower:OFFSet#[:OUTer]:TYPE", Choice("CTOCenter")),
        "acp states": ("[:SENSe]:ACPower:OFFSet#[:OUTer]:LIST:STATe", Numbers(Number(1, 0, 1, 1))),
        "acp offsets": (
            "[:SENSe]:ACPower:OFFSet#[:OUTer]:LIST[:FREQuency]",
            Numbers(Number(3e6, 0, 500e6)),
        ),
        "acp widths": (
            "[:SENSe]:ACPower:OFFSet#[:OUTer]:LIST:BANDwidth[:INTegration]",
            Numbers(Number(2e6, 10, 1e9)),
        ),
    }
    _measurement = "SAN"

    @property
    def full_scale_dbm(self) -> float:
        return self.values["attenuation"] - 7.0

    def commands(self) -> dict[str, Handler]:
        def fetch(name: str) -> Handler:
            return lambda _: self._formatted(
                self._result(name), ">" if self.values["order"] == "NORM" else "<"
            )

        return {
            ":CONFigure:WAVeform": lambda _: self._configure("BASIC", "WAV"),
            ":CONFigure:SANalyzer": lambda _: self._configure("SA", "SAN"),
            ":CONFigure:ACPower": lambda _: self._configure("SA", "ACP"),
            ":INITiate[:IMMediate]": lambda _: self._measure(self._measurement),
            ":INITiate:WAVeform": lambda _: self._measure("WAV"),
            "[:SENSe]:WAVeform:SRATe": lambda text: self.assign(
                "wav bandwidth", Number(0, 12.5, 637.5e6).parse(text) / 1.25
            ),
            "[:SENSe]:WAVeform:SRATe?": lambda _: f"{1.25 * self.values['wav bandwidth']:.12E}",
            ":FETCh:WAVeform0?": fetch("volts"),
            ":FETCh:WAVeform#?": fetch("scalars"),
            ":FETCh:ACPower#?": fetch("acp"),
            ":TRACe[:DATA]?": fetch("trace"),
            **self._status(":STATus:QUEStionable:INTegrity"),
        }

    def assign(self, name: str, value: Any) -> None:
        if name[:4] in ("wav ", "acp ") and name[:3].upper() != self._measurement:
            raise Rejected(-113 if name[:3] == "wav" else -221)
        if name == "wav bandwidth" and value > self.widest_hz:
            raise Rejected(-222)
        if name == "mode" and value != self.values["mode"]:
            self.preset()
            self._measurement, self._results = "WAV" if value == "BASIC" else "SAN", {}
        super().assign(name, value)

    def _configure(self, mode: str, measurement: str) -> None:
        if self.values["mode"] != mode:
            raise Rejected(-113)
        self._measurement, self._results = measurement, {}
        for name, (_, kind) in self.settings.items():
            if name.startswith(measurement.lower()):
                self.values[name] = kind.preset

    def _measure(self, measurement: str) -> None:
        values = self.values
        if measurement != self._measurement:
            raise Rejected(-221)
        if measurement == "WAV":
            rate_hz = 1.25 * values["wav bandwidth"]
            count = round(values["wav time"] * rate_hz) + 1  # both ends count
            volts = self._record(rate_hz, values["wav bandwidth"], count) * 0.316228  # peak volts
            watts = (volts[0::2] ** 2 + volts[1::2] ** 2) / 100 + 1e-23
            mean, most, least = 30 + 10 * np.log10([watts.mean(), watts.max(), watts.min()])
            scalars = np.array([1 / rate_hz, mean, mean, count, most - mean, most, least])
            self._results = {"volts": volts, "scalars": scalars}
        elif measurement == "SAN":
            true_power = (values["detector"], values["averaging"]) == ("AVER", "RMS")
            self._results = {"trace": self._swept(self._begin(), true_power)}
        else:
            self._results = {"acp": self._acp(self._begin())}

    def _acp(self, receiver: Receiver) -> Array:
        values, table = self.values, np.full(28, -999.0)
        for k in np.flatnonzero(values["acp states"]):
            carrier, lower, upper = self._neighbours(
                receiver, values["acp carrier"], values["acp offsets"][k], values["acp widths"][k]
            )
            table[:4] = 0, carrier, 0, carrier
            table[4 + 4 * k : 8 + 4 * k] = lower - carrier, lower, upper - carrier, upper
        brief = values["acp states"] == (1, 0, 0, 0, 0, 0) and not self.long_acp_reply
        return table[[1, 4, 6]] if brief else table


class RohdeSchwarzAnalyzerEmulator(_Analyzer):
    name = "rs analyzer"
    identity = "Rohde&Schwarz,FSW-26,EMULATED,5.00"
    no_error = '0,"No error"'
    overload_bit = 4
    settings: Settings = _SHARED | {
        "detector": ("[:SENSe][:WINDow#]:DETector#[:FUNCtion]", Choice("APEak|POSitive|RMS")),
        "iq rate": (":TRACe:IQ:SRATe", Number(32e6, 100, 10e9)),
        "iq length": (":TRACe:IQ:RLENgth", Number(1001, 1, _LONGEST_RECORD, 1)),
        "iq order": (":TRACe:IQ:DATA:FORMat", Choice("IQBLock|IQPair")),
        "acp function": (":CALCulate#:MARKer#:FUNCtion:POWer:SELect", Choice("OFF|ACPower")),
        "acp carriers": ("[:SENSe]:POWer:ACHannel:TXCHannel:COUNt", Number(1, 1, 1)),
        "acp pairs": ("[:SENSe]:POWer:ACHannel:ACPairs", Number(1, 1, 1)),
        "acp carrier": ("[:SENSe]:POWer:ACHannel:BWIDth[:CHANnel#]", Number(14e3, 100, 1e9)),
        "acp width": ("[:SENSe]:POWer:ACHannel:BWIDth:ACHannel", Number(14e3, 100, 1e9)),
        "acp offset": ("[:SENSe]:POWer:ACHannel:SPACing[:ACHannel]", Number(14e3, 100, 2e9)),
        "acp mode": ("[:SENSe]:POWer:ACHannel:MODE", Choice("RELative|ABSolute")),
    }

    @property
    def full_scale_dbm(self) -> float:
        return self.values["reference"] + 1.0

    @property
    def _in_iq(self) -> bool:
        return self.values is not self._channels["Spectrum"]

    def preset(self) -> None:
        super().preset()
        self._channels = {"Spectrum": self.values}

    def commands(self) -> dict[str, Handler]:
        return {
            ":INSTrument:CREate[:NEW]": self._create,
            ":INSTrument[:SELect]": self._select,
            ":INSTrument:LIST?": lambda _: ",".join(
                f"'{'SANALYZER' if name == 'Spectrum' else 'IQ'}','{name}'"
                for name in self._channels
            ),
            ":INITiate[:IMMediate]": self._measure,
            ":TRACe:IQ:BWIDth?": lambda _: f"{self._usable_hz():.12g}",
            ":TRACe:IQ:DATA:MEMory?": self._memory,
            ":TRACe#[:DATA]?": lambda _: self._formatted(self._result("trace")),
            "[:SENSe]:POWer:ACHannel:PRESet": self._adjust,
            ":CALCulate#:MARKer#:FUNCtion:POWer:RESult?": lambda _: _text(self._result("acp")),
            **self._status(":STATus:QUEStionable:POWer"),
        }

    def assign(self, name: str, value: Any) -> None:
        if name.startswith("acp " if self._in_iq else "iq "):
            raise Rejected(-221)
        super().assign(name, value)

    def _create(self, text: str) -> None:
        kind, _, rest = text.partition(",")
        name = quoted(rest.strip())[0]
        if kind.strip().upper() != "IQ" or name in self._channels:
            raise Rejected(-224)
        super().preset()
        self._channels[name], self._results = self.values, {}

    def _select(self, text: str) -> None:
        name = "Spectrum" if text.upper() in ("SAN", "SANALYZER") else quoted(text)[0]
        if name not in self._channels:
            raise Rejected(-224)
        self.values, self._results = self._channels[name], {}

    def _adjust(self, text: str) -> None:
        Choice("ACPower").parse(text)
        span_hz = 2.1 * self.values["acp offset"] + self.values["acp width"]
        self.values.update(detector="RMS", span=span_hz)

    def _usable_hz(self) -> float:
        return min(0.8 * self.values["iq rate"], self.widest_hz)

    def _measure(self, _: str) -> None:
        values = self.values
        if self._in_iq:
            record = self._record(values["iq rate"], self._usable_hz(), int(values["iq length"]))
            self._results = {"volts": record.reshape(-1, 2) * 0.223607}  # RMS volts
            return
        receiver = self._begin()
        self._results = {"trace": self._swept(receiver, values["detector"] == "RMS")}
        if values["acp function"] == "ACP":
            powers = self._neighbours(
                receiver, values["acp carrier"], values["acp offset"], values["acp width"]
            )
            powers[1:] -= powers[0] if values["acp mode"] == "REL" else 0
            self._results["acp"] = powers

    def _memory(self, text: str) -> str | bytes:
        pairs = self._result("volts")
        if text:
            offset, count = map(int, Numbers(Number(0, 0, len(pairs), 1)).parse(text)[:2])
            if not 0 < count <= len(pairs) - offset:
                raise Rejected(-222)
            pairs = pairs[offset : offset + count]
        return self._formatted((pairs if self.values["iq order"] == "IQP" else pairs.T).ravel())


def _text(values: Array) -> str:
    return ",".join(f"{value:.9E}" for value in values)
