"""Pass or fail against the limits in a bench file."""

from collections.abc import Iterator

from instruments.errors import InputError
from testbench.runs.results import Results, Verdict
from testbench.settings.sections import Settings

_MEASUREMENT_OF = {
    "max_papr_db": "papr",
    "min_aclr_db": "aclr",
    "max_evm_db": "aclr",
    "min_mask_margin_db": "aclr",
    "max_ber": "ber",
}


def require_judgeable(settings: Settings) -> None:
    """Refuse limits that could never fail."""
    limits, schemes = settings.limits, settings.transmitter.schemes
    if limits.ber_ebn0_db is not None and limits.max_ber is None:
        raise InputError("[limits] gives ber_ebn0_db without max_ber. Add it, or remove the other.")
    if limits.min_mask_margin_db is not None and settings.aclr.mask is None:
        raise InputError(
            '[limits] gives min_mask_margin_db, but no mask. Add mask = "802.11a" to [aclr].'
        )
    if limits.max_ber is not None and settings.transmitter.waveform:
        raise InputError(
            "[limits] gives max_ber, but a waveform from a file has no BER. Remove it."
        )
    if limits.schemes and not set(limits.schemes) & set(schemes):
        raise InputError(
            f"[limits] applies to {', '.join(limits.schemes)}, but this run measures "
            f"{', '.join(schemes)}, so nothing would be checked. Change either list."
        )


def unjudged(settings: Settings, measurements: tuple[str, ...]) -> list[str]:
    """A note for the limits and the schemes that this run leaves unchecked."""
    limits = settings.limits
    names = [
        name
        for name, measurement in _MEASUREMENT_OF.items()
        if getattr(limits, name) is not None and measurement not in measurements
    ]
    absent = [name for name in limits.schemes or () if name not in settings.transmitter.schemes]
    notes = [f"Not judged by this command: {', '.join(names)}. `run` judges every limit."] * bool(
        names
    )
    return notes + [f"Not judged, as not measured: scheme {', '.join(absent)}."] * bool(absent)


def judge(results: Results) -> list[Verdict]:
    """One row for each limit and scheme that was measured. Only "pass" passes."""
    chosen = results.settings.limits.schemes or results.schemes
    return [row for row in _verdicts(results) if row.scheme in chosen]


def _verdicts(results: Results) -> Iterator[Verdict]:
    limits = results.settings.limits

    def compare(scheme: str, name: str, value: float | None, **more: float) -> Iterator[Verdict]:
        if (bound := getattr(limits, name)) is not None:
            row = Verdict(
                scheme=scheme,
                limit=name,
                bound=bound,
                value=value,
                verdict="too few blocks",
                **more,
            )
            if value is not None:
                within = value <= bound if name.startswith("max") else value >= bound
                row.verdict = "pass" if within else "fail"
            yield row

    for scheme, papr in results.papr.items():
        yield from compare(scheme, "max_papr_db", papr.papr_db["1e-3"])
    for scheme, figures in results.aclr.items():
        yield from compare(scheme, "min_aclr_db", figures.aclr_db)
        yield from compare(scheme, "max_evm_db", figures.evm_db)
        yield from compare(scheme, "min_mask_margin_db", figures.mask_margin_db)
    ebn0_db = (
        max(results.settings.ber.ebn0_db) if limits.ber_ebn0_db is None else limits.ber_ebn0_db
    )
    for scheme, curve in results.ber.items():
        point = next(point for point in curve.points if point.ebn0_db == ebn0_db)
        for row in compare(scheme, "max_ber", point.ber, ebn0_db=ebn0_db, ber_high=point.ber_high):
            if point.ber_low <= row.bound < point.ber_high:
                row.verdict = "too few blocks"
            yield row
