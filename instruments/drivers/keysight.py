"""Keysight MXG and EXG generators, and X-series analyzers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from instruments.drivers.scpi import ScpiInstrument
from instruments.drivers.spectrum import TOO_WIDE, USABLE_FRACTION, SignalAnalyzer
from instruments.drivers.state import Setting, Table
from instruments.errors import InputError
from instruments.formats import arb
from instruments.interfaces import Aclr, Capture, Leftover, Level, Trace, Tuning
from instruments.permits import Permit

_FILE = '"WFM1:UWOFDM_TESTBENCH"'
_PEAK_VOLTS_AT_0_DBM = math.sqrt(2 * 50 * 1e-3)
_MIXER_DBM = -10.0
_ATTENUATION_DB = 6, 50
"""Every model has this much. Without option FSA, an EXA or CXA has it in steps of 10 dB."""

GENERATOR: Table = (
    Setting("level offset", ":POW:OFFS", "0", users=True),
    Setting("user flatness correction", ":CORR:STAT", "OFF", users=True),
    Setting("equalization filter", ":DM:INT:EQU:FILT:STAT", "OFF", users=True),
    Setting("external levelling", ":POW:ALC:SOUR", "INT", users=True),
    Setting("frequency offset", ":FREQ:OFFS", "0", users=True),
    Setting("frequency multiplier", ":FREQ:MULT", "1", users=True),
    Setting("power unit", ":UNIT:POW", "DBM"),
    Setting("relative level", ":POW:REF:STAT", "OFF"),
    Setting("relative frequency", ":FREQ:REF:STAT", "OFF"),
    Setting("level sweep", ":POW:MODE", "FIX"),
    Setting("frequency sweep", ":FREQ:MODE", "CW|FIX"),
    Setting("automatic attenuator", ":POW:ATT:AUTO", "ON"),
    Setting("amplitude modulation", ":AM:STAT", "OFF"),
    Setting("second amplitude modulation", ":AM2:STAT", "OFF"),
    Setting("frequency modulation", ":FM:STAT", "OFF"),
    Setting("second frequency modulation", ":FM2:STAT", "OFF"),
    Setting("phase modulation", ":PM:STAT", "OFF"),
    Setting("second phase modulation", ":PM2:STAT", "OFF"),
    Setting("pulse modulation", ":PULM:STAT", "OFF"),
    Setting("I/Q source", ":DM:SOUR", "INT"),
    Setting("I/Q polarity", ":DM:POL", "NORM"),
    Setting("I/Q adjustments", ":DM:IQAD:STAT", "OFF"),
    Setting("added phase noise", ":RAD:PHAS:NOIS:STAT", "OFF"),
    Setting("real-time noise", ":RAD:ARB:NOIS:STAT", "OFF"),
    Setting("baseband frequency offset", ":RAD:ARB:BAS:FREQ:OFFS", "0"),
    Setting("modulation filter", ":RAD:ARB:FILT:STAT", "OFF"),
    Setting("trigger type", ":RAD:ARB:TRIG:TYPE", "CONT"),
    Setting("continuous trigger mode", ":RAD:ARB:TRIG:TYPE:CONT", "FREE"),
    Setting("RF blanking", ":RAD:ARB:MDES:PULS", "NONE"),
    Setting("ALC hold", ":RAD:ARB:MDES:ALCH", "NONE"),
    Setting("alternate amplitude", ":RAD:ARB:MDES:AAMP", "NONE"),
    Setting("automatic modulator attenuation", ":RAD:ARB:IQ:MOD:ATT:AUTO", "ON"),
    Setting("runtime scaling", ":RAD:ARB:RSC", "70", required=True),
)
_PLAYING: Table = (Setting("I/Q modulator", ":DM:STAT", "ON"),)
_BY_LOOP: Table = (Setting("levelling loop", ":POW:ALC", "ON", routine=True, required=True),)
_BY_SEARCH: Table = (
    Setting("levelling loop", ":POW:ALC", "OFF", routine=True, required=True),
    Setting("power search reference", ":POW:ALC:SEAR:REF", "RMS", routine=True, required=True),
    # A search needs RF on, so only the automatic one can level the output as it comes on.
    Setting("automatic power search", ":POW:ALC:SEAR", "ON", required=True),
)

_INPUT: Table = (
    Setting("external gain", ":CORR:SA:GAIN", "0", users=True),
    Setting("amplitude corrections", ":CORR:CSET:ALL:STAT", "OFF", users=True),
    Setting("input impedance", ":CORR:IMP", "50", users=True),
    Setting("frequency offset", ":FREQ:OFFS", "0", users=True),
    Setting("input", ":FEED", "RF"),
    Setting("calibrator", ":FEED:AREF", "OFF"),
    Setting("data source", ":FEED:DATA", "INP"),
    Setting("preamplifier", ":POW:GAIN", "OFF"),
    Setting("electronic attenuator", ":POW:EATT:STAT", "OFF"),
    Setting("continuous sweep", ":INIT:CONT", "OFF", routine=True, required=True),
    Setting("byte order", ":FORM:BORD", "SWAP", routine=True, required=True),
)
_SWEPT: Table = (
    *_INPUT,
    Setting("power unit", ":UNIT:POW", "DBM"),
    Setting("noise floor extension", ":CORR:NOIS:FLO", "OFF"),
    Setting("gate", ":SWE:EGAT", "OFF"),
)
ANALYZER: dict[str, Table] = {
    "WAV": (
        *_INPUT,
        Setting("I/Q trigger", ":TRIG:WAV:SOUR", "IMM"),
        Setting("IF filter", ":WAV:DIF:FILT:TYPE", "FLAT", routine=True),
        Setting("I/Q averaging", ":WAV:AVER:STAT", "OFF", routine=True, required=True),
    ),
    "SAN": (
        *_SWEPT,
        Setting("reference level offset", ":DISP:WIND:TRAC:Y:RLEV:OFFS", "0", users=True),
        Setting("sweep trigger", ":TRIG:SOUR", "IMM"),
        Setting("trace type", ":TRAC:TYPE", "WRIT"),
        Setting("detector", ":DET:TRAC", "AVER", routine=True, required=True),
        Setting("average type", ":AVER:TYPE", "RMS", routine=True, required=True),
    ),
    "ACP": (
        *_SWEPT,
        Setting("ACP trigger", ":TRIG:ACP:SOUR", "IMM", routine=True),
        Setting("ACP noise correction", ":ACP:CORR:NOIS", "OFF", routine=True),
        Setting("carrier weighting", ":ACP:CARR:LIST:FILT", "0", routine=True),
        Setting("offset weighting", ":ACP:OFFS:LIST:FILT", "0,0,0,0,0,0", routine=True),
        Setting("ACP method", ":ACP:METH", "IBW", routine=True, required=True),
        Setting("offset type", ":ACP:OFFS:OUT:TYPE", "CTOC", routine=True, required=True),
    ),
}
"""By measurement. Choosing one presets its own settings, so none of those is a leftover."""
_MODES = {"WAV": "BASIC", "SAN": "SA", "ACP": "SA"}


class KeysightGenerator(ScpiInstrument):
    role = "source"
    family = "a Keysight MXG or EXG generator"
    identity_pattern = r"(Keysight|Agilent)[^,]*, *N51\d\d"

    def __init__(self, address: str, *, alc: bool = False, **connection: Any) -> None:
        """The levelling loop can spike on idle periods, so it is off unless `alc` is set."""
        super().__init__(address, **connection)
        self._table = GENERATOR + (_BY_LOOP if alc else _BY_SEARCH)

    def leftovers(self) -> list[Leftover]:
        return self._state.leftovers(self._table)

    def load(self, permit: Permit) -> Level:
        permit.check(self)
        drive = permit.drive
        self._state.enforce(self._table)
        if self._known.get("drive") is not drive:
            self._known.clear()
            encoded = arb.encode(drive.waveform, headroom_db=drive.overshoot_db)
            self._write(":OUTP:MOD OFF")
            self._write(":RAD:ARB:STAT OFF")
            self._write(f":MMEM:DATA {_FILE},", encoded.payload)
            self._settle("the upload")
            # The generator's own figure leaves out runs of zeros, and the level rests on it.
            self._write(f":RAD:ARB:HEAD:RMS {_FILE},{encoded.rms:.8f}")
            self._write(f":RAD:ARB:WAV {_FILE}")
            self._settle("selecting the waveform")
            if not abs(self._number(f":RAD:ARB:HEAD:RMS? {_FILE}") / encoded.rms - 1) < 0.003:
                raise self._fault("did not keep the waveform's RMS, on which its level rests.")
            self._known["drive"] = drive
        if self._query(":RAD:ARB:WAV?").upper() != _FILE:
            raise self._fault("has another waveform selected. See that no one else is using it.")
        self._set(":RAD:ARB:SCL:RATE", drive.waveform.rate_hz, 0.01, "Lower the sample rate.")
        self._set(":FREQ", permit.frequency_hz, 0.01)
        power_dbm = self._set(":POW", round(permit.power_dbm, 2), 0.021)
        self._choose(":RAD:ARB:STAT", "ON")
        self._choose(":OUTP:MOD", "ON")
        self._settle("starting playback")
        # A waveform brings the settings in its header, which an upload takes from the last one.
        self._state.enforce(self._table + _PLAYING)
        rate_hz = self._number(":RAD:ARB:SCL:RATE?")
        if abs(rate_hz - drive.waveform.rate_hz) > 1:
            raise self._fault(f"changed to {rate_hz:g} S/s by itself.")
        return Level(power_dbm, power_dbm + drive.crest_db)

    def switch_on(self, permit: Permit) -> None:
        permit.check(self)
        self._write(":OUTP ON")

    def verify(self) -> None:
        self._settle("switching RF on")
        flags = int(self._number(":STAT:QUES:POW:COND?"))
        if flags & 1:
            raise self._fault("tripped on reverse power. Check the wiring, then reset it there.")
        if flags & 2:
            raise self._fault("is unlevelled. Lower the drive, or use less loss before the device.")
        if self._number(":OUTP?") != 1:
            raise self._fault("has RF off where it should be on. Look at its screen.")

    def switch_off(self) -> None:
        self._choose(":OUTP", "OFF")


class KeysightAnalyzer(SignalAnalyzer):
    family = "a Keysight X-series analyzer"
    identity_pattern = r"(Keysight|Agilent)[^,]*, *N90\d\d"
    overload_register = "STAT:QUES:INT"
    overload_bits = 16 | 32
    highest_range_dbm = _MIXER_DBM + _ATTENUATION_DB[1]
    preselector = Setting("preselector", ":POW:MW:PATH", "MPB|FULL")
    preselected_above_hz = 3.6e9

    def leftovers(self) -> list[Leftover]:
        """Each mode keeps its own settings, so this visits both and goes back."""
        first, found = self._query(":INST:SEL?").strip('"').upper(), []
        self._known.clear()
        for measurement in sorted(("WAV", "SAN"), key=lambda name: _MODES[name] == first):
            self._select(_MODES[measurement])
            found += self._state.leftovers(ANALYZER[measurement])
        if first not in _MODES.values():
            self._select(first)
        self._lacks.clear()  # another measurement may have hidden a setting
        return list(dict.fromkeys(found))

    def configure(self, tuning: Tuning, samples: int) -> None:
        self._enter("WAV", tuning)
        self._bypass_preselector(tuning)
        if self._known.get("record") != (tuning.rate_hz, samples):
            # Some firmware rejects :WAV:SRAT, so set the bandwidth and see what rate comes of it.
            bandwidth_hz = USABLE_FRACTION * tuning.rate_hz
            self._set(":WAV:DIF:BAND", bandwidth_hz, 1e-3 * bandwidth_hz, TOO_WIDE)
            time_s = samples / tuning.rate_hz
            self._set(":WAV:SWE:TIME", time_s, 0.01 * time_s, "Use a shorter frame.")
            self._known["record"] = (tuning.rate_hz, samples)
        self._settle("setting up the capture")

    def capture(self) -> Capture:
        if "record" not in self._known:
            raise InputError("The analyzer is not set up. Call configure() before capture().")
        nominal_hz, samples = self._known["record"]
        overloaded = self._measure()
        interval_s, mean_dbm, _, count = self._floats(":FETC:WAV1?", 7, 64)[:4].tolist()
        if not abs(count * interval_s * nominal_hz - samples) <= 0.02 * samples + 2:
            raise self._fault(f"recorded {count:g} samples {interval_s:g} s apart, not {samples}.")
        volts = self._floats(":FETC:WAV0?", 2 * int(count), 2 * int(count))
        # The interval comes in single precision, which would show as a clock offset.
        rate_hz = nominal_hz if abs(interval_s * nominal_hz - 1) < 2e-7 else 1 / interval_s
        heard = volts.view(np.complex64) / _PEAK_VOLTS_AT_0_DBM
        capture = Capture(heard, rate_hz, overloaded, self._known["range"])
        if not abs(10 * math.log10(capture.mean_power + 1e-30) - mean_dbm) <= 0.5:
            raise self._fault(
                f"measured {mean_dbm:.2f} dBm, which its samples do not add up to. Check that its "
                "input impedance is 50 ohm and that no correction is on."
            )
        return capture

    def set_up_sweep(self, tuning: Tuning, resolution_hz: float) -> Callable[[], Trace]:
        self._enter("SAN", tuning)
        return self._set_up_trace(tuning, resolution_hz)

    def set_up_aclr(
        self, tuning: Tuning, channel_hz: float, offset_hz: float
    ) -> Callable[[], Aclr]:
        self._enter("ACP", tuning)
        self._set(":ACP:CARR:LIST:BAND:INT", channel_hz, 1.0)
        self._write(":ACP:OFFS:LIST:STAT 1,0,0,0,0,0")
        for header, value in (("FREQ", offset_hz), ("BAND:INT", channel_hz)):
            self._write(f":ACP:OFFS:OUT:LIST:{header} " + ",".join([f"{value:.12g}"] * 6))
            if abs(self._number(f":ACP:OFFS:OUT:LIST:{header}?") - value) > 1:
                self._check_errors("setting the adjacent channels", "Measure a narrower signal.")
                raise self._fault(f"did not take {value:g} Hz for the adjacent channels.")
        self._settle("setting up the ACLR measurement")
        return self._fetch_aclr

    def _fetch_aclr(self) -> Aclr:
        overloaded = self._measure()
        values = self._floats(":FETC:ACP1?", 3, 256).tolist()
        if 3 < len(values) < 28:
            raise self._fault(f"gave {len(values)} ACP results, where 3 or at least 28 were due.")
        carrier, lower, upper = values if len(values) == 3 else (values[1], values[4], values[6])
        if min(carrier, lower, upper) <= -999:
            raise self._fault("gave no ACP result. Look at its screen.")
        return Aclr(carrier, -lower, -upper, overloaded)

    def _select(self, mode: str) -> None:
        self._choose(":INST:SEL", mode)
        self._settle("the change of mode")

    def _enter(self, measurement: str, tuning: Tuning) -> None:
        if self._known.get("measurement") != measurement:
            self._known.clear()
            self._lacks.clear()
            self._choose(":INST:SEL", _MODES[measurement])
            self._write(f":CONF:{measurement}")
            self._write(":FORM:DATA REAL,32")
            self._settle("the change of mode")
            self._known["measurement"] = measurement
        if self._state.enforce(ANALYZER[measurement]):
            self._known.pop("record", None)  # the rate depends on the filter
        self._set(":FREQ:CENT", tuning.frequency_hz, 1.0)
        least_db, most_db = _ATTENUATION_DB
        wanted_db = min(max(2 * math.ceil((tuning.range_dbm - _MIXER_DBM) / 2), least_db), most_db)
        coarse = self._known.get("coarse")
        if coarse or (actual_db := self._set(":POW:ATT", wanted_db, 9.0)) < wanted_db:
            actual_db, coarse = self._set(":POW:ATT", 10 * math.ceil(wanted_db / 10)), True
        self._known |= {"coarse": coarse, "range": _MIXER_DBM + actual_db}
