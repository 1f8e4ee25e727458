"""Power sweeps: an amplifier's output or gain, and perhaps its phase, against its input power."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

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
from instruments.formats.recording import Doubt
from instruments.formats.table import cells
from instruments.waveform import Array

MAX_LINES, MAX_CURVES = 200_000, 2000

_TOO_LONG = (
    f"It is over the limit for a power sweep of {MAX_LINES:,} lines and {MAX_CURVES:,} curves. "
    "Keep only the rows of one frequency."
)
_ROLES = {  # the first that matches the name's words, with digits kept in S-parameters
    "other": r"\b(s(11|12|22)|dc|supply|diss\w*|refl\w*|rev\w*|return|harm\w*|h|imd?|acpr|aclr|pae"
    r"|eff\w*|current|voltages?|ip|op|[io]ip|psat|compression|error|noise)\b",
    "phase": r"\b(phase|phi|angle|ang|arg|deg\w*|rad\w*|am (to )?pm|ampm)\b",
    "real": r"\bs21\b.*\bre(al)?\b|\bre(al)?\b.*\bs21\b",
    "imag": r"\bs21\b.*\bim(ag)?\b|\bim(ag)?\b.*\bs21\b",
    "samples": r"\b(i|q|re|im|real|imag|inphase)\b",
    "gain": r"\b(gain|s21|g[tp]?|am ?(to )?am db)\b",
    "output": r"\b(pout|po|pdel|pload|(rf|pwr|power)?out(put)?(power)?|delivered|am ?(to )?am)\b",
    "input": r"\b(pin|pi|pavs?|(rf|pwr|power)?in(put)?(power)?|source|drive|stimulus|available)\b",
    "frequency": r"\b(freq\w*|f|[kmg]?hz)\b",
    "power": r"^(power|pwr|level)\b",
}
_FREQUENCY = re.compile(r"(?<![\d.])(\d+(?:[.,]\d+)?(?:e\+?\d+)?)[ _,;]*([kmg]?hz)", re.IGNORECASE)
_PREFERRED = r"(?i)s21|actual|meas|dut"  # over S11's phase, or the power that was asked for

Reader = Callable[[Sequence[int]], Array]


@dataclass(frozen=True, eq=False)
class Sweep:
    """One curve, in the order of the file's rows."""

    input_dbm: Array
    output_dbm: Array
    phase_deg: Array | None = None
    frequency_hz: float | None = None
    settings: tuple[str, ...] = ()
    """What stayed fixed along it: the columns that it came from, and others such as the supply."""
    notes: tuple[str, ...] = ()


def is_sweep(names: Sequence[str]) -> bool:
    """Whether columns' names are those of two of input power, output power and gain."""
    roles = _roles(names)
    powers = [n for n, role in zip(names, roles, strict=True) if role in ("input", "output")]
    plain = not any(level_unit(n) or re.search(r"(?i)\bp(?!a)|power|pwr|level", n) for n in powers)
    gain = "gain" in roles or {"real", "imag"} <= set(roles)
    return ("input" in roles) + ("output" in roles) + gain > 1 and (gain or not plain)


def from_table(found: Table, name: str | None) -> list[Sweep]:
    """Every curve in a table and in those below it; or only those of the column `name`."""
    names = found.names if is_sweep(found.names) else _names_by_slope(found)
    if not is_sweep(names):
        return []
    guessed: tuple[str, ...] = ()
    if names != found.names:
        shown = fields.listed([names[column] for column in found.numeric], 4)
        guessed = (f"The values show the columns to be {shown}. A header can say otherwise.",)
    curves: list[Sweep] = []
    table: Table | None = found
    ended = 0
    if found.end > MAX_LINES:
        raise InputError(_TOO_LONG)
    while table and table.numeric == found.numeric:
        own = table.names if is_sweep(table.names) else names
        title = [line for line in table.above if not is_sweep(cells(line, table.separator))]
        read = partial(table.read, gaps=True)
        new = list(_curves(own, table.numeric, read, name, _frequency_in(title), guessed))
        if curves and new and curves[-1].frequency_hz == new[0].frequency_hz:
            before, after = curves[-1].input_dbm, new[0].input_dbm
            if after.min() > before.max() or after.max() < before.min():
                raise InputError(f"Line {ended + 1} breaks the table. Correct or delete it.")
        if len(curves := curves + new) > MAX_CURVES or table.end > MAX_LINES:
            raise InputError(_TOO_LONG)
        ended, table = table.end, table.following()
    return curves


