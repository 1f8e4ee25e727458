"""An emulated R&S SMW200A."""

import math
import re
from typing import Any

import numpy as np

from instruments.emulators.generator import CORRECTIONS, STRAYS, File, GeneratorEmulator
from instruments.emulators.scpi import Handler
from instruments.emulators.scpi_values import (
    Choice,
    Number,
    Rejected,
    Settings,
    Switch,
    quoted,
)

_MAPPING = ":SCONfiguration:OUTPut:MAPPing"


class RohdeSchwarzGeneratorEmulator(GeneratorEmulator):
    name = "rs generator"
    identity = "Rohde&Schwarz,SMW200A,EMULATED,5.00"
    no_error = '0,"No error"'
    settings: Settings = {  # noqa: RUF012
        "output": (":OUTPut#[:STATe]", Switch(False)),
        "iq": ("[:SOURce#]:IQ:STATe", Switch(False)),
        "wideband": ("[:SOURce#]:IQ:WBSTate", Switch(False)),
        "arb": ("[:SOURce#]:BB:ARBitrary:STATe", Switch(False)),
        "rate": ("[:SOURce#]:BB:ARBitrary:CLOCk", Number(1e6, 400, 200e6, 1e-3)),
        "frequency": ("[:SOURce#]:FREQuency[:CW]", Number(1e9, 100e3, 12.75e9, 1e-3)),
        "power": ("[:SOURce#]:POWer[:LEVel][:IMMediate][:AMPLitude]", Number(-30, -145, 30, 0.01)),
        "limit": ("[:SOURce#]:POWer:LIMit[:AMPLitude]", Number(30, -145, 30)),
    }
    strays = STRAYS | {
        "level sweep": ("[:SOURce#]:POWer:MODE", Choice("CW|SWEep"), "SWE"),
        "frequency sweep": ("[:SOURce#]:FREQuency:MODE", Choice("CW|SWEep|LIST"), "LIST"),
        "attenuator": (":OUTPut#:AMODe", Choice("AUTO|FIXed|MANual"), "FIX"),
        "emf": ("[:SOURce#]:POWer:EMF:STATe", Switch(False), True),
        "level behaviour": ("[:SOURce#]:POWer:LBEHaviour", Choice("AUTO|UNINterrupted"), "UNIN"),
        "phase noise": ("[:SOURce#]:NOISe:PHASenoise[:STATe]", Switch(False), True),
        "stream": (f"{_MAPPING}:RF#:STReam#:STATe", Switch(True), False),
        "stream offset": (f"{_MAPPING}:STReam#:FOFFset", Number(0, -60e6, 60e6), -2e6),
        "arb mode": ("[:SOURce#]:BB:ARBitrary:MODE", Choice("STANdard|ESTReaming"), "ESTR"),
        "ramping": ("[:SOURce#]:BB:ARBitrary:PRAMp[:STATe]", Switch(False), True),
        "alc mode": ("[:SOURce#]:POWer:ALC[:STATe]", Choice("AUTO|OFF"), "OFF"),
        "digital attenuation": (
            "[:SOURce#]:POWer:ATTenuation:DIGital",
            Number(0, -3.522, 80),
            -3.0,
        ),
        "iq source": ("[:SOURce#]:IQ:SOURce", Choice("BASeband|ANALog"), "ANAL"),
        "swap": ("[:SOURce#]:IQ:SWAP[:STATe]", Switch(False), True),
        "iq impairments": ("[:SOURce#]:IQ:IMPairment[:STATe]", Switch(False), True),
        "digital impairments": ("[:SOURce]:BB:IMPairment:RF#:STATe", Switch(False), True),
        "noise": ("[:SOURce#]:AWGN:STATe", Switch(False), True),
        "impulses": ("[:SOURce#]:NOISe:IMPulsive[:STATe]", Switch(False), True),
        "fading": ("[:SOURce#]:FSIMulator[:STATe]", Switch(False), True),
        "baseband input": ("[:SOURce#]:BBIN:STATe", Switch(False), True),
        "route": ("[:SOURce#]:BB:ROUTe", Choice("A|B"), "B"),
        "baseband offset": ("[:SOURce#]:BB:FOFFset", Number(0, -60e6, 60e6), 3e6),
        "baseband gain": ("[:SOURce#]:BB:PGAin", Number(0, -50, 50), -4.0),
        "notch": ("[:SOURce#]:BB:ARBitrary:NOTCh", Switch(False), True),
        "clock": ("[:SOURce#]:BB:ARBitrary:CLOCk:SOURce", Choice("INTernal|ELCLock"), "ELCL"),
        "trigger": (
            "[:SOURce#]:BB:ARBitrary[:TRIGger]:SEQuence",
            Choice("AUTO|AAUTo|ARETrigger|SINGle"),
            "SING",
        ),
    }
    corrections = CORRECTIONS | {
        "equalizer": ("[:SOURce#]:CORRection:FRESponse:RF:USER[:STATe]", Switch(False), True),
        "sensor loop": ("[:SOURce#]:POWer:SPC:STATe", Switch(False), True),
        "dpd": ("[:SOURce#]:IQ:DPD:STATe", Switch(False), True),
        "doherty": ("[:SOURce]:IQ:DOHerty:STATe", Switch(False), True),
        "other route": (":SOURce2:BB:ROUTe", Choice("B|A|AB"), "AB"),
        "other stream": (f"{_MAPPING}:RF#:STReam2:STATe", Switch(False), True),
        "configuration": (":SCONfiguration:MODE", Choice("STANdard|ADVanced|GNSS"), "GNSS"),
        "alignment": (":SCONfiguration:RFALignment:STATe", Switch(False), True),
        "frontend": ("[:SOURce#]:EFRontend:CONNection:STATe", Switch(False), True),
        "oscillator": ("[:SOURce#]:FREQuency:LOSCillator:MODE", Choice("INTernal|EXTernal"), "EXT"),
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
        self.files[_wv_name(text)] = File(words.view(np.complex64) / 32767, *levels, rate_hz)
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
        return f"{self._in_unit(round(self.values['power'] + 20 * math.log10(crest), 2)):.6g}"

    def changed(self) -> None:
        values, envelope = self.values, None
        if values["output"] and values["arb"] and values["iq"]:
            file = self.files[self.selected]
            envelope = file.samples / (file.stated_rms or 1.0)  # it trusts the tag
            if not values["wideband"]:  # the modulator's response then slopes
                sloped = envelope + 0.02j * (np.roll(envelope, 1) - np.roll(envelope, -1))
                envelope = sloped * (np.linalg.norm(envelope) / (np.linalg.norm(sloped) or 1.0))
        digital_db = values["baseband gain"] - values["digital attenuation"]
        self._radiate(envelope, values["power"] + digital_db, values["limit"])


def _wv_name(text: str) -> str:
    return quoted(text)[0].removesuffix(".wv") + ".wv"
