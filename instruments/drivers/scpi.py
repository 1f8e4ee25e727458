"""The SCPI transport under every generator and signal analyzer driver."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np

from instruments.drivers.options import TIMEOUT_S, VISA_LIBRARY, check_timeout
from instruments.drivers.state import Setting, State, Table
from instruments.drivers.visa import VisaLink, check_address, timed_out
from instruments.errors import InputError, InstrumentError
from instruments.exchange_log import ExchangeLog
from instruments.interfaces import Capabilities, Identity
from instruments.waveform import Array

_OUT_OF_RANGE = -222
_CONFLICT = -221
NOT_THERE = (*range(-200, -99), _CONFLICT, -241, -256, *range(700, 710))
"""Errors by which a query meets no such header, option or hardware."""
_UNANSWERED = (-410, -420)
_LONGEST_QUEUE = 100


class ScpiInstrument:
    """A connection that checks who answers, reads settings back and watches the error queue.

    A reply that comes after a timeout would be taken for the answer to the next query. So any
    failed exchange drops the connection, and the next one makes a new one.
    """

    role: ClassVar[str]
    family: ClassVar[str]
    identity_pattern: ClassVar[str]

    def __init__(
        self,
        address: str,
        *,
        timeout_s: float = TIMEOUT_S,
        log: ExchangeLog | None = None,
        visa_library: str = VISA_LIBRARY,
        block_terminator: bool = True,
    ) -> None:
        """`block_terminator` says whether the instrument sends a line feed after binary data."""
        check_address(address)
        check_timeout(timeout_s)
        self.address = address
        self._timeout_s = timeout_s
        self._log = log or ExchangeLog()
        self._library = visa_library
        self._block_terminator = block_terminator
        self._link: VisaLink | None = None
        self._description: str | None = None
        self._known: dict[str, Any] = {}
        """What a driver has set up and need not send again. Any failure empties it."""
        self._lacks: set[str] = set()
        self._state = State(self._read_table, self._write_setting, self._fault)

    def identify(self) -> Identity:
        self._connect()
        description = self._description or ""
        return Identity(description, self.address, ",EMULATED," in description)

    def capabilities(self, rate_hz: float) -> Capabilities:
        return Capabilities()

    def notes(self) -> list[str]:
        return self._state.notes(self.role)

    def close(self) -> None:
        self._disconnect(abort=False)

    def _disconnect(self, *, abort: bool) -> None:
        link, self._link = self._link, None
        self._known.clear()
        self._lacks.clear()
        if link:
            link.close(abort=abort)

    def _connect(self) -> VisaLink:
        if self._link is None:
            self._log.record(self.role, "!", f"connecting to {self.address}")
            with self._exchange("the connection"):
                link = self._link = VisaLink(self.address, self._library, self._timeout_s)
                self._write("*CLS")
                self._check_identity(self._query("*IDN?"))
                return link
        return self._link

    def _check_identity(self, description: str) -> None:
        if not re.match(self.identity_pattern, description, re.IGNORECASE):
            raise self._fault(
                f"says it is {description[:200]!r}, which is not {self.family}. Check the address "
                "and the driver, and that source and analyzer are not swapped."
            )
        if self._description not in (None, description):
            raise self._fault(f"was {self._description!r} and is now {description[:200]!r}.")
        self._description = description

    def _fault(self, text: str) -> InstrumentError:
        self._disconnect(abort=False)  # the next use then starts with an empty error queue
        self._log.record(self.role, "!", text)
        return InstrumentError(f"The {self.role} at {self.address} {text}")

    @contextmanager
    def _exchange(self, what: str) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._disconnect(abort=True)
            # pyvisa-py raises anything from OSError to a bare Exception.
            if isinstance(error, Exception) and not isinstance(error, InputError | InstrumentError):
                raise self._fault(
                    f"failed at {what}: {str(error).rstrip('.')}. Check its power, cable, address "
                    "and screen, or raise timeout_s if it is only slow."
                ) from error
            raise

    def _write(self, command: str, block: bytes | None = None) -> None:
        link = self._connect()
        message = command.encode("ascii")
        if block is not None:
            size = str(len(block))
            message += f"#{len(size)}{size}".encode("ascii") + block
        with self._exchange(command):
            self._log.record(self.role, ">", command, block)
            link.send(message + b"\n")

    def _query(self, command: str) -> str:
        link = self._connect()
        with self._exchange(command):
            self._write(command)
            return self._read_reply(link)

    def _read_reply(self, link: VisaLink) -> str:
        link.await_reply()
        reply = link.read_line().decode("ascii").strip()
        self._log.record(self.role, "<", reply)
        return reply

    def _numbers(self, command: str, at_least: int = 1) -> list[float]:
        with self._exchange(command):
            values = [float(part) for part in self._query(command).split(",")]
            if len(values) < at_least or not all(map(math.isfinite, values)):
                raise ValueError(f"expected {at_least} finite numbers, and got {values}")
            return values

    def _number(self, command: str) -> float:
        return self._numbers(command)[0]

    def _floats(self, command: str, fewest: int, most: int) -> Array:
        """Fetch a block of little-endian float32."""
        link = self._connect()
        with self._exchange(command):
            self._write(command)
            link.await_reply()
            start = link.read_exactly(2)
            if not re.fullmatch(rb"#[1-9]", start):
                raise ValueError(f"the reply starts with {start!r}, not with a block header")
            size = int(link.read_exactly(int(start[1:])))
            if size % 4 or not fewest <= size // 4 <= most:
                raise ValueError(f"the block has {size:,} bytes where {4 * fewest:,} were due")
            payload = link.read_exactly(size)
            if self._block_terminator and link.read_line().strip():
                raise ValueError("the block is longer than its header says")
            self._log.record(self.role, "<", "", payload)
            values = np.frombuffer(payload, "<f4")
            if not np.isfinite(values).all():
                raise ValueError("the block holds NaN or infinity")
            return values

    def _set(self, header: str, value: float, tolerance: float = 0.0, remedy: str = "") -> float:
        """Set a number, and return what it reads back as."""
        command = f"{header} {value:.12g}"
        self._write(command)
        actual = self._number(f"{header}?")
        if not abs(actual - value) <= tolerance + 1e-9 * abs(value):
            self._check_errors(command, remedy or "Choose a value within its range.")
            raise self._fault(f"was sent {command} but reads back {actual:.12g}. {remedy}".strip())
        return actual

    def _choose(self, header: str, word: str) -> None:
        """Set a mnemonic, given in its short form, or ON or OFF, and read it back."""
        self._write(f"{header} {word}")
        actual = self._query(f"{header}?").upper()
        if actual not in (word, {"ON": "1", "OFF": "0"}.get(word)):
            self._check_errors(f"{header} {word}")
            raise self._fault(f"was sent {header} {word} but reads back {actual[:80]!r}.")

    def _read_table(self, table: Table) -> dict[Setting, str]:
        """All in one message, or one at a time if the instrument does not know them all."""
        asked = [setting for setting in table if setting.key not in self._lacks]
        replies = self._try_queries([setting.key for setting in asked])
        if replies is not None:
            return dict(zip(asked, replies, strict=True))
        self._take_errors()
        found = {}
        for setting in asked:
            if reply := self._try_queries([setting.key]):
                found[setting] = reply[0]
                continue
            errors = self._take_errors()
            codes = set(errors.values()) - set(_UNANSWERED)
            if not codes and not setting.needed:  # an empty list may come without its quotes
                continue
            if setting.required or not codes or not codes <= set(NOT_THERE):
                raise self._fault(
                    f"did not answer {setting.key}?, which asks for its {setting.name} "
                    f"({'; '.join(errors) or 'no error queued'}). Look at its screen."
                )
            self._log.record(self.role, "!", f"has no {setting.name}")
            if _CONFLICT not in codes:  # in another state it may have one
                self._lacks.add(setting.key)
        return found

    def _try_queries(self, headers: list[str]) -> list[str] | None:
        """None if one is rejected. That has no reply, so `*OPC?` goes first to save a timeout."""
        command = ";".join(["*OPC?", *(f":{header.lstrip(':')}?" for header in headers)])
        link = self._connect()
        with self._exchange(command[:60]):
            self._write(command)
            try:
                reply = self._read_reply(link)
            except Exception as error:
                # An instrument may drop the whole message. Its error queue then says so.
                if timed_out(error) and int(self._query("*STB?")) & 4:
                    return None
                raise
        replies = [part.strip() for part in reply.split(";")[1:]]
        return replies if len(replies) == len(headers) and all(replies) else None

    def _write_setting(self, setting: Setting) -> None:
        self._write(f"{setting.key} {setting.value}")
        self._check_errors(f"{setting.key} {setting.value}")
        self._lacks.clear()  # the old value may have hidden another setting

    def _settle(self, what: str, range_remedy: str = "") -> None:
        """Wait until the instrument has finished, and see that it has no complaint."""
        self._finish(what)
        self._check_errors(what, range_remedy)

    def _finish(self, what: str) -> None:
        if self._number("*OPC?") != 1:
            raise self._fault(f"did not finish {what}.")

    def _take_errors(self) -> dict[str, int]:
        """Empty the error queue, and give each entry with its number."""
        errors: dict[str, int] = {}
        for _ in range(_LONGEST_QUEUE):
            with self._exchange("SYST:ERR?"):
                entry = self._query("SYST:ERR?")
                code = int(entry.partition(",")[0])
            if code == 0:
                break
            errors[entry[:200]] = code
        return errors

    def _check_errors(self, what: str, range_remedy: str = "") -> None:
        self._raise_for(self._take_errors(), what, range_remedy)

    def _raise_for(self, errors: dict[str, int], what: str, range_remedy: str = "") -> None:
        if not errors:
            return
        listed = "; ".join(errors)
        if range_remedy and _OUT_OF_RANGE in errors.values():
            raise InputError(str(self._fault(f"cannot take {what}: {listed}. {range_remedy}")))
        raise self._fault(f"reported {listed} after {what}. Look at its screen, then try again.")
