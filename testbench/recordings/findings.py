"""What was wrong with a recording, in words."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from instruments.waveform import Array
from testbench.recordings.residuals import Image
from testbench.recordings.splitting import Piece

Kind = Literal["swapped", "clipped", "broken", "gain", "tuned", "clock", "image", "filter"]

_LISTED = 3
_SETTLING = 16
"""Loop samples at each end of a recording, in which a filter's transient is no fault."""


@dataclass(frozen=True)
class Finding:
    """`fault` and `advice` are the same in every recording. Its own figures are in `detail`."""

    kind: Kind
    fault: str
    detail: str = ""
    advice: str = ""

    @property
    def note(self) -> str:
        return f"{self.fault}{f': {self.detail}' * bool(self.detail)}. {self.advice}".rstrip()

    @property
    def gist(self) -> str:
        """The note without figures, which a run of many recordings repeats once."""
        return f"{self.fault}. {self.advice}".rstrip()


def swap(name: str) -> Finding:
    fault = f"I and Q are swapped in the {name} (its spectrum is mirrored)"
    return Finding("swapped", fault, advice="This was corrected.")


def tuning(name: str, cfo_hz: float) -> Finding:
    fault = f"The signal is tuned away from the centre of the {name}"
    return Finding("tuned", fault, f"its offset is {cfo_hz / 1e6:+.6g} MHz", "This was corrected.")


def clocks(clock_ppm: float) -> Finding:
    fault = "The clocks differ by more than oscillators do"
    advice = "Check the stated sample rates, and that the recorder loses no sample of each buffer."
    return Finding("clock", fault, f"{clock_ppm:+.0f} ppm", advice)


def imbalance(image: Image) -> Finding:
    ratio = (1 + image.share) / (1 - image.share)
    cause = f"errors of {abs(20 * math.log10(abs(ratio))):.2f} dB and "
    cause += f"{abs(np.angle(ratio, deg=True)):.1f}°"
    return Finding(
        "image",
        "I/Q imbalance in the recorder or the generator adds an image that is not the amplifier's",
        f"it is at {image.dbc:.1f} dBc, as from "
        + (cause if image.flat else "a delay between I and Q, or unequal filters"),
        "Run the instruments' I/Q calibration.",
    )


def narrowness(hidden_db: tuple[float | None, float | None]) -> Finding:
    sides = [
        f"{-level_db:.1f} dB weaker in the {side} one"
        for side, level_db in zip(("lower", "upper"), hidden_db, strict=True)
        if level_db is not None and level_db < 0
    ]
    return Finding(
        "filter",
        "A filter in the receiver, or in the device itself, hides the adjacent channels, so ACLR "
        "would read too well",
        f"distortion arrives {' and '.join(sides)} than in the band",
        "Widen the receiver's bandwidth to four times the signal's, and centre the signal in it.",
    )


def clipping(name: str, share: float) -> Finding:
    return Finding(
        "clipped",
        f"The {name} is clipped, which worsens EVM and ACLR",
        f"{100 * share:.2g}% of its samples are at a limit",
        "Raise the analyzer's reference level or lower its gain.",
    )


