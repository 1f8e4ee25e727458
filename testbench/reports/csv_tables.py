"""Results and curves as CSV, one table a file."""

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from instruments.storage import write_text
from testbench.measurements.spectrum import Spectrum
from testbench.runs.results import Measured, Row

NAMES = ("summary", "sweep", "papr", "ccdf", "aclr", "psd", "ber", "limits", "analyzer_trace")


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    """Nested values become columns of their own. An empty cell was not measured."""
    flat = [dict(_flatten(row)) for row in rows]
    if flat:
        text = io.StringIO()
        writer = csv.DictWriter(text, list(dict.fromkeys(key for row in flat for key in row)))
        writer.writeheader()
        writer.writerows(flat)
        write_text(path, text.getvalue(), overwrite=True)


def _flatten(row: Row, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in row.items():
        name = prefix + key
        if isinstance(value, dict):
            yield from _flatten(value, f"{name}_")
        elif "_interval" in name:
            for end, bound in zip(("_low", "_high"), value or (None, None), strict=True):
                yield name.replace("_interval", end), _cell(bound)
        elif key != "points":
            yield name, _cell(" ".join(value) if isinstance(value, list) else value)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.9g}"
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value


def psd_rows(label: Row, before: Spectrum, after: Spectrum) -> Iterator[Row]:
    for hz, low, high in zip(after.frequencies_hz, before.psd_db, after.psd_db, strict=True):
        yield {**label, "frequency_hz": hz, "input_psd_db": low, "output_psd_db": high}


def write_tables(folder: Path, results: dict[str, Any], measured: Measured) -> None:
    def points(name: str) -> Iterator[Row]:
        for row in results.get(name, []):
            for point in row["points"]:
                yield {"scheme": row["scheme"], "origin": row["origin"], **point}

    contents = {
        "summary": results.get("sweep", []),
        "sweep": points("sweep"),
        "papr": results.get("papr", []),
        "ccdf": (
            {"scheme": scheme, "papr_db": level, "ccdf": share}
            for scheme, papr in measured.papr.items()
            for level, share in zip(*papr.ccdf(), strict=True)
        ),
        "aclr": results.get("aclr", []),
        "psd": (
            row
            for scheme, (distortion, detail) in measured.aclr.items()
            for row in psd_rows({"scheme": scheme}, detail.input_spectrum, distortion.spectrum)
        ),
        "ber": points("ber"),
        "limits": results["limits"],
        "analyzer_trace": (
            {"scheme": scheme, "frequency_hz": hz, "level_dbm": level}
            for scheme, found in measured.cross_checks.items()
            if found
            for hz, level in found["trace"].T
        ),
    }
    for name in NAMES:
        write_csv(folder / f"{name}.csv", contents[name])
