"""The self-contained report page."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from testbench.reports.palette import Palette
from testbench.reports.tables import drive, evm_name, tables
from testbench.reports.wording import ORIGINS
from testbench.runs.results import Results
from testbench.settings.schemes import OWN, PAPER_SCHEMES


def render_page(template: str, schemes: Sequence[str] = PAPER_SCHEMES, **values: Any) -> str:
    pages = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("pages")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    palette = Palette(schemes)
    pages.globals["colours"] = {scheme: palette.colour(scheme) for scheme in schemes}
    pages.filters["base64"] = lambda data: base64.b64encode(data).decode("ascii")
    return pages.get_template(template).render(values)


def report_page(results: Results, images: dict[str, bytes], bench_file: str) -> str:
    settings = results.settings
    signals = [settings.of_scheme(name)[1] for name in results.schemes]
    if settings.transmitter.waveform:
        signal = f"Waveform {Path(settings.transmitter.waveform).stem}"
    else:
        modulations = " and ".join(dict.fromkeys(s.modulation.upper() for s in signals))
        shapings = " and ".join(dict.fromkeys(str(s.shaping) for s in signals))
        mhz = (settings.system.nyquist_rate_hz or 0) / 1e6
        signal = f"{modulations}, N = {settings.system.carriers}, {mhz:g} MHz, {shapings} shaping"
    kinds = [part.type for part in (settings.amplifier, settings.channel, settings.receiver)]
    return render_page(
        "report.html",
        results.schemes,
        results=results,
        origin=ORIGINS[results.origin],
        signal=signal,
        drive=drive(results),
        evm=evm_name(results),
        tables=tables(results),
        images=images,
        bench_file=bench_file,
        scripted=OWN in (*kinds, *(table.base for table in settings.scheme)),
    )
