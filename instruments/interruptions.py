"""Ctrl-C and SIGTERM, made to wait until RF is off."""

import signal
import threading
from collections.abc import Callable
from types import FrameType, TracebackType
from typing import Any, Self

from instruments.errors import InstrumentError

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK", "SIGTSTP")
_SUSPEND = getattr(signal, "SIGTSTP", None)


class _Interrupted(KeyboardInterrupt):
    """Unwinds the work in hand, so that the clean-up runs."""


def can_catch_termination() -> bool:
    """Whether SIGTERM would let this thread clean up. Only the main thread may set handlers."""
    return _on_main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class Interruptions:
    """Signals wait for the end of the block. Between `allow` and `hold`, the first one ends it.

    The signal then has its usual effect: its own handler runs, or the process exits with status
    128 + its number. Only an error of the `graver` kind takes precedence. Ctrl-Z ends nothing,
    and suspends the process after the block.
    """

    def __init__(self, *graver: type[Exception]) -> None:
        self._graver = graver
        self._handlers: dict[int, Callable[[int, FrameType | None], Any] | int] = {}
        self._received: int | None = None
        self._holding = True
        self._suspend = False

    def allow(self) -> None:
        self._holding = False
        if self._received:
            self._receive(self._received, None)

    def hold(self) -> None:
        self._holding = True

    def __enter__(self) -> Self:
        if _on_main_thread():
            for number in (getattr(signal, name) for name in _NAMES if hasattr(signal, name)):
                handler = signal.getsignal(number)
                if handler is not None and handler != signal.SIG_IGN:
                    self._handlers[number] = handler
                    signal.signal(number, self._receive)
        return self

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if number == _SUSPEND:
            self._suspend = True
            return
        self._received = self._received or number
        if not self._holding:
            self._holding = True
            raise _Interrupted

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._holding = True
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if self._suspend and _SUSPEND and not isinstance(error, self._graver):
            signal.raise_signal(_SUSPEND)
        if self._received is None or isinstance(error, self._graver):
            return
        handler = self._handlers[self._received]
        if not callable(handler):
            raise SystemExit(128 + self._received) from None
        handler(self._received, None)
        if isinstance(error, _Interrupted):
            raise InstrumentError("A signal stopped the measurement. RF is off.") from None
