import numpy as np
import pytest

from testbench import Generator, InputError, System, plain, prp
from testbench.design.procrustes import exact_prp, procrustes_cost
from testbench.ofdm.generators import target_rows


@pytest.mark.parametrize("placement", ["leading", "spread"])
@pytest.mark.parametrize("redundancy", [16, 20, 24, 28])
def test_iteration_and_the_papers_solution_both_reach_the_lower_bound(
    redundancy, placement, null_basis, assert_valid
):
    system = System(redundancy=redundancy)
    z = system.inverse_dft()[:48] @ null_basis(system)
    assert np.abs(z.conj().T @ z - np.eye(36)).max() < 1e-12
    singular = np.linalg.svd(z[target_rows(system, placement)], compute_uv=False)
    bound = 2 * system.data_symbols - 2 * singular.sum()

    found = exact_prp(system, placement)
    assert_valid(found)
    assert procrustes_cost(found, placement) == pytest.approx(bound, abs=1e-8)
    assert procrustes_cost(prp(system, placement), placement) == pytest.approx(bound, abs=1e-8)
    assert procrustes_cost(plain(system), placement) > bound + 10


@pytest.mark.parametrize("seed", range(3))
def test_small_gradient_steps_from_a_random_start_end_at_the_same_cost(seed, null_basis):
    system, rng = System(16, redundancy=6), np.random.default_rng(seed)
    y = null_basis(system)
    z, d = system.inverse_dft()[:12] @ y, np.eye(12, system.data_symbols)
    c = np.linalg.qr(rng.normal(size=(y.shape[1], d.shape[1], 2)) @ [1, 1j])[0]
    start = Generator(system, y @ c)
    for _ in range(300):
        left, _, right = np.linalg.svd(c - 0.4 * z.conj().T @ (z @ c - d), full_matrices=False)
        c = left @ right
    cost = np.linalg.norm(z @ c - d) ** 2
    assert procrustes_cost(exact_prp(system, start=start)) == pytest.approx(cost, abs=1e-6)


def test_a_start_or_generator_of_another_shape_is_refused():
    with pytest.raises(InputError, match="start"):
        exact_prp(System(redundancy=20), start=plain())
    with pytest.raises(InputError, match="36 columns"):
        procrustes_cost(Generator(System(), np.eye(52)))
