"""The ADALM-Pluto as a source, as an analyzer, or as both at once."""

import math
import re
from dataclasses import replace

import numpy as np

from instruments.drivers import pluto_state as at
from instruments.drivers.options import CHIP, TIMEOUT_S, Chip
from instruments.drivers.pluto_link import DAC, Attribute, PlutoLink
from instruments.drivers.state import Setting, State, Table, refusal
from instruments.errors import InputError
from instruments.exchange_log import ExchangeLog
from instruments.interfaces import Capabilities, Capture, Identity, Leftover, Level, Tuning
from instruments.permits import Permit

Tuned = dict[Attribute, int]

_MUTED_DB = -89.75
_FULL_DRIVE_DBM = 7.0
"""Nominal: a full-scale tone at 0 dB of gain, and the calibration tones."""
_RX_FULL_SCALE_DBM = 0.0
"""Nominal: the tone that fills the ADC at 0 dB of gain."""
_RX_DAMAGE_DBM = 2.5
_HEADROOM_DB = 1.0
_CREST_DB = 12.0
"""Room left for peaks even if a waveform has none, so that the Pluto distorts all schemes alike."""
_SAFE_RATE_HZ = 3_000_000
"""Works with any filter and with none."""
_SLOWEST_UNFILTERED_HZ = 25_000_000 // 12
_CRYSTAL_PPM = 50
_ROUNDING_HZ = 5
_POWERED_DOWN = (
    "The Pluto's TX oscillator is left powered down, so other programs will send nothing. To wake "
    "it, replug it, or run: iio_attr -u {address} -c -o ad9361-phy altvoltage1 powerdown 0"
)
_CHIPS = {"ad9363": ((325e6, 3.8e9), 20e6), "ad9364": ((70e6, 6e9), 40e6)}


