"""Making a bench ready for one drive: its level set, its own classes tried, its stages learned."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from instruments.errors import InputError
from instruments.waveform import Array, Waveform
from testbench.kernels.randomness import random_bits
from testbench.measurements.frames import Frame
from testbench.measurements.runner import Runner, Tally, single_threaded
from testbench.models.gain_curve import InverseGain
from testbench.models.predistortion import Predistorter, learn
from testbench.ofdm.system import System
from testbench.ranges import MAX_SEED
from testbench.roles.amplifiers import LinearAmplifier, amplify_as_scaled, scaled
from testbench.roles.bench import Bench
from testbench.roles.contracts import is_ours, vetted
from testbench.roles.fitted import known_amplitude
from testbench.roles.interfaces import Amplified, Transmission, Transmitter
from testbench.roles.recorded import Recorded
from testbench.roles.stages import MOST_RESERVE_DB, Dpd, stages, with_cfr
from testbench.roles.training import checked_transmission, training_bits

DIVERGED = (
    "Learning the predistorter diverged, and was stopped. The figures are those of its best step, "
    "or of no predistortion if no step helped. A lower drive may converge."
)
NO_ROOM = (
    "The amplifier's own distortion leaves no room in the EVM target, so clipping was cut to a "
    "tenth of it, and the target is missed."
)
_FRAME_CARRIERS = 1 << 15
_CALIBRATION_FRAMES = 16
_TRAINING_SAMPLES = 1 << 15
_RESERVE_SAMPLES = 1 << 16
_RESERVE_STEPS = 6
_SPARE_SHARE = 0.15  # of what the amplifier adds in dB, since other data will differ a little
_CLOSE_DB = 0.06
_BROKEN_EVM_DB = -10.0


def frame_blocks(system: System) -> int:
    """Blocks in a full frame: 512 for the paper's system."""
    return min(512, max(16, _FRAME_CARRIERS >> (system.carriers - 1).bit_length()))


@dataclass(frozen=True)
class Ready(Bench):
    level_db: float = 0.0
    """The gain that brings the transmitter's long-run mean power to 1."""
    readings: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def transmit(self, bits: Array) -> Transmission:
        sent = checked_transmission(self.transmitter, bits)
        if not self.level_db or getattr(self.transmitter, "predistorter", None):
            return sent  # a predistorter sets the power itself
        return replace(sent, waveform=scaled(sent.waveform, self.level_db))

    def training_frame(self, purpose: str, samples: int) -> tuple[Array, Transmission]:
        bits = training_bits(self.transmitter.format, purpose, samples)
        return bits, self.transmit(bits)

    def evm_db(self, bits: Array, sent: Transmission) -> float:
        _, wrong, right, *_ = Frame.of(self, bits, sent).errors(self)["evm"]
        return 10 * math.log10(wrong / right + 1e-20)


def levelled(bench: Bench) -> Ready:
    """Ready as far as the transmitter's output. The amplifier is not touched."""
    if isinstance(bench, Ready):
        return bench
    with single_threaded():
        return Ready(**vars(bench), level_db=_level_db(stages(bench.transmitter)[0]))


def own_evm_db(bench: Ready) -> float:
    """What the transmitter spends by itself, with no amplifier and our own receiver."""
    alone = Ready(bench.transmitter, LinearAmplifier(), level_db=bench.level_db)
    return alone.evm_db(*alone.training_frame("probe", _TRAINING_SAMPLES))


def ready(bench: Bench, runner: Runner | None = None) -> Ready:
    """Ready for measurements at the bench's own drive."""
    if isinstance(bench, _Driven):
        return bench
    made = _Driven(**vars(levelled(bench)))
    source, cfr, dpd = stages(made.transmitter)
    with single_threaded():
        if not is_ours(made.amplifier):
            probe = made.training_frame("probe", _TRAINING_SAMPLES)[1].waveform
            made = replace(made, amplifier=vetted(made.amplifier, probe))
        if not is_ours(source) and (evm_db := own_evm_db(made)) > _BROKEN_EVM_DB:
            note = (
                f"The transmitter's own output has an EVM of {evm_db:.1f} dB, before any "
                "amplifier. It must add no delay, and return the `rotations` that it applied."
            )
            made = replace(made, notes=(note,))
    if not (cfr or dpd):
        return made
    learned: Tally = {}
    if dpd or (cfr and cfr.level_db is None):
        learned = (runner or Runner()).within("learning").total(_Learning(made))
    transmitter = _with_learned(made.transmitter, learned)
    readings, notes = {}, list(made.notes)
    if cfr := stages(transmitter)[1]:
        readings["clip_level_db"] = cfr.clip_level_db
        notes += [NO_ROOM] * bool(learned.get("first no room"))
    if dpd:
        readings["dpd_coefficients"] = float(
            sum(np.size(learned.get(f"first {part}", ())) for part in ("gains", "coefficients"))
        )
        notes += [key.removeprefix("first note ") for key in learned if "first note " in key]
        notes += [DIVERGED] * bool(learned["first diverged"])
    return replace(made, transmitter=transmitter, readings=readings, notes=tuple(notes))


def learning_frames(bench: Ready) -> list[Waveform]:
    """What `ready` may play, before predistortion."""
    _, cfr, dpd = stages(bench.transmitter)
    frames = {"predistorter": _TRAINING_SAMPLES} if dpd else {}
    frames |= {"reserve": _RESERVE_SAMPLES} if cfr and cfr.level_db is None else {}
    return [bench.training_frame(*frame)[1].waveform for frame in frames.items()]


class _Driven(Ready):
    """Tried and learned at its amplifier's drive, and good for no other."""


