"""Writing a waveform in the format that a file's extension names."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from instruments.errors import InputError
from instruments.formats.levels import Levels, to_floats
from instruments.formats.names import PAIR, WRITABLE, FilePath, extension, paths_for
from instruments.storage import atomic_file, refuse_existing
from instruments.waveform import Array, Waveform


@dataclass(frozen=True)
class Written(Levels):
    """The files made, and what to enter on a generator: `rate_hz`, `rms` and `crest_db`."""

    paths: tuple[Path, ...]
    rate_hz: float


def write_iq(
    path: FilePath,
    waveform: Waveform,
    *,
    headroom_db: float | None = 0.0,
    center_hz: float | None = None,
    comment: str = "",
    overwrite: bool = False,
) -> Written:
    """Write `waveform` atomically, with its largest magnitude `headroom_db` below full scale.

    `headroom_db=None` keeps the samples' own scale. Nothing is clipped or padded: a format's
    length rule is met by repeating. `center_hz` and `comment` go where the format has a place.
    """
    from instruments.formats import arb, wv

    paths = paths_for(path)
    suffix, rate_hz = extension(paths[0], WRITABLE), float(waveform.rate_hz)
    if center_hz is not None and not math.isfinite(center_hz := float(center_hz)):
        raise InputError(f"The centre frequency must be a number of Hz, not {center_hz}.")
    try:
        for target in paths:
            refuse_existing(target, overwrite)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error

    levels: Levels
    if suffix in (".wv", ".bin"):
        levels = encoded = (
            wv.encode(waveform, headroom_db=headroom_db, comment=comment)
            if suffix == ".wv"
            else arb.encode(waveform, headroom_db=headroom_db)
        )
        with atomic_file(paths[0], overwrite=overwrite) as file:
            file.write(encoded.payload)
    else:
        values, levels = to_floats(waveform, headroom_db)
        _write_floats(paths, suffix, values, rate_hz, center_hz, comment, overwrite)
    return Written(levels.samples, levels.repeats, levels.rms, levels.peak, tuple(paths), rate_hz)


def _write_floats(
    paths: list[Path],
    suffix: str,
    values: Array,
    rate_hz: float,
    center_hz: float | None,
    comment: str,
    overwrite: bool,
) -> None:
    from instruments.formats import iqtar, sigmf, vsa

    with atomic_file(paths[0], overwrite=overwrite) as file:
        match suffix:
            case ".iq.tar":
                iqtar.write(file, values, rate_hz, center_hz, comment)
            case ".mat":
                vsa.write_mat(file, values, rate_hz, center_hz)
            case ".csv":
                vsa.write_csv(file, values, rate_hz, center_hz)
            case ".npy":
                np.save(file, values, allow_pickle=False)
            case ".cf32":
                file.write(values.data)
            case _:
                data = values.tobytes()
                meta = sigmf.metadata(data, rate_hz, center_hz, comment)
                if suffix in PAIR:
                    file.write(meta)
                    with atomic_file(paths[1], overwrite=overwrite) as data_file:
                        data_file.write(data)
                else:
                    sigmf.write_archive(file, paths[0].name[: -len(suffix)], meta, data)
