"""Steps, drifts and false alarms across nights, on OpenDSS's lines with seasons, weather and load.

python -m benchmarks.nights [steps] [year] [windows] [--lines N] [--years N] [--nights N] [--seed N]

Each night is calibrated once. A line's quiet nights serve all the faults that are planted after them.
"""

import argparse
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from benchmarks.opendss_lines import opendss_constants, trials
from benchmarks.timing import check
from pmucal_gpu import Line, Result, Settings, calibrate
from pmucal_gpu.changes import follow_nights, night_record
from pmucal_gpu.model.channels import CHANNEL_BY_NAME
from pmucal_gpu.result import SURE, Change
from pmucal_gpu.simulate.day import RealLine, draw_circuit, draw_line
from pmucal_gpu.simulate.nights import Fault, night_of, record_night

FRAMES = 1440
QUIET_NIGHTS = 5
# The scan has no part in any of this.
SETTINGS = Settings(grid=1)
KINDS = {True: "three phases", False: "positive sequence"}


@dataclass(frozen=True)
class Site:
    line: RealLine
    three_phase: bool
    seed: int
    first_night: int

    @classmethod
    def drawn(cls, seed: int, three_phase: bool) -> "Site":
        """Every other line that is recorded as a positive sequence is transposed."""
        rng = np.random.default_rng(seed)
        kv = int(rng.choice([138, 230, 345, 400, 500]))
        is_transposed = not three_phase and seed % 2 == 0
        circuit = draw_circuit(kv, kv * rng.uniform(0.15, 0.5), is_transposed, rng, opendss_constants)
        return cls(draw_line(circuit, rng), three_phase, seed, int(rng.integers(365)))

    def night(self, number: int, faults: Iterable[Fault] = ()) -> tuple[Result, Line]:
        """The result against a reference that is a few percent off, and the true line."""
        night = night_of(self.first_night + number, FRAMES, self.seed)
        faults = [replace(fault, night=self.first_night + fault.night) for fault in faults]
        recording, truth = record_night(self.line, night, faults, self.three_phase, self.seed)
        z, y = (np.trace(matrix) / 2 - matrix.sum() / 6 for matrix in self.line.circuit.pi[:2])
        reference = Line(kv=truth.line.kv, r_ohm=1.05 * z.real, x_ohm=0.97 * z.imag, b_us=1.03e6 * y.imag)
        return calibrate(recording, reference, SETTINGS), truth.line


def steps(lines: int, seed: int) -> bool:
    scores: dict[str, list[bool]] = defaultdict(list)
    for three_phase, number in product(KINDS, range(lines)):
        site, rng = Site.drawn(seed + number, three_phase), np.random.default_rng([seed, number])
        quiet = [night_record(site.night(night)[0]) for night in range(QUIET_NIGHTS)]
        planted = [("v", 0.002, True), ("i", 0.01, True)] if three_phase else []
        for quantity, size, on_one_phase in [*planted, ("i", 0.01, False)]:
            phase = f"_{rng.choice(list('abc'))}" if on_one_phase else ""
            fault = Fault(
                f"{quantity}{rng.choice(list('sr'))}{phase}_mag", size * rng.choice([-1, 1]), QUIET_NIGHTS
            )
            changes, revised = follow_nights(quiet, site.night(QUIET_NIGHTS, [fault])[0])
            what = (
                f"{size:.1%} step in {'one' if phase else 'a set of'} {quantity.replace('i', 'c').upper()}T"
            )
            for name, is_right in _scored(fault, changes, revised).items():
                scores[f"{what}, {KINDS[three_phase]}: {name}"].append(is_right)
        if three_phase:
            drift = [Fault("vr_a_mag", 0.0005, QUIET_NIGHTS, drifts=True)]
            later = [site.night(QUIET_NIGHTS + night, drift)[0] for night in range(4)]
            changes, _ = follow_nights([*quiet, *map(night_record, later[:-1])], later[-1])
            found = [(change.kind, change.quantity) for change in changes] == [("drift", "v_a_mag")]
            scores["0.05% a night in one VT: a drift by its fourth night"].append(found)
    met = True
    for name, each in scores.items():
        if "wrong" in name:
            met &= check(f"{name}, % of {len(each)}", 100 * np.mean(each), at_most=2)
        elif "VT" in name and "located" in name:
            print(f"       {name}, % of {len(each)}: {100 * np.mean(each):.4g}")
        else:
            met &= check(f"{name}, % of {len(each)}", 100 * np.mean(each), at_least=90)
    return met