@dataclass(frozen=True)
class _Learning:
    """A job of one frame, so that a resumed run keeps what was learned."""

    bench: Ready
    frames = frames_per_task = 1

    def wanted(self, total: Tally) -> Array:
        return np.ones(1, bool)

    def tally(self, frame: int, wanted: Array) -> Tally:
        _, cfr, dpd = stages(self.bench.transmitter)
        learned: Tally = {"first reserve": np.array(0.0)}
        for _ in range(2):
            reserve_db = float(learned["first reserve"])
            if dpd:
                learned = {"first reserve": np.array(reserve_db)} | self._predistorter(reserve_db)
            if cfr and cfr.level_db is None:
                learned |= self._reserve(learned, cfr.budget_db)
            if not dpd or learned["first reserve"] < reserve_db + 1:
                break  # otherwise the peaks have grown, and the predistorter should know them
        return learned

    def _predistorter(self, reserve_db: float) -> Tally:
        dpd = with_cfr(self.bench.transmitter, reserve_db=reserve_db)
        assert isinstance(dpd, Dpd)
        bench = replace(self.bench, transmitter=dpd)
        signal = bench.training_frame("predistorter", _TRAINING_SAMPLES)[1].waveform
        tally: Tally = {}

        def amplify(sent: Waveform) -> Waveform:
            """A rig's doubts are kept, since some show only before predistortion."""
            output = amplify_as_scaled(bench.amplifier, sent)
            if isinstance(output, Amplified) and output.origin != "simulation" and not tally:
                tally.update({f"first note {note}": np.ones(()) for note in output.notes})
            tally["first diverged"] = np.array(False)
            return output

        found, diverged = learn(amplify, signal, dpd.expansion_db, known_amplitude(bench.amplifier))
        tally["first diverged"] = np.array(diverged)
        if found is None:
            return tally
        return tally | {
            "first gains": found.inverse.gains,
            "first coefficients": found.coefficients,
            "first span": np.array(found.span),
        }

    def _reserve(self, learned: Tally, target_db: float) -> Tally:
        """The least that clipping must hold back for the amplifier's output to meet the target."""

        def spare_db(reserve_db: float) -> float:
            trial = learned | {"first reserve": np.array(reserve_db)}
            bench = replace(self.bench, transmitter=_with_learned(self.bench.transmitter, trial))
            source, cfr, _ = stages(bench.transmitter)
            assert cfr
            alone = Ready(cfr, LinearAmplifier(), level_db=bench.level_db)
            bits, clipped = alone.training_frame("reserve", _RESERVE_SAMPLES)
            dpd = getattr(bench.transmitter, "predistorter", None)
            sent = replace(clipped, waveform=dpd(clipped.waveform)) if dpd else clipped
            total_db, own_db = bench.evm_db(bits, sent), alone.evm_db(bits, clipped)
            if not is_ours(source):  # it may have spent some before the clipping
                own_db = min(own_db, cfr.budget_db)
            # Had the clipping spent all of its budget on this frame, as it may on another:
            unspent = 10 ** (cfr.budget_db / 10) - 10 ** (min(own_db, cfr.budget_db) / 10)
            total_db = 10 * math.log10(10 ** (total_db / 10) + unspent)
            return target_db - total_db - _SPARE_SHARE * min(max(total_db - cfr.budget_db, 0), 1)

        low, high = (0.0, spare_db(0.0)), None
        if low[1] >= -_CLOSE_DB / 6:
            return {"first reserve": np.array(max(-low[1], 0.0))}
        for step in range(_RESERVE_STEPS):
            if high is None:
                guess = min(low[0] + (_CLOSE_DB - low[1]) * 1.3 * 3**step, MOST_RESERVE_DB)
            else:
                guess = float(np.interp(_CLOSE_DB / 2, [low[1], high[1]], [low[0], high[0]]))
            point = guess, spare_db(guess)
            low, high = (point, high) if point[1] < 0 else (low, point)
            if 0 <= point[1] < _CLOSE_DB or low[0] == MOST_RESERVE_DB:
                break
        reserve_db = MOST_RESERVE_DB if high is None else high[0]
        return {"first reserve": np.array(reserve_db), "first no room": np.array(high is None)}


def _with_learned(transmitter: Transmitter, learned: Tally) -> Transmitter:
    transmitter = with_cfr(transmitter, reserve_db=float(learned.get("first reserve", 0)))
    if not (isinstance(transmitter, Dpd) and "first gains" in learned):
        return transmitter
    found = Predistorter(
        InverseGain(learned["first gains"].copy()),
        learned["first coefficients"],
        float(learned["first span"]),
        transmitter.expansion_db,
    )
    return transmitter.changed(predistorter=found)


def _level_db(transmitter: Transmitter) -> float:
    """Measure the transmitter's mean power on fixed bits, so that no scheme is driven harder.

    Dividing by the power that those bits should give removes nearly all the sampling error.
    """
    if isinstance(transmitter, Recorded):
        return 0.0
    format = transmitter.format
    blocks = frame_blocks(format.system)
    word_share = float(np.mean(np.abs(format.word_samples) ** 2))
    ratios: list[float] = []
    for index in range(_CALIBRATION_FRAMES):
        bits = random_bits(MAX_SEED, blocks, format.bits_per_block, index)
        waveform = checked_transmission(transmitter, bits).waveform
        data_power = Waveform(format.constellation.modulate(bits), 1.0).mean_power
        ratios.append(waveform.mean_power / (word_share + (1 - word_share) * data_power))
        if not 0 < ratios[-1] < math.inf:
            raise InputError("The transmitter's output is all zero, NaN or infinite.")
        if index and max(abs(ratio - 1) for ratio in ratios) < 2e-5:
            return 0.0
    return -10 * math.log10(float(np.mean(ratios)))
