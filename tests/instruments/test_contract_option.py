"""`--bench-file`, tried on emulators that another process serves, as it would find a real bench."""

import subprocess
import sys
from pathlib import Path

import pytest

from testbench.lab.rig import emulated_rig
from testbench.roles.amplifiers import RappAmplifier


@pytest.mark.parametrize("arm", [False, True])
def test_rf_comes_on_only_when_armed(tmp_path, arm):
    with emulated_rig("keysight+rs", RappAmplifier()) as rig:
        bench = tmp_path / "bench.toml"
        bench.write_text(rig.settings.to_toml(), encoding="utf-8")
        suite = Path(__file__).with_name("test_contract.py")
        command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(suite)]
        command += [f"--bench-file={bench}", *["--arm"] * arm]
        with pytest.MonkeyPatch.context() as patch:
            patch.delenv("PYTEST_XDIST_WORKER", raising=False)
            done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout
    assert ("add --arm" in done.stdout) != arm
    assert (rig.path.greatest_device_dbm > -100) == arm
    assert not rig.path.rf_on
