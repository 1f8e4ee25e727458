"""An emulated Keysight N9030B, and an N9010B whose attenuator has steps of 10 dB."""

import math
from typing import Any

import numpy as np

from instruments.emulators.analyzer import CORRECTIONS, SHARED, STRAYS, AnalyzerEmulator
from instruments.emulators.path import Receiver
from instruments.emulators.scpi import Handler
from instruments.emulators.scpi_values import Choice, Number, Numbers, Rejected, Settings, Switch
from instruments.waveform import Array

_TRIGGERS = {"WAV": ("iq trigger",), "SAN": ("trigger", "gate"), "ACP": ("acp trigger", "gate")}


class KeysightAnalyzerEmulator(AnalyzerEmulator):
    name = "keysight analyzer"
    identity = "Keysight Technologies,N9030B,EMULATED,A.30.00"
    no_error = '+0,"No error"'
    overload_bit = 16
    long_acp_reply = False
    """Set this to answer with 28 values even for one offset, as with a radio standard chosen."""
    settings: Settings = SHARED | {
        "mode": (":INSTrument[:SELect]", Choice("SA|BASIC|PNOISE")),
        "order": (":FORMat:BORDer", Choice("NORMal|SWAPped")),
        "attenuation": ("[:SENSe]:POWer[:RF]:ATTenuation", Number(10, 0, 70, 2)),
        "path": ("[:SENSe]:POWer[:RF]:MW:PATH", Choice("STD|LNPath|MPBypass")),
        "detector": ("[:SENSe]:DETector:TRACe#", Choice("NORMal|AVERage|POSitive")),
        "averaging": ("[:SENSe]:AVERage:TYPE", Choice("LOG|RMS|SCALar")),
        "wav bandwidth": ("[:SENSe]:WAVeform:DIF:BANDwidth", Number(100e3, 10, 510e6)),
        "wav time": ("[:SENSe]:WAVeform:SWEep:TIME", Number(2e-3, 1e-6, 100)),
        "wav average": ("[:SENSe]:WAVeform:AVERage[:STATe]", Switch(False)),
        "wav filter": ("[:SENSe]:WAVeform:DIF:FILTer:TYPE", Choice("GAUSsian|FLATtop")),
        "acp trigger": (":TRIGger:ACPower[:SEQuence]:SOURce", Choice("IMMediate|EXTernal")),
        "acp noise correction": ("[:SENSe]:ACPower:CORRection:NOISe[:AUTO]", Switch(False)),
        "acp carrier filter": (
            "[:SENSe]:ACPower:CARRier#:LIST:FILTer[:RRC][:STATe]",
            Switch(False),
        ),
        "acp filter": (
            "[:SENSe]:ACPower:OFFSet#[:OUTer]:LIST:FILTer[:RRC][:STATe]",
            Numbers(Number(0, 0, 1, 1)),
        ),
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

    strays = STRAYS | {
        "input": ("[:SENSe]:FEED", Choice("RF|AIQ|EMIXer"), "AIQ"),
        "calibrator": ("[:SENSe]:FEED:AREFerence", Choice("OFF|REF50|REF4800"), "REF50"),
        "stored data": ("[:SENSe]:FEED:DATA", Choice("INPut|STORed"), "STOR"),
        "preamplifier": ("[:SENSe]:POWer[:RF]:GAIN[:STATe]", Switch(False), True),
        "electronic attenuator": ("[:SENSe]:POWer[:RF]:EATTenuation:STATe", Switch(False), True),
        "noise correction": ("[:SENSe]:CORRection:NOISe:FLOor", Switch(False), True),
        "iq trigger": (":TRIGger:WAVeform[:SEQuence]:SOURce", Choice("IMMediate|EXTernal"), "EXT"),
        "hold": (":TRACe#:TYPE", Choice("WRITe|MAXHold"), "MAXH"),
        "standard": ("[:SENSe]:RADio:STANdard[:SELect]", Choice("NONE|W3GPP"), "W3GPP"),
    }
    corrections = CORRECTIONS | {
        "external gain": ("[:SENSe]:CORRection:SA[:RF]:GAIN", Number(0, -120, 120), -3.0),
        "table": ("[:SENSe]:CORRection:CSET:ALL[:STATe]", Switch(False), True),
        "impedance": (
            "[:SENSe]:CORRection:IMPedance[:INPut][:MAGNitude]",
            Number(50, 50, 75),
            75.0,
        ),
    }

    def preset(self) -> None:
        super().preset()
        self._measurement, self._results, self._condition = "SAN", {}, False

    @property
    def range_dbm(self) -> float:
        return self.values["attenuation"] - 7.0

    @property
    def preselected(self) -> bool:
        return self.values["centre"] > 3.6e9 and self.values["path"] != "MPB"

    def _correction_db(self) -> float:
        offset_db = self.values["offset"] if self._measurement == "SAN" else 0.0
        return super()._correction_db() + offset_db - self.values["external gain"]

    def _begin(self, bandwidth_hz: float = math.inf) -> Receiver:
        """A condition queues one entry when it is detected, and another when it has cleared."""
        if self._overloaded() != self._condition:
            self._condition = not self._condition
            self.queue(780 if self._condition else 1780)
        return super()._begin(bandwidth_hz)

    def commands(self) -> dict[str, Handler]:
        def fetch(name: str, measure_first: str = "") -> Handler:
            def handler(_: str) -> str | bytes:
                if measure_first:
                    self._measure(measure_first)
                order = ">" if self.values["order"] == "NORM" else "<"
                return self._formatted(self._result(name), order)

            return handler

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
            ":FETCh:SANalyzer#?": fetch("points"),
            ":READ:WAVeform0?": fetch("volts", "WAV"),
            ":READ:WAVeform#?": fetch("scalars", "WAV"),
            ":READ:ACPower#?": fetch("acp", "ACP"),
            ":READ:SANalyzer#?": fetch("points", "SAN"),
            ":TRACe[:DATA]?": fetch("trace"),
            **self._status(":STATus:QUEStionable:INTegrity"),
        }

    def assign(self, name: str, value: Any) -> None:
        if name[:4] in ("wav ", "acp ") and name[:3].upper() != self._measurement:
            raise Rejected(-113 if name[:3] == "wav" else -221)
        if name == "wav bandwidth" and value > self.widest_hz:
            raise Rejected(-222)
        if name == "mode" and value != self.values["mode"]:
            for own in ("format", "order", "continuous"):  # each mode has its own
                self.values[own] = self.settings[own][1].preset
            self._measurement, self._results = "WAV" if value == "BASIC" else "SAN", {}
        super().assign(name, value)

    def _configure(self, mode: str, measurement: str) -> None:
        if self.values["mode"] != mode:
            raise Rejected(-113)
        self._measurement, self._results = measurement, {}
        for name, (_, kind) in self.settings.items():
            if name.startswith(measurement.lower()):
                self.values[name] = kind.preset
        if measurement == "ACP" and self.values["standard"] == "W3GPP":
            self.values |= {"acp carrier filter": True, "acp filter": (1,) * 6}

    def _measure(self, measurement: str) -> None:
        values = self.values
        if measurement != self._measurement:
            raise Rejected(-221)
        self._await_trigger(*_TRIGGERS[measurement])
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
            trace = self._swept(self._begin(), true_power)
            points = np.column_stack([values["centre"] + self._offsets_hz(), trace])
            self._results = {"trace": trace, "points": points.ravel()}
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


class ExaEmulator(KeysightAnalyzerEmulator):
    """Without options FSA, EA3 and MPB. It rounds to the nearest step, which may be the lower."""

    identity = "Keysight Technologies,N9010B,EMULATED,A.30.00"
    settings: Settings = KeysightAnalyzerEmulator.settings | {
        "attenuation": ("[:SENSe]:POWer[:RF]:ATTenuation", Number(10, 0, 60, 10)),
        "path": ("[:SENSe]:POWer[:RF]:MW:PATH", Choice("STD")),
    }

    def preset(self) -> None:
        super().preset()
        self.lacks |= {"electronic attenuator", "noise correction"}
