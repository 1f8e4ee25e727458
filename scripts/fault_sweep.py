"""Spoil every message of each emulated rig's exchange in every way, and check the outcome.

    python scripts/fault_sweep.py [RIG ...] [--kind KIND] [--ends] [--sample N] [--threads N]

The job is two drive levels and the analyzer's cross-check. In each case it must end in a right
result or an InstrumentError, with no power limit passed, and with RF off or reported unconfirmed.
Unless the instrument is gone for good, resuming must then give the right result without measuring
a finished point again. After a dropped link, RF must be off within a second. libiio prints its own
complaints on standard error meanwhile.
"""

import argparse
import logging
import random
import string
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache

from instruments.emulators.faults import KINDS, Kind
from instruments.errors import InstrumentError
from instruments.interlock import RfUnconfirmedError
from testbench.lab.amplifier import HardwareAmplifier
from testbench.lab.rig import EmulatedRig, emulated_rig, open_hardware
from testbench.measurements.distortion import DistortionJob
from testbench.measurements.runner import Runner, Tally
from testbench.ofdm.generators import plain
from testbench.ofdm.system import System
from testbench.roles.amplifiers import RappAmplifier
from testbench.roles.bench import Bench
from testbench.roles.transmitters import UwOfdmTransmitter

RIGS = ("keysight", "rs", "pluto")
BACKOFFS_DB = (6.0, 2.0)
TOLERANCE_DB = 0.1
TIMEOUTS_S = (0.25, 1.0, 4.0)
"""A longer one is tried only if a busy machine timed out where no fault had been injected."""
OFF_WITHIN_S = 1.0
off_after_s: dict["Case", float] = {}
"""How long RF stayed on after each dropped link that ended a measurement."""


@dataclass(frozen=True)
class Case:
    rig: str
    step: int
    kind: Kind
    message: str


@dataclass
class Points:
    """A journal, which also counts how often each point was measured."""

    totals: dict[str, tuple[int, Tally]] = field(default_factory=dict)
    saves: Counter[str] = field(default_factory=Counter)

    def load(self, name: str) -> tuple[int, Tally] | None:
        return self.totals.get(name)

    def save(self, name: str, frames: int, total: Tally, finished: bool) -> None:
        self.totals[name] = frames, total
        self.saves[name] += 1


@cache
def _job() -> DistortionJob:
    transmitter = UwOfdmTransmitter(plain(System(nyquist_rate_hz=5e6)))
    return DistortionJob.of(Bench(transmitter), 4, 0)


def _measure(amplifier: HardwareAmplifier, points: Points) -> list[float]:
    job, runner, figures = _job(), Runner().watched(points, lambda *_: None), []
    amplifier.connect()
    for backoff_db in BACKOFFS_DB:
        bench = replace(job.bench, amplifier=amplifier.at_backoff(backoff_db))
        found, _ = replace(job, bench=bench).run(runner.within(str(backoff_db)))
        figures += [found.spectrum.worst.value or 0, found.evm.value or 0, found.output_power_db]
    if check := amplifier.cross_check(job.transmit(0)[1].waveform):
        figures += [check.aclr_lower_db, check.aclr_upper_db, check.trace.levels_dbm.max()]
    return figures


@cache
def _clean(rig: str) -> tuple[list[float], list[Case]]:
    with emulated_rig(rig, RappAmplifier()) as served, open_hardware(served.settings) as amplifier:
        served.faults.watch()
        figures = _measure(amplifier, Points())
        return figures, [
            Case(rig, step, kind, message.text)
            for step, message in enumerate(served.faults.messages)
            for kind in KINDS
            if {"short": message.carried_data, "torn": message.replied}.get(kind, True)
        ]


def cases(rig: str) -> list[Case]:
    """Each kind of fault at each message that it can affect."""
    return _clean(rig)[1]


def ends(chosen: list[Case]) -> list[Case]:
    """Of a message that recurs after the same predecessor, only its first and last occurrence."""
    texts = {case.step: case.message for case in chosen}
    steps: dict[tuple[str, str], list[int]] = {}
    for step, text in texts.items():
        steps.setdefault((texts.get(step - 1, ""), text), []).append(step)
    kept = {step for found in steps.values() for step in (found[0], found[-1])}
    return [case for case in chosen if case.step in kept]


