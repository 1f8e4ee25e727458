"""The speed of counted BER: beside an earlier commit, and against the textbook chain in NumPy.

The job is the paper's system, or one step from it: 16-QAM, Rapp, a new Rayleigh channel for each
block, BLUE, and one Eb/N0 point, on one core. CPU times are medians of alternating rounds.

python scripts/benchmark_ber.py [cases] [run] [speed] [profile] [workers] [memory] [deep]
"""

import cProfile
import io
import os
import pstats
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen
from typing import Literal

import numpy as np
from threadpoolctl import threadpool_limits

import testbench as tb  # public names alone, since the earlier commit runs this file too

EARLIER = "3a709dd"
EBN0_DB = 16.0
ROUNDS = 15
ROOT = Path(__file__).resolve().parents[1]
# Each case's blocks in a round, and the speed-up over EARLIER that it aims for.
CASES = {
    "prp": (51_200, 1.5),
    "prp-pts": (25_600, 1.5),
    "apa-200mhz": (20_480, 3),
    "Nr = 20": (20_480, 2),
    "LMMSE": (20_480, 1.5),
    "N = 128": (10_240, 4),
    "N = 256": (2560, 5),
    "N = 1024": (256, 15),
}
NEW_CASES = {"N = 2048": 256, "prp-cfr": 20_480, "prp-dpd": 20_480}


@cache
def bench(case: str, shaping: Literal["filtered", "block"] = "filtered") -> tb.Bench:
    name, _, value = case.partition(" = ")
    system = tb.System(
        int(value) if name == "N" else 64, None, int(value) if name == "Nr" else None
    )
    reducer = tb.Pts() if case == "prp-pts" else None
    transmitter: tb.Transmitter = tb.UwOfdmTransmitter(tb.prp(system), reducer, shaping=shaping)
    if case in ("prp-cfr", "prp-dpd"):
        transmitter = tb.Cfr(transmitter) if case == "prp-cfr" else tb.Dpd(transmitter)
    return tb.Bench(
        transmitter,
        tb.FittedAmplifier(tb.load_model(case)) if case == "apa-200mhz" else tb.RappAmplifier(),
        receiver=tb.LmmseReceiver() if case == "LMMSE" else tb.BlueReceiver(),
    )


def counted(bench: tb.Bench, blocks: int, runner: tb.Runner | None = None) -> float:
    return tb.measure_ber(bench, [EBN0_DB], blocks=blocks, runner=runner).points[0].ber


def timed(job: Callable[[], float], clock: Callable[[], float]) -> tuple[float, float]:
    start = clock()
    result = job()
    return clock() - start, result


@cache
def earlier_tree() -> Path:
    """EARLIER from git, kept under build/ so that its kernels are compiled once."""
    tree = ROOT / "build" / EARLIER
    if not tree.exists():
        done = subprocess.run(["git", "-C", ROOT, "archive", EARLIER], capture_output=True)
        if done.returncode:
            sys.exit(f"Commit {EARLIER} is not here. Use a full clone, or git fetch --unshallow.")
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(tree.with_suffix(".part"), filter="data")
        tree.with_suffix(".part").rename(tree)
    return tree


def environment(tree: Path, **more: str) -> dict[str, str]:
    return os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"} | more


def serve() -> None:
    """Answer each line, a count of blocks and a case, with the seconds and the BER."""
    print(Path(tb.__file__).resolve().parents[1], flush=True)
    for line in sys.stdin:
        blocks, case = line.strip().split(" ", 1)
        print(*timed(partial(counted, bench(case), int(blocks)), time.process_time), flush=True)


@contextmanager
def served(tree: Path) -> Iterator[Callable[[str, int], list[float]]]:
    command = [sys.executable, __file__, "serve"]
    with Popen(command, env=environment(tree), stdin=PIPE, stdout=PIPE, text=True) as child:
        answers = iter(child.stdout or ())
        if Path(found := next(answers).strip()) != tree:
            sys.exit(f"Python imported the package from {found}, not from {tree}.")

        def ask(case: str, blocks: int) -> list[float]:
            print(blocks, case, file=child.stdin, flush=True)
            seconds, ber = map(float, next(answers).split())
            return [1e6 * seconds / blocks, ber]

        yield ask


def cases() -> None:
    """Each commit is one process, which waits while the other has its turn."""
    print(f"{'µs a block':12}{EARLIER:>10}{'now':>9}  speed-up (quartiles)  aim   BER then, now")
    with served(earlier_tree()) as then, served(ROOT) as now:
        for case, (blocks, aim) in CASES.items():
            rounds = np.array(
                [[ask(case, blocks) for ask in (then, now)] for _ in range(ROUNDS + 1)]
            )
            (before, after), bers = rounds[1:, :, 0].T, rounds[0, :, 1]
            low, middle, high = np.percentile(before / after, [25, 50, 75])
            print(
                f"{case:12}{np.median(before):10,.1f}{np.median(after):9,.1f}  {middle:5.2f} "
                f"({low:5.2f} to {high:5.2f}) {aim:4}   {bers[0]:.4e}, {bers[1]:.4e}"
            )
        for case, blocks in NEW_CASES.items():
            jobs = (case, 16 + blocks), (case, 16), ("prp", 25_600)
            rounds = np.array([[now(*job)[0] * job[1] for job in jobs] for _ in range(ROUNDS + 1)])
            whole, start, plain = rounds[1:].T
            cost, plain = (whole - start) / blocks, plain / 25_600
            print(
                f"{case:22}{np.median(cost):9,.1f}  {np.median(cost / plain):.1f} times prp's, "
                f"after {np.median(start) / 1e6:.2f} s to start"
            )


