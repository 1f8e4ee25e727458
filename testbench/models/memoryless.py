"""A model with no memory, from a power sweep: gain and phase against drive, and nothing else."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import Akima1DInterpolator

from instruments.errors import InputError
from instruments.formats.fields import listed
from instruments.formats.recording import Doubt
from instruments.formats.sweeps import Sweep
from instruments.waveform import Array
from testbench.models.model import AmplifierModel
from testbench.models.polynomial import MAX_ORDER, Branch

MIN_POINTS = 4
NO_MEMORY = (
    "The model comes from a power sweep, so it has no memory: it treats every frequency alike, and "
    "a real amplifier's ACLR and EVM with a wide signal may be worse."
)
NO_PHASE = "The sweep has no phase, so the model has no AM/PM, which flatters ACLR and EVM."

_ANY_RATE_HZ = 1e12  # without memory, the model holds at every rate and in every band
_MEAN_BELOW_SATURATION_DB = 9.0
_SPARE_ORDERS = 2  # the first order that hides in the noise still rounds off the knee


@dataclass(frozen=True)
class SweepFit:
    """A model, and the figures of a data sheet. P1dB is None if the sweep stops short of it."""

    model: AmplifierModel
    gain_db: float
    """At low drive."""
    saturation_dbm: float
    """The largest output."""
    input_p1db_dbm: float | None
    output_p1db_dbm: float | None
    largest_input_dbm: float
    """The drive at a back-off of 0 dB."""
    points: int
    error_db: float
    """RMS, between the model's gain and that of the points."""


def pick_sweep(
    sweeps: Sequence[Sweep], frequency_hz: float | None, curve: int | None
) -> tuple[Sweep, list[str]]:
    """The sweep at a frequency, counted from 1 if there are several, and notes on the choice."""
    notes = []
    known = sorted({sweep.frequency_hz for sweep in sweeps if sweep.frequency_hz})
    if frequency_hz is not None and not known:
        notes.append("The file names no frequency, so --frequency was not used.")
    elif frequency_hz is not None or len(known) > 1:
        nearest = min(known, key=lambda hertz: abs(hertz - (frequency_hz or 0)))
        if not abs(nearest - (frequency_hz or 0)) <= 1e-4 * nearest:
            choices = listed([f"{hertz / 1e9:.9g}e9" for hertz in known], 30)
            raise InputError(f"Its sweeps are at {choices} Hz. Pass one of these as --frequency.")
        sweeps = [sweep for sweep in sweeps if sweep.frequency_hz == nearest]
    if curve is not None and not 1 <= curve <= len(sweeps):
        raise InputError(f"--curve must be from 1 to {len(sweeps)} here, not {curve}.")
    if len(sweeps) > 1:
        shared = set.intersection(*(set(sweep.settings) for sweep in sweeps))
        own = (", ".join(s for s in sweep.settings if s not in shared) for sweep in sweeps)
        notes.append(
            f"This is curve {curve or 1} of {len(sweeps)}; --curve N takes another. "
            + listed([f"{n}: {text}" for n, text in enumerate(own, 1) if text])
        )
    return sweeps[(curve or 1) - 1], notes


