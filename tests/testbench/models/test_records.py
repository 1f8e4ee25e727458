import numpy as np
import pytest
from scipy import fft

from instruments.errors import InputError
from instruments.formats import read_iq, variables
from instruments.formats.reading import read_contents
from testbench.models.records import pick_records

RNG = np.random.default_rng(0)
X = fft.ifft(RNG.normal(size=16384).view(complex) * (abs(fft.fftfreq(8192)) < 0.1)) * 140
Y = X / (1 + abs(X / 2) ** 4) ** 0.25 + 1e-3 * RNG.normal(size=16384).view(complex)
FAR = 5j * np.roll(Y, 40) * np.exp(2j * np.arange(Y.size))


def pick(arrays, within=None):
    return pick_records(arrays, within, lambda n: variables.choose(arrays, n, None, "").samples)


@pytest.mark.parametrize(
    ("arrays", "sent", "received", "why"),
    [
        ({"rx": Y, "tx": X, "noise": X}, "tx", "rx", "names"),
        ({"capture": Y, "ref": X}, "ref", "capture", "names"),
        ({"xI": X.real, "xQ": X.imag, "yI": Y.real, "yQ": Y.imag}, "xI,xQ", "yI,yQ", "names"),
        ({"a": FAR, "b": X}, "b", "a", "lower peaks and wider spectrum"),
        ({"a": X, "b": np.r_[np.zeros(9000), Y]}, "a", "b", "lower peaks"),
        ({"m": np.c_[X, FAR].T}, "m:1", "m:2", "peaks"),
        ({"": np.c_[Y.real, Y.imag, X.real, X.imag]}, "3,4", "1,2", "peaks"),
    ],
)
def test_by_names_or_by_evidence(arrays, sent, received, why):
    picked = pick(arrays)
    assert picked[:2] == (sent, received) and why in picked[2]


@pytest.mark.parametrize(
    "arrays",
    [
        {"a": X, "b": 2 * X},
        {"a": X * (1 + 0.05 * abs(X) ** 2), "b": X},  # a predistorted input has the wider spectrum
        {"x1": X, "y1": Y, "x2": X, "y2": Y},
    ],
)
def test_what_is_ambiguous_is_listed(arrays):
    with pytest.raises(InputError, match="ambiguous") as caught:
        pick(arrays)
    assert all(f"{name} (8192 complex)" in str(caught.value) for name in arrays)


def test_one_structure_of_several():
    arrays = {"low.x": X, "low.y": Y, "high.x": X, "high.y": Y}
    assert pick(arrays, "high")[:2] == ("high.x", "high.y")


@pytest.mark.parametrize(
    ("name", "sent", "received"),
    [
        ("itu_DataTest3_cut.mat", "in", "out"),
        ("PA_data_cut.mat", "inDataPA", "outDataPA"),
        ("zte_data.mat", "data2:1", "data2:2"),
    ],
)
def test_published_records_with_and_without_their_names(shared_data, name, sent, received):
    path = shared_data / "field" / name
    assert pick(read_contents(path, None))[:2] == (sent, received)
    nameless = {key: read_iq(f"{path}:{n}").samples for key, n in (("a", received), ("b", sent))}
    assert pick(nameless)[:2] == ("b", "a")
