"""SigMF: JSON metadata beside bare samples, as a pair of files or in a tar archive."""

import hashlib
import json
import re
import tarfile
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from instruments.errors import InputError
from instruments.formats import archive, fields
from instruments.formats.names import PAIR, paths_for
from instruments.formats.recording import Recording
from instruments.storage import read_bytes, read_text

META, DATA = PAIR

_DATATYPE = re.compile(r"([cr])(?:(f32|f64|[iu]32|[iu]16)_([lb]e)|([iu]8)(?:_[lb]e)?)")


def metadata(data: bytes, rate_hz: float, center_hz: float | None, comment: str) -> bytes:
    """The `.sigmf-meta` file that describes `data`, which is `cf32_le`."""
    description = {
        "core:datatype": "cf32_le",
        "core:version": "1.2.0",
        "core:sample_rate": rate_hz,
        "core:sha512": hashlib.sha512(data).hexdigest(),
        "core:recorder": "uwofdm-testbench",
        **({"core:description": comment} if comment else {}),
    }
    capture = {"core:sample_start": 0} | (
        {} if center_hz is None else {"core:frequency": center_hz}
    )
    document = {"global": description, "captures": [capture], "annotations": []}
    return (json.dumps(document, indent=1) + "\n").encode("ascii")


def write_archive(file: BinaryIO, stem: str, meta: bytes, data: bytes) -> None:
    """Write a `.sigmf` archive in the folder layout of the reference library."""
    name = f"{stem}/{stem}" if stem.strip(".") else "waveform/waveform"
    archive.write_members(file, {name + DATA: data, name + META: meta}, tarfile.PAX_FORMAT)


def read_pair(path: Path) -> Recording:
    """Read a pair, given either half."""
    meta_path, data_path = paths_for(path)
    if not meta_path.exists():
        raise InputError(f"Its other half, {meta_path.name}, is missing. Copy both files.")
    description, captures = _parse(read_text(meta_path, fields.MAX_METADATA_BYTES))
    if (dataset := description.get("core:dataset")) is not None:
        if not isinstance(dataset, str) or not re.fullmatch(r"[^/\\:\0\ud800-\udfff]+", dataset):
            raise InputError("core:dataset must name a file in the same folder. Correct it.")
        data_path = meta_path.parent / dataset
    elif not data_path.exists():
        raise InputError(f"Its other half, {data_path.name}, is missing. Copy both files.")
    return _decode(description, captures, read_bytes(data_path, fields.MAX_BINARY_BYTES))


def decode_archive(data: bytes) -> Recording:
    """Read the first recording in a `.sigmf` archive."""
    members = archive.read_members(data)
    lowered = {name.lower(): content for name, content in members.items()}
    stems = sorted(name.removesuffix(META) for name in lowered if name.endswith(META))
    if not stems or stems[0] + DATA not in lowered:
        raise InputError(
            f"The archive lacks a {META} and {DATA} pair, so it is truncated or is not SigMF. "
            + fields.COPY_AGAIN
        )
    fields.check_metadata_size(meta := lowered[stems[0] + META])
    recording = _decode(*_parse(bytes(meta)), lowered[stems[0] + DATA])
    if len(stems) > 1:
        note = f"The archive holds {len(stems)} recordings; this is {stems[0]!r:.80}."
        return replace(recording, notes=(*recording.notes, note))
    return recording


def _parse(meta: str | bytes) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    try:
        document = json.loads(meta)
    except (ValueError, RecursionError) as error:
        raise InputError(f"The metadata is not valid JSON ({error}). Correct it.") from error
    if isinstance(document, dict) and isinstance(document.get("global"), dict):
        captures = document.get("captures", [])
        if isinstance(captures, list) and all(isinstance(item, dict) for item in captures):
            return document["global"], captures
    raise InputError('The metadata needs a "global" object and a "captures" list. Correct it.')


def _decode(
    description: dict[str, Any], captures: list[dict[str, Any]], data: bytes | memoryview
) -> Recording:
    datatype = description.get("core:datatype")
    if not (match := _DATATYPE.fullmatch(str(datatype))):
        raise InputError(
            f"core:datatype is {datatype!r:.40}, which is not a SigMF type such as cf32_le or "
            "ci16_le. Correct the metadata."
        )
    component, parts = match[2] or match[4], 2 if match[1] == "c" else 1
    kind, bits = component[0], int(component[1:])
    channels = fields.whole(description.get("core:num_channels", 1), "core:num_channels", 1)
    dtype = f"{'>' if match[3] == 'be' else '<'}{kind}{bits // 8}"
    table = fields.unpack(_strip(description, captures, data), dtype, parts * channels)
    digest = description.get("core:sha512")
    if digest and hashlib.sha512(data).hexdigest() != str(digest).lower():
        raise InputError(
            "The data does not match core:sha512, so it is truncated, changed or from another "
            "recording. Copy both files again, or delete that field if the change was meant."
        )
    table = table[:, :parts]
    if kind == "u":
        table = table.astype(np.result_type(table.dtype, np.float32)) - 2.0 ** (bits - 1)
    factor = 1 if kind == "f" else 2.0 ** (1 - bits)
    samples = fields.combine(table[:, 0], table[:, 1] if parts == 2 else 0.0, factor)

    notes = fields.channel_notes(channels) + ((fields.REAL_NOTE,) if parts == 1 else ())
    if len(captures) > 1:
        notes += (f"The file's {len(captures)} captures are read end to end.",)
    rate = description.get("core:sample_rate")
    center = captures[0].get("core:frequency") if captures else None
    return Recording(
        samples,
        None if rate is None else fields.positive(rate, "core:sample_rate"),
        None if center is None else fields.number(center, "core:frequency"),
        "SigMF",
        "unknown" if kind == "f" else "full scale",
        notes=notes,
    )


def _strip(
    description: dict[str, Any], captures: list[dict[str, Any]], data: bytes | memoryview
) -> memoryview:
    """The samples of a dataset that has another format's header or trailer."""
    head, *later = [
        fields.whole(capture.get("core:header_bytes", 0), "core:header_bytes")
        for capture in captures or [{}]
    ]
    tail = fields.whole(description.get("core:trailing_bytes", 0), "core:trailing_bytes")
    if any(later):
        raise InputError(
            "Headers between captures (core:header_bytes) are not supported. "
            "Convert the recording to plain SigMF."
        )
    return memoryview(data)[head : max(len(data) - tail, 0)]
