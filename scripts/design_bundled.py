"""Make the bundled generator designs again.

    python scripts/design_bundled.py [MODULATION ...]

For each modulation M this does the same as

    testbench design --modulation M --steps 12000 --seed 0 --out testbench/design/bundled/M.json
"""

import argparse
import sys
from pathlib import Path

from instruments.errors import InputError
from testbench.design.optimise import design_generator
from testbench.design.stored import BUNDLED_FOLDER, bundled_path
from testbench.ofdm.constellation import BITS_PER_SYMBOL
from testbench.ofdm.system import System

STEPS = 12_000
SEED = 0


def design_all(modulations: list[str], steps: int, out: Path) -> None:
    paths = {name: out / bundled_path(name).name for name in modulations}
    for modulation, path in paths.items():
        design = design_generator(System(), modulation=modulation, steps=steps, seed=SEED)
        design.save(path, overwrite=True)
        before, after = (design.summary[name]["papr_db"]["1e-3"] for name in ("before", "after"))
        print(f"{path.name}: {after:.2f} dB at CCDF 1e-3 (PRP {before:.2f} dB)", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description="Make the bundled generator designs again.")
    parser.add_argument("modulations", nargs="*", help="default: all four")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument(
        "--out", type=Path, default=BUNDLED_FOLDER, help="default: replace the bundled designs"
    )
    arguments = parser.parse_args()
    try:
        design_all(arguments.modulations or list(BITS_PER_SYMBOL), arguments.steps, arguments.out)
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
