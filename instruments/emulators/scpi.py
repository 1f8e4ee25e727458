"""The instrument's side of SCPI: parsing, settings, the error queue and the common commands."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from instruments.emulators.faults import Faults
from instruments.emulators.path import RfPath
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
}
_UNITS = {"GHZ": 1e9, "MHZ": 1e6, "KHZ": 1e3, "MS": 1e-3, "US": 1e-6}
_UNITS |= dict.fromkeys(("", "HZ", "S", "DB", "DBM"), 1.0)


class Rejected(Exception):
    """Its one argument is the number to put in the error queue."""


@dataclass(frozen=True)
class Number:
    preset: float
    low: float
    high: float
    step: float = 0.0

    def parse(self, text: str) -> float:
        found = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?) *([A-Z]*)", text.upper())
        if not found or found[2] not in _UNITS:
            raise Rejected(-104)
        value = float(found[1]) * _UNITS[found[2]]
        if not self.low <= value <= self.high:
            raise Rejected(-222)
        return round(value / self.step) * self.step if self.step else value

    def show(self, value: float) -> str:
        return f"{value:+.12E}"


@dataclass(frozen=True)
class Switch:
    preset: bool

    def parse(self, text: str) -> bool:
        if text.upper() not in ("0", "1", "OFF", "ON"):
            raise Rejected(-224)
        return text.upper() in ("1", "ON")

    def show(self, value: bool) -> str:
        return str(int(value))


@dataclass(frozen=True)
class Choice:
    """One of some mnemonics, such as "NORMal|SWAPped". The first is the preset."""

    words: str

    @property
    def preset(self) -> str:
        return _short(self.words.split("|")[0])

    def parse(self, text: str) -> str:
        for word in self.words.split("|"):
            if text.upper().replace(" ", "") in (word.upper(), _short(word)):
                return _short(word)
        raise Rejected(-224)

    def show(self, value: str) -> str:
        return value


@dataclass(frozen=True)
class Numbers:
    """A list of six. Values left out keep their presets."""

    each: Number

    @property
    def preset(self) -> tuple[float, ...]:
        return (self.each.preset,) * 6

    def parse(self, text: str) -> tuple[float, ...]:
        values = tuple(self.each.parse(part.strip()) for part in text.split(","))
        return (values + self.preset)[:6]

    def show(self, value: tuple[float, ...]) -> str:
        return ",".join(map(self.each.show, value))


Settings = dict[str, tuple[str, Number | Switch | Choice | Numbers]]
"""For each name, a header as a manual prints it, and the values that it takes."""


class ScpiEmulator(Emulator):
    address_form = "TCPIP::127.0.0.1::{port}::SOCKET"
    identity: ClassVar[str]
    no_error: ClassVar[str]
    settings: Settings

    def __init__(self, path: RfPath, faults: Faults | None = None) -> None:
        super().__init__(path, faults)
        self.values: dict[str, Any] = {}
        self.errors: list[int] = []
        self.block_terminator = True
        self._payload: bytes | None = None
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
        replies, is_block, branch = [], False, ""
        for unit in re.findall(r"""(?:[^;'"]|'[^']*'|"[^"]*")+""", request.text):
            header, _, arguments = unit.strip().replace("\t", " ").partition(" ")
            if not header.startswith("*"):
                header = header if header.startswith(":") else f"{branch}:{header}"
                branch = header.rpartition(":")[0]
            try:
                result = self._dispatch(header, arguments.strip())
            except Rejected as rejection:
                self.queue(rejection.args[0])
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
        for form, handler in self._handlers.items():
            if _matcher(form).fullmatch(header):
                result = handler(arguments)
                break
        else:
            for name, (form, kind) in self.settings.items():
                if _matcher(form).fullmatch(header.removesuffix("?")):
                    if asks:
                        return kind.show(self.values[name])
                    self.assign(name, kind.parse(arguments))
                    result = None
                    break
            else:
                raise Rejected(-113)
        if not asks:
            self.changed()
        return result


def quoted(text: str) -> tuple[str, str]:
    """The string that the arguments start with, and what follows its comma."""
    found = re.fullmatch(r"""(['"])(.*?)\1\s*(?:,(.*))?""", text)
    if not found:
        raise Rejected(-104)
    return found[2], (found[3] or "").strip()


def _short(word: str) -> str:
    return re.sub("[a-z]", "", word)


@functools.cache
def _matcher(form: str) -> re.Pattern[str]:
    """`[:SOURce#]:FREQuency` takes the short or the long form of each word, in any case."""
    marks = {"[": "(?:", "]": ")?", "#": "1?", "?": r"\?", "*": r"\*"}

    def translate(found: re.Match[str]) -> str:
        return marks.get(found[0]) or f"(?:{_short(found[0])}|{found[0]})"

    return re.compile(re.sub(r"[A-Za-z]+|[][#?*]", translate, form), re.IGNORECASE)
