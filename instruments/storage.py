"""Reading and writing files so that a failure loses nothing and explains itself."""

import codecs
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from instruments.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path, limit_bytes: int) -> int:
    """Return the size of a regular file, refusing one that is absent or over the limit."""
    try:
        if not path.is_file():
            what = "is not a regular file" if path.exists() else "does not exist"
            raise InputError(f"{path} {what}. Check the name and the folder.")
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if size > limit_bytes:
        raise InputError(
            f"{path} holds {size / 1e6:,.1f} MB, over the limit of {limit_bytes / 1e6:,.0f} MB "
            "for this kind of file. Check that it is the right file, or save a shorter one."
        )
    return size


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """Read a whole file, after `require_file`."""
    require_file(path, limit_bytes)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def read_text(path: Path, limit_bytes: int) -> str:
    """Read text as Notepad or Excel may have saved it, with every line end turned into LF."""
    data = read_bytes(path, limit_bytes)
    try:
        text = _decode(data)
    except UnicodeError as error:
        raise InputError(f"{path} is damaged or is not text. Save it again as UTF-8.") from error
    if "\0" in text:  # some analyzers end or pad a field with them; a long run is lost data
        text = re.sub(r"(?<!\0)\0{1,64}(?=[\t\r\n,;\"])", "", text.rstrip("\0"))
    if "\0" in text:
        raise InputError(f"{path} holds binary data where text was expected. Check the file.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def holds_text(path: Path) -> bool:
    """Whether a file begins as lines of text, in any encoding that `read_text` takes."""
    try:
        with path.open("rb") as file:
            whole = _decode(file.read(1 << 14))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeError:
        return False
    text = whole.replace("\0", "")
    controls = len(re.findall(r"[\x01-\x08\x0e-\x1f\x7f]", text))
    digits = len(re.findall("[0-9]", text))
    plain = len(text.encode("ascii", "ignore")) > 0.95 * len(text) or digits > 0.2 * len(text)
    lines = "\n" in text or "\r" in text
    return plain and lines and controls <= 1 + len(text) / 200 and len(text) > len(whole) / 2


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:400]
    for half, encoding in ((head[1::2], "utf-16-le"), (head[0::2], "utf-16-be")):
        if half.count(0) > 0.8 * len(half):
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def refuse_existing(path: Path, overwrite: bool) -> None:
    """Stop early if writing `path` would replace something without permission."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or pass --overwrite.")


@contextmanager
def atomic_file(path: Path, *, overwrite: bool) -> Iterator[BinaryIO]:
    """Open a binary file that appears at `path` only once it is complete."""
    draft = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        refuse_existing(path, overwrite)
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str, *, overwrite: bool) -> None:
    """Write UTF-8 text atomically."""
    with atomic_file(path, overwrite=overwrite) as file:
        file.write(text.encode("utf-8", errors="replace"))
