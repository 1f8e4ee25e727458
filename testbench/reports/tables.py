"""A run's results as tables to read."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from testbench.reports.wording import MISSING, Table, between, decibel, rate
from testbench.runs.answer import TARGET_NAMES, targets
from testbench.runs.results import (
    AclrRow,
    BerFigure,
    Figures,
    PaprRow,
    Record,
    Results,
    SchemeRow,
    SweepRow,
    Verdict,
)

Row = TypeVar("Row", bound=SchemeRow | Verdict)
Columns = dict[str, Callable[[Any], str]]
_POWER_REFERENCES = {
    "fitted": "the records' largest output",
    "linear": "0 dB back-off",
    "python": "a power of 1",
}
_WIDEST_HEADER = 60
_COSTS: Columns = {
    "Side bits": lambda row: str(row.side_information_bits),
    "Candidates": lambda row: str(row.candidates),
    "Data (Mb/s)": lambda row: f"{row.data_rate_bps / 1e6:.4g}",
}


def tables(results: Results) -> dict[str, Table]:
    """Every table that the results fill, by name, the answer first."""
    found = {}
    if results.sweep:
        found["sweep"], found["sweep_points"] = _sweep(results), _sweep_points(results)
        found["costs"] = _at_target(results)
    if results.papr:
        found["papr"] = _papr(results)
    if results.aclr:
        found["aclr"] = _aclr(results)
        if _first(results.aclr).reading("input_dbm") is not None:
            found["levels"] = _levels(results)
    found |= _bounds(results)
    if results.ber:
        found["ber"], found["ber_points"] = _ber(results), _ber_points(results)
    if results.limits:
        found["limits"] = _limits(results)
    return found


def power_unit(results: Results, row: Figures | SweepRow) -> str:
    """The unit of output power, with what a relative one refers to."""
    if row.output_power_unit != "dB":
        return row.output_power_unit
    return f"dB from {_POWER_REFERENCES.get(results.settings.amplifier.type, 'saturation')}"


def drive(results: Results) -> str:
    if (backoff_db := results.settings.amplifier.backoff_db) is not None:
        return f"{backoff_db:.3g} dB back-off"
    drive_dbm = getattr(results.settings.amplifier, "drive_dbm", None)
    return "the stated drive" if drive_dbm is None else f"{drive_dbm:g} dBm drive"


def evm_name(results: Results) -> str:
    return "Waveform error" if results.settings.transmitter.waveform else "EVM"


def _first(rows: Mapping[str, Row]) -> Row:
    return next(iter(rows.values()))


def _table(title: str, rows: Iterable[Row], columns: Columns, caption: str) -> Table:
    cells = [[row.scheme, *(cell(row) for cell in columns.values())] for row in rows]
    return Table(title, ["Scheme", *columns], cells, caption)


def _grid(
    title: str,
    axis: str,
    columns: Mapping[str, Sequence[str]],
    steps: Sequence[float],
    caption: str,
) -> Table:
    """Schemes against steps, with the schemes down the side if their names would not fit across."""
    lines = [
        [axis, *(f"{step:g}" for step in steps)],
        *([name, *cells] for name, cells in columns.items()),
    ]
    if len(" ".join(columns)) > _WIDEST_HEADER or len(columns) > len(steps) + 4:
        header = ["Scheme", *(f"{step} dB" for step in lines[0][1:])]
        return Table(title, header, lines[1:], caption)
    header_line, *rows = zip(*lines, strict=True)
    return Table(title, header_line, rows, caption)


def _figure(name: str, sign: str = "") -> Callable[[Record], str]:
    def cell(row: Record) -> str:
        flag = " †" * (name.partition("_")[0] in (row.reading("near_floor") or ()))
        return decibel(row.reading(f"{name}_db"), row.reading(f"{name}_interval_db"), sign) + flag

    return cell


def _gain(results: Results, name: str) -> Callable[[SchemeRow], str]:
    return lambda row: "baseline" if row.scheme == results.baseline else _figure(name, "+")(row)


def _optional(rows: Iterable[Record]) -> Columns:
    """The columns that only some runs fill."""
    known: dict[str, tuple[str, Callable[[float], str]]] = {
        "mask_margin_db": ("Mask margin (dB)", lambda value: f"{value:+.2f}"),
        "clip_level_db": ("Clip level (dB)", decibel),
        "peak_over_mean_db": ("Peak after DPD (dB)", decibel),
        "outside_range_share": ("Outside model", lambda value: f"{100 * value:.2g}%"),
    }

    def cell(key: str) -> Callable[[Record], str]:
        return lambda row: "" if row.reading(key) is None else known[key][1](row.reading(key))

    filled = {key for row in rows for key in known if row.reading(key) is not None}
    return {known[key][0]: cell(key) for key in known if key in filled}


def _sample(results: Results, row: Figures | PaprRow, each: str) -> str:
    if results.settings.transmitter.waveform:
        return "The whole waveform"
    return f"{row.blocks:,} block{'s' * (row.blocks != 1)} a {each}"


def _floor_key(rows: Iterable[Figures | SweepRow]) -> str:
    return " † is within 10 dB of the rig's own floor." * any(row.near_floor for row in rows)


def _sweep(results: Results) -> Table:
    def backoff(row: SweepRow) -> str:
        if row.status == "met throughout":
            return f"≤ {row.points[0].backoff_db:g}"
        flag = " †" * bool(row.near_floor)
        return _figure("backoff_at_target")(row) + flag if row.status == "met" else "never met"

    rows, first = results.sweep.values(), _first(results.sweep)
    columns: Columns = {"Power gain (dB)": _gain(results, "power_gain")}
    caption = (
        f"The least back-off that meets the targets. {_sample(results, first.points[0], 'point')}. "
        f"Output is in {power_unit(results, first)}. ± is a 95% interval."
    )
    if any(row.link_gain_db is not None for row in rows):
        columns["Link gain (dB)"] = _gain(results, "link_gain")
        caption += (
            f" Link gain is what the far end sees at BER {results.settings.sweep.link_ber:g}: it "
            "charges distortion, guard, data rate and side information."
        )
    columns["Back-off (dB)"] = backoff
    columns[f"Output ({first.output_power_unit})"] = lambda row: decibel(
        row.output_power_at_target_db
    )
    if results.mask or any(row.evm_target_db for row in rows):
        columns["Limited by"] = lambda row: TARGET_NAMES.get(row.limited_by, "")
    return _table(f"Output power at {targets(results)}", rows, columns, caption + _floor_key(rows))


def _at_target(results: Results) -> Table:
    rows, columns = results.sweep.values(), Columns()
    if any(row.evm_at_target_db is not None for row in rows):
        columns[f"{evm_name(results)} (dB)"] = _figure("evm_at_target")
    if any(row.evm_target_db for row in rows):
        columns["EVM target (dB)"] = lambda row: (
            f"{row.evm_target_db:g}" if row.evm_target_db else ""
        )
    if any(row.required_ebn0_db is not None for row in rows):
        columns["Eb/N0 needed (dB)"] = _figure("required_ebn0")
    costs = _COSTS if _first(results.sweep).bits_per_block else {}
    caption = "Side bits and candidates are for each block." * bool(costs)
    return _table("What each costs at that drive", rows, columns | _optional(rows) | costs, caption)


def _sweep_points(results: Results) -> Table:
    cells = {
        name: [decibel(point.aclr_db) + " †" * ("aclr" in point.near_floor) for point in row.points]
        for name, row in results.sweep.items()
    }
    steps = [point.backoff_db for point in _first(results.sweep).points]
    key = _floor_key(point for row in results.sweep.values() for point in row.points)
    caption = f"The worse of the two sides.{key}"
    return _grid("ACLR (dB) against back-off", "Back-off (dB)", cells, steps, caption)


def _papr(results: Results) -> Table:
    def level(label: str) -> Callable[[PaprRow], str]:
        return lambda row: decibel(row.papr_db[label], row.papr_interval_db[label])

    first = _first(results.papr)
    columns: Columns = {f"CCDF {label}": level(label) for label in first.papr_db}
    columns["Gain at 1e-3"] = _gain(results, "papr_gain")
    if first.bits_per_block:
        columns, caption = (
            columns | _COSTS,
            f"{_sample(results, first, 'scheme')}. ± is a 95% interval.",
        )
    else:
        columns["Highest"] = _figure("peak_papr")
        caption = "The power over the mean that this share of the waveform's samples exceeds."
    if first.papr_db["1e-3"] is None:
        caption += f" {MISSING}: too few blocks; CCDF 1e-3 needs 3,700."
    return _table("PAPR (dB) at the transmitter", results.papr.values(), columns, caption)


def _aclr(results: Results) -> Table:
    def before(row: AclrRow) -> str:
        value = min(row.input_aclr_lower_db or 200, row.input_aclr_upper_db or 200)
        return "> 120" if value > 120 else decibel(value)

    rows, first, channels = results.aclr.values(), _first(results.aclr), results.aclr_channels
    columns: Columns = {
        "ACLR lower (dB)": _figure("aclr_lower"),
        "ACLR upper (dB)": _figure("aclr_upper"),
        "Input ACLR (dB)": before,
        "OOBR (dB)": _figure("oobr"),
        f"{evm_name(results)} (dB)": _figure("evm"),
        f"Output ({first.output_power_unit})": _figure("output_power"),
    }
    caption = (
        f"{_sample(results, first, 'scheme')}. Channels are {channels.bandwidth_hz / 1e6:g} MHz "
        f"wide and {channels.offset_hz / 1e6:g} MHz apart. OOBR is the share of power outside the "
        f"main channel. Output is in {power_unit(results, first)}.{_floor_key(rows)}"
    )
    return _table(
        f"At the amplifier's output, {drive(results)}", rows, columns | _optional(rows), caption
    )


def _bounds(results: Results) -> dict[str, Table]:
    """What a rig's floor, where it is known, leaves of each figure."""

    def columns(**titles: str) -> Columns:
        return {f"{title} (dB)": partial(cell, name) for name, title in titles.items()}

    def cell(name: str, row: Record) -> str:
        return between(row.reading(f"{name}_bounds_db"))

    found, evm = {}, evm_name(results)
    caption = "The rig's distortion may add to the device's in amplitude, with either sign."
    if any(row.aclr_bounds_db or row.evm_bounds_db for row in results.aclr.values()):
        sides = columns(aclr_lower="ACLR lower", aclr_upper="ACLR upper", evm=evm)
        title = f"The device alone, within the rig's floor, at {drive(results)}"
        found["bounds"] = _table(title, results.aclr.values(), sides, caption)
    rows = results.sweep.values()
    if any(row.aclr_at_target_bounds_db or row.evm_at_target_bounds_db for row in rows):
        title = "The device alone, within the rig's floor, at that drive"
        both = columns(aclr_at_target="ACLR", evm_at_target=evm)
        found["target_bounds"] = _table(title, rows, both, caption)
    if any(point.aclr_bounds_db for row in rows for point in row.points):
        cells = {row.scheme: [cell("aclr", point) for point in row.points] for row in rows}
        steps = [point.backoff_db for point in _first(results.sweep).points]
        title = "ACLR (dB) of the device alone, within the rig's floor"
        found["sweep_bounds"] = _grid(title, "Back-off (dB)", cells, steps, caption)
    return found


