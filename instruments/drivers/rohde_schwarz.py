"""R&S SMW and SMBV generators (path A), and FSW and FSV analyzers."""

import math
from collections.abc import Callable

import numpy as np

from instruments.drivers.scpi import ScpiInstrument
from instruments.drivers.spectrum import TOO_WIDE, SignalAnalyzer
from instruments.drivers.state import Setting, Table
from instruments.errors import InputError
from instruments.formats import wv
from instruments.interfaces import Aclr, Capture, Leftover, Level, Trace, Tuning
from instruments.permits import Permit

_FILE = "/var/user/uwofdm_testbench.wv"
_CHANNEL = "UWOFDM_IQ"
_HEADROOM_DB = 1.0
_TOO_FAST = "Lower the sample rate."
_RMS_VOLTS_AT_0_DBM = math.sqrt(50 * 1e-3)

GENERATOR: Table = (
    Setting("level offset", "SOUR1:POW:OFFS", "0", users=True),
    Setting("user correction", "SOUR1:CORR:STAT", "OFF", users=True),
    Setting("frequency response correction", "SOUR1:CORR:FRES:RF:USER:STAT", "OFF", users=True),
    Setting("power control by a sensor", "SOUR1:POW:SPC:STAT", "OFF", users=True),
    Setting("digital predistortion", "SOUR1:IQ:DPD:STAT", "OFF", users=True),
    Setting("digital Doherty", "SOUR:IQ:DOH:STAT", "OFF", users=True),
    Setting("frequency offset", "SOUR1:FREQ:OFFS", "0", users=True),
    Setting("frequency multiplier", "SOUR1:FREQ:MULT", "1", users=True),
    Setting("route of baseband B", "SOUR2:BB:ROUT", "B", users=True),
    Setting("system configuration", "SCON:MODE", "STAN", users=True),
    Setting("stream B at RF A", "SCON:OUTP:MAPP:RF1:STR2:STAT", "OFF", users=True),
    Setting("RF ports alignment", "SCON:RFAL:STAT", "OFF", users=True),
    Setting("external frontend", "SOUR1:EFR:CONN:STAT", "OFF", users=True),
    Setting("oscillator coupling", "SOUR1:FREQ:LOSC:MODE", "INT|COUP|BOFF", users=True),
    Setting("power unit", "UNIT:POW", "DBM"),
    Setting("frequency sweep", "SOUR1:FREQ:MODE", "CW|FIX"),
    Setting("level sweep", "SOUR1:POW:MODE", "CW|FIX"),
    Setting("attenuator mode", "OUTP1:AMOD", "AUTO"),
    Setting("level as EMF", "SOUR1:POW:EMF:STAT", "OFF"),
    Setting("level behaviour", "SOUR1:POW:LBEH", "AUTO"),
    Setting("levelling mode", "SOUR1:POW:ALC:STAT", "AUTO"),
    Setting("digital attenuation", "SOUR1:POW:ATT:DIG", "0"),
    Setting("amplitude modulation", "SOUR1:AM:STAT", "OFF"),
    Setting("second amplitude modulation", "SOUR1:AM2:STAT", "OFF"),
    Setting("frequency modulation", "SOUR1:FM:STAT", "OFF"),
    Setting("second frequency modulation", "SOUR1:FM2:STAT", "OFF"),
    Setting("phase modulation", "SOUR1:PM:STAT", "OFF"),
    Setting("second phase modulation", "SOUR1:PM2:STAT", "OFF"),
    Setting("pulse modulation", "SOUR1:PULM:STAT", "OFF"),
    Setting("I/Q source", "SOUR1:IQ:SOUR", "BAS"),
    Setting("I/Q wideband mode", "SOUR1:IQ:WBST", "ON", routine=True),
    Setting("I/Q swap", "SOUR1:IQ:SWAP:STAT", "OFF"),
    Setting("analog I/Q impairments", "SOUR1:IQ:IMP:STAT", "OFF"),
    Setting("digital I/Q impairments", "SOUR:BB:IMP:RF1:STAT", "OFF"),
    Setting("added noise", "SOUR1:AWGN:STAT", "OFF"),
    Setting("added phase noise", "SOUR1:NOIS:PHAS:STAT", "OFF"),
    Setting("impulsive noise", "SOUR1:NOIS:IMP:STAT", "OFF"),
    Setting("fading", "SOUR1:FSIM:STAT", "OFF"),
    Setting("external baseband input", "SOUR1:BBIN:STAT", "OFF"),
    Setting("route of baseband A", "SOUR1:BB:ROUT", "A"),
    Setting("stream A at RF A", "SCON:OUTP:MAPP:RF1:STR1:STAT", "ON"),
    Setting("stream frequency offset", "SCON:OUTP:MAPP:STR1:FOFF", "0"),
    Setting("baseband frequency offset", "SOUR1:BB:FOFF", "0"),
    Setting("baseband gain", "SOUR1:BB:PGA", "0"),
    Setting("ARB mode", "SOUR1:BB:ARB:MODE", "STAN"),
    Setting("power ramping", "SOUR1:BB:ARB:PRAM", "OFF"),
    Setting("notch filter", "SOUR1:BB:ARB:NOTC", "OFF"),
    Setting("clock source", "SOUR1:BB:ARB:CLOC:SOUR", "INT"),
    Setting("trigger mode", "SOUR1:BB:ARB:TRIG:SEQ", "AUTO", required=True),
)

