"""Signals among named arrays: the variables of a MATLAB file, or the columns of a table."""

import re
from collections.abc import Mapping

import numpy as np

from instruments.errors import InputError
from instruments.formats import fields
from instruments.formats.columns import hertz_in, words
from instruments.formats.raw import pair_up
from instruments.formats.recording import Recording
from instruments.waveform import Array

Arrays = Mapping[str, Array]

RAIL = "rail"
"""The layout of a file that is one half of `I,Q`."""

_MAX_CHANNELS = 8
_ROLES = {
    "i": {"i", "re", "real", "inphase", "idata"},
    "q": {"q", "im", "imag", "imaginary", "quad", "quadrature", "qdata"},
    "time": {"t", "time", "times", "timestamp", "seconds"},
    "other": {"freq", "frequency", "hz", "mhz", "ghz", "db", "dbm", "mag", "magnitude", "abs"}
    | {"amplitude", "phase", "angle", "power"},
}
_PREFIX, _SUFFIX = "(?:pa|rf|bb|iq|sig|signal|data|[iqsuvxyz])?", r"(?:pa|data|sig|signal|bb|iq)?"
_SIDES = [  # the surest words first: x_out is an output
    ("in|input", "out|output"),
    ("tx|ref|reference|sent|src|source|stimulus|before", "rx|fb|feedback|received|measured|after"),
    ("x|u", "y"),
]
_RATE = re.compile(r"fs|sr|srate|fsamp\w*|(f|freq)sampl\w*|samp\w*(rate|freq|frequency)|rate|fsa?")
_INTERVAL = re.compile(r"ts|dt|tsamp\w*|sampl\w*(time|period|interval)")
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "ns": 1e-9, "ps": 1e-12}
_SECONDS |= dict.fromkeys(("us", "µs", "μs"), 1e-6)


def role(name: str) -> str | None:
    """Whether a name is that of I, Q, time or some other known quantity."""
    found = set(words(re.sub(r"(?i)(?<![a-z])([iq])(in|out)", r"\1 \2", name)))
    roles = [key for key, known in _ROLES.items() if found & known]
    return roles[0] if roles and roles[:2] != ["i", "q"] else None


def side(name: str) -> str | None:
    """Whether a name is that of an amplifier's "input" or "output"."""
    for patterns in _SIDES:
        hits = [
            any(re.fullmatch(f"{_PREFIX}(?:{pattern}){_SUFFIX}", word) for word in words(name))
            for pattern in patterns
        ]
        if hits[0] != hits[1]:
            return "input" if hits[0] else "output"
    return None


def signals(arrays: Arrays) -> list[str]:
    """The name of each complex signal, in the form that `choose` takes."""
    names: list[str] = []
    rails: dict[str | None, list[str]] = {"i": [], "q": []}
    for name, array in arrays.items():
        width, stem = _width(array), f"{name}:" if name else ""
        if array.dtype.kind == "c" and array.size > 1:
            names += [name] if width == 1 else [f"{stem}{n + 1}" for n in range(width)]
        elif width == 1 and (array.size > 1 or array.ndim == 1):
            rails.get(role(name), []).append(name)
        elif width == 2:
            names.append(name)
        elif width in (4, 5) and (width == 4 or _even_step(_columns(array)[:, 0])):
            names += [f"{stem}{n},{n + 1}" for n in (width - 3, width - 1)]
    partners = {_stem(name): name for name in rails["q"]}
    if len(rails["i"]) == len(rails["q"]) == 1:
        partners = {_stem(rails["i"][0]): rails["q"][0]}
    return names + [f"{i},{partners[_stem(i)]}" for i in rails["i"] if _stem(i) in partners]


def described(arrays: Arrays) -> str:
    """The arrays' names, shapes and kinds, the largest first."""
    return fields.listed(
        [
            f"{name:.30} ({' x '.join(map(str, a.shape))}{' complex' * (a.dtype.kind == 'c')})"
            for name, a in sorted(arrays.items(), key=lambda item: -item[1].size)
        ]
        or ["no numbers"]
    )


