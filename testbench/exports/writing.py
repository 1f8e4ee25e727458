"""Writing one looping frame for a signal generator, with the companion that `demod` reads."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from instruments.errors import InputError
from instruments.formats import paths_for, write_iq
from instruments.formats.names import FilePath
from instruments.storage import refuse_existing
from instruments.waveform import Waveform
from testbench.exports.companion import companion_path, describe, max_blocks, write_companion
from testbench.kernels.randomness import random_bits
from testbench.measurements.distortion import DistortionJob
from testbench.measurements.readying import ready
from testbench.ofdm.block_format import BlockFormat
from testbench.ofdm.generators import Generator
from testbench.ofdm.reference_frame import Reference
from testbench.ofdm.system import CHANNEL_WIDTH, System
from testbench.ranges import MAX_SEED, require_between, require_whole
from testbench.roles.amplifiers import backoff_of
from testbench.roles.bench import Bench
from testbench.roles.fitted import FittedAmplifier
from testbench.roles.interfaces import Amplifier, Transmitter
from testbench.roles.stages import Dpd, stages
from testbench.roles.training import checked_transmission

DEFAULT_HEADROOM_DB = 1.0
"""Covers the peaks between samples, which are at most 0.69 dB higher at 4 times oversampling."""


MAX_CSV_SAMPLES = 4_000_000
"""More would make a text file too large to be read back."""


@dataclass(frozen=True)
class Exported:
    """The files made, and what to enter on the generator: `rate_hz`, `rms` and `crest_db`."""

    paths: tuple[Path, ...]
    reference_path: Path
    scheme: str
    blocks: int
    samples: int
    repeats: int
    """Copies of the frame in the file: 1, unless the format has a rule on length."""
    rate_hz: float
    duration_s: float
    rms: float
    peak: float
    """Of the values written, with full scale as 1."""
    crest_db: float
    bandwidth_hz: float
    offset_hz: float
    """The channels' width and spacing, for ACLR."""
    notes: tuple[str, ...]
    backoff_db: float | None = None
    """The drive that a predistorted waveform must be played at. It alone has the fields below."""
    input_rms: float | None = None
    """The same in the unit of a model's input record."""
    drive: str | None = None
    """The same in words."""
    expected_aclr_db: float | None = None
    expected_evm_db: float | None = None
    """Of this very frame: a few peaks set the ACLR, so another frame's can be decibels away."""


def export_waveform(
    path: FilePath,
    transmitter: Transmitter,
    *,
    blocks: int,
    seed: int,
    scheme: str = "",
    headroom_db: float = DEFAULT_HEADROOM_DB,
    center_hz: float | None = None,
    rate_hz: float | None = None,
    overwrite: bool = False,
    amplifier: Amplifier | None = None,
) -> Exported:
    """Write exactly `blocks` blocks in the format that the extension names.

    `rate_hz` puts the same samples on another clock, so the bandwidth scales with it. `scheme` is
    a label. Every scheme gets the same bits from the same `seed`. A predistorting transmitter
    learns on `amplifier`, at its own back-off.
    """
    format = transmitter.format if rate_hz is None else _at_rate(transmitter.format, rate_hz)
    system, targets = format.system, [*paths_for(path), companion_path(path)]
    require_whole("blocks", blocks, 1, max_blocks(format))
    require_whole("seed", seed, 0, MAX_SEED)
    if targets[0].suffix.lower() == ".csv":
        limit = MAX_CSV_SAMPLES // format.samples_per_block
        require_whole("blocks in a .csv file", blocks, 1, limit)
    try:
        for target in targets:
            refuse_existing(target, overwrite)
        fresh = [target for target in targets if not target.exists()]
    except OSError as error:
        raise InputError(f"Cannot write {error.filename}: {error.strerror}.") from error

    bits = random_bits(seed, blocks, format.bits_per_block)
    transmitter, drive, said = _predistorted(transmitter, amplifier, system.rate_hz, blocks, seed)
    sent = checked_transmission(transmitter, bits)
    undisclosed = getattr(stages(transmitter)[0], "undisclosed", None)
    reference = Reference(format, bits, sent.rotations, scheme, undisclosed and undisclosed.table)
    ideal = reference.waveform()
    if _differs(sent.waveform, ideal):
        reference = replace(reference, played=sent.waveform.samples, predistorted=bool(drive))
    if isinstance(transmitter, Dpd):
        before = transmitter.transmitter.transmit(bits).waveform
        reference = replace(reference, predistorted_only=not _differs(before, ideal))
    body = describe(reference, int(seed))
    written = write_iq(
        path,
        Waveform(sent.waveform.samples, system.rate_hz),
        headroom_db=headroom_db,
        center_hz=center_hz,
        comment=f"uwofdm-testbench {scheme or 'frame'}, {blocks} blocks, seed {seed}",
        overwrite=overwrite,
    )
    try:
        write_companion(path, body, overwrite=overwrite)
    except BaseException:
        for target in fresh:
            with suppress(OSError):
                target.unlink()
        raise
    return Exported(
        paths=written.paths,
        reference_path=targets[-1],
        scheme=scheme,
        blocks=int(blocks),
        samples=written.samples,
        repeats=written.repeats,
        rate_hz=written.rate_hz,
        duration_s=written.samples / written.rate_hz,
        rms=written.rms,
        peak=written.peak,
        crest_db=written.crest_db,
        bandwidth_hz=CHANNEL_WIDTH * system.nyquist_rate_hz,
        offset_hz=system.nyquist_rate_hz,
        notes=(*_notes(format, headroom_db), *said),
        **drive,
    )


