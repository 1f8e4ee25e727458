"""BER, EVM and ACLR of a recording of an exported frame."""

import math
from dataclasses import dataclass, replace

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.kernels.choices import Candidates
from testbench.measurements.band import system_edge_hz, width_notes
from testbench.measurements.recorded_aclr import aligned_aclr
from testbench.measurements.statistics import ErrorRate, error_rate, ratio_db, ratio_sums
from testbench.ofdm.constellation import Constellation
from testbench.ofdm.reference_frame import Reference
from testbench.ofdm.system import CHANNEL_WIDTH
from testbench.ranges import require_channels
from testbench.recordings.alignment import Alignment, align
from testbench.recordings.link_estimation import MIN_KNOT_BLOCKS, Response, fit_drift
from testbench.recordings.recorded_blocks import RecordedBlocks, Stretch
from testbench.roles.interfaces import Receiver
from testbench.roles.receivers import BlueReceiver

_BLUE = BlueReceiver()
_ALIGNMENT_FREEDOM = 3.5
"""Delay, clock and carrier offset are real parameters; DC and carrier leakage are complex."""
_FEEDBACK_PASSES = 4
_EVM_FLOOR = 1e-15


@dataclass(frozen=True)
class Demodulation:
    """The figures of one recording. Intervals are 95%; what it cannot give is None."""

    bits: int
    errors: int
    ber: float
    """0 when no error was seen; the result is then the upper bound `ber_high` alone."""
    ber_low: float
    ber_high: float
    evm_db: float
    """Error power over symbol power, at the receiver's output."""
    evm_low_db: float | None
    evm_high_db: float | None
    cfo_hz: float
    """Positive when the signal lies above the recording's centre."""
    clock_ppm: float
    """Positive when the generator's clock is faster than the analyzer's."""
    cfo_error_hz: float
    clock_error_ppm: float
    """Standard errors, from the noise alone."""
    phase_drift_deg: float
    """RMS of the slow common phase that was tracked out."""
    blocks: int
    aclr_lower_db: float | None
    aclr_upper_db: float | None
    notes: tuple[str, ...]
    skipped_samples: int = 0
    """Those of the recording that are silent, or lie at a break. `notes` says why."""
    image_dbc: float | None = None
    """The image that I/Q imbalance adds, if one stands out from the noise. EVM includes it."""


def demodulate(
    capture: Waveform,
    reference: Reference,
    *,
    receiver: Receiver = _BLUE,
    bandwidth_hz: float | None = None,
    offset_hz: float | None = None,
) -> Demodulation:
    """Synchronise, estimate the link, and detect every whole block of the good stretches.

    The known frame gives the timing, the offsets, one linear response and a slow drift. Each
    block's symbols then come from `receiver` alone. ACLR is in the system's channels, unless others
    are given.
    """
    require_channels(bandwidth_hz, offset_hz)
    format, system = reference.format, reference.format.system
    spread_s = system.guard / system.nyquist_rate_hz
    alignment = align(reference.as_played(), capture, spread_s=spread_s)
    if reference.predistorted_only and not alignment.found("filter"):
        alignment = _with_any_filter(alignment, reference, capture)
    notes = list(alignment.notes)
    parts = _as_blocks(alignment, reference, capture.rate_hz)

    response = parts[0].middle(MIN_KNOT_BLOCKS).estimate(Response(np.ones(1)))
    drift, drift_parameters = _remove_drift(parts, response)
    training = parts[0].middle(parts[0].stretch_blocks)
    response = training.estimate(response)
    noise_power = _check_residual(training, response, reference.blocks)
    advance = training.best_advance(response)
    parts = _with_blocks([part.opened_early(advance) for part in parts])
    response = response.delayed(advance)

    stretches = (stretch for part in parts for stretch in part.stretches())
    choices = None if reference.candidates is None else Candidates(reference.candidates)
    tallies = [_detect(stretch, response, receiver, noise_power, choices) for stretch in stretches]
    errors, wrong, right = np.concatenate(tallies, axis=1)
    blocks = errors.size
    # A fit with k parameters absorbs k of the n dimensions of the noise; EVM gets them back.
    freedom = response.freedom + drift_parameters / 2 + _ALIGNMENT_FREEDOM * len(parts)
    absorbed = freedom / (blocks * system.used.size)
    wrong = np.maximum(wrong / max(1 - absorbed, 0.1), _EVM_FLOOR * right)
    numbers = np.concatenate([np.array(part.whole) for part in parts])
    places = np.unique(numbers % reference.blocks, return_inverse=True)[1]
    evm = ratio_db(ratio_sums(np.bincount(places, wrong), np.bincount(places, right)))
    if evm.value is None:
        raise InputError("The receiver returned NaN or infinite estimates. Check its `detect`.")
    bits = blocks * format.bits_per_block
    rate = _error_rate(np.bincount(places, errors), bits)

    if choices is not None:
        notes.append("The receiver found each block's SLM or PTS choice itself, and was not told.")
    if absorbed > 0.02:
        notes.append(
            f"With only {blocks} whole block{'s' * (blocks > 1)}, the estimates absorb "
            f"{absorbed:.0%} of the noise. EVM is corrected for that, but BER may read low, and "
            "echoes may be missed. Record for longer."
        )
    notes += _drift_notes(drift, evm.value)
    width_hz = bandwidth_hz or CHANNEL_WIDTH * system.nyquist_rate_hz
    spacing_hz = offset_hz or bandwidth_hz or system.nyquist_rate_hz
    lower_db, upper_db = aligned_aclr(capture, alignment, width_hz, spacing_hz, notes)
    if lower_db or upper_db:
        notes += width_notes(system_edge_hz(system), width_hz, stated=bool(bandwidth_hz))
    if reference.predistorted and (lower_db or upper_db):
        notes.append(
            "Predistortion may cancel the distortion by which a narrow receiver filter is "
            "detected. Rule one out with a recording of a scheme without it, or ACLR may read "
            "high."
        )
    return Demodulation(
        bits=bits,
        errors=int(errors.sum()),
        ber=rate.ber,
        ber_low=rate.ber_low,
        ber_high=rate.ber_high,
        evm_db=evm.value,
        evm_low_db=evm.low,
        evm_high_db=evm.high,
        cfo_hz=alignment.cfo_hz,
        clock_ppm=alignment.clock_ppm,
        cfo_error_hz=alignment.cfo_error_hz,
        clock_error_ppm=alignment.clock_error_ppm,
        phase_drift_deg=math.degrees(drift.imag.std()),
        blocks=blocks,
        aclr_lower_db=lower_db,
        aclr_upper_db=upper_db,
        notes=tuple(notes),
        skipped_samples=alignment.skipped,
        image_dbc=alignment.image.dbc if alignment.image else None,
    )


