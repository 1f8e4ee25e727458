"""The one path from a raw recording and what was sent, to aligned samples and findings."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.recordings import findings
from testbench.recordings.acquisition import SEARCH_PASSBAND
from testbench.recordings.diagnosis import clipped_share, occupied_band, spectrum_hint
from testbench.recordings.findings import Finding, Kind
from testbench.recordings.regridding import Grid
from testbench.recordings.resampling import looped, resample
from testbench.recordings.residuals import Image, Residuals
from testbench.recordings.search import MAX_SCATTER, MIN_EXPLAINED, Search
from testbench.recordings.splitting import Piece, split
from testbench.recordings.tracking import Match

NEAR_CARRIER_HZ = 320e3
"""Unlocked instruments differ by up to this. A larger offset means that they were tuned apart."""

_MIN_SAMPLES = 12
_PLAUSIBLE_CLOCK_PPM = 250
_CONVINCING_SAMPLES = 2048
"""Of the search: two schemes that share their bits never share this much in one piece."""
_EXCERPT = 1 << 15


class Mismatch(InputError):
    """The recording does not hold the reference. `hint` is what its spectrum says, if anything."""

    def __init__(self, message: str, hint: str | None = None) -> None:
        super().__init__(message)
        self.hint = hint


@dataclass(frozen=True, eq=False)
class Segment:
    """An unbroken stretch: `stream[k]` lines up with reference sample `start + k`."""

    stream: Array
    start: int
    recorded: slice
    """The samples of the recording that it came from."""
    gain: float
    """Its amplitude in the recording, over that in `stream`."""
    delay: float
    """Where reference sample `start` is in the recording, in its samples."""


@dataclass(frozen=True, eq=False)
class Alignment:
    """A recording on its reference's grid, less carrier and clock offset, delay, DC and phase.

    The amplitude is that of the longest segment. Multipath, distortion and any image are left in.
    """

    segments: tuple[Segment, ...]
    """In the order in which they were recorded."""
    period: int
    """The reference's length."""
    cfo_hz: float
    """Positive when the signal lies above the recording's centre."""
    clock_ppm: float
    """Positive when the waveform runs fast in the recording: the generator's clock is faster."""
    cfo_error_hz: float
    clock_error_ppm: float
    """Standard errors, from the noise alone."""
    swapped: bool
    """Whether the spectrum was mirrored. All else describes the recording after mending that."""
    skipped: int
    """Recorded samples that should have held the waveform, and are in no segment."""
    image: Image | None
    findings: tuple[Finding, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(finding.note for finding in self.findings)

    def found(self, kind: Kind) -> bool:
        return any(finding.kind == kind for finding in self.findings)

    def mended(self, recorded: Array) -> Array:
        """Samples of the recording with I and Q in order, and without the recorder's own image."""
        recorded = recorded.conj() if self.swapped else recorded
        if self.image and self.image.of_recorder:
            return recorded - self.image.share * recorded.conj()
        return recorded


def one_period(segments: Sequence[Segment], period: int) -> Array | None:
    """The loop in the reference's order, from the fewest segments. None if part is missing."""
    samples, missing = np.zeros(period, np.complex64), np.ones(period, bool)
    for segment in sorted(segments, key=lambda segment: -segment.stream.size):
        spare = max(segment.stream.size - period, 0)
        skip = -segment.start % period  # the period then has no join inside it
        skip = skip if skip <= spare else spare // 2
        stream = segment.stream[skip : skip + period]
        places = (segment.start + skip + np.arange(stream.size)) % period
        wanted = missing[places]
        samples[places[wanted]], missing[places] = stream[wanted], False
        if not missing.any():
            return samples
    return None


def align(
    reference: Waveform,
    capture: Waveform,
    *,
    spread_s: float = 0.0,
    once: bool = False,
    name: str = "recording",
) -> Alignment:
    """Find `reference`, one period of a loop, in `capture`, or refuse with the likely reason.

    Echoes may lie 32 / bandwidth, or `spread_s` if that is more, from the strongest path. If the
    reference may have been played just `once`, whatever was recorded around it is no fault.
    """
    known, _ = _normalised(reference, "reference")
    recording, scale = _normalised(capture, name)
    band = _band_hz(Waveform(known, reference.rate_hz), recording, capture.rate_hz, name)
    edge_hz = max(-band[0], band[1])

    # The search runs at 1.25 times the bandwidth, with a whole number of samples in a period.
    length = round(known.size * 2.5 * edge_hz / reference.rate_hz)
    length = max(length, min(known.size // 4, 256) if once else 1)
    length = known.size if length > 0.9 * known.size else length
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
    loop /= np.float32(_driven_rms(loop))
    search = Search(
        loop,
        recording,
        step,
        band=(band[0] / rate_hz, band[1] / rate_hz),
        max_offset=float(np.clip(NEAR_CARRIER_HZ / rate_hz, 0.015, 0.16)),
        reach=max(32, math.ceil(spread_s * rate_hz) + 8),
        once=once,
    )
    seed = search.seed()
    pieces: list[Piece] = []
    if seed and seed.holds:
        recording = recording.conj() if seed.swapped else recording
        splitter, pieces = split(search, known, recording, seed)
    if seed is None or not _convincing(pieces, recording, length // 3 if once else length):
        hint = spectrum_hint(Waveform(recording, capture.rate_hz), band, seed is not None)
        reason = hint or _mismatch(seed.match if seed else None, pieces, recording.size)
        raise Mismatch(f"The {name} does not hold the reference waveform. {reason}", hint)

    longest = max(pieces, key=lambda piece: piece.size)
    lock, rates = longest.lock, longest.match.rates
    passband_hz = max((0.49 if once else 0.41) * reference.rate_hz, 1.15 * edge_hz)
    lowest_hz = min(reference.rate_hz, capture.rate_hz)
    passband = min(0.49, passband_hz / lowest_hz)
    grid = Grid(recording, splitter.expected, decimation, passband, splitter.path_delay(longest))
    segments = _segments(grid, pieces, known, scale)

    cfo_hz = ((lock.turn + 0.5) % 1 - 0.5) * capture.rate_hz
    trusted_hz = [
        float(np.clip(side * capture.rate_hz - cfo_hz, -passband * lowest_hz, passband * lowest_hz))
        for side in (-0.45, 0.45)
    ]
    residuals = Residuals(
        grid.excerpts(pieces, known, _EXCERPT * (4 if once else 1)),
        (band[0] / reference.rate_hz, band[1] / reference.rate_hz),
        (trusted_hz[0] / reference.rate_hz, trusted_hz[1] / reference.rate_hz),
        known.size,
    )
    image = residuals.image()
    due = _played(pieces, length, recording.size) if once else (0, recording.size)
    skipped, breaks = findings.breaks(name, pieces, recording, length, due)
    clock_ppm = float(step / lock.step - 1) * 1e6
    found = [
        findings.swap(name) if seed.swapped else None,
        _clipping(name, known, recording, pieces),
        *breaks,
        findings.tuning(name, cfo_hz) if abs(cfo_hz) > NEAR_CARRIER_HZ else None,
        findings.clocks(clock_ppm) if abs(clock_ppm) > _PLAUSIBLE_CLOCK_PPM else None,
        findings.imbalance(image) if image and image.matters else None,
        findings.narrowness(hidden) if (hidden := residuals.hidden_db()) else None,
    ]
    return Alignment(
        segments=segments,
        period=known.size,
        cfo_hz=float(cfo_hz),
        clock_ppm=clock_ppm,
        cfo_error_hz=rates.turn_error * capture.rate_hz,
        clock_error_ppm=rates.step_error * 1e6,
        swapped=seed.swapped,
        skipped=skipped,
        image=image,
        findings=tuple(filter(None, found)),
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


def _band_hz(known: Waveform, recording: Array, rate_hz: float, name: str) -> tuple[float, float]:
    """The reference's band, if a recording at `rate_hz` can hold it."""
    if _complex(known.samples) and not _complex(recording):
        raise InputError(
            f"The {name} holds only one of I and Q: the other is all zero. Save it as complex "
            "I/Q data, and check --layout."
        )
    band = occupied_band(known)
    if band is None:
        raise InputError("The reference is constant, so it has no timing to align with.")
    edge_hz = max(-band[0], band[1])
    if rate_hz < min(1.9 * edge_hz, known.rate_hz):
        raise InputError(
            f"The {name}'s rate of {rate_hz / 1e6:.6g} MS/s cannot hold a signal "
            f"{2 * edge_hz / 1e6:.3g} MHz wide. Check --rate, which is in Hz, or record faster."
        )
    return band


def _driven_rms(loop: Array) -> float:
    """The RMS where there is a signal, so that silence in the waveform does not lower it."""
    size = min(256, loop.size)
    rows = loop[: loop.size // size * size].reshape(-1, size)
    powers = np.vecdot(rows, rows).real / size + 1e-20
    return math.sqrt(np.average(powers, weights=powers))


def _convincing(pieces: list[Piece], recording: Array, due: int) -> bool:
    """Whether this is the waveform, and not one that merely shares some blocks with it."""
    if not pieces:
        return False
    longest = max(pieces, key=lambda piece: piece.size)
    if longest.match.explained < MIN_EXPLAINED or longest.match.scatter > MAX_SCATTER:
        return False
    if longest.size >= min(0.9 * due, _CONVINCING_SAMPLES) * longest.lock.step:
        return True
    stream = recording - recording.mean()
    matched = sum(_energy(stream[piece.low : piece.high]) for piece in pieces)
    return matched > 0.7 * _energy(stream)


def _energy(samples: Array) -> float:
    return Waveform(samples, 1.0).mean_power * samples.size


def _mismatch(match: Match | None, pieces: list[Piece], recorded: int) -> str:
    """The likely reason, when the recording's spectrum gives none."""
    if match is None:
        return (
            "It is probably another waveform (another seed or scheme). Check which file was "
            "played, and that the rate is exact."
        )
    share = max(match.explained, 0)
    if pieces:
        share = sum(piece.size * piece.match.explained for piece in pieces) / recorded
    noisy = " Or its SNR is under -3 dB." * (match.scatter <= MAX_SCATTER and match.explained < 0.5)
    return (
        f"Only {share:.0%} of its power matches: it may be another waveform with the same bits or "
        f"unique word, such as another scheme, or lose samples every few blocks.{noisy} Check "
        "which file was played, and the rate."
    )


def _segments(grid: Grid, pieces: list[Piece], known: Array, scale: float) -> tuple[Segment, ...]:
    """Put each piece on the grid, all with the level and the phase of the longest."""
    regridded = [grid.whole(piece) for piece in pieces]
    longest = max(range(len(pieces)), key=lambda index: pieces[index].size)
    level = abs(pieces[longest].lock.gain)
    factor = np.complex64(level * scale * cmath.exp(-1j * _phase(*regridded[longest], known)))
    segments = []
    for piece, (stream, first) in zip(pieces, regridded, strict=True):
        stream *= factor
        gain, delay = abs(piece.lock.gain) / level, grid.time(piece, first)
        segments.append(
            Segment(stream, first % known.size, slice(piece.low, piece.high), gain, delay)
        )
    return tuple(segments)


def _played(pieces: list[Piece], period: int, recorded: int) -> tuple[int, int]:
    """The recorded samples from the start of the first piece's period to the end of the last's."""
    first, last = pieces[0].lock, pieces[-1].lock
    start = first.anchor + first.span(pieces[0].low, recorded)[0]
    stop = last.anchor + last.span(0, pieces[-1].high)[1]
    slack = 128  # a piece may run a little over the end of the period
    low = first.at((start + slack) // period * period - first.anchor)
    high = last.at(-((slack - stop) // period) * period - last.anchor)
    return (
        int(np.clip(low + slack * first.step, 0, pieces[0].low) if low > 0 else 0),
        int(np.clip(high - slack * last.step, pieces[-1].high, recorded))
        if high < recorded
        else recorded,
    )


def _clipping(name: str, known: Array, recording: Array, pieces: list[Piece]) -> Finding | None:
    loudest = max(pieces, key=lambda piece: abs(piece.lock.gain) * (piece.size > 1000) + 1e-9)
    samples = recording[loudest.low : loudest.high]
    share = clipped_share(samples, round_signal=True)
    if share and not clipped_share(known, round_signal=True):
        return findings.clipping(name, share)
    return None


def _phase(stream: Array, first: int, known: Array) -> float:
    piece, total = 1 << 16, 0j
    for done in range(0, stream.size, piece):
        part = stream[done : done + piece]
        total += complex(np.vdot(looped(known, first + done, first + done + part.size), part))
    return float(np.angle(total))
