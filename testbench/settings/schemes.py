"""The built-in scheme names, and finding a name among those and a bench file's own."""

import difflib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from instruments.errors import InputError
from testbench.ranges import MAX_NAME_LENGTH, MAX_SCHEMES

FORM = "[prp|tuned|systematic|cp-ofdm][-slm|-pts][-cfr][-dpd]"
PAPER_SCHEMES = ("none", "slm", "pts", "prp", "prp-slm", "prp-pts")
FILE_SCHEMES = ("none", "cfr", "dpd", "cfr-dpd")
OWN = "python"
"""Stands where a run had an object from a script, which no bench file can describe."""


@dataclass(frozen=True)
class Recipe:
    generator: str
    reducer: str
    cfr: str
    dpd: str

    @property
    def name(self) -> str:
        return "-".join(filter(None, vars(self).values())) or "none"


_PARTS = ("", "prp", "tuned", "systematic", "cp-ofdm"), ("", "slm", "pts"), ("", "cfr"), ("", "dpd")
BUILT_IN = {recipe.name: recipe for recipe in itertools.starmap(Recipe, itertools.product(*_PARTS))}


def built_in(name: str) -> str | None:
    """The built-in scheme that `name` spells, if any."""
    spelling = name.strip().lower().replace("_", "-").removeprefix("none-")
    return spelling if spelling in BUILT_IN else None


def _key(name: str) -> str:
    return ",".join(" ".join(part.split()) for part in name.casefold().split(","))


def _is_line(name: str) -> bool:
    """No-break spaces and joiners belong to ordinary text."""
    return name.translate(dict.fromkeys((0xA0, 0x200C, 0x200D, 0x202F, 0x3000))).isprintable()


def require_names(names: Sequence[str]) -> None:
    """Refuse names that a table or a legend could not show, or could not tell apart."""
    if len(names) > MAX_SCHEMES:
        raise InputError(f"{len(names):,} schemes are over the limit of {MAX_SCHEMES} in one run.")
    for index, name in enumerate(names):
        if not (isinstance(name, str) and name.strip(", ") and _is_line(name)):
            raise InputError(f"A scheme's name must be one line of text, not {name!r:.80}.")
        if len(name) > MAX_NAME_LENGTH:
            raise InputError(f"The name {name!r:.80} is over {MAX_NAME_LENGTH} characters long.")
        if _key(name) in map(_key, names[:index]):
            raise InputError(f"Two schemes are named {name!r}: a duplicate name. Rename one.")


def find_names(given: object, own: Sequence[str]) -> list[str]:
    """A list of names, or text with commas between them. One's own names may hold commas too."""
    known = {_key(name): name for name in own}
    joinable = isinstance(given, str)
    parts = given.split(",") if isinstance(given, str) else given
    if not (isinstance(parts, list | tuple) and all(isinstance(part, str) for part in parts)):
        raise InputError(f"should be a list of names in quotes, not {given!r:.60}.")
    if len(parts) > 16 * MAX_SCHEMES:
        raise InputError(f"is over the limit of {MAX_SCHEMES} schemes.")
    found, start = [], 0
    while start < len(parts):
        ends = range(min(len(parts), start + MAX_NAME_LENGTH), start, -1) if joinable else ()
        end = next((end for end in ends if _key(",".join(parts[start:end])) in known), start + 1)
        text, start = ",".join(parts[start:end]).strip(), end
        if name := known.get(_key(text)) or built_in(text):
            found.append(name)
        elif text:
            raise InputError(f"has {unknown(text, own)}")
    if not found:
        raise InputError("should have at least 1 scheme.")
    require_names(found := list(dict.fromkeys(found)))
    return found


def unknown(name: str, own: Sequence[str] = ()) -> str:
    choices = {choice.casefold(): choice for choice in (*BUILT_IN, *own)}
    (nearest,) = difflib.get_close_matches(name[:MAX_NAME_LENGTH].casefold(), choices, 1, 0)
    ours = f", and the bench file names {', '.join(map(repr, own))}" if own else ""
    return (
        f"the unknown scheme {name[:MAX_NAME_LENGTH]!r}. The nearest is {choices[nearest]!r}. "
        f"Built-in names are none and {FORM}{ours}."
    )
