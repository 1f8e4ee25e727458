"""The `fit` command: an amplifier model from what was recorded of a real one."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from instruments.errors import InputError
from testbench.cli import options as o
from testbench.cli.files import with_known_rate
from testbench.cli.output import hertz, print_fields, print_json, print_notes, progress, shown

if TYPE_CHECKING:
    from instruments.formats.sweeps import Sweep
    from instruments.waveform import Waveform


def fit(
    sent: Annotated[
        Path,
        o.argument(
            "INPUT",
            "A record of the amplifier's input: FILE, FILE:NAME, or I,Q for two files. "
            "Alone, a file that holds both records, or a power sweep.",
        ),
    ],
    out: Annotated[Path, o.option("MODEL.json", "The model file to write.")],
    received: Annotated[Path | None, o.argument("[OUTPUT]", "A record of its output.")] = None,
    rate: o.Rate = None,
    output_rate: Annotated[
        float | None, o.option("HZ", "The output record's rate, if it is not --rate.")
    ] = None,
    check: Annotated[
        tuple[Path, Path] | None, o.option("INPUT OUTPUT", "Other records to score the model on.")
    ] = None,
    layout: o.Layout = None,
    frequency: Annotated[
        float | None, o.option("HZ", "Which frequency of a power sweep to take.")
    ] = None,
    curve: Annotated[
        int | None, o.option("N", "Which of its curves at that frequency. Default: 1.")
    ] = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Fit an amplifier model to records of its input and output, or to a power sweep."""
    from instruments.formats.names import exists, parts
    from instruments.storage import refuse_existing

    for given in filter(None, (sent, received, *(check or ()))):
        for path, _ in parts(given):
            if out.exists() and exists(path) and out.samefile(path):
                raise InputError(f"--out would replace the record {path}. Choose another name.")
    refuse_existing(out, overwrite)
    if output_rate is not None and not 1e-30 <= output_rate <= 1e30:
        raise InputError(f"--output-rate must be a positive number of Hz, not {output_rate}.")
    notes: list[str] = []
    found = (sent, received) if received else _contents(sent, notes)
    if isinstance(found, list):
        _note_unused(notes, rate=rate, output_rate=output_rate, check=check, layout=layout)
        _fit_sweep(found, sent, frequency, curve, out, notes, overwrite, as_json)
    else:
        _note_unused(notes, frequency=frequency, curve=curve)
        paths = [*found, *(check or ())]
        rates = [rate, output_rate or rate] * (len(paths) // 2)
        records = [_record(*pair, layout, notes) for pair in zip(paths, rates, strict=True)]
        _fit_records(records, found, out, notes, overwrite, as_json)
    if not as_json:
        print(f"Wrote {out}. Next: testbench run --amplifier {out}")


def _note_unused(notes: list[str], **options: object) -> None:
    unused = (name.replace("_", "-") for name, value in options.items() if value is not None)
    notes += [f"--{name} does not apply to this kind of fit and was not used." for name in unused]


def _contents(file: Path, notes: list[str]) -> "list[Sweep] | tuple[Path, Path]":
    """A file's power sweeps, or the arguments that name its input and output."""
    from instruments.formats import read_iq
    from instruments.formats.names import parts
    from instruments.formats.reading import read_contents
    from testbench.models.records import pick_records

    (path, name), *second_half = parts(file)
    contents = {} if second_half else read_contents(path, name)
    if isinstance(contents, list):
        return contents
    if not contents:
        read_iq(file)  # which says so if it is a trace, or no signal at all
    try:
        *names, why = pick_records(contents, name, lambda n: read_iq(f"{path}:{n}").samples)
    except InputError as error:
        raise InputError(f"{file}: {error}".replace(" FILE:", f" {path}:")) from error
    sent, received = (Path(f"{path}:{name}") for name in names)
    notes.append(
        f"The input is {sent.name} and the output is {received.name}, by {why}. "
        "To choose otherwise, give the two as INPUT OUTPUT."
    )
    return sent, received


def _record(path: Path, rate_hz: float | None, layout: str | None, notes: list[str]) -> "Waveform":
    from instruments.formats import fields, read_iq

    recording = with_known_rate(read_iq(path, rate_hz=rate_hz, layout=layout), path)
    if fields.REAL_NOTE in recording.notes:
        raise InputError(
            f"{path} holds real samples, and a model of I alone is wrong by several dB. Give I "
            "and Q with a comma between them, as in i.txt,q.txt, and leave out --layout real."
        )
    notes.extend(type(note)(f"{path.name}: {note}") for note in recording.notes)
    try:
        return recording.waveform()
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _fit_records(
    records: "list[Waveform]",
    paths: tuple[Path, Path],
    out: Path,
    notes: list[str],
    overwrite: bool,
    as_json: bool,
) -> None:
    from instruments.formats.recording import Doubt
    from testbench.models.fitting import fit_amplifier

    sent, received, *others = records
    check = (others[0], others[1]) if others else None
    try:
        with progress() as report:
            done = fit_amplifier(
                sent, received, check=check, progress=lambda share: report("fitting", share)
            )
    except InputError as error:
        print_notes(notes)  # how the files were read may be the cause
        if "--rate" in str(error):
            error.add_note("--rate sets both records' rate, and --output-rate the output's alone.")
        raise
    model = replace(
        done.model,
        description=f"Fitted to {paths[0].name} and {paths[1].name}.",
        notes=(*(str(note) for note in notes if isinstance(note, Doubt)), *done.model.notes),
    )
    model.save(out, overwrite=overwrite)
    notes += done.notes
    print_notes(notes)
    if as_json:
        figures = {key: value for key, value in vars(done).items() if key != "model"}
        limits = {key: getattr(model, key) for key in ("rate_hz", "band_hz", "backoff_db", "terms")}
        files = {"input": paths[0], "output": paths[1], "model": out}
        print_json(figures | limits | files | {"notes": notes})
        return
    scored = "of the check records" if check else "kept out of the fit"
    print_fields(
        {
            "Input": f"{paths[0]}, at {hertz(sent.rate_hz, 'S/s')}",
            "Output": f"{paths[1]}, at {hertz(received.rate_hz, 'S/s')}",
            "NMSE": f"{done.nmse_db:.2f} dB on {done.scored_samples:,} samples {scored}",
            "A plain gain": f"{done.plain_gain_nmse_db:.2f} dB",
            "Model": f"{model.terms} terms, from {done.fitted_samples:,} samples",
            "Output's delay": f"{done.delay_samples:.2f} samples",
            "Band": " to ".join(f"{hertz(round(edge, -3))}" for edge in model.band_hz),
            "Back-off": f"{model.backoff_db:.2f} dB in the records",
        }
    )


def _fit_sweep(
    sweeps: "list[Sweep]",
    file: Path,
    frequency_hz: float | None,
    curve: int | None,
    out: Path,
    notes: list[str],
    overwrite: bool,
    as_json: bool,
) -> None:
    from testbench.models.memoryless import fit_sweep, pick_sweep

    try:
        sweep, choice = pick_sweep(sweeps, frequency_hz, curve)
        done = fit_sweep(sweep)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    where = f" at {hertz(sweep.frequency_hz)}" if sweep.frequency_hz else ""
    where += f", curve {curve}" if curve else ""
    model = replace(done.model, description=f"Fitted to the power sweep {file.name}{where}.")
    model.save(out, overwrite=overwrite)
    notes += dict.fromkeys((*sweep.notes, *choice, *model.notes))
    print_notes(notes)
    if as_json:
        figures = {key: value for key, value in vars(done).items() if key != "model"}
        limits = {key: getattr(model, key) for key in ("backoff_db", "terms", "nmse_db")}
        given = {"input": file, "frequency_hz": sweep.frequency_hz, "model": out, "notes": notes}
        print_json(figures | limits | given)
        return
    p1db = shown(done.input_p1db_dbm, f"{done.output_p1db_dbm or 0:.2f} dBm out, {{:.2f}} dBm in")
    print_fields(
        {
            "Power sweep": f"{done.points} points of {sweep.settings[0]}{where}",
            "Gain": f"{done.gain_db:.2f} dB at low drive",
            "P1dB": p1db or "not reached",
            "Saturation": f"{done.saturation_dbm:.2f} dBm, the largest output in the sweep",
            "Model": f"{model.terms} terms, no memory, {done.error_db:.2f} dB RMS off the points",
            "Back-off": f"counts from {done.largest_input_dbm:.2f} dBm in; "
            f"the default is {model.backoff_db:g} dB",
        }
    )