def choose(arrays: Arrays, name: str | None, layout: str | None, form: str) -> Recording:
    """The signal `name`, or else the only one, at the rate that the arrays beside it give."""
    notes: tuple[str, ...] = ()
    if name is None:
        long = [key for key, array in arrays.items() if array.size > 1 and role(key) != "time"]
        found = list(arrays) if len(arrays) == 1 else signals(arrays) or long
        if len(found) != 1:
            hint = f"FILE:{found[0]:.60}" if found else "FILE:NAME"
            raise InputError(
                f"It holds {described(arrays)}. Which is the signal is ambiguous: name one, as in "
                f"{hint}."
                if found
                else f"It holds no signal, only {described(arrays)}. "
                f"It may be truncated. {fields.COPY_AGAIN}"
            )
        name = found[0]
        notes = (f"The samples are those of {name!r:.70}.",) * (form != "CSV" and bool(name))
    samples, more = _samples(_select(arrays, name), layout)
    rate_hz, on_rate = _rate(arrays, name, samples.size)
    return Recording(samples, rate_hz, format=form, notes=notes + more + on_rate)


def _stem(name: str) -> tuple[str, ...]:
    known = _ROLES["i"] | _ROLES["q"]
    kept = (re.sub("^[iq](?=in|out)", "", word) for word in words(name) if word not in known)
    return *kept, *re.findall(r"\d+", name)


def _width(array: Array) -> int:
    """How many channels an array has beside its long axis, or 0 if it is no such array."""
    shape = [n for n in array.shape if n != 1] or [1]
    width = 1 if len(shape) == 1 else min(shape)
    return width if len(shape) <= 2 and width <= _MAX_CHANNELS else 0


def _columns(array: Array) -> Array:
    """An array with time down its rows."""
    array = array.squeeze()
    if array.ndim == 2:
        return array.T if array.shape[0] < array.shape[1] else array
    return array if array.ndim > 2 else array.reshape(-1, 1)


def _select(arrays: Arrays, name: str) -> Array:
    """One of NAME, NAME:COLUMN and COLUMN, or two with a comma between them as I and Q."""
    if name in arrays:
        return arrays[name]
    key, _, column = name.rpartition(":")
    if "," in column:
        i, q = (_select(arrays, f"{key}:{part}".lstrip(":")) for part in column.split(",", 1))
        return joined(*(_samples(part, RAIL)[0] for part in (i, q)))
    names = list(arrays)
    wide = [key for key in names if arrays[key].size > 1]
    if not re.fullmatch(" *[0-9]+", column) or not (key or len(wide) == 1):
        return arrays[names[fields.place(name, names, "variable or column")]]
    array = _columns(_select(arrays, key) if key else arrays[wide[0]])
    return array[:, fields.place(column.strip(), [""] * array.shape[1])]


def joined(i: Array, q: Array) -> Array:
    """Complex samples from two rows of real ones."""
    if i.imag.any() or q.imag.any():
        raise InputError("One half of I,Q holds complex samples already. Give it alone.")
    if i.size != q.size:
        raise InputError(
            f"I has {i.size:,} values and Q has {q.size:,}. Give the two halves of one record."
        )
    if i.size > 16 and i.any() and np.array_equal(i, q):
        raise InputError("I and Q are the same values. Give the two halves of one record.")
    return fields.combine(i.real.astype(np.result_type(i.real, q.real)), q.real)


def _samples(array: Array, layout: str | None) -> tuple[Array, tuple[str, ...]]:
    """One row of samples from an array whose columns have no names."""
    values = _columns(array)
    if array.size == 0:
        return np.empty(0, np.complex64), ()
    if values.ndim > 2:
        raise InputError(f"An array of shape {array.shape} is no signal. Save one complex vector.")
    if array.dtype.kind != "c":
        return by_position(values, layout)
    if values.shape[1] > 1 and layout != "blocks":
        remedy = "Pass --layout blocks if its rows follow each other in time"
        if _width(array):
            remedy = f"Add :1 to :{values.shape[1]} to the name, for one of its signals"
        raise InputError(f"A complex array of shape {array.shape} is ambiguous. {remedy}.")
    return array.astype(np.complex64 if array.itemsize == 8 else complex, copy=False).ravel(), ()


