"""Time writing, reading and inspecting waveform files: python scripts/benchmark_files.py."""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from instruments.formats import read_iq, write_iq
from instruments.waveform import Waveform
from testbench.measurements.inspection import inspect_recording

BINARY = (".wv", ".bin", ".iq.tar", ".sigmf-meta", ".sigmf", ".mat", ".cf32", ".npy")
CSV_ROWS = 300_000


def timed(job: Callable[[], object]) -> str:
    """The best of three runs, as CPU time and then elapsed time, which includes the disk."""
    runs = []
    for _ in range(3):
        cpu, elapsed = time.process_time(), time.perf_counter()
        job()
        runs.append((time.process_time() - cpu, time.perf_counter() - elapsed))
    return "{:.2f} s ({:.2f} s)".format(*np.min(runs, axis=0))


def main() -> None:
    """Print a table with a row for each format."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000_000)
    count = parser.parse_args().samples
    noise = np.random.default_rng(0).normal(size=2 * count + 2).view(complex)
    waveform = Waveform(noise[1:] + noise[:-1], 80e6)

    print("| Format | Samples | Write: CPU (elapsed) | Read: CPU (elapsed) |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for extension in (*BINARY, ".csv"):
            path = Path(folder, "waveform" + extension)
            part = Waveform(waveform.samples[: CSV_ROWS if extension == ".csv" else count], 80e6)
            write = timed(partial(write_iq, path, part, overwrite=True))
            read = timed(partial(read_iq, path))
            print(f"| `{extension}` | {part.samples.size:,} | {write} | {read} |")
        path = Path(folder, "waveform.cf32").rename(Path(folder, "waveform.iqw"))
        print(f"| `.iqw` | {count:,} | | {timed(partial(read_iq, path))} |")
        recording = read_iq(path, rate_hz=80e6)

    inspect = partial(inspect_recording, recording, bandwidth_hz=18e6, offset_hz=20e6)
    duration = timed(inspect)
    tracemalloc.start()
    inspect()
    extra_mb = tracemalloc.get_traced_memory()[1] / 1e6
    print(f"\nInspecting with ACLR: {duration}, and {extra_mb:.0f} MB beside the samples")


if __name__ == "__main__":
    main()
