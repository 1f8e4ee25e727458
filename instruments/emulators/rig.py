"""Starting an emulated source and analyzer on one RF path."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from instruments.emulators.faults import Faults
from instruments.emulators.fronts import Hislip, Vxi11
from instruments.emulators.impairments import Impairments
from instruments.emulators.keysight_analyzer import ExaEmulator, KeysightAnalyzerEmulator
from instruments.emulators.keysight_generator import KeysightGeneratorEmulator
from instruments.emulators.path import RfPath
from instruments.emulators.pluto import PlutoEmulator
from instruments.emulators.rohde_schwarz_analyzer import RohdeSchwarzAnalyzerEmulator
from instruments.emulators.rohde_schwarz_generator import RohdeSchwarzGeneratorEmulator
from instruments.emulators.scpi import ScpiEmulator
from instruments.emulators.server import Emulator
from instruments.errors import InputError

_SCPI: dict[str, tuple[type[ScpiEmulator], type[ScpiEmulator]]] = {
    "keysight": (KeysightGeneratorEmulator, KeysightAnalyzerEmulator),
    "exa": (KeysightGeneratorEmulator, ExaEmulator),
    "rs": (RohdeSchwarzGeneratorEmulator, RohdeSchwarzAnalyzerEmulator),
}
_OPTIONS = {"impaired", "dirty", "vxi11", "hislip"}


@dataclass(frozen=True)
class Emulators:
    source: Emulator
    analyzer: Emulator
    path: RfPath
    faults: Faults


def _parse(rig: str) -> tuple[list[str], set[str]]:
    models, *words = rig.lower().replace("vxi-11", "vxi11").split("-")
    names, options = [name.strip() for name in models.split("+")], {w.strip() for w in words}
    if len(names) > 2 or not set(names) <= {"pluto", *_SCPI} or not options <= _OPTIONS:
        raise InputError(
            f"There is no emulated rig {rig!r}. Choose pluto, keysight or rs, or a source and an "
            "analyzer such as pluto+keysight; exa is a keysight with a coarse attenuator. Any of "
            "-impaired, -dirty, -vxi11 and -hislip may follow, as in pluto+rs-impaired."
        )
    protocols = options & {"vxi11", "hislip"}
    if len(protocols) > (set(names) != {"pluto"}):
        raise InputError(
            f"There is no emulated rig {rig!r}. Give one of -vxi11 and -hislip at most, and only "
            "with a keysight, exa or rs."
        )
    return names, options


def families(rig: str) -> tuple[str, str]:
    """The drivers for the source and the analyzer, from "rs" or from "pluto+exa-impaired"."""
    names = [name.replace("exa", "keysight") for name in _parse(rig)[0]]
    return names[0], names[-1]


@contextmanager
def serve(rig: str, path: RfPath) -> Iterator[Emulators]:
    """Serve a rig for the length of the block. "pluto" is one device, "pluto+pluto" two."""
    (names, options), faults = _parse(rig), Faults()
    source: Emulator
    analyzer: Emulator
    if names[0] == "pluto":
        source = PlutoEmulator(path, faults, receives=names == ["pluto"])
    else:
        source = _SCPI[names[0]][0](path, faults)
    if names[-1] == "pluto":
        analyzer = source if names == ["pluto"] else PlutoEmulator(path, faults, transmits=False)
    else:
        analyzer = _SCPI[names[-1]][1](path, faults)
    if "impaired" in options:
        path.source_impairments = path.analyzer_impairments = Impairments()
    with ExitStack() as stack:
        for emulator in dict.fromkeys((source, analyzer)):
            for name in emulator.strays if "dirty" in options else ():
                emulator.leave(name)
            if isinstance(emulator, ScpiEmulator) and options & {"vxi11", "hislip"}:
                emulator.front = Vxi11() if "vxi11" in options else Hislip()
            stack.enter_context(emulator)
        yield Emulators(source, analyzer, path, faults)
