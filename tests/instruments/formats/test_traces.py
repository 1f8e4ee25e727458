import numpy as np
import pytest

from instruments.errors import InputError
from instruments.formats import read_file, read_iq
from instruments.formats.columns import read_table

HZ = np.linspace(2400e6, 2410e6, 11)
DBM = np.array([-80.5, -79, -81, -60.25, -20.5, -10.25, -21, -61, -80, -82.5, -79.75])
KEYSIGHT = (
    "AllTrace\nSwept SA\nNumber of Points,2\nRBW,1000\nDetector,Peak,Average\nY Axis Units,dBuV\n"
    "DATA\n1e9,-893.01,106.9897\n2e9,-893.01,96.9897\n"
)
ROHDE = (
    "Type;FSV;\nRBW;1,000;kHz\nx-Unit;Hz;\ny-Unit;dBm;\nTRACE 1:\nDetector;Average;\nValues;2;\n"
    "1000000000;0,0;-3,5\n2000000000;-10,0;-12,5\n"
)


def rows(form, step=1):
    points = list(enumerate(zip(HZ, DBM, strict=True)))[::step]
    return "".join(
        form.format(n=n, hz=f"{f:.0f}", khz=f / 1e3, mhz=f / 1e6, ghz=f / 1e9, db=v, uv=v + 106.99)
        + "\n"
        for n, (f, v) in points
    )


PLAIN = rows("{hz},{db}")
TRACES = {
    "bare": (PLAIN, None),
    "bare MHz": (rows("{mhz}\t{db}"), None),
    "bare GHz, falling": (rows("{ghz} {db}", -1), None),
    "counted": (rows("{n},{hz},{db}"), None),
    "empty column": (rows("{hz},,{db}"), None),
    "named": ("Level [dBm];Frequency [kHz]\n" + rows("{db};{khz}").replace(".", ","), None),
    "spaced": ("# RBW = 30 kHz\n# Freq (GHz)  Power (dBm)\n" + rows("{ghz}  {db}"), 30e3),
    "snake": ("freq_mhz,ampl_dbuv,phase_deg\n" + rows("{mhz},{uv},{n}"), None),
    "camel": ("FreqMHz,PowerdBm\n" + rows("{mhz},{db}"), None),
    "units row": ("RBW (kHz),100\nNo.,X,Y\n,kHz,dBµV\n" + rows("{n},{khz},{uv}"), 1e5),
    "units in cells": ("Scan with RBW 1 MHz\n" + rows("{mhz} MHz, {uv}dBuV"), 1e6),
    "units beside": ("# Begin\n" + rows("P_{n}, {db} , {mhz} , MHz") + "\n# Done\nA,1,2\n", None),
    "remarks": (
        "! DATA Freq,A,B\n! FREQ UNIT kHz\n! DATA UNIT dBuV\nBEGIN\n"
        + rows("{khz},{uv},0")
        + "END\n",
        None,
    ),
    "NULs": (
        "Start Freq\0,2.4e9\0,Stop Freq\0,2.41e9\0\nVBW/RBW\0,1\0\nVBW\0,1\0,RBW\0,300\0,MAN\0\n"
        "Marker\n1,2.405e9,-10\nTrace Data:(Unit:dBuV)\0\nFrequency(Hz)\0,Trace1\0,Trace2\0\n"
        + rows("{hz}\0,{uv}\0,{db}\0"),
        300,
    ),
    "level first": (
        "[Parameters]\nResolution Bandwidth,9,kHz\nRBW Window,CISPR\nTrace 1,,dBuV,-1,1\n"
        "NumberPoints,11\nXStart,2.4e9,Hz\nXStop,2.41e9,Hz\n" + rows("{uv},{hz}"),
        9e3,
    ),
    "colons": (
        "Start Frequency: 2.4 GHz,\nRBW:  15kHz,\nAuto RBW: Off,\nReference Level: -20dBm,\n"
        + rows("{khz},{db}"),
        15e3,
    ),
    "twice": ("f (Hz),P (dBm)\n" + PLAIN + rows("{hz},-99"), None),
    "dated": ("Time,Frequency,Level,Flag\n" + rows("2024-01-02 10:00:{n},{hz},{db},OK"), None),
}


