"""The loopback server under every emulator."""

import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO, ClassVar, Protocol, Self

from instruments import own_emulators
from instruments.emulators.faults import Faults, Message
from instruments.emulators.path import RfPath

LONGEST_LINE = 1 << 16
LARGEST_BLOCK = 1 << 27


@dataclass(eq=False)
class Client:
    connection: socket.socket
    stream: BinaryIO
    state: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Request:
    text: str
    payload: bytes | None = None


@dataclass(frozen=True)
class Reply:
    data: bytes = b""
    is_block: bool = False


class Front(Protocol):
    """A protocol that carries an emulator's messages."""

    address_form: str

    def serve(self, emulator: "Emulator", client: Client) -> None:
        """Pass each message to `emulator.answer`, until the connection ends."""


class Emulator(ABC):
    """Serves on a free port of 127.0.0.1 for the length of a `with` block.

    Like an instrument, it takes several connections but carries out one message at a time.
    """

    name: ClassVar[str]
    address_form: ClassVar[str]
    strays: Mapping[str, Any]
    """Settings that the last user may have left, and that are anyone's to change."""
    corrections: Mapping[str, Any]
    """Those that describe that user's bench, such as a correction table."""
    clock_ppm: float
    """Error of its reference, which moves its carrier and its sample clock alike."""

    def __init__(self, path: RfPath, faults: Faults | None = None) -> None:
        self.path = path
        self.faults = faults or Faults()
        self.address = ""
        self.front: Front | None = None
        """Set this before serving, to speak through another protocol than a plain socket."""
        self._busy = threading.Lock()
        self._stopping = threading.Event()
        self._vanished = False
        self._clients: dict[Client, threading.Thread] = {}

    @abstractmethod
    def read(self, client: Client) -> Request:
        """The next message. Raise EOFError to hang up."""

    @abstractmethod
    def execute(self, request: Request, client: Client, *, short: bool) -> Reply:
        """Carry it out. With `short`, halve any block of data."""

    @abstractmethod
    def reject(self, request: Request) -> Reply:
        """Fail it as a hardware fault would."""

    @abstractmethod
    def leave(self, name: str) -> None:
        """Leave one of `strays` or `corrections` wrong."""

    def hung_up(self, client: Client) -> None:
        """Undo whatever lasts only as long as a connection."""
        client.state.clear()

    def await_idle(self) -> None:
        """Return once the message in hand, if any, has been carried out and answered."""
        with self._busy:
            pass

    def __enter__(self) -> Self:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(0.1)
        self.port: int = self._listener.getsockname()[1]
        self.address = (self.front or self).address_form.format(port=self.port)
        self._stopping.clear()
        self._acceptor = threading.Thread(target=self._accept, name=self.name, daemon=True)
        self._acceptor.start()
        own_emulators.add(self.address)
        return self

    def __exit__(self, *exception: object) -> None:
        own_emulators.remove(self.address)
        self._stopping.set()
        _shut(self._listener)
        self._acceptor.join()
        self._listener.close()
        for client, thread in self._clients.copy().items():
            _shut(client.connection)
            thread.join()

    def _accept(self) -> None:
        while not self._stopping.is_set():
            try:
                connection, _ = self._listener.accept()
            except OSError:
                continue
            client = Client(connection, connection.makefile("rb"))
            thread = threading.Thread(target=self._serve, args=(client,), daemon=True)
            self._clients[client] = thread
            thread.start()

    def _serve(self, client: Client) -> None:
        try:
            with suppress(OSError, EOFError):
                client.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if self.front and not self._vanished:
                    self.front.serve(self, client)
                while not (self.front or self._vanished):
                    self.answer(client, self.read(client), client.connection.sendall)
        finally:
            with self._busy:
                if not self._vanished:
                    self.hung_up(client)
            client.stream.close()
            client.connection.close()
            del self._clients[client]

    def answer(
        self,
        client: Client,
        request: Request,
        send: Callable[[bytes], object],
        *,
        queue: bool = False,
    ) -> None:
        """Carry out one message, or suffer its fault. Raises EOFError to hang up.

        With `queue`, `send` cannot block, and is done before the instrument falls idle.
        """
        message = Message(self.name, request.text)
        fault = self.faults.meet(message)
        self._vanished |= fault == "vanish"
        if self._vanished or fault == "drop":
            raise EOFError
        if fault != "silence":
            with self._busy:
                if fault == "late":
                    self._stopping.wait(self.faults.delay_s)
                if fault == "error":
                    reply = self.reject(request)
                else:
                    reply = self.execute(request, client, short=fault == "short")
                message.replied = bool(reply.data)
                message.carried_data = reply.is_block or len(request.payload or b"") >= 64
                data = reply.data[: len(reply.data) // 2] if fault == "torn" else reply.data
                if data and queue:
                    send(data)
            if data and not queue:
                send(data)
        if fault in ("silence", "torn"):
            while client.stream.read(1 << 12):
                pass
            raise EOFError


def read_exactly(stream: BinaryIO, count: int) -> bytes:
    data = stream.read(count) if 0 <= count <= LARGEST_BLOCK else b""
    if len(data) != count:
        raise EOFError
    return data


def _shut(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
