"""Any analyzer's table of frequency and level, with what the lines above it say."""

import re

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields
from instruments.formats.columns import (
    HERTZ,
    Table,
    hertz_in,
    level_unit,
    likely_hertz,
    to_dbm,
    words,
)
from instruments.formats.recording import Trace
from instruments.waveform import Array

_UNUSED_DB = -500  # analyzers fill unused traces with -1000 dBm or less
_RBW = r"rbw|res(?:olution)?[ _.]*(?:bw|band ?width)"
_POINTS = r"values|(?:number|num|no)[ _.]*(?:of )?points"
_START, _STOP = r"x?start[ _]?(?:freq\w*)?|freq\w* range", r"x?stop[ _]?(?:freq\w*)?"
_CENTER = r"cent(?:er|re)[ _]?(?:freq\w*)?"
_X_UNIT = r"(?:x|freq\w*)[-_ ]*(?:axis )?units?"
_Y_UNIT = r"(?:(?:y|data|level|ampl\w*)[-_ ]*(?:axis )?)?units?"
_NOT_LEVELS = {"phase", "deg", "limit", "index", "time", "margin", "rbw"}


def decode(found: Table, name: str | None, layout: str | None) -> Trace | None:
    """Read the column `name`, or the first that holds levels. None if the table is no trace."""
    if (swept := axis(found, layout)) is None:
        return None
    others = [n for n in found.numeric if n != swept and not _is_frequency(found.names[n])]
    others = [n for n in others if not _NOT_LEVELS & set(words(found.names[n]))]
    others = [n for n in others if level_unit(found.names[n])] or others
    others = [n for n in others if "%" not in found.names[n]]
    if name is not None:
        others = [fields.place(name, found.names)]
    if not others or swept in others:
        raise InputError("It has frequencies but no levels there. Check the columns.")
    values = found.read([swept, *others])
    stated = _field(found, _POINTS)
    if stated and stated[0] != len(values):
        raise InputError(
            f"Its header says {stated[0]:,.0f} points, but it holds {len(values):,}, so it is "
            f"truncated or was edited. {fields.COPY_AGAIN}"
        )
    notes: list[str] = []
    values = _one_sweep(found, swept, values, notes)
    scale = _frequency_scale(found, swept, values[:, 0], layout, notes)
    frequencies_hz = values[:, 0] * scale
    if not abs(frequencies_hz).max() < 1e15 or np.diff(frequencies_hz).min() < 1e-9:
        raise InputError("Its frequencies are impossible. Check their unit.")
    step_hz = float(np.diff(frequencies_hz).max())
    stop = _field(found, _STOP)
    if stop and stop[1] and stop[0] * stop[1] > frequencies_hz[-1] + 2 * step_hz:
        notes.append("The points end before the header's stop frequency: the file may be cut.")

    columns = dict(zip(others, values[:, 1:].T, strict=True))
    used = [n for n, v in columns.items() if v.max() > _UNUSED_DB and not _rises(v, evenly=True)]
    used = [n for n in used if np.ptp(columns[n])] or used or others
    if len(used) > 1:
        notes.append(
            f"{len(used)} columns hold levels; this is column {used[0] + 1}. "
            f"Add :{used[1] + 1} to the file's name for the next."
        )
    levels, unit = _levels(found, used[0], columns[used[0]], notes)
    rbw_hz = None
    if (rbw := _field(found, _RBW)) and (rbw[1] or scale == 1 or rbw[0] > step_hz / 100):
        rbw_hz = fields.positive(rbw[0] * (rbw[1] or 1), "RBW")
    detectors = re.findall(
        r"[^\W\d][^\t,;|\"]*", _text(found, r"(?:trace )?detect(?:or|ion)(?: type| mode)?")
    )
    detector = detectors[min(max(used[0] - 1, 0), len(detectors) - 1)] if detectors else None
    return Trace(frequencies_hz, levels, rbw_hz, detector, "Swept trace", tuple(notes), unit)


def _is_frequency(name: str) -> bool:
    named = any(word.startswith(("freq", "fréq")) or word in HERTZ for word in words(name))
    return named and not level_unit(name)


def _rises(column: Array, *, evenly: bool = False) -> bool:
    """Whether a column goes one way, as a frequency does, allowing for a sweep that restarts."""
    steps = np.diff(column)
    if evenly:
        return steps.size >= 7 and bool(np.ptp(steps) < 0.01 * steps.min())
    return bool(max(np.sum(steps > 0), np.sum(steps < 0)) > 0.85 * steps.size)


def axis(found: Table, layout: str | None) -> int | None:
    """The column of frequencies, by its name, or by its values where the rest look like levels."""
    if named := [n for n in found.numeric if _is_frequency(found.names[n])]:
        return named[0]
    if re.match(r"(s|sec\w*|[mun]s)\b", _text(found, _X_UNIT), re.IGNORECASE):
        raise InputError("It is a zero-span trace, of level against time. Save a frequency sweep.")
    columns = dict(zip(found.numeric, found.first_rows.T, strict=True))
    counts = [n for n, v in columns.items() if v[0] in (0, 1) and (np.diff(v) == 1).all()]
    stated = layout in HERTZ or any(_text(found, key) for key in (_RBW, _Y_UNIT, _START))
    timed = [n for n in columns if {"t", "time", "s", "ms", "us"} & set(words(found.names[n]))]
    axes = [n for n, v in columns.items() if _rises(v) and v.max() > 0.01 and n not in timed]
    axes = [n for n in axes if n not in counts] or axes * stated
    if not axes:
        return None
    swept = max(axes, key=lambda n: _rises(columns[n], evenly=True))
    rest = [v for n, v in columns.items() if n not in (swept, *counts)]
    if not rest:
        return swept if stated else None
    middle = float(np.median(rest[0]))
    one_sided = rest[0].min() >= 0 or abs(middle) > rest[0].std()
    if stated and (one_sided or len(rest) == 1 or "dB" in _text(found, _Y_UNIT)):
        return swept
    low, high = columns[swept].min(), columns[swept].max()
    bare = len(columns[swept]) >= 8 and low >= 0 and (high > 70 or not _rises(rest[0]))
    return swept if bare and one_sided and -200 < middle < (-20 if rest[1:] else 150) else None


