"""Pass or fail against the limits in a bench file."""

from collections.abc import Iterator
from typing import Any

from instruments.errors import InputError
from testbench.runs.results import Row, worst_aclr_db
from testbench.settings.sections import Settings

_MEASUREMENT_OF = {
    "max_papr_db": "papr",
    "min_aclr_db": "aclr",
    "max_evm_db": "aclr",
    "max_ber": "ber",
}


def require_judgeable(settings: Settings) -> None:
    """Refuse limits that could never fail."""
    limits, schemes = settings.limits, settings.transmitter.schemes
    if limits.ber_ebn0_db is not None and limits.max_ber is None:
        raise InputError("[limits] gives ber_ebn0_db without max_ber. Add it, or remove the other.")
    if limits.schemes and not set(limits.schemes) & set(schemes):
        raise InputError(
            f"[limits] applies to {', '.join(limits.schemes)}, but this run measures "
            f"{', '.join(schemes)}, so nothing would be checked. Change either list."
        )


def unjudged(settings: Settings, measurements: tuple[str, ...]) -> list[str]:
    """A note for the limits and the schemes that this run leaves unchecked."""
    limits = settings.limits
    names = [
        name
        for name, measurement in _MEASUREMENT_OF.items()
        if getattr(limits, name) is not None and measurement not in measurements
    ]
    absent = [name for name in limits.schemes or () if name not in settings.transmitter.schemes]
    notes = [f"Not judged by this command: {', '.join(names)}. `run` judges every limit."] * bool(
        names
    )
    return notes + [f"Not judged, as not measured: scheme {', '.join(absent)}."] * bool(absent)


def judge(settings: Settings, results: dict[str, Any]) -> list[Row]:
    """One row for each limit and scheme that was measured. Only "pass" passes."""
    chosen = settings.limits.schemes or settings.transmitter.schemes
    return [row for row in _verdicts(settings, results) if row["scheme"] in chosen]


def _verdicts(settings: Settings, results: dict[str, Any]) -> Iterator[Row]:
    limits = settings.limits
    if limits.max_papr_db is not None:
        for row in results.get("papr", []):
            yield _compare(row, "max_papr_db", limits.max_papr_db, row["papr_db"]["1e-3"])
    for row in results.get("aclr", []):
        if limits.min_aclr_db is not None:
            yield _compare(row, "min_aclr_db", limits.min_aclr_db, worst_aclr_db(row))
        if limits.max_evm_db is not None:
            yield _compare(row, "max_evm_db", limits.max_evm_db, row["evm_db"])
    if limits.max_ber is not None:
        ebn0_db = max(settings.ber.ebn0_db) if limits.ber_ebn0_db is None else limits.ber_ebn0_db
        for row in results.get("ber", []):
            point = next(point for point in row["points"] if point["ebn0_db"] == ebn0_db)
            verdict = _compare(row, "max_ber", limits.max_ber, point["ber"])
            if point["ber_low"] <= limits.max_ber < point["ber_high"]:
                verdict["verdict"] = "too few blocks"
            yield verdict | {"ebn0_db": ebn0_db, "ber_high": point["ber_high"]}


def _compare(row: Row, name: str, limit: float, value: float | None) -> Row:
    if value is None:
        verdict = "too few blocks"
    else:
        within = value <= limit if name.startswith("max") else value >= limit
        verdict = "pass" if within else "fail"
    return {
        "scheme": row["scheme"],
        "limit": name,
        "bound": limit,
        "value": value,
        "verdict": verdict,
    }
