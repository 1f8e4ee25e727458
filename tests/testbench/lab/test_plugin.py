import os
import subprocess
import sys
from pathlib import Path

import pytest

from testbench.pytest_plugin import require_libiio

EXAMPLE = Path(__file__).resolve().parents[3] / "examples" / "test_aclr_limit.py"


def test_the_example_passes_and_fails_a_build_when_the_limit_is_missed(tmp_path):
    text = EXAMPLE.read_text(encoding="utf-8")
    (tmp_path / "test_kept.py").write_text(text, encoding="utf-8")
    strict = text.replace("LIMIT_DB = 35", "LIMIT_DB = 45")
    (tmp_path / "test_missed.py").write_text(strict, encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "testbench.pytest_plugin"],
        cwd=tmp_path,
        env=os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 1
    assert "FAILED test_missed.py" in done.stdout and "1 failed, 1 passed" in done.stdout


@pytest.mark.parametrize(("ci", "outcome"), [("", pytest.skip), ("true", pytest.fail)])
def test_without_libiio_pluto_tests_skip_except_in_ci(monkeypatch, ci, outcome):
    monkeypatch.setitem(sys.modules, "adi", None)
    monkeypatch.setenv("CI", ci)
    with pytest.raises(outcome.Exception, match="To get it"):
        require_libiio()
