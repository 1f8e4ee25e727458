"""What can be said of a recording with no reference: where its signal is, and what spoils it."""

import math

import numpy as np

from instruments.waveform import Array, Waveform
from testbench.recordings.activity import activity, level_step
from testbench.recordings.diagnosis import clipped_share, image_dbc


def signal_parts(samples: Array, notes: list[str]) -> list[Array]:
    """The samples that are measured: all of them, or the bursts between silences."""
    found = activity(samples)
    if not found.keyed:
        notes += _step_notes(samples, max(found.bursts or [slice(0, samples.size)], key=_length))
    if not found.bursts:
        return [samples]
    parts = [samples[burst] for burst in found.bursts]
    where = f"from sample {found.bursts[0].start:,} to {found.bursts[-1].stop:,}"
    where = f"a burst {where}" if len(parts) == 1 else f"{len(parts):,} bursts {where}"
    skipped = samples.size - sum(part.size for part in parts)
    if found.keyed:
        notes.append(
            f"The signal is keyed, in {where}. The figures are those of the whole file; without "
            f"the silence, PAPR is {_papr_db(np.concatenate(parts)):.2f} dB."
        )
        return [samples]
    notes.append(
        f"The signal is {where}, and only that is measured: {skipped:,} samples of silence, "
        f"zeros or noise were skipped. With them, PAPR is {_papr_db(samples):.2f} dB."
    )
    return parts


def _length(stretch: slice) -> int:
    return stretch.stop - stretch.start


def _unit(samples: Array) -> Array:
    """At a level at which no power overflows single precision or vanishes in it."""
    rms = math.sqrt(_power(samples))
    return samples if 1e-12 < rms < 1e12 else samples / (float(np.abs(samples).max()) or 1)


def _power(samples: Array) -> float:
    return Waveform(samples, 1.0).mean_power


def _papr_db(samples: Array) -> float:
    unit = Waveform(_unit(samples), 1.0)
    return max(0.0, 10 * math.log10(unit.peak_power / unit.mean_power)) if unit.mean_power else 0.0


def _step_notes(samples: Array, burst: slice) -> list[str]:
    if not (step := level_step(_unit(samples[burst]))):
        return []
    steady, step_db = step
    return [
        f"The level changes, as at a gain step: outside samples {burst.start + steady.start:,} to "
        f"{burst.start + steady.stop:,}, some of the signal is {abs(step_db):.1f} dB "
        f"{'stronger' if step_db > 0 else 'weaker'}. Power and PAPR are those of both levels "
        f"together; PAPR in that stretch alone is {_papr_db(samples[burst][steady]):.2f} dB."
    ]


def recorder_notes(samples: Array) -> list[str]:
    """Clipping, DC and an image. With no reference, each may also be the signal's own."""
    notes, samples = [], _unit(samples)
    if share := clipped_share(samples):
        notes.append(
            f"The signal is clipped: {100 * share:.2g}% of its samples are at a limit, which "
            "lowers PAPR and worsens ACLR. If the recorder did that, lower its gain."
        )
    mean = samples.mean()
    if 0.01 + 100 / samples.size < (share := abs(mean) ** 2 / _power(samples)) < 0.99:
        notes.append(
            f"A DC offset holds {100 * share:.2g}% of the power, and counts in power and PAPR. "
            f"Without it, PAPR is {_papr_db(samples - mean):.2f} dB."
        )
    if (level_db := image_dbc(samples)) is not None:
        notes.append(
            f"The signal has a mirror image at about {level_db:.0f} dBc, as from I/Q imbalance in "
            "the recorder or the generator. It counts in the figures."
        )
    return notes
