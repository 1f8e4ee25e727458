import json
import re
import subprocess
import sys
import tarfile
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from instruments.errors import InputError
from instruments.formats import arb, canonical_path, paths_for, read_iq, sdr, sigmf, write_iq, wv
from instruments.waveform import Waveform

WITH_RATE = [".wv", ".iq.tar", ".sigmf-meta", ".sigmf-data", ".sigmf", ".mat", ".csv"]
EVERY = [*WITH_RATE, ".bin", ".cf32", ".npy"]
HOSTILE = "a}{CLOCK:1}</Comment>&\n\0é\ud800"


def normalised(waveform):
    return waveform.stream / abs(waveform.stream).max()


@pytest.mark.parametrize("case", [str.lower, str.upper])
@pytest.mark.parametrize("extension", EVERY)
def test_every_format_reads_back(tmp_path, waveform, extension, case):
    path = tmp_path / f"é v1.2{case(extension)}"
    written = write_iq(path, waveform, headroom_db=6, center_hz=2.4e9, comment=HOSTILE)
    recording = read_iq(path)
    step = 2.2e-5 if extension in (".wv", ".bin") else 1e-7
    assert abs(recording.samples - normalised(waveform) * 10**-0.3).max() < step
    assert recording.rate_hz == (61.44e6 if extension in WITH_RATE else None)
    assert recording.center_hz == (2.4e9 if extension in WITH_RATE[1:] else None)
    assert sorted(tmp_path.iterdir()) == sorted(written.paths) == sorted(paths_for(path))
    magnitudes = abs(recording.samples.astype(complex))
    rms = np.sqrt(np.mean(magnitudes**2))
    assert (written.samples, written.repeats, written.rate_hz) == (600, 1, 61.44e6)
    assert (written.rms, written.peak) == pytest.approx((rms, magnitudes.max()), rel=2e-7)
    assert written.crest_db == pytest.approx(20 * np.log10(magnitudes.max() / rms), abs=1e-5)


def test_the_bytes_of_a_known_waveform():
    waveform = Waveform(np.array([32767, 16384j, -32767, 10 - 16384j]), 20e6)
    keysight = arb.encode(waveform)
    assert keysight.payload == bytes.fromhex("7fff0000 00004000 80010000 000ac000") * 15
    assert keysight.rms == pytest.approx(0.790574, abs=1e-6)
    assert wv.encode(waveform).payload == (
        b"{TYPE:SMU-WV,0}{CLOCK:20000000}{LEVEL OFFS:2.041147,0.000000}{SAMPLES:512}"
        b"{WAVEFORM-2049:#" + bytes.fromhex("ff7f0000 00000040 01800000 0a0000c0") * 128 + b"}"
    )


@given(st.integers(1, 700), st.floats(0, 60), st.sampled_from([0.01, 0.3, 1]))
def test_length_rules_and_level_tags(band_noise, size, headroom_db, width):
    waveform = Waveform(band_noise(size, width, seed=size), 1e6)
    keysight = arb.encode(waveform, headroom_db=headroom_db)
    pairs = np.frombuffer(keysight.payload, ">i2").reshape(keysight.repeats, size, 2)
    assert (pairs == pairs[0]).all()
    assert keysight.repeats == next(n for n in range(1, 61) if n * size >= 60 and n * size % 2 == 0)
    assert sdr.decode(keysight.payload, ".bin", None).samples[0] * 32767 == pytest.approx(
        pairs[0, 0] @ [1, 1j], rel=1e-6
    )
    head, _, body = wv.encode(waveform, headroom_db=headroom_db).payload.partition(b"#")
    power = abs(np.frombuffer(body[:-1], "<i2").astype(float).view(complex) / 32767) ** 2
    tag = [float(part) for part in re.search(rb"OFFS:(.*?),(.*?)}", head).groups()]
    assert power.size >= 512
    assert tag == pytest.approx(-10 * np.log10([power.mean(), power.max()]), abs=2e-4)


@pytest.mark.filterwarnings("ignore:\\s*Compilation is falling back")
def test_rohde_and_schwarz_reads_our_files(tmp_path, monkeypatch, waveform):
    library = pytest.importorskip("RsWaveform")
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")  # it unpacks into the working folder, then deletes
    for name, reader in (("a.wv", library.RsWaveform), ("a.iq.tar", library.IqTar)):
        write_iq(tmp_path / name, waveform, center_hz=1e9, comment=HOSTILE)
        loaded = reader(file=str(tmp_path / name))
        assert abs(loaded.data[0] - normalised(waveform)).max() < 5e-4  # it goes through float16
        assert loaded.meta[0]["clock"] == 61.44e6


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf"])
def test_the_sigmf_library_validates_our_files(tmp_path, waveform, name):
    library = pytest.importorskip("sigmf")
    write_iq(tmp_path / name, waveform, center_hz=2.4e9, comment="Größe")
    loaded = library.fromfile(str(tmp_path / name))
    loaded.validate()
    assert loaded.get_global_field("core:sample_rate") == 61.44e6
    assert loaded.get_global_field("core:description") == "Größe"
    assert loaded.get_captures()[0]["core:frequency"] == 2.4e9
    np.testing.assert_allclose(loaded.read_samples(), normalised(waveform), atol=1e-7)


