"""A fitted amplifier model, its file, and the models that come with the program."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from instruments.errors import InputError
from instruments.formats.names import READABLE
from instruments.storage import read_text
from testbench.documents import open_document, write_document
from testbench.models.polynomial import Branch

BUNDLED = ("dpa-200mhz", "apa-200mhz")
BUNDLED_FOLDER = Path(__file__).parent / "bundled"
MAX_BRANCHES = 256

_KIND = "amplifier model"
_VERSION = 2  # adds `notes`, which a reader of version 1 would drop in silence


@dataclass(frozen=True)
class AmplifierModel:
    """A generalised memory polynomial, with what its records covered.

    The branches map amplitudes over `largest_input` to amplitudes over `largest_output`.
    """

    branches: tuple[Branch, ...] = field(repr=False)
    rate_hz: float
    band_hz: tuple[float, float]
    """Lowest and highest frequency of the input record, from the carrier."""
    largest_input: float
    """Top of the amplitude range, in the input record's own unit."""
    largest_output: float
    backoff_db: float
    """The records' largest input power over their mean input power."""
    nmse_db: float | None = None
    """The model's error on samples that were kept out of its fit."""
    description: str = ""
    credit: str = field(default="", repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)
    """What was doubtful about the records. Every run that uses the model repeats it."""

    def __post_init__(self) -> None:
        for name in ("rate_hz", "largest_input", "largest_output"):
            value = getattr(self, name)
            _require(0 < value < math.inf, f"{name} must be a positive number, not {value}")
        low, high = self.band_hz
        _require(
            -self.rate_hz / 2 <= low < high <= self.rate_hz / 2,
            f"band_hz must rise, within half of rate_hz on each side, not {low:g} to {high:g}",
        )
        _require(0 <= self.backoff_db <= 70, f"backoff_db must be 0 to 70, not {self.backoff_db}")
        _require(self.nmse_db is None or math.isfinite(self.nmse_db), "nmse_db must be finite")
        _require(
            1 <= len(self.branches) <= MAX_BRANCHES,
            f"branches must number 1 to {MAX_BRANCHES}, not {len(self.branches)}",
        )
        _require(any(any(branch.taps) for branch in self.branches), "taps must not all be zero")
        _require(
            all(isinstance(text, str) for text in (self.description, self.credit, *self.notes)),
            "description, credit and notes must be text",
        )

    def __hash__(self) -> int:
        """Without the taps, since each frame looks its model up."""
        return hash((self.rate_hz, self.band_hz, self.largest_input, self.backoff_db))

    @property
    def terms(self) -> int:
        """Number of complex coefficients."""
        return sum(len(branch.taps) for branch in self.branches)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the model as JSON."""
        body = {
            "description": self.description,
            "credit": self.credit,
            "notes": self.notes,
            "rate_hz": self.rate_hz,
            "band_hz": self.band_hz,
            "largest_input": self.largest_input,
            "largest_output": self.largest_output,
            "backoff_db": self.backoff_db,
            "nmse_db": self.nmse_db,
            "branches": [
                {
                    "order": branch.order,
                    "envelope_lag": branch.envelope_lag,
                    "first_delay": branch.first_delay,
                    "taps_real": [tap.real for tap in branch.taps],
                    "taps_imag": [tap.imag for tap in branch.taps],
                }
                for branch in self.branches
            ],
        }
        version = _VERSION if self.notes else 1
        write_document(Path(path), _KIND, version, body, overwrite=overwrite)


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise InputError(f"A model's {rule}. Fit the model again.")


def bundled_name(name: str) -> str | None:
    """Return the entry of `BUNDLED` that `name` spells, if any."""
    spelling = name.strip().lower().replace("_", "-")
    return next((known for known in BUNDLED if spelling in (known, known.split("-")[0])), None)


def load_model(name_or_path: str | Path) -> AmplifierModel:
    """Read a bundled model by its name, or a file that `AmplifierModel.save` wrote.

    A bundled name wins over a file of the same name, unless that is given as a `Path`.
    """
    path = Path(name_or_path)
    known = bundled_name(str(name_or_path))
    if known and not (isinstance(name_or_path, Path) and _exists(path)):
        path = BUNDLED_FOLDER / f"{known}.json"
    elif not _exists(path):
        raise InputError(
            f"'{name_or_path}' is neither a model file that exists nor a bundled model. "
            f"Give a file written by `testbench fit`, or one of: {', '.join(BUNDLED)}."
        )
    if path.name.lower().endswith(READABLE) and not _is_json(path):
        raise InputError(
            f"{path} is not a model file. If it holds a power sweep, or an amplifier's input and "
            f"output, make one with `testbench fit {path} --out model.json`, and give that."
        )
    with open_document(path, _KIND, _VERSION) as document:
        low, high = _numbers(document, "band_hz")
        notes = document.get("notes", [])
        _require(isinstance(notes, list), "notes must be a list of texts")
        return AmplifierModel(
            branches=tuple(_branch(entry) for entry in document["branches"]),
            rate_hz=_number(document["rate_hz"], "rate_hz"),
            band_hz=(low, high),
            largest_input=_number(document["largest_input"], "largest_input"),
            largest_output=_number(document["largest_output"], "largest_output"),
            backoff_db=_number(document["backoff_db"], "backoff_db"),
            nmse_db=None if (score := document["nmse_db"]) is None else _number(score, "nmse_db"),
            description=document["description"],
            credit=document["credit"],
            notes=tuple(notes),
        )


def _is_json(path: Path) -> bool:
    try:
        return read_text(path, 10_000_000).lstrip().startswith("{")
    except InputError:
        return False


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def _branch(entry: dict[str, Any]) -> Branch:
    real, imag = _numbers(entry, "taps_real"), _numbers(entry, "taps_imag")
    _require(len(real) == len(imag), "taps_real and taps_imag must have the same length")
    taps = tuple(map(complex, real, imag))
    return Branch(entry["order"], entry["envelope_lag"], entry["first_delay"], taps)


def _numbers(entry: dict[str, Any], name: str) -> list[float]:
    _require(isinstance(entry[name], list), f"{name} must be a list of numbers")
    return [_number(value, name) for value in entry[name]]


def _number(value: Any, name: str) -> float:
    _require(type(value) in (int, float), f"{name} holds {value!r:.40} where a number belongs")
    return float(value)
