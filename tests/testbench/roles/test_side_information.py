import numpy as np
import pytest

import testbench as tb
from testbench.kernels.choices import Candidates

REDUCERS = {"slm": tb.Slm, "pts": tb.Pts}


@pytest.mark.parametrize("levels", [2, 4, 8])
def test_the_kernel_is_the_plain_formula(levels):
    rng = np.random.default_rng(levels)
    table = np.exp(2j * np.pi * rng.integers(0, 5, (9, 6)) / 5).astype(np.complex64)
    z, gains = levels * rng.normal(size=(50, 12)).view(complex), rng.uniform(0.1, 3, (50, 6))
    axis = 2 * np.arange(levels) - levels + 1
    points = (axis[:, None] + 1j * axis).ravel()
    distances = np.abs((z[:, None] * table.conj())[..., None] - points).min(axis=-1)
    expected = table[(distances**2 / gains[:, None]).sum(axis=-1).argmin(axis=1)]
    assert np.array_equal(Candidates(table).nearest(z, gains, levels, 2.0), expected)


@pytest.mark.parametrize("modulation", ["qpsk", "64qam"])
@pytest.mark.parametrize(
    "reducer",
    [tb.Slm(8, 2, "detected"), *(tb.Pts(3, w, side_information="detected") for w in (2, 3, 8))],
)
def test_without_noise_every_choice_is_found(reducer, modulation):
    transmitter = tb.UwOfdmTransmitter(tb.prp(), reducer, modulation)
    found = tb.measure_distortion(tb.Bench(transmitter, tb.LinearAmplifier()), blocks=64)
    assert found.evm.value < -80


@pytest.mark.parametrize(("name", "most"), [("slm", 1.4), ("pts", 2.6)])
def test_detection_costs_little_papr_and_some_errors(name, most):
    told, detected = (
        tb.Bench(
            tb.UwOfdmTransmitter(tb.prp(), REDUCERS[name](side_information=kind)),
            tb.LinearAmplifier(),
        )
        for kind in ("ideal", "detected")
    )
    paprs = [tb.measure_papr(bench, blocks=6000).at(1e-2).value for bench in (told, detected)]
    assert paprs[1] - paprs[0] < 0.2
    first, second = (
        tb.measure_ber(bench, [8, 16], blocks=6000).points for bench in (told, detected)
    )
    assert second[0].ber > 1.2 * first[0].ber
    assert second[1].ber < most * first[1].ber
