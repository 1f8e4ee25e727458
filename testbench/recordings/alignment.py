"""Putting a recording of a looping waveform back on that waveform's own time grid."""

import math
from dataclasses import dataclass

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.recordings.acquisition import SEARCH_PASSBAND, acquire
from testbench.recordings.diagnosis import clipped_share, occupied_band, spectrum_hint
from testbench.recordings.resampling import filter_reach, looped, resample
from testbench.recordings.tracking import Match, Tracker

MAX_CFO_HZ = 320e3
"""Carrier offsets are sought up to this, or up to a fifth of the bandwidth if that is less."""

_MIN_SAMPLES = 12
_PROBES = (256, 1024, 4096)
_SEARCH_BUDGET = 1e9
"""Starts times offsets, beyond which a longer probe is not tried."""
_MIN_EVIDENCE = 22.0
_MIN_EXPLAINED = 1 / 3
_MAX_SCATTER = 0.08
_PLAUSIBLE_CLOCK_PPM = 250


@dataclass(frozen=True, eq=False)
class Alignment:
    """A recording on its reference's grid, less carrier and clock offset, delay, DC and phase.

    The amplitude is the recording's own, and multipath and distortion are left in.
    """

    stream: Array
    """Every recorded instant, in order: `stream[k]` lines up with reference sample `start + k`."""
    start: int
    period: int
    """The reference's length."""
    cfo_hz: float
    """Positive when the signal lies above the recording's centre."""
    clock_ppm: float
    """Positive when the waveform runs fast in the recording: the generator's clock is faster."""
    delay_s: float
    """From the recording's first sample to the next start of the loop, by the strongest path."""
    cfo_error_hz: float
    clock_error_ppm: float
    """Standard errors, from the noise alone."""
    swapped: bool = False
    """Whether the spectrum was mirrored. All else describes the recording after mending that."""
    notes: tuple[str, ...] = ()

    @property
    def samples(self) -> Array:
        """Whole periods as `(periods, period)`, each in the reference's order."""
        periods, spare = divmod(self.stream.size, self.period)
        if not periods:
            raise InputError(
                f"The recording holds {self.stream.size:,} of the {self.period:,} samples in one "
                "period of the waveform. Record a little more than a whole period."
            )
        skip = -self.start % self.period  # rows then have no join inside them
        if skip > spare:
            skip = spare // 2
        rows = self.stream[skip : skip + periods * self.period].reshape(periods, self.period)
        return np.roll(rows, self.start + skip, axis=1).astype(np.complex128)


def align(reference: Waveform, capture: Waveform, *, spread_s: float = 0.0) -> Alignment:
    """Find `reference`, one period of a loop, in `capture`, or refuse with the likely reason.

    Echoes may lie 32 / bandwidth, or `spread_s` if that is more, from the strongest path.
    """
    known, _ = _normalised(reference, "reference")
    recording, scale = _normalised(capture, "recording")
    if _complex(known) and not _complex(recording):
        raise InputError(
            "The recording holds only one of I and Q: the other is all zero. Save it as complex "
            "I/Q data, and check --layout."
        )
    band = occupied_band(Waveform(known, reference.rate_hz))
    if band is None:
        raise InputError("The reference is constant, so it has no timing to align with.")
    edge_hz = max(-band[0], band[1])
    if capture.rate_hz < 1.9 * edge_hz:
        raise InputError(
            f"The recording's rate of {capture.rate_hz / 1e6:.6g} MS/s cannot hold a signal "
            f"{2 * edge_hz / 1e6:.3g} MHz wide. Check --rate, which is in Hz, or record faster."
        )

    # The search runs at 1.25 times the bandwidth, with a whole number of samples in a period.
    length = round(known.size * 2.5 * edge_hz / reference.rate_hz)
    length = known.size if length > 0.9 * known.size else max(length, 1)
    decimation = known.size / length
    rate_hz = reference.rate_hz / decimation
    step = capture.rate_hz / rate_hz
    if min(length, recording.size / step) < _MIN_SAMPLES:
        raise InputError(
            f"Too little signal to align: {recording.size:,} recorded samples at "
            f"{capture.rate_hz / 1e6:.6g} MS/s, and a reference of {known.size:,}. "
            "Check --rate, or record for longer."
        )
    loop = resample(known, 0, decimation, length, passband=SEARCH_PASSBAND, periodic=True)
    reach = max(32, math.ceil(spread_s * rate_hz) + 8)
    found = _search(loop, recording, step, min(MAX_CFO_HZ / rate_hz, 0.16), reach)
    if found is None or not _convincing(found[0]):
        hint = spectrum_hint(Waveform(recording, capture.rate_hz), band, found is not None)
        reason = hint or _mismatch(found[0] if found else None)
        raise InputError(f"The recording does not hold the reference waveform. {reason}")
    match, swapped = found
    _refuse_gap(match, capture.rate_hz)

    lock = match.lock
    notes = _notes(known, recording, recording.size / (step * length), swapped)
    clock_ppm = float(step / lock.step - 1) * 1e6
    if abs(clock_ppm) > _PLAUSIBLE_CLOCK_PPM:
        notes += ("The clocks differ by more than oscillators do. Check the stated sample rates.",)
    passband_hz = max(0.41 * reference.rate_hz, 1.15 * edge_hz)
    passband = min(0.49, passband_hz / min(reference.rate_hz, capture.rate_hz))
    stream, first = _regrid(
        recording.conj() if swapped else recording, loop, match, decimation, passband
    )
    stream *= np.complex64(scale * np.exp(-1j * _phase(stream, known, first)))
    loop_start = lock.time - lock.anchor * lock.step
    return Alignment(
        stream=stream,
        start=first % known.size,
        period=known.size,
        cfo_hz=float(lock.turn * capture.rate_hz),
        clock_ppm=clock_ppm,
        delay_s=float((loop_start + 0.5) % (length * lock.step) - 0.5) / capture.rate_hz,
        cfo_error_hz=match.turn_error * capture.rate_hz,
        clock_error_ppm=match.step_error * 1e6,
        swapped=swapped,
        notes=notes,
    )


