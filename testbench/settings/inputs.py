"""The files that settings name, and the copies of them that make a run folder stand alone."""

import copy
import hashlib
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from instruments.errors import InputError
from instruments.formats.names import parts
from instruments.storage import read_bytes
from instruments.waveform import Waveform
from testbench.documents import LIMIT_BYTES
from testbench.measurements.mask import is_named
from testbench.models.model import bundled_name

FOLDER = "inputs"
_FILE_KEYS = (
    ("amplifier", "model"),
    ("transmitter", "generator"),
    ("transmitter", "waveform"),
    ("aclr", "mask"),
)


def with_paths(table: dict[str, Any], change: Callable[[str, str], str]) -> dict[str, Any]:
    """A bench file's table, with `change(key, name)` in place of each file's name."""
    table = copy.deepcopy(table)
    places = [(table.get(section, {}), key, key) for section, key in _FILE_KEYS]
    places += [(own, "generator", f"generator of {own['name']}") for own in table.get("scheme", [])]
    for section, key, label in places:
        if isinstance(name := section.get(key), str):
            named = (key == "model" and bundled_name(name)) or (key == "mask" and is_named(name))
            section[key] = name if named else change(label, name)
    return table


def anchored(name: str, folder: Path) -> str:
    """A file's name as seen from `folder`, or both of I,Q."""
    return ",".join(
        f"{path.absolute()}:{part}" if part else str(path.absolute())
        for path, part in parts(name, folder)
    )


@dataclass(frozen=True)
class Inputs:
    files: dict[str, bytes] = field(default_factory=dict)
    """By their names in the run folder."""
    names: dict[str, str] = field(default_factory=dict)
    """Those names, by the paths in the settings."""
    sha256: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        table: dict[str, Any],
        waveform: Waveform | None = None,
        expected: dict[str, str] | None = None,
    ) -> Self:
        """The waveform is kept as its samples, since it may have come from parts of files.

        With `expected` digests, only the files that have them are taken.
        """
        inputs = cls()

        def take(key: str, path: str) -> str:
            if key == "waveform" and waveform is not None:
                np.save(data := io.BytesIO(), waveform.stream)
                stem = re.split("[.:]", Path(path).name)[0] or key
                inputs.add(key, path, f"{stem}.npy", data.getvalue())
            elif Path(path).is_file():
                data_read = read_bytes(Path(path), LIMIT_BYTES)
                if expected is None or expected.get(key) == hashlib.sha256(data_read).hexdigest():
                    inputs.add(key, path, Path(path).name, data_read)
            return path

        with_paths(table, take)
        return inputs

    def add(self, key: str, path: str, file_name: str, data: bytes) -> None:
        self.sha256[key] = digest = hashlib.sha256(data).hexdigest()
        name = f"{FOLDER}/{file_name}"
        if any(name.lower() == n.lower() and data != held for n, held in self.files.items()):
            name = f"{FOLDER}/{digest[:8]}/{file_name}"
        self.names[path], self.files[name] = name, data

    def portable(self, table: dict[str, Any]) -> dict[str, Any]:
        """The settings as a run folder keeps them."""
        table = with_paths(table, lambda key, path: self.names.get(path, path))
        if table["transmitter"].get("waveform") in self.files:
            table["transmitter"].pop("waveform_layout", None)
        return table


def read_waveform(
    name: str, rate_hz: float | None, layout: str | None
) -> tuple[Waveform, list[str]]:
    """A user's I/Q file, and what its reader had to say."""
    from instruments.formats import read_iq

    recording = read_iq(name, rate_hz=rate_hz, layout=layout)
    try:
        given = recording.waveform()
        return Waveform(given.stream.astype(np.complex64), given.rate_hz), [
            f"{Path(name).name}: {note}" for note in recording.notes
        ]
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
