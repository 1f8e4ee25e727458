"""An amplifier's input and output records as pairs of samples, ready to fit."""

from dataclasses import dataclass

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.models.selection import FUTURE, HISTORY
from testbench.recordings.alignment import Alignment, Mismatch, Segment, align

MIN_SAMPLES = 1_000
MAX_SAMPLES = 2_000_000

_SHORTEST_RUN = 2 * (HISTORY + FUTURE)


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


def pair(sent: Waveform, received: Waveform, label: str = "") -> Pairs:
    """Line up two records, or say why they cannot be. `label` goes before "input" and "output"."""
    x, input_unit = _normalised(sent, f"{label}input")
    y, output_unit = _normalised(received, f"{label}output")
    reference, name = Waveform(x, sent.rate_hz), f"{label}output record"
    try:
        found = alignment = align(reference, Waveform(y, received.rate_hz), once=True, name=name)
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

    runs = _runs(alignment.segments, x)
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
    notes = _notes(found, alignment, label)
    largest = top_in * input_unit, top_out * output_unit
    return Pairs(x / top_in, y / top_out, usable, *largest, delay, alignment, notes)


def _runs(segments: tuple[Segment, ...], sent: Array) -> list[tuple[int, Array]]:
    """Each run's place in the input, and its output. An input that was looped counts once."""
    size = sent.size
    turns: list[tuple[int, Array]] = []
    for segment in segments:
        ends = np.arange(size - segment.start, segment.stream.size, size)
        starts = [segment.start, *[0] * ends.size]
        turns += zip(starts, np.split(segment.stream, ends), strict=True)
    runs, free = [], np.ones(size, bool)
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


def _notes(first: Alignment, last: Alignment, label: str) -> tuple[str, ...]:
    """What was found before any image was removed, and what only showed afterwards."""
    early = {found.kind: found for found in first.findings}
    findings = early | {found.kind: found for found in last.findings if found.kind != "image"}
    endings = {
        "image": " It was removed for this fit.",
        "filter": " The model has learned that filter, so its own ACLR is too good as well.",
        "clipped": " The model has learned that clipping as if it were the amplifier's.",
    }
    notes = [found.note + endings.get(kind, "") for kind, found in findings.items()]
    if first.image and not first.image.nearby and first.image.dbc > -55:
        notes.append(
            f"A mirrored copy at {first.image.dbc:.1f} dBc, far from the signal, was removed."
        )
    return tuple("In the check records: " * bool(label) + note for note in notes)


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