@pytest.mark.parametrize("name", TRACES)
def test_any_table_of_frequency_and_level(save, name):
    text, rbw_hz = TRACES[name]
    trace = read_file(save("a.csv", text))
    np.testing.assert_allclose(trace.frequencies_hz, HZ)
    np.testing.assert_allclose(trace.levels_dbm, DBM, atol=1e-3)
    assert (trace.rbw_hz, trace.unit) == (rbw_hz, "dBm")


@pytest.mark.parametrize("text", [KEYSIGHT, ROHDE, ROHDE + "TRACE 2:\nValues;1;\n5;5\n"])
def test_the_first_trace_in_use_is_read(save, text):
    trace = read_file(save("a.dat", text))
    assert (trace.rbw_hz, trace.detector, trace.center_hz) == (1000, "Average", 1.5e9)
    np.testing.assert_allclose(trace.levels_dbm, [0, -10], atol=1e-4)


@pytest.mark.parametrize(("unit", "level"), [("W", 0.02), ("V", 1), ("dBmV", 60), ("dBµV", 120)])
def test_one_volt_in_each_unit(save, unit, level):
    trace = read_file(save("a.dat", f"y-Unit;{unit};\nValues;2;\n1;{level}\n2;{level}\n"))
    assert trace.levels_dbm[0] == pytest.approx(13.0103, abs=1e-4)


@pytest.mark.parametrize(("heading", "unit"), [("E (dBuV/m)", "dBuV/m"), ("Trace", "dB")])
def test_levels_that_are_not_dbm_stay_as_they_are(save, heading, unit):
    trace = read_file(save("a.csv", f"Frequency (Hz),{heading}\n" + rows("{hz},{uv}")))
    assert (trace.unit, trace.levels_dbm.max()) == (unit, pytest.approx(96.74))
    assert "no power" in trace.notes[0]


def test_what_a_trace_leaves_open_is_said_and_can_be_given(save):
    path = save("a.csv", rows("{khz},{db},-{n}9"))
    assert all(any(word in note for note in read_file(path).notes) for word in ("as Hz", ":3"))
    second = read_file(f"{path}:3", layout="khz")
    assert (second.center_hz, second.levels_dbm[1]) == (2405e6, -19)
    with pytest.raises(InputError, match="swept trace"):
        read_iq(path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (KEYSIGHT.replace("Points,2", "Points,3"), "says 3 points"),
        (ROHDE.replace("x-Unit;Hz", "x-Unit;s"), "zero-span"),
        ("Freq,dBm\n" + PLAIN.replace("-10.25", "#N/A"), "Line 7"),
        ("Freq,dBm\n" + PLAIN.replace("2405000000,-10.25", "lost,lost"), "Line 7"),
        ("Freq,dBm\n" + PLAIN.replace("-80.5", ""), "Line 2"),
        ("Freq,dBm\n" + PLAIN.replace("2400000000", "n/a"), "Line 2"),
        ("Freq,dBm\n" + PLAIN.replace("2400000000", ""), "Line 2"),
        ("Freq,dBm\n" + PLAIN[:-8], "Line 12"),
        ("Freq,dBm\n" + PLAIN.replace("-10.25", "-1\x000.25"), "binary"),
        ("Freq,Level (W)\n" + PLAIN, "impossible"),
    ],
)
def test_a_damaged_trace_is_not_read_in_part(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_file(save("a.csv", text))


def test_samples_with_an_offset_or_an_analyzers_title_are_no_trace(save):
    samples = "".join(f"{n * 1e-6},{127 + n % 3},{126 + n % 2}\n" for n in range(20))
    assert read_iq(save("a.csv", samples)).samples[1] == 128 + 127j
    assert read_iq(save("a.csv", "RBW,1000\nt,I,Q\n" + samples)).rate_hz == 1e6


def test_a_small_table_with_units(save):
    names, values = read_table(save("a.csv", "Mask\nOffset;Level\nMHz;dBr\n9;0\n9;-20,5\n"))
    assert (names, values.tolist()) == (["Offset MHz", "Level dBr"], [[9, 0], [9, -20.5]])
