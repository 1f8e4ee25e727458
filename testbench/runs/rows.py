"""Measurements as the rows of a run's results, with each scheme's gain over the baseline."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from instruments.waveform import Array
from testbench.measurements.ber import BerCurve
from testbench.measurements.chain import Conditions
from testbench.measurements.distortion import Detail, Distortion
from testbench.measurements.papr import Papr
from testbench.measurements.statistics import Estimate, difference
from testbench.measurements.sweep import Sweep
from testbench.roles.interfaces import Transmitter
from testbench.roles.stages import stages
from testbench.runs.results import CCDF_LEVELS, AclrRow, BerRow, PaprRow, SweepRow

Row = dict[str, Any]


@dataclass
class Measured:
    """All that a run has found so far, by scheme."""

    transmitters: Mapping[str, Transmitter]
    papr: dict[str, Papr] = field(default_factory=dict)
    aclr: dict[str, tuple[Distortion, Detail]] = field(default_factory=dict)
    ber: dict[str, BerCurve] = field(default_factory=dict)
    sweep: dict[str, Sweep] = field(default_factory=dict)
    required_ebn0: dict[str, Estimate] = field(default_factory=dict)

    @property
    def baseline(self) -> str:
        return "none" if "none" in self.transmitters else next(iter(self.transmitters))

    def conditions(self) -> list[Conditions]:
        """Of the measurements at the stated drive, and at the sweep's target."""
        found = [distortion.conditions for distortion, _ in self.aclr.values()]
        found += [curve.conditions for curve in self.ber.values()]
        return found + [sweep.conditions for sweep in self.sweep.values()]

    def rows(self) -> dict[str, Any]:
        return {
            "papr": {name: PaprRow(**self._papr(name)) for name in self.papr},
            "aclr": {name: AclrRow(**self._aclr(name)) for name in self.aclr},
            "ber": {name: BerRow(**self._ber(name)) for name in self.ber},
            "sweep": {name: SweepRow(**self._sweep(name)) for name in self.sweep},
        }

    def curves(self) -> dict[str, dict[str, Array]]:
        details = {name: detail for name, (_, detail) in self.aclr.items()}
        return {
            "ccdf": {name: np.array(papr.ccdf()) for name, papr in self.papr.items()},
            "psd": {name: psd_curves(*pair) for name, pair in self.aclr.items()},
            "transfer": {name: detail.transfer for name, detail in details.items()},
            "constellations": {n: d.estimates for n, d in details.items() if d.estimates.size},
        }

    def _costs(self, name: str) -> Row:
        """What a scheme asks of the transmitter and the link."""
        source = stages(self.transmitters[name])[0]
        candidates, format = int(getattr(source, "candidates", 1)), source.format
        told = getattr(source, "undisclosed", None) is None
        return {
            "scheme": name,
            "candidates": candidates,
            "side_information_bits": math.ceil(math.log2(candidates)) if told else 0,
            "bits_per_block": format.bits_per_block,
            "data_rate_bps": format.data_rate_bps if format.bits_per_block else None,
        }

    def _gain(self, name: str, better: Estimate, worse: Estimate) -> Estimate:
        if name == self.baseline and better.value is not None:
            return Estimate(0.0, 0.0, 0.0)
        return difference(better, worse)

    def _papr(self, name: str) -> Row:
        papr, baseline, row = self.papr[name], self.papr.get(self.baseline), self._costs(name)
        estimates = {label: papr.at(level) for label, level in CCDF_LEVELS.items()}
        gain = self._gain(name, baseline.at(1e-3) if baseline else Estimate(None), papr.at(1e-3))
        if not row["bits_per_block"]:  # all of a file's samples were counted
            estimates = {label: Estimate(found.value) for label, found in estimates.items()}
            gain, row["peak_papr_db"] = Estimate(gain.value), float(papr.ccdf()[0][-1]) + 0.005
        return row | {
            "origin": "simulation",
            "blocks": papr.blocks,
            "papr_db": {label: found.value for label, found in estimates.items()},
            "papr_interval_db": {label: _interval(found) for label, found in estimates.items()},
            **_with_interval("papr_gain", gain),
        }

    def _aclr(self, name: str) -> Row:
        distortion, detail = self.aclr[name]
        before, papr = detail.input_spectrum, detail.output_papr
        return _figures(distortion) | {
            **self._costs(name),
            "input_aclr_lower_db": before.lower_db,
            "input_aclr_upper_db": before.upper_db,
            "input_oobr_db": before.out_of_band_db,
            "output_papr_db": {label: papr.at(level).value for label, level in CCDF_LEVELS.items()},
            "direct_ber": _direct_ber(distortion),
        }

    def _ber(self, name: str) -> Row:
        curve = self.ber[name]
        points = [asdict(point) | {"upper_bound_only": point.ber == 0} for point in curve.points]
        row = _conditions(curve.conditions) | self._costs(name) | {"points": points}
        return row | ({"direct_ber": _direct_ber(self.aclr[name][0])} if name in self.aclr else {})

    def _sweep(self, name: str) -> Row:
        sweep, baseline = self.sweep[name], self.sweep.get(self.baseline)
        reference = baseline.output_power if baseline else Estimate(None)
        link = self._gain(name, self._link_margin(name), self._link_margin(self.baseline))
        there = sweep.nearest.distortion if sweep.status == "met" else None
        masked = sweep.nearest.distortion.spectrum.mask_margin_db is not None
        return _conditions(sweep.conditions) | {
            **self._costs(name),
            "aclr_target_db": sweep.target_db,
            "evm_target_db": sweep.evm_target_db,
            "status": sweep.status,
            "limited_by": sweep.limited_by,
            **_with_interval("backoff_at_target", sweep.backoff),
            **_with_interval("output_power_at_target", sweep.output_power),
            **_with_interval("power_gain", self._gain(name, sweep.output_power, reference)),
            **_with_interval("link_gain", link),
            **_with_interval("required_ebn0", self.required_ebn0.get(name, Estimate(None))),
            "aclr_at_target_db": there and there.spectrum.worst.value,
            "evm_at_target_db": there and there.evm.value,
            **({"mask_margin_db": there and there.spectrum.mask_margin_db} if masked else {}),
            "output_power_unit": sweep.conditions.power_unit,
            "points": [_figures(p.distortion) | {"backoff_db": p.backoff_db} for p in sweep.points],
        }

    def _link_margin(self, name: str) -> Estimate:
        """Output power, less the bit rate in dB, less the Eb/N0 needed. Side bits are sent too."""
        if name not in self.required_ebn0:
            return Estimate(None)
        costs = self._costs(name)
        share = 1 + costs["side_information_bits"] / costs["bits_per_block"]
        rate_db = 10 * math.log10(costs["data_rate_bps"] * share)
        margin = difference(self.sweep[name].output_power, self.required_ebn0[name])
        return difference(margin, Estimate(rate_db, rate_db, rate_db))


