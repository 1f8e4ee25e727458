"""Bytes to and from an instrument through pyvisa, with every wait bounded."""

import select
import socket
import struct
import sys
import threading
import time
from contextlib import suppress
from typing import Any

from instruments.errors import InputError

_LONGEST_LINE = 1 << 16
_SLOWEST_UPLOAD_BYTES_PER_S = 1e6


def check_address(address: str) -> None:
    """Refuse anything but the full name of one resource."""
    from pyvisa import rname

    try:
        parsed = rname.parse_resource_name(address)
    except (ValueError, IndexError):
        parsed = None
    port = str(getattr(parsed, "port", "1"))
    if (
        parsed is None
        or any(mark in address for mark in "?* \n")
        or getattr(parsed, "host_address", None) == ""
        or not (port.isdecimal() and 0 < int(port) < 65536)
    ):
        raise InputError(
            f"{address!r} is not a VISA address. Give one such as "
            "TCPIP::192.0.2.10::hislip0::INSTR or TCPIP::192.0.2.10::5025::SOCKET."
        )


def resource_manager(library: str) -> Any:
    """pyvisa shares one manager for each library across the process, so never close it."""
    import pyvisa

    try:
        return pyvisa.ResourceManager(library)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot load the VISA library {library!r}: {error}. Install the vendor's VISA, or "
            'set visa_library = "@py", which reaches instruments on a network without one.'
        ) from error


class VisaLink:
    def __init__(self, address: str, library: str, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        milliseconds = max(1, round(timeout_s * 1000))
        self._resource = resource_manager(library).open_resource(
            address, open_timeout=milliseconds, timeout=milliseconds, read_termination="\n"
        )
        # On a raw socket pyvisa-py cannot switch off Nagle's delay, waits for ever to send, and
        # spins until the timeout on a closed connection. Its own socket cures all three. That is
        # not public API, so everything also works without it.
        session = getattr(self._resource.visalib, "sessions", {}).get(self._resource.session)
        found = getattr(session, "interface", None)
        self._socket = found if isinstance(found, socket.socket) else None
        if self._socket:
            with suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, message: bytes) -> None:
        if len(message) < 1024 or self._socket is None:
            self._resource.write_raw(message)
            return
        allowed_s = self._timeout_s + len(message) / _SLOWEST_UPLOAD_BYTES_PER_S
        watchdog = threading.Timer(allowed_s, self._cut)
        watchdog.daemon = True
        watchdog.start()
        try:
            self._resource.write_raw(message)
        finally:
            watchdog.cancel()

    def await_reply(self) -> None:
        """Wait for the first byte of a reply, in slices so that Ctrl-C works on Windows."""
        if self._socket is None:
            return
        deadline = time.monotonic() + self._timeout_s
        while not select.select([self._socket], [], [], min(0.1, self._timeout_s / 4))[0]:
            if time.monotonic() > deadline:
                raise TimeoutError(f"no reply within {self._timeout_s:g} s")
        if not self._socket.recv(1, socket.MSG_PEEK):
            raise ConnectionError("it closed the connection")

    def read_line(self) -> bytes:
        line: bytes = self._resource.read_bytes(_LONGEST_LINE, break_on_termchar=True)
        if len(line) >= _LONGEST_LINE:
            raise ValueError("the reply does not end")
        return line

    def read_exactly(self, count: int) -> bytes:
        self._resource.read_termination = None  # or every 0x0A in the data ends a read
        try:
            return self._resource.read_bytes(count, chunk_size=1 << 20)
        finally:
            self._resource.read_termination = "\n"

    def close(self, *, abort: bool = False) -> None:
        """With `abort`, discard unsent bytes, so that a stalled "RF on" cannot arrive later."""
        if abort and self._socket:
            linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
            with suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        with suppress(Exception):
            self._resource.close()

    def _cut(self) -> None:
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
