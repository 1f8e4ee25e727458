"""The companion of an exported waveform: all that a receiver needs, spelled out.

Arrays are little-endian, in row order, compressed with zlib and then encoded in Base64.
"""

import base64
import hashlib
import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from instruments.errors import InputError
from instruments.formats import canonical_path, paths_for, read_iq
from instruments.formats.names import FilePath
from instruments.storage import require_file
from instruments.waveform import Array
from testbench.documents import LIMIT_BYTES, open_document, write_document
from testbench.ofdm.block_format import BlockFormat
from testbench.ofdm.constellation import Constellation
from testbench.ofdm.generators import Generator
from testbench.ofdm.reference_frame import Reference
from testbench.ofdm.system import CHANNEL_WIDTH, System
from testbench.ranges import require_whole
from testbench.roles.reducers import MAX_CANDIDATES

MAX_SAMPLES = 1 << 24
SUFFIX = ".reference.json"

_KIND, _VERSION = "reference", 1
_FULL_SCALE = 32767
_LARGEST_FILE_BYTES = 2_000_000_000


@dataclass(frozen=True)
class Companion:
    """What `inspect` needs to know of one of our own files."""

    path: Path
    scheme: str
    blocks: int
    rate_hz: float
    bandwidth_hz: float
    offset_hz: float
    """The spacing of the channels."""


def companion_path(path: FilePath) -> Path:
    """`FILE.reference.json`. Both halves of a SigMF pair share the metadata file's."""
    return Path(f"{canonical_path(path)}{SUFFIX}")


def max_blocks(format: BlockFormat) -> int:
    return MAX_SAMPLES // format.samples_per_block


def describe(reference: Reference, seed: int) -> dict[str, Any]:
    """A companion's contents, but for the waveform's digest. The seed is only for the record."""
    format, system = reference.format, reference.format.system
    word = format.unique_word
    body = {
        "scheme": reference.scheme,
        "seed": seed,
        "blocks": reference.blocks,
        "system": {
            "carriers": system.carriers,
            "guard": system.guard,
            "redundancy": system.redundancy,
            "zero_carriers": system.zero_carriers,
            "nyquist_rate_hz": system.nyquist_rate_hz,
            "oversampling": system.oversampling,
        },
        "modulation": format.constellation.name,
        "shaping": format.shaping,
        "prefix": int(format.prefix),
        "symbols": format.symbols_per_block,
        "generator": _pack(format.generator.matrix, "<c16"),
        "unique_word": None if word is None else _pack(word, "<c16"),
        "bits": _pack(np.packbits(reference.bits), "u1"),
        "reducer": None,
    }
    if reference.rotations is not None:
        rows = np.ascontiguousarray(reference.rotations, "<c8")
        whole_rows = rows.view(f"V{rows.strides[0]}").reshape(-1)
        _, firsts, choices = np.unique(whole_rows, return_index=True, return_inverse=True)
        table = _pack(rows[firsts], "<c8")
        if len(table) > LIMIT_BYTES / 2:
            raise InputError("The transmitter's rotations are too many to store. Use fewer blocks.")
        body["reducer"] = {
            "candidates": firsts.size,
            "rotations": table,
            "choices": _pack(choices, "<u4"),
        }
    if reference.candidates is not None:
        table = _pack(reference.candidates, "<c8")
        body["undisclosed"] = {"candidates": len(reference.candidates), "rotations": table}
    if reference.played is not None:
        parts = np.ascontiguousarray(reference.played, np.complex64).view(np.float32)
        body["played"] = _pack(np.round(parts * (_FULL_SCALE / np.abs(parts).max())), "<i2")
        body["predistorted"] = reference.predistorted
        body["predistorted_only"] = reference.predistorted_only
    return body


def write_companion(path: FilePath, body: dict[str, Any], *, overwrite: bool) -> None:
    """Store `body` beside the waveform file at `path`, which must be complete."""
    body = {"waveform_sha256": _digest(Path(path)), **body}
    write_document(companion_path(path), _KIND, _VERSION, body, overwrite=overwrite)


def load_reference(path: FilePath) -> Reference:
    """Rebuild an exported frame, given its waveform file or its companion."""
    path = Path(path)
    direct = path.name.lower().endswith(".json")
    companion = path if direct else companion_path(path)
    if not direct and not _is_file(companion):
        require_file(path, _LARGEST_FILE_BYTES)
        raise InputError(
            f"{path} has no companion {companion.name}, which holds the bits that were sent. "
            "`testbench export` writes it beside the waveform: copy or rename the two together, "
            "or give the companion itself as --reference."
        )
    with open_document(companion, _KIND, _VERSION) as document:
        reference, digest = _rebuild(document), document["waveform_sha256"]
    if not direct and _is_file(path) and _digest(path) != digest and not _holds(path, reference):
        raise InputError(
            f"{path} no longer matches its companion {companion.name}: one of them was changed or "
            "replaced after the export. Export again, or give the companion as --reference if it "
            "describes what was played."
        )
    return reference


