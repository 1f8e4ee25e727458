"""A text record of everything said to and by the instruments."""

import logging
import zlib
from datetime import UTC, datetime
from pathlib import Path

from instruments.errors import InputError

_HEADER = "# uwofdm-testbench exchange log, format_version 1\n"
_LONGEST = 2000


class ExchangeLog:
    """Appends `time role mark text` lines: `>` sent, `<` received, `!` an event.

    With no path it keeps nothing.
    """

    def __init__(self, path: Path | None = None) -> None:
        self._file = None
        if path is not None:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                self._file = path.open("a", encoding="utf-8", buffering=1)
                self._file.write(_HEADER)
            except OSError as error:
                raise InputError(f"Cannot write {path}: {error.strerror}.") from error

    def record(self, role: str, mark: str, text: str, payload: bytes | None = None) -> None:
        """Add a line. This never raises: a full disk must not stand in the way of RF off."""
        if self._file is None:
            return
        line = text[:_LONGEST].encode("unicode_escape").decode("ascii")
        if payload is not None:
            line += f"<{len(payload)} bytes, crc32 {zlib.crc32(payload):08x}>"
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        try:
            self._file.write(f"{time} {role} {mark} {line}\n")
        except OSError as error:
            logging.getLogger("instruments").warning("The exchange log stops here: %s", error)
            self.close()

    def close(self) -> None:
        file, self._file = self._file, None
        try:
            if file:
                file.close()
        except OSError:
            pass  # every line was flushed as it was written, or its loss was reported then
