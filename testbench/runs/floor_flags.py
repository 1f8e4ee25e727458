"""Marking the results that come near a rig's own floor."""

from testbench.lab.floor import MARGIN_DB, Floor
from testbench.runs.results import Figures, Results


def flag(results: Results, floor: Floor) -> list[str]:
    """Add `near_floor` to the rows, and return what to warn of."""
    if floor.aclr_db is None and floor.evm_db is None:
        return ["The rig's own floor is unknown. Measure it with `testbench through`."]

    def mark(row: Figures) -> list[str]:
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
        f"better than shown, for {', '.join(found)}."
        for name, found in places.items()
        if found
    ]