def companion_of(path: FilePath) -> Companion | None:
    """The rate and channels of an exported file; None without a sound companion that matches it."""
    companion = companion_path(path)
    if not _is_file(companion):
        return None
    try:
        with open_document(companion, _KIND, _VERSION) as document:
            changed = _digest(Path(path)) != document["waveform_sha256"]
            if changed and not _holds(Path(path), _rebuild(document)):
                return None
            system = System(**document["system"])
            return Companion(
                companion,
                str(document["scheme"]),
                int(document["blocks"]),
                system.rate_hz,
                CHANNEL_WIDTH * system.nyquist_rate_hz,
                system.nyquist_rate_hz,
            )
    except InputError:
        return None


def _rebuild(document: dict[str, Any]) -> Reference:
    stored = document["system"]
    names = "carriers", "guard", "redundancy", "zero_carriers", "nyquist_rate_hz", "oversampling"
    system = System(*(stored[name] for name in names))
    blocks, symbols, prefix = document["blocks"], document["symbols"], document["prefix"]
    require_whole("symbols", symbols, 1, system.used.size)
    require_whole("prefix", prefix, 0, system.carriers)
    matrix = _unpack(document["generator"], "<c16", system.used.size, symbols)
    word = document["unique_word"]
    format = BlockFormat(
        Generator(system, matrix),
        Constellation(document["modulation"]),
        document["shaping"],
        None if word is None else _unpack(word, "<c16", system.guard),
        prefix,
    )
    require_whole("blocks", blocks, 1, max_blocks(format))
    count = blocks * format.bits_per_block
    bits = np.unpackbits(_unpack(document["bits"], "u1", -(-count // 8)), count=count)
    rotations = None
    if (reducer := document["reducer"]) is not None:
        require_whole("candidates", reducer["candidates"], 1, blocks)
        table = _unpack(reducer["rotations"], "<c8", reducer["candidates"], symbols)
        rotations = table[_unpack(reducer["choices"], "<u4", blocks)]
    candidates = played = None
    if (undisclosed := document.get("undisclosed")) is not None:
        require_whole("candidates", undisclosed["candidates"], 1, MAX_CANDIDATES)
        candidates = _unpack(undisclosed["rotations"], "<c8", undisclosed["candidates"], symbols)
    if "played" in document:
        parts = _unpack(document["played"], "<i2", blocks, 2 * format.samples_per_block)
        played = (parts / np.float32(_FULL_SCALE)).view(np.complex64)
    return Reference(
        format,
        bits.reshape(blocks, -1),
        rotations,
        str(document["scheme"]),
        candidates,
        played,
        predistorted=document.get("predistorted") is True,
        predistorted_only=document.get("predistorted_only") is True,
    )


def _pack(values: Array, dtype: str) -> str:
    return base64.b64encode(zlib.compress(values.astype(dtype).tobytes())).decode("ascii")


def _unpack(text: str, dtype: str, *shape: int) -> Array:
    """Inflate no more than the array should hold. zlib's checksum catches a changed character."""
    size, inflater = math.prod(shape) * np.dtype(dtype).itemsize, zlib.decompressobj()
    try:
        data = inflater.decompress(base64.b64decode(text), size + 1)
    except zlib.error as error:
        raise ValueError("an array fails its checksum") from error
    if len(data) != size or not inflater.eof:
        raise ValueError("an array has the wrong length")
    return np.frombuffer(data, dtype).reshape(shape)


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _digest(path: Path) -> str:
    """SHA-256 of the file, or of a SigMF pair's metadata followed by its data."""
    digest = hashlib.sha256()
    for part in paths_for(path):
        require_file(part, _LARGEST_FILE_BYTES)
        try:
            with part.open("rb") as file:
                while piece := file.read(1 << 20):
                    digest.update(piece)
        except OSError as error:
            raise InputError(f"Cannot read {part}: {error.strerror}.") from error
    return digest.hexdigest()


def _holds(path: Path, reference: Reference) -> bool:
    """Whether the samples and rate are still the frame's, as after a change to a tag or a note."""
    recording, frame = read_iq(path), reference.as_played()
    if not math.isclose(recording.rate_hz or frame.rate_hz, frame.rate_hz, rel_tol=1e-9):
        return False
    if recording.samples.size % frame.samples.size:
        return False
    periods = recording.samples.reshape(-1, frame.samples.size)
    gain = math.sqrt(recording.mean_power / frame.mean_power)
    return bool(np.abs(periods - np.float32(gain) * frame.stream).max() < 0.01 * gain)
