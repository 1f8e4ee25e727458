"""The self-contained report page."""

import base64
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from instruments.storage import atomic_file, write_text
from testbench.reports import summary
from testbench.reports.figures import draw_figures
from testbench.reports.plotting import STYLES, render
from testbench.runs.results import Measured
from testbench.settings.bench_file import as_toml


def store_image(path: Path, data: bytes) -> str:
    """Write a figure, and return it as text that a page can embed."""
    with atomic_file(path, overwrite=True) as file:
        file.write(data)
    return base64.b64encode(data).decode("ascii")


def write_page(path: Path, template: str, **values: Any) -> None:
    pages = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("pages")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.globals["colours"] = {scheme: style[0] for scheme, style in STYLES.items()}
    write_text(path, pages.get_template(template).render(values), overwrite=True)


def write_report(folder: Path, results: dict[str, Any], measured: Measured) -> None:
    images = {
        name: store_image(folder / f"{name}.png", render(figure))
        for name, figure in draw_figures(results, measured)
    }
    write_page(
        folder / "report.html",
        "report.html",
        results=results,
        settings=results["settings"],
        origin=summary.ORIGINS[results["origin"]],
        drive=summary.drive(results),
        tables=summary.tables(results),
        images=images,
        bench_file=as_toml(results["settings"]),
    )
