"""Versioned JSON documents: the form of every file of our own that users keep."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from instruments.errors import InputError
from instruments.storage import atomic_file, read_text, write_text

LIMIT_BYTES = 100_000_000


def write_document(
    path: Path, kind: str, version: int, body: dict[str, Any], *, overwrite: bool
) -> None:
    """Store `body` atomically, labelled with its kind and format version."""
    document = {"format": f"uwofdm-testbench {kind}", "format_version": version, **body}
    text = json.dumps(document, indent=1, allow_nan=False, ensure_ascii=False)
    write_text(path, text + "\n", overwrite=overwrite)


@contextmanager
def open_document(path: Path, kind: str, newest: int) -> Iterator[dict[str, Any]]:
    """Yield a document's contents. A missing or mistyped field inside the block is explained."""
    try:
        document = json.loads(read_text(path, LIMIT_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a readable {kind} file: {error}.") from error
    if not isinstance(document, dict) or document.get("format") != f"uwofdm-testbench {kind}":
        raise InputError(f"{path} is not one of this program's {kind} files. Check the name.")
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise InputError(
            f"{path} is damaged: its format_version is {version!r:.40}. Make it again."
        )
    if version > newest:
        raise InputError(
            f"{path} has format_version {version!r}, and this release reads up to {newest}. "
            "Upgrade uwofdm-testbench."
        )
    try:
        yield document
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}. Make it again.") from error
    except (TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(f"{path} is damaged: {error}. Make it again.") from error


def write_bytes(path: Path, data: bytes) -> None:
    """Replace a file of a run folder, atomically."""
    with atomic_file(path, overwrite=True) as file:
        file.write(data)