_INPUT: Table = (
    Setting("reference level offset", "DISP:WIND:TRAC:Y:SCAL:RLEV:OFFS", "0", users=True),
    Setting("selected transducer factor", "CORR:TRAN:STAT", "OFF", users=True),
    Setting("active transducer factors", "CORR:TRAN:ACT", "", users=True),
    Setting("frequency response correction", "CORR:FRES:USER:STAT", "OFF", users=True),
    Setting("external preamplifier", "INP:EGA:STAT", "OFF", users=True),
    Setting("input impedance", "INP:IMP", "50", users=True),
    Setting("frequency offset", "FREQ:OFFS", "0", users=True),
    Setting("external mixer", "MIX:STAT", "OFF", users=True),
    Setting("input", "INP:SEL", "RF"),
    Setting("input connector", "INP:CONN", "RF"),
    Setting("calibrator", "DIAG:SERV:INP", "RF"),
    Setting("sequencer", "SYST:SEQ", "OFF"),
    Setting("electronic attenuator", "INP:EATT:STAT", "OFF"),
    Setting("automatic attenuation", "INP:ATT:AUTO", "ON"),
    Setting("preamplifier", "INP:GAIN:STAT", "OFF"),
    Setting("trigger", "TRIG:SOUR", "IMM"),
    Setting("continuous sweep", "INIT:CONT", "OFF", routine=True, required=True),
)
ANALYZER: dict[str, Table] = {
    _CHANNEL: (
        *_INPUT,
        Setting("I/Q swap", "SWAP", "OFF"),
        Setting("I/Q averaging", "TRAC:IQ:AVER", "OFF"),
        Setting("I/Q gate", "TRAC:IQ:EGAT", "OFF"),
        Setting("sample order", "TRAC:IQ:DATA:FORM", "IQP", routine=True, required=True),
    ),
    "SAN": (
        *_INPUT,
        Setting("normalization", "CORR:STAT", "OFF", users=True),
        Setting("sweep mode", "SWE:MODE", "AUTO"),
        Setting("resolution filter", "BAND:TYPE", "NORM"),
        Setting("automatic video bandwidth", "BAND:VID:AUTO", "ON"),
        Setting("smoothing", "DISP:WIND:TRAC:SMO", "OFF"),
        Setting("level axis", "DISP:WIND:TRAC:Y:SPAC", "LOG"),
        Setting("power unit", "UNIT:POW", "DBM"),
        Setting("trace mode", "DISP:WIND:TRAC:MODE", "WRIT"),
        Setting("trace mathematics", "CALC:MATH:STAT", "OFF"),
        Setting("gate", "SWE:EGAT", "OFF"),
        Setting("noise cancellation", "POW:NCOR", "OFF"),
        Setting("detector", "DET", "RMS", routine=True, required=True),
    ),
}
"""By channel."""
_ACLR: Table = (
    Setting("carrier weighting", "POW:ACH:FILT:STAT:CHAN1", "OFF"),
    Setting("adjacent weighting", "POW:ACH:FILT:STAT:ACH", "OFF"),
    Setting("power hold", "CALC:MARK:FUNC:POW:MODE", "WRIT"),
    Setting("power per hertz", "CALC:MARK:FUNC:POW:RES:PHZ", "OFF"),
    Setting("measured trace", "POW:TRAC", "1"),
    Setting("ACLR mode", "POW:ACH:MODE", "REL", routine=True, required=True),
)


