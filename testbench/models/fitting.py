"""Fitting an amplifier model to its input and output records, and scoring it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.models.alignment import Aligned, advance, align, fractional_delay
from testbench.models.model import AmplifierModel
from testbench.models.polynomial import evaluate
from testbench.models.selection import FUTURE, HISTORY, choose_branches

_PARTS = 5
_MIN_PART = 50
_BAND_TAIL = 1e-3
_INNER = slice(HISTORY, -FUTURE)


@dataclass(frozen=True)
class Fit:
    """A model, and how well it predicts samples that took no part in making it."""

    model: AmplifierModel
    nmse_db: float
    """Σ |output - prediction|² / Σ |output|², on the check records or the part kept out."""
    plain_gain_nmse_db: float
    """The same for the best single complex gain."""
    scored_samples: int
    fitted_samples: int
    delay_samples: float
    """How much later the signal comes in the output record than in the input record."""
    notes: tuple[str, ...]


def fit_amplifier(
    sent: Waveform,
    received: Waveform,
    *,
    check: tuple[Waveform, Waveform] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Fit:
    """Align two records and fit a generalised memory polynomial to them.

    `check` is another input and output to score on, its input in the same unit as `sent`. Without
    it a fifth of the records is kept out for the score. `progress` is told the share done.
    """
    records = align(sent, received)
    folds = _parts(records.sent)
    if check is None:
        peak = int(np.abs(records.sent).argmax())  # stays in the fit, since it sets the range
        kept_out = folds.pop(0 if peak >= folds[-1].start else -1)
    else:
        other = _align_check(check, records, sent.rate_hz)

    branches = choose_branches(records.sent, records.received, folds, progress or (lambda _: None))
    model = AmplifierModel(
        branches=branches,
        rate_hz=float(sent.rate_hz),
        band_hz=_band_hz(records.sent, sent.rate_hz),
        largest_input=records.largest_input,
        largest_output=records.largest_output,
        backoff_db=-_db(_energy(records.sent) / records.sent.size),
    )
    predicted = evaluate(branches, records.sent)
    notes = _record_notes(records.sent[_INNER], records.received[_INNER], predicted[_INNER])
    if check is None:
        x, y, predicted = (
            signal[kept_out.start : kept_out.stop]
            for signal in (records.sent, records.received, predicted)
        )
        if not y.any():
            raise InputError(
                "The output record falls silent while the input goes on. Record again."
            )
    else:
        x, y, predicted, check_notes = _predict_check(model, other, records)
        notes += check_notes
    nmse_db = _nmse_db(y, predicted)
    if nmse_db > -20:
        notes.append(
            "The model leaves more than 1% of the output unexplained, so its ACLR and EVM are "
            "rough. Look for noise, clipping in the analyzer, or sample clocks that differ."
        )
    if progress:
        progress(1.0)
    return Fit(
        model=replace(model, nmse_db=nmse_db),
        nmse_db=nmse_db,
        plain_gain_nmse_db=_nmse_db(y, _gain(x, y) * x),
        scored_samples=y.size,
        fitted_samples=sum(map(len, folds)),
        delay_samples=records.delay_samples,
        notes=tuple(notes),
    )


def _parts(sent: Array) -> list[range]:
    """Cut the record into runs of equal energy, so that none is only the silence of a burst."""
    amplitude = np.abs(sent[_INNER])
    energy = np.cumsum(amplitude**2)
    cuts = np.searchsorted(energy, energy[-1] * np.arange(1, _PARTS) / _PARTS)
    edges = [HISTORY + int(cut) for cut in (0, *cuts, energy.size)]
    parts = [range(start, stop) for start, stop in pairwise(edges)]
    if min(map(len, parts)) < _MIN_PART:
        raise InputError(
            "The input record's signal is too short: its energy lies in a few samples. "
            "Record a longer burst, or remove the spike."
        )
    driven = amplitude[amplitude > 0.01]
    if driven.size == 0 or driven.std() < 0.02 * driven.mean():
        raise InputError(
            "The input record has a constant envelope, which shows the amplifier at one amplitude "
            "only. Record a signal whose amplitude varies, such as OFDM."
        )
    return parts


def _band_hz(sent: Array, rate_hz: float) -> tuple[float, float]:
    """The band that leaves 0.1% of the power out on each side."""
    size = min(1024, sent.size // 4)
    segments = np.lib.stride_tricks.sliding_window_view(sent, size)[:: size // 2]
    power = fft.fftshift(np.sum(np.abs(fft.fft(segments * np.hanning(size))) ** 2, axis=0))
    low, high = np.searchsorted(np.cumsum(power) / power.sum(), [_BAND_TAIL, 1 - _BAND_TAIL])
    centres = fft.fftshift(fft.fftfreq(size))
    edges = np.clip([centres[low] - 0.5 / size, centres[high] + 0.5 / size], -0.5, 0.5) * rate_hz
    return float(edges[0]), float(edges[1])


def _align_check(check: tuple[Waveform, Waveform], records: Aligned, rate_hz: float) -> Aligned:
    if not np.isclose(check[0].rate_hz, rate_hz, rtol=1e-9, atol=0):
        raise InputError(
            f"The check records are at {check[0].rate_hz / 1e6:.9g} MS/s and the fitted records "
            f"at {rate_hz / 1e6:.9g} MS/s. Check on records of the same rate."
        )
    other = align(*check, label="check ")
    level_db = 20 * (np.log10(other.largest_input) - np.log10(records.largest_input))
    if not -40 < level_db < 12:
        raise InputError(
            f"The check input's peak is {level_db:+.0f} dB from the fitted input's, so they seem "
            "to be in different units. Save both input records at the same scale."
        )
    return other


def _predict_check(
    model: AmplifierModel, other: Aligned, records: Aligned
) -> tuple[Array, Array, Array, list[str]]:
    """Return the check input, output and prediction, and any notes on them.

    Another capture has its own delay, phase and output scale. Only those three numbers are taken
    from the check records; the input keeps its level.
    """
    sent = other.sent * (other.largest_input / model.largest_input)
    predicted = evaluate(model.branches, sent)[_INNER]
    delay = fractional_delay(predicted, other.received[_INNER])
    received = advance(other.received, delay)[_INNER]
    gain = _gain(predicted, received)
    notes = []
    gain_db = _db(abs(gain) ** 2) + 20 * np.log10(other.largest_output / model.largest_output)
    if abs(gain_db) > 0.5:
        notes.append(
            f"The check output is {gain_db:+.1f} dB from the level that the model predicts. "
            "The score leaves that difference out."
        )
    if (outside := np.mean(np.abs(sent) > 1)) > 1e-3:
        notes.append(
            f"{outside:.2%} of the check input is above the fitted amplitude range, where the "
            "model saturates. Fit on the records with the higher drive."
        )
    shared = min(sent.size, records.sent.size)
    ours, theirs = records.received[:shared], other.received[:shared]
    if _nmse_db(ours, _gain(theirs, ours) * theirs) < -80:
        notes.append(
            "The check records repeat the fitted records, so the score is not an independent one."
        )
    return sent[_INNER], received, gain * predicted, notes


def _record_notes(sent: Array, received: Array, predicted: Array) -> list[str]:
    """Faults of the measurement that show in the records or in what the model leaves over."""
    notes = []
    if np.mean(np.abs(sent) < 0.01) > 0.4:
        notes.append(
            "Much of the input record is silent, which lowers its mean power and so raises the "
            "model's default back-off. Cut the silence, or give the back-off yourself."
        )
    if _expands(sent, received):
        notes.append(
            "The gain rises at the peaks, where an amplifier compresses. Input and output may be "
            "swapped: the input record comes first."
        )
    error = received - predicted
    if _energy(error) < 1e-5 * _energy(received):
        return notes
    if abs(error.mean()) ** 2 * error.size > 0.25 * _energy(error):
        notes.append(
            "The output record has a constant offset, such as carrier leakage, which the model "
            "leaves out and the score counts as error. Subtract it from the record."
        )
    pieces = zip(np.array_split(predicted, 8), np.array_split(error, 8), strict=True)
    if sum(_energy(_gain(p, e) * p) for p, e in pieces) > 0.25 * _energy(error):
        notes.append(
            "The gain or phase drifts during the records, which limits the fit. Lock the "
            "instruments to one reference, and let the amplifier warm up."
        )
    return notes


def _expands(sent: Array, received: Array) -> bool:
    """Whether the top 2% of amplitudes have more gain than the rest, beyond what chance gives."""
    amplitude = np.abs(sent)
    peaks = amplitude >= np.quantile(amplitude, 0.98)
    gain, peak_gain = _gain(sent, received), _gain(sent[peaks], received[peaks])
    scatter = _energy(received[peaks] - peak_gain * sent[peaks]) / _energy(sent[peaks])
    return bool(abs(peak_gain) > 1.01 * abs(gain) + 4 * np.sqrt(scatter / peaks.sum()))


def _gain(source: Array, target: Array) -> complex:
    """The g that brings g · source nearest to target."""
    energy = _energy(source)
    return complex(np.vdot(source, target)) / energy if energy else 0j


def _energy(samples: Array) -> float:
    return float(np.vdot(samples, samples).real)


def _nmse_db(actual: Array, predicted: Array) -> float:
    return _db(_energy(actual - predicted) / _energy(actual))


def _db(ratio: float) -> float:
    return float(10 * np.log10(max(ratio, 1e-30)))  # an exact fit must stay finite, for JSON
