import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from instruments.errors import InputError
from instruments.waveform import Waveform
from testbench.models.pairing import MAX_SAMPLES, pair


def aligned(sent, received):
    return pair(Waveform(sent, 1e6), Waveform(received, 1e6))


@settings(max_examples=20)
@given(
    delay=st.floats(-900, 900),
    sizes=st.tuples(st.integers(2000, 4000), st.integers(2000, 4000)),
    exponents=st.tuples(st.integers(-200, 200), st.integers(-200, 200)),
    phase=st.floats(-np.pi, np.pi),
)
def test_any_delay_length_scale_and_phase(noise, delayed, delay, sizes, exponents, phase):
    x = noise(8192)
    sent = x[: sizes[0]] * 10.0 ** exponents[0]
    received = delayed(x, delay)[: sizes[1]] * 10.0 ** exponents[1] * np.exp(1j * phase)
    records = aligned(sent, received)
    assert records.delay_samples == pytest.approx(delay, abs=0.005)
    assert np.abs(records.received - records.sent)[24:-24].max() < 0.02
    gain = np.log10(records.largest_output) - np.log10(records.largest_input)
    assert gain == pytest.approx(exponents[1] - exponents[0], abs=0.01)


def test_a_fractional_shift_removes_next_to_no_noise(noise, delayed):
    x = noise(20_000)
    records = aligned(x, delayed(x, 0.5) + 0.1 * noise(20_000, width=1, seed=1))
    error = records.received * records.largest_output - records.sent * records.largest_input
    assert 10 * np.log10(np.mean(np.abs(error) ** 2)) == pytest.approx(-20, abs=0.05)


def spoiled(x, value):
    return np.where(np.arange(x.size) == 1233, value, x)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda x: x[:999], "output record is too short"),
        (lambda x: x[:0], "too short"),
        (lambda x: np.broadcast_to(x[0], MAX_SAMPLES + 1), "over the limit"),
        (lambda x: 0 * x, "all zero"),
        (lambda x: 0 * x + 1, "constant"),
        (lambda x: spoiled(x, np.nan), "NaN or infinity, first at sample 1,234"),
        (lambda x: spoiled(x, complex(0, np.inf)), "NaN or infinity"),
        (lambda x: x[::-1], "unrelated"),
        (lambda x: x[::2], "sample rate|stated rate"),
        (lambda x: np.concatenate([x[-800:], np.zeros(300)]), "they share 800"),
    ],
)
def test_a_bad_output_record_is_refused_with_its_cause(noise, spoil, cause):
    x = noise(4000)
    with pytest.raises(InputError, match=cause):
        aligned(x, spoil(x))


@settings(max_examples=10)
@given(seed=st.integers(1, 1000), offset=st.sampled_from([0, 5]))
def test_short_unrelated_records_never_pass(noise, seed, offset):
    with pytest.raises(InputError, match="unrelated"):
        aligned(noise(1200, 0.1) + offset, noise(1200, 0.1, seed) + offset)