class RohdeSchwarzGenerator(ScpiInstrument):
    role = "source"
    family = "an R&S SMW or SMBV generator"
    identity_pattern = r"Rohde ?& ?Schwarz, *(SMW|SMBV|SMM)"

    def leftovers(self) -> list[Leftover]:
        return self._state.leftovers(GENERATOR)

    def load(self, permit: Permit) -> Level:
        permit.check(self)
        drive = permit.drive
        self._state.enforce(GENERATOR)
        if self._known.get("drive") is not drive:
            self._known.clear()
            encoded = wv.encode(drive.waveform, headroom_db=drive.overshoot_db + _HEADROOM_DB)
            self._write("SOUR1:BB:ARB:STAT OFF")
            self._write(f"MMEM:DATA '{_FILE}',", encoded.payload)
            self._settle("the upload", _TOO_FAST)
            self._write(f"SOUR1:BB:ARB:WAV:SEL '{_FILE}'")
            self._settle("selecting the waveform", _TOO_FAST)
            points = self._number("SOUR1:BB:ARB:WAV:POIN?")
            if points != drive.waveform.samples.size * encoded.repeats:
                raise self._fault(f"holds {points:g} samples, which is not what was sent.")
            self._known["drive"] = drive
        if _FILE.removesuffix(".wv") not in self._query("SOUR1:BB:ARB:WAV:SEL?"):
            raise self._fault("has another waveform selected. See that no one else is using it.")
        self._set("SOUR1:BB:ARB:CLOC", drive.waveform.rate_hz, 0.01, _TOO_FAST)
        self._choose("SOUR1:BB:ARB:STAT", "ON")
        self._choose("SOUR1:IQ:STAT", "ON")
        self._set("SOUR1:FREQ", permit.frequency_hz, 0.01)
        power_dbm = self._set("SOUR1:POW", round(permit.power_dbm, 2), 0.021)
        self._settle("starting playback")
        peak_dbm = self._number("SOUR1:POW:PEP?")
        # POW? does not show when this limit is cutting the output.
        cap_dbm = self._number("SOUR1:POW:LIM?")
        if cap_dbm < peak_dbm:
            raise self._fault(
                f"is limited to {cap_dbm:g} dBm, below the waveform's peaks of {peak_dbm:g} dBm. "
                "Lower the drive, or raise the limit on the generator if that is safe."
            )
        return Level(power_dbm, max(peak_dbm, power_dbm + drive.crest_db))

    def switch_on(self, permit: Permit) -> None:
        permit.check(self)
        self._write("OUTP1 ON")

    def verify(self) -> None:
        self._settle("switching RF on")
        if self._number("OUTP1:PROT:TRIP?") != 0:
            raise self._fault("tripped its output protection. Check the wiring, then reset it.")
        if self._number("OUTP1?") != 1:
            raise self._fault("has RF off where it should be on. Look at its screen.")

    def switch_off(self) -> None:
        self._choose("OUTP1", "OFF")


