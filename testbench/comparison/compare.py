"""`compare`: a run of objects instead of a bench file."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from instruments.errors import InputError
from testbench.comparison.result import Comparison
from testbench.comparison.running import carry_out
from testbench.lab.amplifier import HardwareAmplifier
from testbench.measurements.chain import Chain
from testbench.measurements.mask import is_named
from testbench.measurements.runner import Runner
from testbench.ofdm.block_format import BlockFormat
from testbench.ranges import Default, require_channels
from testbench.roles.amplifiers import RappAmplifier, backoff_of
from testbench.roles.bench import Bench
from testbench.roles.channels import RayleighChannel
from testbench.roles.contracts import is_ours
from testbench.roles.interfaces import Amplifier, Channel, Receiver, Transmitter
from testbench.roles.receivers import BlueReceiver
from testbench.roles.stages import aimed, stages
from testbench.runs.measuring import Progress
from testbench.runs.plan import Plan
from testbench.runs.preparing import with_default_steps
from testbench.runs.results import MEASUREMENTS
from testbench.runs.site import Site
from testbench.settings.assembly import build_transmitter
from testbench.settings.defaults import gentler_steps, resolve
from testbench.settings.describing import describe_part, with_schemes
from testbench.settings.explaining import explain, nearest
from testbench.settings.inputs import Inputs, anchored
from testbench.settings.schemes import built_in, require_names, unknown
from testbench.settings.sections import Settings

_SECTIONS = {
    "": "title seed",
    "aclr": "bandwidth_hz offset_hz mask",
    "ber": "ebn0_db method precision max_blocks min_ber",
    "sweep": "aclr_target_db evm_target_db link_ber backoffs_db",
}
_HOMES = {name: [section] for section, names in _SECTIONS.items() for name in names.split()}
_HOMES["blocks"] = list(MEASUREMENTS)


def compare(
    transmitters: Mapping[str, Transmitter | str],
    amplifier: Amplifier | None = None,
    channel: Channel | None = None,
    receiver: Receiver | None = None,
    *,
    measurements: Sequence[str] = MEASUREMENTS,
    progress: Progress | None = None,
    runner: Runner | None = None,
    **options: Any,
) -> Comparison:
    """Measure named transmitters, or built-in schemes, on one bench, as `testbench run` does.

    `options` are keys of the bench file, such as `blocks`, `seed`, `ebn0_db` or `aclr_target_db`.
    `progress` is called with the step in hand and the share done.
    """
    if not (isinstance(transmitters, Mapping) and transmitters):
        raise InputError('Give the transmitters by name, as in compare({"mine": transmitter}).')
    require_names(list(transmitters))
    kinds = _kinds(measurements)
    objects = [
        Bench(made).transmitter for made in transmitters.values() if not isinstance(made, str)
    ]
    if not all(isinstance(made.format, BlockFormat) for made in objects):
        raise InputError("A transmitter's `format` must be taken from one of ours.")
    taps = min([Default.TAPS, *(made.format.system.guard for made in objects)])
    parts = Bench(
        amplifier=RappAmplifier() if amplifier is None else amplifier,
        channel=RayleighChannel(taps) if channel is None else channel,
        receiver=BlueReceiver() if receiver is None else receiver,
    )
    settings, inputs = _settings(parts, objects[0].format if objects else None, options)
    on_rig = isinstance(parts.amplifier, HardwareAmplifier)
    settings = resolve(settings, on_rig=on_rig, stop_curves=True)
    made = {name: _transmitter(settings, given) for name, given in transmitters.items()}
    settings = with_schemes(settings, made)
    benches = {name: replace(parts, transmitter=each) for name, each in made.items()}
    notes = []
    if on_rig and getattr(parts.amplifier, "backoff_db", None) is None and "sweep" in kinds:
        kinds = tuple(kind for kind in kinds if kind != "sweep")
        notes.append("There is no sweep, since the amplifier has no saturation_input_dbm.")
    if "sweep" in kinds and (on_rig or _is_real(next(iter(benches.values())))):
        steps = gentler_steps(backoff_of(parts.amplifier))
        settings = settings.with_defaults("sweep", backoffs_db=steps)
    settings = with_default_steps(settings, benches)
    site = _site(settings, parts.amplifier) if kinds != ("papr",) else Site()
    command = kinds[0] if len(kinds) == 1 else "run"
    plan = Plan(command, settings, benches, kinds, site, inputs, notes=notes)
    plan.notes += site.plan(benches, kinds)
    report = progress or (lambda step, share: None)
    found = carry_out(plan, runner or Runner(), report)
    report("done", 1.0)
    return found


def _kinds(measurements: Sequence[str]) -> tuple[str, ...]:
    wanted = {measurements} if isinstance(measurements, str) else set(measurements)
    if not wanted or wanted - set(MEASUREMENTS):
        raise InputError(f"measurements must be some of {MEASUREMENTS}, not {measurements!r}.")
    return tuple(kind for kind in MEASUREMENTS if kind in wanted)


def _settings(
    parts: Bench, format: BlockFormat | None, options: dict[str, Any]
) -> tuple[Settings, Inputs]:
    table: dict[str, Any] = {section: {} for section in MEASUREMENTS}
    sources = {}
    for name, value in options.items():
        if name not in _HOMES:
            raise InputError(
                f"compare has no option {name!r}. The nearest is {nearest(name, list(_HOMES))!r}."
            )
        if isinstance(value, range | tuple | np.ndarray | np.generic):
            value = np.asarray(value).tolist()
        if name == "mask" and isinstance(value, str | Path) and not is_named(value):
            value = anchored(str(value), Path())
        for section in _HOMES[name] if value is not None else ():
            (table[section] if section else table)[name] = value
            sources[f"{section}.{name}".lstrip(".")] = name
    inputs = Inputs.of(table)
    table |= {
        role: describe_part(getattr(parts, role), inputs)
        for role in ("amplifier", "channel", "receiver")
    }
    if format:
        table["system"] = asdict(format.system)
        table["transmitter"] = {"modulation": format.constellation.name, "shaping": format.shaping}
    try:
        settings = Settings.model_validate(table)
    except ValidationError as error:
        raise InputError(explain(error, table, None, sources)) from error
    require_channels(settings.aclr.bandwidth_hz, settings.aclr.offset_hz)
    return settings, inputs


def _transmitter(settings: Settings, given: Transmitter | str) -> Transmitter:
    if not isinstance(given, str):
        return aimed(given, settings.sweep.evm_target_db, settings.aclr.bandwidth_hz)
    if (name := built_in(given)) is None:
        raise InputError(f"compare was given {unknown(given)}")
    return build_transmitter(settings, name)


def _is_real(bench: Bench) -> bool:
    """Whether a user's own amplifier says that it is more than a simulation."""
    if is_ours(bench.amplifier):
        return False
    plain = replace(bench, transmitter=stages(bench.transmitter)[0])
    return Chain.of(plain, 16, 0).frame(0).output.origin != "simulation"


def _site(settings: Settings, amplifier: Amplifier) -> Site:
    if not isinstance(amplifier, HardwareAmplifier):
        return Site()
    from testbench.runs.rig_site import RigSite

    return RigSite(
        settings, "run", lambda armed, log: nullcontext(amplifier), lambda: amplifier.floor
    )
