"""I/Q files for generators, and recordings and traces from analyzers."""

from instruments.formats.names import canonical_path, paths_for
from instruments.formats.reading import LAYOUTS, read_file, read_iq
from instruments.formats.recording import Recording, Trace
from instruments.formats.writing import Written, write_iq

__all__ = [
    "LAYOUTS",
    "Recording",
    "Trace",
    "Written",
    "canonical_path",
    "paths_for",
    "read_file",
    "read_iq",
    "write_iq",
]