def run(case: Case) -> str:
    """The outcome: "right", "error", "unconfirmed", or a sentence that starts with "FAILED"."""
    for timeout_s in TIMEOUTS_S:
        try:
            with emulated_rig(case.rig, RappAmplifier(), timeout_s=timeout_s) as served:
                served.faults.inject(case.kind, case.step, delay_s=1.5 * timeout_s)
                outcome, doubt = _attempt(case, served)
        except Exception as error:
            return f"FAILED with {error!r}"
        # The emulators have stopped, so any stalled command has had its effect.
        path, settings = served.path, served.settings
        if path.greatest_device_dbm > settings.max_device_input_dbm:
            return "FAILED: the device's limit was passed"
        if path.greatest_analyzer_dbm > settings.max_analyzer_input_dbm:
            return "FAILED: the analyzer's limit was passed"
        if path.rf_on and "unconfirmed" not in (outcome, doubt):
            return "FAILED: RF was left on without a word"
        if not doubt or outcome.startswith("FAILED"):
            return outcome
    return f"FAILED even with a long timeout: {doubt}"


def _attempt(case: Case, served: EmulatedRig) -> tuple[str, str]:
    """The outcome, and anything about it that a busy machine could explain."""
    points, figures = Points(), None
    with open_hardware(served.settings) as amplifier:
        try:
            figures, outcome = _measure(amplifier, points), "right"
        except RfUnconfirmedError:
            outcome = "unconfirmed"
        except InstrumentError:
            outcome = "error"
        if served.path.rf_on and outcome != "unconfirmed":
            return "FAILED: RF was on when the call ended", ""
        off_after_s.pop(case, None)  # of an attempt with a shorter timeout
        if case.kind == "drop" and served.faults.fired and outcome == "error":
            off_after_s[case] = served.path.went_off_at - served.faults.fired_at
            if off_after_s[case] > OFF_WITHIN_S:
                return outcome, f"RF stayed on for {off_after_s[case]:.1f} s"
        spoiled = served.faults.messages[case.step].text if served.faults.fired else ""
        if spoiled.rstrip(string.digits) != case.message.rstrip(string.digits):  # TIMEOUT differs
            return outcome, "the exchange took another course"
        if case.kind != "vanish" and outcome == "unconfirmed":
            return outcome, "RF off went unconfirmed although the source was there"
        if case.kind != "vanish" and figures is None:
            try:
                figures = _measure(amplifier, points)
            except RfUnconfirmedError:
                return outcome, "unconfirmed"
            except InstrumentError as error:
                return outcome, f"resuming gave {error}"
    if max(points.saves.values(), default=1) > 1:
        return "FAILED: a finished point was measured again", ""
    expected = _clean(case.rig)[0]
    if figures and any(abs(a - b) > TOLERANCE_DB for a, b in zip(figures, expected, strict=True)):
        return f"FAILED: measured {figures}, not {expected}", ""
    return outcome, ""


def sweep(chosen: list[Case], threads: int) -> dict[Case, str]:
    """Threads pay off on one core too, since most cases wait for a timeout."""
    _job()
    with ThreadPoolExecutor(threads) as pool:
        return dict(zip(chosen, pool.map(run, chosen), strict=True))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("rigs", nargs="*", default=RIGS)
    parser.add_argument("--kind", choices=KINDS, help="Run only this kind of fault.")
    parser.add_argument("--ends", action="store_true", help=ends.__doc__)
    parser.add_argument("--sample", type=int, help="Run only this many cases of each rig.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=4)
    options = parser.parse_args()
    logging.getLogger("instruments").disabled = True
    failures = 0
    for rig in options.rigs:
        chosen = cases(rig)
        steps = chosen[-1].step + 1
        chosen = ends(chosen) if options.ends else chosen
        chosen = [case for case in chosen if options.kind in (None, case.kind)]
        if options.sample:
            chosen = random.Random(options.seed).sample(chosen, min(options.sample, len(chosen)))
        outcomes = sweep(chosen, options.threads)
        for case, outcome in outcomes.items():
            if outcome.startswith("FAILED"):
                failures += 1
                print(case, outcome)
        counts = Counter(outcome.split()[0].rstrip(":") for outcome in outcomes.values())
        slowest_s = max(off_after_s.get(case, 0.0) for case in chosen)
        print(f"{rig}: {steps} messages, {len(chosen)} cases: {dict(counts)}")
        print(f"{rig}: RF went off within {slowest_s:.2f} s of a dropped link", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
