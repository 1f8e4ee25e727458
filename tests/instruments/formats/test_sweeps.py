import numpy as np
import pytest
import scipy.io

from instruments.errors import InputError
from instruments.formats import read_file
from instruments.formats.reading import read_contents

PIN = np.arange(-20.0, 5, 2)
GAIN = 30 - 5 * np.log10(1 + 10 ** (PIN / 5))
PHASE = 12 * 10 ** (PIN / 20)


def rows(form, step=1):
    s21 = 10 ** (GAIN / 20) * np.exp(1j * np.radians(PHASE))
    columns = {"i": PIN, "o": PIN + GAIN, "g": GAIN, "p": PHASE, "rad": np.radians(PHASE)}
    columns |= {"mw": 10 ** (PIN / 10), "w": 10 ** ((PIN + GAIN) / 10 - 3), "re": s21.real}
    columns |= {"im": s21.imag, "x": PIN + GAIN - 3}
    points = [{key: column[n] for key, column in columns.items()} for n in range(PIN.size)]
    return "".join(form.format(**point) + "\n" for point in points[::step])


SWEEPS = {
    "plain": "Pin,Pout\n" + rows("{i},{o}"),
    "bare": rows("{i} {o}"),
    "bare gain": rows("{i}\t{g}"),
    "falling": "P_out [dBm];P_in [dBm]\n" + rows("{o};{i}", -1).replace(".", ","),
    "data sheet": "Output Power (dBm),Power Gain (dB),PAE (%)\n" + rows("{o},{g},{mw}"),
    "watts": "Input power (mW),DC input power (W),Output power (W)\n" + rows("{mw},5,{w}"),
    "in words": "Pin in dBm,Pout in dBm\n" + rows("{i},{o}"),
    "phase": "Amplifier 2\nPin,Gain,AM/PM\ndBm,dB,deg\n" + rows("{i},{g},{p}"),
    "phase in radians": "pin_dbm pout_dbm phase_rad\n" + rows("{i} {o} {rad}"),
    "phase from a network analyzer": "!CSV A.01.01\n\nBEGIN CH1_DATA\n"
    "Power(dBm),S11(DB),S11(DEG),S21(DB),S21(DEG)\n" + rows("{i},-9,{x},{g},{p}") + "END\n",
    "phase as parts": "Power(dBm),S21(REAL),S21(IMAG)\n" + rows("{i},{re},{im}"),
    "gaps": "Pin,Pout,Remark\n-30,,off\n" + rows("{i},{o},fine") + "6,-,\n",
}
SEVERAL = {
    "column": "Freq (GHz),Pin,Pout\n" + rows("1.8,{i},{x}") + rows("2.4,{i},{o}"),
    "interleaved": "f,Pin,Pout\n" + rows("1800,{i},{x}\n2400,{i},{o}"),
    "side by side": "Pin,Pout 1.8 GHz,Pout @ 2400MHz (dBm)\n" + rows("{i},{x},{o}") + "9,20,\n",
    "by heading": "Pin (dBm),1.8 GHz,2.4 GHz\n" + rows("{i},{x},{o}"),
    "in pairs": "Pin 1.8GHz,Pout 1.8GHz,Pin 2.4GHz,Pout 2.4GHz\n" + rows("{x},{x},{i},{o}"),
    "titled": "At 1.8 GHz\nPin,Pout\n"
    + rows("{i},{x}")
    + "\nAt 2.4 GHz\nPin,Pout\n"
    + rows("{i},{o}"),
}


def assert_is_ours(sweep):
    order = np.argsort(sweep.input_dbm)
    np.testing.assert_allclose(sweep.input_dbm[order], PIN, atol=1e-9)
    np.testing.assert_allclose(sweep.output_dbm[order], PIN + GAIN)


@pytest.mark.parametrize("name", SWEEPS)
def test_one_curve(save, name):
    (sweep,) = read_contents(save("a.csv", SWEEPS[name]), None)
    assert_is_ours(sweep)
    assert sweep.phase_deg == (pytest.approx(PHASE) if "phase" in name else None)


@pytest.mark.parametrize("name", SEVERAL)
def test_several_frequencies(save, name):
    low, high = read_contents(save("a.csv", SEVERAL[name]), None)
    assert (low.frequency_hz, high.frequency_hz) == (1.8e9, 2.4e9)
    assert_is_ours(high)


@pytest.mark.parametrize(
    "text", [rows("12,{i},{x}") + rows("15,{i},{o}"), rows("12,{i},{x}\n15,{i},{o}")]
)
def test_curves_at_two_supplies_are_kept_apart(save, text):
    _, second = read_contents(save("a.csv", "Vd (V),Pin,Pout\n" + text), None)
    assert "Vd (V) = 15" in second.settings
    assert_is_ours(second)


def test_a_column_by_name_and_a_matlab_file(save, tmp_path):
    assert_is_ours(*read_contents(save("a.csv", SEVERAL["side by side"]), "3"))
    scipy.io.savemat(tmp_path / "a.mat", {"Pin": PIN, "Gain_dB": GAIN, "Vd": 5})
    assert_is_ours(*read_contents(tmp_path / "a.mat", None))


def test_a_sweep_is_not_taken_for_samples_or_read_in_part(save):
    with pytest.raises(InputError, match=r"power sweep.*testbench fit"):
        read_file(save("a.csv", SEVERAL["column"]))
    for damaged in ("-8.0,oops", "oops,oops"):
        text = SWEEPS["plain"].replace(f"-8.0,{PIN[6] + GAIN[6]}", damaged)
        with pytest.raises(InputError, match="Line 8"):
            read_contents(save("a.csv", text), None)
