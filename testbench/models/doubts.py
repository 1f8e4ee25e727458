"""What is doubtful about an amplifier's records, beyond what their alignment finds."""

import math

import numpy as np
from scipy import fft

from instruments.waveform import Array
from testbench.models.model import AmplifierModel
from testbench.models.pairing import Pairs

_PIECES = 16
_DRIVE_CHANGE_DB = 6.0


def offset_notes(records: Pairs, model: AmplifierModel, output_rate_hz: float) -> list[str]:
    """The offsets that would have spoiled the fit, and an output recorded too slowly."""
    found, count, notes = records.alignment, records.sent.size, []
    turned = 2 * math.pi * abs(found.cfo_hz) * count / model.rate_hz > 0.1
    width_hz = model.band_hz[1] - model.band_hz[0]
    slipped = abs(found.clock_ppm) * 1e-6 * count * width_hz / model.rate_hz > 0.02
    offsets = [f"a carrier offset of {found.cfo_hz:+,.0f} Hz"] * (turned > found.found("tuned"))
    offsets += [f"a clock offset of {found.clock_ppm:+.4g} ppm"] * slipped
    if offsets:
        notes.append(f"The output record had {' and '.join(offsets)}. This was corrected.")
    if output_rate_hz < min(0.99 * model.rate_hz, 3.2 * width_hz):
        notes.append(
            f"The output was recorded at {output_rate_hz / 1e6:.6g} MS/s, too slowly to hold the "
            "adjacent channels. The model has learned that limit as a filter, so its ACLR may be "
            f"too good. Record at {4 * width_hz / 1e6:.3g} MS/s or more."
        )
    return notes


def record_notes(sent: Array, received: Array, predicted: Array) -> list[str]:
    """Faults of the measurement that show in the records or in what the model leaves over."""
    notes = []
    if np.mean(np.abs(sent) < 0.01) > 0.4:
        notes.append(
            "Much of the input record is silent, which lowers its mean power and so raises the "
            "model's default back-off. Cut the silence, or give the back-off yourself."
        )
    if abs(np.sum(sent**2)) > 0.7 * energy(sent):
        notes.append(
            "The input's I and Q are nearly one signal. If the files hold I alone, the model is "
            "wrong by several dB: give I and Q as i.txt,q.txt, with no --layout."
        )
    if _expands(sent, received) and _shoulders(sent) >= _shoulders(received):
        notes.append(
            "The gain rises at the very peaks and the input has the wider spectrum, unlike an "
            "amplifier's. Input and output may be swapped: the input record comes first."
        )
    error = received - predicted
    pieces = [np.array_split(signal, _PIECES) for signal in (sent, predicted, error)]
    varying = sum(energy(best_gain(p, e) * p) for _, p, e in zip(*pieces, strict=True))
    if step := _drive_step([energy(piece) for piece in pieces[0]]):
        notes.append(
            f"The input's drive {'rises' if step > 0 else 'falls'} by {abs(step):.0f} dB during "
            "the records. An amplifier's bias and heat follow its drive, and one model averages "
            "over both levels. For a closer fit, record at the one drive that you will ask about."
        )
    elif varying > max((0.25 + 12 * _PIECES / sent.size) * energy(error), 1e-5 * energy(received)):
        notes.append(
            "The gain or phase drifts or steps during the records, which limits the fit. Lock the "
            "instruments to one reference, turn off automatic gain, and let the amplifier warm up."
        )
    return notes


def linearity_notes(received: Array, predicted: Array, gentler: Array, usable: Array) -> list[str]:
    """`gentler` is the prediction for half the drive, doubled."""
    bend, error = (energy((other - predicted)[usable]) for other in (gentler, received))
    if bend > max(10 * error / usable.sum(), 1e-8 * energy(received)):
        return []
    return [
        "The records show a linear response but no distortion, so the model's ACLR says nothing of "
        "the amplifier. Check that the second is its output, then drive it harder."
    ]


def _drive_step(energies: list[float]) -> float | None:
    """By how many dB the level changes, if it holds one level at first and another at last."""
    levels = np.array([decibels(value / max(energies)) for value in energies])
    early, late = np.median(levels[:5]), np.median(levels[-5:])
    driven = min(early, late) > -35
    return float(late - early) if driven and abs(late - early) > _DRIVE_CHANGE_DB else None


def _expands(sent: Array, received: Array) -> bool:
    """Whether the top 1% of amplitudes have more gain than the next, beyond what chance gives.

    Many amplifiers gain on the way up, but all lose at the top.
    """
    amplitude = np.abs(sent)
    lower, upper = np.quantile(amplitude, [0.9, 0.99])
    peaks, rest = amplitude >= upper, (amplitude >= lower) & (amplitude < upper)
    gain, peak_gain = (best_gain(sent[part], received[part]) for part in (rest, peaks))
    scatter = energy(received[peaks] - peak_gain * sent[peaks]) / energy(sent[peaks])
    return bool(abs(peak_gain) > 1.005 * abs(gain) + 3 * np.sqrt(scatter / peaks.sum()))


def _shoulders(samples: Array) -> float:
    """The share of power in the shoulders: from 0.6 to 1.5 bandwidths off the centre."""
    power = fft.fftshift(np.abs(fft.fft(samples * np.hanning(samples.size))) ** 2)
    below = np.cumsum(power) / power.sum()
    low, high = np.searchsorted(below, [0.02, 0.98])
    distance = np.abs(np.arange(power.size) - (low + high) / 2) / max(high - low, 1)
    return float(power[(distance > 0.6) & (distance < 1.5)].sum() / power.sum())


def best_gain(source: Array, target: Array) -> complex:
    """The g that brings g · source nearest to target."""
    total = energy(source)
    return complex(np.vdot(source, target)) / total if total else 0j


def energy(samples: Array) -> float:
    return float(np.vdot(samples, samples).real)


def nmse_db(actual: Array, predicted: Array) -> float:
    return decibels(energy(actual - predicted) / energy(actual))


def decibels(ratio: float) -> float:
    return float(10 * np.log10(max(ratio, 1e-30)))  # an exact fit must stay finite, for JSON
