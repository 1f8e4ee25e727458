"""The connection to a Dask cluster."""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version

from instruments.errors import InputError

_CONNECT_S = 10
_WORKER_WAIT_S = 60


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback when it loses the scheduler, which `connect` reports in one line."""
    loggers = [
        logging.getLogger(f"distributed.{name}") for name in ("client", "utils", "batched", "core")
    ]
    loggers.append(logging.getLogger("tornado.application"))
    for logger in loggers:
        logger.disabled = True
    try:
        yield
    finally:
        for logger in loggers:
            logger.disabled = False


@contextmanager
def connect(address: str) -> Iterator[tuple[Executor, Callable[[], int]]]:
    """Yield an executor on the scheduler at `address`, and a count of its threads.

    Counting raises once the scheduler is lost, when a task might otherwise be awaited for ever.
    """
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install the `dask` extra.") from error
    if not address.strip():
        raise InputError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}.") from error
    with _quiet(), client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_WAIT_S)
        except TimeoutError as error:
            raise InputError(f"The scheduler at {address} has no workers. Start some.") from error

        def installed() -> str:  # nested, so that it reaches a worker that lacks this package
            try:
                return version("uwofdm-testbench")
            except PackageNotFoundError:
                return "no release"

        for worker, release in client.run(installed, on_error="ignore").items():
            if release != installed():
                raise InputError(
                    f"The worker at {worker} has {release} of uwofdm-testbench. "
                    f"Install {installed()} on every worker."
                )
        counted_at, threads = -1e9, 1

        def width() -> int:
            nonlocal counted_at, threads
            if client.status != "running":
                raise ConnectionError
            if time.monotonic() - counted_at > 5:
                counted_at, threads = time.monotonic(), max(sum(client.nthreads().values()), 1)
            return threads

        try:
            yield client.get_executor(pure=False), width
        except (CancelledError, KilledWorker, OSError) as error:
            lost = InputError(f"The Dask cluster at {address} failed in mid-run. Restart it.")
            for note in getattr(error, "__notes__", []):
                lost.add_note(note)
            raise lost from error
