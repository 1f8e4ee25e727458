"""Fit the bundled amplifier models to OpenDPD's records.

    python scripts/fit_bundled_models.py DATASETS

DATASETS is the `datasets` folder of https://github.com/lab-emi/OpenDPD. Each model is fitted on the
train records and scored on the test records.
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

from instruments.errors import InputError
from instruments.formats import read_iq
from testbench.models.fitting import fit_amplifier
from testbench.models.model import BUNDLED_FOLDER

CREDIT = (
    "Fitted to the {dataset} records of OpenDPD 2.4.2 (https://github.com/lab-emi/OpenDPD), "
    "copyright 2024 Yizhuo Wu and Chang Gao, under the Apache License 2.0 "
    "(https://www.apache.org/licenses/LICENSE-2.0). Y. Wu, G. D. Singh, M. Beikmirza, "
    "L. C. N. de Vreede, M. Alavi and C. Gao, OpenDPD, ISCAS 2024, "
    "doi:10.1109/ISCAS58744.2024.10558162{also}."
)
DATASETS = (
    ("DPA_200MHz", 800e6, "CMOS digital transmitter at 2.4 GHz", ""),
    ("APA_200MHz", 983.04e6, "GaN Doherty amplifier at 3.5 GHz", "; arXiv:2507.06849"),
)


def fit_models(datasets: Path, out: Path) -> None:
    for dataset, rate_hz, description, also in DATASETS:
        sent, received, check_sent, check_received = (
            read_iq(datasets / dataset / f"{split}_{port}.csv", rate_hz=rate_hz).waveform()
            for split in ("train", "test")
            for port in ("input", "output")
        )
        fit = fit_amplifier(sent, received, check=(check_sent, check_received))
        credit = CREDIT.format(dataset=dataset, also=also)
        path = out / f"{dataset.lower().replace('_', '-')}.json"
        replace(fit.model, description=description, credit=credit).save(path, overwrite=True)
        print(
            f"{path.name}: {fit.model.terms} terms, NMSE {fit.nmse_db:.2f} dB on "
            f"{fit.scored_samples:,} test samples (plain gain {fit.plain_gain_nmse_db:.2f} dB)",
            *fit.notes,
            sep="\n",
        )


def main() -> int:
    parser = argparse.ArgumentParser(description="Fit the bundled models to OpenDPD's records.")
    parser.add_argument("datasets", type=Path, help="the folder with DPA_200MHz and APA_200MHz")
    parser.add_argument(
        "--out", type=Path, default=BUNDLED_FOLDER, help="default: replace the bundled models"
    )
    arguments = parser.parse_args()
    try:
        fit_models(arguments.datasets, arguments.out)
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
