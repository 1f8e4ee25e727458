import json
from dataclasses import replace

import numpy as np
import pytest

from testbench import (
    Amplified,
    Bench,
    Generator,
    InputError,
    LinearAmplifier,
    RappAmplifier,
    System,
    UwOfdmTransmitter,
    measure_aclr,
    measure_papr,
    plain,
    prp,
)
from testbench.design.leakage import LeakageLimit, leakage_db
from testbench.design.optimise import design_generator
from testbench.design.stored import load_design

SMALL = System(16)


def spectrum(generator, shaping, amplifier=None, blocks=4096):
    transmitter = UwOfdmTransmitter(generator, shaping=shaping)
    return measure_aclr(Bench(transmitter, amplifier or LinearAmplifier()), blocks=blocks, seed=7)


def test_papr_design_beats_prp_and_says_so(assert_valid, tmp_path):
    shares = []
    system = System(32)
    design = design_generator(system, modulation="qpsk", steps=150, seed=3, progress=shares.append)
    assert_valid(design.generator)
    assert shares == sorted(shares) and (shares[0], shares[-1], len(shares)) == (0, 1, 152)

    levels = {}
    for name, generator in (("before", prp(system)), ("after", design.generator)):
        bench = Bench(UwOfdmTransmitter(generator, None, "qpsk", "block"))
        levels[name] = measure_papr(bench, blocks=20_000, seed=11).at(1e-3).value
        assert design.summary[name]["papr_db"]["1e-3"] == pytest.approx(levels[name], abs=0.3)
    assert levels["after"] < levels["before"] - 1.5

    design.save(tmp_path / "design.json")
    loaded = load_design(tmp_path / "design.json")
    assert loaded.summary == design.summary == json.loads(json.dumps(design.summary))
    assert (loaded.modulation, loaded.summary["steps"], loaded.summary["seed"]) == ("qpsk", 150, 3)


def test_the_seed_alone_decides_the_design():
    first, again, other = (
        design_generator(SMALL, steps=4, seed=seed).generator.matrix for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert np.abs(first - other).max() > 1e-3


def test_aclr_design_beats_the_papr_design_through_its_amplifier(assert_valid):
    system, amplifier = System(32), RappAmplifier(am_pm_deg=10)
    design = design_generator(system, objective="aclr", amplifier=amplifier, steps=100)
    assert_valid(design.generator)
    rival = design_generator(system, steps=100).generator
    ours, theirs = (spectrum(g, "filtered", amplifier).worst for g in (design.generator, rival))
    assert ours.value > theirs.value + 0.05
    assert design.summary["amplifier"]["am_pm_deg"] == 10
    assert design.summary["after"]["aclr_lower_db"] == pytest.approx(ours.value, abs=0.3)


def test_exact_leakage_is_what_the_spectrum_measures():
    generator = prp(System(32, redundancy=11))
    exact, block = leakage_db(generator), spectrum(generator, "block", blocks=8192)
    filtered = spectrum(generator, "filtered", blocks=8192)
    assert exact["block_lower"] == pytest.approx(-block.lower_db, abs=0.2)
    assert exact["block_upper"] == pytest.approx(-block.upper_db, abs=0.2)
    assert exact["block_out_of_band"] == pytest.approx(block.out_of_band_db, abs=0.2)
    assert exact["filtered_out_of_band"] == pytest.approx(filtered.out_of_band_db, abs=0.2)


def test_a_generator_that_leaks_too_much_is_brought_to_the_limit():
    system = System(redundancy=28)
    limits = leakage_db(plain(system))

    def excess_db(matrix):
        levels = leakage_db(Generator(system, matrix))
        return max(levels[band] - limits[band] for band in limits)

    leaky = prp(system).matrix
    assert excess_db(leaky) > 1
    assert -0.2 < excess_db(LeakageLimit(plain(system)).held(leaky)) <= 1e-3


@pytest.mark.parametrize("objective", ["papr", "aclr"])
def test_spare_redundancy_is_used_without_leaking_more(objective, assert_valid):
    system = System(32, redundancy=11)
    design = design_generator(system, objective=objective, steps=60)
    assert_valid(design.generator)
    limits = leakage_db(prp(system))
    assert all(level <= limits[band] + 1e-3 for band, level in leakage_db(design.generator).items())
    before, after = (design.summary[name]["papr_db"]["1e-2"] for name in ("before", "after"))
    assert after < before - 0.5


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (System(4, 1, 1, ()), {"modulation": "qpsk"}),
        (System(8, 2, 5), {"modulation": "qpsk"}),
        (System(8, 2, 5), {"objective": "aclr"}),
        (System(15, 3, 5, (0, 7), oversampling=1), {"modulation": "256qam"}),
        (System(15, 3, 5, oversampling=3), {"objective": "aclr", "unique_word": [1, 1j, -1]}),
        (SMALL, {"unique_word": [100, 0, 0, 0], "shaping": "filtered"}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_odd_systems_give_valid_designs(system, options, assert_valid):
    design = design_generator(system, steps=5, **options)
    assert_valid(design.generator)
    json.dumps(design.summary, allow_nan=False)


class Behaving:
    def __init__(self, behaviour):
        self.amplify = behaviour


def echo(waveform):
    return replace(waveform, samples=waveform.samples + 0.3 * np.roll(waveform.samples, 3))


@pytest.mark.parametrize(
    ("amplifier", "message"),
    [
        (LinearAmplifier(), "is linear"),
        (RappAmplifier(backoff_db=60), "lower the back-off"),
        (Behaving(echo), "is linear"),
        (Behaving(lambda w: Amplified(w.samples, w.rate_hz, "emulated")), "testbench fit"),
        (Behaving(lambda w: w.samples), "same shape"),
        (Behaving(lambda w: replace(w, samples=w.samples * 0)), "all zero"),
    ],
)
def test_amplifiers_that_cannot_be_designed_for_are_refused(amplifier, message):
    with pytest.raises(InputError, match=message):
        design_generator(SMALL, objective="aclr", amplifier=amplifier)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "evm"}, "papr or aclr"),
        ({"modulation": "8psk"}, "Unknown modulation"),
        ({"shaping": ""}, "Unknown shaping"),
        ({"unique_word": [1]}, "unique word"),
        ({"steps": 0}, "steps"),
        ({"steps": 10**9}, "steps"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        design_generator(SMALL, **options)


def test_aclr_needs_room_for_the_adjacent_channels():
    with pytest.raises(InputError, match="oversampling"):
        design_generator(System(16, oversampling=2), objective="aclr")
