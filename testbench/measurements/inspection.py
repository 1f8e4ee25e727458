"""Power, PAPR and ACLR of any recording or swept trace, with nothing known of its signal."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from instruments.errors import InputError
from instruments.formats import Recording, Trace
from instruments.waveform import Array, Waveform
from testbench.measurements.recorded_aclr import power_spectrum
from testbench.ranges import require_channels
from testbench.recordings.activity import tuning_offset_hz
from testbench.recordings.blind import recorder_notes, signal_parts

NOISE_BANDWIDTH = 1.0645  # of a Gaussian resolution filter, over its 3 dB width
MIN_BINS = 8  # fewer points than this do not resolve a channel

_LONG_BURST = 2048
_ZERO_NOTE = "Every sample is zero, so power in dB, PAPR and ACLR have no meaning."


@dataclass(frozen=True)
class Inspection:
    """What a file holds. A figure that has no meaning for it is None, and `notes` says why.

    `rms` and `peak` are in the file's `scale`. `samples` is the length of either kind of file;
    `points` to `peak_hz` are for traces. ACLR is the main channel's power over its neighbour's.
    """

    format: str
    samples: int
    rate_hz: float | None = None
    duration_s: float | None = None
    center_hz: float | None = None
    scale: str | None = None
    rms: float | None = None
    peak: float | None = None
    papr_db: float | None = None
    power_dbm: float | None = None
    bandwidth_hz: float | None = None
    offset_hz: float | None = None
    channel_power_dbm: float | None = None
    aclr_lower_db: float | None = None
    aclr_upper_db: float | None = None
    points: int | None = None
    span_hz: float | None = None
    rbw_hz: float | None = None
    peak_dbm: float | None = None
    peak_hz: float | None = None
    notes: tuple[str, ...] = ()
    skipped_samples: int = 0
    """Silence around bursts, which no figure but `samples` and `duration_s` counts."""
    signal_offset_hz: float | None = None
    """Where the main channel was put: 0 unless the signal is tuned away from the centre."""


def inspect_recording(
    item: Recording | Trace, *, bandwidth_hz: float | None = None, offset_hz: float | None = None
) -> Inspection:
    """Measure the signal in `item`, without any silence around it.

    With `bandwidth_hz`, the main channel is on the signal and its neighbours are `offset_hz` to
    each side; by default they touch it.
    """
    span_hz = item.span_hz if isinstance(item, Trace) else item.waveform().rate_hz
    channels = _channels(bandwidth_hz, offset_hz, span_hz)
    notes = list(item.notes)
    if isinstance(item, Trace):
        figures = _trace_figures(item, channels, notes)
    else:
        figures = _recording_figures(item, channels, notes)
    if channels:
        figures |= {"bandwidth_hz": channels.bandwidth_hz, "offset_hz": channels.offset_hz}
    return Inspection(item.format, center_hz=item.center_hz, notes=tuple(notes), **figures)


@dataclass(frozen=True)
class _Channels:
    bandwidth_hz: float
    offset_hz: float

    def powers(self, frequencies_hz: Array, density: Array) -> list[float]:
        """Lower, main and upper power. A bin on a channel's edge counts for the part inside."""
        middles = (frequencies_hz[1:] + frequencies_hz[:-1]) / 2
        ends = 2 * frequencies_hz[[0, -1]] - middles[[0, -1]]
        edges = np.concatenate((ends[:1], middles, ends[1:]))
        half = self.bandwidth_hz / 2
        return [
            float(np.sum(density * np.diff(np.clip(edges, center - half, center + half))))
            for center in (-self.offset_hz, 0, self.offset_hz)
        ]

    def fit(self, centre_hz: float, span_hz: float) -> tuple[bool, bool]:
        """Whether the span holds the lower and the upper channel, to 1% of a channel."""
        spare_hz = span_hz / 2 - self.offset_hz - 0.49 * self.bandwidth_hz
        return -centre_hz <= spare_hz, centre_hz <= spare_hz


