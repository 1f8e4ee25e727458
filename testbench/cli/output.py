"""What commands print. Results go to standard output; progress and notes to standard error."""

import json
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbench.reports.wording import Table

_PLAIN_PROGRESS_S = 3.0
_WIDEST_NAME = 28


def print_json(value: Mapping[str, Any]) -> None:
    print(json.dumps(value, allow_nan=False, default=str))


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)


def print_fields(fields: Mapping[str, str | None]) -> None:
    """Names and values in two columns. A field that is None is left out."""
    shown = {name: text for name, text in fields.items() if text is not None}
    width = max(map(len, shown))
    for name, text in shown.items():
        print(f"{name:{width}}  {text}")


def print_table(table: "Table", *, words: bool = False, to_stderr: bool = False) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(markup=False, highlight=False, stderr=to_stderr)
    if not console.is_terminal:
        console.width = 130
    console.print(Text(table.title, "bold"))
    for columns in [range(len(table.header))] if words else _column_groups(table, console.width):
        grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        whole = {i: max(len(table.header[i]), _width(table, i)) for i in columns}
        fits = sum(whole.values()) + 3 * len(whole) <= console.width
        for index in columns:
            side: Any = "left" if words or not index else "right"
            width = None if words else whole[index] if fits else _width(table, index)
            grid.add_column(Text(table.header[index]), justify=side, overflow="fold", width=width)
        for row in table.rows:
            grid.add_row(*(Text(row[index]) for index in columns))
        console.print(grid)
    console.print(Text(f"{table.caption}\n" if table.caption else "", "dim"))


def _width(table: "Table", index: int) -> int:
    """Headings may wrap between words, but figures stay whole."""
    widest = max(map(len, [*table.header[index].split(), *(row[index] for row in table.rows)]))
    return widest if index else min(widest, _WIDEST_NAME)


def _column_groups(table: "Table", room: int) -> list[list[int]]:
    """Split a table that is too wide into several, each with the first column."""
    groups = [[0]]
    for index in range(1, len(table.header)):
        if len(groups[-1]) > 1 and sum(_width(table, i) + 3 for i in (*groups[-1], index)) > room:
            groups.append([0])
        groups[-1].append(index)
    return groups


def hertz(value: float | None, unit: str = "Hz") -> str | None:
    if value is None:
        return None
    size, prefix = next(
        pair
        for pair in ((1e9, "G"), (1e6, "M"), (1e3, "k"), (1, ""))
        if max(abs(value), 1) >= pair[0]
    )
    return f"{value / size:.10g} {prefix}{unit}"


def shown(value: float | None, pattern: str) -> str | None:
    return None if value is None else pattern.format(value)


@contextmanager
def stoppable() -> Iterator[None]:
    """Let SIGTERM unwind the work as Ctrl-C does, and say how to go on after either."""
    usual = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    except (KeyboardInterrupt, SystemExit) as stop:
        print("\n".join(["Stopped.", *getattr(stop, "__notes__", [])]), file=sys.stderr)
        raise
    finally:
        signal.signal(signal.SIGTERM, usual)


@contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """Yield a function of the step in hand and the share done: a bar, or lines in a log."""
    if not sys.stderr.isatty():
        printed = time.monotonic()

        def log(step: str, share: float) -> None:
            nonlocal printed
            if time.monotonic() - printed >= _PLAIN_PROGRESS_S:
                printed = time.monotonic()
                print(f"[{share:4.0%}] {step}", file=sys.stderr, flush=True)

        yield log
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    text = TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    with Progress(*columns, text, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=1.0)
        yield lambda step, share: bar.update(task, description=step, completed=share)
