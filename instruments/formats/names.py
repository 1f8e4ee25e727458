"""What a file's name says about its format."""

import re
from itertools import islice, product
from os import PathLike, fspath
from pathlib import Path

from instruments.errors import InputError

FilePath = str | PathLike[str]

PAIR = (".sigmf-meta", ".sigmf-data")
WRITABLE = (".wv", ".bin", ".iq.tar", *PAIR, ".sigmf", ".mat", ".cf32", ".csv", ".npy")
TEXT = (".csv", ".txt", ".tsv", ".asc", ".prn")
BARE = (".bin", ".raw", ".iq")
SAMPLE_TYPES = {  # URH's names count the bits of I and Q together
    f".{ending}": endings.split()[0]
    for endings in (
        "cu8 complex16u",
        "cs8 sc8 ci8 complex16s",
        "cs16 sc16 ci16 c16 complex32s",
        "cu16 complex32u",
        "cs32 sc32",
        "cf32 fc32 cfile complex",
        "cf64 fc64",
    )
    for ending in endings.split()
}
_OTHERS = (".iqw", ".wav", ".npz", ".h5", ".hdf5", ".dat", ".tar")
READABLE = tuple(dict.fromkeys((*WRITABLE, *TEXT, *SAMPLE_TYPES, *BARE, *_OTHERS)))

Part = tuple[Path, str | None]


def extension(path: Path, known: tuple[str, ...]) -> str:
    """The one of the `known` extensions that `path` has, in any letter case."""
    for suffix in known:
        if path.name[-len(suffix) :].lower() == suffix:
            return suffix
    raise InputError(
        f"The extension of {path} names no format that can be "
        f"{'written' if known == WRITABLE else 'read'}. Use one of {', '.join(known)}."
        + " Save a spreadsheet as CSV."
        * path.suffix.lower().startswith((".xls", ".ods"))
    )


def parts(argument: FilePath, folder: Path = Path()) -> list[Part]:
    """The file and the variable or column in FILE or FILE:NAME, or both such in I,Q.

    A name is cut only just after an extension, so never at a drive letter, and a reading whose
    files exist, as seen from `folder`, goes before one that cuts more.
    """

    def found(name: str) -> Path:
        return folder / (Path.home() / name[2:] if name[:2] in ("~/", "~\\") else name)

    def ways(text: str) -> list[Part]:
        cuts = [len(text), *(n for n, sign in enumerate(text[:-1]) if sign == ":")]
        cuts = [n for n in cuts if text[:n].lower().endswith(READABLE)]
        return [(found(text[:n]), text[n + 1 :] or None) for n in cuts]

    text, pairs = fspath(argument), []
    for comma in islice(re.finditer(", *", text), 20):
        for first, (path, name) in product(ways(text[: comma.start()]), ways(text[comma.end() :])):
            beside = first[0].with_name(path.name)
            near = path.parent == folder and not exists(path) and exists(beside)
            pairs.append([first, (beside if near else path, name)])
    whole: list[Part] = [(found(text), None)]
    readings = [whole, *pairs, *([part] for part in ways(text))]
    complete = (r for r in readings if all(exists(path) for path, _ in r))
    partial = (r for r in readings if any(exists(path) for path, _ in r))
    return next(complete, None) or next(partial, whole)


def exists(path: Path) -> bool:
    """Like `Path.exists`, but a name that the system cannot hold does not exist."""
    try:
        return path.exists()
    except OSError:
        return False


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
        return next(filter(exists, names), names[0])

    return [half(suffix) for suffix in PAIR]
