import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does; tests share the cores
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    group = parser.getgroup("instruments", "the driver contract suite")
    group.addoption(
        "--bench-file",
        type=Path,
        help="Run the contract suite on this bench's instruments instead of on emulators.",
    )
    group.addoption("--arm", action="store_true", help="With --bench-file, let RF come on.")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of outside measurements and vendors' files, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the outside files in ../shared/data")
    return folder
