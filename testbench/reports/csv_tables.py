"""Results and curves as CSV, one table a file."""

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from instruments.storage import write_text
from instruments.waveform import Array
from testbench.runs.results import CURVE_COLUMNS, Results

Row = dict[str, Any]
NAMES = ("summary", "sweep", "papr", "ccdf", "aclr", "psd", "ber", "limits", "analyzer_trace")


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    """Nested values become columns of their own. An empty cell was not measured."""
    flat = [dict(_flatten(row)) for row in rows]
    if flat:
        names = list(dict.fromkeys(key for row in flat for key in row))
        _write(path, [names, *([row.get(name) for name in names] for row in flat)])


def _write(path: Path, lines: Iterable[Iterable[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text).writerows(lines)
    write_text(path, text.getvalue(), overwrite=True)


def _flatten(row: Row, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in row.items():
        name = prefix + key
        if isinstance(value, dict):
            yield from _flatten(value, f"{name}_")
        elif "_interval" in name or "_bounds_" in name:
            for end, bound in zip(("_low", "_high"), value or (None, None), strict=True):
                yield (
                    name.replace("_interval", end).replace("_bounds", f"_bound{end}"),
                    _cell(bound),
                )
        elif key != "points":
            yield name, _cell(" ".join(value) if isinstance(value, list) else value)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.9g}"
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value


def curve_rows(name: str, scheme: str, curve: Array) -> list[Row]:
    return [
        {"scheme": scheme, **dict(zip(CURVE_COLUMNS[name], row, strict=True))}
        for row in curve.T.tolist()
    ]


def write_tables(folder: Path, results: Results) -> None:
    document = results.as_json()
    contents = {name: document.get(name, []) for name in ("papr", "aclr", "limits")}
    contents["summary"] = document.get("sweep", [])
    for name in ("sweep", "ber"):
        contents[name] = [
            {"scheme": row["scheme"], "origin": row["origin"], **point}
            for row in document.get(name, [])
            for point in row["points"]
        ]
    for name, rows in contents.items():
        write_csv(folder / f"{name}.csv", rows)
    for name, columns in CURVE_COLUMNS.items():
        lines = [
            map(_cell, (scheme, *row))
            for scheme, curve in results.curves.get(name, {}).items()
            for row in curve.T.tolist()
        ]
        if lines:
            _write(folder / f"{name}.csv", [("scheme", *columns), *lines])