def from_arrays(arrays: Mapping[str, Array], name: str | None) -> list[Sweep]:
    """The same for real vectors of one length, such as a MATLAB file's Pin and Pout."""
    real = {key: a.ravel() for key, a in arrays.items() if a.dtype.kind != "c" and a.size > 1}
    sizes = [a.size for key, a in real.items() if _roles([key])[0] in ("input", "output")]
    names = [key for key, a in real.items() if a.size in sizes[:1] and a.size <= MAX_LINES]
    if not is_sweep(names) or any(a.dtype.kind == "c" and a.size > 999 for a in arrays.values()):
        return []

    def read(columns: Sequence[int]) -> Array:
        values = np.stack([real[names[column]] for column in columns], axis=1, dtype=float)
        return values[np.isfinite(values).all(axis=1)]

    return list(_curves(names, range(len(names)), read, name, None, ()))


def _roles(names: Sequence[str]) -> list[str | None]:
    roles = []
    for name in names:
        text = " ".join(re.findall(r"(?<![a-z])s[12][12]", name.lower()) + words(name))
        text += " deg" * ("°" in name and "c" not in text.split())
        roles.append(next((role for role, form in _ROLES.items() if re.search(form, text)), None))
    if "input" not in roles and "power" in roles:  # a network analyzer's swept quantity
        roles[roles.index("power")] = "input"
    spare = [n for n, r in enumerate(roles) if r in (None, "power") and "dbm" in names[n].lower()]
    if "input" in roles and not {"output", "gain"} & set(roles) and len(spare) == 1:
        roles[spare[0]] = "output"
    return roles


def _names_by_slope(found: Table) -> list[str]:
    """Names for input power and one column, or several that only a frequency heads.

    At low drive, output power rises dB for dB and gain is flat.
    """
    names, (first, *others) = list(found.names), found.numeric
    power, *columns = found.first_rows.T
    if len(power) < 4 or (np.diff(power) <= 0).any() or not -99 < power[0] < power[-1] - 3 < 70:
        return names
    if _roles([names[first]])[0] not in (None, "input"):
        return names
    low = len(power) // 3
    for n, column in zip(others, columns, strict=True):
        slope = (column[low] - column[0]) / (power[low] - power[0])
        heading = "".join(f"{a} {b} " for a, b in _FREQUENCY.findall(names[n]))
        flat = abs(slope) < 0.1 and column[0] > max(column[-1], 0)
        if (heading or len(others) == 1) and (flat or abs(slope - 1) < 0.2):
            names[first] = "Pin (dBm)"
            names[n] = f"Gain {heading}(dB)" if flat else f"Pout {heading}(dBm)"
    return names


def _frequency_in(lines: Sequence[str]) -> float | None:
    """The frequency in the nearest line that states just one, and not as a bandwidth."""
    for line in reversed(lines):
        found = _FREQUENCY.findall(line)
        if len(found) == 1 and not re.search(r"bw|width|span", line, re.IGNORECASE):
            return float(found[0][0].replace(",", ".")) * HERTZ[found[0][1].lower()]
    return None


def _curves(
    names: Sequence[str],
    numeric: Sequence[int],
    read: Reader,
    name: str | None,
    title_hz: float | None,
    notes: tuple[str, ...],
) -> Iterator[Sweep]:
    """The curves of each column of output power or gain, with the columns that belong to it."""
    roles = _roles(names)
    of = {role: [n for n, r in enumerate(roles) if r == role] for role in _ROLES}
    leaders = of["output"] or of["gain"] or of["real"]
    if name is not None:
        leaders = [fields.place(name, names)]
        if roles[leaders[0]] not in ("output", "gain"):
            roles[leaders[0]] = "gain" if level_unit(names[leaders[0]]) == "dB" else "output"
    for rank, leader in enumerate(leaders):
        own_hz = _frequency_in([names[leader]])
        chosen = {roles[leader]: leader}
        for role in ("input", "gain", "real", "imag", "phase", "frequency"):
            fitting = [n for n in of[role] if _frequency_in([names[n]]) in (None, own_hz)]
            fitting = [n for n in fitting if re.search(_PREFERRED, names[n])] or fitting
            if fitting and not (role == "gain" and "input" in chosen):
                chosen.setdefault(role, fitting[rank if len(fitting) == len(leaders) else 0])
        rest = [n for n in numeric if roles[n] in (None, "other")]
        try:
            values = read([*chosen.values(), *rest])
            rest = rest if len(values) == len(read(list(chosen.values()))) else []
        except InputError:  # a column that is not needed may hold anything
            rest = []
        values = read([*chosen.values(), *rest])
        if not len(values):
            continue
        got = dict(zip(chosen, values.T, strict=False))
        titles = {role: names[column] for role, column in chosen.items()}
        input_dbm, output_dbm, phase_deg, more = _quantities(got, titles)
        hertz = np.full(len(values), own_hz or title_hz or 0.0)
        if "frequency" in got:
            unit = likely_hertz(got["frequency"].max())
            hertz = got["frequency"] * (hertz_in(titles["frequency"]) or HERTZ[unit.lower()])
        for rows in islice(_split(hertz, input_dbm), MAX_CURVES + 1):
            fixed = zip(rest, values[rows, len(chosen) :].T, strict=True)
            yield Sweep(
                input_dbm[rows],
                output_dbm[rows],
                None if phase_deg is None else phase_deg[rows],
                float(f"{hertz[rows[0]]:.9g}") or None,
                (names[leader], *(f"{names[n]} = {v[0]:g}" for n, v in fixed if not np.ptp(v))),
                notes + more,
            )


