import io
import json
import struct
import tarfile
import zlib

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from instruments.errors import InputError
from instruments.formats import fields, raw, read_iq, write_iq

BODY = bytes.fromhex("ff7f0000 00000040 01800000 0a0000c0")
WV = b"{TYPE: SMU-WV,621775627}{CLOCK: 2e7}{SAMPLES: 4}{WAVEFORM-17: #" + BODY + b"}"


def refused(path, cause, **options):
    with pytest.raises(InputError, match=cause) as caught:
        read_iq(path, **options)
    assert path.name in str(caught.value)


def test_wv_checksum_and_counted_tags(save):
    tricky = WV.replace(b"{SAMPLES", b"{CLOCK MARKER:1}{LIST-12:#}{CLOCK:5}{}{SAMPLES")
    recording = read_iq(save("a.wv", tricky + b"\r\n"))
    assert (recording.rate_hz, recording.notes, recording.power_dbm) == (2e7, (), None)
    assert recording.samples * 32767 == pytest.approx([32767, 16384j, -32767, 10 - 16384j])
    assert "checksum" in read_iq(save("a.wv", WV.replace(b"627}", b"628}"))).notes[0]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"WAVEFORM", b"WWAVEFORM", "encrypted"),
        (b"-17", b"-13", "length tag is wrong"),
        (BODY[8:] + b"}", b"", "truncated"),
        (b"SAMPLES: 4", b"SAMPLES: 5", "says 5, but it holds 4"),
        (b"2e7", b"0", "CLOCK should be a positive"),
        (b"SMU-WV", b"SMU-DL", "no waveform"),
        (b"{TYPE", b"TYPE", "not an R&S"),
    ],
)
def test_bad_wv(save, old, new, cause):
    refused(save("a.wv", WV.replace(old, new)), cause)


def test_rate_and_layout_options(save):
    with pytest.raises(InputError, match=r"rate is missing.*--rate"):
        read_iq(save("a.wv", WV.replace(b"{CLOCK: 2e7}", b""))).waveform()
    path = save("a.wv", WV)
    assert read_iq(path, rate_hz=2e7).notes == ()
    overridden = read_iq(path, rate_hz=1e6)
    assert overridden.waveform().rate_hz == 1e6
    assert "overrides the file's 20000000 Hz" in overridden.notes[0]
    assert "does not apply" in read_iq(path, layout="blocks").notes[0]
    for options in ({"rate_hz": 0}, {"rate_hz": np.nan}, {"layout": "sideways"}):
        with pytest.raises(InputError, match=r"--(rate|layout) must be"):
            read_iq(path, **options)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("width", [0.2, 1])
@pytest.mark.parametrize("peak", [20, 200, 2047, 32767])
def test_bin_byte_order_is_found(save, band_noise, order, width, peak):
    samples = band_noise(400, width)
    counts = np.rint(samples / abs(samples).max() * peak)
    recording = read_iq(save("a.bin", counts.view(float).astype(order + "i2").tobytes()))
    np.testing.assert_allclose(recording.samples * 32767, counts, atol=0.01)
    assert ("big" if order == ">" else "little") in recording.notes[0]


def test_bin_without_evidence_needs_the_option(save):
    data = np.random.default_rng(0).bytes(4000)
    refused(path := save("a.bin", data), "--layout cu8.*cs16-be")
    first = read_iq(path, layout="little-endian").samples[0] * 32767
    assert first == pytest.approx(complex(*struct.unpack_from("<hh", data)))


def iqw_orders(samples):
    yield "blocks", np.concatenate([samples.real, samples.imag]).astype("<f4").tobytes()
    yield "interleaved", samples.astype("<c8").tobytes()


@pytest.mark.parametrize("width", [0.02, 0.25, 0.8])
def test_iqw_order_is_found(save, band_noise, width):
    samples = band_noise(2001, width) + 1e-3 * band_noise(2001, 1, seed=1)
    for _, data in iqw_orders(samples):
        np.testing.assert_allclose(read_iq(save("a.iqw", data)).samples, samples, atol=1e-7)


def test_white_iqw_needs_the_option(save, band_noise):
    for layout, data in iqw_orders(samples := band_noise(2000, 1)):
        refused(path := save("a.iqw", data), "--layout blocks")
        np.testing.assert_allclose(read_iq(path, layout=layout).samples, samples, atol=1e-7)


