"""What the emulated Pluto's AD9363 does, apart from the protocol that reaches it."""

import math
import re
from dataclasses import dataclass

import numpy as np

from instruments.emulators.path import Receiver, RfPath, Signal
from instruments.emulators.pluto_context import (
    ADC,
    CHIP,
    DAC,
    DEBUG,
    FIR_ON,
    PHY,
    RX,
    RX_LO,
    TX,
    TX_LO,
    Key,
    path_rates,
    power_up,
)
from instruments.waveform import Array, Waveform

_FULL_DRIVE_DBM = 7.0
_LO_LEAKAGE = 10 ** (-70 / 20)
_THERMAL_MW_PER_HZ = 10 ** (-170 / 10)
_CONVERTER_NOISE_CODES = 0.5
_TX_INTERCEPT_DBM = 19.0
_TX_TO_RX_DB = -30.0
_WORDS = {
    "ensm_mode": "sleep wait alert fdd",
    "calib_mode": "auto manual",
    "rf_port_select": "A B A_BALANCED B_BALANCED C_BALANCED",
    "gain_control_mode": "manual fast_attack slow_attack hybrid",
}
_WHOLE = {
    "calibbias": (-2048, 2047),
    "xo_correction": (39_992_159, 40_008_159),
    "adi,elna-gain-mdB": (0, 31_500),
    **dict.fromkeys(("loopback", "bist_prbs"), (0, 2)),
    **dict.fromkeys(("powerdown", "raw", "external", "voltage_filter_fir_en"), (0, 1)),
    **{f"{what}_tracking_en": (0, 1) for what in ("quadrature", "rf_dc_offset", "bb_dc_offset")},
}
_FRACTIONS = {"scale": (0, 1), "calibscale": (-2, 2), "calibphase": (-2, 2)}