def command(tree: Path, options: str, **more: str) -> tuple[float, int]:
    """The CPU seconds and peak megabytes of a whole command. Linux only."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [sys.executable, "-m", "testbench", *options.split()]
        variables = environment(tree, **more)
        child = Popen(arguments, cwd=folder, env=variables, stdout=DEVNULL, stderr=DEVNULL)
        _, child.returncode, usage = os.wait4(child.pid, 0)
    if child.returncode:
        sys.exit(f"testbench {options} failed in {tree}.")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss // 1024


def run() -> None:
    """`testbench run`, first with no compiled kernels and then with them."""
    times = []
    for _ in range(3):
        for tree in (earlier_tree(), ROOT):
            with tempfile.TemporaryDirectory() as kernels:
                job = partial(command, tree, "run --amplifier apa-200mhz", NUMBA_CACHE_DIR=kernels)
                first, later = job()[0], job()[0]
            times.append([later, first - later])
    by_part = np.median(np.reshape(times, (-1, 2, 2)), axis=0).T
    for name, (before, after) in zip(("run", "compilation"), by_part, strict=True):
        print(f"{name:12} {EARLIER} {before:5.1f} s, now {after:5.1f} s, {before / after:.2f} x")


def baseline(pts: bool, blocks: int, batch: int = 256) -> float:
    """Single-precision products for synthesis and each candidate, and a dense solve per block."""
    system, rng = tb.System(), np.random.default_rng(0)
    g = tb.prp(system).matrix.astype(np.complex64)
    up = (np.exp(2j * np.pi * np.outer(system.frequencies, np.arange(256) / 4)) / 6).astype(g.dtype)
    synthesis, analysis = g.T @ up, (up.conj().T * 36 / 256).astype(g.dtype)
    profile = np.exp(-0.1 * np.arange(16))
    delays = np.exp(-2j * np.pi * np.outer(np.arange(16), system.frequencies))
    delays = (np.sqrt(profile / profile.sum())[:, None] * delays).astype(g.dtype)
    rotations = tb.Pts().rotations(36)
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


def speed() -> None:
    for name, pts in (("prp", False), ("prp-pts", True)):
        jobs = {"baseline": (partial(baseline, pts), 5120)}
        for shaping in ("block", "filtered"):
            jobs[shaping] = partial(counted, bench(name, shaping)), 102_400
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
    for case in ("prp", "prp-pts", "apa-200mhz"):
        job = partial(counted, bench(case))
        job(1024)
        with cProfile.Profile() as profiler:
            job(1_000_000)
        print(f"{case}: seconds for a million blocks, which is microseconds for one")
        pstats.Stats(profiler).strip_dirs().sort_stats("tottime").print_stats(24)


def workers() -> None:
    """Wall time, with the workers' start-up. Needs two idle cores."""
    times = []
    for count in (1, 2):
        with tb.Runner(count) as runner:
            seconds, ber = timed(partial(counted, bench("prp"), 10_000_000, runner), time.monotonic)
        times.append(seconds)
        print(f"{count} worker(s): {seconds:5.1f} s, {times[0] / seconds:.2f} x, BER {ber!r}")


def memory() -> None:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "bench.toml")
        for carriers, blocks in ((64, 500_000), (1024, 2000), (2048, 500)):
            file.write_text(f"[system]\ncarriers = {carriers}\n", encoding="utf-8")
            for count in (blocks, 10 * blocks):
                options = f"ber {file} --scheme prp-pts --ebn0 16 --blocks {count}"
                seconds, megabytes = command(ROOT, options)
                print(f"N = {carriers:4}, {count:10,} blocks: {megabytes} MB, {seconds:.1f} s")


def deep() -> None:
    """Time to BER near 1e-7 within ±20%, semi-analytically, with a linear amplifier."""
    for name, generator, ebn0_db in (("none", tb.plain(), 30.0), ("prp", tb.prp(), 29.0)):
        linear = tb.Bench(tb.UwOfdmTransmitter(generator), tb.LinearAmplifier())
        start = time.process_time()
        (point,) = tb.measure_ber(
            linear, [ebn0_db], method="semi-analytic", precision=0.2, max_blocks=10**7
        ).points
        print(
            f"{name:5} {ebn0_db:g} dB: {point.ber:.2e} ({point.ber_low:.2e} to "
            f"{point.ber_high:.2e}), {point.blocks:,} blocks, {time.process_time() - start:.1f} s"
        )


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (cases, run, speed, profile, workers, memory, deep, serve)
    }
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    with threadpool_limits(1):
        for part_name in sys.argv[1:] or ["cases"]:
            parts[part_name]()
