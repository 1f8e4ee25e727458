"""Whatever the last user left, a run is refused before RF or agrees with a clean rig's."""

import math
import random
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

from instruments.drivers import keysight, pluto_state, rohde_schwarz
from instruments.drivers.spectrum import PRESELECTED
from instruments.drivers.state import State
from instruments.emulators.keysight_analyzer import KeysightAnalyzerEmulator
from instruments.emulators.keysight_generator import KeysightGeneratorEmulator
from instruments.emulators.pluto import PlutoEmulator
from instruments.emulators.rohde_schwarz_analyzer import RohdeSchwarzAnalyzerEmulator
from instruments.emulators.rohde_schwarz_generator import RohdeSchwarzGeneratorEmulator
from instruments.errors import InstrumentError
from instruments.waveform import Waveform
from testbench.lab import compression
from testbench.lab.doctor import diagnose
from testbench.lab.rig import emulated_rig as serve
from testbench.lab.rig import open_hardware
from testbench.pytest_plugin import require_libiio
from testbench.roles.amplifiers import RappAmplifier

PLACES = [
    ("keysight", "source", KeysightGeneratorEmulator),
    ("keysight", "analyzer", KeysightAnalyzerEmulator),
    ("rs", "source", RohdeSchwarzGeneratorEmulator),
    ("rs", "analyzer", RohdeSchwarzAnalyzerEmulator),
    ("pluto", "source", PlutoEmulator),
]
_lines = np.random.default_rng(0).standard_normal((1024, 2)) @ [1, 1j]
SENT = Waveform(np.fft.ifft(_lines * (np.abs(np.fft.fftfreq(1024)) < 0.1)), 20e6)


def db(power):
    return 10 * math.log10(power)


def figures(served, amplifier, swept=True):
    """The true drive, then what was measured: by plain FFT, and by the analyzer's own means."""
    device, drives = served.path.device, []
    served.path.device = lambda wave: drives.append(wave) or device(wave)
    amplified = amplifier.amplify(SENT)
    served.path.device, output = device, amplified.stream
    drive = max((wave for wave in drives if wave.stream.size > 64), key=lambda w: w.mean_power)
    power, where = np.abs(np.fft.fft(output, norm="forward")) ** 2, np.fft.fftfreq(1024, 1 / 20)
    found = [db(drive.mean_power), db(drive.peak_power)]
    found += [db(power[np.abs(where - mhz) < 2.25].sum()) for mhz in (-5, 0, 5)]
    x = SENT.stream / np.linalg.norm(SENT.stream)
    found.append(db(np.mean(np.abs(output - x * np.vdot(x, output)) ** 2)))
    # Alignment mends a swap, a carrier offset or DC, so those show only in what it had to say.
    found.append(amplified.readings["cfo_hz"] / 1e4)
    found.append(sum(not note.startswith("Settings left") for note in amplified.notes))
    if own := swept and amplifier.cross_check(SENT):
        found += [own.channel_dbm, own.aclr_lower_db, own.aclr_upper_db]
        found += np.percentile(own.trace.levels_dbm, [50, 100]).tolist()
    return found


@dataclass
class Outcome:
    figures: list | None
    refusal: str
    peak_dbm: float


@pytest.fixture(autouse=True)
def one_capture(monkeypatch):
    """No analyzer here compresses, and the check would double the time that these tests take."""
    monkeypatch.setattr(compression, "_MOST_STEPS", 0)


def measure(rig, left=(), lacks=(), **source):
    if "pluto" in rig:
        require_libiio()
    with serve(rig, RappAmplifier(), timeout_s=10) as served:
        for role, name in lacks:
            getattr(served, role).lacks.add(name)
        for role, name in left:
            getattr(served, role).leave(name)
        settings = served.settings
        settings = settings.model_copy(update={"source": settings.source.model_copy(update=source)})
        with open_hardware(settings) as amplifier:
            try:
                swept = not left or any(role == "analyzer" for role, _ in left)
                return Outcome(
                    figures(served, amplifier, swept), "", served.path.greatest_device_dbm
                )
            except InstrumentError as error:
                return Outcome(None, str(error), served.path.greatest_device_dbm)


@cache
def clean(rig):
    return measure(rig)


def assert_agrees(found, rig):
    assert found.refusal == ""
    assert found.figures == pytest.approx(clean(rig).figures[: len(found.figures)], abs=0.2)
    assert found.peak_dbm == pytest.approx(clean(rig).peak_dbm, abs=0.2)


def assert_refused(found):
    assert "not ours to change" in found.refusal and found.peak_dbm == -math.inf


@pytest.mark.parametrize(
    ("rig", "role", "name"),
    [(rig, role, name) for rig, role, kind in PLACES for name in kind.strays]
    + [("rs+pluto", "analyzer", name) for name in ("tx oscillator in band", "unity-gain filter")],
)
def test_a_stray_setting_changes_nothing(rig, role, name):
    assert_agrees(measure(rig, [(role, name)]), rig)


@pytest.mark.parametrize(
    ("rig", "role", "name"),
    [(rig, role, name) for rig, role, kind in PLACES for name in kind.corrections]
    + [("pluto+keysight", "analyzer", "offset")],
)
def test_a_users_correction_is_refused_before_any_rf(rig, role, name):
    assert_refused(measure(rig, [(role, name)]))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rig", ["exa", "rs+keysight", "pluto+rs", "keysight+pluto"])
