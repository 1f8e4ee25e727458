"""A driver's table of settings, and how an instrument is brought into line with it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from instruments.errors import InstrumentError
from instruments.interfaces import Leftover


@dataclass(frozen=True)
class Setting:
    """Something that affects level, frequency, spectrum or scale, and the value that it needs."""

    name: str
    key: Any
    """A SCPI header or an IIO attribute."""
    needed: str
    """What is sent. Replies that mean the same may follow, each after a `|`."""
    users: bool = False
    """It records what the user knows of the bench, so it is refused and never changed."""
    routine: bool = False
    """A freshly preset instrument differs too, so that is not worth a word."""
    required: bool = False
    """Other settings may be missing, along with the option that brings them."""

    @property
    def value(self) -> str:
        return self.needed.partition("|")[0]

    def holds(self, reply: str) -> bool:
        """Of a list, the first value counts."""
        found = _meaning(reply)
        return any(found == _meaning(word) for word in self.needed.split("|"))


Table = tuple[Setting, ...]


def _meaning(text: str) -> str | float:
    first = text.replace(" ", ",").partition(",")[0].strip("'\"").upper()
    try:
        number = float({"ON": "1", "OFF": "0"}.get(first, first))
    except ValueError:
        return first
    return round(number, 4) if math.isfinite(number) else first


class State:
    """`read` gives the replies to a table's settings, less those that the instrument lacks."""

    def __init__(
        self,
        read: Callable[[Table], Mapping[Setting, str]],
        write: Callable[[Setting], None],
        fault: Callable[[str], InstrumentError],
    ) -> None:
        self._read, self._write, self._fault = read, write, fault
        self._told: set[Setting] = set()
        self._changes: list[list[Leftover]] = []

    def leftovers(self, table: Table) -> list[Leftover]:
        """What differs from both the table and a preset. Changes nothing."""
        table = tuple(setting for setting in table if not setting.routine)
        return [_leftover(*wrong) for wrong in self._wrong(table).items()]

    def enforce(self, table: Table) -> bool:
        """Refuse what is the user's, set the rest and read it back. Says whether it set any."""
        wrong = self._wrong(table)
        if theirs := [_leftover(*item) for item in wrong.items() if item[0].users]:
            raise self._fault(refusal(theirs))
        for setting in wrong:
            self._write(setting)
        news = [item for item in wrong.items() if not item[0].routine and item[0] not in self._told]
        if news:
            self._told |= {setting for setting, _ in news}
            self._changes.append([_leftover(*item) for item in news])
        if wrong and (stuck := self._wrong(table)):
            listed = "; ".join(str(_leftover(*item)) for item in stuck.items())
            raise self._fault(f"did not take a setting: {listed}. Set it there, or preset it.")
        return bool(wrong)

    def notes(self, role: str) -> list[str]:
        return [
            f"Settings left on the {role} were changed, and stay so: "
            + ", ".join(f"{left.name} ({left.key} was {left.found})" for left in changes)
            + "."
            for changes in self._changes
        ]

    def _wrong(self, table: Table) -> dict[Setting, str]:
        replies = self._read(table).items()
        return {setting: reply for setting, reply in replies if not setting.holds(reply)}


def _leftover(setting: Setting, reply: str) -> Leftover:
    meaning = _meaning(reply)
    found = f"{meaning:.12g}" if isinstance(meaning, float) else reply[:80]
    return Leftover(setting.name, str(setting.key), found, setting.value, setting.users)


def refusal(leftovers: Sequence[Leftover]) -> str:
    """The end of a sentence that starts by naming the instrument."""
    return (
        "has a setting that would falsify the drive or the answer, and that is not ours to change: "
        f"{'; '.join(map(str, leftovers))}. Change it on the instrument, and state any loss as "
        "input_loss_db or output_loss_db."
    )
