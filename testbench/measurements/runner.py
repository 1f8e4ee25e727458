"""Runs a measurement's frames, here or on workers, and adds up what they find.

The frames are split into tasks by a fixed plan, and the tallies are added in that order. So a
result depends neither on the workers nor on interruptions.
"""

import copy
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextlib import ExitStack, closing
from functools import cache, reduce
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType
from typing import Any, Protocol, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.ranges import require_whole

MAX_WORKERS = 256
_POLL_S = 1.0

Tally = dict[str, Array]
"""Sums by name. A name that starts "max " keeps the largest value, and "first " the first."""


class Job(Protocol):
    """One measurement's work on each frame."""

    @property
    def frames(self) -> int: ...

    @property
    def frames_per_task(self) -> int:
        """The most frames that one task should hold."""

    def tally(self, frame: int, wanted: Array) -> Tally:
        """Measure one frame, for the points that `wanted` marks."""

    def wanted(self, total: Tally) -> Array:
        """Which points need more frames, given the total so far (empty at the start)."""


class Journal(Protocol):
    """Keeps totals across interruptions."""

    def load(self, name: str) -> tuple[int, Tally] | None: ...

    def save(self, name: str, frames: int, total: Tally, finished: bool) -> None: ...


def merge(total: Tally, more: Tally) -> Tally:
    merged = dict(total)
    for name, value in more.items():
        if name not in total:
            merged[name] = value
        elif name.startswith("max "):
            merged[name] = np.maximum(total[name], value)
        elif not name.startswith("first "):
            merged[name] = total[name] + value
    return merged


class Runner:
    """Where frames run: in this process, in `workers` processes, or on a Dask `scheduler`.

    Use it in a `with` block, which stops the workers.
    """

    def __init__(self, workers: int = 1, scheduler: str | None = None) -> None:
        require_whole("workers", workers, 1, MAX_WORKERS)
        self._resources = ExitStack()
        self._executor: Executor | None = None
        self._width: Callable[[], int] = lambda: workers
        self._name = ""
        self._journal: Journal | None = None
        self._progress: Callable[[str, float], None] = lambda name, share: None
        if scheduler is not None:
            self._connect(scheduler)
        elif workers > 1:
            pool = ProcessPoolExecutor(workers, _Context(), _start_worker)
            self._resources.callback(pool.shutdown, cancel_futures=True)
            self._executor = pool

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: Any) -> None:
        self._resources.__exit__(*details)

    def _connect(self, address: str) -> None:
        from testbench.measurements.cluster import connect

        self._executor, self._width = self._resources.enter_context(connect(address))

    def watched(self, journal: Journal | None, progress: Callable[[str, float], None]) -> Self:
        """This runner, keeping its totals in `journal` and reporting the share done."""
        other = copy.copy(self)
        other._journal, other._progress = journal, progress
        return other

    def within(self, name: str) -> Self:
        """This runner, for a named part of the work."""
        other = copy.copy(self)
        other._name = f"{self._name} {name}".strip()
        return other

    def total(self, job: Job) -> Tally:
        """Add up a job's frames until they run out or no point wants more.

        Entries whose name starts "point " have one row for each point.
        """
        saved = self._journal.load(self._name) if self._journal else None
        done, total = saved or (0, {})
        wanted = job.wanted(total)
        if done == job.frames or not wanted.any():
            return total
        self._progress(self._name, done / job.frames)
        with closing(self._tallies(job, done, lambda: wanted)) as tallies:
            for done, tally in tallies:
                for name in tally:
                    if name.removeprefix("max ").startswith("point "):
                        tally[name][~wanted] = 0  # a worker may have run ahead of the stop
                total = merge(total, tally)
                wanted = job.wanted(total)
                finished = done == job.frames or not wanted.any()
                if self._journal:
                    self._journal.save(self._name, done, total, finished)
                self._progress(self._name, 1.0 if finished else done / job.frames)
                if finished:
                    break
        return total

    def _tallies(
        self, job: Job, start: int, wanted: Callable[[], Array]
    ) -> Generator[tuple[int, Tally], None, None]:
        """Yield each task's last frame and tally, in order."""
        tasks = _tasks(start, job)
        if self._executor is None:
            for frames in tasks:
                yield frames.stop, _run(job, frames, wanted())
            return
        packed = _pack(job)
        pending: deque[tuple[int, Future[Tally]]] = deque()
        try:
            while True:
                ahead = 3 * self._width()
                while len(pending) < ahead and (task := next(tasks, None)):
                    future = self._executor.submit(_run_packed, packed, task, wanted())
                    pending.append((task.stop, future))
                if not pending:
                    return
                if wait([pending[0][1]], _POLL_S).done:
                    stop, future = pending.popleft()
                    yield stop, future.result()
        except BrokenExecutor as error:
            raise InputError("A worker process died. Use fewer if memory ran out.") from error
        finally:
            for _, future in pending:
                future.cancel()


def _tasks(start: int, job: Job) -> Iterator[range]:
    """Tasks grow with the work done, so that a stop overshoots by a quarter at most."""
    while start < job.frames:
        stop = min(start + min(max(start // 4, 1), job.frames_per_task), job.frames)
        yield range(start, stop)
        start = stop


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def single_threaded() -> Any:
    """Hold BLAS to one thread: it is faster on matrices this small, and rounds the same way."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _keep_freed_memory() -> None:
    """Stop glibc from returning each frame's arrays to the system, and faulting them back in.

    It keeps up to twice the largest block that it has seen freed, if that is under 32 MiB.
    """
    np.empty(30 << 20, np.uint8)


def _run(job: Job, frames: range, wanted: Array) -> Tally:
    _keep_freed_memory()
    with single_threaded():
        return reduce(merge, (job.tally(frame, wanted) for frame in frames))


def _pack(job: Job) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(job)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"This bench cannot go to workers: {error}. Use one worker.") from error


_unpacked: dict[bytes, Job] = {}


def _run_packed(packed: bytes, frames: range, wanted: Array) -> Tally:
    """Keep the latest job, so that its matrices are prepared once for all of its tasks."""
    if (job := _unpacked.get(packed)) is None:
        _unpacked.clear()
        job = _unpacked[packed] = pickle.loads(packed)
    return _run(job, frames, wanted)


class _Worker(SpawnProcess):
    """Starts without running the user's script again, which may have no main guard.

    It has no need to: a script's own classes travel inside each job.
    """

    def start(self) -> None:
        script, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
        try:
            super().start()
        finally:
            sys.modules["__main__"] = script


class _Context(SpawnContext):
    Process = _Worker


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
