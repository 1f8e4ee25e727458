"""The paper's claims, each as quantities that must lie in a range.

"About x dB" means what rounds to x, and "unchanged" what rounds to 0 dB.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from testbench.measurements.ber import BerPoint
from testbench.measurements.statistics import Estimate, difference
from testbench.paper.study import FLOOR_EBN0_DB, REDUNDANCIES, Choices, Study, ebn0_for
from testbench.reports.csv_tables import Row
from testbench.settings.schemes import PAPER_SCHEMES

Quantities = dict[str, Estimate]
_POSITIVE = (0.0, math.inf)
_UNCHANGED = (-0.5, 0.5)
_OTHERS = PAPER_SCHEMES[:-1]
_COMPARED_AT_DB = 16.0


@dataclass(frozen=True)
class Claim:
    key: str
    text: str
    test: str
    unit: str
    allowed: tuple[float, float]
    measure: Callable[[Study, Choices], Quantities]


def verdict(quantities: Quantities, allowed: tuple[float, float]) -> Row:
    """A claim holds if every interval is inside the range, and fails if any is wholly outside.

    The quantity reported is the one that decides the verdict, or comes nearest to changing it.
    """
    least, most = allowed

    def standing(name: str) -> tuple[int, float]:
        found = quantities[name]
        if found.value is None or found.low is None or found.high is None:
            return 1, math.inf
        margin = min(found.value - least, most - found.value)
        if found.high < least or found.low > most:
            return 0, margin
        return 2 if least < found.low and found.high < most else 1, margin

    name = min(quantities, key=standing)
    found = quantities[name]
    return {
        "verdict": ("does not hold", "unsettled", "holds")[standing(name)[0]],
        "deciding_case": name,
        "value": found.value,
        "low": found.low,
        "high": found.high,
    }


def _papr(study: Study, choices: Choices, scheme: str, redundancy: int = 16) -> Estimate:
    return study.papr(choices, scheme, redundancy).at(1e-3)


def _papr_lead(*pairs: tuple[str, str]) -> Callable[[Study, Choices], Quantities]:
    return lambda study, choices: {
        f"{better} over {worse}": difference(
            _papr(study, choices, worse), _papr(study, choices, better)
        )
        for better, worse in pairs
    }


def _none_with_redundancy(study: Study, choices: Choices) -> Quantities:
    first = _papr(study, choices, "none")
    return {
        f"Nr = {n}": difference(_papr(study, choices, "none", n), first) for n in REDUNDANCIES[1:]
    }


def _prp_with_redundancy(study: Study, choices: Choices) -> Quantities:
    return {
        f"Nr = {a} to {b}": difference(*(_papr(study, choices, "prp", n) for n in (a, b)))
        for a, b in pairwise(REDUNDANCIES)
    }


def _at_each_redundancy(
    first: str, second: str, skip: int
) -> Callable[[Study, Choices], Quantities]:
    return lambda study, choices: {
        f"Nr = {n}": difference(*(_papr(study, choices, name, n) for name in (first, second)))
        for n in REDUNDANCIES[skip:]
    }


def _estimate(point: BerPoint, scale: float = 1.0) -> Estimate:
    return Estimate(point.ber * scale, point.ber_low * scale, point.ber_high * scale)


def _floors(study: Study, choices: Choices) -> Quantities:
    return {scheme: _estimate(study.floor(choices, scheme)) for scheme in PAPER_SCHEMES}


def _lowest_floor(study: Study, choices: Choices) -> Quantities:
    floors = _floors(study, choices)
    return {f"{name} less prp-pts": difference(floors[name], floors["prp-pts"]) for name in _OTHERS}


def _linear_ber_change(study: Study, choices: Choices) -> Quantities:
    points = {s: study.linear_ber(choices, s, _COMPARED_AT_DB) for s in ("none", "slm", "pts")}
    if not points["none"].ber:
        return {"none": Estimate(None)}
    scale = 100 / points["none"].ber
    baseline = _estimate(points["none"], scale)
    return {s: difference(_estimate(points[s], scale), baseline) for s in ("slm", "pts")}


def _ber_gain(study: Study, choices: Choices) -> Quantities:
    needs = (ebn0_for(study.curve(choices, s, linear=True), 1e-7) for s in ("none", "prp"))
    return {"prp over none": difference(*needs)}


def _leakage_before(study: Study, choices: Choices) -> Quantities:
    aclr = {s: study.spectra(choices, s)[1].input_spectrum.worst for s in PAPER_SCHEMES}
    return {f"{s} less none": difference(aclr[s], aclr["none"]) for s in PAPER_SCHEMES[1:]}


def _aclr_lead(better: str, *others: str) -> Callable[[Study, Choices], Quantities]:
    return lambda study, choices: {
        f"{better} over {worse}": difference(
            *(study.spectra(choices, name)[0].spectrum.worst for name in (better, worse))
        )
        for worse in others
    }


CLAIMS = (
    Claim(
        "prp_gain",
        "PRP lowers PAPR by about 1 dB",
        "The gain at CCDF 1e-3 is 0.5 to 1.5 dB",
        "dB",
        (0.5, 1.5),
        _papr_lead(("prp", "none")),
    ),
    Claim(
        "prp_any_redundancy",
        "PRP lowers PAPR at every Nr",
        "Its gain is positive for Nr = 16, 20, 24 and 28",
        "dB",
        _POSITIVE,
        _at_each_redundancy("none", "prp", skip=0),
    ),
    Claim(
        "none_with_redundancy",
        "Without PRP, PAPR does not change with Nr",
        "It stays within 0.5 dB of that for Nr = 16",
        "dB",
        _UNCHANGED,
        _none_with_redundancy,
    ),
    Claim(
        "prp_with_redundancy",
        "With PRP, PAPR falls as Nr grows",
        "Its fall at each step of Nr is positive",
        "dB",
        _POSITIVE,
        _prp_with_redundancy,
    ),
    Claim(
        "approximation",
        "The approximation for a non-square C costs nothing",
        "PAPR is within 0.5 dB of the iterated solution's",
        "dB",
        _UNCHANGED,
        _at_each_redundancy("prp", "iterated", skip=1),
    ),
    Claim(
        "ranking",
        "PTS beats SLM, which beats PRP",
        "Both leads in PAPR are positive",
        "dB",
        _POSITIVE,
        _papr_lead(("pts", "slm"), ("slm", "prp")),
    ),
    Claim(
        "combinations",
        "Each combination beats its parts",
        "All four leads in PAPR are positive",
        "dB",
        _POSITIVE,
        _papr_lead(*((f"prp-{s}", part) for s in ("slm", "pts") for part in ("prp", s))),
    ),
    Claim(
        "lowest_papr",
        "PRP-PTS has the lowest PAPR",
        "Its lead over each other scheme is positive",
        "dB",
        _POSITIVE,
        _papr_lead(*(("prp-pts", other) for other in _OTHERS)),
    ),
    Claim(
        "floors",
        "With the amplifier, every scheme has an error floor",
        f"Each BER at {FLOOR_EBN0_DB:g} dB is above 1e-7, the paper's lowest",
        "BER",
        (1e-7, math.inf),
        _floors,
    ),
    Claim(
        "lowest_floor",
        "PRP-PTS has the lowest floor",
        f"Each other BER at {FLOOR_EBN0_DB:g} dB is higher",
        "BER",
        _POSITIVE,
        _lowest_floor,
    ),
    Claim(
        "linear_ber",
        "Without the amplifier, SLM and PTS leave BER alone",
        f"BER at {_COMPARED_AT_DB:g} dB is within 10% of that of none",
        "%",
        (-10.0, 10.0),
        _linear_ber_change,
    ),
    Claim(
        "ber_gain",
        "Without the amplifier, PRP gains about 2 dB at BER 1e-7",
        "The gain in Eb/N0 is 1.5 to 2.5 dB",
        "dB",
        (1.5, 2.5),
        _ber_gain,
    ),
    Claim(
        "leakage_before",
        "Before the amplifier, all schemes have the same OOBR",
        "ACLR is within 0.5 dB of that of none",
        "dB",
        _UNCHANGED,
        _leakage_before,
    ),
    Claim(
        "lowest_leakage",
        "After it, PRP-PTS has the lowest OOBR",
        "Its lead in ACLR over each other scheme is positive",
        "dB",
        _POSITIVE,
        _aclr_lead("prp-pts", *_OTHERS),
    ),
    Claim(
        "prp_leakage",
        "After it, PRP leaves OOBR almost unchanged",
        "ACLR is within 0.5 dB of that of none",
        "dB",
        _UNCHANGED,
        _aclr_lead("prp", "none"),
    ),
)