@settings(max_examples=200)
@given(
    size=st.sampled_from([8, 100, 1001]),
    width=st.floats(0.01, 1),
    center=st.floats(-0.4, 0.4),
    real=st.booleans(),
    notch=st.booleans(),
    dc=st.sampled_from([0, 0.1, 3]),
    turn=st.sampled_from([1, 1 + 1j, 1 - 1j, 0.3 + 1j]),
    noise=st.sampled_from([1e-4, 0.3]),
)
def test_iqw_is_never_misread(band_noise, size, width, center, real, notch, dc, turn, noise):
    signal = band_noise(size, width, center, seed=int(width * 1e6))
    if notch:
        signal = band_noise(size, 1, seed=int(width * 1e6)) - signal
    signal = ((signal.real if real else signal) + dc * signal.std()) * turn
    samples = signal + noise * band_noise(size, 1, seed=1)
    for _, data in iqw_orders(samples):
        try:
            np.testing.assert_allclose(raw.decode_iqw(data, None).samples, samples, atol=1e-5)
        except InputError as error:
            assert "--layout" in str(error)


def iqtar_xml(form="complex", dtype="int16", count=2, more="", prolog=""):
    return (
        f"{prolog}<RS_IQ_TAR_FileFormat><Samples>{count}</Samples><Clock>1e6</Clock>{more}"
        f"<Format>{form}</Format><DataType>{dtype}</DataType><DataFilename>d</DataFilename>"
        "</RS_IQ_TAR_FileFormat>"
    )


def test_iqtar_scaling_channels_and_polar_data(save, tar):
    more = "<ScalingFactor>0.5</ScalingFactor><NumberOfChannels>2</NumberOfChannels>"
    members = {"d": struct.pack("<8h", 2, 0, 9, 9, 0, -2, 9, 9), "._a.xml": b"macOS"}
    recording = read_iq(save("a.iq.tar", tar(members | {"a.xml": iqtar_xml(more=more).encode()})))
    assert recording.samples.tolist() == [1, -1j]
    assert recording.power_dbm == pytest.approx(13.0103, abs=1e-4)  # 1 V RMS in 50 ohms
    assert "2 channels" in recording.notes[0]
    polar = iqtar_xml("polar", "float64", 1, "<ScalingFactor>2</ScalingFactor>").encode()
    path = save("a.iq.tar", tar({"a.xml": polar, "d": struct.pack("<2d", 3, np.pi / 2)}))
    assert read_iq(path).samples == pytest.approx([6j])


