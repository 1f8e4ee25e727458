"""Every scheme of a plan through its measurements: benches in, typed results out."""

import json
from collections.abc import Callable, Iterator
from datetime import datetime

from testbench.measurements.ber import measure_ber
from testbench.measurements.distortion import measure_in_detail
from testbench.measurements.link import required_ebn0
from testbench.measurements.papr import measure_papr
from testbench.measurements.readying import ready
from testbench.measurements.runner import Journal, Runner
from testbench.measurements.sweep import sweep_backoff
from testbench.roles.bench import Bench
from testbench.runs import answer
from testbench.runs.limits import judge
from testbench.runs.plan import Plan, versions
from testbench.runs.results import Channels, MaskPoints, Results
from testbench.runs.rows import Measured
from testbench.runs.site import Benches
from testbench.settings.schemes import BUILT_IN

Progress = Callable[[str, float], None]
"""Takes the step in hand, and the share of the run that is done."""


class Measuring:
    def __init__(self, plan: Plan, benches: Benches) -> None:
        self._plan, self._benches = plan, benches
        self._found = Measured({name: bench.transmitter for name, bench in benches.items()})
        self._driven: dict[str, Bench] = {}
        self.steps = [(kind, scheme) for kind in plan.measurements for scheme in benches]

    def run(self, runner: Runner, journal: Journal | None, progress: Progress) -> Iterator[None]:
        """Take the steps in order, and pause after each."""
        for index, (kind, scheme) in enumerate(self.steps):
            parts = len(self._plan.settings.sweep.backoffs_db or ()) + 4 if kind == "sweep" else 1
            report = _share_of(progress, index, len(self.steps), parts)
            self.take(kind, scheme, runner.watched(journal, report))
            yield

    def take(self, kind: str, scheme: str, runner: Runner) -> None:
        plan, found, bench = self._plan, self._found, self._benches[scheme]
        settings, label = (
            plan.settings,
            scheme if scheme in BUILT_IN else json.dumps(scheme, ensure_ascii=False),
        )
        if kind in ("aclr", "ber"):  # one predistorter serves both
            if scheme not in self._driven:
                self._driven[scheme] = ready(bench, runner.within(f"drive {label}"))
            bench = self._driven[scheme]
        runner = runner.within(f"{kind} {label}")
        common = {"blocks": getattr(settings, kind).blocks, "seed": settings.seed, "runner": runner}
        match kind:
            case "papr":
                found.papr[scheme] = measure_papr(bench, **common)
            case "ber":
                chosen = settings.ber.model_dump(exclude={"blocks"}, exclude_none=True)
                found.ber[scheme] = measure_ber(bench, **chosen, **common)
            case "aclr":
                bench, band = plan.bands[scheme].given_to(bench)
                with plan.site.observing(scheme, bench, runner):
                    found.aclr[scheme] = measure_in_detail(bench, band=band, **common)
            case "sweep":
                found.sweep[scheme] = sweep = sweep_backoff(
                    bench,
                    **settings.sweep.model_dump(exclude={"blocks", "link_ber"}),
                    **settings.aclr.model_dump(include={"bandwidth_hz", "offset_hz"}),
                    mask=plan.bands[scheme].mask,
                    **common,
                )
                if plan.linked and sweep.status == "met" and sweep.nearest.bench:
                    found.required_ebn0[scheme] = required_ebn0(
                        sweep.nearest.bench,
                        settings.sweep.link_ber,
                        method=settings.ber.method,
                        **common,
                    )

    def results(self, *, finished: bool = True) -> Results:
        """Of the steps taken so far."""
        plan, found = self._plan, self._found
        conditions, band = found.conditions(), next(iter(plan.bands.values()), None)
        name, credit = plan.describe_amplifier(next(iter(plan.benches.values())).amplifier)
        results = Results(
            command=plan.command,
            emulate=plan.emulate,
            settings=plan.settings,
            sha256=plan.inputs.sha256,
            versions=versions(),
            created=datetime.now().astimezone().isoformat(" ", "seconds"),
            origin=conditions[0].origin if conditions else "simulation",
            amplifier=name,
            credit=credit,
            seed=plan.settings.seed,
            baseline=found.baseline,
            finished=finished,
            curves=found.curves(),
            **found.rows(),
        )
        if band:
            results.channels = Channels(bandwidth_hz=band.bandwidth_hz, offset_hz=band.offset_hz)
        if band and (mask := band.mask):
            results.mask = MaskPoints(
                name=mask.name, offsets_hz=mask.offsets_hz, levels_db=mask.levels_db
            )
        results.notes = [*plan.notes, *answer.gathered_notes(results)]
        if unreached := [name for name, e in found.required_ebn0.items() if e.value is None]:
            results.notes.append(
                f"There is no link gain for {', '.join(unreached)}: at no Eb/N0 does BER cross "
                f"{plan.settings.sweep.link_ber:g}, as with an error floor or a noiseless channel. "
                "Against a floor, give a stricter --evm-target or a higher --link-ber."
            )
        plan.site.annotate(results)
        results.notes = list(dict.fromkeys([*results.notes, *answer.warnings(results)]))
        results.limits = judge(results)
        results.passed = finished and all(row.verdict == "pass" for row in results.limits)
        results.headline = answer.headline(results)
        return results


def _share_of(progress: Progress, index: int, steps: int, parts: int) -> Progress:
    """Turn the progress of one step's `parts` jobs into that of the whole run."""
    shares: dict[str, float] = {}

    def report(name: str, share: float) -> None:
        shares[name] = 0 if name.endswith("learning") else share
        progress(name, (index + min(sum(shares.values()) / parts, 1)) / steps)

    return report
