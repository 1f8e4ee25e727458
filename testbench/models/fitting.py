"""Fitting an amplifier model to its input and output records, and scoring it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.models.doubts import (
    best_gain,
    decibels,
    energy,
    linearity_notes,
    nmse_db,
    offset_notes,
    record_notes,
)
from testbench.models.gram import FUTURE, HISTORY
from testbench.models.model import AmplifierModel
from testbench.models.pairing import Pairs, pair
from testbench.models.polynomial import evaluate
from testbench.models.selection import choose_branches

_PARTS = 5
_MIN_PART = 50
_BAND_TAIL = 1e-3
_LEAST_IMPROVEMENT_DB = 0.1
_OUTSIDE_SHARE = 1e-3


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
    """How much later the signal comes in the output record, in samples of the input record."""
    notes: tuple[str, ...]
    cfo_hz: float = 0.0
    clock_ppm: float = 0.0
    """The offsets that were removed from the output record."""
    skipped_samples: int = 0
    """Those of the output record that are silent, or lie at a break."""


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
    records = pair(sent, received)
    folds = _parts(records)
    if check is None:
        peak = int(np.abs(records.sent).argmax())  # stays in the fit, since it sets the range
        kept_out = folds.pop(0 if peak >= folds[-1].start else -1)
    else:
        other = _pair_check(check, records, sent.rate_hz)

    report = progress or (lambda _: None)
    branches = choose_branches(records.sent, records.received, records.usable, folds, report)
    model = AmplifierModel(
        branches=branches,
        rate_hz=float(records.rate_hz),
        band_hz=_band_hz(records.sent, records.rate_hz),
        largest_input=records.largest_input,
        largest_output=records.largest_output,
        backoff_db=-decibels(energy(records.sent) / records.sent.size),
    )
    signals = np.array([records.sent, records.received, evaluate(branches, records.sent)])
    notes = [
        *records.notes,
        *offset_notes(records, model, received.rate_hz),
        *record_notes(*signals[:, records.usable]),
    ]
    check_notes: list[str] = []
    if check is None:
        part = slice(kept_out.start, kept_out.stop)
        x, y, predicted = signals[:, part][:, records.usable[part]]
    else:
        x, y, predicted, check_notes = _predict_check(model, other, records)
    score_db, plain_db = nmse_db(y, predicted), nmse_db(y, best_gain(x, y) * x)
    overdriven = np.mean(np.abs(x) > 1) > _OUTSIDE_SHARE  # such a check cannot judge the model
    fault = _no_better(*signals[:, records.usable]) if overdriven else _no_better(x, y, predicted)
    if fault:
        raise InputError(" ".join([fault, *notes, *check_notes]))
    if score_db > -20:
        notes.append(
            "The model leaves more than 1% of the output unexplained, so its ACLR and EVM are "
            "rough. Look for noise or interference in the output record."
        )
    gentler = 2 * evaluate(branches, records.sent / 2)
    notes += linearity_notes(signals[1], signals[2], gentler, records.usable)
    report(1.0)
    return Fit(
        model=replace(model, nmse_db=score_db, notes=tuple(notes)),
        nmse_db=score_db,
        plain_gain_nmse_db=plain_db,
        scored_samples=y.size,
        fitted_samples=sum(int(records.usable[fold.start : fold.stop].sum()) for fold in folds),
        delay_samples=records.delay_samples,
        notes=(*notes, *check_notes),
        cfo_hz=records.alignment.cfo_hz,
        clock_ppm=records.alignment.clock_ppm,
        skipped_samples=records.alignment.skipped,
    )


def _no_better(sent: Array, received: Array, predicted: Array) -> str | None:
    """Why the model is refused, if a plain gain predicts these samples as well."""
    score_db = nmse_db(received, predicted)
    plain_db = nmse_db(received, best_gain(sent, received) * sent)
    if score_db < plain_db - _LEAST_IMPROVEMENT_DB:
        return None
    advice = (
        "The amplifier changed during the records, or between them and the check records. Record "
        "again once it is warm, at one drive."
    )
    if score_db < plain_db + 1 or plain_db < -50:
        advice = (
            "The records show no distortion above their noise. Check that the second is the "
            "amplifier's output, then drive it harder or record with less noise."
        )
    return (
        f"The fit is no better than a plain gain (NMSE {score_db:.1f} dB against {plain_db:.1f} "
        f"dB), so no model was made. {advice}"
    )


def _parts(records: Pairs) -> list[range]:
    """Cut the record into runs of equal energy, so that none is only the silence of a burst."""
    amplitude = (np.abs(records.sent) * records.usable)[HISTORY:-FUTURE]
    total = np.cumsum(amplitude**2)
    cuts = np.searchsorted(total, total[-1] * np.arange(1, _PARTS) / _PARTS)
    edges = [HISTORY + int(cut) for cut in (0, *cuts, total.size)]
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


def _pair_check(check: tuple[Waveform, Waveform], records: Pairs, rate_hz: float) -> Pairs:
    if not np.isclose(check[0].rate_hz, rate_hz, rtol=1e-9, atol=0):
        raise InputError(
            f"The check input is at {check[0].rate_hz / 1e6:.9g} MS/s and the fitted input "
            f"at {rate_hz / 1e6:.9g} MS/s. Check on an input of the same rate."
        )
    other = pair(*check, label="check ", rate_hz=records.rate_hz)
    level_db = 20 * (np.log10(other.largest_input) - np.log10(records.largest_input))
    if not -40 < level_db < 12:
        raise InputError(
            f"The check input's peak is {level_db:+.0f} dB from the fitted input's, so they seem "
            "to be in different units. Save both input records at the same scale."
        )
    return other


def _predict_check(
    model: AmplifierModel, other: Pairs, records: Pairs
) -> tuple[Array, Array, Array, list[str]]:
    """Return the check input, output and prediction, and any notes on them.

    Another capture has its own delay, phase and output scale. Only those are taken from the check
    records, beside the recorder's offsets; the input keeps its level.
    """
    sent = other.sent * (other.largest_input / model.largest_input)
    predicted = evaluate(model.branches, sent)
    slope = fft.ifft(fft.fft(predicted) * 1j * fft.fftfreq(sent.size))
    sent, received, predicted, slope = (
        signal[other.usable] for signal in (sent, other.received, predicted, slope)
    )
    gain = best_gain(predicted, received)
    slope -= best_gain(predicted, slope) * predicted
    predicted = gain * predicted + best_gain(gain * slope, received).real * gain * slope
    notes = list(other.notes)
    gain_db = decibels(abs(gain) ** 2) + 20 * np.log10(other.largest_output / model.largest_output)
    if abs(gain_db) > 0.5:
        notes.append(
            f"The check output is {gain_db:+.1f} dB from the level that the model predicts. "
            "The score leaves that difference out."
        )
    if (outside := np.mean(np.abs(sent) > 1)) > _OUTSIDE_SHARE:
        notes.append(
            f"{outside:.2%} of the check input is above the fitted amplitude range, where the "
            "model saturates. Fit on the records with the higher drive."
        )
    shared = min(other.sent.size, records.sent.size)
    ours, theirs = records.received[:shared], other.received[:shared]
    if nmse_db(ours, best_gain(theirs, ours) * theirs) < -70:
        notes.append(
            "The check records repeat the fitted records, so the score is not an independent one."
        )
    return sent, received, predicted, notes
