"""Optimise G for PAPR, or for ACLR through an amplifier."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from typing import Literal

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.design.aclr_objective import AclrObjective
from testbench.design.descent import Objective, Search
from testbench.design.leakage import LeakageLimit
from testbench.design.papr_objective import PaprObjective
from testbench.design.stored import Design
from testbench.design.summary import compare
from testbench.measurements.runner import single_threaded
from testbench.ofdm.block_format import Shaping
from testbench.ofdm.generators import Generator, prp
from testbench.ofdm.system import System
from testbench.ranges import MAX_SEED, require_whole
from testbench.roles.amplifiers import RappAmplifier
from testbench.roles.interfaces import Amplifier
from testbench.roles.transmitters import UwOfdmTransmitter

MAX_STEPS = 1_000_000
_SEARCH_SHARE = 0.95


def design_generator(
    system: System,
    *,
    modulation: str = "16qam",
    objective: Literal["papr", "aclr"] = "papr",
    amplifier: Amplifier | None = None,
    shaping: Shaping | None = None,
    unique_word: str | Sequence[complex] | Array = "zero",
    steps: int | None = None,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Design:
    """Optimise an orthonormal G that keeps the guard's zeros and leaks no more than PRP.

    "papr" lowers the PAPR at CCDF 1e-3 and ignores `amplifier`; its default shaping is block.
    "aclr" raises the worse ACLR at the output of a simulated `amplifier`, by default Rapp's; its
    default shaping is filtered. `progress` is told the share of the work done.
    """
    if objective not in ("papr", "aclr"):
        raise InputError(f"Unknown objective {objective!r}. Use papr or aclr.")
    steps = default_steps(system) if steps is None else steps
    require_whole("steps", steps, 1, MAX_STEPS)
    require_whole("seed", seed, 0, MAX_SEED)
    steps, seed = int(steps), int(seed)
    if shaping is None:
        shaping = "block" if objective == "papr" else "filtered"
    report, taken = progress or (lambda share: None), count(1)
    scoring_draws = min(2 + steps // 200, 32)
    effort = min(steps / default_steps(system), 1)

    with single_threaded():
        before = UwOfdmTransmitter(prp(system), None, modulation, shaping, unique_word)
        loss: Objective
        if objective == "papr":
            amplifier, loss = None, PaprObjective(before.format, seed, scoring_draws)
        else:
            amplifier = RappAmplifier() if amplifier is None else amplifier
            loss = AclrObjective(before.format, amplifier, seed, scoring_draws)
        report(0.0)
        limit = LeakageLimit(before.generator)
        search = Search(system, loss, limit, lambda: report(_SEARCH_SHARE * next(taken) / steps))
        generator = Generator(system, search.run(steps, seed))
        figures = compare(before, replace(before, generator=generator), amplifier, effort, seed)
    report(1.0)
    return Design(
        generator, modulation, {"objective": objective, "steps": steps, "seed": seed, **figures}
    )


def default_steps(system: System) -> int:
    """Fewer for a larger system, whose steps cost more."""
    return max(100, round(12_000 * min(1, 64 / system.carriers) ** 1.75))
