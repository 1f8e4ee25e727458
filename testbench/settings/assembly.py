"""From settings to the objects that they describe."""

from typing import NoReturn

from instruments.errors import InputError
from testbench.models.model import load_model
from testbench.ofdm.generators import Generator, plain, prp, systematic
from testbench.ofdm.system import System
from testbench.ranges import EVM_LIMITS_DB
from testbench.roles.amplifiers import LinearAmplifier, RappAmplifier
from testbench.roles.bench import Bench
from testbench.roles.channels import AwgnChannel, IdealChannel, RayleighChannel
from testbench.roles.fitted import FittedAmplifier
from testbench.roles.interfaces import Amplifier, Channel, Receiver, Transmitter
from testbench.roles.receivers import BlueReceiver, LmmseReceiver
from testbench.roles.recorded import Recorded
from testbench.roles.reducers import Pts, Reducer, Slm
from testbench.roles.stages import Cfr, Dpd
from testbench.roles.transmitters import CpOfdmTransmitter, UwOfdmTransmitter
from testbench.settings.schemes import OWN, Recipe
from testbench.settings.sections import (
    FittedSettings,
    LinearSettings,
    RappSettings,
    Settings,
    SignalSettings,
    SimulatedSettings,
)


def build_system(settings: Settings) -> System:
    return System(**settings.system.model_dump(exclude_none=True))


def unique_word(chosen: SignalSettings) -> str | list[complex]:
    if chosen.unique_word_samples is None:
        return chosen.unique_word or "zero"
    if chosen.unique_word is not None:
        raise InputError("Give unique_word or unique_word_samples, not both.")
    return [complex(*pair) for pair in chosen.unique_word_samples]


def build_transmitter(settings: Settings, scheme: str, file: Recorded | None = None) -> Transmitter:
    """`file` takes the place of all but the clipping and predistortion."""
    recipe, chosen = settings.of_scheme(scheme)
    table = settings.own_scheme(scheme)
    if recipe is None:
        _refuse_own(f"scheme {scheme!r}", table.class_name if table else None)
    try:
        made: Transmitter = file or _source(recipe, chosen, build_system(settings))
    except InputError as error:
        raise InputError(f"Scheme {scheme!r}: {error}") if table else error from None
    if recipe.cfr:
        evm_db = settings.sweep.evm_target_db or EVM_LIMITS_DB[chosen.modulation]
        made = Cfr(made, evm_db, chosen.clip_level_db).changed(
            bandwidth_hz=settings.aclr.bandwidth_hz
        )
    return Dpd(made, chosen.dpd_expansion_db) if recipe.dpd else made


def _source(recipe: Recipe, chosen: SignalSettings, system: System) -> Transmitter:
    shaping, told = chosen.shaping or "filtered", chosen.side_information
    reducer: Reducer | None = None
    if recipe.reducer == "slm":
        reducer = Slm(chosen.slm_sequences, chosen.phases, told)
    elif recipe.reducer == "pts":
        reducer = Pts(chosen.pts_subblocks, chosen.phases, chosen.pts_grouping, told)
    match recipe.generator:
        case "cp-ofdm":
            return CpOfdmTransmitter(system, chosen.modulation, shaping, reducer)
        case "prp":
            generator = prp(system, chosen.placement)
        case "tuned":
            generator = _tuned(chosen, system)
        case "systematic":
            generator = systematic(system)
        case _:
            generator = plain(system)
    return UwOfdmTransmitter(generator, reducer, chosen.modulation, shaping, unique_word(chosen))


def _tuned(chosen: SignalSettings, system: System) -> Generator:
    from testbench.design.stored import load_design, tuned

    if chosen.generator is None:
        return tuned(system, chosen.modulation)
    return load_design(chosen.generator).generator_for(system)


def _refuse_own(role: str, class_name: str | None) -> NoReturn:
    raise InputError(
        f"The {role} was an object of a Python script ({class_name}), which a bench file cannot "
        "describe. Run that script again, or choose a built-in one in its place."
    )


def build_amplifier(chosen: SimulatedSettings) -> Amplifier:
    match chosen:
        case RappSettings():
            return RappAmplifier(chosen.knee, chosen.backoff_db, chosen.am_pm_deg)
        case LinearSettings():
            return LinearAmplifier(chosen.backoff_db)
        case FittedSettings():
            return FittedAmplifier(load_model(chosen.model), chosen.backoff_db)
    _refuse_own("amplifier", chosen.class_name)


def build_channel(settings: Settings) -> Channel:
    chosen = settings.channel
    if chosen.type == OWN:
        _refuse_own("channel", chosen.class_name)
    if chosen.type == "rayleigh":
        return RayleighChannel(**chosen.model_dump(include={"taps", "decay"}, exclude_none=True))
    return AwgnChannel() if chosen.type == "awgn" else IdealChannel()


def build_receiver(settings: Settings) -> Receiver:
    if settings.receiver.type == OWN:
        _refuse_own("receiver", settings.receiver.class_name)
    kind = BlueReceiver if settings.receiver.type == "blue" else LmmseReceiver
    return kind(settings.receiver.knowledge)


def build_benches(
    settings: Settings, amplifier: Amplifier, file: Recorded | None = None
) -> dict[str, Bench]:
    """One bench for each scheme."""
    channel, receiver = build_channel(settings), build_receiver(settings)
    return {
        scheme: Bench(build_transmitter(settings, scheme, file), amplifier, channel, receiver)
        for scheme in settings.transmitter.schemes
    }
