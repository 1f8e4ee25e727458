"""The one solver against the plain formula."""

import numpy as np
import pytest
from scipy.linalg import null_space

from testbench import CpOfdmTransmitter, Generator, System, plain, prp, systematic
from testbench.ofdm.equalisation import Equaliser


def gaussian(*shape, seed=0):
    return (np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


def from_null_space(system):
    """It leaves zeros, but Q is singular, so it is not quite the space that `plain` spans."""
    return Generator(system, null_space(system.inverse_dft()[-system.guard :], 1e-9)[:, :20])


GENERATORS = {
    "prp": prp,
    "N=4": lambda: plain(System(4, zero_carriers=[])),
    "N=16": lambda: plain(System(16)),
    "N=80": lambda: plain(System(80)),
    "N=256": lambda: prp(System(256)),
    "odd Nu": lambda: prp(System(guard=9, redundancy=12)),
    "no zero carriers": lambda: prp(System(128, zero_carriers=[])),
    "a lone carrier": lambda: plain(System(128, zero_carriers=[*range(30, 60), *range(61, 100)])),
    "a long guard on a narrow band": lambda: plain(System(512, 200, None, range(151, 362))),
    "Nr=24": lambda: prp(System(redundancy=24)),
    "systematic": systematic,
    "any matrix": lambda: Generator(System(), gaussian(52, 31) / 8),
    "another null space": lambda: from_null_space(System(128, 48, None, range(40, 88))),
    "cp-ofdm": lambda: CpOfdmTransmitter().format.generator,
}


def assert_least_squares(equaliser, y, h, ridge):
    g = equaliser.matrix
    gram = (g.conj().T * np.abs(h.astype(complex))[:, None] ** 2) @ g
    inverse = np.linalg.inv(gram + ridge * np.eye(g.shape[1]))
    expected = np.einsum("bij,bj->bi", inverse, (h.conj() * y) @ g.conj())
    estimates, diagonal = equaliser.solve(y, h, ridge)
    if not ridge:
        estimates, diagonal = equaliser.estimate(y, h), equaliser.inverse_diagonal(h)
    assert (np.abs(estimates - expected).max(axis=1) < 1e-4 * np.abs(expected).max(axis=1)).all()
    assert np.allclose(diagonal, inverse.diagonal(axis1=1, axis2=2).real, rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", GENERATORS)
@pytest.mark.parametrize("ridge", [0.0, 0.1])
def test_it_is_least_squares_even_at_nulls(name, ridge):
    equaliser = Equaliser(GENERATORS[name]())
    used, symbols = equaliser.matrix.shape
    h, y = gaussian(21, used), gaussian(21, used, seed=1)
    rng = np.random.default_rng(2)
    for row, depth in enumerate([0, 1e-20, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2] * 2):
        h[row, rng.choice(used, min(1 + row // 9, used - symbols), replace=False)] *= depth
    assert_least_squares(equaliser, y, h, ridge)


@pytest.mark.parametrize("name", GENERATORS)
def test_ordinary_channels_never_take_the_dense_formula(name, monkeypatch):
    generator = GENERATORS[name]()
    equaliser, frequencies = Equaliser(generator), generator.system.frequencies
    monkeypatch.delattr(Equaliser, "solve_densely")
    h = gaussian(24, 16) @ np.exp(-2j * np.pi * np.outer(range(16), frequencies)) / 5
    general = name == "any matrix"  # LMMSE has no short form for it
    for ridge in (0.0,) if general else (0.0, 0.1):
        assert_least_squares(equaliser, gaussian(*h.shape, seed=1), h.astype(np.complex64), ridge)


@pytest.mark.parametrize("name", ["prp", "Nr=24", "systematic", "any matrix"])
@pytest.mark.parametrize("depth", [1, 0])
def test_one_response_may_serve_every_block(name, depth):
    h = gaussian(1, 52)
    h[0, 9] *= depth
    for ridge in (0.0, 0.1):
        assert_least_squares(Equaliser(GENERATORS[name]()), gaussian(11, 52, seed=1), h, ridge)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_channels_scale_does_not_matter(scale):
    h, y = gaussian(8, 52), gaussian(8, 52, seed=1)
    assert_least_squares(Equaliser(prp()), y * np.float32(scale), h * np.float32(scale), 0.0)


@pytest.mark.parametrize("name", ["prp", "Nr=24", "cp-ofdm"])
def test_a_dead_channel_gives_finite_guesses(name):
    equaliser, dead = Equaliser(GENERATORS[name]()), np.zeros((8, 52), np.complex64)
    assert np.isfinite(equaliser.estimate(gaussian(8, 52), dead)).all()
    assert (equaliser.inverse_diagonal(dead) > 1e20).all()
