import math
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from testbench.lab.rig import open_hardware
from testbench.lab.rig_settings import HardwareSettings
from testbench.settings.bench_file import load_settings

EXAMPLES = Path(__file__).resolve().parents[3] / "examples"
SOURCE = {"driver": "rs", "address": "TCPIP::127.0.0.1::1::SOCKET"}
PLUTO = {"driver": "pluto", "address": "ip:127.0.0.1:2"}
TABLE = {
    "frequency_hz": 2_400_000_000,
    "max_device_input_dbm": 0,
    "max_analyzer_input_dbm": 20,
    "max_gain_db": 20,
    "drive_dbm": -20,
    "source": SOURCE,
    "analyzer": {"driver": "Keysight", "address": " TCPIP::127.0.0.1::2::SOCKET "},
}


@pytest.mark.parametrize("key", TABLE)
def test_nothing_that_safety_rests_on_has_a_default(key):
    with pytest.raises(ValidationError, match=key):
        HardwareSettings(**{name: value for name, value in TABLE.items() if name != key})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"max_device_input_dbm": math.nan}, "finite"),
        ({"max_analyzer_input_dbm": math.inf}, "finite"),
        ({"max_device_input_dbm": True}, "valid number"),
        ({"frequency_hz": 2.4}, "frequency_hz"),
        ({"output_loss_db": -30}, "output_loss_db"),
        ({"floor_evm_db": 40}, "floor_evm_db"),
        ({"max_input_dbm": 0}, "max_input_dbm"),
        ({"backoff_db": 5, "drive_dbm": None}, "needs saturation_input_dbm"),
        ({"backoff_db": 5, "saturation_input_dbm": 0}, "state the drive once"),
        ({"source": {"driver": "rs"}}, "address"),
        ({"source": PLUTO | {"address": "  "}}, "address"),
        ({"source": SOURCE | {"calibration_db": 1}}, "does not apply to the rs driver"),
        ({"analyzer": SOURCE}, "one address"),
        ({"analyzer": PLUTO}, "tx_terminated"),
    ],
)
def test_a_doubtful_table_is_refused(change, words):
    with pytest.raises(ValidationError, match=words):
        HardwareSettings(**TABLE | change)


def test_a_backoff_replaces_a_drive_in_dbm():
    settings = HardwareSettings(**TABLE, saturation_input_dbm=-10).with_backoff(7)
    with open_hardware(settings) as amplifier:
        assert (amplifier.backoff_db, amplifier.drive_dbm) == (7, -17)


@given(st.text(min_size=1, max_size=20).filter(str.strip), st.floats(-40, 40))
def test_toml_gives_the_same_settings_back(address, calibration_db):
    source = {"driver": "pluto", "address": address, "calibration_db": calibration_db}
    settings = HardwareSettings(**TABLE | {"source": source})
    assert HardwareSettings(**tomllib.loads(settings.to_toml())["amplifier"]) == settings


@pytest.mark.parametrize("name", ["pluto", "keysight", "rs", "pluto-into-analyzer"])
def test_each_example_bench_plans_within_its_limits(name, noise):
    settings = load_settings(EXAMPLES / f"{name}.toml")
    with open_hardware(settings.amplifier) as amplifier:
        assert not amplifier.armed
        rate_hz = 4 * (settings.system.nyquist_rate_hz or 20e6)
        assert amplifier.plan(noise(rate_hz=rate_hz)).refusals == ()


def test_the_doctor_and_plugin_import_nothing_heavy():
    modules = "testbench.lab.doctor, testbench.pytest_plugin"
    code = f"import sys, {modules}; print({{'numpy', 'pyvisa', 'adi'}} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "set()\n"