def _scored(fault: Fault, changes: Sequence[Change], revised: Result) -> dict[str, bool]:
    assert revised.estimate
    channel, biases = CHANNEL_BY_NAME[fault.channel], (revised.estimate.phases or revised.estimate).bias
    moved = {name for name in biases if fault.channel in (name, CHANNEL_BY_NAME[name].positive_sequence.name)}
    named = {name for change in changes for name in change.channels}
    blamed = {name for name, bias in biases.items() if bias.p_fault >= SURE}
    scores = {
        "found at once": [(each.kind, each.quantity) for each in changes] == [("step", channel.disagreement)],
        "located": named == moved,
        "wrong": bool(named and not moved <= named) or bool(blamed - moved),
    }
    return scores if channel.is_voltage else scores | {"located in the verdict": blamed == moved}


def year(years: int, seed: int, nights: int) -> bool:
    """Healthy lines. A night with any change counts as an alarm, unless the night before had the same."""
    met = True
    for three_phase in KINDS:
        alarms, blamed, seconds, widths, holds = 0, np.zeros(2), [], defaultdict(list), defaultdict(list)
        for number in range(years):
            site, records, told = Site.drawn(seed + number, three_phase), [], set()
            # Fewer than 365 nights come in runs of ten that are spread over the year.
            for night in (n // 10 * (3650 // nights) + n % 10 for n in range(nights)):
                own, truth = site.night(night)
                began = time.process_time()
                changes, revised = follow_nights(records, own)
                records += filter(None, [night_record(own)])
                seconds.append(time.process_time() - began)
                shown = {(change.kind, change.quantity) for change in changes}
                alarms, told = alarms + bool(shown - told), shown
                blamed += [result.status != "healthy" for result in (own, revised)]
                for field, result in product(("r_ohm", "x_ohm", "b_us"), (own, revised)):
                    assert result.estimate
                    found, true = result.estimate.line[field], getattr(truth, field)
                    widths[field].append(50 * (found.high - found.low) / true)
                    holds[field].append(found.low <= true <= found.high)
        name, count = KINDS[three_phase], years * nights
        met &= check(f"{name}: false alarms in 200 of {count} line-nights", 200 * alarms / count, at_most=1)
        print(
            f"       not healthy, alone and with earlier nights: {blamed[0]:.0f} and {blamed[1]:.0f} nights"
        )
        for field in widths:
            (alone, narrowed), held = (
                np.median(np.reshape(widths[field], (-1, 2)), 0),
                np.reshape(holds[field], (-1, 2)).mean(0),
            )
            print(
                f"       {field}: alone ±{alone:.2f}% holds {held[0]:.0%}, "
                f"with earlier nights ±{narrowed:.2f}% holds {held[1]:.0%}"
            )
        print(
            f"       CPU for a night: {1e3 * np.median(seconds):.1f} ms; record: {len(records[-1]):,} bytes"
        )
    return met


def windows(lines: int, seed: int) -> bool:
    """The same search on healthy days, in windows of two hours."""
    changed = []
    for case in ("day", "rain", "class_1", "switched_reactor", "untransposed"):
        for trial in trials(case, lines, seed):
            result = calibrate(trial.recording, trial.reference, replace(trial.settings, window="2h", grid=1))
            changed.append(bool(result.changes))
            for change in result.changes:
                print(f"       {case}: {change.description}")
    return check(
        f"healthy days with a change between windows, % of {len(changed)}", 100 * np.mean(changed), at_most=1
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", default=["steps", "year"])
    parser.add_argument("--lines", type=int, default=6, help="for the steps, and for each kind of day")
    parser.add_argument("--years", type=int, default=1, help="how many lines of each kind run for a year")
    parser.add_argument("--nights", type=int, default=100, help="how many nights of the year, up to 365")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    met = "steps" not in arguments.studies or steps(arguments.lines, arguments.seed)
    if "year" in arguments.studies:
        met &= year(arguments.years, arguments.seed, min(arguments.nights, 365))
    if "windows" in arguments.studies:
        met &= windows(arguments.lines, arguments.seed)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