def breaks(
    name: str, pieces: Sequence[Piece], recording: Array, period: int, due: tuple[int, int]
) -> tuple[int, list[Finding]]:
    """How many of the recorded samples that were `due` to hold the signal are skipped, and why."""
    events: dict[str, list[str]] = defaultdict(list)
    edges = [due[0], *(end for piece in pieces for end in (piece.low, piece.high)), due[1]]
    skipped, steps_db = 0, []
    for index, (low, high) in enumerate(zip(edges[::2], edges[1::2], strict=True)):
        sides = pieces[max(index - 1, 0) : index + 1]
        inner = 0 < index < len(pieces)
        if not inner and high - low <= _SETTLING * sides[0].lock.step:
            continue
        skipped += max(high - low, 0)
        jumps = list(_jumps(sides[0], sides[1], period)) if inner else []
        if inner and abs(step_db := _step_db(*sides)) > _least_step_db(*sides):
            jumps.append(("gain steps", f"a gain step of {step_db:+.2f} dB"))
            steps_db.append(step_db)
        for kind, text in jumps:
            events[kind].append(f"{text} near sample {(low + high) // 2:,}")
        if content := _content(recording, low, high, sides, explained=bool(jumps)):
            events[content[0]].append(content[1])
    if not events:
        return 0, []
    causes = [
        ", ".join(texts[:_LISTED])
        + f", and {len(texts) - _LISTED} more {kind}" * (len(texts) > _LISTED)
        for kind, texts in events.items()
    ]
    total = due[1] - due[0]
    found = [
        Finding(
            "broken",
            f"The {name} does not hold the waveform throughout, so only its good stretches count",
            f"{skipped:,} of {total:,} samples ({100 * skipped / total:.3g}%) were skipped, for "
            + "; ".join(causes),
        )
    ]
    if steps_db:
        fault = "The level is that of the longest stretch, and the others were scaled to it"
        found.append(Finding("gain", fault, advice="Turn off the recorder's automatic gain."))
    return skipped, found


def _step_db(before: Piece, after: Piece) -> float:
    return 20 * math.log10(abs(after.lock.gain / before.lock.gain))


def _least_step_db(before: Piece, after: Piece) -> float:
    """Compression makes a piece's gain several times less sure than noise alone would."""
    variance = sum(piece.match.noise * piece.lock.step / piece.size for piece in (before, after))
    return max(0.02, 8.7 * 10 * math.sqrt(variance))


def _jumps(before: Piece, after: Piece, period: int) -> Iterator[tuple[str, str]]:
    """The waveform's jump in time from one piece to the next, or else the carrier's in phase."""
    old, new = before.lock, after.lock
    ahead = new.anchor - old.anchor - (new.time - old.time) / old.step
    lost = ((ahead + period / 2) % period - period / 2) * old.step
    noise = math.sqrt(max(before.match.noise, after.match.noise))
    if abs(lost) > 0.7:
        what = "lost" if lost > 0 else "inserted or repeated"
        count = round(abs(lost))
        yield f"places with samples {what}", f"{count:,} sample{'s' * (count > 1)} {what}"
    elif abs(lost) > max(0.02, 0.2 * noise) * old.step:
        yield "jumps in timing", f"a jump in timing of {-lost:+.2f} samples"
    else:
        turns = old.turn * (new.time - old.time)
        angle = after.match.end_phases[0] - before.match.end_phases[1] - 2 * math.pi * turns
        angle = float(np.angle(new.gain / old.gain * np.exp(1j * angle)))
        if abs(angle) > max(0.003, 0.5 * noise) and after.low - before.high < 2048 * old.step:
            yield "phase steps", f"a phase step of {math.degrees(angle):+.1f}°"


def _content(
    recording: Array, low: int, high: int, sides: Sequence[Piece], *, explained: bool
) -> tuple[str, str] | None:
    """What lies between two pieces, unless it is just the margin around a jump."""
    gap, step = recording[low:high], sides[0].lock.step
    span = f"from sample {low:,} to {high:,}"
    zeros = np.flatnonzero(gap == 0)
    power = min(abs(piece.lock.gain) ** 2 for piece in sides)
    quiet = gap.size > 0 and gap.var() < 0.5 * power
    together = zeros.size and zeros[-1] - zeros[0] < 2 * zeros.size
    if together and (zeros.size > 8 or not explained) and (not quiet or 8 * zeros.size > gap.size):
        count = f"{zeros.size:,} sample{'s' * (zeros.size > 1)}"
        return "runs of zeros", f"{count} set to zero (silent) at sample {low + zeros[0]:,}"
    if explained and (not quiet or gap.size < 256 * step):
        return None
    if quiet:
        return "silences", f"silence or noise alone {span}"
    return "such places", f"samples that do not match (lost, corrupted or another signal) {span}"
