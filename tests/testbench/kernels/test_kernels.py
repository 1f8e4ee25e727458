"""Each compiled kernel against the plain formula."""

import itertools

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special, stats

from testbench.kernels.elementwise import beyond, column_products, moments, scaled_sum, times_row
from testbench.kernels.fourier import (
    LoopFilter,
    block_spectra,
    loop_spectrum,
    resample_blocks,
    resample_frame,
)
from testbench.kernels.peaks import block_papr, energies, oversampled_papr
from testbench.kernels.products import FixedMatrix
from testbench.kernels.pts import PtsSearch
from testbench.kernels.randomness import complex_normal, random_bits
from testbench.ofdm.constellation import BITS_PER_SYMBOL, Constellation


def gaussian(*shape, seed=0):
    return (np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]).astype(np.complex64)


def resampled(rows, length):
    given = rows.shape[1]
    spectrum = np.fft.fft(rows.astype(complex)) / given
    k = np.arange(-(min(given, length) // 2), (min(given, length) + 1) // 2)
    wider = np.zeros((len(rows), length), complex)
    wider[:, k] = spectrum[:, k]
    return np.fft.ifft(wider) * length


SIZES = st.sampled_from([8, 16, 32, 64, 128, 256, 80, 33])
ROWS = st.sampled_from([1, 5, 8, 16, 24, 32, 128, 256])


@given(ROWS, SIZES, SIZES)
@example(512, 64, 256)
@example(512, 256, 64)
@example(5, 33, 264)
@example(5, 264, 33)
def test_resampling(rows, given, length):
    x = gaussian(rows, given)
    assert np.allclose(resample_blocks(x, length), resampled(x, length), atol=2e-5)
    whole = resampled(x.reshape(1, -1), rows * length).reshape(rows, length)
    assert np.allclose(resample_frame(x, length), whole, atol=2e-5)


@given(ROWS, SIZES, st.lists(st.integers(-4, 3), min_size=1, max_size=30))
def test_block_spectra(rows, length, bins):
    x = gaussian(rows, length)
    assert np.allclose(block_spectra(x, np.array(bins), 0.5), np.fft.fft(x)[:, bins] / 2, atol=1e-4)


@given(ROWS, st.integers(1, 70), st.integers(1, 70), st.integers(0, 20))
def test_products(rows, depth, columns, empty):
    x, m = gaussian(rows, depth), np.pad(gaussian(depth, columns, seed=1), ((0, 0), (0, empty)))
    for matrix in (m, np.tril(np.triu(m, -empty), 3)):
        assert np.allclose(FixedMatrix(matrix)(x), x.astype(complex) @ matrix, atol=1e-4)


@given(st.integers(2, 5), st.integers(2, 5), SIZES, st.integers(1, 4), st.booleans())
@example(4, 4, 64, 4, False)
@example(4, 4, 64, 4, True)
@example(5, 4, 33, 3, False)
@example(2, 4, 64, 4, False)
@example(3, 4, 8, 1, False)
@example(2, 3, 8, 1, True)
def test_pts_search(groups, count, length, ratio, uneven):
    pulses, word = gaussian(7 + groups, length), gaussian(length, seed=1)
    symbols, members = gaussian(11, 7 + groups, seed=2), np.arange(7 + groups) % groups
    phases = np.exp(2j * np.pi * np.arange(count) / (count + uneven / 3))
    choices = np.array(list(itertools.product([1], *[phases] * (groups - 1))))
    blocks = (symbols[:, None] * choices[:, members]) @ pulses + word
    fine = resampled(blocks.reshape(-1, length), ratio * length)
    peaks = np.abs(fine).max(axis=1).reshape(11, -1)
    found = PtsSearch(pulses, word, ratio, members, phases)(symbols)
    assert np.allclose(peaks[np.arange(11), found], peaks.min(axis=1), rtol=1e-5)


@given(st.sampled_from([7, 64, 256, 512, 1024, 2048, 3000, 1 << 16, 1 << 17]))
def test_a_loops_spectrum_and_filter(size):
    x, cycles = gaussian(size), np.fft.fftfreq(size)
    spectrum = np.fft.fft(x.astype(complex))
    assert np.allclose(loop_spectrum(x), spectrum, atol=3e-6 * size**0.5)
    found = LoopFilter((cycles > 0.1) + 1j * cycles)(x)
    assert np.allclose(found, np.fft.ifft(spectrum * ((cycles > 0.1) + 1j * cycles)), atol=3e-6)


@given(ROWS, SIZES, st.integers(1, 5))
def test_oversampled_papr(rows, length, ratio):
    power = np.abs(resampled(x := gaussian(rows, length), ratio * length)) ** 2
    assert np.allclose(oversampled_papr(x, ratio), power.max(1) / power.mean(1), rtol=1e-5)


def test_energies():
    power = np.abs((x := gaussian(500)).astype(complex)) ** 2
    expected = [power[3], 0, power[4:77].sum(), power[77:].sum()]
    assert np.allclose(energies(x, np.array([3, 4, 4, 77, 500])), expected, rtol=1e-12)


def test_block_papr():
    power = np.abs(x := gaussian(9, 77)) ** 2
    assert np.allclose(block_papr(x), power.max(axis=1) / power.mean(axis=1), rtol=1e-5)


@pytest.mark.parametrize("name", BITS_PER_SYMBOL)
def test_constellation_is_gray_and_slices_to_the_nearest_point(name):
    qam = Constellation(name)
    words = np.array(list(itertools.product([0, 1], repeat=qam.bits_per_symbol)), np.uint8)
    points = qam.modulate(words)[:, 0]
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    first, second = np.nonzero(np.isclose(np.abs(points[:, None] - points), qam.step, atol=1e-5))
    assert ((words[first] != words[second]).sum(axis=1) == 1).all()
    bits = random_bits(1, 500, qam.bits_per_symbol)
    noisy = qam.modulate(bits) + 0.5 * gaussian(500, 1)
    decided = words[np.abs(noisy - points).argmin(axis=1)]
    assert np.array_equal(qam.count_errors(noisy, qam.labels(bits)), (decided != bits).sum(axis=1))


@pytest.mark.parametrize("name", BITS_PER_SYMBOL)
def test_expected_errors_sum_over_every_decision_region(name):
    qam = Constellation(name)
    bits = random_bits(2, 20, 3 * qam.bits_per_symbol)
    means, labels = qam.modulate(bits) + 0.2 * gaussian(20, 3), qam.labels(bits)
    gains, powers = np.abs(gaussian(20, 3, seed=3)) + 0.1, np.array([1.0, 0.01])
    level = np.arange(qam.levels)
    edges = np.r_[-np.inf, (level[1:] - qam.levels / 2) * qam.step, np.inf]
    wrong = np.bitwise_count(labels[..., None] ^ level ^ (level >> 1))
    for power, found in zip(powers, qam.expected_errors(means, labels, gains, powers), strict=True):
        sigma = np.sqrt(np.repeat(gains, 2, axis=1) * power / 2)[..., None]
        chance = np.diff(special.ndtr((edges - means.view(np.float32)[..., None]) / sigma))
        assert np.allclose(found, (chance * wrong).sum(axis=(1, 2)), rtol=1e-5, atol=1e-7)


def test_noise_is_box_and_muller_on_splitmix():
    state = np.random.default_rng(5).bit_generator.random_raw(1) + np.arange(
        60_000, dtype=np.uint64
    ) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        state = (state ^ state >> np.uint64(shift)) * np.uint64(factor)
    uniform, turn = (state % 2**40 + 0.5) / 2**40, (state >> 40) / 2**24 - (state >> 63)
    found = complex_normal(np.random.default_rng(5), 600, 100).reshape(-1)
    assert np.allclose(np.abs(found) ** 2, -np.log(uniform), rtol=2e-6, atol=2e-7)
    assert np.allclose(found / np.abs(found), np.exp(2j * np.pi * turn), atol=2e-6)


def test_noise_is_white_circular_and_gaussian():
    rng = np.random.default_rng(0)
    z = complex_normal(rng, 4000, 250).reshape(-1).astype(complex)
    assert stats.kstest(z.real * np.sqrt(2), "norm").pvalue > 0.01
    assert stats.kstest(np.angle(z), "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.01
    assert np.sum(np.abs(z) ** 2 > 9) == pytest.approx(1e6 * np.exp(-9), abs=40)
    again = complex_normal(rng, 4000, 250).reshape(-1)
    for product in (z * z, z[1:] * z[:-1].conj(), z * again.conj()):
        assert abs(product.mean()) < 0.005


@given(ROWS, st.integers(1, 30), st.sampled_from([np.complex64, complex]))
def test_elementwise_steps(rows, columns, kind):
    x, row, y = (
        gaussian(rows, columns),
        gaussian(1, columns, seed=1),
        gaussian(rows, columns, seed=2),
    )
    assert np.allclose(times_row(x.astype(kind), row), x * row, atol=1e-6)
    assert np.allclose(scaled_sum(x.astype(kind), y, 0.3), x + 0.3 * y, atol=1e-6)
    expected = (np.abs(x) ** 2).sum(axis=0), (x.conj() * y).sum(axis=0)
    assert np.allclose(column_products(x.astype(kind), y), expected, atol=1e-3)
    peaks, count = beyond(x[0], np.float32(1.5))
    assert np.allclose(x[0] - peaks, x[0] / np.maximum(np.abs(x[0]) / 1.5, 1), atol=1e-6)
    assert count == np.count_nonzero(np.abs(x[0]) > 1.5)
    sizes = np.abs(x[0].astype(complex))
    assert moments(sizes) == pytest.approx((columns, sizes.sum(), sizes @ sizes, sizes.max()))
