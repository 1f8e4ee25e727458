"""Emulated vector generators: a Keysight N5182B and an R&S SMW200A."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from instruments.emulators.faults import Faults
from instruments.emulators.path import RfPath
from instruments.emulators.scpi import (
    Choice,
    Handler,
    Number,
    Rejected,
    ScpiEmulator,
    Settings,
    Switch,
    quoted,
)
from instruments.waveform import Array, Waveform

_LEVELLED_UP_TO_DBM = 24.0


@dataclass(eq=False)
class _File:
    samples: Array
    """Full scale is 1."""
    stated_rms: float | None = None
    stated_peak: float = 1.0
    rate_hz: float = 0.0


class _Generator(ScpiEmulator):
    clock_ppm = 1.2

    def __init__(self, path: RfPath, faults: Faults | None = None) -> None:
        self.files: dict[str, _File] = {}
        self.selected = ""
        self.uploads = 0
        self.tripped = False
        """Set this to act as if reverse power had tripped the output's protection."""
        self.unlevelled = False
        super().__init__(path, faults)

    def assign(self, name: str, value: Any) -> None:
        if name == "arb" and value and self.selected not in self.files:
            raise Rejected(-221)
        super().assign(name, value)

    def _file(self, name: str) -> _File:
        if name not in self.files:
            raise Rejected(-256)
        return self.files[name]

    def _delete(self, name: str) -> None:
        self._file(name)
        if name == self.selected and self.values["arb"]:
            raise Rejected(-221)
        del self.files[name]

    def _radiate(self, envelope: Array | None, level_dbm: float) -> None:
        """With RF on and nothing to modulate it, out comes a plain carrier."""
        self.unlevelled = False
        if not self.values["output"] or self.tripped:
            self.path.switch_off()
            return
        samples = (np.ones(64) if envelope is None else envelope) * 10 ** (level_dbm / 20)
        self.unlevelled = bool(np.abs(samples).max() > 10 ** (_LEVELLED_UP_TO_DBM / 20))
        waveform = Waveform(samples, self.values["rate"])
        self.path.emit(waveform, self.values["frequency"], self.clock_ppm)


class KeysightGeneratorEmulator(_Generator):
    name = "keysight generator"
    identity = "Keysight Technologies,N5182B,EMULATED,B.01.00"
    no_error = '+0,"No error"'
    settings: Settings = {  # noqa: RUF012
        "output": (":OUTPut[:STATe]", Switch(False)),
        "modulation": (":OUTPut:MODulation[:STATe]", Switch(True)),
        "arb": ("[:SOURce]:RADio:ARB[:STATe]", Switch(False)),
        "rate": ("[:SOURce]:RADio:ARB:SCLock:RATE", Number(200e6, 1e3, 200e6, 1e-3)),
        "scaling": ("[:SOURce]:RADio:ARB:RSCaling", Number(70, 1, 100)),
        "frequency": ("[:SOURce]:FREQuency[:CW]", Number(6e9, 9e3, 6e9, 0.01)),
        "power": ("[:SOURce]:POWer[:LEVel][:IMMediate][:AMPLitude]", Number(-144, -144, 30, 0.01)),
        "offset": ("[:SOURce]:POWer[:LEVel][:IMMediate]:OFFSet", Number(0, -200, 200)),
        "alc": ("[:SOURce]:POWer:ALC[:STATe]", Switch(True)),
        "reference": ("[:SOURce]:POWer:ALC:SEARch:REFerence", Choice("FIXed|RMS|MODulated")),
    }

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
        self.files[name] = _File(words.view(np.complex64) / 32767)
        self.uploads += 1

    def _state_rms(self, text: str) -> None:
        name, value = quoted(text)
        rms = None if value.upper().startswith("UNSP") else Number(0, 0, 1.414).parse(value)
        self._file(name.upper()).stated_rms = rms

    def _select(self, text: str) -> None:
        name = quoted(text)[0].upper()
        self._file(name)
        self.selected = name

    def _search(self, text: str) -> None:
        Choice("ONCE|ON|OFF").parse(text)
        if self.values["alc"]:
            raise Rejected(-221)

    def changed(self) -> None:
        values, envelope = self.values, None
        if values["output"] and values["modulation"] and values["arb"]:
            file = self.files[self.selected]
            if values["alc"] or values["reference"] == "MOD":
                reference = _rms(file.samples)
            elif values["reference"] == "RMS":
                reference = file.stated_rms or _rms(_without_gaps(file.samples))
            else:
                reference = 0.5 / (values["scaling"] / 100)
            envelope = file.samples / (reference or 1.0)
        self._radiate(envelope, values["power"] - values["offset"])


