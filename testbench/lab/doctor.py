"""Checks of the installation and of a bench's instruments. None of them switches RF on."""

from __future__ import annotations

import importlib.metadata
import importlib.util
import platform
import re
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

# `instruments` is imported late, since whether it is ours is one of the things checked.
if TYPE_CHECKING:
    from instruments.interfaces import Leftover
    from testbench.lab.rig_settings import HardwareSettings

_DISTRIBUTION = "uwofdm-testbench"
_REINSTALL = f"Run: python -m pip install --force-reinstall {_DISTRIBUTION}"


@dataclass(frozen=True)
class Check:
    name: str
    status: Literal["ok", "warning", "failed"]
    """A warning is about something that this bench does not need, or that a run mends."""
    detail: str
    remedy: str = ""
    instrument_fault: bool = False
    """Whether a failure lies with an instrument (status 3) rather than with the set-up (2)."""


def diagnose(settings: HardwareSettings | None = None) -> list[Check]:
    """Check the installation and, given a hardware bench, the instruments that it names."""
    checks = [Check("Python", "ok", platform.python_version()), *_libraries(), _name_clash()]
    if checks[-1].status == "failed":
        return checks
    tables = (settings.source, settings.analyzer) if settings else ()
    checks.append(_libiio(needed=any(table.driver == "pluto" for table in tables)))
    wanted = {table.visa_library for table in tables if table.driver != "pluto"}
    checks += [_visa(library, needed=bool(wanted)) for library in sorted(wanted or {"@py"})]
    return checks + (_instruments(settings) if settings else [])


def _libraries() -> list[Check]:
    try:
        requirements = importlib.metadata.requires(_DISTRIBUTION) or []
    except importlib.metadata.PackageNotFoundError:
        remedy = "Run `python -m pip install .` in the project's folder."
        return [Check(_DISTRIBUTION, "warning", "not installed, so versions are unknown", remedy)]
    checks = []
    for requirement in (line for line in requirements if "extra ==" not in line):
        name = re.split(r"[^\w.-]", requirement)[0]
        remedy = f'Run: python -m pip install "{requirement}"'
        try:
            version = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            checks.append(Check(name, "failed", "not installed", remedy))
            continue
        if _satisfies(version, requirement):
            checks.append(Check(name, "ok", version))
        else:
            checks.append(Check(name, "failed", f"{version} is not {requirement}", remedy))
    return checks


def _satisfies(version: str, requirement: str) -> bool:
    from packaging.requirements import Requirement  # comes with matplotlib and with pytest

    return Requirement(requirement).specifier.contains(version, prereleases=True)


def _name_clash() -> Check:
    name = "package name `instruments`"
    remedy = f"Uninstall the other package, or use an environment of its own. {_REINSTALL}"
    try:
        version = importlib.metadata.version("instrumentkit")
    except importlib.metadata.PackageNotFoundError:
        pass
    else:
        return Check(name, "failed", f"InstrumentKit {version} installs one too", remedy)
    spec = importlib.util.find_spec("instruments")
    origin = Path(spec.origin) if spec and spec.origin else None
    if origin is None or not origin.with_name("interlock.py").is_file():
        return Check(name, "failed", f"it leads to {origin or 'nothing'}, not to ours", remedy)
    return Check(name, "ok", "no clash with InstrumentKit")


def _libiio(*, needed: bool) -> Check:
    from instruments.drivers.pluto_link import libiio_problem

    if problem := libiio_problem():
        detail = "missing" if needed else "missing, which matters only for a Pluto"
        return Check("libiio", "failed" if needed else "warning", detail, problem)
    import iio

    return Check("libiio", "ok", "{}.{}".format(*iio.version))


def _visa(library: str, *, needed: bool) -> Check:
    from instruments.drivers.visa import resource_manager
    from instruments.errors import InputError

    name = f"VISA library {library}"
    try:
        resource_manager(library)
    except (InputError, ImportError) as error:
        remedy = str(error) if isinstance(error, InputError) else _REINSTALL
        return Check(name, "failed" if needed else "warning", "does not load", remedy)
    return Check(name, "ok", "loads")


def _instruments(settings: HardwareSettings) -> list[Check]:
    from instruments.errors import InputError, InstrumentError
    from instruments.interfaces import Inspectable
    from instruments.interlock import Interlock

    try:
        from testbench.lab.rig import drivers, limits_of

        source, analyzer = drivers(settings)
    except (InputError, ImportError) as error:
        return [Check("instruments", "failed", "cannot be tried", str(error))]
    checks = []
    seen: list[Leftover] = []
    with closing(source), closing(analyzer):
        for role, instrument in (("source", source), ("analyzer", analyzer)):
            try:
                detail = instrument.identify().description
                if role == "source":
                    Interlock(source, limits_of(settings)).switch_off()
                    detail += "; RF is off"
                leftovers = instrument.leftovers() if isinstance(instrument, Inspectable) else []
            except (InputError, InstrumentError) as error:
                at_fault = isinstance(error, InstrumentError)
                checks.append(Check(role, "failed", instrument.address, str(error), at_fault))
            else:
                notes = instrument.notes() if isinstance(instrument, Inspectable) else []
                checks.append(
                    Check(role, "ok", detail, " ".join(notes) if role == "source" else "")
                )
                checks += [_leftover(role, left) for left in leftovers if left not in seen]
                seen = leftovers if settings.one_pluto else []
    return checks


def _leftover(role: str, left: Leftover) -> Check:
    if left.users:
        remedy = "A run refuses this. Change it on the instrument, and state any loss as a loss."
        return Check(f"{role} setting", "failed", str(left), remedy, instrument_fault=True)
    return Check(f"{role} setting", "warning", str(left), "A run sets this before RF comes on.")