def _at_rate(format: BlockFormat, rate_hz: float) -> BlockFormat:
    require_between("The sample rate, in Hz,", rate_hz, 1e3, 1e12)
    old = format.system
    system = System(
        old.carriers,
        old.guard,
        old.redundancy,
        old.zero_carriers,
        rate_hz / old.oversampling,
        old.oversampling,
    )
    return replace(format, generator=Generator(system, format.generator.matrix))


@dataclass(frozen=True)
class _OnClock:
    """An amplifier that takes the same samples at the file's rate."""

    amplifier: Amplifier
    rate_hz: float

    @property
    def backoff_db(self) -> float:
        return backoff_of(self.amplifier)

    def amplify(self, waveform: Waveform) -> Waveform:
        output = self.amplifier.amplify(Waveform(waveform.samples, self.rate_hz))
        return replace(output, rate_hz=waveform.rate_hz)


class _OneFrame(DistortionJob):
    @property
    def frame_blocks(self) -> int:
        return self.blocks


def _predistorted(
    transmitter: Transmitter, amplifier: Amplifier | None, rate_hz: float, blocks: int, seed: int
) -> tuple[Transmitter, dict[str, Any], tuple[str, ...]]:
    """The transmitter as learned for an amplifier, what to play it at, and what to warn of."""
    if not isinstance(transmitter, Dpd):
        return transmitter, {}, ()
    if amplifier is None:
        raise InputError("A predistorted waveform is made for one amplifier. Give `amplifier`.")
    on_clock = (
        amplifier if rate_hz == transmitter.format.system.rate_hz else _OnClock(amplifier, rate_hz)
    )
    bench = ready(Bench(transmitter, on_clock))
    found, backoff_db = _OneFrame.of(bench, blocks, seed).run(None)[0], backoff_of(amplifier)
    drive = f"a mean input power {backoff_db:.2f} dB below the amplifier's back-off reference"
    figures = {
        "backoff_db": backoff_db,
        "expected_aclr_db": found.spectrum.worst.value,
        "expected_evm_db": found.evm.value,
    }
    if isinstance(amplifier, FittedAmplifier):
        figures["input_rms"] = rms = amplifier.model.largest_input * 10 ** (-backoff_db / 20)
        drive = (
            f"a mean input power {backoff_db:.2f} dB below the largest in the model's records: "
            f"{amplifier.model.backoff_db - backoff_db:+.2f} dB from their mean, or an RMS of "
            f"{rms:.4g} in their unit"
        )
    note = f"This waveform is predistorted for one drive, and is wrong at any other: {drive}."
    return bench.transmitter, figures | {"drive": drive}, (note, *found.conditions.notes)


def _differs(sent: Waveform, ideal: Waveform) -> bool:
    """By more than a gain."""
    gain = np.float32(math.sqrt(sent.mean_power / ideal.mean_power))
    return Waveform(sent.stream - gain * ideal.stream, 1).mean_power > 1e-8 * sent.mean_power


def _notes(format: BlockFormat, headroom_db: float) -> tuple[str, ...]:
    notes = []
    if format.shaping == "block":
        notes.append(
            "Block shaping leaks into the adjacent channels by itself, which hides an amplifier's "
            "leakage. Use filtered shaping for ACLR."
        )
    # Bernstein's inequality bounds a band-limited signal between its samples.
    if math.cos(math.pi / 2 / format.system.oversampling) < 10 ** (-headroom_db / 20):
        notes.append(
            f"Peaks between the samples may exceed the {headroom_db:g} dB of headroom and clip in "
            "the generator's interpolator. Raise --headroom, or scale down on the generator."
        )
    return tuple(notes)
