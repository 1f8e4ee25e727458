"""Where a run's amplifier is. A simulation adds nothing to the measurements."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from testbench.measurements.runner import Runner
from testbench.roles.bench import Bench
from testbench.runs.results import Results

Benches = Mapping[str, Bench]


class Site:
    irreplaceable = False
    """Whether its measurements get a run folder unasked, since no seed repeats them."""

    def __init__(self) -> None:
        self.levels: list[dict[str, Any]] = []
        """The drives that the run will set, for a person to check."""
        self.instruments: dict[str, str] = {}
        self.needs_arming = False

    def plan(self, benches: Benches, measurements: tuple[str, ...]) -> list[str]:
        """Work out `levels` without touching an instrument, and return what to warn of."""
        return []

    def require_allowed(self) -> None:
        """Refuse the run if any of `levels` is past a limit."""

    def workers(self, wanted: int, scheduler: str | None) -> tuple[int, list[str]]:
        """How many processes may measure, and what to say of it."""
        return wanted, []

    @contextmanager
    def connected(self, benches: Benches, armed: bool, folder: Path | None) -> Iterator[Benches]:
        """The benches to measure."""
        yield benches

    @contextmanager
    def observing(self, scheme: str, bench: Bench, runner: Runner) -> Iterator[None]:
        """Surrounds a scheme's ACLR measurement."""
        yield

    def annotate(self, results: Results) -> None:
        """Add what the site knows to the results."""