@dataclass(frozen=True)
class Scene:
    """What the receiver faced at the moment when it filled a buffer."""

    signal: Signal | None
    receiver: Receiver
    rate_hz: float
    codes_per_root_mw: float | None
    """None under automatic gain control."""
    own_tone: tuple[float, float]
    """Amplitude and offset of its own transmitter's carrier, when that is not the source."""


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
        self._rx_fir_gain = 1.0
        self._woken = False
        self.calibrated_at_hz = self.number(*TX_LO, "frequency")

    def leave(self, writes: dict[Key, str]) -> None:
        """As a program did some time ago, so that nothing of it reaches the path now."""
        transmits, self._transmits = self._transmits, False
        for key, text in writes.items():
            slow = text == "an eighth"
            self.write(key, str(self.number(*RX, "sampling_frequency") // 8) if slow else text)
        self._transmits = transmits

    def number(self, *key: str) -> float:
        device, side, channel, name = key
        return float(self.attributes[device, side, channel, name].split()[0])

    def write(self, key: Key, text: str) -> None:
        place, name = key[:3], key[3]
        if name == "sampling_frequency" and key[0] == PHY:
            self._set_rate(
                int(_within(text, 520_833 if self.number(*FIR_ON) else 2_083_333, 61.44e6))
            )
        elif name == "sampling_frequency":
            rate = int(self.number(*RX, name))
            self._set_converter_rate(
                key[0], rate if _within(text, 0, 1e9) > rate / 2 else rate // 8
            )
        elif name == "rf_bandwidth":
            self.attributes[key] = str(int(min(max(_within(text, 0, 1e12), 200e3), 20e6)))
            self._calibrate()
        elif name == "frequency":
            frequency_hz = int(_within(text, 325e6, 3.8e9))
            self.attributes[key] = str(frequency_hz - frequency_hz % 2)
            automatic = self.attributes[*CHIP, "calib_mode"] == "auto"
            if automatic and place == TX_LO and abs(frequency_hz - self.calibrated_at_hz) > 100e6:
                self._calibrate()
        elif name == "hardwaregain":
            self.attributes[key] = f"{self._gain_db(place == TX, text):.6f} dB"
        elif name in _WORDS:
            if text not in _WORDS[name].split():
                raise ValueError(text)
            self.attributes[key] = text
        elif name == "filter_fir_config":
            self._load_fir(text)
        elif name == "bist_tone":
            mode, _, _, _ = text.split()
            self.attributes[key] = str(int(_within(mode, 0, 2)))
        elif name in _WHOLE:
            value = int(_within(text, *_WHOLE[name]))
            if key == FIR_ON and value and self._fir_gain is None:
                raise ValueError("no filter is loaded")
            self.attributes[key] = str(value)
            self._woken |= key == (*TX_LO, "powerdown") and not value
        elif name in _FRACTIONS:
            self.attributes[key] = f"{_within(text, *_FRACTIONS[name]):.6f}"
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
        rate_hz = self.number(ADC, "INPUT", "voltage0", "sampling_frequency")
        gain_db = self.number(*RX, "hardwaregain") - self.number(*DEBUG, "adi,elna-gain-mdB") / 1000
        scale = 2048 * 10 ** ((gain_db - self.rx_error_db) / 20)
        scale *= self._rx_fir_gain if self.number(*FIR_ON) else 1.0
        noise = _THERMAL_MW_PER_HZ + (_CONVERTER_NOISE_CODES / scale) ** 2 / rate_hz
        bandwidth_hz = min(self.number(*RX, "rf_bandwidth"), 0.9 * rate_hz)
        centre_hz = self.number(*RX_LO, "frequency")
        intercept_dbm = 17.5 - gain_db / 2  # +10 dBm at gain index 20, and -18 dBm at 76
        receiver = Receiver(centre_hz, bandwidth_hz, self._ppm(), noise, intercept_dbm)
        listening = self._receives and self._works(RX, RX_LO, "A_BALANCED")
        manual = self.attributes[*RX, "gain_control_mode"] == "manual"
        signal = self._path.signal if listening and not self._injects() else None
        offset_hz, leak = self.number(*TX_LO, "frequency") - centre_hz, 0.0
        if (
            not self._transmits
            and self._works(TX, TX_LO, "A")
            and abs(offset_hz) < bandwidth_hz / 2
        ):
            level_dbm = _FULL_DRIVE_DBM + self.number(*TX, "hardwaregain") + _TX_TO_RX_DB
            leak = max(self._dds(), 0.03) * 10 ** (level_dbm / 20)
        return Scene(signal, receiver, rate_hz, scale if manual else None, (leak, offset_hz))

    def digitise(self, scene: Scene, count: int) -> bytes:
        samples = self._path.receive(scene.signal, scene.receiver, scene.rate_hz, count)
        leak, offset_hz = scene.own_tone
        if leak:
            samples += leak * np.exp(2j * np.pi * offset_hz / scene.rate_hz * np.arange(count))
        if not self.number(*RX, "quadrature_tracking_en"):
            samples += 0.03 * samples.conj()
        tracked = all(self.number(*RX, f"{at}_dc_offset_tracking_en") for at in ("rf", "bb"))
        bias = complex(*(self.number(ADC, "INPUT", f"voltage{k}", "calibbias") for k in range(2)))
        scale = scene.codes_per_root_mw or 500 / math.sqrt(np.mean(np.abs(samples) ** 2))
        samples = samples * scale + (0.6 - 0.4j) * (1 if tracked else 200) + bias
        codes = np.rint(self._trimmed(samples, ADC, "INPUT").view(np.float32))
        return codes.clip(-2048, 2047).astype("<i2").tobytes()

    def _trimmed(self, samples: Array, *converter: str) -> Array:
        """Through the FPGA's I/Q correction, which is a 2 x 2 matrix."""
        (ii, iq), (qq, qi) = (
            [self.number(*converter, f"voltage{k}", f"calib{what}") for what in ("scale", "phase")]
            for k in range(2)
        )
        if (ii, iq, qq, qi) == (1, 0, 1, 0):
            return samples
        return (samples.real * complex(ii, qi) + samples.imag * complex(iq, qq)).astype(
            np.complex64
        )

    def _works(self, side: tuple[str, ...], oscillator: tuple[str, ...], port: str) -> bool:
        return (
            self.attributes[*CHIP, "ensm_mode"] == "fdd"
            and self.attributes[side[0], side[1], side[2], "rf_port_select"] == port
            and not any(self.number(*oscillator, name) for name in ("powerdown", "external"))
        )

    def _injects(self) -> bool:
        """Whether a self-test has taken the place of the data."""
        return any(self.number(*DEBUG, name) for name in ("loopback", "bist_tone", "bist_prbs"))

    def _dds(self) -> float:
        tones = [(DAC, "OUTPUT", f"altvoltage{k}") for k in range(4)]
        return sum(self.number(*tone, "raw") * self.number(*tone, "scale") for tone in tones) / 2

    def _ppm(self) -> float:
        return self._clock_ppm + 1e6 * (40_000_159 / self.number(*CHIP, "xo_correction") - 1)

    def _gain_db(self, transmitter: bool, text: str) -> float:
        if transmitter:
            return math.ceil(4 * _within(text, -89.75, 0)) / 4
        if self.attributes[*RX, "gain_control_mode"] != "manual":
            raise ValueError("the gain is automatic")
        low_band = self.number(*RX_LO, "frequency") <= 1.3e9
        return int(_within(text, *((-1, 73) if low_band else (-3, 71))))

    def _set_rate(self, rate: int) -> None:
        before = self.number(*RX, "sampling_frequency")
        for key in self.attributes:
            if key[3] == "sampling_frequency":  # the FPGA's filters stay as they are
                self.attributes[key] = str(rate if self.number(*key) == before else rate // 8)
        self.attributes[PHY, "", "", "tx_path_rates"] = path_rates(rate)
        self.attributes[*TX, "hardwaregain"] = "-10.000000 dB"
        self._calibrate()

    def _set_converter_rate(self, device: str, rate: int) -> None:
        for key in self.attributes:
            if (key[0], key[3]) == (device, "sampling_frequency"):
                self.attributes[key] = str(rate)

    def _load_fir(self, text: str) -> None:
        header = re.search(r"TX \d GAIN (-?\d+) INT ([124])", text)
        taps = [int(tap) for tap in re.findall(r"^(-?\d+),-?\d+$", text, re.MULTILINE)]
        if not header or not taps or len(taps) % 16 or len(taps) > 128:
            raise ValueError("not a filter")
        self._fir_gain = sum(taps) / 32768 / int(header[2]) * 10 ** (int(header[1]) / 20)
        receiver = re.search(r"RX \d GAIN (-?\d+)", text)
        self._rx_fir_gain = sum(taps) / 32768 * 2 ** (int(receiver[1]) / 6) if receiver else 1.0
        shape = f"{len(taps)},{header[2]}"
        self.attributes[PHY, "", "", "filter_fir_config"] = f"FIR Rx: {shape} Tx: {shape}"

    def _calibrate(self) -> None:
        self.calibrations += 1
        self.calibrated_at_hz = self.number(*TX_LO, "frequency")
        if self._transmits:
            rate_hz = self.number(*TX, "sampling_frequency")
            self._path.burst(_FULL_DRIVE_DBM + self.tx_error_db, rate_hz)

    def _radiate(self) -> None:
        """Once a client has woken the LO, its leakage alone counts as RF on."""
        if not self._transmits:
            return
        dds = self._dds()
        driven = self._woken or dds or self._loop is not None
        if not (driven and self._works(TX, TX_LO, "A")):
            self._path.switch_off()
            return
        samples = dds * 1j ** np.arange(64) if self._loop is None else self._loop
        samples = self._trimmed(samples, DAC, "OUTPUT")
        if self.number(*DEBUG, "bist_tone") == 1 or self.number(*DEBUG, "bist_prbs") == 1:
            samples = 1j ** np.arange(64)  # at full scale
        if self.number(*FIR_ON):
            samples = samples * (self._fir_gain or 1.0)
        gain_db = self.tx_error_db + self.number(*TX, "hardwaregain")
        rate_hz = self.number(DAC, "OUTPUT", "voltage0", "sampling_frequency")
        samples = (samples + _LO_LEAKAGE) * 10 ** ((_FULL_DRIVE_DBM + gain_db) / 20)
        waveform = self._path.impair(Waveform(samples, rate_hz), _TX_INTERCEPT_DBM + gain_db)
        self._path.emit(waveform, self.number(*TX_LO, "frequency"), self._ppm())


def _within(text: str, low: float, high: float) -> float:
    value = float(text.removesuffix("dB"))
    if not low <= value <= high:
        raise ValueError(text)
    return value
