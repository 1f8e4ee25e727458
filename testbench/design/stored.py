"""A designed generator matrix, its file, and the designs that come with the package."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.documents import open_document, write_document
from testbench.ofdm.constellation import Constellation
from testbench.ofdm.generators import Generator
from testbench.ofdm.system import System

BUNDLED_FOLDER = Path(__file__).parent / "bundled"
_KIND = "generator design"
_FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Design:
    """An orthonormal G whose blocks end in Nu zeros, and the modulation it was optimised for."""

    generator: Generator
    modulation: str
    summary: Mapping[str, Any] = field(default_factory=dict)
    """How it was made, and its figures beside PRP's. Nothing is computed from it."""

    def __post_init__(self) -> None:
        Constellation(self.modulation)  # refuses an unknown name
        system, matrix = self.generator.system, self.generator.matrix
        if matrix.shape[1] != system.data_symbols:
            raise InputError(
                f"G has {matrix.shape[1]} columns, but its system has {system.data_symbols} data "
                "symbols. Design it again."
            )
        if np.abs(matrix).max() > 2 or not self.generator.orthonormal:
            raise InputError("The columns of G are not orthonormal. Design it again.")
        if not self.generator.leaves_zeros:
            raise InputError("G does not end each block in Nu zeros. Design it again.")

    def generator_for(self, system: System) -> Generator:
        """G on `system`, which may differ from the design's in rate and oversampling alone."""
        if not system.same_dimensions(self.generator.system):
            raise InputError(
                f"This design is for {_described(self.generator.system)}, not for "
                f"{_described(system)}. {_HOW_TO_DESIGN}"
            )
        return Generator(system, self.generator.matrix)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        system, matrix = self.generator.system, self.generator.matrix
        body = {
            "system": {item.name: getattr(system, item.name) for item in fields(system)},
            "modulation": self.modulation,
            "summary": dict(self.summary),
            "matrix_real": matrix.real.tolist(),
            "matrix_imag": matrix.imag.tolist(),
        }
        write_document(Path(path), _KIND, _FORMAT_VERSION, body, overwrite=overwrite)


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read what `Design.save` wrote, and check that G is still fit to transmit with."""
    with open_document(Path(path), _KIND, _FORMAT_VERSION) as document:
        system = System(**{item.name: document["system"][item.name] for item in fields(System)})
        real, imag = (_table(document, f"matrix_{part}") for part in ("real", "imag"))
        if real.shape != imag.shape:
            raise ValueError("matrix_real and matrix_imag differ in shape")
        if not isinstance(document["summary"], dict):
            raise TypeError("its summary is not a table")
        matrix = np.stack([real, imag], axis=-1).view(np.complex128)[..., 0]
        return Design(Generator(system, matrix), document["modulation"], document["summary"])


def tuned(system: System | None = None, modulation: str = "16qam") -> Generator:
    """The bundled low-PAPR generator for the paper's dimensions, at any rate."""
    system = system or System()
    if not system.same_dimensions(System()):
        raise InputError(
            f"The tuned schemes have a bundled design only for {_described(System())}, not for "
            f"{_described(system)}. {_HOW_TO_DESIGN}"
        )
    return load_design(bundled_path(modulation)).generator_for(system)


def bundled_path(modulation: str) -> Path:
    return BUNDLED_FOLDER / f"{Constellation(modulation).name}.json"


_HOW_TO_DESIGN = (
    "Run `testbench design --bench BENCH.toml --out design.json`, then put "
    'generator = "design.json" in the bench file\'s [transmitter] table.'
)


def _table(document: Mapping[str, Any], name: str) -> Array:
    rows = document[name]
    if len({len(row) for row in rows}) != 1:
        raise ValueError(f"{name} needs rows of one length")
    if not all(type(value) in (int, float) for row in rows for value in row):
        raise TypeError(f"{name} holds something other than numbers")
    return np.array(rows, np.float64)


def _described(system: System) -> str:
    zeros = np.array(system.zero_carriers, int)
    runs = np.split(zeros, np.flatnonzero(np.diff(zeros) > 1) + 1) if zeros.size else []
    listed = " ".join(f"{run[0]}-{run[-1]}" if run.size > 1 else f"{run[0]}" for run in runs)
    return (
        f"N = {system.carriers}, Nu = {system.guard}, Nr = {system.redundancy}, "
        f"zero carriers [{listed}]"
    )