def test_scipy_and_numpy_read_our_files(tmp_path, waveform):
    for name in ("a.mat", "a.npy", "a.cf32", "a.csv"):
        write_iq(tmp_path / name, waveform)
    mat = scipy.io.loadmat(tmp_path / "a.mat")
    assert (mat["Y"].shape, mat["Y"].dtype) == ((600, 1), np.complex64)
    assert (mat["XDelta"], mat["XDomain"], mat["InputZoom"]) == (1 / 61.44e6, 2, 1)
    rows = (tmp_path / "a.csv").read_text(encoding="ascii").splitlines()
    assert {f"XDelta,{1 / 61.44e6!r}", "XDomain,2", "InputZoom,TRUE"} <= set(rows)
    for samples in (
        mat["Y"][:, 0],
        np.load(tmp_path / "a.npy"),
        np.fromfile(tmp_path / "a.cf32", "<c8"),
        np.loadtxt(rows[rows.index("Y") + 1 :], delimiter=",") @ [1, 1j],
    ):
        np.testing.assert_allclose(samples, normalised(waveform), atol=1e-7)


def test_a_comment_stays_text(tmp_path, waveform):
    assert b"{COMMENT:a)(CLOCK:1)</Comment>& ?e?}" in wv.encode(waveform, comment=HOSTILE).payload
    write_iq(tmp_path / "a.iq.tar", waveform, comment=HOSTILE)
    with tarfile.open(tmp_path / "a.iq.tar") as archive:
        root = ElementTree.parse(archive.extractfile("waveform.xml"))
    assert root.findtext("Comment") == "a}{CLOCK:1}</Comment>&\n é "
    meta = json.loads(sigmf.metadata(b"", 1.0, None, HOSTILE))
    assert meta["global"]["core:description"] == HOSTILE


@pytest.mark.parametrize("extension", EVERY)
def test_own_scale_is_kept_or_refused_but_never_clipped(tmp_path, extension):
    path, samples = tmp_path / f"a{extension}", np.tile([0.8 + 0.8j, -0.1j], 40)
    if extension in (".wv", ".bin"):
        with pytest.raises(InputError, match="would clip"):
            write_iq(path, Waveform(samples, 1e6), headroom_db=None)
        with pytest.raises(InputError, match="rounds to zero"):
            write_iq(path, Waveform(samples * 1e-6, 1e6), headroom_db=None)
        samples = samples / 2
    write_iq(path, Waveform(samples, 1e6), headroom_db=None)
    np.testing.assert_allclose(read_iq(path).samples[:80], samples, atol=3e-5)


@pytest.mark.parametrize("name", ["a.wv", "a.sigmf-meta"])
@pytest.mark.parametrize(
    ("samples", "options", "cause"),
    [
        ([], {}, "no samples"),
        ([0, 0], {}, "Every sample is zero"),
        ([1, np.nan], {}, "Sample 2 is NaN"),
        ([1], {"headroom_db": -1}, "headroom"),
        ([1], {"headroom_db": np.nan}, "headroom"),
        ([1], {"center_hz": np.inf}, "centre frequency"),
    ],
)
def test_a_bad_waveform_leaves_nothing(tmp_path, name, samples, options, cause):
    with pytest.raises(InputError, match=cause):
        write_iq(tmp_path / name, Waveform(np.array(samples, complex), 1e6), **options)
    assert not list(tmp_path.iterdir())


def test_either_half_of_a_pair_is_protected(save, tmp_path, waveform):
    earlier = save("a.sigmf-data", b"earlier")
    with pytest.raises(InputError, match="already exists"):
        write_iq(tmp_path / "a.sigmf-meta", waveform)
    assert list(tmp_path.iterdir()) == [earlier]
    assert earlier.read_bytes() == b"earlier"
    write_iq(tmp_path / "a.sigmf-meta", waveform, overwrite=True)
    assert read_iq(earlier).samples.size == 600


def test_names(tmp_path):
    assert canonical_path(tmp_path / "a.b.sigmf-data") == tmp_path / "a.b.sigmf-meta"
    assert canonical_path(tmp_path / "A.SIGMF-DATA").name == "A.SIGMF-META"
    assert canonical_path(tmp_path / "a.iqw") == tmp_path / "a.iqw"
    with pytest.raises(InputError, match=r"Use one of \.wv"):
        paths_for("a.wav")


def test_importing_the_package_loads_nothing_heavy():
    heavy = "{'scipy', 'sigmf', 'tarfile', 'matplotlib'}"
    code = f"import sys, instruments.formats; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
