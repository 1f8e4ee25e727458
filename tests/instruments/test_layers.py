import ast
from pathlib import Path

import instruments

ROOT = Path(instruments.__file__).parent


def imported_by(folder):
    names = set()
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
    assert names
    return names


def test_instruments_never_imports_testbench():
    assert not [name for name in imported_by(ROOT) if name.startswith("testbench")]


def test_emulators_share_no_encoding_with_the_drivers():
    shared = ("instruments.drivers", "instruments.formats", "instruments.limits")
    assert not [name for name in imported_by(ROOT / "emulators") if name.startswith(shared)]
    assert not [name for name in imported_by(ROOT / "drivers") if ".emulators" in name]