class _Pluto:
    _table: Table
    _powered_down = False

    def __init__(
        self,
        address: str,
        *,
        chip: Chip = CHIP,
        calibration_db: float | None = None,
        timeout_s: float = TIMEOUT_S,
        log: ExchangeLog | None = None,
    ) -> None:
        """`calibration_db` is the true level minus the one reported without it."""
        if chip not in _CHIPS or not math.isfinite(calibration_db or 0.0):
            raise InputError(f"Give one of {list(_CHIPS)} as chip, and a finite calibration_db.")
        self.address = address
        self._chip = chip
        self._calibration_db = calibration_db
        self._link = PlutoLink(address, timeout_s, log)
        self._state = State(
            self._read_table, self._write_setting, lambda text: self._link.fault(text)
        )

    def identify(self) -> Identity:
        return self._link.identify()

    def capabilities(self, rate_hz: float) -> Capabilities:
        frequency_hz, bandwidth_hz = _CHIPS[self._chip]
        return Capabilities(
            frequency_hz=frequency_hz,
            rate_hz=(521e3, 61.44e6),
            bandwidth_hz=min(bandwidth_hz, 0.9 * rate_hz),
            samples=1 << 22,
            calibrated=self._calibration_db is not None,
        )

    def leftovers(self) -> list[Leftover]:
        link, found = self._link, self._state.leftovers(self._table) + self._detuned_crystal()
        rate_hz = link.number(at.RATE)
        if link.number(at.FIR_ON) and not self._filter_looks_ours(rate_hz):
            found.append(Leftover("FIR filter", str(at.FIR), link.read(at.FIR), "ours", False))
        for attribute in (at.DAC_RATE, at.ADC_RATE):
            if abs((slower_hz := link.number(attribute)) - rate_hz) > _ROUNDING_HZ + 1:
                rates = f"{slower_hz:.0f}", f"{rate_hz:.0f}"
                found.append(Leftover("FPGA filter", str(attribute), *rates, False))
        return found

    def notes(self) -> list[str]:
        cure = _POWERED_DOWN.format(address=self.address)
        return self._state.notes("Pluto") + [cure] * self._powered_down

    def close(self) -> None:
        self._link.close()

    def _read_table(self, table: Table) -> dict[Setting, str]:
        link = self._link
        return {row: link.read(row.key) for row in table if row.required or link.has(row.key)}

    def _write_setting(self, setting: Setting) -> None:
        self._link.write(setting.key, setting.value)

    def _detuned_crystal(self) -> list[Leftover]:
        """A correction is the user's calibration, unless it is more than any crystal needs."""
        link = self._link
        if not (link.has(at.CRYSTAL) and link.has(at.CRYSTAL_RANGE)):
            return []
        bounds = [float(number) for number in re.findall(r"\d+", link.read(at.CRYSTAL_RANGE))[::2]]
        stated_hz, nominal_hz = link.number(at.CRYSTAL), sum(bounds) / 2
        if not nominal_hz or abs(stated_hz / nominal_hz - 1) <= _CRYSTAL_PPM * 1e-6:
            return []
        values = f"{stated_hz:.0f}", f"within {_CRYSTAL_PPM} ppm of {nominal_hz:.0f}"
        return [Leftover("crystal correction", str(at.CRYSTAL), *values, True)]

    def _bring_into_line(self) -> None:
        if detuned := self._detuned_crystal():
            raise self._link.fault(refusal(detuned))
        self._state.enforce(self._table)

    def _filter_looks_ours(self, rate_hz: float) -> bool:
        shape = "{},{}".format(*at.filter_shape(round(rate_hz)))
        return self._link.read(at.FIR).split() == ["FIR", "Rx:", shape, "Tx:", shape]

    def _tuning(self, frequency_hz: float, rate_hz: float, *, transmitter: bool) -> Tuned:
        bandwidth_hz = round(min(rate_hz, _CHIPS[self._chip][1]))
        wanted = {
            at.TX_LO: round(frequency_hz),
            at.RX_LO: round(frequency_hz),
            at.RATE: round(rate_hz),
            at.TX_BANDWIDTH: bandwidth_hz,
            at.RX_BANDWIDTH: bandwidth_hz,
        }
        if not transmitter:
            del wanted[at.TX_LO], wanted[at.TX_BANDWIDTH]
        return wanted

    def _is_tuned(self, wanted: Tuned) -> bool:
        link = self._link
        return (
            link.has_our_filter
            and all(abs(link.number(key) - value) <= _ROUNDING_HZ for key, value in wanted.items())
            and bool(link.number(at.FIR_ON))
            and self._filter_looks_ours(wanted[at.RATE])
        )

    def _tune(self, wanted: Tuned) -> None:
        """This emits tones. Oscillators come first, since a small move starts no calibration."""
        link = self._link
        link.has_our_filter = False
        for attribute, value in wanted.items():
            if attribute == at.RATE:
                self._set_rate(value)
                link.set(at.TX_GAIN, _MUTED_DB)  # a change of rate can reset it
            else:
                link.set(attribute, value, _ROUNDING_HZ)
        link.has_our_filter = True

    def _set_rate(self, rate_hz: int) -> None:
        link = self._link
        if link.number(at.RATE) <= _SLOWEST_UNFILTERED_HZ or rate_hz <= _SLOWEST_UNFILTERED_HZ:
            link.write(at.RATE, _SAFE_RATE_HZ)
        link.set(at.FIR_ON, 0)
        link.write(at.FIR, at.filter_file(rate_hz))
        if rate_hz > _SLOWEST_UNFILTERED_HZ:
            link.write(at.RATE, rate_hz)
        link.set(at.FIR_ON, 1)
        if rate_hz <= _SLOWEST_UNFILTERED_HZ:
            link.write(at.RATE, rate_hz)
        link.expect(at.RATE, rate_hz, _ROUNDING_HZ)
        if not self._filter_looks_ours(rate_hz):
            raise link.fault("did not load our filter. See that no other program is using it.")

    def _bypass_fpga_filter(self, converter_rate: Attribute, rate_hz: float) -> None:
        link = self._link
        if abs(link.number(converter_rate) - rate_hz) > _ROUNDING_HZ + 1:
            link.write(converter_rate, round(link.number(at.RATE)))
            link.expect(converter_rate, rate_hz, _ROUNDING_HZ + 1)

    def _power_down(self) -> None:
        self._link.set(at.TX_POWERDOWN, 1)
        self._powered_down = True

    def _power_up(self) -> None:
        self._powered_down = False
        self._link.set(at.TX_POWERDOWN, 0)

    def _mute(self) -> None:
        link = self._link
        link.set(at.TX_GAIN, _MUTED_DB)
        link.destroy_buffers()
        for tone in range(4):  # without a buffer, the DAC falls back to these
            link.write(Attribute(DAC, f"altvoltage{tone}", True, "raw"), 0)