def test_hostile_archives_are_refused_and_never_unpacked(save, tar, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    good = {"a.xml": iqtar_xml().encode(), "d": bytes(8)}
    entities = iqtar_xml(prolog='<!DOCTYPE a [<!ENTITY b "c">]>')
    for data, cause in (
        (tar(good | {"a.xml": entities.encode()}), "DOCTYPE"),
        (tar(good | {"a.xml": entities.encode("utf-16")}), "DOCTYPE"),
        (tar(good | {"a.xml": b'<?xml version="1.0" encoding="nil"?><a/>'}), "XML is damaged"),
        (tar(good | {"d": bytes(4)}), "says 2, but it holds 1"),
        (tar({"a.xml": b""}, type=tarfile.SYMTYPE, linkname="other.xml"), "0 XML files"),
        (tar({str(n): b"" for n in range(600)}), "over 500 members"),
        (tar(good, pax_headers={"comment": "1" * 1_000_000}), "damaged"),
        (zlib.compress(tar(good)), "uncompressed tar"),
    ):
        refused(save("a.iq.tar", data), cause)
    escaping = save("a.iq.tar", tar({"x/../a.xml": good["a.xml"], "x/d": good["d"]}))
    assert read_iq(escaping).samples.size == 2
    assert list(tmp_path.iterdir()) == [escaping]


def sigmf_pair(save, data, description, captures=()):
    save("a.sigmf-data", data)
    return save("a.sigmf-meta", json.dumps({"global": description, "captures": list(captures)}))


@pytest.mark.parametrize(
    ("datatype", "data", "value"),
    [
        ("ci16_be", struct.pack(">2h", 16384, -8192), 0.5 - 0.25j),
        ("cu8", bytes([192, 96]), 0.5 - 0.25j),
        ("cu32_le", struct.pack("<2I", 3 << 30, 3 << 29), 0.5 - 0.25j),
        ("cf64_be", struct.pack(">2d", 0.1, 0.2), 0.1 + 0.2j),
        ("ri8", struct.pack("b", -64), -0.5),
    ],
)
def test_sigmf_datatypes(save, datatype, data, value):
    recording = read_iq(sigmf_pair(save, data, {"core:datatype": datatype}))
    assert (recording.samples.tolist(), recording.rate_hz) == ([value], None)


def test_sigmf_data_in_a_foreign_file(save):
    description = {"core:datatype": "ci8", "core:dataset": "b.raw", "core:trailing_bytes": 1}
    save("b.raw", b"HDR" + bytes([64, 32]) + b"T")
    path = sigmf_pair(save, b"", description, [{"core:header_bytes": 3}])
    assert read_iq(path).samples.tolist() == [0.5 + 0.25j]
    refused(sigmf_pair(save, b"", description | {"core:dataset": "../b.raw"}), "same folder")


def test_sigmf_halves_must_belong_together(tmp_path, waveform):
    meta, data = write_iq(tmp_path / "a.sigmf-meta", waveform).paths
    data.write_bytes(data.read_bytes()[:-8])
    refused(meta, "truncated")
    data.unlink()
    refused(meta, r"a\.sigmf-data, is missing")


def test_the_sigmf_librarys_archive(tmp_path):
    library = pytest.importorskip("sigmf")
    np.array([1 + 2j, 3j], "<c8").tofile(tmp_path / "a.sigmf-data")
    description = {"core:datatype": "cf32_le", "core:sample_rate": 5e6}
    made = library.SigMFFile(data_file=tmp_path / "a.sigmf-data", global_info=description)
    made.archive(str(tmp_path / "b.sigmf"))
    recording = read_iq(tmp_path / "b.sigmf")
    assert (recording.samples.tolist(), recording.rate_hz) == ([1 + 2j, 3j], 5e6)


def mat(variables, **options):
    scipy.io.savemat(buffer := io.BytesIO(), variables, **options)
    return buffer.getvalue()


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_vsa_mat_is_in_peak_volts(save, options):
    variables = {"XUnit": "Sec", "Y": np.array([1, 1j, -1]), "XDelta": 1e-6, "InputCenter": 1e9}
    recording = read_iq(save("a.mat", mat(variables, **options)))
    assert recording.samples.tolist() == [1, 1j, -1]
    assert (recording.rate_hz, recording.center_hz) == (1e6, 1e9)
    assert recording.power_dbm == pytest.approx(10)


def test_other_mat_files(save):
    x = np.array([1j, 2])
    plain = read_iq(save("a.mat", mat({"rx": x, "about": {"a": 1}})))
    assert (plain.samples.tolist(), plain.power_dbm) == ([1j, 2], None)
    bomb = zlib.compress(struct.pack("<II", 14, 2**31) + bytes(1000))
    for data, cause in (
        (mat({"Y": x, "XDomain": 1}), "spectrum"),
        (mat({"Y": np.int16([1, 2])}), "symbol table"),
        (mat({"tx": x, "rx": x}), r"tx \(1 x 2 complex\); rx .*FILE:tx"),
        (mat({"Y": np.ones((2, 3), complex)}), "shape"),
        (b"MATLAB 7.3 MAT-file" + bytes(200), "damaged"),
        (mat({})[:128] + struct.pack("<II", 15, len(bomb)) + bomb, "expands past the limit"),
    ):
        refused(save("a.mat", data), cause)


@pytest.mark.parametrize(
    ("array", "layout"),
    [
        (np.array([[1 + 4j], [2 + 5j], [3 + 6j]], ">c16"), None),
        (np.array([[1, 4], [2, 5], [3, 6]], "i2", order="F"), None),
        (np.array([[1.0, 2, 3], [4, 5, 6]]), None),
        (np.array([1.0, 4, 2, 5, 3, 6]), "interleaved"),
        (np.array([1.0, 2, 3, 4, 5, 6]), "blocks"),
    ],
)
def test_npy_shapes(tmp_path, array, layout):
    np.save(tmp_path / "a.npy", array)
    assert read_iq(tmp_path / "a.npy", layout=layout).samples.tolist() == [1 + 4j, 2 + 5j, 3 + 6j]
    if layout:
        refused(tmp_path / "a.npy", "ambiguous.*--layout")


def test_a_pickle_is_not_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.save(tmp_path / "a.npy", np.array([Trap()]), allow_pickle=True)
    refused(tmp_path / "a.npy", "pickled")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "name", ["a.wv", "a.bin", "a.iq.tar", "a.sigmf", "a.mat", "a.cf32", "a.npy"]
)
def test_truncation_is_named(tmp_path, waveform, name):
    (path,) = write_iq(tmp_path / name, waveform).paths
    path.write_bytes(path.read_bytes()[:2001])
    refused(path, "truncated")


def test_unusable_files(save, tmp_path, monkeypatch):
    refused(tmp_path / "absent.wv", "does not exist")
    refused(save("a.wv", b""), "is empty")
    refused(save("a.mp3", b"ID3"), "extension")
    refused(save("a.cf32", np.array([1, np.nan], "<c8").tobytes()), "Sample 2 is NaN")
    refused(save("a.cf32", np.array([1e30], "<c8").tobytes()), "too large")
    monkeypatch.setattr(fields, "MAX_SAMPLES", 3)
    refused(save("a.cf32", bytes(32)), "4 samples are over the limit")
    monkeypatch.setattr(fields, "MAX_BINARY_BYTES", 31)
    refused(tmp_path / "a.cf32", "MB, over the limit")
