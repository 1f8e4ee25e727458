"""The cables, attenuators and device between an emulated source and an emulated analyzer."""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from instruments.emulators.impairments import Impairments
from instruments.waveform import Array, Waveform

Device = Callable[[Waveform], Waveform]
"""Turns one period at the device's input into one at its output, both in sqrt(mW)."""

_FINER = 4


@dataclass(frozen=True, eq=False)
class Signal:
    """A looping signal at the analyzer's connector."""

    lines: Array
    """Amplitudes of its Fourier series in sqrt(mW), in FFT order."""
    envelope: Array
    """One period, sampled four times as finely."""
    rate_hz: float
    frequency_hz: float
    clock_ppm: float

    @property
    def peak_dbm(self) -> float:
        return _dbm(self.envelope)

    def offsets_hz(self, centre_hz: float, clock_ppm: float) -> Array:
        """Where each line appears to a receiver with that tuning and clock error."""
        carrier_hz = self.frequency_hz * (1 + (self.clock_ppm - clock_ppm) * 1e-6) - centre_hz
        return carrier_hz + fft.fftfreq(self.lines.size, 1 / self.rate_hz)


class RfPath:
    """Carries RF, and keeps the records by which a test can tell whether it was safe."""

    def __init__(
        self,
        device: Device,
        *,
        input_loss_db: float = 0.0,
        output_loss_db: float = 0.0,
        seed: int = 0,
    ) -> None:
        self.device = device
        self.input_loss_db = input_loss_db
        self.output_loss_db = output_loss_db
        self.source_impairments: Impairments | None = None
        self.analyzer_impairments: Impairments | None = None
        self.rf_on = False
        self.went_off_at = 0.0
        """When RF last did, by `time.monotonic`."""
        self.greatest_device_dbm = -math.inf
        self.greatest_analyzer_dbm = -math.inf
        """Peak envelope powers so far, calibration tones included."""
        self.device_input_dbm = -math.inf
        """Mean power into the device when it last had a signal."""
        self.device_error: Exception | None = None
        """What the device last raised. It then gives no output."""
        self.signal: Signal | None = None
        self._rng = np.random.default_rng(seed)
        self._lock = threading.Lock()

    def switch_off(self) -> None:
        if self.rf_on:
            self.went_off_at = time.monotonic()
        self.rf_on, self.signal = False, None

    def impair(self, waveform: Waveform, intercept_dbm: float) -> Waveform:
        """A loop as a source with this third-order intercept sends it."""
        if not (faults := self.source_impairments):
            return waveform
        with self._lock:
            mixed = faults.mix(waveform.stream, waveform.rate_hz, self._rng)
        return Waveform(faults.distort(mixed, intercept_dbm), waveform.rate_hz)

    def emit(self, waveform: Waveform, frequency_hz: float, clock_ppm: float) -> None:
        """Start looping `waveform`, in sqrt(mW) at the source's connector."""
        self.rf_on, self.signal = True, None
        arriving = waveform.stream.astype(np.complex64) * 10 ** (-self.input_loss_db / 20)
        peak_dbm = _dbm(_envelope(fft.fft(arriving, norm="forward")))
        self.greatest_device_dbm = max(self.greatest_device_dbm, peak_dbm)
        incident = Waveform(arriving[None, :], waveform.rate_hz)
        self.device_input_dbm = 10 * math.log10(incident.mean_power + 1e-30)
        try:
            leaving = self.device(incident).stream * 10 ** (-self.output_loss_db / 20)
        except Exception as error:
            self.device_error = error
            return
        lines = fft.fft(leaving.astype(np.complex64), norm="forward")
        self.signal = Signal(lines, _envelope(lines), waveform.rate_hz, frequency_hz, clock_ppm)
        self.greatest_analyzer_dbm = max(self.greatest_analyzer_dbm, self.signal.peak_dbm)

    def burst(self, power_dbm: float, rate_hz: float) -> None:
        """A tone that is over before anything can record it."""
        before = self.rf_on, self.signal, self.device_input_dbm, self.device_error
        self.emit(Waveform(np.full(64, 10 ** (power_dbm / 20)), rate_hz), 0.0, 0.0)
        self.rf_on, self.signal, self.device_input_dbm, self.device_error = before

    def receive(
        self, signal: Signal | None, receiver: "Receiver", rate_hz: float, count: int
    ) -> Array:
        """Sample a signal from a random instant, through the receiver's filter, with noise."""
        with self._lock:
            start, phase = self._rng.random(2)
            samples = self._rng.standard_normal(2 * count, np.float32).view(np.complex64)
        samples *= math.sqrt(receiver.noise_mw_per_hz * rate_hz / 2)
        if signal is None:
            return samples
        offsets = signal.offsets_hz(receiver.centre_hz, receiver.clock_ppm)
        where = np.abs(offsets) / (receiver.bandwidth_hz / 2)
        response = 2 ** (-(where**2) / 2) * (where <= 1.25) if receiver.gaussian else where <= 1
        if receiver.preselector_hz:
            response = response / np.sqrt(1 + (2 * offsets / receiver.preselector_hz) ** 4)
        envelope = _envelope(self._lines(signal, receiver) * response)
        speed = signal.rate_hz / rate_hz * (1 + (signal.clock_ppm - receiver.clock_ppm) * 1e-6)
        ticks = np.arange(count)
        heard = _cubic(envelope, start * envelope.size + ticks * (_FINER * speed))
        angle = (2 * np.pi * ((phase + ticks * (offsets[0] / rate_hz)) % 1)).astype(np.float32)
        heard *= np.cos(angle) + 1j * np.sin(angle)
        if faults := self.analyzer_impairments:
            with self._lock:
                heard = faults.mix(heard, rate_hz, self._rng)
        return samples + heard

    def _lines(self, signal: Signal, receiver: "Receiver") -> Array:
        if not (faults := self.analyzer_impairments):
            return signal.lines
        return fft.fft(
            faults.distort(signal.envelope[::_FINER], receiver.intercept_dbm), norm="forward"
        )

    def band_powers_dbm(self, receiver: "Receiver", offsets_hz: Array, width_hz: float) -> Array:
        """Power within `width_hz` about each offset from the receiver's centre."""
        powers = np.full(len(offsets_hz), receiver.noise_mw_per_hz * width_hz)
        if signal := self.signal:
            where = fft.fftshift(signal.offsets_hz(receiver.centre_hz, receiver.clock_ppm))
            below = np.cumsum(
                np.abs(fft.fftshift(self._lines(signal, receiver))).astype(float) ** 2
            )
            below = np.concatenate([[0.0], below])
            low, high = (np.searchsorted(where, offsets_hz + s * width_hz / 2) for s in (-1, 1))
            powers += below[high] - below[low]
        return 10 * np.log10(powers)


