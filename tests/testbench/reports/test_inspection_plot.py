import numpy as np
import pytest

from instruments.errors import InputError
from instruments.formats import Recording, Trace
from testbench.reports.inspection_plot import plot_inspection

TIME = np.arange(8000) / 80e6
TONES = Recording(np.exp(2e6j * np.pi * TIME) + 0.1 * np.exp(40e6j * np.pi * TIME), 80e6)


@pytest.mark.parametrize(
    ("item", "words"),
    [
        (TONES, ["ACLR 20.0 dB", "PAPR 0.78 dB", "Time (µs)", "8,000 samples"]),
        (Trace(np.linspace(1e9, 1.1e9, 101), np.zeros(101), 1e6), ["ACLR 0.0 dB", "(GHz)"]),
        (Recording(np.zeros(9, complex), 80e6), ["Every sample is zero."]),
        (Recording(np.ones(1, complex), 80e6), ["PAPR 0.00 dB"]),
    ],
)
def test_the_picture_shows_the_figures_and_the_title_as_typed(tmp_path, item, words):
    import matplotlib

    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot_inspection(item, tmp_path / "a.SVG", bandwidth_hz=20e6, title=r"$\nil_$ <b>.wv")
    picture = (tmp_path / "a.SVG").read_text(encoding="utf-8").replace("-0.0", "0.0")
    assert [word for word in [*words, r"$\nil_$ &lt;b&gt;.wv"] if word not in picture] == []


def test_an_earlier_picture_is_kept_unless_told(tmp_path):
    (path := tmp_path / "a.png").write_bytes(b"earlier")
    with pytest.raises(InputError, match="already exists"):
        plot_inspection(TONES, path)
    assert path.read_bytes() == b"earlier"
    plot_inspection(TONES, path, overwrite=True)
    assert path.read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="not the name of a picture"):
        plot_inspection(TONES, tmp_path / "a.wv")
