"""The kinds of value that an emulated SCPI setting takes."""

import re
from dataclasses import dataclass
from typing import Any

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
        return short_form(self.words.split("|")[0])

    def parse(self, text: str) -> str:
        for word in self.words.split("|"):
            if text.upper().replace(" ", "") in (word.upper(), short_form(word)):
                return short_form(word)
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


Kind = Number | Switch | Choice | Numbers
Settings = dict[str, tuple[str, Kind]]
"""For each name, a header as a manual prints it, and the values that it takes."""
Leavable = dict[str, tuple[str, Kind, Any]]
"""The same, and a value that the last user might have left."""


def quoted(text: str) -> tuple[str, str]:
    """The string that the arguments start with, and what follows its comma."""
    found = re.fullmatch(r"""(['"])(.*?)\1\s*(?:,(.*))?""", text)
    if not found:
        raise Rejected(-104)
    return found[2], (found[3] or "").strip()


def short_form(word: str) -> str:
    return re.sub("[a-z]", "", word)