def _normalised(waveform: Waveform, name: str) -> tuple[Array, float]:
    """The samples in single precision with a mean power of 1, and the RMS that they had."""
    stream = waveform.stream
    if not np.isfinite(stream).all():
        raise InputError(f"The {name} holds NaN or infinite samples. Make it again.")
    if stream.size == 0 or (stream == stream[0]).all():
        raise InputError(
            f"The {name} holds no signal: it is empty or constant. Check that RF and the "
            "generator's ARB are on."
        )
    peak = float(np.abs(stream).max())
    if not 1e-30 < peak < 1e30:
        raise InputError(f"The {name} peaks at {peak:.3g}. Check its data type and byte order.")
    samples = stream.astype(np.complex64)
    samples /= np.float32(peak)
    rms = math.sqrt(Waveform(samples, waveform.rate_hz).mean_power)
    samples /= np.float32(rms)
    return samples, peak * rms


def _complex(samples: Array) -> bool:
    return bool(samples.real.any() and samples.imag.any())


def _search(
    loop: Array, recording: Array, step: float, max_offset: float, reach: int
) -> tuple[Match, bool] | None:
    """Try ever longer probes, as recorded and mirrored. A short one finds a clean signal fast."""
    partial = None
    for probe in _PROBES:
        for swapped in (False, True):
            heard = recording.conj() if swapped else recording
            tracker = Tracker(loop, heard, acquire(loop, heard, step, probe, max_offset), reach)
            match = tracker.settle()
            if match.evidence < _MIN_EVIDENCE:
                continue
            if match.explained >= 0.9 * _MIN_EXPLAINED and match.scatter <= 2 * _MAX_SCATTER:
                return tracker.extend(), swapped
            if partial is None or match.explained > partial[0].explained:
                partial = match, swapped
        if probe * step >= recording.size or 16 * probe * max_offset * loop.size > _SEARCH_BUDGET:
            break
    return partial


def _convincing(match: Match) -> bool:
    return match.explained >= _MIN_EXPLAINED and match.scatter <= _MAX_SCATTER


def _mismatch(match: Match | None) -> str:
    """The likely reason, when the recording's spectrum gives none."""
    if match is None:
        return (
            "It is probably another waveform (another seed or scheme). Check which file was "
            "played, and that the rate and the centre frequency are exact."
        )
    noisy = "" if match.scatter > _MAX_SCATTER else " Or its SNR is under -3 dB."
    return (
        f"Only {max(match.explained, 0):.0%} of its power matches: it may be another waveform "
        "with the same bits or unique word, such as another scheme, or have lost samples."
        f"{noisy} Check which file was played, the rate and the centre frequency."
    )


def _refuse_gap(match: Match, rate_hz: float) -> None:
    if match.gap is not None:
        seconds = max(match.lock.time + match.gap * match.lock.step, 0) / rate_hz
        raise InputError(
            f"The recording does not hold the reference waveform throughout: it is absent "
            f"{seconds * 1e3:.3g} ms after the start. Samples were lost, or the generator "
            "stopped or played another waveform. Record it again."
        )


def _notes(known: Array, recording: Array, periods: float, swapped: bool) -> tuple[str, ...]:
    notes = []
    if swapped:
        notes.append(
            "I and Q are swapped in the recording (its spectrum is mirrored). This was corrected."
        )
    if clipped_share(recording, periods) and not clipped_share(known, 1):
        notes.append(
            "The recording is clipped, which worsens EVM and ACLR. Raise the analyzer's "
            "reference level or lower its gain."
        )
    return tuple(notes)


def _regrid(
    recording: Array, loop: Array, match: Match, decimation: float, passband: float
) -> tuple[Array, int]:
    """Resample onto the reference's grid. Also give the reference index of the first sample.

    Near each end the filter reads past the recording. It finds the fitted model there, where
    zeros would spoil the first and the last block.
    """
    lock = match.lock
    step = lock.step / decimation
    pad = filter_reach(step, passband) + math.ceil(step) + 2
    margin = filter_reach(1.0, 0.45) + 1

    def continuation(begin: int) -> Array:
        position = (begin - lock.time) / lock.step
        first = math.floor(position) - margin
        model = match.predict(loop, first, math.ceil(position + pad / lock.step) + margin)
        model = resample(model, position - first, 1 / lock.step, pad, passband=0.45) + lock.leak
        carrier = np.exp(2j * np.pi * lock.turn * np.arange(begin, begin + pad))
        return (model * carrier + lock.dc).astype(np.complex64)

    padded = np.concatenate([continuation(-pad), recording, continuation(recording.size)])
    origin = lock.time - lock.anchor * lock.step
    first = math.ceil((-0.5 - origin) / step)
    # Each recorded sample stands for the time up to the next, which a finer grid can use.
    last = math.ceil((recording.size - min(step, 1) / 2 - origin) / step)
    start = pad + origin + first * step
    stream = resample(
        padded, start, step, last - first, passband=passband, dc=lock.dc, turn=lock.turn
    )
    stream -= np.complex64(lock.leak * np.exp(-2j * np.pi * lock.turn * pad))
    return stream, first


def _phase(stream: Array, known: Array, first: int) -> float:
    piece, total = 1 << 16, 0j
    for done in range(0, stream.size, piece):
        part = stream[done : done + piece]
        total += complex(np.vdot(looped(known, first + done, first + done + part.size), part))
    return float(np.angle(total))