def _texts(found: Table, key: str) -> list[str]:
    """What follows `key` at the start of a cell, in each line above, the nearest first."""
    pattern = re.compile(rf"""(?:^|[\t,;|(])["' ]*(?:{key})(?![^\W\d_])[\s"':=,;|]*(.*)""", re.I)
    return [m[1] for line in found.above[::-1] if (m := pattern.search(line)) and m[1]]


def _text(found: Table, key: str) -> str:
    return "".join(_texts(found, key)[:1])


def _field(found: Table, key: str) -> tuple[float, float | None] | None:
    """The number that follows `key`, and the size of its unit of frequency if it has one."""
    mark = "[.]" if found.separator == "," else "[.,]"
    number = rf"[-+]?\d+(?:{mark}\d*)?(?:e[-+]?\d+)?"
    value = rf"(?:[(\[]?([kmg]?hz)[)\]]?\W*)?({number})[\s\"',;|]*([kmg]?hz|[kmg]\b)?"
    match = next(filter(None, (re.match(value, text, re.I) for text in _texts(found, key))), None)
    if not match:  # in the midst of a title, only a unit shows that it is the setting
        title = rf"\b(?:{key})[ :=]*()({number}) ?([kmg]?hz)"
        if not (match := re.search(title, "\n".join(found.above), re.IGNORECASE)):
            return None
    unit = (match[1] or match[3] or "").lower()
    return float(match[2].replace(",", ".")), HERTZ.get(unit) or HERTZ.get(unit + "hz" * bool(unit))


def _one_sweep(found: Table, swept: int, values: Array, notes: list[str]) -> Array:
    """The rows of the first sweep, in rising frequency."""
    again = np.flatnonzero((values[1:, 0] == values[0, 0]) & (np.diff(values[:, 0]) != 0))
    values = values[: again[0] + 1] if again.size else values
    if (following := found.following()) and following.numeric != found.numeric:
        following = None
    resumes = following and following.first_rows[0, found.numeric.index(swept)] > values[:, 0].max()
    if following and resumes and len(following.above) < 2:
        raise InputError(f"Line {found.end + 1} breaks the table. Correct or delete it.")
    if again.size or following:
        notes.append("The file holds several sweeps; this is the first.")
    steps = np.diff(values[:, 0])
    if (steps > 0).any() and (steps < 0).any():
        notes.append(
            "The frequencies are out of order, and were sorted. Check that this is one sweep."
        )
    values = values[np.unique(values[:, 0], return_index=True)[1]]
    if len(values) < 2:
        raise InputError("It has one frequency only. Save a frequency sweep, not a zero-span one.")
    return values


def _frequency_scale(
    found: Table, swept: int, column: Array, layout: str | None, notes: list[str]
) -> float:
    if layout in HERTZ:
        return HERTZ[layout]
    if scale := hertz_in(found.names[swept]) or hertz_in(_text(found, _X_UNIT)):
        return scale
    for key, own in ((_STOP, column[-1]), (_CENTER, column[[0, -1]].mean()), (_START, column[0])):
        if (stated := _field(found, key)) and (stated[1] or stated[0] >= 1e5):
            for scale in HERTZ.values():
                if 0.1 * own * scale < stated[0] * (stated[1] or 1) < 10 * own * scale:
                    return scale
    unit = likely_hertz(abs(column).max())
    notes.append(
        f"The frequencies have no unit, and are read as {unit}. If that is wrong, pass --layout "
        "hz, khz, mhz or ghz."
    )
    return HERTZ[unit.lower()]


def _levels(found: Table, column: int, levels: Array, notes: list[str]) -> tuple[Array, str]:
    """The levels in dBm where their unit allows it, and the unit that they are then in."""
    own = map(level_unit, (found.names[column], *_texts(found, _Y_UNIT)))
    nearby = map(level_unit, _texts(found, r"trace|ref\w*(?: level)?"))
    unit = next(filter(None, (*own, *(unit for unit in nearby if unit != "dB"))), None)
    if unit is None and np.median(levels) < 0 and levels.max() < 60:
        notes.append("The levels have no unit, and are read as dBm.")
        unit = "dBm"
    dbm = to_dbm(levels, unit) if unit else None
    if dbm is None:
        what = f"are in {unit:.20}" if unit else "have no unit, and do not look like dBm"
        notes.append(
            f"The levels {what}, so they are given as they stand, with no power. "
            "For that, save them in dBm, or name their unit above their column."
        )
    elif unit and unit.lower() != "dbm":
        notes.append(
            f"Converted to dBm at 50 ohms; the file's own peak is {levels.max():.6g} {unit}."
        )
    levels = levels if dbm is None else dbm
    if levels.max() > 300:
        raise InputError(f"A level of {levels.max():.4g} dB is impossible. Check the unit.")
    return np.maximum(levels, -1000), "dBm" if dbm is not None else (unit or "dB")[:20]
