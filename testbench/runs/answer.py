"""A run's answer in a sentence or two, and what to warn of."""

import math
from collections.abc import Iterator

from testbench.measurements.chain import BEYOND_MODEL
from testbench.runs.results import AclrRow, BerRow, Results, SweepRow

TARGET_NAMES = {"aclr": "ACLR", "evm": "EVM", "mask": "mask"}


def targets(results: Results) -> str:
    """What every scheme of the sweep has to meet."""
    chosen = results.settings.sweep
    parts = [f"{chosen.aclr_target_db:g} dB ACLR"]
    parts += [f"{chosen.evm_target_db:g} dB EVM"] if chosen.evm_target_db else []
    parts += [f"the mask {results.mask.name}"] if results.mask else []
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))


def headline(results: Results) -> str:
    rows, target, baseline = list(results.sweep.values()), targets(results), results.baseline
    sentences = []
    if met := [row for row in rows if row.status == "met"]:
        best = max(met, key=lambda row: row.output_power_at_target_db or 0.0)
        if best.power_gain_db is None or len(met) == 1:
            backoff_db = best.backoff_at_target_db
            sentences.append(f"{best.scheme} reaches {target} at {backoff_db:.1f} dB back-off.")
        elif best.scheme == baseline:
            sentences.append(f"At {target}, no scheme gives more output power than {baseline}.")
        else:
            sentences.append(
                f"At {target}, {best.scheme} gives {best.power_gain_db:.2f} dB more output "
                f"power than {baseline}, {_cost(best)}."
            )
            if best.link_gain_db is not None:
                sentences.append(f"Its link gain is {best.link_gain_db:+.2f} dB.")
            free = [row for row in met if row.candidates == 1 and (row.power_gain_db or 0) > 0.05]
            if free and best.candidates > 1:
                row = max(free, key=lambda row: row.power_gain_db or 0)
                sentences.append(f"{row.scheme} gives {row.power_gain_db:.2f} dB {_cost(row)}.")
    if never := [row for row in rows if row.status == "never met"]:
        missed = sorted({TARGET_NAMES[row.limited_by or "aclr"] for row in never})
        reached = max(point.aclr_db or 0 for row in never for point in row.points)
        why = (
            f"the best is {reached:.1f} dB"
            if missed == ["ACLR"]
            else f"{' or '.join(missed)} fails"
        )
        sentences.append(
            f"The target of {target} is never met by {_names(never, rows)} in the sweep; {why}."
        )
    if always := [row for row in rows if row.status == "met throughout"]:
        sentences.append(
            f"Even at the hardest drive swept, {always[0].points[0].backoff_db:g} dB back-off, "
            f"{target} is met by {_names(always, rows, 'every')}, so its edge is unknown."
        )
    return " ".join(sentences)


def _cost(row: SweepRow) -> str:
    spent = row.evm_at_target_db is not None and row.reading("clip_level_db") is not None
    evm = f", at {row.evm_at_target_db:.1f} dB EVM" if spent else ""
    if row.candidates == 1:
        return f"with no search and no side information{evm}"
    bits = row.side_information_bits or "no"
    return f"for {row.candidates} candidates and {bits} side-information bits a block{evm}"


def _names(some: list[SweepRow], rows: list[SweepRow], every: str = "any") -> str:
    if len(some) == len(rows) > 1:
        return f"{every} scheme"
    return ", ".join(row.scheme for row in some)


def gathered_notes(results: Results) -> Iterator[str]:
    """The rows' notes, once each, with the schemes and drive to which one applies if not to all."""
    places: dict[str, list[AclrRow | BerRow | SweepRow]] = {
        "at the stated drive": [*results.aclr.values(), *results.ber.values()],
        "at the sweep's target": list(results.sweep.values()),
    }
    everywhere = [row for rows in places.values() for row in rows]
    for note in dict.fromkeys(note for row in everywhere for note in row.notes):
        found = []
        for place, rows in places.items():
            names = list(dict.fromkeys(row.scheme for row in rows if note in row.notes))
            if names:
                who = "every scheme" if len(names) == len(results.schemes) > 1 else ", ".join(names)
                found.append(f"{who} {place}")
        general = all(note in row.notes for row in everywhere)
        yield note if general else f"{note} This concerns {', and '.join(found)}."


def warnings(results: Results) -> Iterator[str]:
    device = results.settings.amplifier
    if results.emulate and device.type == "fitted":  # a rig cannot pass on what the model says
        drives = [(row, device.backoff_db) for row in results.aclr.values()]
        peaks = (*drives, *((row, row.backoff_at_target_db) for row in results.sweep.values()))
        if any(db is not None and (r.reading("peak_over_mean_db") or -99) > db for r, db in peaks):
            yield BEYOND_MODEL
    for row in results.sweep.values():
        meets = [(point.aclr_db or math.inf) >= row.aclr_target_db for point in row.points]
        if True in meets and not all(meets[meets.index(True) :]):
            backoff_db = row.points[meets.index(False, meets.index(True))].backoff_db
            yield (
                f"ACLR misses the target again at {backoff_db:g} dB back-off, as when noise "
                "takes over."
            )
