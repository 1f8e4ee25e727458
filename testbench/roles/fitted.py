"""The amplifier that a model fitted to measurements stands for."""

import math
from dataclasses import dataclass

import numpy as np

from instruments.waveform import Waveform
from testbench import ranges
from testbench.models.model import AmplifierModel
from testbench.models.playback import play
from testbench.ranges import require_between
from testbench.roles.amplifiers import backoff_of, level_notes
from testbench.roles.contracts import is_ours
from testbench.roles.interfaces import Amplified, Amplifier

_RANGE_SHARE_THAT_MATTERS = 1e-3  # clipping more than this starts to count at an ACLR of 40 dB
_BAND_SHARE_THAT_MATTERS = 1e-2

OUTSIDE_RANGE = (
    "More than 0.1% of the samples were above the largest input in the model's records. The model "
    "holds its output there, so results at that drive rest on an assumption, not on measurement."
)
OUTSIDE_BAND = (
    "More than 1% of the signal's power is outside the band that the model's records covered. "
    "The model's gain there is an assumption, not a measurement. To settle it, export this "
    "signal, record the device as it plays, and fit those records."
)
RATE_TOO_LOW = (
    "The model's records were sampled too slowly to hold this signal's adjacent channels, so its "
    "ACLR is an extrapolation. Record at four times the signal's bandwidth or more."
)


@dataclass(frozen=True, init=False)
class FittedAmplifier:
    """An amplifier model, driven `backoff_db` below the largest input in its records.

    The default drive is that of the records. An output of 0 dB is their largest output.
    """

    model: AmplifierModel
    backoff_db: float

    def __init__(self, model: AmplifierModel, backoff_db: float | None = None) -> None:
        backoff_db = model.backoff_db if backoff_db is None else float(backoff_db)
        require_between("backoff_db", backoff_db, *ranges.BACKOFF_DB)
        object.__setattr__(self, "model", model)
        object.__setattr__(self, "backoff_db", backoff_db)

    def amplify(self, waveform: Waveform) -> Amplified:
        """Return the output for one period of a looping input, without the model's own delay."""
        drive = np.multiply(waveform.stream, 10 ** (-self.backoff_db / 20), dtype=np.complex64)
        played = play(self.model, drive, waveform.rate_hz)
        notes = {
            OUTSIDE_RANGE: played.outside_range_share > _RANGE_SHARE_THAT_MATTERS,
            OUTSIDE_BAND: played.outside_band_share > _BAND_SHARE_THAT_MATTERS,
            RATE_TOO_LOW: played.too_wide_share > _BAND_SHARE_THAT_MATTERS,
        }
        return Amplified(
            played.samples.reshape(waveform.samples.shape),
            waveform.rate_hz,
            dispersive=True,
            readings={
                "outside_range_share": played.outside_range_share,
                "outside_band_share": played.outside_band_share,
            },
            notes=(
                *level_notes(waveform, self.backoff_db),
                *(f"From the model's fit: {note}" for note in self.model.notes),
                *(note for note, applies in notes.items() if applies),
            ),
        )


def known_amplitude(amplifier: Amplifier) -> float:
    """The input, over the RMS, up to which an amplifier is known. Only a model has such a limit."""
    inner = amplifier
    while is_ours(inner) and hasattr(inner, "amplifier"):
        inner = inner.amplifier
    return 10 ** (backoff_of(amplifier) / 20) if isinstance(inner, FittedAmplifier) else math.inf
