"""The defaults that depend on other settings."""

import math
from dataclasses import asdict

from testbench.models.model import load_model
from testbench.ranges import Default
from testbench.roles.contracts import is_ours
from testbench.roles.fitted import FittedAmplifier
from testbench.roles.interfaces import Amplifier
from testbench.settings.assembly import build_system
from testbench.settings.sections import FittedSettings, Settings

MIN_BER = 1e-4
_SHORT_BER_BLOCKS = 30_000
_FEWEST_BER_BLOCKS = 500  # each is one draw of the channel, however long it is
_RIG_BLOCKS = 1024, 256, 1024  # ACLR, sweep and BER; each frame is an upload and a capture
_GENTLER_STEPS_DB = range(0, 15, 2)


def resolve(
    settings: Settings,
    *,
    shaping: str = "filtered",
    on_rig: bool = False,
    stop_curves: bool = False,
) -> Settings:
    """Fill in every default, so that the settings repeat the run even if defaults change."""
    system = build_system(settings)
    layout = asdict(system) | {"zero_carriers": list(system.zero_carriers)}
    settings = settings.with_values("system", **layout)
    if isinstance(settings.amplifier, FittedSettings) and settings.amplifier.backoff_db is None:
        recorded_db = load_model(settings.amplifier.model).backoff_db
        settings = settings.with_values("amplifier", backoff_db=recorded_db)
    ber, limits = settings.ber, settings.limits
    ber_points = list(dict.fromkeys(map(float, ber.ebn0_db)))
    if (extra := limits.ber_ebn0_db) is not None and extra not in ber_points:
        ber_points = sorted([*ber_points, extra])
    settings = settings.with_values("ber", ebn0_db=ber_points)
    counted = ber.method == "count"
    if stop_curves and counted and not (ber.blocks or ber.max_blocks or limits.max_ber):
        settings = settings.with_defaults("ber", min_ber=MIN_BER)
    most = Default.BER_BLOCKS if settings.ber.min_ber else _SHORT_BER_BLOCKS
    blocks = Default.ACLR_BLOCKS, Default.SWEEP_BLOCKS, most if counted else 10 * _SHORT_BER_BLOCKS
    aclr, sweep, most = _RIG_BLOCKS if on_rig else blocks
    shrink = min(1.0, Default.CARRIERS / system.carriers)  # longer blocks hold more
    fewest = 1 if on_rig else _FEWEST_BER_BLOCKS
    papr = max(20_000, math.ceil(Default.PAPR_BLOCKS * shrink))
    return (
        settings.with_defaults("transmitter", shaping=shaping)
        .with_defaults("channel", taps=min(Default.TAPS, system.guard))
        .with_defaults("papr", blocks=papr)
        .with_defaults("aclr", blocks=math.ceil(aclr * shrink))
        .with_defaults("ber", max_blocks=max(math.ceil(most * shrink**2), fewest))
        .with_defaults("sweep", blocks=math.ceil(sweep * shrink))
    )


def gentler_steps(backoff_db: float) -> list[float]:
    """A real device's default sweep never drives it harder than was stated."""
    return [backoff_db + step for step in _GENTLER_STEPS_DB]


def simulated_steps(amplifier: Amplifier, *, stages: bool) -> list[float]:
    """Clipping and predistortion (`stages`) meet a target at harder drives."""
    steps, hardest = list(range(0, 17 if is_ours(amplifier) else 25, 2)), -4
    if isinstance(amplifier, FittedAmplifier):
        recorded_db, hardest = round(amplifier.model.backoff_db), 0
        steps = [recorded_db + step for step in (-3, -1, 1, 3, 5, 7, 9, 12, 15)]
    return list(map(float, [*range(hardest, steps[0], 2)] * stages + steps))