def _levels(results: Results) -> Table:
    def reading(name: str) -> Callable[[Record], str]:
        return lambda row: decibel(row.reading(name))

    rows, caption = results.aclr.values(), ""
    columns: Columns = {
        "Input (dBm)": reading("input_dbm"),
        "Peak input (dBm)": reading("peak_input_dbm"),
        "Output (dBm)": reading("output_dbm"),
        "Gain (dB)": reading("gain_db"),
    }
    if any(row.reading("analyzer_aclr_lower_db") is not None for row in rows):
        sides = reading("analyzer_aclr_lower_db"), reading("analyzer_aclr_upper_db")
        columns["Analyzer's ACLR (dB)"] = lambda row: " / ".join(side(row) for side in sides)
    if _first(results.aclr).direct_ber:
        columns["Bit errors"] = lambda row: f"{row.direct_ber.errors:,}"
        columns["BER at most"] = lambda row: rate(row.direct_ber.ber_high)
        caption = (
            "Errors are straight from the capture, with no simulated channel; the bound is 95%."
        )
    return _table("At the device's ports", rows, columns, caption)


def _error_rate(point: BerFigure, min_ber: float | None) -> str:
    if point.below_min_ber and min_ber and not point.converged:
        return f"< {rate(min(min_ber, point.ber_high))}"
    if point.upper_bound_only:
        return f"< {rate(point.ber_high)}"
    return rate(point.ber) + "*" * (not point.converged)


