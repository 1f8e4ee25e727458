import base64
import json
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from instruments.formats import read_iq
from testbench import (
    CpOfdmTransmitter,
    InputError,
    Pts,
    Slm,
    System,
    Transmission,
    UwOfdmTransmitter,
    Waveform,
    prp,
    systematic,
)
from testbench.exports import writing as export
from testbench.exports.companion import companion_of, load_reference
from testbench.exports.writing import export_waveform
from testbench.measurements.demodulation import demodulate

STORED = Path(__file__).parent / "data" / "version-1.wv"
PLAIN = UwOfdmTransmitter()
PRP_PTS = UwOfdmTransmitter(prp(), Pts(), unique_word="zadoff-chu")
EXTENSIONS = ["wv", "bin", "iq.tar", "sigmf-meta", "sigmf", "mat", "cf32", "csv", "npy"]


def arb_samples(path):
    return np.fromfile(path, ">i2").reshape(-1, 2) @ [1, 1j] / 32767


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_a_file_in_any_format_gives_back_all_its_bits(tmp_path, extension):
    path = tmp_path / f"é frame.{extension.upper()}"
    export_waveform(path, PRP_PTS, blocks=12, seed=1, rate_hz=40e6)
    capture = read_iq(path, rate_hz=companion_of(path).rate_hz).waveform()
    result = demodulate(capture, load_reference(path))
    assert (result.bits, result.errors) == (12 * 144, 0)
    assert result.evm_db < -80


@pytest.mark.parametrize("blocks", [1, 2, 9])
@pytest.mark.parametrize("shaping", ["filtered", "block"])
@pytest.mark.parametrize(
    "build",
    [
        lambda shaping: UwOfdmTransmitter(reducer=Slm(), modulation="256qam", shaping=shaping),
        lambda shaping: UwOfdmTransmitter(systematic(), modulation="qpsk", shaping=shaping),
        lambda shaping: UwOfdmTransmitter(prp(System(32, oversampling=3)), shaping=shaping),
        lambda shaping: CpOfdmTransmitter(modulation="64qam", shaping=shaping),
    ],
)
def test_any_transmitter_gives_back_all_its_bits(tmp_path, build, shaping, blocks):
    path, transmitter = tmp_path / "a.bin", build(shaping)
    done = export_waveform(path, transmitter, blocks=blocks, seed=blocks)
    result = demodulate(Waveform(arb_samples(path), done.rate_hz), load_reference(path))
    assert done.samples == blocks * transmitter.format.samples_per_block
    assert (result.bits, result.errors) == (blocks * transmitter.format.bits_per_block, 0)


@pytest.mark.parametrize("transmitter", [PRP_PTS, CpOfdmTransmitter()])
def test_aclr_across_the_join_is_above_70_db_in_16_bits(tmp_path, transmitter):
    export_waveform(tmp_path / "a.bin", transmitter, blocks=37, seed=0)
    join = np.roll(arb_samples(tmp_path / "a.bin"), 1024)[:2048]
    power = np.abs(np.fft.fft(join * np.kaiser(2048, 14))) ** 2
    hertz = np.fft.fftfreq(2048, 1 / 80e6)
    lower, main, upper = (power[np.abs(hertz - f) < 9e6].sum() for f in (-20e6, 0, 20e6))
    assert 10 * np.log10(main / max(lower, upper)) > 70


def test_the_reported_levels_are_those_of_the_integers(tmp_path):
    done = export_waveform(tmp_path / "a.bin", PLAIN, blocks=20, seed=0, headroom_db=6)
    magnitudes = np.abs(arb_samples(tmp_path / "a.bin"))
    rms = np.sqrt(np.mean(magnitudes**2))
    assert magnitudes.max() == pytest.approx(10 ** (-6 / 20), abs=1e-4)
    assert (done.rms, done.crest_db) == pytest.approx((rms, 20 * np.log10(magnitudes.max() / rms)))


