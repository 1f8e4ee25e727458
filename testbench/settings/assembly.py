"""From settings to the objects that they describe, and the defaults that depend on others."""

import math
from dataclasses import asdict

from instruments.errors import InputError
from testbench.models.model import load_model
from testbench.ofdm.generators import Generator, plain, prp, systematic
from testbench.ofdm.system import System
from testbench.roles.amplifiers import LinearAmplifier, RappAmplifier
from testbench.roles.bench import Bench
from testbench.roles.channels import AwgnChannel, IdealChannel, RayleighChannel
from testbench.roles.fitted import FittedAmplifier
from testbench.roles.interfaces import Amplifier, Channel, Receiver, Transmitter
from testbench.roles.receivers import BlueReceiver, LmmseReceiver
from testbench.roles.reducers import Pts, Reducer, Slm
from testbench.roles.transmitters import CpOfdmTransmitter, UwOfdmTransmitter
from testbench.settings.sections import (
    FittedSettings,
    LinearSettings,
    RappSettings,
    Settings,
    SimulatedSettings,
)


def build_system(settings: Settings) -> System:
    return System(**settings.system.model_dump(exclude_none=True))


def unique_word(settings: Settings) -> str | list[complex]:
    chosen = settings.transmitter
    if chosen.unique_word_samples is None:
        return chosen.unique_word or "zero"
    if chosen.unique_word is not None:
        raise InputError("Give unique_word or unique_word_samples, not both.")
    return [complex(*pair) for pair in chosen.unique_word_samples]


def build_transmitter(settings: Settings, scheme: str) -> Transmitter:
    chosen, system = settings.transmitter, build_system(settings)
    shaping = chosen.shaping or "filtered"
    if scheme == "cp-ofdm":
        return CpOfdmTransmitter(system, chosen.modulation, shaping)
    reducer: Reducer | None = None
    if scheme.endswith("slm"):
        reducer = Slm(chosen.slm_sequences, chosen.phases)
    elif scheme.endswith("pts"):
        reducer = Pts(chosen.pts_subblocks, chosen.phases, chosen.pts_grouping)
    match scheme.partition("-")[0]:
        case "prp":
            generator = prp(system, chosen.placement)
        case "tuned":
            generator = _tuned(settings, system)
        case "systematic":
            generator = systematic(system)
        case _:
            generator = plain(system)
    return UwOfdmTransmitter(generator, reducer, chosen.modulation, shaping, unique_word(settings))


def _tuned(settings: Settings, system: System) -> Generator:
    from testbench.design.stored import load_design, tuned

    path = settings.transmitter.generator
    if path is None:
        return tuned(system, settings.transmitter.modulation)
    return load_design(path).generator_for(system)


def build_amplifier(chosen: SimulatedSettings) -> Amplifier:
    match chosen:
        case RappSettings():
            return RappAmplifier(chosen.knee, chosen.backoff_db, chosen.am_pm_deg)
        case LinearSettings():
            return LinearAmplifier(chosen.backoff_db)
        case FittedSettings():
            return FittedAmplifier(load_model(chosen.model), chosen.backoff_db)


def build_channel(settings: Settings) -> Channel:
    chosen = settings.channel
    if chosen.type == "rayleigh":
        return RayleighChannel(**chosen.model_dump(exclude={"type"}, exclude_none=True))
    return AwgnChannel() if chosen.type == "awgn" else IdealChannel()


def build_receiver(settings: Settings) -> Receiver:
    kind = BlueReceiver if settings.receiver.type == "blue" else LmmseReceiver
    return kind(settings.receiver.knowledge)


def build_benches(settings: Settings, amplifier: Amplifier) -> dict[str, Bench]:
    """One bench for each scheme."""
    channel, receiver = build_channel(settings), build_receiver(settings)
    return {
        scheme: Bench(build_transmitter(settings, scheme), amplifier, channel, receiver)
        for scheme in settings.transmitter.schemes
    }


def resolve(settings: Settings, *, shaping: str = "filtered", on_rig: bool = False) -> Settings:
    """Fill in every default, so that the settings repeat the run even if defaults change."""
    system = build_system(settings)
    layout = asdict(system) | {"zero_carriers": list(system.zero_carriers)}
    settings = settings.with_values("system", **layout)
    settings = settings.with_values(
        "transmitter", schemes=list(dict.fromkeys(settings.transmitter.schemes))
    )
    amplifier = settings.amplifier
    steps = list(range(0, 17, 2))
    if isinstance(amplifier, FittedSettings):
        recorded_db = load_model(amplifier.model).backoff_db
        settings = _default(settings, "amplifier", backoff_db=recorded_db)
        steps = [round(recorded_db) + step for step in (-3, -1, 1, 3, 5, 7, 9, 12, 15)]
    if on_rig:  # each frame is an upload and a capture
        aclr, sweep, ber = 1024, 256, 1024
    else:
        aclr, sweep, ber = 8192, 2048, 30_000
    if settings.ber.method == "semi-analytic" and not on_rig:
        ber *= 10
    shrink = min(1.0, 64 / system.carriers)  # longer blocks hold more samples and bits
    ber_points = list(dict.fromkeys(map(float, settings.ber.ebn0_db)))
    if (extra := settings.limits.ber_ebn0_db) is not None and extra not in ber_points:
        ber_points = sorted([*ber_points, extra])
    settings = settings.with_values("ber", ebn0_db=ber_points)
    settings = _default(settings, "transmitter", shaping=shaping)
    settings = _default(settings, "channel", taps=min(16, system.guard))
    settings = _default(settings, "papr", blocks=max(20_000, math.ceil(100_000 * shrink)))
    settings = _default(settings, "aclr", blocks=math.ceil(aclr * shrink))
    settings = _default(settings, "ber", max_blocks=math.ceil(ber * shrink**2))
    settings = _default(settings, "sweep", blocks=math.ceil(sweep * shrink))
    if amplifier.type == "hardware":
        return settings  # its steps start from the stated drive, which the rig knows
    return _default(settings, "sweep", backoffs_db=list(map(float, steps)))


def _default(settings: Settings, section: str, **values: object) -> Settings:
    unset = {k: v for k, v in values.items() if getattr(getattr(settings, section), k) is None}
    return settings.with_values(section, **unset)