def _channels(
    bandwidth_hz: float | None, offset_hz: float | None, span_hz: float
) -> _Channels | None:
    require_channels(bandwidth_hz, offset_hz)
    if bandwidth_hz is None:
        return None
    offset_hz = offset_hz or bandwidth_hz
    if (needed_hz := 2 * offset_hz + bandwidth_hz) > span_hz * (1 + 1e-9):
        raise InputError(
            f"The three channels need {needed_hz:,.10g} Hz, but the file's sample rate or span "
            f"covers {span_hz:,.10g} Hz. Lower --bandwidth or --offset, or record a wider band."
        )
    return _Channels(float(bandwidth_hz), float(offset_hz))


def _recording_figures(
    whole: Recording, channels: _Channels | None, notes: list[str]
) -> dict[str, Any]:
    rate_hz, parts = whole.waveform().rate_hz, signal_parts(whole.samples, notes)
    recording = replace(whole, samples=parts[0] if len(parts) == 1 else np.concatenate(parts))
    power, peak = recording.mean_power, float(np.abs(recording.samples).max())
    figures: dict[str, Any] = {
        "samples": whole.samples.size,
        "skipped_samples": whole.samples.size - recording.samples.size,
        "rate_hz": rate_hz,
        "duration_s": whole.samples.size / rate_hz,
        "scale": recording.scale,
        "rms": math.sqrt(power),
        "peak": peak,
        "power_dbm": recording.power_dbm,
    }
    if power == 0:
        notes.append(_ZERO_NOTE)
        return figures
    figures["papr_db"] = max(0.0, 20 * math.log10(peak / figures["rms"]))
    notes += recorder_notes(recording.samples)
    if figures["power_dbm"] is None:
        notes.append("The samples are not in volts, so there is no power in dBm.")
    if channels is None:
        return figures
    enough = min(max(part.size for part in parts), _LONG_BURST)
    parts = sorted((part for part in parts if part.size >= enough), key=lambda part: -part.size)
    spectra = [power_spectrum(Waveform(part, rate_hz), channels.bandwidth_hz) for part in parts]
    if _resolves(channels, rate_hz / spectra[0][1].size, notes):
        sizes = [part.size for part in parts]
        wrapped = [_wrapped(*spectrum, channels.bandwidth_hz) for spectrum in spectra]
        centre_hz = figures["signal_offset_hz"] = _centre_hz(*wrapped[0], channels, notes, rate_hz)
        if abs(centre_hz) > 0.45 * channels.bandwidth_hz:  # the recorder's DC is beside the signal
            notes.append("ACLR leaves out any DC, which is the recorder's.")
            centred = (Waveform(part - part.mean(), rate_hz) for part in parts)
            spectra_without = (power_spectrum(part, channels.bandwidth_hz) for part in centred)
            wrapped = [_wrapped(*spectrum, channels.bandwidth_hz) for spectrum in spectra_without]
        powers = [channels.powers(hertz - centre_hz, density) for hertz, density in wrapped]
        lower, main, upper = np.average(powers, axis=0, weights=sizes).tolist()
        figures |= _aclr([lower, main, upper], channels.fit(centre_hz, rate_hz), notes)
        if figures["power_dbm"] is not None and main > 0:
            total = np.average([density.mean() * rate_hz for _, density in spectra], weights=sizes)
            figures["channel_power_dbm"] = figures["power_dbm"] + 10 * math.log10(main / total)
    return figures


def _wrapped(frequencies_hz: Array, density: Array, bandwidth_hz: float) -> tuple[Array, Array]:
    """A sampled spectrum goes on beyond each end, where a signal at the edge folds over."""
    step_hz = frequencies_hz[1] - frequencies_hz[0]
    more = math.ceil(bandwidth_hz / step_hz)
    wider_hz = frequencies_hz[0] + step_hz * np.arange(-more, density.size + more)
    return wider_hz, np.pad(density, more, "wrap")


