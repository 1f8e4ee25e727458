"""Checking an amplifier's input and output records, and lining them up in time and gain."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from instruments.errors import InputError
from instruments.waveform import Array, Waveform

MIN_SAMPLES = 1_000
MAX_SAMPLES = 2_000_000

_MIN_COHERENCE = 0.3  # a hard limiter keeps 0.79; other data with the same unique word, about 0.1
_NEGLIGIBLE_DELAY = 0.002
_RAMP = 64


@dataclass(frozen=True, eq=False)
class Aligned:
    """The part that two records share, sample against sample, each with a peak of 1."""

    sent: Array
    received: Array
    """Turned so that its best plain gain from `sent` is real and positive."""
    largest_input: float
    largest_output: float
    delay_samples: float
    """How much later the signal comes in the output record."""


def align(sent: Waveform, received: Waveform, label: str = "") -> Aligned:
    """Line up two records, or say why they cannot be. `label` goes before "input" and "output"."""
    if not np.isclose(sent.rate_hz, received.rate_hz, rtol=1e-9, atol=0):
        raise InputError(
            f"The {label}input record is at {sent.rate_hz / 1e6:.9g} MS/s and the {label}output "
            f"record at {received.rate_hz / 1e6:.9g} MS/s. Resample one to the other's rate."
        )
    x, input_unit = _normalised(sent, f"{label}input")
    y, output_unit = _normalised(received, f"{label}output")
    lag = _best_lag(x, y)
    if _coherence(*_overlap(x, y, lag)) < _MIN_COHERENCE:
        raise InputError(f"The {label}input and output records {_mismatch(x, y, sent.rate_hz)}")
    x, y = _overlap(x, y, lag)
    if x.size < MIN_SAMPLES:
        raise InputError(
            f"The {label}input and output records are too short: after a delay of {lag:,} samples "
            f"they share {x.size:,}, and at least {MIN_SAMPLES:,} are needed. Record for longer."
        )
    fraction = fractional_delay(x, y)
    y = advance(y, fraction)
    y = y * np.exp(-1j * np.angle(np.vdot(x, y)))
    top_in, top_out = float(np.abs(x).max()), float(np.abs(y).max())
    return Aligned(
        x / top_in, y / top_out, top_in * input_unit, top_out * output_unit, lag + fraction
    )


def fractional_delay(early: Array, late: Array) -> float:
    """Find the delay, within one sample either way, at which two signals correlate best."""
    window = np.ones(early.size)
    window[:_RAMP] = window[: -_RAMP - 1 : -1] = _ramp()
    size = fft.next_fast_len(early.size)
    cross = fft.fft(late * window, size) * fft.fft(early * window, size).conj()
    turn = 2j * np.pi * fft.fftfreq(size)
    best = optimize.minimize_scalar(
        lambda delay: -abs(cross @ np.exp(turn * delay)), bounds=(-1, 1), options={"xatol": 1e-4}
    )
    return float(best.x) if abs(best.x) > _NEGLIGIBLE_DELAY else 0.0


def advance(samples: Array, fraction: float) -> Array:
    """Move a record earlier by part of a sample.

    The filter is all-pass, so it removes no noise or distortion that a score should count.
    """
    if fraction == 0:
        return samples
    padded = np.pad(samples, _RAMP, mode="reflect")  # an abrupt end would ring far into the record
    padded[:_RAMP] *= _ramp()
    padded[-_RAMP:] *= _ramp()[::-1]
    size = fft.next_fast_len(padded.size)
    spectrum = fft.fft(padded, size) * np.exp(2j * np.pi * fraction * fft.fftfreq(size))
    return fft.ifft(spectrum)[_RAMP : _RAMP + samples.size]


def _ramp() -> Array:
    return np.sin(np.pi / 2 * (np.arange(_RAMP) + 0.5) / _RAMP) ** 2


def _normalised(record: Waveform, name: str) -> tuple[Array, float]:
    """Return a usable record in double precision and near unit size, and the divisor."""
    size = record.samples.size
    if size < MIN_SAMPLES:
        raise InputError(
            f"The {name} record is too short: it has {size:,} samples, and at least "
            f"{MIN_SAMPLES:,} are needed. Record for longer."
        )
    if size > MAX_SAMPLES:
        raise InputError(
            f"The {name} record has {size:,} samples, over the limit of {MAX_SAMPLES:,}. "
            "Cut it shorter: 100,000 samples are plenty."
        )
    parts = np.ascontiguousarray(record.stream, dtype=complex).view(float)
    if (bad := np.flatnonzero(~np.isfinite(parts))).size:
        raise InputError(
            f"The {name} record holds NaN or infinity, first at sample {bad[0] // 2 + 1:,}. "
            "Record or export it again."
        )
    unit = float(np.abs(parts).max())
    if unit == 0:
        raise InputError(f"The {name} record is all zero. Check that the signal was on.")
    samples = (parts / unit).view(complex)
    if np.all(samples == samples[0]):
        raise InputError(f"The {name} record is constant. Check that the signal was on.")
    return samples, unit


def _best_lag(x: Array, y: Array) -> int:
    """The whole delay of y, of either sign, with the largest cross-correlation."""
    size = fft.next_fast_len(x.size + y.size)
    cross = fft.fft(y - y.mean(), size)
    cross *= fft.fft(x - x.mean(), size).conj()
    peak = int(np.abs(fft.ifft(cross, overwrite_x=True)).argmax())
    return peak if peak < y.size else max(peak - size, 1 - x.size)


def _overlap(x: Array, y: Array, lag: int) -> tuple[Array, Array]:
    x, y = x[max(-lag, 0) :], y[max(lag, 0) :]
    return x[: y.size], y[: x.size]


def _coherence(x: Array, y: Array) -> float:
    """The share of y's varying power that a plain gain on x explains."""
    x, y = x - x.mean(), y - y.mean()
    powers = np.vdot(x, x).real * np.vdot(y, y).real
    return float(abs(np.vdot(x, y)) ** 2 / powers) if powers > 0 else 0.0


def _mismatch(x: Array, y: Array, rate_hz: float) -> str:
    """Say why two records do not correlate. A mirror or a carrier offset spares the envelope."""
    x, y = _overlap(x, y, _best_lag(np.abs(x), np.abs(y)))
    if x.size >= MIN_SAMPLES // 2:
        if _coherence(x, y.conj()) >= _MIN_COHERENCE:
            return (
                "are mirror images: I and Q are swapped, or Q is negated, in one of them. "
                "Swap that record's columns, or turn off the spectrum inversion."
            )
        size = fft.next_fast_len(4 * x.size)
        offset = fft.fftfreq(size)[np.abs(fft.fft(y * x.conj(), size)).argmax()]
        if _coherence(x * np.exp(2j * np.pi * offset * np.arange(x.size)), y) >= _MIN_COHERENCE:
            return (
                f"have carriers about {offset * rate_hz:,.0f} Hz apart. Tune both instruments to "
                "one frequency and lock them to one reference, or remove the offset."
            )
    return (
        "look unrelated: at no delay does the output follow the input. Check that they come from "
        "the same measurement, at the same sample rate, and that the output is well above noise."
    )
