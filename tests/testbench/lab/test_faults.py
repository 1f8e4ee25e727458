"""A seeded sample of scripts/fault_sweep.py, and proof that the sweep can fail."""

import importlib.util
import random
import sys
from pathlib import Path

import pytest

from instruments.drivers.keysight import KeysightGenerator
from instruments.emulators.faults import KINDS
from testbench.pytest_plugin import require_libiio


@pytest.fixture(scope="module")
def script():
    path = Path(__file__).resolve().parents[3] / "scripts" / "fault_sweep.py"
    spec = importlib.util.spec_from_file_location("fault_sweep", path)
    module = sys.modules["fault_sweep"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    yield module
    del sys.modules["fault_sweep"]


@pytest.mark.parametrize("rig", ["keysight", "rs", "pluto"])
def test_each_fault_ends_in_a_right_result_or_a_clear_error(script, rig):
    if rig == "pluto":
        require_libiio()
    # libiio waits a fixed 5 s for its first few replies.
    cases, draw = [case for case in script.cases(rig) if case.step > 4], random.Random(1)
    chosen = [c for kind in KINDS for c in draw.sample([c for c in cases if c.kind == kind], 3)]
    outcomes = script.sweep(chosen, threads=4)
    assert {case: text for case, text in outcomes.items() if text.startswith("FAILED")} == {}
    assert "error" in outcomes.values()


def test_the_sweep_catches_a_driver_that_does_not_confirm_rf_off(script, monkeypatch):
    messages = [case for case in script.cases("keysight") if case.kind == "error"]
    last_off = [case for case in messages if case.message == ":OUTP OFF"][-1]

    def careless(self):
        self._write(":OUTP OFF")
        self._query(":OUTP?")

    monkeypatch.setattr(KeysightGenerator, "switch_off", careless)
    assert script.run(last_off).startswith("FAILED: RF was")