def by_position(values: Array, layout: str | None) -> tuple[Array, tuple[str, ...]]:
    """Samples from real columns with no names, the first of which may count the rows."""
    count, counter = values.shape[1], _even_step(values[:, 0]) is not None
    if layout == "real" or (layout == RAIL and count <= 1 + counter):
        return fields.combine(values[:, -1]), (fields.REAL_NOTE,) * (layout == "real")
    if count == 1 and layout in ("interleaved", "blocks") and values.size % 2 == 0:
        return pair_up(values[:, 0], layout), ()
    if count == 1:
        raise InputError(
            "One column of real numbers is ambiguous. If it is I or Q, give both with a comma "
            "between them, as in i.txt,q.txt or FILE:I,Q. If it holds both, pass --layout "
            "interleaved or blocks (every I, then every Q)."
        )
    obvious = counter if count == 3 else count == 2 and not (counter and len(values) >= 8)
    if not (obvious or layout in ("iq", "qi")):
        what = "a time or frequency and one value" if count == 2 else f"{count} unnamed columns"
        raise InputError(
            f"Its layout is ambiguous: it has {what}. Give the columns of I and Q, as in "
            "FILE:1,2 or i.txt:2,q.txt:2, or pass --layout iq or qi for the last two."
        )
    i, q = values[:, -2:].T[:: -1 if layout == "qi" else 1]
    notes = () if layout else ("No header names the columns; the last two are read as I and Q.",)
    return fields.combine(i, q), notes


def _rate(arrays: Arrays, signal: str, size: int) -> tuple[float | None, tuple[str, ...]]:
    """The rate in a variable such as Fs, on the signal's own side if there are two, or in time."""
    rates = {}
    for name, array in arrays.items():
        if array.size != 1 or array.dtype.kind == "c" or not 1e-30 < array.item() < 1e20:
            continue
        own = words(name.rpartition(".")[2])
        key = "".join(w for w in own if not (side(w) or hertz_in(w) or w in ("msps", "bb")))
        if _RATE.fullmatch(key):
            rates[name] = array.item() * (hertz_in(name) or (1e6 if "msps" in own else 1.0))
        elif _INTERVAL.fullmatch(key):
            rates[name] = float(f"{1 / array.item():.12g}")
    for wanted in (side(signal), None):
        if ours := {name: rate for name, rate in rates.items() if side(name) == wanted}:
            rates = ours
            break
    if rates:
        name = max(rates, key=lambda key: rates[key])
        if 1e3 <= rates[name] <= 1.000001 * min(r for r in rates.values() if r >= 1e3):
            return rates[name], (f"The sample rate, {rates[name]:,.10g} Hz, is from {name!r:.70}.",)
        stated = fields.listed([f"{name} = {arrays[name].item():g}" for name in rates], 4)
        return None, (f"The file's sample rate, or its unit, is ambiguous: {stated}.",)
    clock = next((key for key, a in arrays.items() if role(key) == "time" and a.size == size), None)
    return (None, ()) if clock is None else _rate_of_times(arrays[clock].real.ravel(), clock)


def _rate_of_times(times: Array, name: str) -> tuple[float | None, tuple[str, ...]]:
    """With no unit, steps under 1 ms are taken as seconds."""
    step = _even_step(times)
    if step is None:
        return None, ("The time column is not evenly spaced: rows may be missing or rounded.",)
    unit = next((_SECONDS[word] for word in words(name) if word in _SECONDS), None)
    if unit is None and step >= 1e-3:
        return None, ("The time column has no unit, so it does not give the rate.",)
    rate_hz = float(f"{1 / fields.positive(step * (unit or 1), 'The time step'):.10g}")
    return rate_hz, ("The rate comes from the time column" + ("." if unit else ", in seconds."),)


def _even_step(column: Array) -> float | None:
    """The step of a column that rises evenly, allowing for rounding."""
    if column.size < 2 or not (np.diff(column[:8].astype(float)) > 0).all():
        return None
    step = (float(column[-1]) - float(column[0])) / (column.size - 1)
    drift = np.abs(column - np.linspace(column[0], column[-1], column.size)).max()
    return step if drift < 0.3 * step else None
