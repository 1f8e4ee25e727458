"""Optimise G for PAPR, or for ACLR through an amplifier, and measure what that gained."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

from instruments.errors import InputError
from instruments.waveform import Array
from testbench.design.aclr_objective import AclrObjective
from testbench.design.descent import descend
from testbench.design.leakage import LeakageLimit
from testbench.design.papr_objective import PaprObjective
from testbench.design.start import short_pulses
from testbench.design.stored import Design
from testbench.measurements.papr import measure_papr
from testbench.measurements.runner import single_threaded
from testbench.roles.amplifiers import RappAmplifier
from testbench.roles.bench import Bench
from testbench.roles.interfaces import Amplifier
from testbench.roles.transmitters import UwOfdmTransmitter
from testbench.signals.block_format import Shaping
from testbench.signals.generators import Generator, nearest_orthonormal, project, prp
from testbench.signals.randomness import MAX_SEED
from testbench.signals.system import System, require_whole

Objective = Literal["papr", "aclr"]
MAX_STEPS = 10_000_000


def design_generator(
    system: System,
    *,
    modulation: str = "16qam",
    objective: Objective = "papr",
    amplifier: Amplifier | None = None,
    shaping: Shaping | None = None,
    unique_word: str | Sequence[complex] | Array = "zero",
    steps: int | None = None,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Design:
    """Optimise an orthonormal G for `system`."""
    if objective not in ("papr", "aclr"):
        raise InputError(f"Unknown objective {objective!r}. Use papr or aclr.")
    steps = 4000 if steps is None else steps
    require_whole("steps", steps, 1, MAX_STEPS)
    require_whole("seed", seed, 0, MAX_SEED)
    shaping = shaping or ("block" if objective == "papr" else "filtered")
    report = progress or (lambda share: None)
    with single_threaded():
        before = UwOfdmTransmitter(prp(system), None, modulation, shaping, unique_word)
        limit = LeakageLimit(system)
        matrix = limit.held(short_pulses(system))
        matrix = before.generator.matrix if matrix is None else matrix
        format = replace(before.format, generator=Generator(system, matrix))
        bench = Bench(before, amplifier or RappAmplifier())
        goal = (
            PaprObjective(format, seed)
            if objective == "papr"
            else AclrObjective(format, bench.amplifier, seed)
        )
        for step, matrix in enumerate(descend(system, matrix, goal.gradient, steps, limit)):
            report((step + 1) / steps)
        generator = Generator(system, nearest_orthonormal(project(system, matrix)))
    summary: dict[str, Any] = {"objective": objective, "steps": int(steps), "seed": int(seed)}
    for name, sender in (("before", before), ("after", replace(before, generator=generator))):
        papr = measure_papr(Bench(sender))
        summary[name] = {"papr_db": {f"1e-{k}": papr.at(10.0**-k).value for k in (1, 2, 3)}}
    return Design(generator, modulation, summary)
