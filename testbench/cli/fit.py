"""The `fit` command: an amplifier model from what was recorded of a real one."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from instruments.errors import InputError
from testbench.cli import options as o
from testbench.cli.files import with_known_rate
from testbench.cli.output import (
    hertz,
    print_fields,
    print_json,
    print_notes,
    progress,
)


def fit(
    sent: Annotated[Path, o.argument("INPUT", "A record of the amplifier's input.")],
    received: Annotated[Path, o.argument("OUTPUT", "A record of its output.")],
    out: Annotated[Path, o.option("MODEL.json", "The model file to write.")],
    rate: o.Rate = None,
    check: Annotated[
        tuple[Path, Path] | None, o.option("INPUT OUTPUT", "Other records to score the model on.")
    ] = None,
    layout: o.Layout = None,
    overwrite: o.Overwrite = False,
    as_json: o.Json = False,
) -> None:
    """Fit an amplifier model to records of its input and output, in any I/Q format."""
    from instruments.formats import read_iq
    from instruments.storage import refuse_existing
    from instruments.waveform import Waveform
    from testbench.models.fitting import fit_amplifier

    notes: list[str] = []

    def read(path: Path) -> Waveform:
        if out.exists() and path.exists() and out.samefile(path):
            raise InputError(f"--out would replace the record {path}. Choose another name.")
        recording = with_known_rate(read_iq(path, rate_hz=rate, layout=layout), path)
        notes.extend(f"{path.name}: {note}" for note in recording.notes)
        try:
            return recording.waveform()
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    refuse_existing(out, overwrite)
    records = read(sent), read(received)
    others = (read(check[0]), read(check[1])) if check else None
    with progress() as report:
        done = fit_amplifier(
            *records, check=others, progress=lambda share: report("fitting", share)
        )
    model = replace(done.model, description=f"Fitted to {sent.name} and {received.name}.")
    model.save(out, overwrite=overwrite)
    notes += done.notes
    print_notes(notes)
    if as_json:
        figures = {key: value for key, value in vars(done).items() if key != "model"}
        limits = {key: getattr(model, key) for key in ("rate_hz", "band_hz", "backoff_db", "terms")}
        print_json(figures | limits | {"model": out, "notes": notes})
        return
    scored = "of the check records" if check else "kept out of the fit"
    print_fields(
        {
            "NMSE": f"{done.nmse_db:.2f} dB on {done.scored_samples:,} samples {scored}",
            "A plain gain": f"{done.plain_gain_nmse_db:.2f} dB",
            "Model": f"{model.terms} terms, from {done.fitted_samples:,} samples",
            "Output's delay": f"{done.delay_samples:.2f} samples",
            "Band": " to ".join(f"{hertz(round(edge, -3))}" for edge in model.band_hz),
            "Back-off": f"{model.backoff_db:.2f} dB in the records",
        }
    )
    print(f"Wrote {out}. Next: testbench run --amplifier {out}")
