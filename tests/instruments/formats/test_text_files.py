import pytest

from instruments.errors import InputError
from instruments.formats import read_file, read_iq, table

SAMPLES = [0.5 - 0.25j, -1.5 + 2j, 0.001]


@pytest.mark.parametrize(
    "text",
    [
        "I,Q\n0.5,-0.25\n-1.5,2\n1e-3,0\n",
        "Q,I\r\n-0.25,0.5\r\n2,-1.5\r\n0,1E-03",
        "Q,I\n-0,25;0,5\n2;-1,5\n0;0,001",
        "0.5,-0.25\r-1.5,2\r0.001,0\r",
        "Imag (V), Real (V)\n-0.25, 0.5\n2, -1.5\n0, .001\n",
        "quadrature,in-phase\nV,V\n-0.25,0.5\n2,-1.5\n0,0.001\n",
        "Amplifier 3, run 2\nMay 12\n\nI,Q\n0.5,-0.25\n-1.5,2\n0.001,0\n",
        "I and Q of amplifier 3\n0.5 -0.25\n-1.5 2\n0.001 0\n",
        "Gain,20\nI,Q\n0.5,-0.25\n-1.5,2\n0.001,0\n",
        "sep=;\nI;Q\n0,5;-0,25\n-1,5;2\n0,001;0\n",
        '"I","Q"\n"0,5","-0,25"\n"-1,5","2"\n"0,001","0"\n',
        "I,Q,\n,,\n0.5,-0.25,\n\n-1.5,2,,\n0.001,0,\n,,\n",
        "I\tQ\n0,5\t-0,25\n-1,5\t2\n0,001\t0\n",
        "# Q I\n  -0.25   0.5\n 2 -1.5\n# a remark\n 0 0.001\n",
        "0,5 -0,25\n-1,5 2,0\n0,001 0,0\n",
        ",I,Q\n0,0.5,-0.25\n1,-1.5,2\n2,0.001,0\n",
        "1,0.5,-0.25\n2,-1.5,2\n3,0.001,0\n",
        ";0,5;−0,25\n;−1,5;2\n;0,001;0\n",
        'note,Ch1_I,Ch1_Q\n"a, b",0.5,-0.25\nc,-1.5,2\n,0.001,0\n',
        "0.5-0.25i\n-1.5+2i\n0.001+0i\n",
        " (5e-01-2.5e-01j)\n (-1.5e+00+2e+00j)\n (1e-03+0e+00j)\n",
        "XDelta,5e-08\nNextItemArray[4|3|TRUE]\nY,\n0.5, -0.25\n-1.5, 2\n0.001, 0\n",
        "XDelta\t5e-08\tchecked\nY\t\tchecked\n0.5\t-0.25\tchecked\n-1.5\t2\n0.001\t0\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_ordinary_tables(save, text, encoding):
    assert read_iq(save("é a.CSV", text.encode(encoding))).samples.tolist() == SAMPLES


@pytest.mark.parametrize(
    ("text", "rate_hz"),
    [
        ("Time (µs);I;Q\n0;1;2\n0,0125;1;2\n0,025;1;2\n", 80e6),
        ("I,Q,t\n1,2,1e-6\n1,2,2e-6\n1,2,3e-6\n", 1e6),
        ("time,I,Q\n0,1,2\n1,1,2\n2,1,2\n", None),
        ("time_s,I,Q\n0,1,2\n1,1,2\n5,1,2\n", None),
        ("time,I,Q\n10:00:01,1,2\n10:00:02,1,2\n", None),
    ],
)
def test_a_time_column_gives_the_rate_or_says_why_not(save, text, rate_hz):
    recording = read_iq(save("a.csv", text))
    assert (recording.rate_hz, recording.samples[0]) == (rate_hz, 1 + 2j)
    assert "time column" in recording.notes[0]


def test_vsa_text_saved_by_a_german_spreadsheet(save):
    text = "InputZoom;WAHR\nInputCenter;2,4E+09\nXDelta;1,25E-08\nY;\n0,6;0,8\n"
    recording = read_iq(save("a.csv", text))
    assert (recording.rate_hz, recording.center_hz) == (80e6, 2.4e9)
    assert recording.power_dbm == pytest.approx(10)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("I,Q\n", "No row of numbers"),
        ("I,Q\n1,2\n\n3,NaN\n", "Line 4.*NaN"),
        ("I,Q\n1,2\n3\n", "Line 3.*truncated"),
        ("I,Q\n#DIV/0!,#N/A\n3,4\n", "Line 2"),
        ("I,Q\n1,2\n#VALUE!,4\n", "Line 3"),
        ("I,Q\n1,2\nI,Q\n3,4\n", "Line 3"),
        (",2.5\n3,4\n", "Line 1"),
        ("1e-6,XDelta\n,Y\n1,2\n", "analyzer's field"),
        ("n/a,2.5\n3,4\n", "Line 1"),
        ("I,Q\n0,5,0,25\n", "Line 2.*decimal commas"),
        ("XDelta,1\nY\n0,5,0,25\n", "Line 3.*decimal commas"),
        ("0,5\n0,025\n", "commas may be decimal"),
        ("I\tQ\n1,234\t512\n-12,000\t3\n", "group thousands"),
        ("I;Q\n1.234;0,5\n2;3\n", "group thousands"),
        ("I_in,Q_in,I_out,Q_out\n1,2,3,4\n", "FILE:I_in,Q_in"),
        ("Magnitude,Phase\n1,2\n", "not I or Q"),
        ("5,1,2\n1,3,4\n9,5,6\n", "--layout iq"),
        ("".join(f"{n},0.5\n" for n in range(9)), "a time or frequency and one value"),
        ("1.5\n2.5\n", "i.txt,q.txt"),
        ("XDomain,1\nY\n1,2\n", "spectrum"),
        ("I,Q\n1," + "2" * 3000, "over the limit"),
    ],
)
def test_damaged_or_ambiguous_tables(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_file(save("a.csv", text))


def test_layout_settles_unnamed_columns(save):
    path = save("a.txt", "5,1,2\n1,3,4\n9,5,6\n")
    firsts = [read_iq(path, layout=layout).samples[0] for layout in ("iq", "qi", "real")]
    assert firsts == [1 + 2j, 2 + 1j, 2]
    assert "If it is a header" in read_iq(save("a.csv", "0,1\n0.5,0.25\n")).notes[-1]


def test_too_many_rows(save, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 2)
    for text in ("1,2\n" * 3, "1,2" + "\n" * 2000):
        with pytest.raises(InputError, match="over the limit"):
            read_iq(save("a.csv", text))
