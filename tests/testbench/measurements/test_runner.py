import threading

import pytest

from testbench import Bench, InputError, Runner, UwOfdmTransmitter, measure_aclr, measure_ber, prp


def figures(runner):
    bench = Bench(UwOfdmTransmitter(prp()))
    counted = measure_ber(bench, [8, 20, 30], max_blocks=40_000, runner=runner)
    expected = measure_ber(bench, [20], method="semi-analytic", blocks=3000, runner=runner)
    return counted, expected, measure_aclr(bench, blocks=3000, runner=runner).lower


def test_workers_give_identical_figures():
    alone = figures(None)
    with Runner(workers=2) as runner:
        assert figures(runner) == alone


def test_a_bench_that_cannot_travel_is_explained():
    class Locked:
        def __init__(self):
            self.lock = threading.Lock()

        def amplify(self, waveform):
            return waveform

    with Runner(workers=2) as runner, pytest.raises(InputError, match="one worker"):
        measure_aclr(Bench(amplifier=Locked()), runner=runner)


def test_a_cluster_gives_identical_figures_though_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")
    psutil = pytest.importorskip("psutil")
    alone = figures(None)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        victim, killed = psutil.Process(cluster.workers[0].pid), []

        def kill_midway(name, share):
            if share > 0.05 and not killed:
                killed.append(share)
                victim.kill()

        with Runner(scheduler=cluster.scheduler_address) as runner:
            assert figures(runner.watched(None, kill_midway)) == alone
    assert killed
    assert not victim.is_running()
