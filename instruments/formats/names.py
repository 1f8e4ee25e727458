"""What a file's name says about its format."""

from os import PathLike
from pathlib import Path

from instruments.errors import InputError

FilePath = str | PathLike[str]

PAIR = (".sigmf-meta", ".sigmf-data")
WRITABLE = (".wv", ".bin", ".iq.tar", *PAIR, ".sigmf", ".mat", ".cf32", ".csv", ".npy")
READABLE = (*WRITABLE, ".iqw", ".cfile", ".fc32", ".txt", ".tsv", ".dat", ".tar")


def extension(path: Path, known: tuple[str, ...]) -> str:
    """The one of the `known` extensions that `path` has, in any letter case."""
    for suffix in known:
        if path.name[-len(suffix) :].lower() == suffix:
            return suffix
    raise InputError(
        f"The extension of {path} names no format that can be "
        f"{'written' if known == WRITABLE else 'read'}. Use one of {', '.join(known)}."
    )


def paths_for(path: FilePath) -> list[Path]:
    """The files that `write_iq` would make. A SigMF pair's metadata comes first."""
    path = Path(path)
    return _halves(path) if extension(path, WRITABLE) in PAIR else [path]


def canonical_path(path: FilePath) -> Path:
    """One name for a waveform: the metadata file for either half of a SigMF pair."""
    path = Path(path)
    return _halves(path)[0] if path.name.lower().endswith(PAIR) else path


def _halves(path: Path) -> list[Path]:
    """Both names of a pair, in one letter case unless the other half exists in another."""
    stem, ending = path.name[: -len(PAIR[0])], path.name[-len(PAIR[0]) :]

    def half(suffix: str) -> Path:
        if ending.lower() == suffix:
            return path
        letters = zip(ending, suffix, strict=True)
        alike = "".join(new.upper() if old.isupper() else new for old, new in letters)
        names = [path.with_name(stem + text) for text in (alike, suffix, suffix.upper())]
        try:
            return next((name for name in names if name.is_file()), names[0])
        except OSError:
            return names[0]

    return [half(suffix) for suffix in PAIR]
