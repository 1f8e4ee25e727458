import re
import runpy
from pathlib import Path

import pytest

import testbench

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.parametrize("name", testbench.__all__)
def test_each_public_name_loads_and_is_in_the_manual(name):
    assert getattr(testbench, name).__name__ == name
    assert re.search(rf"`{name}\b", (ROOT / "docs/python-api.md").read_text(encoding="utf-8"))


def test_users_classes_fill_all_four_roles(capsys):
    runpy.run_path(str(ROOT / "examples/custom_classes.py"), run_name="__main__")
    lines = capsys.readouterr().out.splitlines()
    assert 8 < float(lines[0].split()[-2]) < 9
    assert 0.1 > float(lines[2].split()[-1]) > float(lines[3].split()[-1]) > 0


def test_the_manuals_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings
                ]
                assert anchor in slugs, (page.name, anchor)
