"""The instrument's side of SCPI: parsing, settings, the error queue and the common commands."""

import functools
import re
from collections.abc import Callable
from typing import Any, ClassVar

from instruments.emulators.faults import Faults
from instruments.emulators.path import RfPath
from instruments.emulators.scpi_values import Leavable, Rejected, Settings, short_form
from instruments.emulators.server import (
    LONGEST_LINE,
    Client,
    Emulator,
    Reply,
    Request,
    read_exactly,
)

Handler = Callable[[str], str | bytes | None]
"""Takes the arguments, and gives text, the contents of a block, or no reply."""

_QUEUE_DEPTH = 30
_ERRORS = {
    -104: "Data type error",
    -113: "Undefined header",
    -161: "Invalid block data",
    -221: "Settings conflict",
    -222: "Data out of range",
    -224: "Illegal parameter value",
    -230: "Data corrupt or stale",
    -240: "Hardware error",
    -256: "File name not found",
    -350: "Queue overflow",
    780: "Input Overload;ADC over range",
    1780: "Input Overload;ADC over range (cleared)",
}


class ScpiEmulator(Emulator):
    address_form = "TCPIP::127.0.0.1::{port}::SOCKET"
    identity: ClassVar[str]
    no_error: ClassVar[str]
    settings: Settings
    strays: Leavable
    corrections: Leavable

    def __init__(self, path: RfPath, faults: Faults | None = None) -> None:
        super().__init__(path, faults)
        leavable = self.strays | self.corrections
        self.settings = self.settings | {name: row[:2] for name, row in leavable.items()}
        self.lacks: set[str] = set()
        """Settings to do without, as an instrument would that lacks their options."""
        self.drops_whole_message = False
        """Set this to give no reply at all to a message of which a part is rejected."""
        self.values: dict[str, Any] = {}
        self.errors: list[int] = []
        self.block_terminator = True
        self._payload: bytes | None = None
        self._forms = tuple(form for form, _ in self.settings.values())
        self._handlers: dict[str, Handler] = {
            "*IDN?": lambda _: self.identity,
            "*OPC?": lambda _: "1",
            "*WAI": lambda _: None,
            "*STB?": lambda _: "4" if self.errors else "0",
            "*CLS": lambda _: self.errors.clear(),
            "*RST": lambda _: self.preset(),
            ":SYSTem:ERRor[:NEXT]?": self._next_error,
            **self.commands(),
        }
        self.preset()

    def commands(self) -> dict[str, Handler]:
        """The headers that are not plain settings. `#` stands for an optional suffix of 1."""
        return {}

    def preset(self) -> None:
        self.values = {name: kind.preset for name, (_, kind) in self.settings.items()}

    def leave(self, name: str) -> None:
        if name not in self.lacks:
            self.values[name] = (self.strays | self.corrections)[name][2]

    def is_off_preset(self, *names: str) -> bool:
        """Whether any of these is. One that this instrument does not have is not."""
        known = self.settings
        return any(name in known and self.values[name] != known[name][1].preset for name in names)

    def parse(self, name: str, text: str) -> Any:
        return self.settings[name][1].parse(text)

    def reported(self, name: str) -> Any:
        return self.values[name]

    def assign(self, name: str, value: Any) -> None:
        """Take a value that is in range, or raise Rejected."""
        self.values[name] = value

    def changed(self) -> None:
        """Called after each command that is not a query."""

    def block(self) -> bytes:
        """The block that came with the present message."""
        if self._payload is None:
            raise Rejected(-161)
        return self._payload

    def read(self, client: Client) -> Request:
        """Count a block's bytes before looking for the terminator; `#` in quotes is only text."""
        text, payload, quote = bytearray(), None, b""
        while (byte := read_exactly(client.stream, 1)) != b"\n":
            if len(text) > LONGEST_LINE:
                raise EOFError
            if byte == b"#" and not quote:
                digits = read_exactly(client.stream, 1)
                size = read_exactly(client.stream, int(digits)) if digits.isdigit() else b""
                if size.isdigit():
                    payload = read_exactly(client.stream, int(size))
                elif digits == b"\n":
                    break
                continue
            if byte in b"'\"" and quote in (b"", byte):
                quote = b"" if quote else byte
            text += byte
        return Request(text.decode("latin-1").strip(), payload)

    def execute(self, request: Request, client: Client, *, short: bool) -> Reply:
        self._payload = None if short else request.payload
        replies: list[bytes] = []
        is_block, branch = False, ""
        for unit in re.findall(r"""(?:[^;'"]|'[^']*'|"[^"]*")+""", request.text):
            header, _, arguments = unit.strip().replace("\t", " ").partition(" ")
            if not header.startswith("*"):
                header = header if header.startswith(":") else f"{branch}:{header}"
                branch = header.rpartition(":")[0]
            try:
                result = self._dispatch(header, arguments.strip())
            except Rejected as rejection:
                self.queue(rejection.args[0])
                if self.drops_whole_message:
                    replies.clear()
                break
            if isinstance(result, bytes):
                data = result[: len(result) // 16 * 8] if short else result
                replies.append(b"#%d%d%b" % (len(str(len(data))), len(data), data))
                is_block = True
            elif result is not None:
                replies.append(result.encode("latin-1"))
        ending = b"\n" if replies and (self.block_terminator or not is_block) else b""
        return Reply(b";".join(replies) + ending, is_block)

    def reject(self, request: Request) -> Reply:
        self.queue(-240)
        asked = _matcher(":SYSTem:ERRor[:NEXT]?").fullmatch(":" + request.text.lstrip(":"))
        return Reply(self._next_error("").encode() + b"\n" if asked else b"")

    def queue(self, code: int) -> None:
        if len(self.errors) < _QUEUE_DEPTH:
            self.errors.append(code)
        else:
            self.errors[-1] = -350

    def _next_error(self, _: str) -> str:
        if not self.errors:
            return self.no_error
        code = self.errors.pop(0)
        return f'{code},"{_ERRORS[code]}"'

    def _dispatch(self, header: str, arguments: str) -> str | bytes | None:
        asks = header.endswith("?")
        result = None
        if form := _form_of(header.upper(), tuple(self._handlers)):
            result = self._handlers[form](arguments)
        else:
            form = _form_of(header.upper().removesuffix("?"), self._forms)
            name = list(self.settings)[self._forms.index(form)] if form else None
            if name is None or name in self.lacks:
                raise Rejected(-113)
            if asks:
                return self.settings[name][1].show(self.reported(name))
            self.assign(name, self.parse(name, arguments))
        if not asks:
            self.changed()
        return result


@functools.lru_cache(4096)
def _form_of(header: str, forms: tuple[str, ...]) -> str | None:
    return next((form for form in forms if _matcher(form).fullmatch(header)), None)


@functools.cache
def _matcher(form: str) -> re.Pattern[str]:
    """`[:SOURce#]:FREQuency` takes the short or the long form of each word, in any case."""
    marks = {"[": "(?:", "]": ")?", "#": "1?", "?": r"\?", "*": r"\*"}

    def translate(found: re.Match[str]) -> str:
        return marks.get(found[0]) or f"(?:{short_form(found[0])}|{found[0]})"

    return re.compile(re.sub(r"[A-Za-z]+|[][#?*]", translate, form), re.IGNORECASE)