def _centre_hz(
    offsets_hz: Array, density: Array, channels: _Channels, notes: list[str], rate_hz: float = 0
) -> float:
    if centre_hz := tuning_offset_hz(offsets_hz, density, channels.bandwidth_hz):
        centre_hz = math.remainder(centre_hz, rate_hz or math.inf)
        notes.append(
            f"The signal is tuned away from the centre, by an offset of {centre_hz / 1e6:+.3g} "
            "MHz. The channels follow it."
        )
    return centre_hz


def _trace_figures(trace: Trace, channels: _Channels | None, notes: list[str]) -> dict[str, Any]:
    top = int(trace.levels_dbm.argmax())
    figures: dict[str, Any] = {
        "samples": trace.levels_dbm.size,
        "points": trace.levels_dbm.size,
        "span_hz": trace.span_hz,
        "rbw_hz": trace.rbw_hz,
        "scale": trace.unit,
        "peak": float(trace.levels_dbm[top]),
        "peak_dbm": float(trace.levels_dbm[top]) if trace.unit == "dBm" else None,
        "peak_hz": float(trace.frequencies_hz[top]),
    }
    notes.append("A swept trace has no samples in time, so it has no rate, RMS or PAPR.")
    step_hz = float(np.diff(trace.frequencies_hz).max())
    offsets_hz, milliwatts = trace.frequencies_hz - trace.center_hz, 10 ** (trace.levels_dbm / 10)

    def dbm(integral: float) -> float | None:
        if not trace.rbw_hz or trace.unit != "dBm":
            return None
        return 10 * math.log10(integral / NOISE_BANDWIDTH / trace.rbw_hz)

    figures["power_dbm"] = dbm(float(np.trapezoid(milliwatts, offsets_hz)))
    if not trace.rbw_hz:
        notes.append("The file gives no RBW, so its levels cannot be summed to a power.")
    elif step_hz > trace.rbw_hz:
        notes.append("The points are further apart than the RBW, so powers of tones are unsure.")
    if trace.detector and not trace.detector.lower().startswith(("rms", "aver", "samp")):
        notes.append(
            f"The detector is {trace.detector!r:.40}, which biases the power of noise-like "
            "signals. Use the RMS or average detector for channel power and ACLR."
        )
    if channels and _resolves(channels, step_hz, notes):
        centre_hz = _centre_hz(offsets_hz, milliwatts, channels, notes)
        powers = channels.powers(offsets_hz - centre_hz, milliwatts)
        figures |= _aclr(powers, channels.fit(centre_hz, trace.span_hz), notes)
        figures |= {"channel_power_dbm": dbm(powers[1]), "signal_offset_hz": centre_hz}
    return figures


def _resolves(channels: _Channels, step_hz: float, notes: list[str]) -> bool:
    if channels.bandwidth_hz >= MIN_BINS * step_hz:
        return True
    notes.append(
        f"The spectrum has a point every {step_hz:,.6g} Hz, too coarse for ACLR in channels of "
        f"{channels.bandwidth_hz:,.6g} Hz. Check that --bandwidth is in Hz, or record more points."
    )
    return False


def _aclr(powers: list[float], fit: tuple[bool, bool], notes: list[str]) -> dict[str, float]:
    lower, main, upper = powers
    sides = {"lower": lower, "upper": upper}
    for side, fits in zip(list(sides), fit, strict=True):
        if not fits:
            del sides[side]
            notes.append(f"The {side} channel lies beyond the file's band. Centre the signal.")
    if min([main, *sides.values()]) <= 0:
        notes.append("A channel holds no power at all, so ACLR has no meaning.")
        return {}
    if main < 2 * max(lower, upper):
        notes.append(
            "The main channel does not stand out from its neighbours. "
            "Check the bandwidth, the rate, and that the signal is centred."
        )
    return {f"aclr_{side}_db": 10 * math.log10(main / power) for side, power in sides.items()}
