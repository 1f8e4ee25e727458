"""The command that writes a waveform for a signal generator."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from instruments.errors import InputError
from testbench.cli import options as o
from testbench.cli.output import hertz, print_fields, print_json, print_notes, shown

_BLOCKS = 400


def export(
    file: Annotated[
        Path,
        o.argument(
            "FILE",
            "The extension picks the format: .wv, .bin (Keysight ARB), .iq.tar, .sigmf-meta, "
            ".sigmf, .mat, .cf32, .csv or .npy.",
        ),
    ],
    bench: o.Bench = None,
    scheme: Annotated[
        str | None, o.option("NAME", "One scheme. Default: the bench's first, which is none.")
    ] = None,
    modulation: o.Modulation = None,
    shaping: o.Shaping = None,
    generator: o.Generator = None,
    side_information: o.SideInformation = None,
    evm_target: o.EvmTarget = None,
    clip_level: o.ClipLevel = None,
    amplifier: o.Amplifier = None,
    backoff: o.Backoff = None,
    blocks: Annotated[int, o.option("N", f"Default: {_BLOCKS}.")] = _BLOCKS,
    seed: o.Seed = None,
    rate: Annotated[
        float | None, o.option("HZ", "The file's sample rate. The bandwidth scales with it.")
    ] = None,
    headroom: Annotated[float, o.option("DB", "The peak below full scale. Default: 1.")] = 1.0,
    center: Annotated[float | None, o.option("HZ", "A carrier frequency to tag it with.")] = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Write a looping waveform for a signal generator."""
    given = dict(locals())
    from testbench.exports.writing import export_waveform
    from testbench.lab.rig_settings import HardwareSettings
    from testbench.roles.stages import Dpd
    from testbench.settings.assembly import build_amplifier, build_transmitter
    from testbench.settings.bench_file import OPTION_KEYS, load_settings

    shared = given.keys() & {*OPTION_KEYS, "amplifier"} - {"blocks", "rate"}
    settings = load_settings(bench, {key: given[key] for key in shared})
    if settings.transmitter.waveform:
        raise InputError("`export` writes our own schemes. Remove `waveform` from the bench file.")
    name, *others = settings.transmitter.schemes
    if others and scheme is not None:
        raise InputError(
            "A file holds one scheme. Give --scheme one name, and export once for each."
        )
    transmitter, device = build_transmitter(settings, name), None
    if isinstance(transmitter, Dpd):
        if isinstance(settings.amplifier, HardwareSettings):
            raise InputError(
                "An export is predistorted for a model, not through instruments. Give a run's "
                "captures to `testbench fit`, and pass the model as --amplifier."
            )
        device = build_amplifier(settings.amplifier)
    done = export_waveform(
        file,
        transmitter,
        amplifier=device,
        blocks=blocks,
        seed=settings.seed,
        scheme=name,
        headroom_db=headroom,
        center_hz=center,
        rate_hz=rate,
        overwrite=overwrite,
    )
    print_notes(done.notes)
    if as_json:
        print_json(asdict(done))
        return
    repeats = f", repeated {done.repeats} times" if done.repeats > 1 else ""
    print_fields(
        {
            "Wrote": ", ".join(map(str, done.paths)),
            "For demod": f"{done.reference_path} (keep it beside the waveform)",
            "Waveform": f"{name}, {done.blocks:,} blocks{repeats}, {done.samples:,} samples",
            "Channels": f"{hertz(done.bandwidth_hz)} wide, {hertz(done.offset_hz)} apart",
        }
    )
    print("\nEnter on the generator:")
    print_fields(
        {
            "Sample rate": hertz(done.rate_hz, "S/s"),
            "RMS": f"{done.rms:.6f} of full scale",
            "Crest factor": f"{done.crest_db:.2f} dB (peak envelope power = level + this)",
            "Drive": done.drive,
            "Expect": shown(
                done.expected_aclr_db, f"{{:.1f}} dB ACLR, {done.expected_evm_db or 0:.1f} dB EVM"
            ),
        }
    )