def _ber(results: Results) -> Table:
    settings, rows = results.settings, results.ber
    cells = {
        name: [_error_rate(p, settings.ber.min_ber) for p in row.points]
        for name, row in rows.items()
    }
    shown = [cell for column in cells.values() for cell in column]
    bits = [point.bits for row in rows.values() for point in row.points]
    caption = f"{min(bits):,}" + f" to {max(bits):,}" * (max(bits) > min(bits)) + " bits a point."
    caption += f" Unmarked figures have a 95% interval within ±{100 * settings.ber.precision:g}%."
    caption += " * has not converged to that." * any("*" in cell for cell in shown)
    if any("<" in cell for cell in shown):
        stop = (
            settings.ber.min_ber
            and f", or the curve stopped at min_ber = {rate(settings.ber.min_ber)}"
        )
        caption += f" < is an upper bound: no error was seen{stop or ''}."
    channel, receiver = settings.channel, settings.receiver
    title = (
        f"BER against Eb/N0, {channel.class_name or f'{channel.type} channel'}, "
        f"{receiver.class_name or receiver.type.upper()}, {settings.ber.method}"
    )
    return _grid(title, "Eb/N0 (dB)", cells, [p.ebn0_db for p in _first(rows).points], caption)


def _ber_points(results: Results) -> Table:
    cells = [
        [
            name,
            f"{point.ebn0_db:g}",
            _error_rate(point, None),
            f"{rate(point.ber_low, 2)} to {rate(point.ber_high, 2)}" if point.ber else "",
            f"{point.bits:,}",
        ]
        for name, row in results.ber.items()
        for point in row.points
    ]
    return Table("BER intervals", ["Scheme", "Eb/N0 (dB)", "BER", "95% interval", "Bits"], cells)


