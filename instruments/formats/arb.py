"""Keysight ARB `.bin` waveforms: big-endian 16-bit I and Q with no header."""

from instruments.formats.levels import Encoded, to_integers
from instruments.waveform import Waveform

MIN_SAMPLES = 60


def encode(waveform: Waveform, *, headroom_db: float | None = 0.0) -> Encoded:
    """The bytes of a file or an upload: an even count of at least 60 samples."""
    pairs, levels = to_integers(waveform, headroom_db, least=MIN_SAMPLES, multiple=2)
    return Encoded(**vars(levels), payload=pairs.astype(">i2").tobytes())
