import numpy as np
import pytest

from testbench.recordings.looping import look_alike, seamless, upsampled


def band_limited(size, seed):
    lines = np.random.default_rng(seed).normal(size=2 * size).view(complex)
    frequencies = np.fft.fftfreq(size)
    return np.fft.ifft(lines * ((frequencies > -0.1) & (frequencies < 0.05))).astype(np.complex64)


def outside(x):
    power = np.abs(np.fft.fft(x.astype(complex))) ** 2
    return power[np.abs(np.fft.fftfreq(x.size)) > 0.111].sum() / power.sum()


@pytest.mark.parametrize("seed", range(4))
def test_a_cut_record_loops_cleanly_and_keeps_its_power(seed):
    whole = band_limited(20_000, seed)
    assert seamless(whole, 0.11)[1] == 0
    mended, touched = seamless(cut := whole[: 9001 + seed], 0.11)
    assert outside(mended) < 1e-7 < outside(cut)
    assert np.array_equal(mended[touched:-touched], cut[touched:-touched])
    assert np.linalg.norm(mended) == pytest.approx(np.linalg.norm(cut), rel=1e-3)


def test_a_look_alike_has_the_spectrum_and_amplitudes_but_not_the_samples():
    x = band_limited(8192, 0)
    made = look_alike(x, 8192, np.random.default_rng(0))
    assert outside(made) < 1e-10
    assert np.sort(np.abs(made)) == pytest.approx(
        np.sort(np.abs(x)), abs=0.05 * float(np.abs(x).max())
    )
    assert (
        np.abs(np.fft.ifft(np.fft.fft(made) * np.fft.fft(x).conj())).max()
        < 0.2 * np.vdot(x, x).real
    )


@pytest.mark.parametrize("size", [64, 65])
def test_upsampling_samples_a_tone_more_finely(size):
    tone = np.exp(-2j * np.pi * 7 * np.arange(3 * size) / (3 * size))
    assert upsampled(tone[::3], 3) == pytest.approx(tone)
