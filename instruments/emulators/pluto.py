"""An emulated ADALM-Pluto: the iiod text protocol in front of `PlutoRadio`."""

from collections import deque

from instruments.emulators.faults import Faults
from instruments.emulators.path import RfPath
from instruments.emulators.pluto_context import ADC, CORRECTIONS, DAC, STRAYS, Key, context_xml
from instruments.emulators.pluto_radio import PlutoRadio
from instruments.emulators.server import (
    LONGEST_LINE,
    Client,
    Emulator,
    Reply,
    Request,
    read_exactly,
)

# The device runs Linux, so these hold whatever the host is.
_ENOENT, _EIO, _EBADF, _ENOMEM, _EBUSY, _ENODEV, _EINVAL = -2, -5, -9, -12, -16, -19, -22
_KERNEL_BUFFERS = 4
_LARGEST_BUFFER = 1 << 22
_BOTH_CHANNELS = "00000003"


class PlutoEmulator(Emulator):
    name = "pluto"
    address_form = "ip:127.0.0.1:{port}"
    strays, corrections = STRAYS, CORRECTIONS

    def __init__(
        self,
        path: RfPath,
        faults: Faults | None = None,
        *,
        transmits: bool = True,
        receives: bool = True,
    ) -> None:
        """`transmits` and `receives` say which of its ports are wired to the path."""
        super().__init__(path, faults)
        self.clock_ppm = 11.0 if transmits else -6.0
        self.radio = PlutoRadio(path, self.clock_ppm, transmits=transmits, receives=receives)
        self._owners: dict[str, Client] = {}
        self._kernel_buffers = _KERNEL_BUFFERS

    def read(self, client: Client) -> Request:
        words: list[str] = []
        while not words:
            line = client.stream.readline(LONGEST_LINE)
            if not line.endswith(b"\n"):
                raise EOFError
            words = line.decode("latin-1").split()
        if words[0] == "EXIT":
            raise EOFError
        if words[0] not in ("WRITE", "WRITEBUF") or not words[-1].isdecimal():
            return Request(" ".join(words))
        if words[0] == "WRITEBUF":
            client.connection.sendall(b"0\n")
        return Request(" ".join(words), read_exactly(client.stream, int(words[-1])))

    def execute(self, request: Request, client: Client, *, short: bool) -> Reply:
        try:
            result = self._dispatch(request, client, short)
        except ValueError:
            result = _EINVAL
        if isinstance(result, int):
            return Reply(b"%d\n" % result)
        return Reply(result, is_block=request.text.startswith("READBUF"))

    def reject(self, request: Request) -> Reply:
        return Reply(b"%d\n" % _EIO)

    def leave(self, name: str) -> None:
        self.radio.leave((STRAYS | CORRECTIONS)[name])

    def hung_up(self, client: Client) -> None:
        for device in (DAC, ADC):
            self._close(device, client)

    def _dispatch(self, request: Request, client: Client, short: bool) -> int | bytes:
        payload = request.payload or b""
        match request.text.split():
            case ["PRINT"]:
                return _counted(context_xml())
            case ["VERSION"]:
                return b"0.24.emulate\n"
            case ["TIMEOUT", _]:
                return 0
            case ["SET", _, "BUFFERS_COUNT", count] if 0 < int(count) <= 64:
                self._kernel_buffers = int(count)
                return 0
            case ["READ", *where]:
                value = self.radio.attributes.get(_key(where))
                return _ENOENT if value is None else _counted(value.encode() + b"\0")
            case ["WRITE", *where, _]:
                if _key(where) not in self.radio.attributes:
                    return _ENOENT
                if short and len(payload) >= 64:
                    return _EINVAL
                self.radio.write(_key(where), payload.rstrip(b"\0").decode("ascii").strip())
                return len(request.payload or b"")
            case ["OPEN", device, samples, mask, *flags]:
                return self._open(device, int(samples), mask, flags == ["CYCLIC"], client)
            case ["CLOSE", device]:
                return self._close(device, client)
            case ["WRITEBUF" | "READBUF", device, _] if self._owners.get(device) is not client:
                return _EBADF
            case ["WRITEBUF", device, _] if device == DAC:
                return self._push(payload[: len(payload) // 8 * 4] if short else payload, client)
            case ["READBUF", device, size] if device == ADC:
                return self._refill(int(size), client, short)
        return _EINVAL

    def _open(self, device: str, samples: int, mask: str, cyclic: bool, client: Client) -> int:
        if device not in (DAC, ADC):
            return _ENODEV
        if device in self._owners:
            return _EBUSY
        if samples > _LARGEST_BUFFER:
            return _ENOMEM
        if samples <= 0 or samples % 2 or mask != _BOTH_CHANNELS:
            return _EINVAL
        self._owners[device] = client
        client.state = {"bytes": 4 * samples, "cyclic": cyclic, "pushed": False}
        # The kernel fills its buffers at once, and each again as soon as it has been read.
        client.state["queued"] = deque([self.radio.scene()] * self._kernel_buffers)
        return 0

    def _close(self, device: str, client: Client) -> int:
        if self._owners.get(device) is not client:
            return _EBADF
        del self._owners[device]
        if device == DAC:
            self.radio.play(None)
        return 0

    def _push(self, payload: bytes, client: Client) -> int:
        state = client.state
        if len(payload) != state["bytes"]:
            return _EINVAL
        if state["cyclic"] and state["pushed"]:
            return _EBUSY
        state["pushed"] = True
        self.radio.play(payload)
        if not state["cyclic"]:
            self.radio.play(None)
        return len(payload)

    def _refill(self, size: int, client: Client, short: bool) -> int | bytes:
        if size != client.state["bytes"]:
            return _EINVAL
        queued = client.state["queued"]
        queued.append(self.radio.scene())
        data = self.radio.digitise(queued.popleft(), size // (8 if short else 4))
        head = f"{len(data)}\n{_BOTH_CHANNELS}\n".encode()
        return head + data + (b"0\n" if short else b"")


def _key(words: list[str]) -> Key:
    match words:
        case [device, "INPUT" | "OUTPUT" as side, channel, name]:
            return device, side, channel, name
        case [device, "DEBUG", name]:
            return device, "DEBUG", "", name
        case [device, name]:
            return device, "", "", name
    raise ValueError(words)


def _counted(data: bytes) -> bytes:
    return b"%d\n%b\n" % (len(data), data)
