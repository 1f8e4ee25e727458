"""What a source and an analyzer do. Any class with these members will serve.

Making a driver touches nothing: it connects on first use, and again after a failure. Its methods
raise InstrumentError for a fault, and InputError for a setting that the instrument cannot take.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from instruments.permits import Permit
from instruments.waveform import Array, Waveform


class Instrument(Protocol):
    address: str

    def identify(self) -> Identity:
        """Connect if need be, and say what answered."""

    def capabilities(self, rate_hz: float) -> Capabilities:
        """What is known to hold at this sample rate, without asking the instrument."""

    def close(self) -> None:
        """Let go of the connection. Never raises."""


class Source(Instrument, Protocol):
    """Plays a waveform in a loop. Only an `Interlock` has the permits that it asks for."""

    def load(self, permit: Permit) -> Level:
        """Call `permit.check(self)`, set everything up with RF off, and read the level back."""

    def switch_on(self, permit: Permit) -> None:
        """Call `permit.check(self)` and switch RF on."""

    def verify(self) -> None:
        """Raise unless RF is on, as it was set, and nothing has gone wrong."""

    def switch_off(self) -> None:
        """Switch RF off, and return only once the instrument has confirmed it."""


class Analyzer(Instrument, Protocol):
    def configure(self, tuning: Tuning, samples: int) -> None:
        """Get ready to record about `samples` samples' time at the tuning's rate."""

    def capture(self) -> Capture:
        """Make a new, unbroken record."""


@runtime_checkable
class SweptAnalyzer(Protocol):
    """An analyzer that can also measure by its own means.

    Each method sets it up, with RF still off, and returns the function that measures.
    """

    def set_up_sweep(self, tuning: Tuning, resolution_hz: float) -> Callable[[], Trace]:
        """A sweep over `tuning.bandwidth_hz` with a power detector."""

    def set_up_aclr(
        self, tuning: Tuning, channel_hz: float, offset_hz: float
    ) -> Callable[[], Aclr]:
        """Three channels of one width, `offset_hz` apart."""


@runtime_checkable
class Inspectable(Protocol):
    """An instrument whose driver knows which of its settings matter."""

    def leftovers(self) -> list[Leftover]:
        """Those that someone has left wrong. It neither mends them nor switches RF on."""

    def notes(self) -> list[str]:
        """What the driver has changed that the instrument's next user should know of."""


@dataclass(frozen=True)
class Leftover:
    name: str
    key: str
    found: str
    needed: str
    users: bool
    """The driver refuses it. Any other it sets right before RF comes on."""

    def __str__(self) -> str:
        return f"{self.name} ({self.key} is {self.found}, and must be {self.needed or 'empty'})"


@dataclass(frozen=True)
class Identity:
    description: str
    address: str
    emulated: bool
    """What the instrument says of itself. It labels results, and never stands in for arming."""


@dataclass(frozen=True)
class Capabilities:
    """Limits left at their defaults depend on the options fitted; the instrument enforces them."""

    frequency_hz: tuple[float, float] = (0.0, math.inf)
    rate_hz: tuple[float, float] = (0.0, math.inf)
    bandwidth_hz: float = math.inf
    """The widest band that an analyzer records faithfully."""
    samples: int = 1 << 24
    calibrated: bool = True
    peak_dbm: float = math.inf
    """The greatest peak envelope power that a source can give."""
    tone_dbm: float = -math.inf
    """The power of anything that a source may emit unasked while it is being set up."""
    damage_dbm: float = math.inf
    """The power that harms an analyzer. It binds even if the stated limit is higher."""
    range_dbm: float = math.inf
    """The highest range that an analyzer has."""


@dataclass(frozen=True)
class Level:
    """Mean and peak envelope power at a source's connector."""

    mean_dbm: float
    peak_dbm: float


@dataclass(frozen=True)
class Tuning:
    """Where an analyzer listens."""

    frequency_hz: float
    rate_hz: float
    bandwidth_hz: float
    range_dbm: float
    """The greatest peak at its connector that must not overload it."""


@dataclass(frozen=True, eq=False)
class Capture(Waveform):
    """A record in sqrt(mW) at the analyzer's connector, at the rate that was really used."""

    overloaded: bool = False
    range_dbm: float | None = None
    """The range that was really used, where coarse steps may put it well above the tuning's."""


@dataclass(frozen=True, eq=False)
class Trace:
    frequencies_hz: Array
    levels_dbm: Array
    """Power within `resolution_hz` at each frequency."""
    resolution_hz: float
    overloaded: bool = False


@dataclass(frozen=True)
class Aclr:
    """The main channel's power, and how far below it each neighbour lies."""

    channel_dbm: float
    lower_db: float
    upper_db: float
    overloaded: bool = False
