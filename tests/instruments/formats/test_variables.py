from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from instruments.errors import InputError
from instruments.formats import names, read_iq, variables

X = np.array([1 + 4j, -2 + 5j, 3 - 6j, 0.5, 7j])
PAIRS = np.c_[X.real, X.imag]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["5", "zipped", "7.3"])
def save_mat(request, mat_7_3):
    def store(content):
        if request.param == "7.3":
            return Path("a.mat").write_bytes(mat_7_3(content))
        return scipy.io.savemat("a.mat", content, do_compression=request.param == "zipped")

    return store


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ({"sig": X, "about": "text", "n": 5}, ""),
        ({"Y": PAIRS}, ""),
        ({"wide": PAIRS.T}, ""),
        ({"I": X.real, "Q": X.imag}, ""),
        ({"rx_imag": X.imag, "rx_real": X.real}, ""),
        ({"a": 2 * X, "b": X}, ":b"),
        ({"a": 2 * X, "Big": X}, ":big"),
        ({"a": X.real, "b": X.imag}, ":a,b"),
        ({"a": X.real, "b": X.imag}, ":a,a.mat:b"),
        ({"m": np.c_[2 * X, X]}, ":2"),
        ({"m": np.c_[2 * X, X], "other": X}, ":m:2"),
        ({"m": np.c_[2 * PAIRS, PAIRS]}, ":m:3,4"),
        ({"run": {"tx": 2 * X, "deep": {"rx": X}}}, ":run.deep.rx"),
    ],
)
def test_a_signal_among_variables(save_mat, content, name):
    save_mat(content)
    assert read_iq(f"a.mat{name}").samples.tolist() == X.tolist()


@pytest.mark.parametrize(
    ("beside", "rate_hz"),
    [
        ({"Fs": 614.4e6, "Fc": 2e9, "BitRate": 1e6}, 614.4e6),
        ({"cfg": {"sampleRate": np.int32(5_000_000)}}, 5e6),
        ({"fs_MHz": 245.76}, 245.76e6),
        ({"Ts": 1 / 80e6}, 80e6),
        ({"t": np.arange(5) * 1e-7}, 1e7),
        ({"fs_tx": 1e6, "fs_rx": 2e6}, 2e6),
        ({"Fs": 491.52}, None),
        ({"Fs": 1e6, "SampleRate": 2e6}, None),
    ],
)
def test_the_rate_beside_a_signal(save_mat, beside, rate_hz):
    save_mat({"rx": X} | beside)
    recording = read_iq("a.mat")
    assert recording.rate_hz == rate_hz
    if rate_hz is None:
        with pytest.raises(InputError, match=r"ambiguous: .*Fs = .*--rate"):
            recording.waveform()


def test_hdf5_never_reads_another_file():
    Path("outside").write_bytes(X.tobytes())
    with h5py.File("other.h5", "w") as file:
        file["x"] = X
    with h5py.File("a.h5", "w") as file:
        file["link"] = h5py.ExternalLink("other.h5", "x")
        file.create_dataset("stored", X.shape, X.dtype, external="outside")
    assert read_iq("other.h5").samples.tolist() == X.tolist()
    with pytest.raises(InputError, match="no signal"):
        read_iq("a.h5")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("huge", (10**6, 10**6), "f8", chunks=(10, 10))
    with pytest.raises(InputError, match="expands past"):
        read_iq("a.h5")


def test_files_that_matlab_wrote():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not folder.is_dir():
        pytest.skip("this SciPy comes without its test files")
    ramp = read_iq(folder / "testhdf5_7.4_GLNX86.mat", layout="real").samples
    assert ramp == pytest.approx(np.arange(9) * np.pi / 4)
    field = read_iq(folder / "teststruct_7.4_GLNX86.mat:teststruct.complexfield").samples
    assert field == pytest.approx(np.array([2**0.5, np.e, np.pi]) * (1 + 1j))
    with pytest.raises(InputError, match="no signal"):
        read_iq(folder / "sqr.mat")


