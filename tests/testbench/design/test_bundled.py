"""The bundled designs, on bits that the optimiser never drew."""

import numpy as np
import pytest

from testbench import (
    Bench,
    LinearAmplifier,
    RappAmplifier,
    System,
    UwOfdmTransmitter,
    measure_aclr,
    measure_ber,
    measure_papr,
    prp,
)
from testbench.design.stored import bundled_path, load_design, tuned

MODULATIONS = ["qpsk", "16qam", "64qam", "256qam"]


def benches(modulation, shaping, amplifier):
    """With PRP, then with the bundled design."""
    for generator in (prp(), tuned(modulation=modulation)):
        yield Bench(UwOfdmTransmitter(generator, None, modulation, shaping), amplifier)


def test_a_version_1_file_keeps_its_meaning():
    design = load_design(bundled_path("qpsk"))
    assert (design.generator.system, design.modulation) == (System(), "qpsk")
    assert [design.summary[name] for name in ("objective", "steps", "seed")] == ["papr", 12000, 0]
    entries = design.generator.matrix[[0, 7, 51], [0, 20, 35]]
    pinned = [
        0.1087569895 - 0.101870382j,
        -0.0814457486 - 0.1189553637j,
        -0.2657180397 - 0.0820519285j,
    ]
    assert entries == pytest.approx(pinned, abs=1e-9)


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_zeros_are_exact_and_the_spectrum_is_prps(modulation, assert_valid):
    generator = tuned(modulation=modulation)
    assert_valid(generator)
    ours, theirs = generator.matrix, prp().matrix
    assert np.abs(ours @ ours.conj().T - theirs @ theirs.conj().T).max() < 1e-12


@pytest.mark.parametrize(
    ("modulation", "limit_db"), [("qpsk", 8.6), ("16qam", 9.6), ("64qam", 9.9), ("256qam", 9.95)]
)
def test_papr_at_one_in_a_thousand(modulation, limit_db):
    _, bench = benches(modulation, "block", LinearAmplifier())
    level = measure_papr(bench, blocks=100_000, seed=5).at(1e-3)
    assert level.high < limit_db
    stored = load_design(bundled_path(modulation)).summary["after"]["papr_db"]["1e-3"]
    assert level.value == pytest.approx(stored, abs=0.1)


@pytest.mark.parametrize("shaping", ["block", "filtered"])
def test_measured_leakage_before_the_amplifier_is_prps(shaping):
    theirs, ours = (measure_aclr(b) for b in benches("16qam", shaping, LinearAmplifier()))
    assert ours.out_of_band_db < theirs.out_of_band_db + 0.2
    assert ours.worst.value > (70 if shaping == "filtered" else theirs.worst.value - 0.2)


def test_lower_peaks_are_not_paid_for_in_aclr():
    theirs, ours = (
        measure_aclr(b, blocks=2048).worst for b in benches("16qam", "filtered", RappAmplifier())
    )
    assert ours.low > theirs.high + 0.3


@pytest.mark.parametrize("modulation", MODULATIONS)
def test_ber_at_16_db_is_within_8_percent_of_prps(modulation):
    theirs, ours = (
        measure_ber(bench, [16], method="semi-analytic", blocks=2048).points[0].ber
        for bench in benches(modulation, "block", LinearAmplifier())
    )
    assert ours < 1.08 * theirs