def _limits(results: Results) -> Table:
    def measured(row: Verdict) -> str:
        if row.limit != "max_ber":
            return decibel(row.value)
        seen = rate(row.value) if row.value else "no error"
        return f"{seen} (at most {rate(row.reading('ber_high'))}) at {row.reading('ebn0_db'):g} dB"

    columns: Columns = {
        "Limit": lambda row: f"{row.limit} = {row.bound:g}",
        "Measured": measured,
        "Verdict": lambda row: row.verdict.upper(),
    }
    return _table(f"Limits: {'PASS' if results.passed else 'FAIL'}", results.limits, columns, "")


def planned_levels(levels: list[dict[str, Any]]) -> Table:
    """For each drive, the scheme with the highest peaks."""
    cells = []
    for backoff_db in sorted({row["backoff_db"] for row in levels}, reverse=True):
        rows = [row for row in levels if row["backoff_db"] == backoff_db]
        worst = max(rows, key=lambda row: row["peak_input_dbm"])
        keys = ("source_dbm", "input_dbm", "peak_input_dbm", "peak_analyzer_dbm")
        verdict = "yes" if all(row["allowed"] for row in rows) else "NO"
        cells.append(
            [f"{backoff_db:g}", *(decibel(worst[k]) for k in keys), worst["scheme"], verdict]
        )
    header = ["Back-off (dB)", "Source", "Device, mean", "Device, peak", "Analyzer, peak"]
    caption = ""
    if levels[0]["tone_input_dbm"] is not None:
        caption = (
            f"Calibration tones may reach {levels[0]['tone_input_dbm']:.2f} dBm at the device and "
            f"{levels[0]['tone_analyzer_dbm']:.2f} dBm at the analyzer, whatever the drive."
        )
    return Table("Planned levels (dBm)", [*header, "Peakiest", "Allowed"], cells, caption)
