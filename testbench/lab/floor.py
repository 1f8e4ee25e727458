"""A rig's own ACLR and EVM floor: finding it, and flagging the results that come near it."""

from typing import Any

from instruments.errors import InputError
from testbench.lab.rig_settings import HardwareSettings
from testbench.measurements.distortion import measure_distortion
from testbench.ofdm.generators import plain
from testbench.ofdm.system import System
from testbench.roles.amplifiers import LinearAmplifier
from testbench.roles.bench import Bench
from testbench.roles.transmitters import UwOfdmTransmitter
from testbench.runs.results import Row, worst_aclr_db

_MARGIN_DB = 10.0
_MOST_THROUGH_GAIN_DB = 8.0  # an uncalibrated Pluto may be several dB out


def of_through(row: Row, rig: HardwareSettings, *, cabled: bool) -> Row:
    """The bench file's floor keys, from a measurement that must have had no device in it."""
    if cabled and row["gain_db"] > _MOST_THROUGH_GAIN_DB:
        raise InputError(
            f"The path has {row['gain_db']:.1f} dB of gain, so this is not the rig's own floor. "
            "Put a cable in place of the device, check both losses, and use a new --out."
        )
    return _keys(rig, worst_aclr_db(row), row["evm_db"], row["output_dbm"])


def of_emulated(name: str, system: System) -> Row:
    """The same for an emulated rig, from a twin of it with a linear device."""
    from testbench.lab.rig import emulated_rig, open_hardware

    with (
        emulated_rig(name, LinearAmplifier()) as twin,
        open_hardware(twin.settings, oversampling=system.oversampling) as cable,
    ):
        found = measure_distortion(Bench(UwOfdmTransmitter(plain(system)), cable), blocks=32)
    return _keys(twin.settings, found.spectrum.worst.value, found.evm.value, found.output_power_db)


def _keys(
    rig: HardwareSettings, aclr_db: float | None, evm_db: float | None, output_dbm: float
) -> Row:
    level_dbm = output_dbm - rig.output_loss_db
    return {"floor_aclr_db": aclr_db, "floor_evm_db": evm_db, "floor_analyzer_dbm": level_dbm}


def flag(results: dict[str, Any], rig: HardwareSettings) -> list[str]:
    """Add `near_floor` to the rows, and return what to warn of."""
    if rig.floor_aclr_db is None and rig.floor_evm_db is None:
        return ["The rig's own floor is unknown. Measure it with `testbench through`."]

    def mark(row: Row) -> list[str]:
        row["near_floor"] = _near(rig, row["output_dbm"], worst_aclr_db(row), row["evm_db"])
        return list(row["near_floor"])

    places: dict[str, list[str]] = {"aclr": [], "evm": []}
    for row in results.get("aclr", []):
        for name in mark(row):
            places[name].append(f"scheme {row['scheme']}")
    steps: dict[str, list[float]] = {"aclr": [], "evm": []}
    for row in results.get("sweep", []):
        for point in row["points"]:
            for name in mark(point):
                steps[name].append(point["backoff_db"])
        row["near_floor"] = _near(rig, row["output_dbm"], row["aclr_target_db"], None)
        if row["near_floor"]:
            places["aclr"].append(f"the target of scheme {row['scheme']}")
    for name, backoffs_db in steps.items():
        if backoffs_db:
            places[name].append(f"sweep steps from {min(backoffs_db):g} dB back-off")
    return [
        f"{name.upper()} is within {_MARGIN_DB:g} dB of the rig's own floor, so the device may be "
        f"better than shown, for {', '.join(found)}."
        for name, found in places.items()
        if found
    ]


def _near(
    rig: HardwareSettings, output_dbm: float, aclr_db: float | None, evm_db: float | None
) -> list[str]:
    """Below the level at which it was measured, the floor may be noise, and worsen dB for dB."""
    margin_db = _MARGIN_DB
    if rig.floor_analyzer_dbm is not None:
        margin_db += max(0.0, rig.floor_analyzer_dbm - (output_dbm - rig.output_loss_db))
    near = []
    if rig.floor_aclr_db and aclr_db is not None and aclr_db > rig.floor_aclr_db - margin_db:
        near.append("aclr")
    if rig.floor_evm_db and evm_db is not None and evm_db < rig.floor_evm_db + margin_db:
        near.append("evm")
    return near
