"""The claims' verdicts as tables to read."""

from typing import Any

from testbench.reports.csv_tables import Row
from testbench.reports.wording import MISSING, Table, rate


def _number(value: float, unit: str) -> str:
    if unit == "BER":
        return rate(value) if value else "0"
    return f"{value:+.2f}" if unit == "dB" else f"{value:+.1f}"


def _measured(row: Row, interval: bool) -> str:
    if row["value"] is None:
        return MISSING
    unit = row["unit"]
    if unit == "BER" and row["low"] == 0:
        return f"< {rate(row['high'])}"
    if unit == "BER" and not (row["value"] or interval):
        return "none seen"
    text = _number(row["value"], unit) + {"BER": "", "%": "%"}.get(unit, f" {unit}")
    if interval and row["low"] is not None:
        text += f"\n({_number(row['low'], unit)} to {_number(row['high'], unit)})"
    return text


def verdict_table(results: dict[str, Any], *, with_tests: bool = False) -> Table:
    header = ["Claim", *(["Test"] if with_tests else []), "Measured (95%)", "Case", "Verdict"]
    cells = [
        [
            row["claim"],
            *([row["test"]] if with_tests else []),
            _measured(row, interval=True),
            row["deciding_case"],
            row["verdict"],
        ]
        for row in results["claims"]
    ]
    caption = (
        "A claim holds if every interval lies inside the range that it states, and does not hold "
        "if one lies wholly outside. The case shown is the one that decides. PAPR is at CCDF 1e-3."
    )
    return Table("The paper's claims, in simulation", header, cells, caption)


def choices_table(results: dict[str, Any]) -> Table:
    columns = {"Default": results["claims"], **results["other_choices"]}
    cells = [
        [
            rows[0]["claim"],
            *(f"{row['verdict']}:\n{_measured(row, interval=False)}" for row in rows),
        ]
        for rows in zip(*columns.values(), strict=True)
    ]
    caption = (
        "Each column changes one choice. Their error floors rest on fewer blocks. C = I takes "
        "whichever basis of null(Q) this machine's SciPy returns. Intervals are in claims.csv."
    )
    return Table("The same claims under other choices", ["Claim", *columns], cells, caption)


def procrustes_table(results: dict[str, Any]) -> Table:
    cells = [
        [
            str(row["redundancy"]),
            row["placement"],
            f"{row['closed_form_cost']:.6f}",
            f"{row['iterated_cost']:.6f}",
            *(
                MISSING if row[key] is None else f"{row[key]:.2f}"
                for key in ("closed_form_papr_db", "iterated_papr_db")
            ),
        ]
        for row in results["procrustes"]
    ]
    header = ["Nr", "Placement", "Cost, paper", "Cost, iterated", "PAPR, paper", "PAPR, iterated"]
    caption = "The cost is ‖ZC - D‖². The iteration starts from the plain generator."
    return Table(
        "The paper's solution for a non-square C, against iteration", header, cells, caption
    )
