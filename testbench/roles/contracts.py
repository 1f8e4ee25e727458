"""Holding a user's own amplifier and channel to their contracts: corrected, or told so."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.roles.amplifiers import amplify_as_scaled
from testbench.roles.interfaces import Amplified, Amplifier, Channel, Faded

RESPONSE_DEGREE = 4
_SURE = 5.0  # standard deviations
_LEAST_DELAY = 1e-3
_FOLLOWED_DELAY = 0.25  # the receiver follows this much by itself in a dispersive amplifier
_LEAST_LIKENESS = 0.1
_CHANNEL_DRAWS = 4096
_CHANNEL_TOLERANCE_DB = 0.2


def is_ours(part: object) -> bool:
    """Whether a role, and any amplifier that it wraps, is one of this package's classes."""
    ours = type(part).__module__.startswith("testbench.")
    return ours and (not hasattr(part, "amplifier") or is_ours(part.amplifier))


@dataclass(frozen=True)
class Vetted:
    """An amplifier whose output is checked, and moved back by the `delay` that it adds."""

    amplifier: Amplifier
    delay: float = 0.0
    dispersive: bool = False
    notes: tuple[str, ...] = ()

    def amplify(self, waveform: Waveform) -> Amplified:
        given = Waveform(waveform.samples.copy(), waveform.rate_hz)  # it may work in place
        output = amplify_as_scaled(self.amplifier, given)
        if not isinstance(output, Waveform) or np.shape(output.samples) != waveform.samples.shape:
            raise InputError("An amplifier must return a Waveform of the same shape as its input.")
        if not math.isclose(output.rate_hz, waveform.rate_hz, rel_tol=1e-9):
            raise InputError(
                f"The amplifier was given {waveform.rate_hz:g} Hz and returned {output.rate_hz:g} "
                "Hz. It must keep its input's rate: return Waveform(samples, waveform.rate_hz)."
            )
        if not 0 < output.mean_power < math.inf:
            raise InputError("The amplifier's output is all zero, NaN or infinite.")
        if not isinstance(output, Amplified):
            output = Amplified(output.samples, output.rate_hz)
        return replace(
            output,
            samples=_advanced(output.stream, self.delay).reshape(waveform.samples.shape),
            dispersive=output.dispersive or self.dispersive,
            notes=(*output.notes, *self.notes),
        )


def vetted(amplifier: Amplifier, probe: Waveform) -> Amplifier:
    """Try an amplifier once, for a delay and for a linear response that it does not declare."""
    output = Vetted(amplifier).amplify(probe)
    sent, received = (fft.fft(w.stream.astype(np.complex128)) for w in (probe, output))
    match = np.abs(fft.ifft(received * sent.conj()))
    if match.max() * sent.size < _LEAST_LIKENESS**0.5 * np.linalg.norm(sent) * np.linalg.norm(
        received
    ):
        raise InputError(
            "The amplifier's output does not resemble its input at any delay. Check that it keeps "
            "the samples' order and the carrier, and does not swap or negate I or Q alone."
        )
    power = np.abs(sent) ** 2
    band = power > 1e-3 * power.mean()
    cycles, sent, received = fft.fftfreq(sent.size)[band], sent[band], received[band]
    delay = whole = (int(match.argmax()) + match.size // 2) % match.size - match.size // 2
    for _ in range(3):
        turned = sent * np.exp(-2j * np.pi * cycles * delay)
        (gain, slope), spread, _ = _fit(turned, cycles, received, 1)
        delay -= float((slope / gain).imag) / (2 * np.pi)
    if abs(delay - whole) < max(_SURE * spread / abs(gain) / (2 * np.pi), _LEAST_DELAY):
        delay = whole
    if output.dispersive and abs(delay) < _FOLLOWED_DELAY:
        delay = 0
    turned = sent * np.exp(-2j * np.pi * cycles * delay)
    flat, shaped = (_fit(turned, cycles, received, n)[2] for n in (0, RESPONSE_DEGREE))
    explained = flat - shaped
    floor = max(_SURE**2 * RESPONSE_DEGREE * shaped / sent.size, 1e-7 * np.vdot(received, received))
    dispersive = bool(not output.dispersive and explained > floor.real)
    notes = []
    if delay:
        notes.append(
            f"The amplifier delays its output by {delay:.3g} sample{'s' * (delay != 1)}, where it "
            "should add none. The delay was removed."
        )
    if dispersive:
        notes.append(
            "The amplifier's gain varies across the band, so the receiver followed it. Return "
            "Amplified(samples, rate_hz, dispersive=True) to say so."
        )
    return Vetted(amplifier, delay, dispersive, tuple(notes))


def _fit(sent: Array, cycles: Array, received: Array, degree: int) -> tuple[Array, float, float]:
    """A gain that is a polynomial in frequency, its last term's deviation, and the error left."""
    basis = sent[:, None] * cycles[:, None] ** np.arange(degree + 1)
    terms = np.linalg.lstsq(basis, received)[0]
    left = float(np.linalg.norm(received - basis @ terms) ** 2)
    return terms, math.sqrt(left / sent.size) / float(np.linalg.norm(basis[:, -1]) + 1e-30), left


def _advanced(stream: Array, delay: float) -> Array:
    if delay == round(delay):
        return np.roll(stream, -round(delay)) if delay else stream
    turn = np.exp(2j * np.pi * fft.fftfreq(stream.size) * delay)
    return fft.ifft(fft.fft(stream) * turn).astype(np.complex64)


def channel_notes(channel: Channel, frequencies: Array) -> tuple[str, ...]:
    """Try a channel once, for its form and its mean gain."""
    ones = np.ones((_CHANNEL_DRAWS * 64 // max(frequencies.size, 64), frequencies.size), "c8")
    faded = channel.propagate(ones.copy(), frequencies, np.random.default_rng(0))
    shapes = ones.shape, (1, frequencies.size)
    if not (
        isinstance(faded, Faded)
        and np.shape(faded.carriers) == ones.shape
        and np.shape(faded.response) in shapes
    ):
        raise InputError(
            "A channel must return Faded(carriers, response): the carriers in their own shape, and "
            "the response with a row for each block or one for all."
        )
    powers = np.mean(np.abs(faded.response) ** 2, axis=1)
    powers = powers if faded.weights is None else powers * faded.weights
    if not 0 < (mean := float(powers.mean())) < math.inf:
        raise InputError("The channel's response is all zero, NaN or infinite.")
    gain_db, doubt = 10 * math.log10(mean), _SURE * powers.std() / math.sqrt(powers.size)
    if len(powers) == 1 and not np.array_equal(
        faded.response, channel.propagate(ones, frequencies, np.random.default_rng(1)).response
    ):
        return ()  # one draw a frame says nothing of the mean
    if abs(gain_db) > _CHANNEL_TOLERANCE_DB and abs(mean - 1) > doubt:
        return (
            f"The channel's mean gain is {gain_db:+.1f} dB, where it should be 0 dB, so Eb/N0 at "
            "the receiver differs by that much from the figure shown.",
        )
    return ()
