"""The `testbench` command. Each command imports what it needs, so that --help answers at once."""

import atexit
import codecs
import gc
import io
import os
import sys
from typing import Annotated

import typer

from instruments.errors import InputError, InstrumentError
from testbench.cli import export, files, fit, lab, measure, studies

app = typer.Typer(
    help="What PRP, PTS and SLM buy on a power amplifier. Start with: testbench run",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

for name, description in measure.COMMANDS.items():
    app.command(name, help=description, short_help=description)(measure.command(name))
for function in (
    lab.init,
    fit.fit,
    export.export,
    files.inspect,
    files.demod,
    studies.design,
    studies.paper,
    lab.emulate,
    lab.doctor,
):
    app.command(short_help=function.__doc__)(function)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"uwofdm-testbench {version('uwofdm-testbench')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Only --version comes before the command."""


def _run_app() -> None:
    app(prog_name="testbench")


# CPython maps and unmaps memory whenever calls cross a 16 KiB piece of its stack, which costs
# compilation over a second. So large a frame gets a piece with as much room again to spare.
_run_app.__code__ = _run_app.__code__.replace(co_stacksize=1 << 15)


def main() -> None:
    """Exit with 1 for a failed limit, 2 for a user's mistake, and 3 for an instrument's fault."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads stall badly on a busy machine
    gc.set_threshold(50_000)  # imports and compilation make a million objects that all stay
    atexit.register(gc.freeze)  # and need no last search for cycles
    codecs.register_error("plain", _plain)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="plain")
    try:
        try:
            _run_app()
        finally:
            sys.stdout.flush()
    except (InputError, InstrumentError, OSError) as error:
        if isinstance(error, BrokenPipeError):
            _leave_closed_pipe()
        print("\n".join([f"Error: {error}", *getattr(error, "__notes__", [])]), file=sys.stderr)
        if isinstance(error, OSError):
            _drop_output()
        sys.exit(3 if isinstance(error, InstrumentError) else 2)
    except SystemExit as stop:
        if isinstance(stop.__context__, BrokenPipeError):  # typer and rich would exit with 1
            _leave_closed_pipe()
        raise


def _drop_output() -> None:
    """Python would otherwise try to flush it again on the way out."""
    sys.stdout = io.StringIO()


def _leave_closed_pipe() -> None:
    _drop_output()
    sys.exit(141)


def _plain(error: UnicodeError) -> tuple[str, int]:
    """Stand-ins for the signs that a legacy console lacks."""
    assert isinstance(error, UnicodeEncodeError)
    signs = {"±": "+/-", "≤": "<=", "†": "!", "°": " deg", "µ": "u"}
    return "".join(
        signs.get(sign, "?") for sign in error.object[error.start : error.end]
    ), error.end