class RohdeSchwarzAnalyzer(SignalAnalyzer):
    family = "an R&S FSW or FSV analyzer"
    identity_pattern = r"Rohde ?& ?Schwarz, *(FSW|FSV|FPS)"
    overload_register = "STAT:QUES:POW"
    overload_bits = 1 | 4 | 8
    highest_range_dbm = 30.0
    preselector = Setting("preselector", "INP:FILT:YIG", "OFF")
    preselected_above_hz = 7e9

    def leftovers(self) -> list[Leftover]:
        """Of our channel, if it is there, and of the spectrum channel, from which it inherits."""
        found = []
        if _CHANNEL in self._query("INST:LIST?"):
            self._select(_CHANNEL)
            found += self._state.leftovers(ANALYZER[_CHANNEL])
        self._select("SAN")
        found += self._state.leftovers(ANALYZER["SAN"] + _ACLR)
        self._lacks.clear()  # another measurement may have hidden a setting
        return list(dict.fromkeys(found))

    def configure(self, tuning: Tuning, samples: int) -> None:
        self._enter(_CHANNEL, tuning)
        self._bypass_preselector(tuning)
        record = (tuning.rate_hz, tuning.bandwidth_hz, samples)
        if self._known.get("record") != record:
            self._known["rate"] = self._set("TRAC:IQ:SRAT", tuning.rate_hz, 1.0, TOO_WIDE)
            usable_hz = self._number("TRAC:IQ:BWID?")
            if usable_hz < tuning.bandwidth_hz:
                raise InputError(
                    f"The analyzer records {usable_hz / 1e6:g} MHz, not "
                    f"{tuning.bandwidth_hz / 1e6:g} MHz. {TOO_WIDE}"
                )
            self._set("TRAC:IQ:RLEN", samples, remedy="Use a shorter frame.")
            self._known["record"] = record
        self._settle("setting up the capture")

    def capture(self) -> Capture:
        if "record" not in self._known:
            raise InputError("The analyzer is not set up. Call configure() before capture().")
        rate_hz, samples = self._known["rate"], self._known["record"][-1]
        overloaded = self._measure()
        volts = self._floats("TRAC:IQ:DATA:MEM?", 2 * samples, 2 * samples)
        return Capture(volts.view(np.complex64) / _RMS_VOLTS_AT_0_DBM, rate_hz, overloaded)

    def set_up_sweep(self, tuning: Tuning, resolution_hz: float) -> Callable[[], Trace]:
        self._enter("SAN", tuning)
        return self._set_up_trace(tuning, resolution_hz)

    def set_up_aclr(
        self, tuning: Tuning, channel_hz: float, offset_hz: float
    ) -> Callable[[], Aclr]:
        self._enter("SAN", tuning)
        self._write("CALC:MARK:FUNC:POW:SEL ACP")
        self._set("POW:ACH:TXCH:COUN", 1)
        self._set("POW:ACH:ACP", 1)
        self._set("POW:ACH:BWID", channel_hz, 1.0)
        self._set("POW:ACH:BWID:ACH", channel_hz, 1.0)
        self._set("POW:ACH:SPAC", offset_hz, 1.0)
        self._state.enforce(_ACLR)
        self._write("POW:ACH:PRES ACP")
        self._settle("setting up the ACLR measurement")
        return self._fetch_aclr

    def _fetch_aclr(self) -> Aclr:
        overloaded = self._measure()
        carrier, lower, upper = self._numbers("CALC:MARK:FUNC:POW:RES? ACP", 3)[:3]
        return Aclr(carrier, -lower, -upper, overloaded)

    def _select(self, channel: str) -> None:
        self._known.clear()
        self._lacks.clear()
        if channel == "SAN":
            self._write("INST:SEL SAN")
        elif channel in self._query("INST:LIST?"):
            self._write(f"INST:SEL '{channel}'")
        else:
            self._write(f"INST:CRE:NEW IQ,'{channel}'")
        self._settle("the change of channel")

    def _enter(self, channel: str, tuning: Tuning) -> None:
        if self._known.get("channel") != channel:
            self._select(channel)
            self._write("FORM REAL,32")
            self._known["channel"] = channel
        self._state.enforce(ANALYZER[channel])
        self._set("FREQ:CENT", tuning.frequency_hz, 1.0)
        reference_dbm = min(max(math.ceil(tuning.range_dbm), -60), self.highest_range_dbm)
        self._set("DISP:WIND:TRAC:Y:SCAL:RLEV", reference_dbm, 0.1)
