"""Draw docs/power-gain.png and print the README's table, from two runs of `testbench sweep`."""

import json
import subprocess
import sys
from pathlib import Path

from testbench.reports import plotting

SCHEMES = "none,systematic,cp-ofdm,prp,tuned,slm,prp-slm,tuned-slm,pts,prp-pts,tuned-pts"
AMPLIFIERS = {"rapp": "Rapp, p = 2", "apa-200mhz": "Measured GaN Doherty (fitted model)"}


def main() -> None:
    figure, panels = plotting.new_figure(len(AMPLIFIERS), height=3.8)
    columns = []
    for axes, (amplifier, title) in zip(panels, AMPLIFIERS.items(), strict=True):
        options = ["--scheme", SCHEMES, "--amplifier", amplifier, "--blocks", "8192", "--json"]
        output = subprocess.check_output([sys.executable, "-m", "testbench", "sweep", *options])
        rows = json.loads(output)["results"][1:]
        columns.append(rows)
        names, gains = [row["scheme"] for row in rows], [row["power_gain_db"] for row in rows]
        bars = axes.barh(names, gains, color=list(map(plotting.colour, names)))
        axes.bar_label(bars, fmt="%+.2f", padding=3, fontsize=9)
        axes.invert_yaxis()
        axes.set_xlim(-0.7, 2.8)
        plotting.label(axes, "Output power gained over none at 40 dB ACLR (dB)", "", title)
    (Path(__file__).parent.parent / "docs/power-gain.png").write_bytes(plotting.render(figure))
    for pair in zip(*columns, strict=True):
        costs = [pair[0][key] for key in ("candidates", "side_information_bits")]
        gains = [f"{row['power_gain_db']:+.2f}" for row in pair]
        cells = [f"`{pair[0]['scheme']}`", *gains, *costs, f"{pair[0]['data_rate_bps'] / 1e6:g}"]
        print("|", " | ".join(map(str, cells)), "|")
    intervals = [row["power_gain_interval_db"] for rows in columns for row in rows]
    print(f"Widest 95% interval: ±{max(high - low for low, high in intervals) / 2:.2f} dB")


if __name__ == "__main__":
    main()
