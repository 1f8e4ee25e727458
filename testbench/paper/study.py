"""The measurements behind the paper's figures and claims, each made once."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from testbench.design.procrustes import exact_prp
from testbench.measurements.ber import BerPoint, measure_ber
from testbench.measurements.distortion import Detail, Distortion, measure_in_detail
from testbench.measurements.papr import Papr, measure_papr
from testbench.measurements.runner import Runner
from testbench.measurements.statistics import Estimate
from testbench.ofdm.block_format import Shaping
from testbench.ofdm.generators import Generator, Placement, plain, prp
from testbench.ofdm.system import System
from testbench.roles.amplifiers import LinearAmplifier
from testbench.roles.bench import Bench
from testbench.roles.reducers import Grouping, Pts, Reducer, Slm
from testbench.roles.transmitters import UwOfdmTransmitter

REDUNDANCIES = (16, 20, 24, 28)
FLOOR_EBN0_DB = 60.0
_CURVE_EBN0_DB = tuple(range(0, 41, 2))
_PAPR_BLOCKS = 200_000
_SPECTRUM_BLOCKS = 40_000
_CURVE_BLOCKS = 200_000
_LINEAR_CURVE_BLOCKS = 50_000
_FLOOR_BLOCKS = 1_000_000
_LOWEST_FLOOR_BLOCKS = 2_500_000  # with no error, these bound 16-QAM's BER below 1e-7
_OTHER_FLOOR_BLOCKS = 250_000


@dataclass(frozen=True)
class Choices:
    """What the paper leaves open."""

    modulation: str
    placement: Placement = "leading"
    grouping: Grouping = "interleaved"
    library_basis: bool = False
    """Whether `none` is C = I on SciPy's basis of null(Q), instead of a pseudo-random C."""

    def of(self, scheme: str) -> "Choices":
        """Without the choices that do not touch `scheme`, so that its measurements are shared."""
        precoded = scheme.startswith(("prp", "iterated"))
        return Choices(
            self.modulation,
            self.placement if precoded else "leading",
            self.grouping if scheme.endswith("pts") else "interleaved",
            self.library_basis and not precoded,
        )


def variants(modulation: str) -> dict[str, Choices]:
    """Our choices, then each one changed alone."""
    ours, other = Choices(modulation), "16qam" if modulation == "qpsk" else "qpsk"
    return {
        "Default": ours,
        "Spread placement": replace(ours, placement="spread"),
        "Adjacent PTS groups": replace(ours, grouping="adjacent"),
        "Plain C = I": replace(ours, library_basis=True),
        other.upper(): replace(ours, modulation=other),
    }


class Study:
    """`blocks` fixes every count. The scheme "iterated" is PRP without its approximation."""

    def __init__(
        self, default: Choices, shaping: Shaping, blocks: int | None, seed: int, runner: Runner
    ) -> None:
        self.default = default
        self._shaping, self._blocks, self._seed, self._runner = shaping, blocks, seed, runner
        self._found: dict[str, Any] = {}

    def generator(self, choices: Choices, scheme: str, redundancy: int) -> Generator:
        system = System(redundancy=redundancy)
        if scheme == "iterated":
            return exact_prp(system, choices.placement)
        if scheme.startswith("prp"):
            return prp(system, choices.placement)
        if choices.library_basis:
            basis = null_space(system.inverse_dft()[-system.guard :])
            return Generator(system, basis[:, : system.data_symbols])
        return plain(system)

    def papr(self, choices: Choices, scheme: str, redundancy: int = 16) -> Papr:
        blocks = self._blocks or _PAPR_BLOCKS
        return self._once("papr", measure_papr, choices, scheme, redundancy, blocks=blocks)

    def spectra(self, choices: Choices, scheme: str) -> tuple[Distortion, Detail]:
        blocks = self._blocks or _SPECTRUM_BLOCKS
        return self._once("spectrum", measure_in_detail, choices, scheme, blocks=blocks)

    def curve(self, choices: Choices, scheme: str, *, linear: bool) -> tuple[BerPoint, ...]:
        kind = "linear-ber" if linear else "ber"
        options = {"ebn0_db": _CURVE_EBN0_DB, "method": "semi-analytic", "precision": 0.05}
        cap = _LINEAR_CURVE_BLOCKS if linear else _CURVE_BLOCKS
        return self._ber(kind, choices, scheme, cap, options)

    def linear_ber(self, choices: Choices, scheme: str, ebn0_db: float) -> BerPoint:
        options = {"ebn0_db": [ebn0_db], "method": "semi-analytic", "precision": 0.03}
        return self._ber(f"linear-point-{ebn0_db:g}", choices, scheme, _CURVE_BLOCKS, options)[0]

    def floor(self, choices: Choices, scheme: str) -> BerPoint:
        """Counted, as the errors that remain come from rare data rather than from noise."""
        ours = choices.of(scheme) == self.default
        options = {"ebn0_db": [FLOOR_EBN0_DB], "precision": 0.3}
        cap = (
            (_LOWEST_FLOOR_BLOCKS if scheme == "prp-pts" else _FLOOR_BLOCKS)
            if ours
            else _OTHER_FLOOR_BLOCKS
        )
        return self._ber("floor", choices, scheme, cap, options)[0]

    def _ber(
        self, kind: str, choices: Choices, scheme: str, cap: int, options: dict[str, Any]
    ) -> tuple[BerPoint, ...]:
        options |= {"blocks": self._blocks, "max_blocks": cap}
        return self._once(kind, measure_ber, choices, scheme, **options).points

    def _once(
        self,
        kind: str,
        measure: Any,
        choices: Choices,
        scheme: str,
        redundancy: int = 16,
        **options: Any,
    ) -> Any:
        choices = choices.of(scheme)
        basis = " C=I" if choices.library_basis else ""
        name = (
            f"{kind} {scheme} {choices.modulation} Nr={redundancy} {choices.placement} "
            f"{choices.grouping}{basis}"
        )
        if name not in self._found:
            reducers: dict[str, Reducer] = {"slm": Slm(), "pts": Pts(grouping=choices.grouping)}
            reducer = reducers.get(scheme[-3:])
            generator = self.generator(choices, scheme, redundancy)
            bench = Bench(UwOfdmTransmitter(generator, reducer, choices.modulation, self._shaping))
            if kind.startswith("linear"):
                bench = replace(bench, amplifier=LinearAmplifier())
            runner = self._runner.within(name)
            self._found[name] = measure(bench, seed=self._seed, runner=runner, **options)
        return self._found[name]


def ebn0_for(points: tuple[BerPoint, ...], ber: float) -> Estimate:
    """Where a curve, and each end of its interval, first falls through `ber`."""

    def crossing(values: list[float]) -> float | None:
        index = next((i for i, value in enumerate(values) if value < ber), 0)
        if index == 0 or values[index] == 0:
            return None
        x = points[index].ebn0_db, points[index - 1].ebn0_db
        return float(np.interp(np.log(ber), np.log([values[index], values[index - 1]]), x))

    value, low, high = (
        crossing([getattr(point, name) for point in points])
        for name in ("ber", "ber_low", "ber_high")
    )
    return Estimate(value) if low is None or high is None else Estimate(value, low, high)