class RohdeSchwarzGeneratorEmulator(_Generator):
    name = "rs generator"
    identity = "Rohde&Schwarz,SMW200A,EMULATED,5.00"
    no_error = '0,"No error"'
    settings: Settings = {  # noqa: RUF012
        "output": (":OUTPut#[:STATe]", Switch(False)),
        "iq": ("[:SOURce#]:IQ:STATe", Switch(False)),
        "arb": ("[:SOURce#]:BB:ARBitrary:STATe", Switch(False)),
        "rate": ("[:SOURce#]:BB:ARBitrary:CLOCk", Number(1e6, 400, 200e6, 1e-3)),
        "trigger": (
            "[:SOURce#]:BB:ARBitrary[:TRIGger]:SEQuence",
            Choice("AUTO|RETRigger|AAUTo|ARETrigger|SINGle"),
        ),
        "frequency": ("[:SOURce#]:FREQuency[:CW]", Number(1e9, 100e3, 6e9, 1e-3)),
        "power": ("[:SOURce#]:POWer[:LEVel][:IMMediate][:AMPLitude]", Number(-30, -145, 30, 0.01)),
        "offset": ("[:SOURce#]:POWer[:LEVel][:IMMediate]:OFFSet", Number(0, -100, 100)),
        "limit": ("[:SOURce#]:POWer:LIMit[:AMPLitude]", Number(30, -145, 30)),
    }

    def commands(self) -> dict[str, Handler]:
        waveform = "[:SOURce#]:BB:ARBitrary:WAVeform"
        return {
            ":MMEMory:DATA": self._store,
            f"{waveform}:DATA": self._store,
            f"{waveform}:DELete": lambda text: self._delete(_wv_name(text)),
            f"{waveform}:SELect": self._select,
            f"{waveform}:SELect?": lambda _: f'"{self.selected}"',
            f"{waveform}:POINts?": lambda _: str(self._file(self.selected).samples.size),
            "[:SOURce#]:BB:ARBitrary:TRIGger:RMODe?": (
                lambda _: "RUN" if self.values["arb"] else "STOP"
            ),
            "[:SOURce#]:POWer:PEP?": self._peak_envelope_power,
            ":OUTPut:ALL[:STATe]": lambda text: self.assign("output", Switch(False).parse(text)),
            ":OUTPut#:PROTection:TRIPped?": lambda _: str(int(self.tripped)),
        }

    def _store(self, text: str) -> None:
        data = self.block()
        start = re.search(rb"\{WAVEFORM-(\d+): ?#", data)
        if not data.startswith(b"{TYPE:") or not start or not text.endswith(","):
            raise Rejected(-161)
        size = int(start[1]) - 1
        body = data[start.end() : start.end() + size + 1]
        tags = dict(re.findall(rb"\{([A-Z ]+): ?([^{}]*)\}", data[: start.start()]))
        try:
            rms_db, peak_db = map(float, tags[b"LEVEL OFFS"].split(b","))
            levels = 10 ** (-rms_db / 20), 10 ** (-peak_db / 20)
            rate_hz = self.settings["rate"][1].parse(tags[b"CLOCK"].decode().strip())
        except (KeyError, ValueError, OverflowError):
            raise Rejected(-161) from None
        if size <= 0 or size % 4 or body[size:] != b"}":
            raise Rejected(-161)
        octets = np.frombuffer(body[:size], np.uint8)
        words = octets[1::2].view(np.int8).astype(np.float32) * 256 + octets[0::2]
        assert isinstance(rate_hz, float)
        self.files[_wv_name(text)] = _File(words.view(np.complex64) / 32767, *levels, rate_hz)
        self.uploads += 1

    def _select(self, text: str) -> None:
        self.values["rate"] = self._file(_wv_name(text)).rate_hz
        self.selected = _wv_name(text)

    def assign(self, name: str, value: Any) -> None:
        super().assign(name, value)
        self.values["iq"] |= name == "arb" and value

    def _peak_envelope_power(self, _: str) -> str:
        crest = 1.0
        if self.values["arb"]:
            file = self.files[self.selected]
            crest = file.stated_peak / (file.stated_rms or 1.0)
        return f"{self.values['power'] + 20 * math.log10(crest):.2f}"

    def changed(self) -> None:
        values, envelope = self.values, None
        if values["output"] and values["arb"] and values["iq"]:
            file = self.files[self.selected]
            running = values["trigger"] in ("AUTO", "RETR")
            envelope = file.samples * (running / (file.stated_rms or 1.0))  # it trusts the tag
        self._radiate(envelope, min(values["power"] - values["offset"], values["limit"]))


def _wv_name(text: str) -> str:
    return quoted(text)[0].removesuffix(".wv") + ".wv"


def _rms(samples: Array) -> float:
    return float(np.sqrt(np.mean(np.abs(samples) ** 2, dtype=float))) if samples.size else 0.0


def _without_gaps(samples: Array) -> Array:
    """Leave out every run of more than two zeros."""
    zero = samples == 0
    middle = zero & np.roll(zero, 1) & np.roll(zero, -1)
    return samples[~(middle | np.roll(middle, 1) | np.roll(middle, -1))]
