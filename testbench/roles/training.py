"""Frames to learn on, which no measurement sends, and a transmitter's own error on them."""

from functools import lru_cache

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.kernels.products import FixedMatrix
from testbench.kernels.randomness import fixed_bytes
from testbench.ofdm.block_format import BlockFormat
from testbench.ofdm.generators import Generator
from testbench.ranges import EVM_LIMITS_DB
from testbench.roles.interfaces import Transmission, Transmitter
from testbench.roles.recorded import Recorded

Format = BlockFormat | Recorded
_FEWEST_BLOCKS = 16


def training_bits(format: Format, purpose: str, samples: int) -> Array:
    """Bits for a frame of about `samples` samples, the same for every seed."""
    if isinstance(format, Recorded):
        return fixed_bytes(purpose, 16)[None]
    blocks = max(samples // format.samples_per_block, _FEWEST_BLOCKS)
    count = blocks * format.bits_per_block
    return np.unpackbits(fixed_bytes(purpose, -(-count // 8)), count=count).reshape(blocks, -1)


def checked_transmission(transmitter: Transmitter, bits: Array) -> Transmission:
    """Transmit, and refuse a frame that is not what the transmitter's format says."""
    format: Format = transmitter.format
    sent = transmitter.transmit(bits)
    if not (isinstance(sent, Transmission) and isinstance(sent.waveform, Waveform)):
        raise InputError("A transmitter must return Transmission(Waveform(samples, rate_hz)).")
    if isinstance(format, Recorded):
        return sent
    shapes = {"samples": (sent.waveform.samples, format.samples_per_block)}
    if sent.rotations is not None:
        shapes["rotations"] = sent.rotations, format.symbols_per_block
    for name, (values, width) in shapes.items():
        if np.shape(values) != (len(bits), width):
            raise InputError(
                f"The transmitter must return (blocks, {width}) {name}, as its format says, "
                f"not {np.shape(values)}."
            )
    if abs(sent.waveform.rate_hz / format.system.rate_hz - 1) > 1e-9:
        raise InputError(
            f"The transmitter's format has a rate of {format.system.rate_hz:g} Hz, but it returned "
            f"a waveform at {sent.waveform.rate_hz:g} Hz. Use format.system.rate_hz."
        )
    return sent


def standard_evm_db(format: Format) -> float:
    name = format.modulation if isinstance(format, Recorded) else format.constellation.name
    return EVM_LIMITS_DB[name]


def error_of(format: Format, ideal: Array, change: Array) -> tuple[float, float]:
    """What adding `change` to samples does: the error's RMS over the symbols', and the gain's rise.

    For s times the change, EVM is s · error / (1 + s · rise).
    """
    wanted, added = format.carriers(ideal), format.carriers(change)
    rise = np.vdot(wanted, added) / np.vdot(wanted, wanted).real
    added = added - np.complex64(rise) * wanted
    if isinstance(format, BlockFormat):
        wanted, added = symbols_in(format, wanted - format.word_carriers), symbols_in(format, added)
    return float(np.linalg.norm(added) / np.linalg.norm(wanted)), float(rise.real)


def symbols_in(format: BlockFormat, carriers: Array) -> Array:
    """The d whose G d is nearest to each row."""
    return _decoder(format.generator)(carriers)


@lru_cache(maxsize=2)
def _decoder(generator: Generator) -> FixedMatrix:
    matrix = generator.matrix
    return FixedMatrix(matrix.conj() if generator.orthonormal else np.linalg.pinv(matrix).T)
