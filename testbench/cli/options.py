"""Options, which mean the same in every command. The settings check their values."""

from pathlib import Path
from typing import Annotated, Any

import typer

from instruments.errors import InputError


def option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


def flag(name: str, help: str) -> Any:
    return typer.Option(name, help=help)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False)


BenchArgument = Annotated[Path | None, argument("[BENCH.toml]", "A bench file.")]
Bench = Annotated[Path | None, option("FILE", "A bench file. Options override it.", "--bench")]
Scheme = Annotated[
    str | None,
    option(
        "A,B",
        "[prp|tuned|systematic|cp-ofdm][-slm|-pts][-cfr][-dpd], none, or a bench file's own. "
        "Default: none,slm,pts,prp,prp-slm,prp-pts.",
    ),
]
Modulation = Annotated[str | None, option("NAME", "16qam (default), qpsk, 64qam or 256qam.")]
Shaping = Annotated[
    str | None, option("NAME", "filtered, or the paper's block (the default for papr and paper).")
]
Generator = Annotated[Path | None, option("FILE", "A file from `design`, for the tuned schemes.")]
Amplifier = Annotated[
    str | None, option("NAME", "rapp (default), linear, dpa-200mhz, apa-200mhz, or a model file.")
]
Backoff = Annotated[
    float | None, option("DB", "Reference input power over mean input power. Rapp's default: 5.")
]
Channel = Annotated[str | None, option("NAME", "rayleigh (default), awgn or ideal.")]
Receiver = Annotated[str | None, option("NAME", "blue (default) or lmmse.")]
Ebn0 = Annotated[str | None, option("A,B", "Eb/N0 values in dB.")]
Method = Annotated[str | None, option("NAME", "count (default) or semi-analytic.")]
Precision = Annotated[
    float | None, option("SHARE", "A BER point stops at this relative 95% interval. Default: 0.1.")
]
MaxBlocks = Annotated[int | None, option("N", "A BER point stops here at the latest.")]
AclrTarget = Annotated[float | None, option("DB", "The ACLR that the sweep seeks. Default: 40.")]
MinBer = Annotated[
    float | None, option("BER", "A curve stops below this. Default: 1e-4 for run, otherwise 0.")
]
EvmTarget = Annotated[
    float | None,
    option("DB", "The EVM that the sweep allows, and -cfr spends. Its default: 802.11's."),
]
LinkBer = Annotated[float | None, option("BER", "Where link gain is taken. Default: 1e-3.")]
ClipLevel = Annotated[
    float | None, option("DB", "Clip here, over the mean power, whatever the EVM.")
]
SideInformation = Annotated[
    str | None,
    option("NAME", "ideal (default), or detected: the receiver finds the SLM or PTS choice."),
]
Bandwidth = Annotated[float | None, option("HZ", "Channel width, for ACLR.")]
Offset = Annotated[float | None, option("HZ", "Channel spacing. Default: the bandwidth.")]
Mask = Annotated[str | None, option("NAME_OR_FILE", "802.11a, or a table of offset and level.")]
Waveform = Annotated[
    str | None,
    option("FILE", "Your own I/Q file as the signal. Its schemes: none, cfr, dpd, cfr-dpd."),
]
Backoffs = Annotated[str | None, option("A,B", "The sweep's back-offs in dB.")]
Blocks = Annotated[int | None, option("N", "Fix the blocks for each scheme and point.")]
Seed = Annotated[int | None, option("N", "Seed of the bits, channels and noise. Default: 0.")]
Workers = Annotated[int, option("N", "Processes to simulate in. The figures stay the same.")]
Scheduler = Annotated[str | None, option("ADDRESS", "Simulate on this Dask cluster.")]
Emulate = Annotated[
    str | None,
    option(
        "RIG",
        "Measure --amplifier through emulated instruments: pluto, keysight, exa or rs. Add "
        "-impaired for a real rig's faults.",
    ),
]
Arm = Annotated[bool, flag("--arm", "Let real instruments transmit, without asking.")]
DryRun = Annotated[bool, flag("--dry-run", "Print the planned levels. Touch no instrument.")]
Resume = Annotated[bool, flag("--resume", "Continue the unfinished run in --out.")]
Json = Annotated[bool, flag("--json", "Print one JSON object on standard output.")]
Overwrite = Annotated[bool, flag("--overwrite", "Replace an existing file.")]
Rate = Annotated[float | None, option("HZ", "Sample rate, if the file holds none or a wrong one.")]
Layout = Annotated[
    str | None,
    option(
        "NAME",
        "What a file leaves open: the sample type (cu8, cs8, cs16, cs16-be, cf32), the order "
        "(interleaved, blocks, iq, qi, real) or a trace's unit (hz, khz, mhz, ghz).",
    ),
]


def one_bench(positional: Path | None, named: Path | None) -> Path | None:
    if positional and named and positional != named:
        raise InputError(f"Two bench files were given, {positional} and {named}. Give one.")
    return positional or named
