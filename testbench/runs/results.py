"""Measurements as the rows of `results.json`."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from testbench.measurements.ber import BerCurve
from testbench.measurements.chain import Conditions
from testbench.measurements.distortion import Detail, Distortion
from testbench.measurements.papr import Papr
from testbench.measurements.runner import Tally
from testbench.measurements.statistics import Estimate
from testbench.measurements.sweep import Sweep
from testbench.roles.interfaces import Transmitter

Row = dict[str, Any]
CCDF_LEVELS = {"1e-1": 1e-1, "1e-2": 1e-2, "1e-3": 1e-3}
BASELINE = "none"


@dataclass
class Measured:
    """All that a run has found, by scheme."""

    transmitters: Mapping[str, Transmitter]
    papr: dict[str, Papr] = field(default_factory=dict)
    aclr: dict[str, tuple[Distortion, Detail]] = field(default_factory=dict)
    ber: dict[str, BerCurve] = field(default_factory=dict)
    sweep: dict[str, Sweep] = field(default_factory=dict)
    cross_checks: dict[str, Tally] = field(default_factory=dict)

    def conditions(self) -> list[Conditions]:
        """Of the measurements at the stated drive, and at the sweep's target."""
        found = [distortion.conditions for distortion, _ in self.aclr.values()]
        found += [curve.conditions for curve in self.ber.values()]
        return found + [sweep.conditions for sweep in self.sweep.values()]

    def rows(self) -> dict[str, list[Row]]:
        found = {
            "papr": {name: _papr(self, name) for name in self.papr},
            "aclr": {name: _aclr(*pair) for name, pair in self.aclr.items()},
            "ber": {name: _ber(self, name) for name in self.ber},
            "sweep": {name: _sweep(self, name) for name in self.sweep},
        }
        return {
            measurement: [
                {"scheme": name, **costs(self.transmitters[name]), **row}
                for name, row in rows.items()
            ]
            for measurement, rows in found.items()
            if rows
        }


def costs(transmitter: Transmitter) -> Row:
    """What a scheme asks of the transmitter and the link."""
    candidates = getattr(transmitter, "candidates", 1)
    format = transmitter.format
    return {
        "candidates": candidates,
        "side_information_bits": math.ceil(math.log2(candidates)),
        "bits_per_block": format.bits_per_block,
        "data_rate_bps": format.data_rate_bps,
    }


def _with_interval(name: str, estimate: Estimate) -> Row:
    interval = None if estimate.low is None else [estimate.low, estimate.high]
    return {f"{name}_db": estimate.value, f"{name}_interval_db": interval}


def difference(first: Estimate, second: Estimate) -> Estimate:
    """first - second. Treating them as independent widens the interval, as they share bits."""
    if first.value is None or second.value is None:
        return Estimate(None)
    value = first.value - second.value
    if first.low is None or first.high is None or second.low is None or second.high is None:
        return Estimate(value)
    below = math.hypot(first.value - first.low, second.high - second.value)
    above = math.hypot(first.high - first.value, second.value - second.low)
    return Estimate(value, value - below, value + above)


def _gain(name: str, better: Estimate, worse: Estimate) -> Estimate:
    if name == BASELINE and better.value is not None:
        return Estimate(0.0, 0.0, 0.0)
    return difference(better, worse)


def _levels(papr: Papr) -> Row:
    return {label: papr.at(level).value for label, level in CCDF_LEVELS.items()}


def _papr(measured: Measured, name: str) -> Row:
    papr, baseline = measured.papr[name], measured.papr.get(BASELINE)
    estimates = {label: papr.at(level) for label, level in CCDF_LEVELS.items()}
    gain = _gain(name, baseline.at(1e-3), estimates["1e-3"]) if baseline else Estimate(None)
    return {
        "origin": "simulation",
        "blocks": papr.blocks,
        "papr_db": _levels(papr),
        "papr_interval_db": {
            label: None if e.value is None else [e.low, e.high] for label, e in estimates.items()
        },
        **_with_interval("papr_gain", gain),
    }


def _conditions(conditions: Conditions) -> Row:
    notes = list(conditions.notes)
    return {"origin": conditions.origin, **conditions.readings, "notes": notes}


def _distortion(distortion: Distortion) -> Row:
    spectrum = distortion.spectrum
    return {
        "blocks": spectrum.blocks,
        **_with_interval("aclr_lower", spectrum.lower),
        **_with_interval("aclr_upper", spectrum.upper),
        "oobr_db": spectrum.out_of_band_db,
        **_with_interval("evm", distortion.evm),
        "output_power_db": distortion.output_power_db,
        "output_power_unit": distortion.conditions.power_unit,
        **_conditions(distortion.conditions),
    }


def _direct_ber(distortion: Distortion) -> Row:
    return {"bits": distortion.bits, "errors": distortion.errors, **asdict(distortion.error_rate)}


def _aclr(distortion: Distortion, detail: Detail) -> Row:
    before = detail.input_spectrum
    return _distortion(distortion) | {
        "input_aclr_lower_db": before.lower_db,
        "input_aclr_upper_db": before.upper_db,
        "input_oobr_db": before.out_of_band_db,
        "output_papr_db": _levels(detail.output_papr),
        "direct_ber": _direct_ber(distortion),
    }


def _ber(measured: Measured, name: str) -> Row:
    curve = measured.ber[name]
    points = [asdict(point) | {"upper_bound_only": point.ber == 0} for point in curve.points]
    row = {"points": points, **_conditions(curve.conditions)}
    if name in measured.aclr:
        row["direct_ber"] = _direct_ber(measured.aclr[name][0])
    return row


def _sweep(measured: Measured, name: str) -> Row:
    sweep, baseline = measured.sweep[name], measured.sweep.get(BASELINE)
    gain = _gain(name, sweep.output_power, baseline.output_power) if baseline else Estimate(None)
    return {
        "aclr_target_db": sweep.target_db,
        "status": sweep.status,
        **_with_interval("backoff_at_target", sweep.backoff),
        **_with_interval("output_power_at_target", sweep.output_power),
        **_with_interval("power_gain", gain),
        "output_power_unit": sweep.conditions.power_unit,
        **_conditions(sweep.conditions),
        "points": [{"backoff_db": p.backoff_db, **_distortion(p.distortion)} for p in sweep.points],
    }


def worst_aclr_db(row: Row) -> float | None:
    sides = [row[key] for key in ("aclr_lower_db", "aclr_upper_db") if row[key] is not None]
    return min(sides, default=None)
