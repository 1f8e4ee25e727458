"""An emulated Keysight N5182B."""

import re
from typing import Any

import numpy as np

from instruments.emulators.generator import CORRECTIONS, STRAYS, File, GeneratorEmulator
from instruments.emulators.scpi import Handler
from instruments.emulators.scpi_values import (
    Choice,
    Leavable,
    Number,
    Rejected,
    Settings,
    Switch,
    quoted,
)
from instruments.waveform import Array

_ARB = "[:SOURce]:RADio:ARB"
_MARKERS = Choice("NONE|M1|M2|M3|M4")
_IN_HEADER: Leavable = {
    "scaling": (f"{_ARB}:RSCaling", Number(70, 1, 100), 100.0),
    "noise": (f"{_ARB}:NOISe[:STATe]", Switch(False), True),
    "baseband offset": (f"{_ARB}:BASeband:FREQuency:OFFSet", Number(0, -80e6, 80e6), 3e6),
    "filter": (f"{_ARB}:FILTer[:STATe]", Switch(False), True),
    "blanking": (f"{_ARB}:MDEStination:PULSe", _MARKERS, "M2"),
    "alc hold": (f"{_ARB}:MDEStination:ALCHold", _MARKERS, "M1"),
    "alternate amplitude": (f"{_ARB}:MDEStination:AAMPlitude", _MARKERS, "M3"),
    "modulator attenuation": (f"{_ARB}:IQ:MODulation:ATTen:AUTO", Switch(True), False),
}
"""A waveform's header holds these, and an upload takes them from the waveform before it."""
_RELATIVE_TO_DBM = 10.0
_UNSEARCHED_DB = 2.5


