"""Blocks per second of counted BER, against the textbook chain in batched NumPy.

The job is the paper's system: 16-QAM, Rapp, a new Rayleigh channel for each block, BLUE, and one
Eb/N0 point, on one core. Times are CPU times, the median of many interleaved rounds.

python scripts/benchmark_ber.py [speed] [profile] [size] [workers] [memory] [deep]
"""

import cProfile
import pstats
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from testbench.measurements.ber import measure_ber
from testbench.measurements.runner import Runner
from testbench.ofdm.block_format import Shaping
from testbench.ofdm.generators import plain, prp
from testbench.ofdm.system import System
from testbench.roles.amplifiers import LinearAmplifier
from testbench.roles.bench import Bench
from testbench.roles.reducers import Pts
from testbench.roles.transmitters import UwOfdmTransmitter

EBN0_DB = 16.0
ROUNDS = 25


def baseline(pts: bool, blocks: int, batch: int = 256) -> float:
    """Single-precision products for synthesis and each candidate, and a dense solve per block."""
    system, rng = System(), np.random.default_rng(0)
    g = prp(system).matrix.astype(np.complex64)
    up = (np.exp(2j * np.pi * np.outer(system.frequencies, np.arange(256) / 4)) / 6).astype(g.dtype)
    synthesis, analysis = g.T @ up, (up.conj().T * 36 / 256).astype(g.dtype)
    profile = np.exp(-0.1 * np.arange(16))
    delays = np.exp(-2j * np.pi * np.outer(np.arange(16), system.frequencies))
    delays = (np.sqrt(profile / profile.sum())[:, None] * delays).astype(g.dtype)
    rotations = Pts().rotations(36)
    levels = (np.array([-3, -1, 3, 1]) / np.sqrt(10)).astype(np.float32)

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal((*shape, 2), np.float32).view(g.dtype)[..., 0] * 0.5**0.5

    errors = 0
    for _ in range(blocks // batch):
        bits = rng.integers(0, 2, (batch, 72, 2), np.uint8)
        d = np.ascontiguousarray(levels[2 * bits[..., 0] + bits[..., 1]]).view(g.dtype)
        turn = np.ones(1, g.dtype)
        if pts:
            peaks = [np.abs((d * rotation) @ synthesis).max(axis=1) for rotation in rotations]
            turn = rotations[np.argmin(peaks, axis=0)]
        x = (d * turn) @ synthesis
        y = x / (1 + (np.abs(x) ** 2 / 10**0.5) ** 2) ** 0.25
        h = normal(batch, 16) @ delays
        noise_power = float(np.mean(np.abs(y) ** 2)) / 4 / 10 ** (EBN0_DB / 10)
        received = h * (y @ analysis) + normal(batch, 52) * noise_power**0.5
        hg = (h * (np.vdot(x, y) / np.vdot(x, x)))[..., None] * g
        adjoint = hg.conj().transpose(0, 2, 1)
        estimate = np.linalg.solve(adjoint @ hg, adjoint @ received[..., None])[..., 0] / turn
        axes = estimate.view(np.float32)
        errors += np.sum((axes > 0) != bits[..., 0])
        errors += np.sum((np.abs(axes) < 2 / np.sqrt(10)) != bits[..., 1])
    return float(errors) / (blocks * 144)


def bench(pts: bool, shaping: Shaping = "filtered", carriers: int = 64) -> Bench:
    generator = prp(System(carriers))
    return Bench(UwOfdmTransmitter(generator, Pts() if pts else None, shaping=shaping))


def counted(bench: Bench, blocks: int, runner: Runner | None = None) -> float:
    return measure_ber(bench, [EBN0_DB], blocks=blocks, runner=runner).points[0].ber


def timed(job: Callable[[], float], clock: Callable[[], float]) -> tuple[float, float]:
    start = clock()
    result = job()
    return clock() - start, result


def speed() -> None:
    for name, pts in (("prp", False), ("prp-pts", True)):
        jobs = {"baseline": (partial(baseline, pts), 5120)}
        for shaping in ("block", "filtered"):
            jobs[shaping] = partial(counted, bench(pts, shaping)), 102_400
        rates: dict[str, list[float]] = {label: [] for label in jobs}
        bers = {}
        for _ in range(ROUNDS):
            for label, (job, blocks) in jobs.items():
                seconds, bers[label] = timed(partial(job, blocks), time.process_time)
                rates[label].append(blocks / seconds)
        for label, ber in bers.items():
            rate = np.median(rates[label])
            ratio = np.median(np.divide(rates[label], rates["baseline"]))
            print(f"{name:8} {label:9} {rate:9,.0f} blocks/s {ratio:5.1f} x   BER {ber:.2e}")


def profile() -> None:
    for pts in (False, True):
        job = partial(counted, bench(pts))
        job(1024)
        with cProfile.Profile() as profiler:
            job(1_000_000)
        print("Seconds for a million blocks, which is microseconds for one:")
        pstats.Stats(profiler).strip_dirs().sort_stats("tottime").print_stats(18)


def size() -> None:
    for carriers, blocks in ((64, 102_400), (128, 8192), (256, 2048), (512, 512), (1024, 128)):
        for name, pts in (("prp", False), ("prp-pts", True)):
            job = partial(counted, bench(pts, carriers=carriers))
            job(16)
            seconds = timed(partial(job, blocks), time.process_time)[0]
            print(f"N = {carriers:4} {name:8} {1e6 * seconds / blocks:9,.1f} µs a block")


def workers() -> None:
    """Wall time, with the workers' start-up. Needs two idle cores."""
    times = []
    for count in (1, 2):
        with Runner(count) as runner:
            seconds, ber = timed(partial(counted, bench(False), 10_000_000, runner), time.monotonic)
        times.append(seconds)
        print(f"{count} worker(s): {seconds:5.1f} s, {times[0] / seconds:.2f} x, BER {ber!r}")


def memory() -> None:
    """Peak resident memory of the whole command. Linux only."""
    script = (
        "import atexit, resource; from testbench.cli import main; "
        "atexit.register(lambda: print(resource.getrusage(0).ru_maxrss // 1024)); main()"
    )
    for blocks in (1_000_000, 10_000_000):
        options = ["ber", "--scheme", "prp-pts", "--ebn0", "16", "--blocks", str(blocks)]
        done = subprocess.run([sys.executable, "-c", script, *options], capture_output=True)
        print(f"{blocks:10,} blocks: {int(done.stdout.split()[-1])} MB")


def deep() -> None:
    """Time to BER near 1e-7 within ±20%, semi-analytically, with a linear amplifier."""
    for name, generator, ebn0_db in (("none", plain(), 30.0), ("prp", prp(), 29.0)):
        linear = Bench(UwOfdmTransmitter(generator), LinearAmplifier())
        start = time.process_time()
        (point,) = measure_ber(
            linear, [ebn0_db], method="semi-analytic", precision=0.2, max_blocks=10**7
        ).points
        print(
            f"{name:5} {ebn0_db:g} dB: {point.ber:.2e} ({point.ber_low:.2e} to "
            f"{point.ber_high:.2e}), {point.blocks:,} blocks, {time.process_time() - start:.1f} s"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, profile, size, workers, memory, deep)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    with threadpool_limits(1):
        for part_name in sys.argv[1:] or ["speed"]:
            parts[part_name]()