class PlutoSource(_Pluto):
    _table = at.TRANSMITTER
    _gain_db = _MUTED_DB

    def analyzer(self, *, calibration_db: float | None = None) -> "PlutoAnalyzer":
        """This same device's receiver. Configure it in `Interlock.transmit`'s `prepare`."""
        receiver = PlutoAnalyzer(self.address, chip=self._chip, calibration_db=calibration_db)
        receiver._link, receiver._owns_transmitter = self._link, False
        return receiver

    def capabilities(self, rate_hz: float) -> Capabilities:
        return replace(
            super().capabilities(rate_hz),
            peak_dbm=self._full_scale_dbm(rate_hz) - _HEADROOM_DB,
            tone_dbm=_FULL_DRIVE_DBM + max(self._calibration_db or 0.0, 0.0),
        )

    def load(self, permit: Permit) -> Level:
        permit.check(self)
        link, drive = self._link, permit.drive
        rate_hz = drive.waveform.rate_hz
        full_scale_dbm = self._full_scale_dbm(rate_hz)
        # The attenuator moves in quarters of a dB, and the samples' scale makes up the rest.
        wanted_db = (
            permit.power_dbm + max(drive.crest_db, _CREST_DB) + _HEADROOM_DB - full_scale_dbm
        )
        self._gain_db = min(math.ceil(4 * wanted_db) / 4, 0.0)
        if self._gain_db < _MUTED_DB:
            raise InputError(
                f"The Pluto cannot give as little as {permit.power_dbm:.1f} dBm. Raise the drive, "
                "or put an attenuator before the device."
            )
        rms = 32767 * 10 ** ((permit.power_dbm - self._gain_db - full_scale_dbm) / 20)
        # The DAC drops the low four bits; rounding to them here avoids a DC offset.
        codes = 16 * np.round(drive.waveform.stream * (rms / 16))
        if codes.size % 2:
            codes = np.tile(codes, 2)

        self._bring_into_line()
        self._power_up()
        wanted = self._tuning(permit.frequency_hz, rate_hz, transmitter=True)
        if not self._is_tuned(wanted):
            self._tune(wanted)
        self._bypass_fpga_filter(at.DAC_RATE, rate_hz)
        link.play(codes)
        return Level(permit.power_dbm, permit.power_dbm + drive.crest_db)

    def switch_on(self, permit: Permit) -> None:
        permit.check(self)
        self._link.write(at.TX_GAIN, self._gain_db)

    def verify(self) -> None:
        self._link.expect(at.TX_GAIN, self._gain_db)
        self._link.expect(at.TX_POWERDOWN, 0)

    def switch_off(self) -> None:
        try:
            self._mute()
        finally:  # this alone silences it, so it is tried even if the rest was refused
            self._power_down()

    def _full_scale_dbm(self, rate_hz: float) -> float:
        filter_db = 20 * math.log10(at.filter_gain(round(rate_hz)))
        return _FULL_DRIVE_DBM + filter_db + (self._calibration_db or 0.0)


class PlutoAnalyzer(_Pluto):
    _table = at.RECEIVER
    _owns_transmitter = True
    _record: tuple[float, int, int] | None = None

    def __init__(
        self,
        address: str,
        *,
        tx_terminated: bool = False,
        chip: Chip = CHIP,
        calibration_db: float | None = None,
        timeout_s: float = TIMEOUT_S,
        log: ExchangeLog | None = None,
    ) -> None:
        """Tuning emits tones from the TX port, so it takes `tx_terminated`: a load is on it."""
        super().__init__(
            address, chip=chip, calibration_db=calibration_db, timeout_s=timeout_s, log=log
        )
        self._tx_terminated = tx_terminated is True

    def capabilities(self, rate_hz: float) -> Capabilities:
        return replace(
            super().capabilities(rate_hz),
            damage_dbm=_RX_DAMAGE_DBM,
            range_dbm=self._full_scale_dbm + 1,
        )

    def configure(self, tuning: Tuning, samples: int) -> None:
        link, self._record = self._link, None
        usable_hz = self.capabilities(tuning.rate_hz).bandwidth_hz
        if tuning.bandwidth_hz > usable_hz:
            raise InputError(
                f"The Pluto records {usable_hz / 1e6:g} MHz, not {tuning.bandwidth_hz / 1e6:g} "
                "MHz. Measure a narrower signal."
            )
        wanted = self._tuning(tuning.frequency_hz, tuning.rate_hz, transmitter=False)
        tuned = self._is_tuned(wanted)
        if not (tuned or self._tx_terminated):
            raise InputError(
                "Tuning a Pluto emits full-power tones from its TX port. Put a 50 ohm load on that "
                "port and set tx_terminated, or use the same Pluto as the source."
            )
        self._bring_into_line()
        if not tuned:
            self._mute()
            self._power_up()  # the chip calibrates both sides together
            self._tune(wanted)
        if self._owns_transmitter:
            self._power_down()  # or the receiver hears it
        self._bypass_fpga_filter(at.ADC_RATE, tuning.rate_hz)
        frequency_hz = tuning.frequency_hz
        low, high = (
            (-1, 73) if frequency_hz <= 1.3e9 else (-3, 71) if frequency_hz <= 4e9 else (-10, 62)
        )
        gain_db = min(max(math.floor(self._full_scale_dbm - tuning.range_dbm), low), high)
        link.set(at.RX_GAIN, gain_db)
        self._record = (tuning.rate_hz, samples + samples % 2, gain_db)

    def capture(self) -> Capture:
        if self._record is None:
            raise InputError("The analyzer is not set up. Call configure() before capture().")
        rate_hz, samples, gain_db = self._record
        codes = self._link.record(samples)
        self._link.expect(at.RX_GAIN, gain_db)
        clipped = bool(np.abs(codes.view(np.float32)).max() >= 2047)
        scale = 10 ** ((self._full_scale_dbm - gain_db) / 20) / 2048
        return Capture(codes * scale, rate_hz, clipped)

    @property
    def _full_scale_dbm(self) -> float:
        return _RX_FULL_SCALE_DBM + (self._calibration_db or 0.0)
