"""VXI-11 and HiSLIP in front of a SCPI emulator, as far as a VISA client needs them."""

import io
import struct
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from instruments.emulators.server import LARGEST_BLOCK, Client, Emulator, read_exactly


def _deliver(
    emulator: Emulator,
    client: Client,
    data: bytes,
    send: Callable[[bytes], object],
    *,
    queue: bool = False,
) -> None:
    """Both protocols mark the end of a message themselves, so its line feed is optional."""
    stream = io.BytesIO(data + b"\n")
    while stream.tell() < len(data):
        emulator.answer(client, emulator.read(replace(client, stream=stream)), send, queue=queue)


_CREATE_LINK, _WRITE, _READ, _CLEAR, _DESTROY_LINK = 10, 11, 12, 15, 23
_NOT_SUPPORTED, _TIMEOUT = 8, 15
_LAST_FRAGMENT, _ENDS_MESSAGE, _HAS_TERMINATOR = 1 << 31, 8, 128
_FULL, _AT_TERMINATOR, _AT_END = 1, 2, 4


class Vxi11:
    """The core channel, with no port mapper.

    As on GPIB and USB, a reply that is not read outlives its link, until a device clear.
    """

    address_form = "TCPIP::127.0.0.1,{port}::inst0::INSTR"

    def __init__(self) -> None:
        self.block_bytes = 1 << 14
        """The most that one call carries."""
        self._replies: deque[io.BytesIO] = deque()

    def serve(self, emulator: Emulator, client: Client) -> None:
        incoming = bytearray()
        while True:
            call = self._record(client)
            xid, _, _, _, _, procedure = struct.unpack(">6I", read_exactly(call, 24))
            for _ in ("credentials", "verifier"):
                read_exactly(call, -(-struct.unpack(">2I", read_exactly(call, 8))[1] // 4) * 4)
            result = _words(0 if procedure in (_CLEAR, _DESTROY_LINK) else _NOT_SUPPORTED)
            if procedure == _CREATE_LINK:
                result = _words(0, 1, 0, self.block_bytes)
            elif procedure == _WRITE:
                *_, flags, size = struct.unpack(">5I", read_exactly(call, 20))
                incoming += read_exactly(call, size)
                if len(incoming) > LARGEST_BLOCK:
                    raise EOFError
                if flags & _ENDS_MESSAGE:
                    _deliver(emulator, client, bytes(incoming), self._queue, queue=True)
                    incoming.clear()
                result = _words(0, size)
            elif procedure == _READ:
                _, size, _, _, flags, terminator = struct.unpack(">6I", read_exactly(call, 24))
                result = self._read(size, terminator & 255 if flags & _HAS_TERMINATOR else None)
            elif procedure == _CLEAR:
                emulator.await_idle()
                self._replies.clear()
                incoming.clear()
            reply = _words(xid, 1, 0, 0, 0, 0) + result
            client.connection.sendall(_words(_LAST_FRAGMENT | len(reply)) + reply)

    def _queue(self, reply: bytes) -> None:
        self._replies.append(io.BytesIO(reply))

    def _read(self, wanted: int, terminator: int | None) -> bytes:
        """Messages are carried out as they are written, so no reply now means none ever."""
        if not self._replies:
            return _words(_TIMEOUT, 0, 0)
        reply = self._replies[0]
        data = reply.read(min(wanted, self.block_bytes))
        reason = 0
        if terminator is not None and (found := data.find(terminator) + 1):
            reply.seek(found - len(data), io.SEEK_CUR)
            data, reason = data[:found], _AT_TERMINATOR
        reason |= _FULL * (len(data) == wanted)
        if reply.tell() == len(reply.getbuffer()):
            self._replies.popleft()
            reason |= _AT_END
        return _words(0, reason, len(data)) + data + bytes(-len(data) % 4)

    @staticmethod
    def _record(client: Client) -> io.BytesIO:
        record, mark = b"", 0
        while not mark & _LAST_FRAGMENT:
            (mark,) = struct.unpack(">I", read_exactly(client.stream, 4))
            record += read_exactly(client.stream, mark & ~_LAST_FRAGMENT)
        return io.BytesIO(record)


def _words(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


_HEADER = struct.Struct(">2sBBIQ")
_INITIALIZE, _ERROR, _DATA, _DATA_END, _CLEAR_COMPLETE = 0, 3, 6, 7, 8
_MESSAGE_SIZE, _ASYNC_INITIALIZE, _ASYNC_CLEAR, _ASYNC_CLEAR_ACKNOWLEDGE = 15, 17, 19, 23


class Hislip:
    """Both channels of version 1.0. It says that it prefers overlapped mode, as many do."""

    address_form = "TCPIP::127.0.0.1::hislip0,{port}::INSTR"

    def serve(self, emulator: Emulator, client: Client) -> None:
        incoming, parameter = bytearray(), 0

        def send(kind: int, control: int = 0, value: int = 0, payload: bytes = b"") -> None:
            header = _HEADER.pack(b"HS", kind, control, value, len(payload))
            client.connection.sendall(header + payload)

        def reply(data: bytes) -> None:
            send(_DATA_END, 0, parameter, data)

        while True:
            mark, kind, control, parameter, size = _HEADER.unpack(
                read_exactly(client.stream, _HEADER.size)
            )
            payload = read_exactly(client.stream, size)
            if mark != b"HS" or len(incoming) > LARGEST_BLOCK:
                raise EOFError
            if kind in (_DATA, _DATA_END):
                incoming += payload
                if kind == _DATA_END:
                    _deliver(emulator, client, bytes(incoming), reply)
                    incoming.clear()
            elif kind == _INITIALIZE:
                send(kind + 1, 1, 0x0100_0001)  # the version, and a session
            elif kind in (_ASYNC_INITIALIZE, _MESSAGE_SIZE, _CLEAR_COMPLETE):
                incoming.clear()
                send(kind + 1, control, 0, payload)
            elif kind == _ASYNC_CLEAR:
                send(_ASYNC_CLEAR_ACKNOWLEDGE, 1)
            else:
                send(_ERROR, 1)