@dataclass(frozen=True)
class Receiver:
    centre_hz: float
    bandwidth_hz: float
    clock_ppm: float
    noise_mw_per_hz: float
    intercept_dbm: float = math.inf
    """Of third order, at its input. It counts only on a path with impairments."""
    gaussian: bool = False
    """Its filter is 3 dB down at the edges of the band. Otherwise it is a brick wall."""
    preselector_hz: float | None = None
    """The width of a two-pole filter before it."""


def _dbm(envelope: Array) -> float:
    return 20 * math.log10(float(np.abs(envelope).max()) + 1e-15)


def _envelope(lines: Array) -> Array:
    padded = np.zeros(_FINER * lines.size, np.complex64)
    positive = (lines.size + 1) // 2
    padded[:positive] = lines[:positive]
    padded[padded.size - lines.size + positive :] = lines[positive:]
    return fft.ifft(padded, norm="forward", overwrite_x=True)


def _cubic(loop: Array, positions: Array) -> Array:
    """Lagrange interpolation through the four samples around each position."""
    whole = positions.astype(np.int64)
    t = (positions - whole).astype(np.float32)
    whole %= loop.size
    wrapped = np.concatenate([loop[-1:], loop, loop[:2]])
    a, b, c, d = (wrapped[k:].take(whole) for k in range(4))
    outer, inner = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
    return a * (outer * (2 - t)) + b * (inner * (t - 1)) - c * (inner * t) + d * (outer * (t + 1))