def test_npz():
    np.savez_compressed("a.npz", x=2 * X, y=X, fs=1e6, note="text", held=np.array([None]))
    recording = read_iq("a.npz:y")
    assert (recording.samples.tolist(), recording.rate_hz) == (X.tolist(), 1e6)


@pytest.mark.parametrize(
    "argument",
    [
        "t.csv:I_out,Q_out",
        "t.csv:4,5",
        "t.csv:i out,t.csv:5",
        "c.txt:rx",
        "c.txt:2",
        "i.txt,q.txt",
        "i.txt, t.csv:Q_out",
        "d,1/i.npy,q.npy",
        "d,1/i.npy,d,1/q.npy",
    ],
)
def test_columns_and_halves(argument):
    columns = np.c_[np.arange(5) * 1e-6, 2 * PAIRS, PAIRS]
    np.savetxt("t.csv", columns, delimiter=",", header="t,I_in,Q_in,I_out,Q_out", comments="")
    Path("c.txt").write_text("tx\trx\n1+1i\t1 + 4i\n2\t-2+5i\n3\t3-6j\n4\t.5\n5\t0+7i\n")
    Path("d,1").mkdir()
    for name, half in (("i", X.real), ("q", X.imag)):
        np.savetxt(f"{name}.txt", half)
        np.save(f"d,1/{name}.npy", half)
    recording = read_iq(argument)
    assert recording.samples.tolist() == X.tolist()
    assert recording.rate_hz == (1e6 if argument.startswith("t.csv") else None)


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("i.txt,absent.txt", "absent.txt does not exist"),
        ("i.txt,short.txt", "I has 5 values and Q has 2"),
        ("i.txt,both.txt", "complex samples already"),
        ("i.txt,x.npy", "complex samples already"),
        ("i.txt", r"i\.txt,q\.txt"),
        ("both.txt:3", "Give one of: 1; 2"),
        ("x.cf32:1", "no variables or columns"),
    ],
)
def test_halves_and_names_that_do_not_fit(argument, cause):
    for name, values in (("i", X.real), ("short", X.imag[:2]), ("both", PAIRS)):
        np.savetxt(f"{name}.txt", values)
    np.save("x.npy", X)
    X.astype("<c8").tofile("x.cf32")
    with pytest.raises(InputError, match=cause) as caught:
        read_iq(argument)
    assert "--layout real" not in str(caught.value)


@pytest.mark.parametrize(
    ("argument", "expected"),
    [
        (r"C:\d\a.mat", [(r"C:\d\a.mat", None)]),
        (r"C:\d\a.mat:x", [(r"C:\d\a.mat", "x")]),
        (r"C:\i.txt,D:\q.txt:2", [(r"C:\i.txt", None), (r"D:\q.txt", "2")]),
        ("12:30, run 2.csv", [("12:30, run 2.csv", None)]),
        ("12:30, run 2.csv:I,Q", [("12:30, run 2.csv", "I,Q")]),
        ("a.csv,b.csv", [("a.csv,b.csv", None)]),
        ("a.csv:b.csv", [("a.csv:b.csv", None)]),
    ],
)
def test_drive_letters_and_names_with_marks(monkeypatch, argument, expected):
    files = {Path(name) for name in ("a.csv", "b.csv", *(name for name, _ in expected))}
    monkeypatch.setattr(names, "exists", files.__contains__)
    assert names.parts(argument) == [(Path(name), part) for name, part in expected]


def test_sides_by_name():
    inputs = "in x X1 tx txData inDataPA PA_in PAin xin input_signal ref y_in Iin,Qin run.u"
    outputs = "out y rx RxSignal outDataPA pa_out yout x_out fb Y_Output tx_out I_out,Q_out"
    for listed, side in ((inputs, "input"), (outputs, "output"), ("data2 gain min index", None)):
        assert {name: variables.side(name) for name in listed.split()} == dict.fromkeys(
            listed.split(), side
        )
