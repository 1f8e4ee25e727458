import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbench import InputError, System, plain, systematic
from testbench.design.stored import Design, load_design, tuned

SYSTEM = System(16, 4, 5, nyquist_rate_hz=1e6, oversampling=3)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("designs") / "design.json"
    Design(plain(SYSTEM), "64qam", {"steps": 1}).save(path)
    return path


def load_changed(saved, change):
    document = json.loads(saved.read_text(encoding="utf-8"))
    change(document)
    path = saved.with_name("changed.json")
    path.write_text(json.dumps(document), encoding="utf-8")
    return load_design(path)


def test_a_design_comes_back_bit_for_bit(saved):
    design = load_design(str(saved))
    assert np.array_equal(design.generator.matrix, plain(SYSTEM).matrix)
    assert design.generator.system == SYSTEM
    assert (design.modulation, design.summary) == ("64qam", {"steps": 1})


def test_saving_overwrites_only_when_told_to(tmp_path):
    path = tmp_path / "design.json"
    Design(plain(SYSTEM), "qpsk").save(path)
    with pytest.raises(InputError, match="already exists"):
        Design(plain(SYSTEM), "16qam").save(path)
    assert load_design(path).modulation == "qpsk"
    Design(plain(SYSTEM), "16qam").save(path, overwrite=True)
    assert load_design(path).modulation == "16qam"


def first_entry(value):
    return lambda document: document["matrix_real"][0].__setitem__(0, value)


def both_parts(change):
    return lambda d: d.update({name: change(d[name]) for name in ("matrix_real", "matrix_imag")})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (first_entry(float("nan")), "NaN"),
        (first_entry(float("inf")), "infinite"),
        (first_entry(1e300), "not orthonormal"),
        (first_entry(10**400), "damaged"),
        (first_entry(0.9), "not orthonormal"),
        (first_entry("0.1"), "other than numbers"),
        (both_parts(lambda rows: rows[1:] + rows[:1]), "Nu zeros"),
        (both_parts(lambda rows: rows[1:]), "one row for each"),
        (both_parts(lambda rows: [row[1:] for row in rows]), "7 data symbols"),
        (lambda d: d["matrix_imag"].pop(), "differ in shape"),
        (lambda d: d["matrix_imag"][2].pop(), "rows of one length"),
        (lambda d: d.pop("matrix_real"), "lacks 'matrix_real'"),
        (lambda d: d["system"].update(carriers=10**9), "carriers"),
        (lambda d: d.update(modulation="8psk"), "Unknown modulation"),
        (lambda d: d.update(summary=[]), "summary"),
        (lambda d: d.update(format_version=2), "Upgrade"),
        (lambda d: d.update(format="uwofdm-testbench amplifier model"), "generator design"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_damaged_file_is_explained(saved, change, message):
    with pytest.raises(InputError, match=message) as caught:
        load_changed(saved, change)
    assert "changed.json" in str(caught.value)


@given(
    st.sampled_from(["system", "modulation", "matrix_real", "matrix_imag"]),
    st.recursive(
        st.none() | st.booleans() | st.floats() | st.text("ab", max_size=2),
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("carriers"), inner),
        max_leaves=5,
    ),
)
def test_nonsense_in_any_field_is_an_input_error(saved, name, value):
    with pytest.raises(InputError):
        load_changed(saved, lambda document: document.update({name: value}))


def test_a_generator_that_is_not_orthonormal_is_no_design():
    with pytest.raises(InputError, match="not orthonormal"):
        Design(systematic(), "qpsk")


def test_tuned_serves_any_rate():
    system = System(nyquist_rate_hz=1e6, oversampling=8)
    assert tuned(system).system == system
    assert np.array_equal(tuned(system).matrix, tuned().matrix)


@pytest.mark.parametrize("system", [System(128), System(redundancy=20), System(zero_carriers=[])])
def test_another_system_is_told_how_to_get_a_design(system, saved):
    for attempt in (tuned, load_design(saved).generator_for):
        with pytest.raises(InputError, match=r"testbench design .*generator = .*\[transmitter\]"):
            attempt(system)


def test_tuned_refuses_an_unknown_modulation():
    with pytest.raises(InputError, match="Unknown modulation"):
        tuned(modulation="8psk")
