"""One whole period of a device's output, from captures that may be broken."""

from collections.abc import Callable
from dataclasses import dataclass

from instruments.errors import InputError, InstrumentError
from instruments.waveform import Array, Waveform
from testbench.lab.compression import BuriedError
from testbench.recordings.alignment import Alignment, Segment, align, one_period

BROKEN = (
    "A capture had lost or zeroed samples, silence, or a step in gain or phase. Its bad parts were "
    "skipped, and recorded again where need be. Check the analyzer's link, buffers and gain."
)
GAIN_STEPS = (
    "The gain steps within every capture. Each was scaled to its longest stretch, so output power "
    "and gain are unsure. Turn off the analyzer's automatic gain."
)
_CAPTURES = 4


@dataclass(frozen=True, eq=False)
class Period:
    """`samples` line up with what was sent. `raw` and `alignment` are those of the last capture."""

    samples: Array
    raw: Waveform
    alignment: Alignment
    notes: tuple[str, ...]


def record_period(sent: Waveform, capture: Callable[[int], Waveform]) -> Period:
    """Capture until every sample of the loop has been recorded well.

    `capture` is told how many periods to record: one at first, and two after a break.
    """
    steady: list[Segment] = []
    stepped: list[Segment] = []
    broken = False
    for attempt in range(_CAPTURES):
        raw = capture(2 if attempt else 1)
        alignment = _aligned(sent, raw)
        broken |= alignment.found("broken")
        others = [found for found in alignment.findings if found.kind not in ("broken", "gain")]
        notes = [found.gist for found in others] + [BROKEN] * broken
        pool = stepped if alignment.found("gain") else steady
        pool += alignment.segments
        samples = one_period(steady, alignment.period)
        if samples is None and attempt == _CAPTURES - 1:
            samples = one_period(steady + stepped, alignment.period)
            notes.append(GAIN_STEPS)
        if samples is not None:
            return Period(samples, raw, alignment, tuple(notes))
    raise InstrumentError(
        f"Part of the waveform is missing from each of {_CAPTURES} captures. "
        f"{' '.join(alignment.notes)} Check the analyzer's link and buffers, lower the sample "
        "rate, or use fewer blocks in a frame."
    )


def _aligned(sent: Waveform, raw: Waveform) -> Alignment:
    try:
        return align(sent, raw)
    except InputError as error:
        raise BuriedError(
            "The analyzer did not record what the source played. Check the cables from source "
            "to device to analyzer, the device's supply and bias, and that no attenuator "
            f"buries the signal in noise. ({error})"
        ) from error
