"""From a command's settings to a plan. It writes nothing, and touches no instrument."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from instruments.errors import InputError
from instruments.waveform import Waveform
from testbench.exports.companion import companion_of
from testbench.lab.rig_settings import HardwareSettings
from testbench.ofdm.generators import plain
from testbench.ranges import require_channels
from testbench.roles.amplifiers import LinearAmplifier
from testbench.roles.recorded import Recorded
from testbench.roles.stages import stages
from testbench.roles.transmitters import UwOfdmTransmitter
from testbench.runs.plan import Plan
from testbench.runs.results import MEASUREMENTS
from testbench.runs.site import Benches, Site
from testbench.settings.assembly import build_amplifier, build_benches, build_system
from testbench.settings.defaults import gentler_steps, resolve, simulated_steps
from testbench.settings.inputs import Inputs, read_waveform
from testbench.settings.sections import LimitSettings, LinearSettings, RappSettings, Settings


@contextmanager
def prepare(
    command: str, settings: Settings, emulate: str | None = None, *, stop_curves: bool = True
) -> Iterator[Plan]:
    """Check everything, and serve any emulators for the length of the block."""
    notes: list[str] = []
    measurements = {"run": MEASUREMENTS, "through": ("aclr",)}.get(command, (command,))
    if command == "through":
        settings = _for_through(settings, emulate)
    with ExitStack() as resources:
        rig = None
        if command != "papr":  # taken at the transmitter, so no rig is involved
            settings, rig = _find_rig(command, settings, emulate, resources, notes)
        settings = resolve(
            settings,
            shaping="block" if command == "papr" else "filtered",
            on_rig=rig is not None,
            stop_curves=stop_curves and command == "run",
        )
        settings, given, file = _with_waveform(settings, notes)
        if file and command == "run":
            measurements = tuple(kind for kind in measurements if kind != "ber")
        if isinstance(settings.amplifier, HardwareSettings):
            benches = build_benches(settings, LinearAmplifier(), file)
        else:
            benches = build_benches(settings, build_amplifier(settings.amplifier), file)
            settings = with_default_steps(settings, benches)
        site = Site()
        if rig:
            site = _rig_site(command, settings, rig, emulate, file)
            # BER comes with that of the capture itself, which the ACLR frames give.
            measurements = ("aclr", "ber") if command == "ber" else measurements
        inputs = Inputs.of(settings.as_table(), given)
        yield Plan(command, settings, benches, measurements, site, inputs, emulate, notes)


def with_default_steps(settings: Settings, benches: Benches) -> Settings:
    staged = any(any(stages(bench.transmitter)[1:]) for bench in benches.values())
    steps = simulated_steps(next(iter(benches.values())).amplifier, stages=staged)
    return settings.with_defaults("sweep", backoffs_db=steps)


def _for_through(settings: Settings, emulate: str | None) -> Settings:
    """One scheme that adds no error of its own, and no limits."""
    if emulate is None and not isinstance(settings.amplifier, HardwareSettings):
        raise InputError("`through` measures a rig. Give a hardware bench file, or --emulate.")
    first = settings.transmitter.schemes[0]
    recipe = settings.of_scheme(first)[0]
    name = replace(recipe, cfr="", dpd="").name if recipe and (recipe.cfr or recipe.dpd) else first
    changes: dict[str, Any] = {"limits": LimitSettings()}
    if name != first:
        changes["scheme"] = []
    if emulate is not None:
        backoff_db = settings.amplifier.backoff_db or LinearSettings().backoff_db
        changes["amplifier"] = LinearSettings(backoff_db=backoff_db)
    return settings.with_values("transmitter", schemes=[name]).model_copy(update=changes)


def _find_rig(
    command: str, settings: Settings, emulate: str | None, resources: ExitStack, notes: list[str]
) -> tuple[Settings, HardwareSettings | None]:
    """The rig that the settings or --emulate ask for."""
    device = settings.amplifier
    if emulate is None:
        if not isinstance(device, HardwareSettings):
            return settings, None
        if device.saturation_input_dbm is None and command in ("run", "sweep"):
            notes.append(
                "The bench gives no saturation_input_dbm, so back-off is counted from its "
                f"drive of {device.drive_dbm:g} dBm."
            )
        rig = _with_reference(device)
        return settings.with_defaults(
            "sweep", backoffs_db=gentler_steps(rig.backoff_db or 0.0)
        ), rig
    from testbench.lab.rig import emulated_rig

    if isinstance(device, HardwareSettings):
        notes.append(
            "--emulate replaced the bench's device with a Rapp amplifier, and its levels, "
            "losses and power limits with the emulated rig's. --dry-run checks your own."
        )
        known = device.saturation_input_dbm is not None
        stated_db = _with_reference(device).backoff_db if known else None
        device = RappSettings() if stated_db is None else RappSettings(backoff_db=stated_db)
    serving = emulated_rig(emulate, build_amplifier(device), seed=settings.seed)
    emulators = resources.enter_context(serving)
    settings = settings.with_defaults("system", nyquist_rate_hz=emulators.nyquist_rate_hz)
    return settings.model_copy(update={"amplifier": device}), emulators.settings


def _with_reference(rig: HardwareSettings) -> HardwareSettings:
    """State the drive as a back-off. With no saturation power, count it from the drive itself."""
    if rig.drive_dbm is None:
        return rig
    reference_dbm = rig.drive_dbm if rig.saturation_input_dbm is None else rig.saturation_input_dbm
    changes = {"saturation_input_dbm": reference_dbm, "backoff_db": reference_dbm - rig.drive_dbm}
    return rig.model_copy(update=changes | {"drive_dbm": None})


def _rig_site(
    command: str,
    settings: Settings,
    rig: HardwareSettings,
    emulate: str | None,
    file: Recorded | None,
) -> Site:
    from testbench.lab.floor import Floor
    from testbench.lab.rig import emulated_floor, open_hardware
    from testbench.runs.rig_site import RigSite

    system = build_system(settings)

    def find_floor() -> Floor:
        if emulate is None or command == "through":
            return Floor.stated(rig)
        signal: Any = file or UwOfdmTransmitter(plain(system))
        return emulated_floor(emulate, signal, settings.aclr.bandwidth_hz, settings.aclr.offset_hz)

    return RigSite(
        settings,
        command,
        lambda armed, log: open_hardware(
            rig, armed=armed, log_path=log, oversampling=system.oversampling
        ),
        find_floor,
        rig.frequency_hz,
        cabled=emulate is None,
    )


def _with_waveform(
    settings: Settings, notes: list[str]
) -> tuple[Settings, Waveform | None, Recorded | None]:
    """Settings that state what a file leaves open, and the file as read and as it will loop."""
    chosen, channels = settings.transmitter, (settings.aclr.bandwidth_hz, settings.aclr.offset_hz)
    require_channels(*channels)
    if chosen.waveform is None:
        if chosen.waveform_rate_hz or chosen.waveform_layout:
            raise InputError(
                "--rate and --layout describe a --waveform file. For the built-in transmitter, set "
                "nyquist_rate_hz in a bench file's [system]."
            )
        return settings, None, None
    rate_hz = chosen.waveform_rate_hz
    if (ours := companion_of(chosen.waveform)) and rate_hz in (None, ours.rate_hz):
        rate_hz = ours.rate_hz
        channels = channels if channels[0] else (ours.bandwidth_hz, ours.offset_hz)
    given, said = read_waveform(chosen.waveform, rate_hz, chosen.waveform_layout)
    file = Recorded.of(given, *channels, chosen.modulation)
    notes += [*said, *file.notes]
    recipes = (settings.of_scheme(name)[0] for name in chosen.schemes)
    if settings.sweep.evm_target_db is None and any(recipe and recipe.cfr for recipe in recipes):
        notes.append(
            f"Clipping spends the error that 802.11 allows {chosen.modulation.upper()}. Give your "
            "waveform's own limit by --evm-target."
        )
    settings = settings.with_values("transmitter", waveform_rate_hz=given.rate_hz)
    settings = settings.with_values(
        "aclr", bandwidth_hz=file.bandwidth_hz, offset_hz=file.offset_hz
    )
    return settings, given, file
