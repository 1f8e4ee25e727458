"""The ADALM-Pluto as a source, as an analyzer, or as both at once."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from instruments.drivers.pluto_link import ADC, DAC, PHY, Attribute, PlutoLink
from instruments.errors import InputError
from instruments.exchange_log import ExchangeLog
from instruments.interfaces import Capabilities, Capture, Identity, Level, Tuning
from instruments.permits import Permit

Chip = Literal["ad9363", "ad9364"]

_TX_GAIN = (PHY, "voltage0", True, "hardwaregain")
_TX_BANDWIDTH = (PHY, "voltage0", True, "rf_bandwidth")
_TX_LO = (PHY, "altvoltage1", True, "frequency")
_TX_POWERDOWN = (PHY, "altvoltage1", True, "powerdown")
_RX_GAIN = (PHY, "voltage0", False, "hardwaregain")
_RX_GAIN_MODE = (PHY, "voltage0", False, "gain_control_mode")
_RX_BANDWIDTH = (PHY, "voltage0", False, "rf_bandwidth")
_RX_LO = (PHY, "altvoltage0", True, "frequency")
_RX_POWERDOWN = (PHY, "altvoltage0", True, "powerdown")
_RATE = (PHY, "voltage0", False, "sampling_frequency")
_FIR = (PHY, "out", False, "voltage_filter_fir_en")

_MUTED_DB = -89.75
_FULL_DRIVE_DBM = 7.0
"""Nominal: a full-scale tone at 0 dB of gain, and the calibration tones."""
_RX_FULL_SCALE_DBM = 0.0
"""Nominal: the tone that fills the ADC at 0 dB of gain."""
_HEADROOM_DB = 1.0
_ROUNDING_HZ = 5
_CHIPS = {"ad9363": ((325e6, 3.8e9), 20e6), "ad9364": ((70e6, 6e9), 40e6)}


class _Pluto:
    def __init__(
        self,
        address: str,
        *,
        chip: Chip = "ad9363",
        calibration_db: float | None = None,
        timeout_s: float = 10.0,
        log: ExchangeLog | None = None,
    ) -> None:
        """`calibration_db` is the true level minus the one reported without it."""
        if chip not in _CHIPS or not math.isfinite(calibration_db or 0.0):
            raise InputError(f"Give one of {list(_CHIPS)} as chip, and a finite calibration_db.")
        self.address = address
        self._chip = chip
        self._calibration_db = calibration_db
        self._link = PlutoLink(address, timeout_s, log)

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

    def close(self) -> None:
        self._link.close()

    def _untuned(
        self, frequency_hz: float, rate_hz: float, *, transmitter: bool
    ) -> dict[Attribute, int]:
        """The settings that have yet to be made. Making any of them may emit tones."""
        bandwidth_hz = round(min(rate_hz, _CHIPS[self._chip][1]))
        wanted = {_RATE: round(rate_hz), _RX_BANDWIDTH: bandwidth_hz, _RX_LO: round(frequency_hz)}
        if transmitter:
            wanted |= {_TX_BANDWIDTH: bandwidth_hz, _TX_LO: round(frequency_hz)}
        changes = {
            attribute: value
            for attribute, value in wanted.items()
            if abs(self._link.number(attribute) - value) > _ROUNDING_HZ
        }
        if not self._link.number(_FIR):
            changes = {_RATE: round(rate_hz)} | changes
        return changes

    def _tune(self, changes: dict[Attribute, int]) -> None:
        for attribute, value in changes.items():
            if attribute == _RATE:
                self._link.set_rate(value)
                self._link.expect(_RATE, value, _ROUNDING_HZ)
            else:
                self._link.set(attribute, value, _ROUNDING_HZ)


class PlutoSource(_Pluto):
    _gain_db = _MUTED_DB

    def analyzer(self, *, calibration_db: float | None = None) -> "PlutoAnalyzer":
        """This same device's receiver. Configure it in `Interlock.transmit`'s `prepare`."""
        receiver = PlutoAnalyzer(self.address, chip=self._chip, calibration_db=calibration_db)
        receiver._link = self._link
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
        wanted_db = permit.power_dbm + drive.crest_db + _HEADROOM_DB - full_scale_dbm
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

        link.set(_TX_POWERDOWN, 0)
        if changes := self._untuned(permit.frequency_hz, rate_hz, transmitter=True):
            self._tune(changes)
            link.set(_TX_GAIN, _MUTED_DB)  # a change of rate can reset it
        link.leave_loopback()
        link.expect((DAC, "voltage0", True, "sampling_frequency"), rate_hz, _ROUNDING_HZ + 1)
        link.play(codes)
        return Level(permit.power_dbm, permit.power_dbm + drive.crest_db)

    def switch_on(self, permit: Permit) -> None:
        permit.check(self)
        self._link.write(_TX_GAIN, self._gain_db)

    def verify(self) -> None:
        self._link.expect(_TX_GAIN, self._gain_db)
        self._link.expect(_TX_POWERDOWN, 0)

    def switch_off(self) -> None:
        link = self._link
        try:
            link.set(_TX_GAIN, _MUTED_DB)
            link.destroy_buffers()
            for tone in range(4):  # without a buffer, the DAC falls back to these
                link.write((DAC, f"altvoltage{tone}", True, "raw"), 0)
        finally:  # this alone silences it, so it is tried even if the rest was refused
            link.set(_TX_POWERDOWN, 1)

    def _full_scale_dbm(self, rate_hz: float) -> float:
        filter_db = -20 * math.log10(2) if round(rate_hz) <= 20e6 else 0.0
        return _FULL_DRIVE_DBM + filter_db + (self._calibration_db or 0.0)


class PlutoAnalyzer(_Pluto):
    _record: tuple[float, int, int] | None = None

    def __init__(
        self,
        address: str,
        *,
        tx_terminated: bool = False,
        chip: Chip = "ad9363",
        calibration_db: float | None = None,
        timeout_s: float = 10.0,
        log: ExchangeLog | None = None,
    ) -> None:
        """Tuning emits tones from the TX port, so it takes `tx_terminated`: a load is on it."""
        super().__init__(
            address, chip=chip, calibration_db=calibration_db, timeout_s=timeout_s, log=log
        )
        self._tx_terminated = tx_terminated is True

    def configure(self, tuning: Tuning, samples: int) -> None:
        link, self._record = self._link, None
        usable_hz = self.capabilities(tuning.rate_hz).bandwidth_hz
        if tuning.bandwidth_hz > usable_hz:
            raise InputError(
                f"The Pluto records {usable_hz / 1e6:g} MHz, not {tuning.bandwidth_hz / 1e6:g} "
                "MHz. Measure a narrower signal."
            )
        changes = self._untuned(tuning.frequency_hz, tuning.rate_hz, transmitter=False)
        if changes and not self._tx_terminated:
            raise InputError(
                "Tuning a Pluto emits full-power tones from its TX port. Put a 50 ohm load on that "
                "port and set tx_terminated, or use the same Pluto as the source."
            )
        self._tune(changes)
        link.leave_loopback()
        link.set(_RX_POWERDOWN, 0)
        link.expect(
            (ADC, "voltage0", False, "sampling_frequency"), tuning.rate_hz, _ROUNDING_HZ + 1
        )
        link.write(_RX_GAIN_MODE, "manual")
        if link.read(_RX_GAIN_MODE) != "manual":
            raise link.fault("kept its automatic gain control on.")
        frequency_hz = tuning.frequency_hz
        low, high = (
            (-1, 73) if frequency_hz <= 1.3e9 else (-3, 71) if frequency_hz <= 4e9 else (-10, 62)
        )
        gain_db = min(max(math.floor(self._full_scale_dbm - tuning.range_dbm), low), high)
        link.set(_RX_GAIN, gain_db)
        self._record = (tuning.rate_hz, samples + samples % 2, gain_db)

    def capture(self) -> Capture:
        if self._record is None:
            raise InputError("The analyzer is not set up. Call configure() before capture().")
        rate_hz, samples, gain_db = self._record
        codes = self._link.record(samples)
        self._link.expect(_RX_GAIN, gain_db)
        clipped = bool(np.abs(codes.view(np.float32)).max() >= 2047)
        scale = 10 ** ((self._full_scale_dbm - gain_db) / 20) / 2048
        return Capture(codes * scale, rate_hz, clipped)

    @property
    def _full_scale_dbm(self) -> float:
        return _RX_FULL_SCALE_DBM + (self._calibration_db or 0.0)
