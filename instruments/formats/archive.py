"""Uncompressed tar archives, handled in memory so that no member's name touches the disk."""

import io
import tarfile
import time
from collections.abc import Mapping
from typing import BinaryIO

from instruments.errors import InputError
from instruments.formats.fields import COPY_AGAIN

MAX_MEMBERS = 500


class _Headers(io.BytesIO):
    """Limits what `tarfile` may read, since it takes quadratic time over a long extended header."""

    allowance = 2048 * MAX_MEMBERS

    def read(self, size: int | None = -1) -> bytes:
        self.allowance -= size or 0
        if size is None or not 0 <= size <= 4096 or self.allowance < 0:
            raise tarfile.ReadError("oversized headers")
        return super().read(size)


def read_members(data: bytes) -> dict[str, memoryview]:
    """The regular files by name. Links, and the `._` files that macOS adds, are left out."""
    members = {}
    for info in _index(data):
        name = info.name.replace("\\", "/")
        if info.isreg() and not info.issparse() and not name.rpartition("/")[2].startswith("._"):
            members[name] = memoryview(data)[info.offset_data : info.offset_data + info.size]
            if len(members[name]) != info.size:
                raise InputError(f"The archive is truncated inside {name!r:.80}. {COPY_AGAIN}")
    return members


def _index(data: bytes) -> list[tarfile.TarInfo]:
    try:
        with tarfile.open(fileobj=_Headers(data), mode="r:") as archive:
            index = [info for _, info in zip(range(MAX_MEMBERS + 1), archive, strict=False)]
    except Exception as error:  # damaged headers raise much besides TarError
        raise InputError(
            f"It is truncated or damaged, or is not an uncompressed tar archive. {COPY_AGAIN}"
        ) from error
    if len(index) > MAX_MEMBERS:
        raise InputError(
            f"The archive has over {MAX_MEMBERS:,} members, which is the limit. "
            "Save one recording in it."
        )
    return index


def write_members(file: BinaryIO, members: Mapping[str, bytes], tar_format: int) -> None:
    """Write the members in order."""
    with tarfile.open(fileobj=file, mode="w", format=tar_format) as archive:  # type: ignore[call-overload]
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size, info.mtime = len(content), int(time.time())
            archive.addfile(info, io.BytesIO(content))
