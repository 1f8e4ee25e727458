"""Set up a virtual environment, then run the main job or the checks.

python scripts/dev.py run [options of `testbench run`]
python scripts/dev.py test [options of pytest]
"""

import ctypes.util
import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
STAMP = ENVIRONMENT / "installed.txt"


def call(*command: str | Path, cwd: Path | None = ROOT) -> int:
    with subprocess.Popen([str(part) for part in command], cwd=cwd) as process:
        while True:
            try:
                return process.wait()
            except KeyboardInterrupt:
                pass  # the child got Ctrl-C too, and may need time to switch RF off


def install(extras: str) -> None:
    """Do nothing if this checkout's dependencies are already in place."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    installed = STAMP.read_text(encoding="utf-8") if STAMP.exists() and PYTHON.exists() else ""
    if installed in (digest + extras, digest + "[dev]"):
        return
    print(f"Installing into {ENVIRONMENT}", file=sys.stderr, flush=True)
    try:
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"Cannot make a virtual environment: {error}. On Debian, install python3-venv.")
    if call(PYTHON, "-m", "pip", "install", "--quiet", "--editable", f".{extras}"):
        sys.exit("pip could not install the project. Its messages are above.")
    STAMP.write_text(digest + extras, encoding="utf-8")


def install_libiio() -> None:
    """The Pluto tests need it. Without it they skip, except in CI."""
    if ctypes.util.find_library("iio") or ctypes.util.find_library("libiio"):
        return
    if sys.platform == "linux" and shutil.which("apt-get"):
        sudo = [] if os.geteuid() == 0 else ["sudo", "--non-interactive"]
        if not sudo or (shutil.which("sudo") and call(*sudo, "true") == 0):
            call(*sudo, "apt-get", "update", "-qq")
            if call(*sudo, "apt-get", "install", "-y", "-qq", "libiio0") == 0:
                return
    print(
        "libiio is missing and could not be installed, so the Pluto tests cannot run. Install "
        "libiio 0.2x (Debian and Ubuntu: sudo apt-get install libiio0).",
        file=sys.stderr,
    )


def test(options: list[str]) -> int:
    install("[dev]")
    install_libiio()
    checks = (
        ["ruff", "check", "."],
        ["ruff", "format", "--check", "."],
        ["mypy"],
        ["pytest", *(options or ["--numprocesses", "auto", "--maxprocesses", "4", "-q"])],
    )
    failed = [check[0] for check in checks if call(PYTHON, "-m", *check)]
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 - this script may be started by any Python
        sys.exit("Python 3.11 or newer is needed.")
    if arguments[:1] == ["run"]:
        install("")
        return call(PYTHON, "-m", "testbench", *arguments, cwd=None)
    if arguments[:1] == ["test"]:
        return test(arguments[1:])
    print(__doc__, file=sys.stderr)
    return 0 if arguments[:1] in (["-h"], ["--help"]) else 2


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