def test_another_rate_keeps_the_samples_and_scales_the_channels(tmp_path):
    export_waveform(tmp_path / "a.bin", PLAIN, blocks=4, seed=0)
    done = export_waveform(tmp_path / "b.bin", PLAIN, blocks=4, seed=0, rate_hz=20e6)
    assert (tmp_path / "a.bin").read_bytes() == (tmp_path / "b.bin").read_bytes()
    for told in (done, companion_of(tmp_path / "b.bin")):
        assert (told.rate_hz, told.bandwidth_hz, told.offset_hz) == (20e6, 4.5e6, 5e6)


def test_block_shaping_and_scant_headroom_are_noted(tmp_path):
    assert export_waveform(tmp_path / "a.wv", PLAIN, blocks=1, seed=0).notes == ()
    transmitter = UwOfdmTransmitter(shaping="block")
    notes = export_waveform(tmp_path / "b.wv", transmitter, blocks=1, seed=0, headroom_db=0).notes
    assert "filtered" in notes[0]
    assert "headroom" in notes[1]


@dataclass
class Turning:
    """A user's transmitter, with rotations that come from no table."""

    format = PLAIN.format
    missing: int = 0

    def transmit(self, bits):
        turns = np.exp(1j * np.arange(len(bits) * 36).reshape(-1, 36)).astype(np.complex64)
        frame = self.format.waveform(self.format.constellation.modulate(bits) * turns)
        return Transmission(Waveform(frame.samples[self.missing :], frame.rate_hz), turns)


def test_a_users_transmitter_is_exported_and_checked(tmp_path):
    path = tmp_path / "a.wv"
    with pytest.raises(InputError, match="must return"):
        export_waveform(path, Turning(missing=1), blocks=6, seed=0)
    export_waveform(path, Turning(), blocks=6, seed=0)
    assert demodulate(read_iq(path).waveform(), load_reference(path)).evm_db < -80


def test_a_frame_made_in_pieces_is_the_transmitters_own(tmp_path):
    export_waveform(tmp_path / "a.npy", PRP_PTS, blocks=1100, seed=0)
    whole = PRP_PTS.transmit(load_reference(tmp_path / "a.npy").bits).waveform.stream
    written = np.load(tmp_path / "a.npy")
    assert np.allclose(written / written.std(), whole / whole.std(), atol=1e-4)


@pytest.mark.parametrize("taken", ["a.sigmf-meta", "a.sigmf-data", "a.sigmf-meta.reference.json"])
def test_nothing_is_written_if_any_target_exists(tmp_path, taken):
    (tmp_path / taken).write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        export_waveform(tmp_path / "a.sigmf-data", PLAIN, blocks=2, seed=0)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {taken: "mine"}
    export_waveform(tmp_path / "a.sigmf-data", PLAIN, blocks=2, seed=0, overwrite=True)
    assert load_reference(tmp_path / "a.sigmf-data").blocks == 2
    assert load_reference(tmp_path / "a.sigmf-meta").blocks == 2


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("a.wv", {"blocks": 0}),
        ("a.wv", {"blocks": 10**9}),
        ("a.csv", {"blocks": 20_000}),
        ("a.wv", {"seed": -1}),
        ("a.wv", {"rate_hz": 80}),
        ("a.wv", {"rate_hz": float("nan")}),
        ("a.wv", {"headroom_db": -1}),
        ("a.mp3", {}),
        ("a" * 250 + ".wv", {}),
    ],
)
def test_a_wrong_request_leaves_no_file(tmp_path, name, wrong):
    with pytest.raises(InputError):
        export_waveform(tmp_path / name, PLAIN, **{"blocks": 2, "seed": 0} | wrong)
    assert not list(tmp_path.iterdir())


