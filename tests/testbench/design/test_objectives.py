import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize, special

from testbench import (
    FittedAmplifier,
    Generator,
    RappAmplifier,
    System,
    UwOfdmTransmitter,
    load_model,
    prp,
)
from testbench.design.aclr_objective import AclrObjective
from testbench.design.fourth_moment import FourthMoment
from testbench.design.papr_objective import WIDTH, PaprObjective, colour
from testbench.design.peak_sampling import PeakSampler
from testbench.design.surrogate import Surrogate

SMALL = System(16, redundancy=5)


def format_of(system, modulation="16qam", shaping="block", word="zero"):
    return UwOfdmTransmitter(prp(system), None, modulation, shaping, word).format


def every_block(format):
    size = format.constellation.bits_per_symbol
    points = format.constellation.modulate(np.array([*itertools.product((0, 1), repeat=size)]))
    return np.array([*itertools.product(points[:, 0], repeat=format.symbols_per_block)])


def powers(format, matrix, symbols):
    """|x|² of the transmitter's own waveform."""
    moved = replace(format, generator=Generator(format.system, matrix))
    return np.abs(moved.waveform(symbols).samples.astype(complex)) ** 2


def log_papr(format, matrix, symbols):
    power = powers(format, matrix, symbols)
    return np.log(power.max(axis=1) / power.mean(axis=1))


def assert_slope(loss, gradient, matrix, null_basis, step, tolerance):
    """Compare with central differences along curves of valid G: downhill, then half at random."""
    y, rng = null_basis, np.random.default_rng(1)
    c = y.conj().T @ matrix
    steepest = y.conj().T @ gradient @ c.conj().T
    steepest -= steepest.conj().T
    noise = rng.normal(size=(*steepest.shape, 2)) @ [1, 1j]
    noise -= noise.conj().T
    steepest, noise = steepest / np.linalg.norm(steepest), noise / np.linalg.norm(noise)
    for turn in (steepest, steepest + noise):
        ahead, behind = (loss(y @ linalg.expm(s * turn) @ c) for s in (step, -step))
        expected = np.vdot(gradient, y @ turn @ c).real
        assert (ahead - behind) / (2 * step) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize(
    ("system", "modulation", "word"),
    [(SMALL, "qpsk", "zero"), (SMALL, "qpsk", "zadoff-chu"), (System(8, 2, 3), "16qam", "zero")],
)
def test_weighted_draws_give_the_tail_that_counting_every_block_gives(system, modulation, word):
    format = format_of(system, modulation, word=word)
    matrix = format.generator.matrix
    ratios = log_papr(format, matrix, every_block(format))
    level = np.quantile(ratios, 0.99) + 1e-4
    sampler = PeakSampler(format)
    draws = [sampler.draw(matrix, 9.0, level, f"test {index}") for index in range(60)]
    share = np.mean([draw.weights @ (draw.ratios > level) for draw in draws])
    assert share == pytest.approx(np.mean(ratios > level), rel=0.05)
    assert np.mean(draws[0].ratios > level) > 0.05
    assert draws[0].ratios == pytest.approx(log_papr(format, matrix, draws[0].symbols), abs=1e-4)


@pytest.mark.parametrize("word", ["zero", "zadoff-chu"])
def test_quantile_gradient_matches_finite_differences(word, null_basis):
    format = format_of(SMALL, word=word)
    matrix = format.generator.matrix
    draw = PeakSampler(format).draw(matrix, 5.0, 1.8, "test")

    def quantile(matrix):
        ratios = log_papr(format, matrix, draw.symbols)
        return optimize.brentq(
            lambda level: draw.weights @ special.expit((ratios - level) / WIDTH) - 1e-2, 0, 5
        )

    gradient = PaprObjective(format, 0, 1).quantile_gradient(draw, quantile(matrix))
    assert_slope(quantile, gradient, matrix, null_basis(SMALL), 1e-3, 0.02)


@pytest.mark.parametrize(("redundancy", "modulation"), [(6, "qpsk"), (9, "16qam"), (10, "64qam")])
def test_fourth_moment_is_the_mean_over_every_block(redundancy, modulation, null_basis):
    system = System(16, redundancy=redundancy)
    format = format_of(system, modulation)
    matrix, symbols = format.generator.matrix, every_block(format)

    def moment(matrix):
        return np.log(np.mean(powers(format, matrix, symbols) ** 2))

    value, gradient = FourthMoment(format)(matrix)
    assert value == pytest.approx(moment(matrix), abs=1e-5)
    assert_slope(moment, gradient, matrix, null_basis(system), 1e-2, 0.01)


@pytest.mark.parametrize(
    ("amplifier", "shaping", "word"),
    [
        ("rapp", "filtered", "zero"),
        ("rapp", "block", "zadoff-chu"),
        ("apa-200mhz", "filtered", "zero"),
    ],
)
def test_aclr_gradient_matches_finite_differences_through_the_amplifier_itself(
    amplifier, shaping, word, null_basis
):
    rapp = RappAmplifier(knee=3, am_pm_deg=15)
    amplifier = rapp if amplifier == "rapp" else FittedAmplifier(load_model(amplifier))
    format = format_of(SMALL, shaping=shaping, word=word)
    objective = AclrObjective(format, amplifier, 0, 1)
    matrix, symbols = format.generator.matrix, objective.draw("test")
    loss, gradient = objective.leakage(matrix, symbols)

    output = amplifier.amplify(format.waveform(symbols)).stream
    power, places = np.abs(np.fft.fft(output)) ** 2, np.fft.fftfreq(output.size) * 4
    lower, main, upper = (power[np.abs(places - centre) <= 0.45].sum() for centre in (-1, 0, 1))
    assert np.log(min(lower, upper) / main) <= loss <= np.log(max(lower, upper) / main)

    def leakage(matrix):
        return objective.leakage(matrix, symbols)[0]

    assert_slope(leakage, gradient, matrix, null_basis(SMALL), 1e-2, 0.03)


def test_colour_is_zero_for_flat_spectra_and_has_the_right_gradient(null_basis):
    assert colour(linalg.dft(8, "sqrtn"))[0] == pytest.approx(0)
    assert colour(np.eye(8))[0] == pytest.approx(7)
    matrix = prp(SMALL).matrix
    assert_slope(lambda g: colour(g)[0], colour(matrix)[1], matrix, null_basis(SMALL), 1e-5, 1e-6)


def test_surrogate_learns_memory_and_its_derivative():
    rng = np.random.default_rng(0)
    sent, pull, move = rng.normal(size=(3, 8192, 2)) @ [0.7, 0.7j]

    def amplifier(x):
        return x + 0.2j * np.roll(x * np.abs(x), 1) - 0.1 * x * np.roll(np.abs(x), -2)

    gradient = Surrogate.fit(sent, amplifier(sent)).pull_back(sent, pull)
    change = (amplifier(sent + 1e-6 * move) - amplifier(sent - 1e-6 * move)) / 2e-6
    assert np.vdot(gradient, move).real == pytest.approx(np.vdot(pull, change).real, abs=0.5)
