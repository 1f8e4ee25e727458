"""Imports go one way: docs/architecture.md gives the order."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def imports(path):
    names = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return names


def imported_by(folder):
    names = set().union(*map(imports, (ROOT / folder).rglob("*.py")))
    assert names
    return names


def test_each_folder_imports_only_from_those_below_it():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    table = page.partition("| Folder of `testbench/`")[2].partition("\n\n")[0]
    layers = re.findall(r"^\| `(\w+)(?:\.py)?`", table, re.MULTILINE)
    entries = {path.stem for path in (ROOT / "testbench").iterdir() if path.suffix in ("", ".py")}
    assert set(layers) == {name for name in entries if not name.startswith(("_", "."))}
    for index, layer in enumerate(layers):
        path = ROOT / "testbench" / layer
        found = imported_by(path) if path.is_dir() else imports(path.with_suffix(".py"))
        used = {name.split(".")[1] for name in found if name.startswith("testbench.")}
        assert used <= set(layers[index:]), layer


def test_no_modules_import_each_other_in_a_circle():
    paths = [p for name in ("testbench", "instruments") for p in (ROOT / name).rglob("*.py")]
    modules = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in paths}
    graph = {
        name: {m for full in imports(path) for m in (full, full.rpartition(".")[0]) if m in modules}
        for name, path in modules.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(modules)


def test_the_tests_mirror_the_packages():
    for package in ("testbench", "instruments"):
        source, tests = (
            {path.parent.name for path in (root / package).glob("*/*.py")}
            for root in (ROOT, ROOT / "tests")
        )
        assert tests == source


def test_reports_measure_nothing():
    doing = re.compile(r"\.(measure_\w+|sweep_backoff|Runner|Chain|Measuring)$")
    assert not list(filter(doing.search, imported_by("testbench/reports")))


def test_instruments_never_imports_testbench():
    assert not [name for name in imported_by("instruments") if name.startswith("testbench")]


def test_emulators_share_no_encoding_with_the_drivers():
    shared = ("instruments.drivers", "instruments.formats", "instruments.limits")
    assert not [name for name in imported_by("instruments/emulators") if name.startswith(shared)]
    assert not [name for name in imported_by("instruments/drivers") if ".emulators" in name]
