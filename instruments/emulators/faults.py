"""Making one message of a rig's exchange go wrong."""

import re
import threading
import time
from dataclasses import dataclass
from typing import Literal, get_args

from instruments.errors import InputError

Kind = Literal["drop", "silence", "late", "short", "torn", "error", "vanish"]
KINDS: tuple[Kind, ...] = get_args(Kind)


@dataclass
class Message:
    instrument: str
    text: str
    replied: bool = False
    carried_data: bool = False


class Faults:
    """Numbers the messages that a rig's instruments receive, and spoils a chosen one.

    drop     the connection closes, and the message is not carried out
    silence  that connection ignores this message and all later ones
    late     the instrument stalls for `delay_s`, then carries on
    short    a well-formed block of data, sent or received, holds only half of it
    torn     the reply stops halfway, and the connection falls silent
    error    the message is rejected, with an entry in the error queue or an error code
    vanish   the instrument stays as it is, and never answers anyone again
    """

    def __init__(self) -> None:
        self.messages: list[Message] = []
        """Those received since the last `inject` or `watch`."""
        self.fired = False
        self.fired_at = 0.0
        """By `time.monotonic`."""
        self.delay_s = 1.0
        self._watching = False
        self._kind: Kind | None = None
        self._at: int | str = 0
        self._lock = threading.Lock()

    def watch(self) -> None:
        """Start listing messages afresh, with no fault to come."""
        with self._lock:
            self.messages, self.fired, self._watching, self._kind = [], False, True, None

    def inject(self, kind: Kind, at: int | str, *, delay_s: float = 1.0) -> None:
        """Spoil message number `at`, counting from 0, or the next to match that expression."""
        if kind not in KINDS:
            raise InputError(f"{kind!r} is not a kind of fault. Choose from {', '.join(KINDS)}.")
        self.watch()
        self._at, self.delay_s, self._kind = at, delay_s, kind

    def meet(self, message: Message) -> Kind | None:
        """The fault, if any, that this message is to suffer."""
        with self._lock:
            if not self._watching:
                return None
            number = len(self.messages)
            self.messages.append(message)
            due = re.search(self._at, message.text) if isinstance(self._at, str) else None
            if self._kind is None or self.fired or not (due or self._at == number):
                return None
            self.fired, self.fired_at = True, time.monotonic()
            return self._kind