def test_no_waveform_is_left_without_its_companion(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise InputError("No space left")

    monkeypatch.setattr(export, "write_companion", full_disk)
    with pytest.raises(InputError, match="No space"):
        export_waveform(tmp_path / "a.wv", PLAIN, blocks=2, seed=0)
    assert not list(tmp_path.iterdir())


def test_a_missing_or_stale_companion_is_explained(tmp_path):
    first, second = tmp_path / "a.wv", tmp_path / "b.wv"
    companion = export_waveform(first, PLAIN, blocks=4, seed=0).reference_path
    export_waveform(second, PLAIN, blocks=4, seed=1).reference_path.unlink()
    with pytest.raises(InputError, match=r"no companion b\.wv\.reference\.json"):
        load_reference(second)
    assert companion_of(second) is None
    second.replace(first)
    with pytest.raises(InputError, match="no longer matches"):
        load_reference(first)
    assert companion_of(first) is None
    assert load_reference(companion).blocks == 4
    with pytest.raises(InputError, match="does not exist"):
        load_reference(second)


def test_an_edited_comment_is_harmless_but_an_edited_clock_is_not(tmp_path):
    path = tmp_path / "a.wv"
    export_waveform(path, PLAIN, blocks=4, seed=0, scheme="none")
    path.write_bytes(path.read_bytes().replace(b"none", b"mine"))
    assert load_reference(path).scheme == "none"
    path.write_bytes(path.read_bytes().replace(b"80000000", b"40000000"))
    with pytest.raises(InputError, match="no longer matches"):
        load_reference(path)


def test_a_stored_version_1_file_still_demodulates():
    result = demodulate(read_iq(STORED).waveform(), load_reference(STORED))
    assert (result.bits, result.errors) == (8 * 8 * 4, 0)
    assert result.evm_db < -80


def test_the_manual_suffices_to_rebuild_a_frame_from_its_companion(tmp_path):
    done = export_waveform(tmp_path / "a.bin", PRP_PTS, blocks=5, seed=0)
    stored = json.loads(done.reference_path.read_text("utf-8"))

    def array(text, dtype):
        return np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype)

    labels = np.unpackbits(array(stored["bits"], "u1")).reshape(5, 36, 2, 2) @ [2, 1]
    symbols = np.array([-3, -1, 3, 1])[labels] @ [1, 1j] / np.sqrt(10)
    table = array(stored["reducer"]["rotations"], "<c8").reshape(-1, 36)
    symbols *= table[array(stored["reducer"]["choices"], "<u4")]
    carriers = np.zeros((5, 64), complex)
    used = np.setdiff1d(np.arange(64), stored["system"]["zero_carriers"])
    carriers[:, used] = symbols @ array(stored["generator"], "<c16").reshape(52, 36).T
    blocks = np.fft.ifft(carriers, norm="ortho")
    blocks[:, 48:] += array(stored["unique_word"], "<c16") * np.sqrt(36 / 48)
    written = arb_samples(tmp_path / "a.bin")[::4]
    assert np.allclose(written / written.std(), blocks.ravel() / blocks.std(), atol=1e-3)


FIELDS = json.loads(Path(f"{STORED}.reference.json").read_text("utf-8"))
PLACES = [(name,) for name in FIELDS if name not in ("scheme", "seed", "waveform_sha256")] + [
    (group, name) for group in ("system", "reducer") for name in FIELDS[group]
]


@given(
    place=st.sampled_from(PLACES),
    value=st.sampled_from([-1, 10**20, "AAAA", "é", [[]], {"a": 1}, FIELDS["bits"][:-8], ...]),
)
def test_a_damaged_companion_gets_a_message(tmp_path_factory, place, value):
    document = json.loads(json.dumps(FIELDS))
    parent = document[place[0]] if len(place) == 2 else document
    if value is ...:
        del parent[place[-1]]
    else:
        parent[place[-1]] = value
    path = tmp_path_factory.mktemp("damaged") / "a.wv.reference.json"
    path.write_text(json.dumps(document), "utf-8")
    with pytest.raises(InputError, match=r"a\.wv\.reference\.json"):
        load_reference(path)