def psd_curves(distortion: Distortion, detail: Detail) -> Array:
    after = distortion.spectrum
    return np.array([after.frequencies_hz, detail.input_spectrum.psd_db, after.psd_db])


def _interval(estimate: Estimate) -> list[float | None] | None:
    return None if estimate.low is None else [estimate.low, estimate.high]


def _with_interval(name: str, estimate: Estimate) -> Row:
    return {f"{name}_db": estimate.value, f"{name}_interval_db": _interval(estimate)}


def _conditions(conditions: Conditions) -> Row:
    return {**conditions.readings, "origin": conditions.origin, "notes": list(conditions.notes)}


def _figures(distortion: Distortion) -> Row:
    spectrum = distortion.spectrum
    masked = spectrum.mask_margin_db is not None
    return _conditions(distortion.conditions) | {
        "blocks": spectrum.blocks,
        **_with_interval("aclr_lower", spectrum.lower),
        **_with_interval("aclr_upper", spectrum.upper),
        "oobr_db": spectrum.out_of_band_db,
        **_with_interval("evm", distortion.evm),
        **({"mask_margin_db": spectrum.mask_margin_db} if masked else {}),
        "output_power_db": distortion.output_power_db,
        "output_power_unit": distortion.conditions.power_unit,
    }


def _direct_ber(distortion: Distortion) -> Row | None:
    counts = {"bits": distortion.bits, "errors": distortion.errors}
    return counts | asdict(distortion.error_rate) if distortion.bits else None