class KeysightGeneratorEmulator(GeneratorEmulator):
    name = "keysight generator"
    identity = "Keysight Technologies,N5182B,EMULATED,B.01.00"
    no_error = '+0,"No error"'
    settings: Settings = {  # noqa: RUF012
        "output": (":OUTPut[:STATe]", Switch(False)),
        "modulation": (":OUTPut:MODulation[:STATe]", Switch(True)),
        "arb": ("[:SOURce]:RADio:ARB[:STATe]", Switch(False)),
        "iq": ("[:SOURce]:DM:STATe", Switch(False)),
        "rate": ("[:SOURce]:RADio:ARB:SCLock:RATE", Number(200e6, 1e3, 200e6, 1e-3)),
        "frequency": ("[:SOURce]:FREQuency[:CW]", Number(6e9, 9e3, 6e9, 0.01)),
        "power": ("[:SOURce]:POWer[:LEVel][:IMMediate][:AMPLitude]", Number(-144, -144, 30, 0.01)),
        "alc": ("[:SOURce]:POWer:ALC[:STATe]", Switch(True)),
        "reference": ("[:SOURce]:POWer:ALC:SEARch:REFerence", Choice("FIXed|RMS|MODulated")),
    }
    strays = (
        STRAYS
        | _IN_HEADER
        | {
            "search": ("[:SOURce]:POWer:ALC:SEARch", Switch(True), False),
            "relative level": ("[:SOURce]:POWer:REFerence:STATe", Switch(False), True),
            "relative frequency": ("[:SOURce]:FREQuency:REFerence:STATe", Switch(False), True),
            "level sweep": ("[:SOURce]:POWer:MODE", Choice("FIXed|LIST"), "LIST"),
            "frequency sweep": ("[:SOURce]:FREQuency:MODE", Choice("CW|LIST"), "LIST"),
            "attenuator": ("[:SOURce]:POWer:ATTenuation:AUTO", Switch(True), False),
            "iq source": ("[:SOURce]:DM:SOURce", Choice("INTernal|EXTernal|SUM"), "EXT"),
            "swap": ("[:SOURce]:DM:POLarity[:ALL]", Choice("NORMal|INVert"), "INV"),
            "iq impairments": ("[:SOURce]:DM:IQADjustment[:STATe]", Switch(False), True),
            "phase noise": ("[:SOURce]:RADio:PHASe:NOISe[:STATe]", Switch(False), True),
            "trigger": (f"{_ARB}:TRIGger:TYPE", Choice("CONTinuous|SINGle|GATE"), "SING"),
            "continuous": (
                f"{_ARB}:TRIGger:TYPE:CONTinuous[:TYPE]",
                Choice("FREE|TRIGger|RESet"),
                "TRIG",
            ),
        }
    )
    corrections = CORRECTIONS | {
        "equalizer": ("[:SOURce]:DM:INTernal:EQUalization:FILTer:STATe", Switch(False), True),
        "external levelling": ("[:SOURce]:POWer:ALC:SOURce", Choice("INTernal|DIODe"), "DIOD"),
    }

    def preset(self) -> None:
        super().preset()
        self._header: dict[str, Any] = {}
        self._searched_at: tuple[float, float] | None = None

    def leave(self, name: str) -> None:
        super().leave(name)
        if name in _IN_HEADER:
            self._header[name] = self.values[name]

    def assign(self, name: str, value: Any) -> None:
        if name == "arb" and value != self.values["arb"]:  # the modulator follows a change
            super().assign(name, value)
            name = "iq"
        super().assign(name, value)

    def commands(self) -> dict[str, Handler]:
        return {
            ":MMEMory:DATA": self._store,
            ":MEMory:DATA": self._store,
            ":MEMory:DELete[:NAME]": lambda text: self._delete(quoted(text)[0].upper()),
            "[:SOURce]:RADio:ARB:HEADer:RMS": self._state_rms,
            "[:SOURce]:RADio:ARB:HEADer:RMS?": (
                lambda text: f"{self._file(quoted(text)[0].upper()).stated_rms or 0:+.8E}"
            ),
            "[:SOURce]:RADio:ARB:WAVeform": self._select,
            "[:SOURce]:RADio:ARB:WAVeform?": lambda _: f'"{self.selected}"',
            "[:SOURce]:POWer:ALC:SEARch": self._search,
            ":OUTPut:PROTection:CLEar": lambda _: setattr(self, "tripped", False),
            ":STATus:QUEStionable:POWer:CONDition?": (
                lambda _: f"+{self.tripped + 2 * self.unlevelled}"
            ),
        }

    def _store(self, text: str) -> None:
        name, data = quoted(text)[0].upper(), self.block()
        if not re.fullmatch(r"WFM1:\w{1,23}", name) or not text.endswith(","):
            raise Rejected(-224)
        if len(data) % 8 or len(data) < 4 * 60:
            raise Rejected(-161)
        octets = np.frombuffer(data, np.uint8)
        words = octets[0::2].view(np.int8).astype(np.float32) * 256 + octets[1::2]
        self.files[name] = File(words.view(np.complex64) / 32767)
        self.uploads += 1

    def _state_rms(self, text: str) -> None:
        name, value = quoted(text)
        rms = None if value.upper().startswith("UNSP") else Number(0, 0, 1.414).parse(value)
        self._file(name.upper()).stated_rms = rms

    def _select(self, text: str) -> None:
        name = quoted(text)[0].upper()
        self._file(name)
        self.selected = name
        self.values |= self._header

    def _search(self, text: str) -> None:
        if text.upper() != "ONCE":
            self.values["search"] = self.parse("search", text)
        elif self.values["alc"]:
            raise Rejected(-221)
        elif self.values["output"]:  # with RF off it does nothing, and says nothing
            self._searched_at = self.values["power"], self.values["frequency"]

    def changed(self) -> None:
        values, envelope = self.values, None
        if values["output"] and values["modulation"] and values["arb"] and values["iq"]:
            file = self.files[self.selected]
            if values["alc"] or values["reference"] == "MOD":
                reference = _rms(file.samples)
            elif values["reference"] == "RMS":
                reference = file.stated_rms or _rms(_without_gaps(file.samples))
            else:
                reference = 0.5 / (values["scaling"] / 100)
            envelope = file.samples / (reference or 1.0)
        searched = values["search"] or self._searched_at == (values["power"], values["frequency"])
        levelled = values["alc hold"] == "NONE" if values["alc"] else searched
        level_dbm = values["power"] + _RELATIVE_TO_DBM * values["relative level"]
        self._radiate(envelope, level_dbm + (0.0 if levelled else _UNSEARCHED_DB))


def _rms(samples: Array) -> float:
    return float(np.sqrt(np.mean(np.abs(samples) ** 2, dtype=float))) if samples.size else 0.0


def _without_gaps(samples: Array) -> Array:
    """Leave out every run of more than two zeros."""
    zero = samples == 0
    middle = zero & np.roll(zero, 1) & np.roll(zero, -1)
    return samples[~(middle | np.roll(middle, 1) | np.roll(middle, -1))]