def fit_sweep(sweep: Sweep) -> SweepFit:
    """Fit a polynomial in amplitude that follows the points within their noise."""
    input_dbm, gain_db, phase_deg = _curve(sweep)
    if np.ptp(gain_db) < 0.1 and np.ptp(phase_deg) < 1:
        raise InputError(
            "Gain and phase hardly change along the sweep, so a model would be no better than a "
            "plain gain. Sweep on into compression, or use --amplifier linear."
        )
    low = max(2, input_dbm.size // 4)
    if abs(slope := np.polyfit(input_dbm[:low], gain_db[:low], 1)[0]) > 0.5:
        raise InputError(
            f"At the lowest drives the output changes by {1 + slope:.2f} dB for each dB, where an "
            "amplifier's changes by 1. Check the columns' names and units, as in Pin (dBm),Pout "
            "(dBm), and that the sweep starts above the noise and below compression."
        )
    small_db = float(np.median(gain_db[: max(1, input_dbm.size // 4)]))
    output_dbm, top_dbm = input_dbm + gain_db, float(input_dbm[-1])
    saturation_dbm = float(output_dbm.max())
    # Nepers and radians, for an input and an output that both end at 1.
    logs = (gain_db + top_dbm - saturation_dbm) * np.log(10) / 20 + 1j * np.radians(phase_deg)
    coefficients, errors = _polynomial(input_dbm - top_dbm, logs)

    drives = np.linspace(input_dbm[0], top_dbm, 4001)
    fitted = chebyshev.chebval(2 * 10 ** ((drives - top_dbm) / 20) - 1, coefficients)
    gains = 20 * np.log10(np.abs(fitted)) + saturation_dbm - top_dbm
    compressed = gains[-1] <= small_db - 1
    knee = np.flatnonzero(gains > small_db - 1).max(initial=0)
    notes = [NO_MEMORY] + [NO_PHASE] * (sweep.phase_deg is None)
    notes += [str(note) for note in sweep.notes if isinstance(note, Doubt)]
    if (gains[-1] - np.interp(top_dbm - 1, drives, gains)) > -0.7:
        notes.append(
            f"The sweep ends {'before saturation' if compressed else 'below 1 dB of compression'}. "
            f"The model holds its output at {output_dbm[-1]:.2f} dBm, where the amplifier has more."
        )
    if slope < -0.03 and gain_db[0] - gain_db[low - 1] > 0.1:
        notes.append(
            "The gain is falling already at the lowest drive. The model takes it as flat below "
            "that, which flatters it. Start the sweep lower."
        )
    error_db = float(np.sqrt(np.mean(errors.real**2)) * 20 / np.log(10))
    if error_db > 0.15:
        notes.append(f"The points scatter by {error_db:.2f} dB about the model, so it is rough.")
    below_top_db = max(0.0, top_dbm - (saturation_dbm - small_db))
    model = AmplifierModel(
        branches=tuple(Branch(n, 0, 0, (complex(c),)) for n, c in enumerate(coefficients)),
        rate_hz=_ANY_RATE_HZ,
        band_hz=(-_ANY_RATE_HZ / 2, _ANY_RATE_HZ / 2),
        largest_input=10 ** (top_dbm / 20),
        largest_output=10 ** (saturation_dbm / 20),
        backoff_db=round(min(below_top_db + _MEAN_BELOW_SATURATION_DB, 60), 1),
        notes=tuple(notes),
    )
    p1db_in = float(drives[knee]) if compressed else None
    p1db_out = float(drives[knee] + gains[knee]) if compressed else None
    return SweepFit(
        model, small_db, saturation_dbm, p1db_in, p1db_out, top_dbm, input_dbm.size, error_db
    )


def _curve(sweep: Sweep) -> tuple[Array, Array, Array]:
    """Rising drives, with gain and phase at each. Drives within 0.1 dB count as one."""
    order = np.argsort(sweep.input_dbm, kind="stable")
    phase_deg = np.zeros(order.size) if sweep.phase_deg is None else sweep.phase_deg[order]
    gain_db = (sweep.output_dbm - sweep.input_dbm)[order]
    _, bins, counts = np.unique(
        np.round(sweep.input_dbm[order] * 10), return_inverse=True, return_counts=True
    )
    if counts.size < MIN_POINTS:
        raise InputError(
            f"The sweep has {counts.size} input level(s), and at least {MIN_POINTS} are needed, "
            "from low drive into compression."
        )
    columns = sweep.input_dbm[order], gain_db, np.unwrap(phase_deg, period=360)
    input_dbm, gain_db, phase_deg = (np.bincount(bins, column) / counts for column in columns)
    return input_dbm, gain_db, phase_deg - phase_deg[0]


def _through(drives_db: Array, values: Array, at_db: Array) -> Array:
    """A curve through the points that does not overshoot, and is flat below the first."""
    return Akima1DInterpolator(drives_db, values, method="makima")(at_db.clip(*drives_db[[0, -1]]))


def _polynomial(drives_db: Array, logs: Array) -> tuple[Array, Array]:
    """Chebyshev coefficients of the gain, and the logarithm's error at each point.

    It is fitted to a curve through the points, since a polynomial would swing between sparse ones.
    """
    grid = np.linspace(0, 1, 2001)[1:]
    real, imag = (_through(drives_db, part, 20 * np.log10(grid)) for part in (logs.real, logs.imag))
    amplitudes = 10 ** (drives_db / 20)
    # A smooth curve has small fourth differences, and white noise has √70 times its own size.
    noise = 0.0
    if logs.size >= 12:
        noise = 1.48 * float(np.median(np.abs(np.diff(logs, 4)))) / np.sqrt(70)
    shares = np.gradient(amplitudes)
    weighted = chebyshev.chebvander(2 * grid - 1, MAX_ORDER) * np.exp(-real)[:, None]
    basis, triangle = np.linalg.qr(weighted)  # whose leading parts serve every lower order
    projections = basis.T @ np.exp(1j * imag)

    def fitted(order: int) -> tuple[Array, Array]:
        terms = np.linalg.solve(triangle[: order + 1, : order + 1], projections[: order + 1])
        return terms, np.log(chebyshev.chebval(2 * amplitudes - 1, terms) / np.exp(logs))

    for order in range(1, MAX_ORDER - _SPARE_ORDERS + 1):
        if np.average(np.abs(fitted(order)[1]) ** 2, weights=shares) < noise**2 + 3e-4**2:
            break
    return fitted(order + _SPARE_ORDERS)
