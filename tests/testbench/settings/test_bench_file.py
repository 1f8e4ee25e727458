import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbench import InputError
from testbench.settings.assembly import build_amplifier, build_benches
from testbench.settings.bench_file import TEMPLATE, as_toml, load_settings
from testbench.settings.defaults import resolve

CLEAN = """title = "Étage 2"
[amplifier]
type = "rapp"
backoff_db = 7.5
[transmitter]
schemes = ["prp-pts"]
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8", **options):
        path = tmp_path / "bench.toml"
        path.write_bytes(text.encode(encoding))
        return load_settings(path, options)

    return load


def test_the_template_shows_the_defaults(load):
    text = TEMPLATE.read_text(encoding="utf-8")
    assert resolve(load(text)) == resolve(load_settings(None))
    keys = "type|backoff_db|guard|redundancy|zero_carriers|nyquist_rate_hz|shaping|knee|taps|"
    keys += "blocks|max_blocks"
    assert resolve(load(re.sub(f"# ({keys}) =", r"\1 =", text))) == resolve(load_settings(None))


def test_a_version_1_file_keeps_every_setting():
    path = Path(__file__).with_name("version-1.toml")
    stored, loaded = tomllib.loads(path.read_text(encoding="utf-8")), load_settings(path).as_table()
    for name, value in stored.items():
        assert (
            loaded[name] | value == loaded[name]
            if isinstance(value, dict)
            else loaded[name] == value
        )


def test_resolved_settings_read_back_the_same(load):
    settings = resolve(load(CLEAN, amplifier="apa", ebn0="3,4"))
    assert resolve(load(as_toml(settings.as_table()))) == settings


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_from_notepad_read_like_clean_ones(load, encoding):
    assert load("\r\n" + CLEAN.replace("\n", "\r\n\r\n"), encoding) == load(CLEAN)


def test_letter_case_and_pasted_spaces_do_not_matter(load):
    typed = CLEAN.upper().replace("ÉTAGE", "Étage").replace(" =", "\u00a0=")
    assert load(typed) == load(CLEAN)


def test_options_override_the_file(load):
    settings = load(
        CLEAN, scheme="None, PRP_slm", amplifier="linear", blocks=5, modulation="64-QAM"
    )
    assert settings.transmitter.schemes == ["none", "prp-slm"]
    assert (settings.amplifier.type, settings.amplifier.backoff_db) == ("linear", 7.5)
    assert (settings.ber.blocks, settings.transmitter.modulation) == (5, "64qam")


def test_a_model_is_found_from_the_bench_files_folder(load, tmp_path):
    assert load('[amplifier]\nmodel = "m.json"').amplifier.model == str(tmp_path / "m.json")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[amplifier]\nbackof_db = 3", "nearest valid one is 'backoff_db'"),
        ("[amplifer]\nknee = 3", "nearest valid one is 'amplifier'"),
        ("backoff_db = 3", r"belongs in \[amplifier\]"),
        ("[ber]\nseed = 3", "above the first section"),
        ('[amplifier]\ntype = "linear"\nknee = 3', "does not apply"),
        ('[amplifier]\ntype = "apa"', "key `model`"),
        ('[amplifier]\ntype = "hardware"', "is missing"),
        ("[amplifier]\nbackoff_db = nan", "finite"),
        ("[amplifier]\nbackoff_db = true", "should be a number"),
        ("[amplifier]\nbackoff_db = 7,5", "decimals with a point"),
        ("[amplifier]\nbackoff_db = 7 dB", "unit"),
        ("[amplifier]\ntype = rapp", "quotes"),
        ("[amplifier]\ntype = “rapp”", "straight quotes"),
        ('[amplifier]\nmodel = "C:\\Users\\m.json"', "single quotes"),
        ("My bench\n[amplifier]", "with #"),
        ('amplifier = "rapp"', "is a section"),
        ("[papr]\nblocks = 0", "papr.blocks"),
        ("[limits]\nmin_aclr_db = -40", "greater than 0"),
        ("seed = 1\nSEED = 2", "twice"),
        ("format_version = 9", "Upgrade"),
        ("#" * 1_000_001, "over the limit"),
    ],
    ids=lambda value: value[:30],
)
def test_mistakes_are_explained(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


FULL = tomllib.loads(as_toml(resolve(load_settings(None, {"scheme": "prp-pts"})).as_table()))
KEYS = [(name, key) for name, table in FULL.items() if isinstance(table, dict) for key in table]
VALUES = st.recursive(
    st.integers(-3, 70) | st.floats() | st.booleans() | st.text("ab,1 ", max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("type"), inner),
    max_leaves=3,
)


@given(st.lists(st.tuples(st.sampled_from(KEYS), VALUES), min_size=5, max_size=5))
def test_any_value_gives_a_bench_or_a_message(tmp_path_factory, changes):
    path = tmp_path_factory.mktemp("fuzz") / "bench.toml"
    for (section, key), value in changes:
        path.write_text(as_toml(FULL | {section: FULL[section] | {key: value}}), encoding="utf-8")
        try:
            settings = resolve(load_settings(path))
            outcome = list(build_benches(settings, build_amplifier(settings.amplifier)))
        except InputError as error:
            outcome = str(error)
        assert outcome
