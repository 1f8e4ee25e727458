"""Time and memory of alignment, export and demodulation. Each case runs in a fresh process."""

import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from instruments.formats import read_iq
from testbench import Pts, UwOfdmTransmitter, prp
from testbench.exports.companion import load_reference
from testbench.exports.writing import export_waveform
from testbench.measurements.demodulation import demodulate
from testbench.recordings.alignment import align
from testbench.recordings.resampling import resample

CFO_HZ, CLOCK_PPM = 150e3, 50
CASES = [  # blocks in the loop, recorded samples, the recording's rate
    (400, 100_000, 80e6),
    (400, 1_000_000, 80e6),
    (400, 10_000_000, 80e6),
    (400, 10_000_000, 20e6),
    (39_063, 10_000_000, 80e6),
]


def peak_megabytes() -> str:
    if sys.platform == "win32":
        return "not measured"
    else:
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6:,.0f} MB"


def export(folder: Path, blocks: int) -> str:
    transmitter = UwOfdmTransmitter(prp(), Pts())
    export_waveform(folder / "warm-up.wv", transmitter, blocks=8, seed=0, overwrite=True)
    start = time.process_time()
    export_waveform(folder / "frame.wv", transmitter, blocks=blocks, seed=0, overwrite=True)
    return f"export {time.process_time() - start:.2f} s, {peak_megabytes()}"


def record(folder: Path, samples: int, rate_hz: float) -> str:
    played = read_iq(folder / "frame.wv").waveform()
    step = played.rate_hz / rate_hz * (1 + CLOCK_PPM / 1e6)
    capture = resample(played.stream, 12_345.6, step, samples, passband=0.48, periodic=True)
    capture *= np.exp(2j * np.pi * CFO_HZ / rate_hz * np.arange(samples))
    noise = np.random.default_rng(0).standard_normal(2 * samples, np.float32).view(np.complex64)
    (capture + np.float32(0.01 * capture.std()) * noise).tofile(folder / "capture.cf32")
    return f"{samples:,} samples at {rate_hz / 1e6:g} MS/s"


def measure(folder: Path, rate_hz: float) -> str:
    warm_up = load_reference(folder / "warm-up.wv")
    demodulate(warm_up.waveform(), warm_up)
    reference = load_reference(folder / "frame.wv")
    capture = read_iq(folder / "capture.cf32", rate_hz=rate_hz).waveform()
    start = time.process_time()
    result = demodulate(capture, reference)
    report = f"demodulate {time.process_time() - start:.2f} s, {peak_megabytes()}"
    played = reference.waveform()
    start = time.process_time()
    align(played, capture)
    return (
        f"align {time.process_time() - start:.3f} s; {report}; {result.blocks:,} blocks, "
        f"{result.errors} errors, EVM {result.evm_db:.1f} dB"
    )


def on_one_thread(job: Callable[..., str], *arguments: object) -> str:
    with threadpool_limits(1):
        return job(*arguments)


def in_fresh_process(job: Callable[..., str], *arguments: object) -> str:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(on_one_thread, job, *arguments).result()


def main() -> None:
    print("CPU time on one thread, and the peak resident memory of the whole process")
    for blocks, samples, rate_hz in CASES:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            print(f"Loop of {blocks:,} blocks: {in_fresh_process(export, folder, blocks)}")
            print(f"  {in_fresh_process(record, folder, samples, rate_hz)}", end=": ")
            print(in_fresh_process(measure, folder, rate_hz), flush=True)


if __name__ == "__main__":
    main()