def _with_any_filter(alignment: Alignment, reference: Reference, capture: Waveform) -> Alignment:
    """What distortion a predistorter leaves follows the ideal frame, and not the one played."""
    longest = max(alignment.segments, key=lambda segment: segment.stream.size)
    try:
        again = align(
            reference.waveform(), Waveform(capture.stream[longest.recorded], capture.rate_hz)
        )
    except InputError:
        return alignment
    filters = tuple(finding for finding in again.findings if finding.kind == "filter")
    return replace(alignment, findings=alignment.findings + filters)


def _as_blocks(alignment: Alignment, reference: Reference, rate_hz: float) -> list[RecordedBlocks]:
    """Take over the aligned streams, the longest first, and bring them to a mean power of 1."""
    system = reference.format.system
    segments = sorted(alignment.segments, key=lambda segment: -segment.stream.size)
    peak = np.abs(segments[0].stream).max()
    rms = math.sqrt(Waveform(segments[0].stream / peak, system.rate_hz).mean_power) * peak
    recorded_edge = (0.49 * rate_hz - abs(alignment.cfo_hz)) / system.nyquist_rate_hz
    carrier_edge = np.abs(system.frequencies).max() + 0.5 / system.carriers
    cutoff = max(recorded_edge, float(carrier_edge))
    parts = [RecordedBlocks(reference, part.stream, -part.start, cutoff) for part in segments]
    for part in parts:
        np.divide(part.stream, np.float32(rms), out=part.stream)
    return _with_blocks(parts)


def _with_blocks(parts: list[RecordedBlocks]) -> list[RecordedBlocks]:
    if not any(part.whole for part in parts):
        format = parts[0].reference.format
        seconds = format.samples_per_block / format.system.rate_hz
        raise InputError(
            f"The recording holds no whole block{' between its breaks' * (len(parts) > 1)}. A "
            f"block lasts {seconds * 1e6:.3g} µs: record for several times that."
        )
    return [part for part in parts if part.whole]


def _remove_drift(parts: list[RecordedBlocks], response: Response) -> tuple[Array, int]:
    """Bring each part to the response's gain. Give each block's drift, and the parameters used."""
    drifts, parameters = [], 0
    for part in parts:
        gains = np.concatenate([_block_gains(stretch, response) for stretch in part.stretches()])
        drift, used = fit_drift(gains)
        if used or len(parts) > 1:
            part.remove_drift(drift + 1j * np.angle(np.sum(gains * np.exp(-drift))))
        drifts.append(drift)
        parameters += used
    return np.concatenate(drifts), parameters


def _block_gains(stretch: Stretch, response: Response) -> Array:
    model = stretch.model(response)
    return (np.vecdot(model, stretch.filled(model)) / np.vecdot(model, model).real)[stretch.own]


def _drift_notes(drift: Array, evm_db: float) -> list[str]:
    sizes = {
        f"The carrier's phase drifted by {math.degrees(drift.imag.std()):.3g}°": drift.imag.var(),
        f"The gain drifted by {8.686 * drift.real.std():.2g} dB": drift.real.var(),
    }
    error = 10 ** (evm_db / 10)
    return [
        f"{what} RMS and was tracked. Untracked, EVM would be about "
        f"{10 * math.log10(error + min(power, 1)):.1f} dB."
        for what, power in sizes.items()
        if power > error / 40
    ]


