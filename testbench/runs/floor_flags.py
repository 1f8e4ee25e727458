"""Bounding results by a rig's own floor, and marking those that come near it."""

from testbench.lab.floor import MARGIN_DB, Floor
from testbench.runs.results import Figures, Results, SweepRow


def flag(results: Results, floor: Floor) -> list[str]:
    """Add bounds and `near_floor` to the rows, and return what to warn of."""
    if floor.aclr_db is None and floor.evm_db is None:
        return ["The rig's own floor is unknown. Measure it with `testbench through`."]

    def bound(row: Figures | SweepRow, output_dbm: float, *names: str) -> None:
        for name in names:
            kind = name.partition("_")[0]
            bounds = floor.aclr_bounds if kind == "aclr" else floor.evm_bounds
            compression_db = row.reading(f"compression_{kind}_db")
            found = bounds(row.reading(f"{name}_db"), output_dbm, compression_db)
            setattr(row, f"{name}_bounds_db", found)

    def mark(row: Figures) -> list[str]:
        bound(row, row.output_power_db, "aclr_lower", "aclr_upper", "evm")
        row.near_floor = floor.near(row.output_power_db, row.aclr_db, row.evm_db)
        return row.near_floor

    places: dict[str, list[str]] = {"aclr": [], "evm": []}
    for scheme, figures in results.aclr.items():
        for name in mark(figures):
            places[name].append(f"scheme {scheme}")
    steps: dict[str, list[float]] = {"aclr": [], "evm": []}
    for scheme, row in results.sweep.items():
        for point in row.points:
            for name in mark(point):
                steps[name].append(point.backoff_db)
        bound(row, row.reading("output_dbm"), "aclr_at_target", "evm_at_target")
        row.near_floor = floor.near(
            row.reading("output_dbm"), row.aclr_target_db, row.evm_target_db
        )
        for name in row.near_floor:
            places[name].append(f"the target of scheme {scheme}")
    for name, backoffs_db in steps.items():
        if backoffs_db:
            places[name].append(f"sweep steps from {min(backoffs_db):g} dB back-off")
    return [
        f"{name.upper()} is within {MARGIN_DB:g} dB of the rig's own floor, so the device may be "
        f"better or worse than shown, for {', '.join(found)}."
        for name, found in places.items()
        if found
    ] + _undecided(results)


def _undecided(results: Results) -> list[str]:
    """A warning for each limit that lies within the bounds of the figure that it judges."""
    limits, notes = results.settings.limits, []
    for name, key in (("min_aclr_db", "aclr_bounds_db"), ("max_evm_db", "evm_bounds_db")):
        limit_db, schemes = getattr(limits, name), []
        for scheme, row in results.aclr.items():
            bounds = row.reading(key)
            if limit_db is not None and bounds and scheme in (limits.schemes or [scheme]):
                low, high = bounds
                schemes += [scheme] * (
                    (low is None or low < limit_db) and (high is None or limit_db < high)
                )
        if schemes:
            notes.append(
                f"The rig's floor could reverse the verdict on {name} for {', '.join(schemes)}."
            )
    return notes
