"""Starting an emulated source and analyzer on one RF path."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from instruments.emulators.faults import Faults
from instruments.emulators.generators import (
    KeysightGeneratorEmulator,
    RohdeSchwarzGeneratorEmulator,
)
from instruments.emulators.keysight_analyzer import KeysightAnalyzerEmulator
from instruments.emulators.path import RfPath
from instruments.emulators.pluto import PlutoEmulator
from instruments.emulators.rohde_schwarz_analyzer import RohdeSchwarzAnalyzerEmulator
from instruments.emulators.server import Emulator
from instruments.errors import InputError

FAMILIES = ("pluto", "keysight", "rs")


@dataclass(frozen=True)
class Emulators:
    source: Emulator
    analyzer: Emulator
    path: RfPath
    faults: Faults


def families(rig: str) -> tuple[str, str]:
    """The source's and the analyzer's family, from "rs" or from "pluto+rs"."""
    names = [name.strip() for name in rig.lower().split("+")]
    if len(names) > 2 or not set(names) <= set(FAMILIES):
        raise InputError(
            f"There is no emulated rig {rig!r}. Choose pluto, keysight or rs, or a source and an "
            "analyzer such as pluto+keysight."
        )
    return names[0], names[-1]


@contextmanager
def serve(rig: str, path: RfPath) -> Iterator[Emulators]:
    """Serve a rig for the length of the block. "pluto" is one device, "pluto+pluto" two."""
    source_family, analyzer_family = families(rig)
    one_pluto, faults = source_family == "pluto" and "+" not in rig, Faults()
    source: Emulator
    analyzer: Emulator
    match source_family:
        case "keysight":
            source = KeysightGeneratorEmulator(path, faults)
        case "rs":
            source = RohdeSchwarzGeneratorEmulator(path, faults)
        case _:
            source = PlutoEmulator(path, faults, receives=one_pluto)
    match analyzer_family:
        case "keysight":
            analyzer = KeysightAnalyzerEmulator(path, faults)
        case "rs":
            analyzer = RohdeSchwarzAnalyzerEmulator(path, faults)
        case _:
            analyzer = source if one_pluto else PlutoEmulator(path, faults, transmits=False)
    with ExitStack() as stack:
        for emulator in dict.fromkeys((source, analyzer)):
            stack.enter_context(emulator)
        yield Emulators(source, analyzer, path, faults)