def test_mixtures_with_options_missing(rig, seed):
    kinds = {(family, role): kind for family, role, kind in PLACES}
    kinds["pluto", "analyzer"] = PlutoEmulator
    draw, left, lacks, refused = random.Random(f"{rig}{seed}"), [], [], False
    names = rig.replace("exa", "keysight").split("+")
    for role, family in (("source", names[0]), ("analyzer", names[-1])):
        kind = kinds[family, role]
        left += [(role, name) for name in draw.sample(sorted(kind.strays), len(kind.strays) // 2)]
        if seed == 0 and role == "analyzer":
            left, refused = [*left, (role, draw.choice(sorted(kind.corrections)))], True
        elif family != "pluto":
            optional = sorted({*kind.strays, *kind.corrections} - {"scaling", "search", "trigger"})
            lacks += [(role, name) for name in draw.sample(optional, 4)]
    found = measure(rig, left, lacks)
    assert_refused(found) if refused else assert_agrees(found, rig)


def test_with_the_levelling_loop_on():
    left = [("source", name) for name in KeysightGeneratorEmulator.strays]
    assert_agrees(measure("keysight", left, alc=True), "keysight")


@pytest.mark.parametrize(
    ("rig", "name", "error_db"),
    [("rs", "correction", 3.5), ("keysight", "search", 2.5), ("pluto", "tx scale 0", 3.6)],
)
def test_without_the_table_the_drive_is_wrong(monkeypatch, rig, name, error_db):
    expected, wrong = clean(rig).figures[0] + error_db, State._wrong
    monkeypatch.setattr(
        State, "_wrong", lambda self, table: wrong(self, tuple(s for s in table if s.routine))
    )
    assert measure(rig, [("source", name)]).figures[0] == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize(
    ("rig", "role", "name"),
    [
        ("pluto", "source", "unity-gain filter"),
        ("rs", "source", "unit"),
        ("rs", "analyzer", "swap"),
    ],
)
def test_a_setting_changed_between_two_measurements(emulated_rig, rig, role, name):
    served = emulated_rig(rig)
    with open_hardware(served.settings) as amplifier:
        amplifier.amplify(SENT)
        getattr(served, role).leave(name)
        assert figures(served, amplifier) == pytest.approx(clean(rig).figures, abs=0.2)


@pytest.mark.parametrize(
    ("rig", "ghz", "lacks", "narrowed"),
    [
        ("keysight", 5.8, None, False),
        ("rs", 10, None, False),
        ("exa", 3.5, None, False),
        ("exa", 5.8, None, True),
        ("keysight", 5.8, "path", True),
    ],
)
def test_a_preselector_is_bypassed_or_warned_of(emulated_rig, rig, ghz, lacks, narrowed):
    served, wide = emulated_rig(rig), Waveform(SENT.samples, 80e6)
    served.analyzer.lacks.add(lacks)
    with open_hardware(served.settings.model_copy(update={"frequency_hz": ghz * 1e9})) as amplifier:
        output = amplifier.amplify(wide)
    power, where = (
        np.abs(np.fft.fft(output.stream, norm="forward")) ** 2,
        np.fft.fftfreq(1024, 0.05),
    )
    error_db = db(power[np.abs(where - 5) < 2.25].sum()) - clean(rig).figures[4]
    assert error_db < -0.5 if narrowed else abs(error_db) < 0.2
    assert (PRESELECTED in output.notes) == narrowed


def test_an_iq_modulator_switched_off_between_two_measurements(emulated_rig):
    served = emulated_rig("keysight")
    with open_hardware(served.settings) as amplifier:
        amplifier.amplify(SENT)
        served.source.values["iq"] = False
        assert figures(served, amplifier) == pytest.approx(clean("keysight").figures, abs=0.2)


def test_a_run_says_what_it_changed(emulated_rig):
    served = emulated_rig("rs")
    served.source.leave("noise")
    with open_hardware(served.settings) as amplifier:
        [note] = amplifier.amplify(SENT).notes
    assert "added noise (SOUR1:AWGN:STAT was 1)" in note


@pytest.mark.parametrize(
    ("rig", "tables"),
    [
        ("keysight", [keysight.GENERATOR, *keysight.ANALYZER.values()]),
        ("rs", [rohde_schwarz.GENERATOR, *rohde_schwarz.ANALYZER.values()]),
        ("pluto", [pluto_state.TRANSMITTER, pluto_state.RECEIVER]),
    ],
)
def test_doctor_names_every_row_of_the_tables_and_mends_none(emulated_rig, rig, tables):
    served = emulated_rig(rig)

    def reported():
        return {c.detail: c.status for c in diagnose(served.settings) if "setting" in c.name}

    assert reported() == {}
    for emulator in (served.source, served.analyzer):
        for name in [*emulator.strays, *emulator.corrections]:
            emulator.leave(name)
    if rig == "rs":
        served.analyzer._create("IQ,'UWOFDM_IQ'")
    found = reported()
    for row in {row for table in tables for row in table if not row.routine}:
        statuses = {status for text, status in found.items() if f"{row.name} ({row.key} is" in text}
        assert statuses == {"failed" if row.users else "warning"}, row
    assert reported() == found and served.path.greatest_device_dbm == -math.inf
