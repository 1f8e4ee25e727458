"""An aligned recording seen as blocks, a bounded stretch at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from instruments.waveform import Array
from testbench.ofdm.reference_frame import Reference
from testbench.recordings.link_estimation import Response, bin_numbers, fit_response

FILTER_TAIL = 8
"""Nyquist samples by which a response may reach past the guard, for the ringing of filters."""

_STRETCH_SAMPLES = 1 << 16
_WINDOW_TRIAL_BLOCKS = 16
_HARMLESS_OVERLAP = 3e-3


@dataclass(frozen=True, eq=False)
class RecordedBlocks:
    """`stream` on the reference's grid, where block 0 of the loop would start at `origin`."""

    reference: Reference
    stream: Array
    origin: int
    cutoff: float
    """The recording is trusted up to this frequency, in cycles per Nyquist sample."""

    @property
    def whole(self) -> range:
        """The blocks of the endless loop that were recorded from end to end."""
        size = self.reference.format.samples_per_block
        return range(-(self.origin // size), (self.stream.size - self.origin) // size)

    @property
    def margin(self) -> int:
        """Blocks on each side of a stretch, in which filters settle."""
        return 6 * math.ceil(64 / self.reference.format.system.carriers)

    @property
    def stretch_blocks(self) -> int:
        return _STRETCH_SAMPLES // self.reference.format.system.carriers - 2 * self.margin

    def stretches(self) -> Iterator["Stretch"]:
        for done in range(0, len(self.whole), self.stretch_blocks):
            yield Stretch(self, self.whole[done : done + self.stretch_blocks])

    def middle(self, blocks: int) -> "Stretch":
        """Up to `blocks` blocks from the middle of the recording."""
        skip = max(0, len(self.whole) - blocks) // 2
        return Stretch(self, self.whole[skip : skip + blocks])

    def opened_early(self, samples: int) -> "RecordedBlocks":
        """The same, with each block's window `samples` Nyquist samples earlier."""
        oversampling = self.reference.format.system.oversampling
        return replace(self, origin=self.origin - samples * oversampling)

    def remove_drift(self, drift: Array) -> None:
        """Divide the stream, in place, by exp(drift), given at the middle of each whole block."""
        size = self.reference.format.samples_per_block
        middles = self.origin + (np.arange(self.whole.start - 1, self.whole.stop + 1) + 0.5) * size
        drift = np.pad(drift, 1, "reflect", reflect_type="odd")
        for done in range(0, self.stream.size, _STRETCH_SAMPLES):
            part = self.stream[done : done + _STRETCH_SAMPLES]
            logs = np.interp(done + np.arange(part.size), middles, drift).astype(np.complex64)
            part *= np.exp(-logs.real) * (np.cos(logs.imag) - 1j * np.sin(logs.imag))


class Stretch:
    """Some whole blocks and their margins, treated as one period so that DFTs do the filtering.

    Rows count from the first block of the margin. Where the recording has ended, and at the far
    ends of the margins, the model of the link stands in for it.
    """

    def __init__(self, recorded: RecordedBlocks, blocks: range) -> None:
        self.format = format = recorded.reference.format
        margin, size = recorded.margin, format.samples_per_block
        first, last = blocks.start - margin, blocks.stop + margin
        self.bits, self.rotations = recorded.reference.contents(first, last)
        self.symbols = format.constellation.modulate(self.bits)
        self.own = slice(margin, margin + len(blocks))
        """The rows that this stretch measures."""
        low, high = first + margin // 3, last - margin // 3
        self.heard = slice(
            max(low, recorded.whole.start) - first, min(high, recorded.whole.stop) - first
        )
        """The rows that are whole in it: its own, and their neighbours."""
        start = recorded.origin + first * size
        begin = max(recorded.origin + low * size, 0)
        self._recorded = recorded.stream[begin : recorded.origin + high * size]
        self._inside = slice(begin - start, begin - start + self._recorded.size)
        self._shape = last - first, size
        self._bins = bin_numbers((last - first) * size // format.system.oversampling)
        self._trusted = np.abs(self._bins) <= recorded.cutoff * self._bins.size
        self._wideband = bool(recorded.cutoff > 1)

    def spectrum(self, samples: Array) -> Array:
        """The trusted part of the Nyquist band, in the order of a DFT."""
        return fft.fft(samples.reshape(-1), norm="forward")[self._bins] * self._trusted

    def spectrum_of(self, symbols: Array) -> Array:
        """The `spectrum` that these data symbols have on leaving an ideal transmitter."""
        return self.spectrum(self.format.waveform(symbols * self.rotations).samples)

    @cached_property
    def _ideal(self) -> Array:
        return self.format.waveform(self.symbols * self.rotations).samples

    @cached_property
    def sent(self) -> Array:
        return self.spectrum(self._ideal)

    def through(self, response: Response, sent: Array) -> Array:
        return response.on_grid(sent.size) * sent

    def model(self, response: Response) -> Array:
        """The blocks that the known symbols would give."""
        received = self.through(response, self.sent)
        # The mean gain stands in beyond the band, where block shaping has its sidelobes.
        gain = self._wideband * np.vdot(self.sent, received) / np.vdot(self.sent, self.sent)
        samples = self._samples(received - gain * self.sent, math.prod(self._shape))
        return samples.reshape(self._shape) + gain * self._ideal

    def filled(self, model: Array) -> Array:
        """The recording, with `model` where there is none."""
        samples = model.copy()
        samples.reshape(-1)[self._inside] = self._recorded
        return samples

    def carriers(self, spectrum: Array) -> Array:
        """The used carriers of every row."""
        blocks = self._samples(spectrum, spectrum.size).reshape(self._shape[0], -1)
        return replace(self.format, shaping="filtered").carriers(blocks)

    def ideal_carriers(self, symbols: Array) -> Array:
        rows = self.format.generator.matrix.T.astype(np.complex64)
        return (symbols * self.rotations) @ rows + self.format.word_carriers

    def gains(self, response: Response) -> Array:
        """The response on the used carriers, as one row."""
        system = self.format.system
        return response.on_grid(system.carriers)[system.used][None]

    def estimate(self, response: Response) -> Response:
        """Improve on `response`, which only stands in beyond the recording's ends."""
        oversampling = self.format.system.oversampling
        begin, end = -(-self._inside.start // oversampling), self._inside.stop // oversampling
        reach = min(self.format.system.guard + FILTER_TAIL, (end - begin) // 6)
        sent = self._samples(self.sent, 2 * self.sent.size)[2 * (begin - reach) : 2 * (end + reach)]
        for _ in range(3):
            spectrum = self.spectrum(self.filled(self.model(response)))
            received = self._samples(spectrum, spectrum.size)[begin:end]
            response = fit_response(sent, received, reach, response.residual)
        return response

    def best_advance(self, response: Response) -> int:
        """By how many Nyquist samples to open each window early so that blocks overlap least."""
        if response.taps.size == 1:
            return 0
        system, rows = self.format.system, slice(1, 1 + _WINDOW_TRIAL_BLOCKS)
        model, ideal = self.model(response)[: rows.stop + 1], self.ideal_carriers(self.symbols)
        rows = slice(rows.start, len(model) - 1)
        advances = range(0, system.guard + 1, math.ceil(system.guard / 16))
        overlaps = []
        for advance in advances:
            seen = self.format.carriers(np.roll(model, advance * system.oversampling))[rows]
            wanted = self.gains(response.delayed(advance)) * ideal[rows]
            overlaps.append(np.linalg.norm(seen - wanted))
        harmless = max(1.1 * min(overlaps), _HARMLESS_OVERLAP * np.linalg.norm(wanted))
        return advances[int(np.argmax(np.array(overlaps) <= harmless))]

    def _samples(self, spectrum: Array, count: int) -> Array:
        padded = np.zeros(count, np.complex64)
        padded[self._bins] = spectrum
        return fft.ifft(padded, norm="forward", overwrite_x=True)
