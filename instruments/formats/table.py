"""Columns of numbers in text, as instruments, scripts and spreadsheets of any locale save them."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array

MAX_ROWS = 5_000_000
MAX_HEADER_LINES = 1000
MAX_LINE_LENGTH = 2000
SEPARATORS = "\t;|, "

_TOO_LONG = (
    f"It is over the limit for text of {MAX_ROWS:,} rows of {MAX_LINE_LENGTH:,} characters. "
    "Put one sample in each row, or use a binary format."
)
_PADDING = SEPARATORS + "\"'\xa0"
_REAL = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+−]?\d+)?"
_NUMBER = re.compile(rf"[-+−]?(?:{_REAL}(?:[-+]{_REAL}j)?|nan|inf(?:inity)?)", re.IGNORECASE)
_QUOTED = re.compile(r'"[^"\n]*"')
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def split_lines(text: str) -> list[str]:
    """The lines of a file, which may have a blank one after each row."""
    if text.count("\n") > 2 * MAX_ROWS + MAX_HEADER_LINES:
        raise InputError(_TOO_LONG)
    return text.split("\n")


def filled(lines: Sequence[str], start: int = 0) -> Iterator[tuple[int, str]]:
    """The index and text of each line that is not blank, a row of empty cells or a comment.

    A comment's `#` needs a space after it: `#DIV/0!` is a damaged sample, and must not vanish.
    """
    for index in range(start, len(lines)):
        content = lines[index].strip(_PADDING)
        if content and content[0] != "%" and content[:2] not in ("# ", "#"):
            yield index, lines[index]


def head(lines: Sequence[str]) -> list[str]:
    """The lines in which to look for a header."""
    return [line[:MAX_LINE_LENGTH] for line in lines[:MAX_HEADER_LINES]]


def cells(line: str, separator: str) -> list[str]:
    """One row's cells, without quotes, padding or empty cells at the end."""
    line = line[:MAX_LINE_LENGTH].replace("\xa0", " ")
    row = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    row = [cell.strip().strip("'") for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def find_marker(lines: Sequence[str], word: str) -> int | None:
    """The index of the header line that holds `word` alone, but for a remark two columns on."""
    pattern = re.compile(rf"""[\s,;"']*{word}(?:[\s,;"']*|"?([\t,;])"*\1.*)""", re.IGNORECASE)
    return next((n for n, line in enumerate(head(lines)) if pattern.fullmatch(line)), None)


def separator_of(lines: Sequence[str], start: int) -> str:
    """The separator of the rows from `start`. A comma beside any other is a decimal comma."""
    rows = (line[:MAX_LINE_LENGTH] for _, line in islice(filled(lines, start), 20))
    sample = "\n".join(_QUOTED.sub("0", row).strip(" ") for row in rows)
    if re.search(r"[^,;\s][ ]*\t[ \t]*[^,;\s]", sample):
        return "\t"
    for separator in ";|":
        if separator in sample:
            return separator
    if re.search(r"\d +[-+\d]", sample.partition("\n")[0]) and not re.search(r", |\.\d+,", sample):
        return " "
    return "," if "," in sample else " "


def is_number(cell: str) -> bool:
    """Whether a cell is one number, with a decimal point or comma."""
    return bool(_NUMBER.fullmatch(cell))


def number_columns(line: str, separator: str) -> tuple[list[int], int]:
    """The columns of a row up to its last number, leaving out empty ones, and the row's width."""
    row = cells(line, separator)
    last = max((index for index, cell in enumerate(row) if is_number(cell)), default=len(row))
    return [index for index, cell in enumerate(row[: last + 1]) if cell], len(row)


def read_columns(
    lines: Sequence[str],
    start: int,
    separator: str,
    columns: Sequence[int],
    width: int,
    dtype: type = float,
) -> Array:
    """The numbers in `columns` of every row from `start`. No row may be wider than `width`."""
    rows = [line for _, line in islice(filled(lines, start), MAX_ROWS + 1)]
    if not rows:
        raise InputError("There are no rows of numbers below the header. Save the file again.")
    if len(rows) > MAX_ROWS or max(map(len, rows)) > MAX_LINE_LENGTH:
        raise InputError(_TOO_LONG)
    rows = _normalised(rows, separator)

    def refuse(row: int, fault: str) -> InputError:
        index, line = next(islice(filled(lines, start), row, None))
        return InputError(f"Line {index + 1}, {line.strip()!r:.80}, {fault}")

    wide = next((n for n, row in enumerate(rows) if row.count("\t") >= width), None)
    if wide is not None:
        raise refuse(
            wide,
            f"has more than the {width} columns expected. Correct it; "
            "numbers with decimal commas need semicolons or tabs between them.",
        )
    table = _parse(rows, columns, dtype)
    if table is None:
        low, high = 0, len(rows)  # bisect, since NumPy's message is not made for parsing
        while high - low > 1:
            middle = (low + high) // 2
            bad = _parse(rows[low:middle], columns, dtype) is None
            low, high = (low, middle) if bad else (middle, high)
        raise refuse(low, "is truncated or has a cell that is not a number. Correct or delete it.")
    if not (finite := np.isfinite(table).all(axis=1)).all():
        raise refuse(int(finite.argmin()), "holds a NaN or infinite value. Correct or delete it.")
    return table


def _normalised(rows: list[str], separator: str) -> list[str]:
    """The rows with tabs between cells, decimal points, and no quotes or trailing separators."""
    text = "\n".join(rows).replace("\xa0", " ").replace("−", "-")
    if separator == "," and (cut := _split_number(text[:100_000])):
        raise InputError(
            f"The row {cut!r:.60} is ambiguous: its commas may be decimal or may separate "
            "columns. Save the file with decimal points, or with semicolons between columns."
        )
    if separator != "\t":
        text = text.replace("\t", " ")
    if separator == " ":
        text = "\n".join("\t".join(row.split()) for row in text.split("\n"))
    elif '"' in text:
        split = (
            next(csv.reader([row], delimiter=separator, skipinitialspace=True))
            for row in text.split("\n")
        )
        text = "\n".join(map("\t".join, split))
    else:
        text = text.replace(separator, "\t")
    text = text.replace('"', "").replace("'", "")
    if "," in text:
        _check_decimal_commas(text, separator)
        text = text.replace(",", ".")
    return [row.rstrip("\t ") or "?" for row in text.split("\n")]


def _split_number(text: str) -> str | None:
    """A row of whole numbers whose leading zeros suggest that decimal commas were cut at."""
    rows = text.split("\n") if "." not in text else []
    return next((row for row in rows if re.fullmatch(r"-?\d+,0\d+(,-?\d+,\d+)?", row)), None)


def _check_decimal_commas(text: str, separator: str) -> None:
    """Refuse numbers in which a comma or a point might group thousands."""
    values = text[:100_000].split()[:-1] or text.split()
    commas = [value for value in values if "," in value and is_number(value)]
    points = [value for value in values if "." in value and is_number(value)]
    if commas and (grouped := [v for v in points if _GROUPED.fullmatch(v.replace(".", ","))]):
        example = grouped[0]
    elif commas and separator != ";" and all(map(_GROUPED.fullmatch, commas)):
        example = commas[0]
    else:
        return
    raise InputError(
        f"The number {example} is ambiguous: its mark may be decimal or may group thousands. "
        "Save the file with decimal points and no grouping."
    )


def _parse(rows: list[str], columns: Sequence[int], dtype: type) -> Array | None:
    try:
        return np.loadtxt(rows, dtype, delimiter="\t", usecols=columns, comments=None, ndmin=2)
    except ValueError:
        return None
