"""However a file is damaged, reading it gives usable numbers or an InputError."""

import io
import json
import random
import re
import tarfile
from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile

from instruments.errors import InputError
from instruments.formats import LAYOUTS, Trace, read_file, write_iq
from instruments.waveform import Waveform

ROUNDS = 250
PIECES = [b"", b"0", b"-1", b"nan", b"1e999", b"1e-320", b"9" * 30, b"9" * 5000, b"null", b"[]"]
PIECES += [b"\xff" * 4, b"\0", b"true", b"\n", b"Y\n", *(bytes([c]) for c in b"\"',;\t {}#<(.")]
NAMES = [":1", ":2,3", ":Y", ":s.m:2", ":I_in,Q_in", ":,", "::", ":0"]
TEXTS = {
    "plain.csv": "Title\nt (us),I,Q\n0,0.5,1\n1,-2,3e-2\n2,4,5\n",
    "quoted.csv": '"0,5";"1"\n"2";"-3,25"\n',
    "spaced.txt": "1 2 3\n2 4 5\n3 1 1\n",
    "complex.csv": "1+2i\n3-4i\n",
    "keysight.csv": "Number of Points,2\nRBW,10\nDetector,Peak\nY Axis Units,V\nDATA\n1,2\n3,4\n",
    "trace.txt": "# RBW 3 kHz\nLevel (dBuV)  Freq (MHz)\n40 1\n41 2\n39 3\n",
    "units.csv": "Stop: 3 MHz\nP_0,-5 dBm,1,MHz\nP_1,-7 dBm,2,MHz\n# Done\nP_0,1 dBm,1,MHz\n",
    "both.csv": "t,I_in,Q_in,I_out,Q_out\n0,1,2,3,4\n1e-6,5,6,7,8\n",
    "rohde.dat": "RBW;1;kHz\nx-Unit;Hz\ny-Unit;dBm\nValues;2;\n1;-2,5\n3;-4\nTRACE 2:\n",
}


def damage(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        place = rng.randrange(min(len(data), rng.choice([300, 10**6])) + 1)
        match rng.randrange(8):
            case 0:
                del data[place:]
            case 1 | 2 | 3:
                data[place : place + 1] = rng.randbytes(1)
            case 4 | 5:
                data[place : place + rng.randrange(5)] = rng.choice(PIECES)
            case _:
                if numbers := [match.span() for match in re.finditer(rb"[\d.]+", data[:1000])]:
                    data[slice(*rng.choice(numbers))] = rng.choice(PIECES)
    return bytes(data)


def fuzz(path, make):
    rng, refusals = random.Random(path.name), 0
    for _ in range(ROUNDS):
        path.write_bytes(make(rng))
        argument = f"{path}{rng.choice(NAMES)}" if rng.random() < 0.3 else path
        try:
            item = read_file(argument, layout=rng.choice([None, None, rng.choice(LAYOUTS)]))
        except InputError as error:
            assert path.stem in str(error)
            assert len(str(error)) < 1200
            refusals += 1
            continue
        values = item.levels_dbm if isinstance(item, Trace) else item.samples
        assert values.ndim == 1 and values.size and np.isfinite(values).all()
        assert isinstance(item, Trace) or item.rate_hz is None or 0 < item.rate_hz < np.inf
    assert refusals


@pytest.fixture
def short(waveform):
    return Waveform(waveform.stream[:70], 1e6)


@pytest.mark.parametrize(
    "extension",
    [".wv", ".bin", ".iq.tar", ".sigmf", ".sigmf-meta", ".mat", ".csv", ".npy", ".cf32"],
)
def test_our_own_files(tmp_path, short, extension):
    path = write_iq(tmp_path / f"a{extension}", short, center_hz=1e9).paths[0]
    original = path.read_bytes()
    fuzz(path, lambda rng: damage(original, rng))


def test_iqw(tmp_path, short):
    fuzz(tmp_path / "a.iqw", lambda rng: damage(short.stream.astype("<c8").tobytes(), rng))


@pytest.mark.parametrize("name", TEXTS)
def test_text(tmp_path, name):
    fuzz(tmp_path / name, lambda rng: damage(TEXTS[name].encode(), rng))


@pytest.mark.parametrize("options", [{"do_compression": True}, {"format": "4"}])
def test_other_matlab_versions(tmp_path, options):
    scipy.io.savemat(buffer := io.BytesIO(), {"XDelta": 1e-6, "Y": [1j, 2], "U": "V"}, **options)
    fuzz(tmp_path / "a.mat", lambda rng: damage(buffer.getvalue(), rng))


def test_structures_archives_and_sound(tmp_path, short, mat_7_3):
    content = {"s": {"m": np.ones((4, 2), complex), "fs": 1e6, "t": {"a": "text"}}, "Y": [1j, 2]}
    scipy.io.savemat(level_5 := io.BytesIO(), content)
    np.savez(npz := io.BytesIO(), Y=short.stream[:4], fs=1e6)
    scipy.io.wavfile.write(wav := io.BytesIO(), 48000, np.int16([[1, 2], [3, 4]]))
    hdf5 = mat_7_3(content)
    for name, buffer in (("a.mat", level_5), ("a.npz", npz), ("a.wav", wav)):
        fuzz(tmp_path / name, partial(damage, buffer.getvalue()))

    def flip(rng):
        place = rng.randrange(512, len(hdf5))
        return hdf5[:place] + rng.randbytes(1) + hdf5[place + 1 :]

    fuzz(tmp_path / "b.mat", flip)


def test_xml_inside_a_sound_archive(tmp_path, short, tar):
    (path,) = write_iq(tmp_path / "a.iq.tar", short, center_hz=1e9).paths
    with tarfile.open(path) as archive:
        members = {info.name: archive.extractfile(info).read() for info in archive}
    fuzz(path, lambda rng: tar(members | {"waveform.xml": damage(members["waveform.xml"], rng)}))


def test_sigmf_fields_of_any_type(tmp_path, save):
    save("a.sigmf-data", bytes(range(16)))
    names = "datatype sample_rate num_channels dataset trailing_bytes header_bytes frequency sha512"
    values = [None, True, -1, 0, 2, 16, 1e15, 10**400, np.nan, "", ".", "x" * 300, "cu8", [], {}]

    def make(rng):
        changed = {f"core:{name}": rng.choice(values) for name in rng.sample(names.split(), 2)}
        document = {"global": {"core:datatype": "ci16_le"} | changed, "captures": [changed]}
        return json.dumps(document).encode()

    fuzz(tmp_path / "a.sigmf-meta", make)
