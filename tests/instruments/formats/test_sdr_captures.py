import wave

import numpy as np
import pytest
import scipy.io.wavfile

from instruments.errors import InputError
from instruments.formats import read_iq, sdr
from instruments.formats.recording import Doubt


def stored(samples, dtype, peak):
    """The bytes of interleaved samples, and the samples that they stand for, in counts."""
    values, dtype = (samples / abs(samples).max() * peak).view(float), np.dtype(dtype)
    zero = {"u1": 127.5, "u2": 32768}.get(dtype.str[1:], 0)
    counts = (values if dtype.kind == "f" else np.rint(values + zero)).astype(dtype)
    return counts.tobytes(), (counts.astype(float) - zero).view(complex)


@pytest.mark.parametrize(
    ("names", "dtype", "full_scale"),
    [
        ("cu8 complex16u", "u1", 128),
        ("cs8 SC8 complex16s", "i1", 128),
        ("cs16 sc16 c16 complex32s", "<i2", 32768),
        ("cu16 complex32u", "<u2", 32768),
        ("complex cfile fc32", "<f4", 1),
        ("cf64", "<f8", 1),
    ],
)
def test_the_extension_gives_the_type(save, band_noise, names, dtype, full_scale):
    data, counts = stored(band_noise(500), dtype, 0.9 * full_scale)
    for name in names.split():
        recording = read_iq(save(f"a.{name}", data))
        np.testing.assert_allclose(recording.samples * full_scale, counts, rtol=1e-6)
        assert recording.notes == ()


@pytest.mark.parametrize(
    ("kind", "dtype", "peaks"),
    [
        ("cu8", "u1", (4, 30, 127)),
        ("cs8", "i1", (4, 30, 127)),
        ("cs16", "<i2", (10, 300, 700, 1200, 2047, 32767)),
        ("cs16-be", ">i2", (10, 2047, 32767)),
        ("cs32", "<i4", (2**20,)),
        ("cf32", "<f4", (1e-5, 1, 3e4)),
        ("cf64", "<f8", (1,)),
    ],
)
def test_the_values_give_the_type(save, band_noise, kind, dtype, peaks):
    n, noise = np.arange(3000), band_noise(3000, 1, seed=1)
    signals = {
        "noise": noise,
        "off centre": band_noise(3000, 0.1, 0.3),
        "tone": np.exp(0.7j * n) + noise,
        "offset": band_noise(3000) + 0.02,
        "burst": band_noise(3000) * (n > 2400) + 0.01 * noise,
    }
    for peak in peaks:
        for name, signal in signals.items():
            data, counts = stored(signal, dtype, peak)
            recording = read_iq(save("a.dat", data))
            assert f"Read as {kind} " in recording.notes[0], (name, peak)
            ratio = np.vdot(counts, recording.samples) / np.vdot(counts, counts)
            np.testing.assert_allclose(recording.samples / ratio, counts, atol=1e-5 * peak)


@pytest.mark.parametrize("seed", range(4))
def test_eight_bits_are_never_read_as_sixteen(band_noise, seed):
    rng = np.random.default_rng(seed)
    for _ in range(40):
        size, width = rng.choice([64, 300, 2000]), rng.choice([0.05, 0.3, 1])
        signal = band_noise(size, width, rng.uniform(-0.4, 0.4), rng.integers(99)).view(float)
        values = np.clip(signal / signal.std() * rng.choice([0.7, 5, 40, 200]), -127, 127)
        data = np.rint(values + rng.choice([0, 127.5])).astype(int).astype("u1").tobytes()
        try:
            assert sdr.decode(data, ".bin", None).samples.size == size
        except InputError as error:
            assert "--layout cu8" in str(error)


@pytest.mark.parametrize("zero", [0, 127.5])
@pytest.mark.parametrize("level", [15, 50, 110, 200])
def test_nor_are_a_real_signal_or_an_overdriven_carrier(band_noise, zero, level):
    noise = band_noise(4000, 1, seed=level)
    noise /= noise.std()
    for signal in (np.cos(0.3 * np.arange(4000)), np.exp(0.2j * noise.real.cumsum())):
        values = np.clip((level * (signal + 0.1 * noise)).view(float), -127, 127)
        data = np.rint(values + zero).astype(int).astype("u1").tobytes()
        try:
            assert sdr.decode(data, ".bin", None).format == (".cu8" if zero else ".cs8")
        except InputError as error:
            assert "--layout cu8" in str(error)


def test_eight_bits_called_sixteen_are_refused_unless_the_user_insists(save, band_noise):
    data, _ = stored(band_noise(500), "u1", 100)
    for name, layout in (("a.bin", "little-endian"), ("a.cs16", None), ("a.cs8", None)):
        with pytest.raises(InputError, match="Pass --layout cu8"):
            read_iq(save(name, data), layout=layout)
        assert read_iq(save(name, data), layout="cu8").samples.size == 500
    assert isinstance(read_iq(save("a.bin", data), layout="cs16").notes[0], Doubt)


@pytest.mark.parametrize(
    ("name", "rate_hz", "center_hz"),
    [
        ("gqrx_20240102_030405_433920000_1800000_fc.raw", 1.8e6, 433.92e6),
        ("g007_868.3M_1024k.cf32", 1.024e6, 868.3e6),
        ("HackRF-20240102_030405-433_920MHz-2_500MSps-2MHz.complex", 2.5e6, None),
        ("pa 30.72Msps.iq", 30.72e6, None),
        ("run_2_20MSps.bin", 20e6, None),
        ("first_100k.cf32", None, None),
        ("qpsk_8sps.cf32", None, None),
        ("2Msps_to_8Msps.cf32", None, None),
    ],
)
def test_a_rate_in_the_name(save, band_noise, name, rate_hz, center_hz):
    path = save(name, band_noise(100).astype("<c8").tobytes())
    recording = read_iq(path)
    assert (recording.rate_hz, recording.center_hz) == (rate_hz, pytest.approx(center_hz))
    save(f"{name}.reference.json", "{}")
    assert read_iq(path).rate_hz is None


@pytest.mark.parametrize(
    ("width", "frame"), [(1, "c040"), (2, "004000c0"), (3, "0000400000c0"), (4, "00000040000000c0")]
)
def test_stereo_wav(tmp_path, width, frame):
    with wave.open(str(path := tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, width, 2_048_000, 0, "NONE", ""))
        file.writeframes(bytes.fromhex(frame) * 20)
    recording = read_iq(path)
    assert (recording.rate_hz, recording.samples.size, recording.notes) == (2.048e6, 20, ())
    assert recording.samples[0] == pytest.approx(0.5 - 0.5j, abs=0.006)
    path.write_bytes(path.read_bytes()[: -2 * width])
    assert "cut" in read_iq(path).notes[0]


def test_mono_wav_and_audio_rates(tmp_path):
    for name, value in (("i.wav", 0.25), ("q.wav", -1)):
        scipy.io.wavfile.write(tmp_path / name, 44100, np.float32([value, 0, 0]))
    with pytest.raises(InputError, match="give both"):
        read_iq(tmp_path / "i.wav")
    both = f"{tmp_path / 'i.wav'},{tmp_path / 'q.wav'}"
    assert read_iq(both).samples[0] == 0.25 - 1j
    assert "pass --rate" in read_iq(both).notes[0]
    assert "pass --rate" not in str(read_iq(both, rate_hz=1e6).notes)
