"""What the emulated Pluto's AD9363 does, apart from the protocol that reaches it."""

import math
import re
from dataclasses import dataclass

import numpy as np

from instruments.emulators.path import Receiver, RfPath, Signal
from instruments.emulators.pluto_context import DAC, PHY, Key, path_rates, power_up
from instruments.waveform import Array, Waveform

TX, RX = (PHY, "OUTPUT", "voltage0"), (PHY, "INPUT", "voltage0")
TX_LO, RX_LO = (PHY, "OUTPUT", "altvoltage1"), (PHY, "OUTPUT", "altvoltage0")
_FIR = (PHY, "INPUT", "out", "voltage_filter_fir_en")
_FULL_DRIVE_DBM = 7.0
_LO_LEAKAGE = 10 ** (-70 / 20)
_THERMAL_MW_PER_HZ = 10 ** (-170 / 10)
_CONVERTER_NOISE_CODES = 0.5


@dataclass(frozen=True)
class Scene:
    """What the receiver faced at the moment when it filled a buffer."""

    signal: Signal | None
    receiver: Receiver
    rate_hz: float
    codes_per_root_mw: float | None
    """None under automatic gain control."""


class PlutoRadio:
    """`write` raises ValueError for whatever the kernel driver answers with EINVAL."""

    def __init__(self, path: RfPath, clock_ppm: float, *, transmits: bool, receives: bool) -> None:
        self.attributes = power_up()
        self.tx_error_db = 0.0
        self.rx_error_db = 0.0
        """How far this unit's levels lie above the nominal ones. Set them before it is used."""
        self.calibrations = 0
        self._path = path
        self._clock_ppm = clock_ppm
        self._transmits, self._receives = transmits, receives
        self._loop: Array | None = None
        self._fir_gain: float | None = None
        self._woken = False
        self._calibrated_at_hz = self.number(*TX_LO, "frequency")

    def number(self, *key: str) -> float:
        device, side, channel, name = key
        return float(self.attributes[device, side, channel, name].split()[0])

    def write(self, key: Key, text: str) -> None:
        place, name = key[:3], key[3]
        if name == "sampling_frequency" and key[0] == PHY:
            self._set_rate(
                int(_within(text, 520_833 if self.number(*_FIR) else 2_083_333, 61.44e6))
            )
        elif name == "rf_bandwidth":
            self.attributes[key] = str(int(min(max(_within(text, 0, 1e12), 200e3), 20e6)))
            self._calibrate()
        elif name == "frequency":
            frequency_hz = int(_within(text, 325e6, 3.8e9))
            self.attributes[key] = str(frequency_hz - frequency_hz % 2)
            if place == TX_LO and abs(frequency_hz - self._calibrated_at_hz) > 100e6:
                self._calibrate()
        elif name == "hardwaregain":
            self.attributes[key] = f"{self._gain_db(place == TX, text):.6f} dB"
        elif name == "gain_control_mode":
            if text not in self.attributes[*RX, "gain_control_mode_available"].split():
                raise ValueError(text)
            self.attributes[key] = text
        elif name == "filter_fir_config":
            self._load_fir(text)
        elif name in ("powerdown", "raw", "loopback", "voltage_filter_fir_en"):
            value = int(_within(text, 0, 2 if name == "loopback" else 1))
            if key == _FIR and value and self._fir_gain is None:
                raise ValueError("no filter is loaded")
            self.attributes[key] = str(value)
            self._woken |= place == TX_LO and not value
        elif name == "scale":
            self.attributes[key] = f"{_within(text, 0, 1):.6f}"
        else:
            raise ValueError(f"{name} cannot be written")
        if place not in (RX, RX_LO) or name == "sampling_frequency":
            self._radiate()

    def play(self, payload: bytes | None) -> None:
        """Loop a buffer through the 12-bit DAC, or with None fall back to the DDS."""
        self._loop = None
        if payload is not None:
            octets = np.frombuffer(payload, np.uint8)
            codes = octets[1::2].view(np.int8).astype(np.float32) * 16 + (octets[0::2] >> 4)
            self._loop = codes.view(np.complex64) / 2048
        self._radiate()

    def scene(self) -> Scene:
        rate_hz = self.number(*RX, "sampling_frequency")
        scale = 2048 * 10 ** ((self.number(*RX, "hardwaregain") - self.rx_error_db) / 20)
        noise = _THERMAL_MW_PER_HZ + (_CONVERTER_NOISE_CODES / scale) ** 2 / rate_hz
        bandwidth_hz = min(self.number(*RX, "rf_bandwidth"), 0.9 * rate_hz)
        receiver = Receiver(self.number(*RX_LO, "frequency"), bandwidth_hz, self._clock_ppm, noise)
        listening = self._receives and not self.number(*RX_LO, "powerdown")
        manual = self.attributes[*RX, "gain_control_mode"] == "manual"
        signal = self._path.signal if listening else None
        return Scene(signal, receiver, rate_hz, scale if manual else None)

    def digitise(self, scene: Scene, count: int) -> bytes:
        samples = self._path.receive(scene.signal, scene.receiver, scene.rate_hz, count)
        scale = scene.codes_per_root_mw or 500 / math.sqrt(np.mean(np.abs(samples) ** 2))
        codes = np.rint((samples * scale + (0.6 - 0.4j)).view(np.float32))  # with a DC offset
        return codes.clip(-2048, 2047).astype("<i2").tobytes()

    def _gain_db(self, transmitter: bool, text: str) -> float:
        if transmitter:
            return math.ceil(4 * _within(text, -89.75, 0)) / 4
        if self.attributes[*RX, "gain_control_mode"] != "manual":
            raise ValueError("the gain is automatic")
        low_band = self.number(*RX_LO, "frequency") <= 1.3e9
        return int(_within(text, *((-1, 73) if low_band else (-3, 71))))

    def _set_rate(self, rate: int) -> None:
        for key in self.attributes:
            if key[3] == "sampling_frequency":
                self.attributes[key] = str(rate)
        self.attributes[PHY, "", "", "tx_path_rates"] = path_rates(rate)
        self.attributes[*TX, "hardwaregain"] = "-10.000000 dB"
        self._calibrate()

    def _load_fir(self, text: str) -> None:
        header = re.search(r"TX \d GAIN (-?\d+) INT ([124])", text)
        taps = [int(tap) for tap in re.findall(r"^(-?\d+),-?\d+$", text, re.MULTILINE)]
        if not header or not taps or len(taps) % 16 or len(taps) > 128:
            raise ValueError("not a filter")
        self._fir_gain = sum(taps) / 32768 / int(header[2]) * 10 ** (int(header[1]) / 20)
        shape = f"{len(taps)},{header[2]}"
        self.attributes[PHY, "", "", "filter_fir_config"] = f"FIR Rx: {shape} Tx: {shape}"

    def _calibrate(self) -> None:
        self.calibrations += 1
        self._calibrated_at_hz = self.number(*TX_LO, "frequency")
        if self._transmits:
            rate_hz = self.number(*TX, "sampling_frequency")
            self._path.burst(_FULL_DRIVE_DBM + self.tx_error_db, rate_hz)

    def _radiate(self) -> None:
        """Once a client has woken the LO, its leakage alone counts as RF on."""
        if not self._transmits:
            return
        tones = [(DAC, "OUTPUT", f"altvoltage{k}") for k in range(4)]
        dds = sum(self.number(*tone, "raw") * self.number(*tone, "scale") for tone in tones) / 2
        driven = self._woken or dds or self._loop is not None
        if self.number(*TX_LO, "powerdown") or not driven:
            self._path.switch_off()
            return
        samples = dds * 1j ** np.arange(64) if self._loop is None else self._loop
        if self.number(*_FIR):
            samples = samples * (self._fir_gain or 1.0)
        level_dbm = _FULL_DRIVE_DBM + self.tx_error_db + self.number(*TX, "hardwaregain")
        waveform = Waveform(
            (samples + _LO_LEAKAGE) * 10 ** (level_dbm / 20), self.number(*TX, "sampling_frequency")
        )
        self._path.emit(waveform, self.number(*TX_LO, "frequency"), self._clock_ppm)


def _within(text: str, low: float, high: float) -> float:
    value = float(text.removesuffix("dB"))
    if not low <= value <= high:
        raise ValueError(text)
    return value
