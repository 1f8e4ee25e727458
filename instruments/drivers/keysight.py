"""Keysight MXG and EXG generators, and X-series analyzers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from instruments.drivers.scpi import ScpiInstrument
from instruments.drivers.spectrum import TOO_WIDE, USABLE_FRACTION, SignalAnalyzer
from instruments.errors import InputError
from instruments.formats import arb
from instruments.interfaces import Aclr, Capture, Level, Trace, Tuning
from instruments.permits import Permit

_FILE = '"WFM1:UWOFDM_TESTBENCH"'
_RUNTIME_SCALING_PERCENT = 70
_PEAK_VOLTS_AT_0_DBM = math.sqrt(2 * 50 * 1e-3)
_MIXER_DBM = -10.0


class KeysightGenerator(ScpiInstrument):
    role = "source"
    family = "a Keysight MXG or EXG generator"
    identity_pattern = r"(Keysight|Agilent)[^,]*, *N51\d\d"

    def __init__(self, address: str, *, alc: bool = False, **connection: Any) -> None:
        """The levelling loop can spike on idle periods, so it is off unless `alc` is set."""
        super().__init__(address, **connection)
        self._alc = alc

    def load(self, permit: Permit) -> Level:
        permit.check(self)
        drive = permit.drive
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
        self._set(":RAD:ARB:RSC", _RUNTIME_SCALING_PERCENT)
        self._set(":FREQ", permit.frequency_hz, 0.01)
        if self._number(":POW:OFFS?") != 0:
            raise self._fault("has a level offset. Set it to 0, and state losses as losses.")
        self._choose(":POW:ALC", "ON" if self._alc else "OFF")
        power_dbm = self._set(":POW", round(permit.power_dbm, 2), 0.021)
        self._choose(":RAD:ARB:STAT", "ON")
        self._choose(":OUTP:MOD", "ON")
        if not self._alc:
            self._choose(":POW:ALC:SEAR:REF", "RMS")
            self._write(":POW:ALC:SEAR ONCE")
        self._settle("starting playback")
        # Starting playback can bring back what a stored header says.
        rate_hz, scaling = self._number(":RAD:ARB:SCL:RATE?"), self._number(":RAD:ARB:RSC?")
        if abs(rate_hz - drive.waveform.rate_hz) > 1 or scaling != _RUNTIME_SCALING_PERCENT:
            raise self._fault(f"changed to {rate_hz:g} S/s and {scaling:g} % scaling by itself.")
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

    def configure(self, tuning: Tuning, samples: int) -> None:
        self._enter("BASIC", "WAV", tuning)
        if self._known.get("record") != (tuning.rate_hz, samples):
            # Some firmware rejects :WAV:SRAT, so set the bandwidth and see what rate comes of it.
            bandwidth_hz = USABLE_FRACTION * tuning.rate_hz
            self._set(":WAV:DIF:BAND", bandwidth_hz, 1e-3 * bandwidth_hz, TOO_WIDE)
            time_s = samples / tuning.rate_hz
            self._set(":WAV:SWE:TIME", time_s, 0.01 * time_s, "Use a shorter frame.")
            self._choose(":WAV:AVER:STAT", "OFF")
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
        capture = Capture(volts.view(np.complex64) / _PEAK_VOLTS_AT_0_DBM, rate_hz, overloaded)
        if not abs(10 * math.log10(capture.mean_power + 1e-30) - mean_dbm) <= 0.5:
            raise self._fault(
                f"measured {mean_dbm:.2f} dBm, which its samples do not add up to. Check that its "
                "input impedance is 50 ohm and that no correction is on."
            )
        return capture

    def set_up_sweep(self, tuning: Tuning, resolution_hz: float) -> Callable[[], Trace]:
        self._enter("SA", "SAN", tuning)
        self._choose(":DET:TRAC", "AVER")
        self._choose(":AVER:TYPE", "RMS")
        return self._set_up_trace(tuning, resolution_hz)

    def set_up_aclr(
        self, tuning: Tuning, channel_hz: float, offset_hz: float
    ) -> Callable[[], Aclr]:
        self._enter("SA", "ACP", tuning)
        self._choose(":ACP:METH", "IBW")
        self._set(":ACP:CARR:LIST:BAND:INT", channel_hz, 1.0)
        self._choose(":ACP:OFFS:OUT:TYPE", "CTOC")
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

    def _enter(self, mode: str, measurement: str, tuning: Tuning) -> None:
        if self._known.get("measurement") != measurement:
            self._known.clear()
            self._choose(":INST:SEL", mode)
            self._write(f":CONF:{measurement}")
            self._choose(":INIT:CONT", "OFF")
            self._write(":FORM:DATA REAL,32")
            self._choose(":FORM:BORD", "SWAP")
            self._settle("the change of mode")
            self._known["measurement"] = measurement
        self._set(":FREQ:CENT", tuning.frequency_hz, 1.0)
        attenuation_db = 2 * math.ceil((tuning.range_dbm - _MIXER_DBM) / 2)
        self._set(":POW:ATT", min(max(attenuation_db, 6), 70))
