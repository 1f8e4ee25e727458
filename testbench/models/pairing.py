"""An amplifier's input and output records as pairs of samples, ready to fit."""

import math
from dataclasses import dataclass, replace

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.models.gram import FUTURE, HISTORY
from testbench.recordings.activity import activity
from testbench.recordings.alignment import Alignment, Mismatch, Segment, align
from testbench.recordings.diagnosis import clipped_share, occupied_band
from testbench.recordings.looping import upsampled

MIN_SAMPLES = 1_000
MAX_SAMPLES = 2_000_000

_SHORTEST_RUN = 2 * (HISTORY + FUTURE)
_TRIED = 20_000


@dataclass(frozen=True, eq=False)
class Pairs:
    """The unbroken runs that two records share, end to end, each record with a peak of 1."""

    sent: Array
    received: Array
    """Turned so that its best plain gain from `sent` is real and positive."""
    usable: Array
    """Whether a sample is far enough inside its run for a model's memory."""
    largest_input: float
    largest_output: float
    delay_samples: float
    """How much later the signal first comes in the output record, in samples of the input."""
    alignment: Alignment
    notes: tuple[str, ...]
    rate_hz: float
    """The input's, or a multiple of it if that is too low to hold the output's distortion."""


def pair(
    sent: Waveform, received: Waveform, label: str = "", rate_hz: float | None = None
) -> Pairs:
    """Line up two records, or say why they cannot be. `label` goes before "input" and "output".

    `rate_hz` is that of other pairs from an input of the same rate, which these must share.
    """
    x, input_unit = _normalised(sent, f"{label}input")
    y, output_unit = _normalised(received, f"{label}output")
    notes = []
    if np.abs(x).max() > 1.1 and (share := clipped_share(x)):  # a transmitter's limit is round
        notes.append(
            f"The input record is clipped: {100 * share:.2g}% of its samples are at a limit of I "
            "or Q. If the recorder did that, the model misjudges the peaks: lower its gain."
        )
    factor = round(rate_hz / sent.rate_hz) if rate_hz else _oversampling(x, sent, received)
    if factor > 1:
        x = upsampled(x[: MAX_SAMPLES // factor], factor)
        notes.append(
            f"The input was interpolated to {factor * sent.rate_hz / 1e6:.6g} MS/s, since its own "
            "rate cannot hold the adjacent channels."
        )
    output = Waveform(y, received.rate_hz)
    pairs = _paired(Waveform(x, factor * sent.rate_hz), output, label)
    if _is_recorders_dc(pairs, complex(x.mean())):
        pairs = _paired(Waveform(x - x.mean(), pairs.rate_hz), output, label)
        notes.append(
            "The input record had a DC offset that the amplifier never saw. It was removed."
        )
    return replace(
        pairs,
        largest_input=pairs.largest_input * input_unit,
        largest_output=pairs.largest_output * output_unit,
        delay_samples=pairs.delay_samples / factor,
        notes=tuple("In the check records: " * bool(label) + n for n in (*notes, *pairs.notes)),
    )


def _oversampling(x: Array, sent: Waveform, received: Waveform) -> int:
    """The factor that brings a slow input to four times its width, or to the output's rate."""
    most = math.ceil(received.rate_hz / sent.rate_hz - 0.1)
    low, high = (most > 1 and occupied_band(Waveform(x, 1.0))) or (0, 0)
    return min(math.ceil(4 * (high - low)), most) if 3.2 * (high - low) > 1 else 1


def _is_recorders_dc(pairs: Pairs, mean: complex) -> bool:
    """Whether the distortion follows the input better once its `mean` is taken off."""
    x, y, mean = pairs.sent[:_TRIED], pairs.received[:_TRIED], mean / pairs.largest_input
    if abs(mean) ** 2 < max(3e-4, 30 / pairs.sent.size) * x.var():
        return False

    def left(x: Array) -> float:
        terms = [np.roll(x * np.abs(x) ** k, lag) for k in (0, 1, 2, 4) for lag in range(-2, 3)]
        basis = np.transpose([*terms, np.ones(x.size)])[4:-4]
        return float(np.var(y[4:-4] - basis @ np.linalg.lstsq(basis, y[4:-4])[0]))

    return left(x - mean) < 0.9 * left(x)


def _paired(sent: Waveform, received: Waveform, label: str) -> Pairs:
    x, y, name = sent.stream, received.stream, f"{label}output record"
    try:
        found = alignment = align(sent, received, once=True, name=name)
        for _ in range(2):
            if image := alignment.image:  # no model of an amplifier can follow it
                x = x if image.of_recorder else x + image.share * x.conj()
                y = alignment.mended(y)
                records = Waveform(x, sent.rate_hz), Waveform(y, received.rate_hz)
                alignment = align(*records, once=True, name=name)
    except Mismatch as error:
        raise InputError(
            f"The {label}input and output records look unrelated: at no delay or carrier does the "
            "output follow the input. "
            + (
                error.hint
                or "Check that they come from the same measurement, that each has its right "
                "sample rate, and that the output is well above noise."
            )
        ) from error

    driven, notes = _driven(x), _notes(found, alignment)
    if silent := np.count_nonzero(~driven):
        notes.append(f"The input record is silent for {silent:,} samples, which were left out.")
    runs = _runs(alignment.segments, x, driven)
    first = alignment.segments[0]
    early = first.start > x.size - min(x.size, first.stream.size) / 2  # it is mostly the next turn
    delay = first.delay * sent.rate_hz / received.rate_hz - first.start + early * x.size
    if (shared := sum(run.size for _, run in runs)) < MIN_SAMPLES:
        raise InputError(
            f"The {label}input and output records are too short: after a delay of {delay:,.0f} "
            f"samples they share {shared:,}, and at least {MIN_SAMPLES:,} are needed. "
            "Record for longer."
        )
    x = np.concatenate([x[start : start + run.size] for start, run in runs])
    y = np.concatenate([run for _, run in runs]).astype(complex)
    y *= np.exp(-1j * np.angle(np.vdot(x, y)))
    usable = np.concatenate(
        [np.pad(np.ones(run.size - HISTORY - FUTURE, bool), (HISTORY, FUTURE)) for _, run in runs]
    )
    top_in, top_out = float(np.abs(x).max()), float(np.abs(y).max())
    return Pairs(
        x / top_in, y / top_out, usable, top_in, top_out, delay, alignment, (*notes,), sent.rate_hz
    )


def _driven(sent: Array) -> Array:
    """Which samples are not silence around a burst, which would count in the back-off."""
    found = activity(sent)
    driven = np.full(sent.size, found.keyed or not found.bursts)
    for burst in found.bursts:
        driven[burst] = True
    return driven


def _runs(segments: tuple[Segment, ...], sent: Array, driven: Array) -> list[tuple[int, Array]]:
    """Each run's place in the input, and its output. An input that was looped counts once."""
    size = sent.size
    turns: list[tuple[int, Array]] = []
    for segment in segments:
        ends = np.arange(size - segment.start, segment.stream.size, size)
        starts = [segment.start, *[0] * ends.size]
        turns += zip(starts, np.split(segment.stream, ends), strict=True)
    runs, free = [], driven.copy()
    for start, stream in sorted(turns, key=lambda turn: -turn[1].size):
        edges = np.flatnonzero(np.diff(free[start : start + stream.size], prepend=0, append=0))
        for low, high in edges.reshape(-1, 2).tolist():
            if high - low >= _SHORTEST_RUN and _follows(sent[start:][low:high], stream[low:high]):
                runs.append((start + low, stream[low:high]))
                free[start + low : start + high] = False
    return sorted(runs, key=lambda run: run[0])


def _follows(sent: Array, received: Array) -> bool:
    """Whether a run holds this input. A very short record was not searched for breaks."""
    power = np.vdot(sent, sent).real * np.vdot(received, received).real
    return bool(abs(np.vdot(sent, received)) ** 2 > 0.1 * power)


def _notes(first: Alignment, last: Alignment) -> list[str]:
    """What was found before any image was removed, and what only showed afterwards."""
    early = {found.kind: found for found in first.findings}
    findings = early | {found.kind: found for found in last.findings if found.kind != "image"}
    endings = {
        "image": " It was removed for this fit." * bool(first.image and first.image.flat),
        "filter": " The model has learned that filter, so its own ACLR is too good as well.",
        "clipped": " The model has learned that clipping as if it were the amplifier's.",
    }
    notes = [found.note + endings.get(kind, "") for kind, found in findings.items()]
    if first.image and first.image.flat and not first.image.nearby and first.image.dbc > -55:
        notes.append(
            f"A mirrored copy at {first.image.dbc:.1f} dBc, far from the signal, was removed."
        )
    return notes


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
