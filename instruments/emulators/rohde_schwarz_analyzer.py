"""An emulated R&S FSW."""

from typing import Any

from instruments.emulators.analyzer import (
    CORRECTIONS,
    LONGEST_RECORD,
    SHARED,
    STRAYS,
    AnalyzerEmulator,
    as_text,
)
from instruments.emulators.scpi import Handler
from instruments.emulators.scpi_values import (
    Choice,
    Number,
    Numbers,
    Rejected,
    Settings,
    Switch,
    quoted,
)

_POWER = ":CALCulate#:MARKer#:FUNCtion:POWer"


class RohdeSchwarzAnalyzerEmulator(AnalyzerEmulator):
    name = "rs analyzer"
    identity = "Rohde&Schwarz,FSW-26,EMULATED,5.00"
    no_error = '0,"No error"'
    overload_bit = 4
    settings: Settings = SHARED | {
        "detector": ("[:SENSe][:WINDow#]:DETector#[:FUNCtion]", Choice("APEak|POSitive|RMS")),
        "yig": (":INPut#:FILTer:YIG[:STATe]", Switch(True)),
        "iq rate": (":TRACe:IQ:SRATe", Number(32e6, 100, 10e9)),
        "iq length": (":TRACe:IQ:RLENgth", Number(1001, 1, LONGEST_RECORD, 1)),
        "iq order": (":TRACe:IQ:DATA:FORMat", Choice("IQBLock|IQPair")),
        "acp function": (f"{_POWER}:SELect", Choice("OFF|ACPower")),
        "acp carriers": ("[:SENSe]:POWer:ACHannel:TXCHannel:COUNt", Number(1, 1, 1)),
        "acp pairs": ("[:SENSe]:POWer:ACHannel:ACPairs", Number(1, 1, 1)),
        "acp carrier": ("[:SENSe]:POWer:ACHannel:BWIDth[:CHANnel#]", Number(14e3, 100, 1e9)),
        "acp width": ("[:SENSe]:POWer:ACHannel:BWIDth:ACHannel", Number(14e3, 100, 1e9)),
        "acp offset": ("[:SENSe]:POWer:ACHannel:SPACing[:ACHannel]", Number(14e3, 100, 2e9)),
        "acp mode": ("[:SENSe]:POWer:ACHannel:MODE", Choice("RELative|ABSolute")),
    }
    strays = STRAYS | {
        "input": (":INPut#:SELect", Choice("RF|AIQ|FIQ"), "AIQ"),
        "connector": (":INPut#:CONNector", Choice("RF|AIQI|RFPRobe"), "AIQI"),
        "calibrator": (":DIAGnostic:SERVice:INPut[:SELect]", Choice("RF|CALibration"), "CAL"),
        "sequencer": (":SYSTem:SEQuencer", Switch(False), True),
        "electronic attenuator": (":INPut#:EATT:STATe", Switch(False), True),
        "list": ("[:SENSe]:SWEep:MODE", Choice("AUTO|LIST|ESPectrum"), "LIST"),
        "resolution filter": ("[:SENSe]:BANDwidth[:RESolution]:TYPE", Choice("NORMal|RRC"), "RRC"),
        "video coupling": ("[:SENSe]:BANDwidth:VIDeo:AUTO", Switch(True), False),
        "smoothing": (":DISPlay[:WINDow#]:TRACe#:SMOothing[:STATe]", Switch(False), True),
        "acp hold": (f"{_POWER}:MODE", Choice("WRITe|MAXHold"), "MAXH"),
        "acp density": (f"{_POWER}:RESult:PHZ", Switch(False), True),
        "acp trace": ("[:SENSe]:POWer:TRACe", Number(1, 1, 6, 1), 2.0),
        "manual attenuation": (":INPut#:ATTenuation:AUTO", Switch(True), False),
        "preamplifier": (":INPut#:GAIN:STATe", Switch(False), True),
        "swap": ("[:SENSe]:SWAPiq", Switch(False), True),
        "iq average": (":TRACe:IQ:AVERage[:STATe]", Switch(False), True),
        "iq gate": (":TRACe:IQ:EGATe[:STATe]", Switch(False), True),
        "linear axis": (":DISPlay[:WINDow#]:TRACe#:Y:SPACing", Choice("LOGarithmic|LINear"), "LIN"),
        "hold": (":DISPlay[:WINDow#]:TRACe#:MODE", Choice("WRITe|MAXHold"), "MAXH"),
        "mathematics": (":CALCulate#:MATH:STATe", Switch(False), True),
        "noise correction": ("[:SENSe]:POWer:NCORrection", Switch(False), True),
        "acp carrier filter": (
            "[:SENSe]:POWer:ACHannel:FILTer[:STATe]:CHANnel#",
            Switch(False),
            True,
        ),
        "acp filter": ("[:SENSe]:POWer:ACHannel:FILTer[:STATe]:ACHannel", Switch(False), True),
    }
    corrections = CORRECTIONS | {
        "table": ("[:SENSe]:CORRection:TRANsducer[:STATe]", Switch(False), True),
        "response": ("[:SENSe]:CORRection:FRESponse:USER:STATe", Switch(False), True),
        "external preamplifier": (":INPut#:EGAin[:STATe]", Switch(False), True),
        "impedance": (":INPut#:IMPedance", Number(50, 50, 75), 75.0),
        "normalization": ("[:SENSe]:CORRection[:STATe]", Switch(False), True),
        "mixer": ("[:SENSe]:MIXer[:STATe]", Switch(False), True),
    }

    @property
    def range_dbm(self) -> float:
        return self.values["reference"] - self.values["offset"] + 1.0

    @property
    def preselected(self) -> bool:
        return bool(self.values["centre"] > 8e9 and self.values["yig"])

    def _correction_db(self) -> float:
        return super()._correction_db() + self.values["offset"]

    def leave(self, name: str) -> None:
        super().leave(name)
        for channel in self._channels.values():
            channel[name] = self.values[name]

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
            "[:SENSe]:CORRection:TRANsducer:ACTive?": lambda _: (
                "'CABLE'" if self.values["table"] else "''"
            ),
            ":INITiate[:IMMediate]": self._measure,
            ":TRACe:IQ:BWIDth?": lambda _: f"{self._usable_hz():.12g}",
            ":TRACe:IQ:DATA:MEMory?": self._memory,
            ":TRACe#[:DATA]?": lambda _: self._formatted(self._result("trace")),
            ":TRACe#[:DATA]:X?": (
                lambda _: self._formatted(self.values["centre"] + self._offsets_hz())
            ),
            ":TRACe:IQ:DATA?": self._measure_and_fetch,
            "[:SENSe]:POWer:ACHannel:PRESet": self._adjust,
            f"{_POWER}:RESult?": lambda _: as_text(self._result("acp")),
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
        inherited = {key: self.values[key] for key in self.strays | self.corrections}
        super().preset()
        self.values |= inherited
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
            self._await_trigger("trigger", "iq gate", "sequencer")
            setup = values["iq rate"], self._usable_hz(), int(values["iq length"])
            record = self._record(*setup)
            if values["iq average"]:
                record = (record + self._record(*setup)) / 2
            pairs = record.reshape(-1, 2)[:, :: -1 if values["swap"] else 1]
            self._results = {"volts": pairs * 0.223607}  # RMS volts
            return
        self._await_trigger("trigger", "gate", "sequencer", "list")
        receiver = self._begin()
        self._results = {"trace": self._swept(receiver, values["detector"] == "RMS")}
        if values["acp function"] == "ACP":
            powers = self._neighbours(
                receiver, values["acp carrier"], values["acp offset"], values["acp width"]
            )
            powers[1:] -= powers[0] if values["acp mode"] == "REL" else 0
            self._results["acp"] = powers

    def _measure_and_fetch(self, _: str) -> str | bytes:
        self._measure("")
        return self._memory("")

    def _memory(self, text: str) -> str | bytes:
        pairs = self._result("volts")
        if text:
            offset, count = map(int, Numbers(Number(0, 0, len(pairs), 1)).parse(text)[:2])
            if not 0 < count <= len(pairs) - offset:
                raise Rejected(-222)
            pairs = pairs[offset : offset + count]
        return self._formatted((pairs if self.values["iq order"] == "IQP" else pairs.T).ravel())
