"""A run folder: claiming it, keeping progress in it, and resuming from it."""

import base64
import hashlib
import re
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from instruments.errors import InputError
from testbench.documents import open_document, write_document
from testbench.measurements.runner import Tally

RESULTS_VERSION = 1
_PROGRESS_VERSION = 1
_SAVE_EVERY_S = 2.0
# Keys that move no figure, and that a fault or a refusal may call for changing.
_FREE_TO_CHANGE = ("address", "timeout_s", "cross_check", "python", "uwofdm-testbench")
_FREE_PREFIXES = ("max_device_", "max_analyzer_", "max_gain_", "floor_")
_OUR_NAMES = (
    "results.json",
    "report.html",
    "repeat.toml",
    "progress",
    "captures",
    "inputs",
)


def fresh_folder_name(kind: str, *, resume: bool) -> Path:
    """An unused name under ./results, for a run that was given no --out."""
    if resume:
        raise InputError("--resume needs --out, the folder of the run to continue.")
    stem = f"{kind}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path("results", stem if n == 1 else f"{stem}-{n}") for n in count(1))
    return next(name for name in names if not name.exists())


class RunFolder:
    """`identity` is everything that decides the figures. A resumed run must have the same.

    `files` names the tables and figures that the run may write. `updated` states an earlier
    release's identity in today's terms.
    """

    def __init__(
        self,
        path: Path,
        identity: dict[str, Any],
        files: Iterable[str],
        *,
        resume: bool,
        updated: Callable[[dict[str, Any]], dict[str, Any]] = dict,
    ) -> None:
        self._names = (*_OUR_NAMES, *files)
        self.path = path
        self.progress = path / "progress"
        self.finished: dict[str, Any] | None = None
        """The results, if the run to resume had already ended."""
        self._identity, self._updated = identity, updated
        self._saved_at = time.monotonic()
        try:
            self.resumed = self._check(resume)
        except OSError as error:
            raise InputError(f"Cannot use {path}: {error.strerror}.") from error

    def _check(self, resume: bool) -> bool:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, and --out names a folder. Choose another.")
        started, results = self.progress / "run.json", self.path / "results.json"
        if resume and (started.exists() or results.exists()):
            source, kind = (started, "progress") if started.exists() else (results, "results")
            with open_document(source, kind, RESULTS_VERSION) as document:
                earlier = self._updated({key: document[key] for key in self._identity})
            if changes := _differences(earlier, self._identity):
                raise InputError(
                    f"Cannot resume {self.path} with changed settings: {'; '.join(changes[:5])}. "
                    "Give the options of the first run, or choose another --out."
                )
            self.finished = None if started.exists() else document
            return True
        if started.exists():
            raise InputError(
                f"{self.path} holds an unfinished run. Add --resume, or choose another --out."
            )
        taken = [name for name in self._names if _holds_something(self.path / name)]
        if taken:
            raise InputError(
                f"{self.path} already holds results or a file that a run would replace "
                f"({taken[0]}). Choose another folder."
            )
        return False

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Mark the folder as this run's. A run that fails with nothing measured gives it back."""
        if not self.resumed:
            path = self.progress / "run.json"
            write_document(path, "progress", _PROGRESS_VERSION, self._identity, overwrite=False)
        try:
            yield
        except BaseException as error:
            if not (self.measured_something or _holds_something(self.path / "captures")):
                shutil.rmtree(self.progress, ignore_errors=True)
            elif self._identity["command"] != "through":
                error.add_note(
                    f"Finished points are kept. Continue with --out {self.path} --resume"
                )
            raise

    @property
    def measured_something(self) -> bool:
        return any(self.progress.glob("total-*.json"))

    def require_same_instruments(self, instruments: dict[str, str]) -> None:
        """An address may change between the parts of a run, but not what answers at it."""
        if not instruments:
            return
        path = self.progress / "instruments.json"
        if not path.exists():
            write_document(path, "progress", _PROGRESS_VERSION, instruments, overwrite=False)
        with open_document(path, "progress", _PROGRESS_VERSION) as document:
            earlier = {role: document[role] for role in instruments}
        if changes := _differences(earlier, instruments):
            raise InputError(f"Cannot resume {self.path} on other instruments: {changes[0]}.")

    def keep_partial(self, results: dict[str, Any]) -> None:
        """The results so far, readable even if the run is never resumed."""
        path = self.progress / "partial-results.json"
        write_document(path, "results", RESULTS_VERSION, results, overwrite=True)

    def finish(self, results: dict[str, Any]) -> None:
        """Store the results, which then replace the record of progress."""
        path = self.path / "results.json"
        write_document(path, "results", RESULTS_VERSION, results, overwrite=True)
        (self.progress / "run.json").unlink(missing_ok=True)
        shutil.rmtree(self.progress, ignore_errors=True)

    def load(self, name: str) -> tuple[int, Tally] | None:
        if not self._entry(name).exists():
            return None
        with open_document(self._entry(name), "progress", _PROGRESS_VERSION) as document:
            total = {
                key: np.frombuffer(base64.b64decode(data), kind).reshape(shape)
                for key, (kind, shape, data) in document["total"].items()
            }
            return int(document["frames"]), total

    def save(self, name: str, frames: int, total: Tally, finished: bool) -> None:
        if not finished and time.monotonic() - self._saved_at < _SAVE_EVERY_S:
            return
        arrays = {key: np.asarray(value) for key, value in total.items()}
        packed = {
            key: [value.dtype.str, value.shape, base64.b64encode(value.tobytes()).decode()]
            for key, value in arrays.items()
        }
        body = {"name": name, "frames": frames, "finished": finished, "total": packed}
        write_document(self._entry(name), "progress", _PROGRESS_VERSION, body, overwrite=True)
        self._saved_at = time.monotonic()

    def _entry(self, name: str) -> Path:
        return self.progress / f"total-{file_name(name)}.json"


def file_name(text: str) -> str:
    """A name that any file system takes. Changed text gets a digest, to stay apart."""
    if re.fullmatch(r"[a-z][A-Za-z0-9 .+=,-]{0,100}", text):
        return text.replace(" ", "_")
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]
    return f"{re.sub('[^A-Za-z0-9]+', '_', text).strip('_')[:60]}-{digest}".lstrip("-")


def stored_identity(path: Path) -> dict[str, Any] | None:
    """The document that says which run a folder holds: its progress, or else its results."""
    for name, kind in (("progress/run.json", "progress"), ("results.json", "results")):
        if (path / name).is_file():
            with open_document(path / name, kind, RESULTS_VERSION) as document:
                return document
    return None


def _holds_something(path: Path) -> bool:
    if path.is_dir():
        return any(not entry.name.endswith(".part") for entry in path.iterdir())
    return path.exists()


def _differences(earlier: Any, now: Any, key: str = "") -> list[str]:
    if isinstance(earlier, dict) and isinstance(now, dict):
        return [
            change
            for name in {**earlier, **now}
            if name not in _FREE_TO_CHANGE and not name.startswith(_FREE_PREFIXES)
            for change in _differences(earlier.get(name), now.get(name), f"{key}.{name}")
        ]
    name = key.removeprefix(".").removeprefix("settings.")
    return [] if earlier == now else [f"{name} was {earlier!r:.70} and is now {now!r:.70}"]
