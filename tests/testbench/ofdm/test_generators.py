import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space

from testbench import InputError, System, plain, prp, systematic
from testbench.ofdm import generators


def dft(system):
    return np.fft.ifft(np.eye(system.carriers), axis=0, norm="ortho")[:, system.used]


def by_the_paper(system, rows):
    f = dft(system)
    y = null_space(f[-system.guard :])
    u, _, vh = np.linalg.svd((f[: -system.guard] @ y)[rows], full_matrices=False)
    return y @ vh.conj().T @ u.conj().T


@st.composite
def systems(draw):
    n = draw(st.integers(8, 96))
    zeros = draw(st.sets(st.integers(0, n - 1), max_size=n // 4))
    guard = draw(st.integers(1, n // 3))
    redundancy = draw(st.integers(guard, n - len(zeros) - 1))
    return System(n, guard, redundancy, zeros)


def test_the_default_is_the_papers_system():
    system = System()
    assert (system.guard, system.redundancy, system.data_symbols) == (16, 16, 36)
    assert system.zero_carriers == (0, *range(27, 38))


@given(systems(), st.sampled_from(["plain", "leading", "spread"]))
def test_any_system_gets_an_orthonormal_g_that_leaves_zeros(system, kind):
    g = (plain(system) if kind == "plain" else prp(system, kind)).matrix
    assert np.allclose(g.conj().T @ g, np.eye(system.data_symbols), atol=1e-10)
    assert np.abs(dft(system)[-system.guard :] @ g).max() < 1e-10


@pytest.mark.parametrize("redundancy", [16, 20, 28])
@pytest.mark.parametrize("placement", ["leading", "spread"])
def test_prp_is_the_papers_formula(redundancy, placement):
    system = System(redundancy=redundancy)
    count = system.data_symbols
    rows = np.arange(count) if placement == "leading" else np.linspace(0, 47, count).round()
    expected = by_the_paper(system, rows.astype(int))
    assert np.abs(prp(system, placement).matrix - expected).max() < 1e-6


@pytest.mark.parametrize("carriers", [64, 128, 256])
def test_g_does_not_move_with_the_basis_or_rounding(carriers, monkeypatch):
    system = System(carriers)
    first = prp(system).matrix, plain(system).matrix
    rng = np.random.default_rng(1)
    turn = np.linalg.qr(rng.normal(size=(system.guard, system.guard, 2)) @ [1, 1j])[0]
    basis = generators.forbidden_basis(system) @ turn
    monkeypatch.setattr(generators, "forbidden_basis", lambda system: basis)
    assert np.abs(prp.__wrapped__(system).matrix - first[0]).max() < 1e-6
    assert np.abs(plain.__wrapped__(system).matrix - first[1]).max() < 1e-12


def test_g_is_the_same_in_every_release():
    found = plain().matrix[3, 5], prp().matrix[3, 5], prp(System(128)).matrix[40, 70]
    assert np.allclose(
        found,
        [(-0.1317374 + 0.0332534j), (-0.0635124 - 0.1542074j), (-0.1169045 - 0.0373402j)],
        atol=1e-6,
    )


def test_systematic_has_the_published_redundant_energy():
    g = systematic().matrix
    is_data = np.count_nonzero(np.abs(g) > 1e-12, axis=1) == 1
    t = g[~is_data] / np.abs(g[is_data]).max()
    assert np.linalg.norm(t) ** 2 == pytest.approx(36.566, abs=1e-3)
    assert np.linalg.norm(g) ** 2 == pytest.approx(36)


@pytest.mark.parametrize("system", [System(32), System(128), System(redundancy=20)])
def test_systematic_finds_carriers_for_other_systems(system):
    g = systematic(system).matrix
    assert np.abs(dft(system)[-system.guard :] @ g).max() < 1e-9
    is_data = np.count_nonzero(np.abs(g) > 1e-12, axis=1) == 1
    assert is_data.sum() == system.data_symbols
    assert np.linalg.norm(g[is_data]) ** 2 > 0.3 * system.data_symbols


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"carriers": 4096}, "2,048"),
        ({"redundancy": 8}, "cannot be less than guard"),
        ({"redundancy": 52}, "no room for data"),
        ({"zero_carriers": [64]}, "zero_carriers"),
        ({"zero_carriers": [-1, 63]}, "twice"),
        ({"nyquist_rate_hz": float("nan")}, "nyquist_rate_hz"),
        ({"carriers": 64.5}, "whole number"),
    ],
)
def test_an_impossible_system_is_explained(arguments, cause):
    with pytest.raises(InputError, match=cause):
        System(**arguments)