def _check_residual(stretch: Stretch, response: Response, loop_blocks: int) -> float:
    """Return the power of what the model leaves on a carrier, unless that is another signal."""
    received = stretch.spectrum(stretch.filled(stretch.model(response)))
    residual = stretch.carriers(received - stretch.through(response, stretch.sent))[stretch.own]
    format, gains = stretch.format, stretch.gains(response)
    ideal = stretch.ideal_carriers(stretch.symbols)[stretch.own]
    power, signal = _power(residual), _power(gains * ideal)
    refusal = "The recording does not hold the reference waveform, but another waveform with"
    distinct = min(len(residual), loop_blocks)
    if _power(residual.mean(axis=0)) > max(0.04 * signal, 4 * power / distinct):
        raise InputError(
            f"{refusal} another unique word, or with a strong spur. Check which file was played."
        )
    # Noise fills every dimension alike. Other SLM or PTS choices pile the error up along each
    # block's own data, and data sent through another G leave the redundant dimensions empty.
    wanted = gains * (ideal - format.word_carriers)
    along = _power(np.vecdot(wanted, residual) / np.linalg.norm(wanted, axis=1))
    turned = along - power * (1 + 8 / math.sqrt(distinct)) > 0.04 * _power(wanted) * gains.size
    basis = np.linalg.qr(format.generator.matrix, "complete")[0].conj()
    data, spare = np.hsplit((residual / gains) @ basis, [format.symbols_per_block])
    if turned or (power > 0.4 * signal and spare.size > 32 and _power(spare) < _power(data) / 10):
        raise InputError(
            f"{refusal} the same bits, such as another scheme. Check which file was played."
        )
    return power


def _power(values: Array) -> float:
    return float(np.mean(np.abs(values) ** 2))


def _detect(
    stretch: Stretch,
    response: Response,
    receiver: Receiver,
    noise_power: float,
    choices: Candidates | None,
) -> Array:
    """Bit errors, error energy and symbol energy of each block.

    Filters and fractional delays ring for longer than the guard, so blocks leak into each other.
    The leak is rebuilt from the decisions, never from the known symbols, and taken out. With
    `choices`, each block's SLM or PTS rotations are decided too.
    """
    format, heard, own = stretch.format, stretch.heard, stretch.own
    gains, points = stretch.gains(response), format.constellation
    samples = stretch.filled(stretch.model(response))
    received, carriers = stretch.spectrum(samples), format.carriers(samples)
    estimates, decided = np.zeros_like(stretch.symbols), stretch.symbols.copy()
    turns = stretch.rotations.copy()
    for done in range(_FEEDBACK_PASSES + 1):
        data = carriers[heard] - gains * format.word_carriers
        found = receiver.detect(data, gains, format.generator, noise_power)
        if np.shape(found) != (expected := estimates[heard].shape):
            raise InputError(f"The receiver must return {expected} estimates, not {found.shape}.")
        if choices is not None:
            noise_gains = _BLUE.noise_gains(gains, format.generator)
            turns[heard] = choices.nearest(found, noise_gains, points.levels, points.step)
        estimates[heard] = found * turns[heard].conj()
        nearest = _nearest(estimates[heard], format.constellation)
        if done == _FEEDBACK_PASSES or (done and np.array_equal(nearest, decided[heard])):
            break
        decided[heard] = nearest
        rebuilt = decided if choices is None else decided * turns * stretch.rotations.conj()
        unexplained = received - stretch.through(response, stretch.spectrum_of(rebuilt))
        carriers = gains * stretch.ideal_carriers(rebuilt) + stretch.carriers(unexplained)
    estimates, symbols = estimates[own], stretch.symbols[own]
    labels = format.constellation.labels(stretch.bits[own])
    return np.array(
        [
            format.constellation.count_errors(estimates, labels),
            (np.abs(estimates - symbols) ** 2).sum(axis=1),
            (np.abs(symbols) ** 2).sum(axis=1),
        ]
    )


def _nearest(estimates: Array, constellation: Constellation) -> Array:
    step, top = np.float32(constellation.step), np.float32((constellation.levels - 1) / 2)
    levels = np.clip(np.floor(estimates.view(np.float32) / step) + np.float32(0.5), -top, top)
    return (levels * step).view(np.complex64)


def _error_rate(errors: Array, bits: int) -> ErrorRate:
    """The independent unit is a block of the loop: distortion repeats its errors each period."""
    size = math.ceil(bits / errors.size)
    rate, scale = error_rate(errors, size), size * errors.size / bits
    return ErrorRate(
        float(errors.sum()) / bits, rate.ber_low * scale, min(rate.ber_high * scale, 1)
    )
