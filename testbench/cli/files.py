"""Commands on waveform files and recordings."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from testbench.cli import options as o
from testbench.cli.output import hertz, print_fields, print_json, print_notes, shown

if TYPE_CHECKING:
    from instruments.formats import Recording, Trace

    Item = TypeVar("Item", bound=Recording | Trace)


def with_known_rate(item: "Item", path: Path) -> "Item":
    """Give one of our own files the rate in its companion, if its format holds none."""
    from instruments.formats import Recording
    from testbench.exports.companion import companion_of

    if isinstance(item, Recording) and item.rate_hz is None and (companion := companion_of(path)):
        note = f"The sample rate comes from {companion.path.name}."
        return replace(item, rate_hz=companion.rate_hz, notes=(*item.notes, note))
    return item


def inspect(
    file: Annotated[Path, o.argument("FILE", "An I/Q file, FILE:NAME, I,Q or a swept trace.")],
    rate: o.Rate = None,
    bandwidth: o.Bandwidth = None,
    offset: o.Offset = None,
    layout: o.Layout = None,
    plot: Annotated[Path | None, o.option("FILE", "Draw it, as .png, .svg or .pdf.")] = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Measure the length, rate, power, PAPR and ACLR of any I/Q file or trace."""
    from instruments.formats import read_file
    from testbench.exports.companion import companion_of
    from testbench.measurements.inspection import inspect_recording

    item = with_known_rate(read_file(file, rate_hz=rate, layout=layout), file)
    ours = companion_of(file) if rate is None and offset is None else None
    if ours and bandwidth in (None, ours.bandwidth_hz) and ours.rate_hz >= 3 * ours.offset_hz:
        bandwidth, offset = ours.bandwidth_hz, ours.offset_hz
    found = inspect_recording(item, bandwidth_hz=bandwidth, offset_hz=offset)
    if plot:
        from testbench.reports.inspection_plot import plot_inspection

        plot_inspection(
            item,
            plot,
            bandwidth_hz=bandwidth,
            offset_hz=offset,
            overwrite=overwrite,
            title=file.name,
        )
    print_notes(found.notes)
    if as_json:
        print_json(asdict(found))
        return
    print_fields(
        {
            "Format": found.format,
            "Points" if found.points else "Samples": f"{found.samples:,}",
            "Skipped": shown(found.skipped_samples or None, "{:,} samples"),
            "Sample rate": hertz(found.rate_hz, "S/s"),
            "Duration": shown(found.duration_s, "{:.6g} s"),
            "Centre": hertz(found.center_hz),
            "Span": hertz(found.span_hz),
            "RBW": hertz(found.rbw_hz),
            "RMS": shown(found.rms, "{:.7g}"),
            "Peak": None if found.points else shown(found.peak, "{:.7g}"),
            "Scale": found.scale,
            "Power": shown(found.power_dbm, "{:.2f} dBm"),
            "Highest point": f"{found.peak:.2f} {found.scale} at {hertz(found.peak_hz)}"
            if found.points
            else None,
            "PAPR": shown(found.papr_db, "{:.2f} dB"),
            "Channels": shown(
                bandwidth, f"{hertz(bandwidth)} wide, {hertz(found.offset_hz)} apart"
            ),
            "Channel power": shown(found.channel_power_dbm, "{:.2f} dBm"),
            "ACLR lower": shown(found.aclr_lower_db, "{:.2f} dB"),
            "ACLR upper": shown(found.aclr_upper_db, "{:.2f} dB"),
            "Plot": str(plot) if plot else None,
        }
    )


def demod(
    capture: Annotated[Path, o.argument("CAPTURE", "A recording of the exported waveform.")],
    reference: Annotated[Path, o.option("FILE", "The file that `export` wrote.")],
    rate: o.Rate = None,
    layout: o.Layout = None,
    receiver: o.Receiver = None,
    bandwidth: o.Bandwidth = None,
    offset: o.Offset = None,
    as_json: o.Json = False,
) -> None:
    """Measure BER and EVM in a recording of an exported waveform."""
    from instruments.formats import read_iq
    from testbench.exports.companion import load_reference
    from testbench.measurements.demodulation import demodulate
    from testbench.reports import wording
    from testbench.settings.assembly import build_receiver
    from testbench.settings.bench_file import load_settings

    detector = build_receiver(load_settings(None, {"receiver": receiver}))
    known = load_reference(reference)
    recording = with_known_rate(read_iq(capture, rate_hz=rate, layout=layout), capture)
    found = demodulate(
        recording.waveform(), known, receiver=detector, bandwidth_hz=bandwidth, offset_hz=offset
    )
    row = asdict(found) | {"notes": [*recording.notes, *found.notes], "origin": "recording"}
    print_notes(row["notes"])
    if as_json:
        print_json(row)
        return
    bounds = f"{wording.rate(found.ber_low)} to {wording.rate(found.ber_high)}"
    evm_interval = None
    if found.evm_low_db is not None and found.evm_high_db is not None:
        evm_interval = found.evm_low_db, found.evm_high_db
    print_fields(
        {
            "Errors": f"{found.errors:,} in {found.bits:,} bits, {found.blocks:,} blocks",
            "BER": f"{wording.rate(found.ber)} (95%: {bounds})"
            if found.ber
            else f"< {wording.rate(found.ber_high)} (95% bound)",
            "EVM": f"{wording.decibel(found.evm_db, evm_interval)} dB",
            "Carrier offset": f"{found.cfo_hz:.1f} Hz",
            "Clock offset": f"{found.clock_ppm:.2f} ppm",
            "Skipped": shown(found.skipped_samples or None, "{:,} samples"),
            "I/Q image": shown(found.image_dbc, "{:.1f} dBc"),
            "ACLR lower": shown(found.aclr_lower_db, "{:.2f} dB"),
            "ACLR upper": shown(found.aclr_upper_db, "{:.2f} dB"),
        }
    )
