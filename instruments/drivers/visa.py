"""Bytes to and from an instrument through pyvisa, with every wait bounded."""

import io
import select
import socket
import struct
import sys
import threading
import time
from contextlib import redirect_stdout, suppress
from typing import Any

from instruments.errors import InputError

_LONGEST_LINE = 1 << 16
_SLOWEST_UPLOAD_BYTES_PER_S = 1e6
_ONE_REDIRECTION = threading.Lock()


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


def _unsupported(error: Exception) -> bool:
    from pyvisa.constants import StatusCode

    code = getattr(error, "error_code", None)
    return isinstance(error, NotImplementedError) or code == StatusCode.error_nonsupported_operation


def timed_out(error: Exception) -> bool:
    from pyvisa.constants import StatusCode

    code = getattr(error, "error_code", None)
    return isinstance(error, TimeoutError) or code == StatusCode.error_timeout


class _Socket(socket.socket):
    """Raises once the peer has gone. pyvisa-py would read nothing, over and over, until timeout."""

    def recv(self, size: int, flags: int = 0) -> bytes:
        data = super().recv(size, flags)
        if size and not data:
            raise ConnectionError("it closed the connection")
        return data

    def recv_into(self, buffer: Any, nbytes: int = 0, flags: int = 0) -> int:
        count = super().recv_into(buffer, nbytes, flags)
        if len(buffer) and not count:
            raise ConnectionError("it closed the connection")
        return count


def _open(address: str, library: str, timeout_s: float) -> Any:
    milliseconds = max(1, round(timeout_s * 1000))
    options = {"open_timeout": milliseconds, "timeout": milliseconds, "read_termination": "\n"}
    manager = resource_manager(library)
    if "hislip" in address.lower():  # pyvisa-py prints if the server prefers overlapped mode
        with _ONE_REDIRECTION, redirect_stdout(io.StringIO()):
            return manager.open_resource(address, **options)
    try:
        return manager.open_resource(address, **options)
    except ValueError as error:
        if library != "@py" or address.upper().startswith("TCPIP"):
            raise
        raise InputError(
            f"pyvisa-py cannot open {address}: {' '.join(str(error).split()).rstrip('.')}. Install "
            'the vendor\'s VISA and set visa_library = "@ivi", or connect by network.'
        ) from error


class VisaLink:
    def __init__(self, address: str, library: str, timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._resource = _open(address, library, timeout_s)
        self._raw = address.upper().endswith("::SOCKET")
        self._vxi11 = False
        self._socket = self._adopt_socket()
        if not self._raw:
            try:
                self._resource.clear()  # or a late reply to an earlier link answers our first query
            except Exception as error:
                if not _unsupported(error):
                    self.close(abort=True)
                    raise

    def _adopt_socket(self) -> socket.socket | None:
        """Take over the socket under pyvisa-py's raw, VXI-11 or HiSLIP session.

        pyvisa-py leaves Nagle's delay on, waits for ever to send, and misses a closed connection.
        Its socket is not public API, so everything also works without it.
        """
        session = getattr(self._resource.visalib, "sessions", {}).get(self._resource.session)
        interface = getattr(session, "interface", None)
        for holder, name in ((session, "interface"), (interface, "sock"), (interface, "_sync")):
            if isinstance(found := getattr(holder, name, None), socket.socket):
                self._vxi11 = name == "sock"
                timeout_s = self._timeout_s if self._vxi11 else found.gettimeout()
                adopted = _Socket(found.family, found.type, found.proto, found.detach())
                adopted.settimeout(timeout_s)
                setattr(holder, name, adopted)
                with suppress(OSError):
                    adopted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return adopted
        return None

    def send(self, message: bytes) -> None:
        if len(message) < 1024 or self._socket is None or not self._raw:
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
        if self._socket is None or self._vxi11:  # that sends nothing until it is asked
            return
        deadline = time.monotonic() + self._timeout_s
        while not select.select([self._socket], [], [], min(0.1, self._timeout_s / 4))[0]:
            if time.monotonic() > deadline:
                raise TimeoutError(f"no reply within {self._timeout_s:g} s")

    def read_line(self) -> bytes:
        line: bytes = self._resource.read_bytes(_LONGEST_LINE, break_on_termchar=True)
        if len(line) >= _LONGEST_LINE:
            raise ValueError("the reply does not end")
        return line

    def read_exactly(self, count: int) -> bytes:
        # On VXI-11, pyvisa-py counts the time again for each block of a chunk.
        chunk, data = 1 << 20 if self._raw else None, bytearray()
        self._resource.read_termination = None  # or every 0x0A in the data ends a read
        try:
            while len(data) < count:
                # On HiSLIP, reading on after the end of a message gives nothing, for ever.
                piece = self._resource.read_bytes(count - len(data), chunk, break_on_termchar=True)
                if not piece:
                    raise ValueError(f"the reply ended {count - len(data):,} bytes early")
                data += piece
            return bytes(data)
        finally:
            self._resource.read_termination = "\n"

    def close(self, *, abort: bool = False) -> None:
        """With `abort`, discard unsent bytes, so that a stalled "RF on" cannot arrive later."""
        if abort and self._socket:
            linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
            with suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
            if self._vxi11:  # or closing waits for the instrument to take its leave
                self._cut()
        with suppress(Exception):
            self._resource.close()

    def _cut(self) -> None:
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)
