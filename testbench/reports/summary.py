"""Results in words and small tables, the same in the terminal and the report."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from testbench.ofdm.system import CHANNEL_WIDTH
from testbench.runs.results import BASELINE, Row, worst_aclr_db

Results = dict[str, Any]
MISSING = "n/a"
ORIGINS = {
    "simulation": "Simulation",
    "emulated": "Emulated instruments, not a real measurement",
    "hardware": "Real instruments",
}


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""


def decibel(value: float | None, interval: Sequence[float] | None = None, sign: str = "") -> str:
    if value is None:
        return MISSING
    half = (interval[1] - interval[0]) / 2 if interval else 0
    return f"{value:{sign}.2f}" + (f" ±{max(half, 0.01):.2f}" if half else "")


def _figure(row: Row, name: str, sign: str = "") -> str:
    flag = " †" if name.partition("_")[0] in row.get("near_floor", ()) else ""
    return decibel(row[f"{name}_db"], row.get(f"{name}_interval_db"), sign) + flag


def rate(value: float, digits: int = 1) -> str:
    mantissa, exponent = f"{value:.{digits}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def error_rate(point: Row) -> str:
    if point["ber"] == 0:
        return f"< {rate(point['ber_high'])}"
    return rate(point["ber"]) + ("" if point.get("converged", True) else "*")


def _gain(row: Row, name: str) -> str:
    return "baseline" if row["scheme"] == BASELINE else _figure(row, name, "+")


def _backoff(row: Row) -> str:
    if row["status"] == "met throughout":
        return f"≤ {row['points'][0]['backoff_db']:g}"
    flag = " †" if row.get("near_floor") else ""
    return _figure(row, "backoff_at_target") + flag if row["status"] == "met" else "never met"


def _cost(row: Row) -> str:
    if row["candidates"] == 1:
        return "with no search and no side information"
    return (
        f"for {row['candidates']} candidates and {row['side_information_bits']} "
        "side-information bits a block"
    )


def headline(results: Results) -> str:
    """The answer in a sentence or two."""
    rows = results.get("sweep")
    if not rows:
        return ""
    target = f"{rows[0]['aclr_target_db']:g} dB ACLR"
    met = [row for row in rows if row["status"] == "met"]
    sentences = []
    if met:
        best = max(met, key=lambda row: row["output_power_at_target_db"])
        if best["power_gain_db"] is None or len(met) == 1:
            backoff_db = best["backoff_at_target_db"]
            sentences.append(f"{best['scheme']} reaches {target} at {backoff_db:.1f} dB back-off.")
        elif best["scheme"] == BASELINE:
            sentences.append(f"At {target}, no scheme gives more output power than {BASELINE}.")
        else:
            sentences.append(
                f"At {target}, {best['scheme']} gives {best['power_gain_db']:.2f} dB more output "
                f"power than {BASELINE}, {_cost(best)}."
            )
            free = [row for row in met if row["candidates"] == 1 and row["power_gain_db"] > 0.05]
            if free and best["candidates"] > 1:
                row = max(free, key=lambda row: row["power_gain_db"])
                sentences.append(
                    f"{row['scheme']} gives {row['power_gain_db']:.2f} dB {_cost(row)}."
                )
    if never := [row for row in rows if row["status"] == "never met"]:
        reached = max(worst_aclr_db(point) or 0 for row in never for point in row["points"])
        sentences.append(
            f"The target of {target} is never met by {_names(never, rows)} in the sweep; the best "
            f"is {reached:.1f} dB."
        )
    if always := [row for row in rows if row["status"] == "met throughout"]:
        sentences.append(
            f"Even at the hardest drive swept, {always[0]['points'][0]['backoff_db']:g} dB "
            f"back-off, {target} is met by {_names(always, rows, 'every')}, so its edge is unknown."
        )
    return " ".join(sentences)


def relapse(row: Row) -> str | None:
    """A warning, if a sweep fails its target again at a gentler drive than one that met it."""
    meets = [(worst_aclr_db(point) or math.inf) >= row["aclr_target_db"] for point in row["points"]]
    if True not in meets or all(meets[meets.index(True) :]):
        return None
    backoff_db = row["points"][meets.index(False, meets.index(True))]["backoff_db"]
    return f"ACLR misses the target again at {backoff_db:g} dB back-off, as when noise takes over."


def _names(some: list[Row], rows: list[Row], every: str = "any") -> str:
    if len(some) == len(rows) > 1:
        return f"{every} scheme"
    return ", ".join(row["scheme"] for row in some)


def _table(
    title: str, rows: list[Row], columns: dict[str, Callable[[Row], str]], caption: str
) -> Table:
    cells = [[row["scheme"], *(cell(row) for cell in columns.values())] for row in rows]
    return Table(title, ["Scheme", *columns], cells, caption)


_COSTS: dict[str, Callable[[Row], str]] = {
    "Side bits": lambda row: str(row["side_information_bits"]),
    "Candidates": lambda row: str(row["candidates"]),
    "Data (Mb/s)": lambda row: f"{row['data_rate_bps'] / 1e6:.4g}",
}
_POWER_REFERENCES = {"fitted": "the records' largest output", "linear": "0 dB back-off"}


def power_unit(results: Results, row: Row) -> str:
    """The unit of output power, with what a relative one refers to."""
    if row["output_power_unit"] != "dB":
        return str(row["output_power_unit"])
    kind = results["settings"]["amplifier"]["type"]
    return f"dB from {_POWER_REFERENCES.get(kind, 'saturation')}"


def sweep_table(results: Results) -> Table:
    rows = results["sweep"]
    first = rows[0]
    columns = {
        "Power gain (dB)": lambda row: _gain(row, "power_gain"),
        "Back-off (dB)": _backoff,
        f"Output ({first['output_power_unit']})": lambda row: decibel(
            row["output_power_at_target_db"]
        ),
    }
    caption = (
        f"The least back-off that meets the target on both sides; {_blocks(first['points'][0])} a "
        f"point. Output is in {power_unit(results, first)}. Side bits and candidates are for each "
        "block. ± is a 95% interval."
    )
    caption += _floor_key(rows)
    title = f"Output power at {first['aclr_target_db']:g} dB ACLR"
    return _table(title, rows, columns | _range_column(rows) | _COSTS, caption)


def sweep_points_table(results: Results) -> Table:
    rows = results["sweep"]
    cells = [
        [f"{points[0]['backoff_db']:g}", *map(_worst_aclr, points)]
        for points in zip(*(row["points"] for row in rows), strict=True)
    ]
    header = ["Back-off (dB)", *(row["scheme"] for row in rows)]
    caption = "The worse of the two sides." + _floor_key([p for row in rows for p in row["points"]])
    return Table("ACLR (dB) against back-off", header, cells, caption)


def _blocks(row: Row) -> str:
    return f"{row['blocks']:,} block{'s' * (row['blocks'] != 1)}"


def _floor_key(rows: list[Row]) -> str:
    flagged = any(row.get("near_floor") for row in rows)
    return " † is within 10 dB of the rig's own floor." if flagged else ""


def _worst_aclr(point: Row) -> str:
    return decibel(worst_aclr_db(point)) + (" †" if "aclr" in point.get("near_floor", ()) else "")


def _range_column(rows: list[Row]) -> dict[str, Callable[[Row], str]]:
    if "outside_range_share" not in rows[0]:
        return {}
    return {"Outside model": lambda row: f"{100 * row['outside_range_share']:.2g}%"}


def papr_table(results: Results) -> Table:
    def level(label: str) -> Callable[[Row], str]:
        return lambda row: decibel(row["papr_db"][label], row["papr_interval_db"][label])

    rows = results["papr"]
    columns = {f"CCDF {label}": level(label) for label in rows[0]["papr_db"]}
    columns["Gain at 1e-3"] = lambda row: _gain(row, "papr_gain")
    caption = f"{_blocks(rows[0])} a scheme. ± is a 95% interval."
    if rows[0]["papr_db"]["1e-3"] is None:
        caption += f" {MISSING}: too few blocks; CCDF 1e-3 needs 3,700."
    return _table("PAPR (dB) at the transmitter", rows, columns | _COSTS, caption)


def aclr_table(results: Results) -> Table:
    def before(row: Row) -> str:
        value = min(row["input_aclr_lower_db"] or 200, row["input_aclr_upper_db"] or 200)
        return "> 120" if value > 120 else decibel(value)

    rows = results["aclr"]
    columns = {
        "ACLR lower (dB)": lambda row: _figure(row, "aclr_lower"),
        "ACLR upper (dB)": lambda row: _figure(row, "aclr_upper"),
        "Input ACLR (dB)": before,
        "OOBR (dB)": lambda row: decibel(row["oobr_db"]),
        "EVM (dB)": lambda row: _figure(row, "evm"),
        f"Output ({rows[0]['output_power_unit']})": lambda row: decibel(row["output_power_db"]),
    }
    spacing_mhz = results["settings"]["system"]["nyquist_rate_hz"] / 1e6
    width_mhz = CHANNEL_WIDTH * spacing_mhz
    caption = (
        f"{_blocks(rows[0])} a scheme. Channels are {width_mhz:g} MHz wide and "
        f"{spacing_mhz:g} MHz apart. OOBR is the share of power outside the main channel. Output "
        f"is in {power_unit(results, rows[0])}."
    )
    caption += _floor_key(rows)
    title = f"At the amplifier's output, {drive(results)}"
    return _table(title, rows, columns | _range_column(rows), caption)


def levels_table(results: Results) -> Table:
    def reading(name: str) -> Callable[[Row], str]:
        return lambda row: decibel(row.get(name))

    columns = {
        "Input (dBm)": reading("input_dbm"),
        "Peak input (dBm)": reading("peak_input_dbm"),
        "Output (dBm)": reading("output_dbm"),
        "Gain (dB)": reading("gain_db"),
        "Analyzer's ACLR (dB)": lambda row: " / ".join(
            decibel(row.get(f"analyzer_aclr_{side}_db")) for side in ("lower", "upper")
        ),
        "Bit errors": lambda row: f"{row['direct_ber']['errors']:,}",
        "BER at most": lambda row: rate(row["direct_ber"]["ber_high"]),
    }
    if not any("analyzer_aclr_lower_db" in row for row in results["aclr"]):
        del columns["Analyzer's ACLR (dB)"]
    caption = "Errors are straight from the capture, with no simulated channel; the bound is 95%."
    return _table("At the device's ports", results["aclr"], columns, caption)


def ber_table(results: Results) -> Table:
    rows, settings = results["ber"], results["settings"]
    cells = [
        [f"{points[0]['ebn0_db']:g}", *map(error_rate, points)]
        for points in zip(*(row["points"] for row in rows), strict=True)
    ]
    cells.append(["Data (Mb/s)", *map(_COSTS["Data (Mb/s)"], rows)])
    points = [point for row in rows for point in row["points"]]
    fewest, most = min(p["bits"] for p in points), max(p["bits"] for p in points)
    within = f"±{100 * settings['ber']['precision']:g}%"
    caption = f"{fewest:,}" + (f" to {most:,}" if most > fewest else "") + " bits a point."
    caption += f" Unmarked figures have a 95% interval within {within}."
    if any(point["ber"] and not point["converged"] for point in points):
        caption += " * has not converged to that."
    if any(point["upper_bound_only"] for point in points):
        caption += " < is an upper bound: no error was seen."
    title = (
        f"BER, {settings['channel']['type']} channel, {settings['receiver']['type'].upper()}, "
        f"{settings['ber']['method']}"
    )
    return Table(title, ["Eb/N0 (dB)", *(row["scheme"] for row in rows)], cells, caption)


def ber_points_table(results: Results) -> Table:
    cells = [
        [
            row["scheme"],
            f"{point['ebn0_db']:g}",
            error_rate(point),
            f"{rate(point['ber_low'], 2)} to {rate(point['ber_high'], 2)}" if point["ber"] else "",
            f"{point['bits']:,}",
        ]
        for row in results["ber"]
        for point in row["points"]
    ]
    return Table("BER intervals", ["Scheme", "Eb/N0 (dB)", "BER", "95% interval", "Bits"], cells)


def limits_table(results: Results) -> Table:
    def measured(row: Row) -> str:
        if row["limit"] != "max_ber":
            return decibel(row["value"])
        seen = rate(row["value"]) if row["value"] else "no error"
        return f"{seen} (at most {rate(row['ber_high'])}) at {row['ebn0_db']:g} dB"

    columns = {
        "Limit": lambda row: f"{row['limit']} = {row['bound']:g}",
        "Measured": measured,
        "Verdict": lambda row: row["verdict"].upper(),
    }
    title = f"Limits: {'PASS' if results['passed'] else 'FAIL'}"
    return _table(title, results["limits"], columns, "")


def drive(results: Results) -> str:
    amplifier = results["settings"]["amplifier"]
    if "backoff_db" in amplifier:
        return f"{amplifier['backoff_db']:.3g} dB back-off"
    return f"{amplifier['drive_dbm']:g} dBm drive"


def tables(results: Results) -> dict[str, Table]:
    """Every table that the results fill, by name, the answer first."""
    found = {}
    if "sweep" in results:
        found["sweep"] = sweep_table(results)
        found["sweep_points"] = sweep_points_table(results)
    if "papr" in results:
        found["papr"] = papr_table(results)
    if "aclr" in results:
        found["aclr"] = aclr_table(results)
        if "input_dbm" in results["aclr"][0]:
            found["levels"] = levels_table(results)
    if "ber" in results:
        found["ber"] = ber_table(results)
        found["ber_points"] = ber_points_table(results)
    if results["limits"]:
        found["limits"] = limits_table(results)
    return found