def _quantities(
    got: dict[str | None, Array], titles: dict[str | None, str]
) -> tuple[Array, Array, Array | None, tuple[str, ...]]:
    """Input and output in dBm and phase in degrees, from whichever columns there are."""
    notes = []
    for role in {"input", "output"} & got.keys():
        if (unit := level_unit(titles[role])) is None:
            notes = ["A power has no unit, and is read as dBm."]
        if (dbm := to_dbm(got[role], unit or "dBm")) is None:
            notes = [f"Powers in {unit:.20} are read as dBm, so the levels are only relative."]
        got[role] = got[role] if dbm is None else dbm
    phase_deg = got.get("phase")
    if phase_deg is not None and any(w.startswith("rad") for w in words(titles["phase"])):
        phase_deg = np.degrees(phase_deg)
    elif phase_deg is not None and not re.search("deg|°", titles["phase"], re.IGNORECASE):
        note = "The phase has no unit, and is read as degrees. If it is radians, head it (rad)."
        notes.append(Doubt(note) if np.ptp(phase_deg) < 1 else note)
    gain_db = got.get("gain")
    if "real" in got and "imag" in got:
        gain_db = 20 * np.log10(np.hypot(got["real"], got["imag"]))
        phase_deg = np.degrees(np.arctan2(got["imag"], got["real"]))
    elif gain_db is not None and re.match(r"(?!.*db).*(lin|v/v|w/w)", titles["gain"], re.I):
        watts = "w/w" in titles["gain"].lower()
        gain_db = (10 if watts else 20) * np.log10(gain_db)
        notes.append(f"The gain is read as a ratio of {'powers' if watts else 'voltages'}.")
    if not {"input", "output"} <= got.keys():
        if gain_db is None or not {"input", "output"} & got.keys():
            raise InputError("A power sweep needs two of input power, output power and gain.")
        got.setdefault("input", got.get("output", 0) - gain_db)
        got.setdefault("output", got["input"] + gain_db)
    if not (abs(got["input"]) < 200).all() or not (abs(got["output"]) < 200).all():
        raise InputError("A power is beyond ±200 dBm. Name each column's unit, as in Pout (mW).")
    return got["input"], got["output"], phase_deg, tuple(notes)


def _split(hertz: Array, input_dbm: Array) -> Iterator[Array]:
    """The rows of each curve. Another begins where the drive starts over, or a drive repeats."""
    for value in dict.fromkeys(hertz.tolist()):
        rows = np.flatnonzero(hertz == value)
        steps = np.diff(input_dbm[rows])
        back = -steps if np.sum(steps > 0) >= np.sum(steps < 0) else steps
        pieces = np.split(rows, np.flatnonzero(back > np.ptp(input_dbm[rows]) / 2) + 1)
        shuffled = np.sum(back > 0) > 0.2 * np.count_nonzero(back)
        for piece in [rows] if shuffled else pieces:
            drives = input_dbm[piece].round(2)
            order = np.argsort(drives, kind="stable")
            visit = np.empty(piece.size, int)
            visit[order] = np.arange(piece.size) - np.searchsorted(drives[order], drives[order])
            repeats = np.flatnonzero(np.bincount(visit) > np.sum(visit == 0) / 2)
            yield from (piece[visit == n] for n in repeats)
