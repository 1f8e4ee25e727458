"""Results that show and save themselves."""

import html
import shutil
from pathlib import Path
from typing import Any, Self

from pydantic import Field

from instruments.errors import InputError
from instruments.storage import write_text
from testbench.documents import write_bytes
from testbench.reports import csv_tables
from testbench.runs.folder import RunFolder
from testbench.runs.results import Results
from testbench.runs.stored import read_results
from testbench.settings.bench_file import as_toml
from testbench.settings.inputs import Inputs

FIGURES = ("gain", "ccdf", "psd", "ber", "sweep", "transfer", "constellations")
FILES = (*(f"{name}.csv" for name in csv_tables.NAMES), *(f"{name}.png" for name in FIGURES))


class Comparison(Results):
    """What `compare` and `load_results` give."""

    inputs: Inputs = Field(default_factory=Inputs, exclude=True, repr=False)
    source: Path | None = Field(None, exclude=True, repr=False)
    """The folder that it was loaded from."""

    @classmethod
    def of(cls, results: Results, inputs: Inputs, source: Path | None = None) -> Self:
        return cls.model_construct(**vars(results), inputs=inputs, source=source)

    def save(self, folder: str | Path) -> Path:
        """Write a run folder, and return the path of its report. Earlier results are refused."""
        target = RunFolder(Path(folder), {}, FILES, resume=False)
        try:
            if self.source and (self.source / "captures").is_dir():
                shutil.copytree(
                    self.source / "captures", target.path / "captures", dirs_exist_ok=True
                )
            if self.source and (self.source / "exchanges.log").is_file():
                target.path.mkdir(parents=True, exist_ok=True)
                shutil.copy(self.source / "exchanges.log", target.path)
        except OSError as error:
            raise InputError(f"Cannot copy from {self.source} to {folder}: {error}.") from error
        self.write(target)
        return target.path / "report.html"

    def write(self, folder: RunFolder) -> None:
        document, images = self.portable(), self._images()
        files = self.inputs.files | {f"{name}.png": data for name, data in images.items()}
        for name, data in files.items():
            write_bytes(folder.path / name, data)
        csv_tables.write_tables(folder.path, self)
        write_text(folder.path / "repeat.toml", as_toml(document["settings"]), overwrite=True)
        write_text(folder.path / "report.html", self._page(images), overwrite=True)
        folder.finish(document)

    def portable(self) -> dict[str, Any]:
        """The contents of `results.json`, which names its inputs from its own folder."""
        document = self.as_json()
        return document | {"settings": self.inputs.portable(document["settings"])}

    def _images(self) -> dict[str, bytes]:
        from testbench.reports.figures import draw_figures

        stored = [self.source / f"{name}.png" for name in FIGURES] if self.source else []
        kept = {path.stem: path.read_bytes() for path in stored if path.is_file()}
        return kept | draw_figures(self)

    def _page(self, images: dict[str, bytes]) -> str:
        from testbench.reports.page import report_page

        return report_page(self, images, as_toml(self.portable()["settings"]))

    def _repr_html_(self) -> str:
        """The report, in a frame that keeps its styles from the notebook's."""
        page = html.escape(self._page(self._images()))
        return f'<iframe srcdoc="{page}" style="width:100%;height:720px;border:0"></iframe>'

    def __repr__(self) -> str:
        about = f"Comparison of {', '.join(self.schemes)} on {self.amplifier}"
        return f"<{about}{'' if self.finished else ', unfinished'}. {self.headline}".rstrip() + ">"

    def __str__(self) -> str:
        from testbench.reports.tables import tables

        shown = [table.as_text() for name, table in tables(self).items() if "_" not in name]
        notes = "\n".join(f"Note: {note}" for note in self.notes)
        return "\n\n".join(filter(None, (*shown, self.headline, notes)))


def load_results(folder: str | Path) -> Comparison:
    """Open a run folder of this or an earlier release, finished or not."""
    path = Path(folder).absolute()
    path = path.parent if path.name in ("results.json", "report.html") else path
    results = read_results(path)
    inputs = Inputs.of(results.settings.as_table(), expected=results.sha256)
    for key in results.sha256.keys() - inputs.sha256.keys():
        results.notes.append(
            f"The {key} file is missing or has changed, so this run cannot be repeated."
        )
    return Comparison.of(results, inputs, path)
