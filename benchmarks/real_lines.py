"""Accuracy on real lines, one at a time: OpenDSS's constants, with a day's load, weather and instruments.

python -m benchmarks.real_lines [CASE...] [--lines N] [--seed N]
"""

import argparse
import math
import sys
import time
from collections import Counter
from dataclasses import replace

import numpy as np

from benchmarks.opendss_lines import CASES, Trial, trials
from benchmarks.timing import check
from pmucal_gpu import InputError, Result, calibrate
from pmucal_gpu.model.channels import CHANNEL_BY_NAME
from pmucal_gpu.result import SURE, Estimate, Interval
from pmucal_gpu.simulate.day import Truth

AXES = {"R": "r_ohm", "X": "x_ohm", "B": "b_us"}
# A figure's name, with the least and the most that it may be.
Targets = dict[str, tuple[float | None, float | None]]

# Coverage that is bounded from both sides needs more lines than the rest.
_LINES = dict.fromkeys(("day", "three_hours", "quiet"), 150)
_LINES |= dict.fromkeys(("abc", "abc_lopsided", "abc_vt", "abc_ct"), 100)
_HOLD: Targets = {f"{axis} holds, %": (90, 99.5) for axis in AXES}
_HARDER: Targets = {"healthy, %": (85, None), "biased, %": (None, 2)}
_DECLARED: Targets = {"healthy, %": (90, None), "median X error, %": (None, 0.15)}
_UNDECLARED: Targets = {"end_shunt named, %": (80, None), "biased, %": (None, 0)}
_TAP: Targets = {"biased, %": (None, 0), "shunt_load named, %": (80, None), "R holds, %": (90, None)}
_FAIR: Targets = {"sound instrument accused, %": (None, 2)}
TARGETS: dict[str, Targets] = {
    "day": {
        **_HOLD,
        **{
            f"median {axis} half-width, %": (None, most)
            for axis, most in {"R": 6, "X": 0.5, "B": 0.7}.items()
        },
        **{f"median {axis} error, %": (None, most) for axis, most in {"R": 1.8, "X": 0.1, "B": 0.15}.items()},
        "median correlation of R over time": (0.9, None),
        "healthy, %": (90, None),
        "biased, %": (None, 1),
    },
    "three_hours": _HOLD,
    "quiet": _HOLD,
    "rain": _HARDER,
    "class_1": _HARDER,
    "reactor": _DECLARED,
    "switched_reactor": _DECLARED,
    "gross_reactor": _UNDECLARED,
    "net_reactor": _UNDECLARED,
    "gross_switched_reactor": _UNDECLARED,
    "tap": _TAP,
    "trusted_tap": _TAP,
    "abc": {
        **{f"{axis} holds, %": (90, None) for axis in AXES},
        "median X error, %": (None, 0.15),
        "healthy, %": (90, None),
        **_FAIR,
    },
    "abc_lopsided": {"healthy, %": (90, None), **_FAIR},
    "abc_vt": {"fault located, %": (90, None), **_FAIR},
    "abc_ct": {"fault's phase named, %": (90, None), **_FAIR},
}


def figures(result: Result, trial: Trial) -> dict[str, float]:
    """One line's part in each figure. Those named "median" are combined so, and the others by their mean."""
    truth, estimate, codes = trial.truth, result.estimate, {finding.code for finding in result.findings}
    found = {f"{status}, %": 100.0 * (result.status == status) for status in ("healthy", "biased")}
    found |= {f"{code} named, %": 100.0 * (code in codes) for code in ("end_shunt", "shunt_load")}
    for axis, name in AXES.items():
        interval, true = estimate.line[name], getattr(truth.line, name)
        found[f"{axis} holds, %"] = _holds(interval, true)
        found[f"median {axis} error, %"] = 100 * abs(interval.value / true - 1)
        found[f"median {axis} half-width, %"] = 50 * (interval.high - interval.low) / true
    found["median correlation of R over time"] = _correlation(estimate, truth)
    biases = estimate.phases.bias if estimate.phases else estimate.bias
    found["biases hold, %"] = np.mean([_holds(bias, truth.bias[name]) for name, bias in biases.items()])
    for name, interval in estimate.phases.line.items() if estimate.phases else ():
        found[f"{name} holds, %"] = _holds(interval, truth.phase_line[name])
    return found | blame(estimate, truth)


def _holds(interval: Interval, true: float) -> float:
    return 100.0 * (interval.low <= true <= interval.high)


def _correlation(estimate: Estimate, truth: Truth) -> float:
    if not estimate.over_time or np.ptp(estimate.over_time.r_ohm) == 0:
        return 0.0
    true = np.interp(estimate.over_time.time_s, truth.time_s, truth.r_ohm)
    return np.corrcoef(true, estimate.over_time.r_ohm)[0, 1]


def blame(estimate: Estimate, truth: Truth) -> dict[str, float]:
    biases = estimate.bias | (estimate.phases.bias if estimate.phases else {})
    named = {CHANNEL_BY_NAME[name] for name, bias in biases.items() if bias.p_fault > SURE}
    planted = {CHANNEL_BY_NAME[name] for name in truth.faults}
    unsound = {name for channel in planted for name in (channel.transformer, channel.instrument)}
    whole = {channel.instrument for channel in planted if not channel.phase}
    accused = any(channel.transformer not in unsound and channel.instrument not in whole for channel in named)
    found = {"sound instrument accused, %": 100.0 * accused}
    if planted:
        found["fault located, %"] = 100.0 * (planted <= named)
    for channel in (channel for channel in planted if channel.phase):
        either = {channel.name, channel.opposite.name}
        explanations = estimate.phases.explanations if estimate.phases else ()
        # An explanation that blames all three phases does not name one.
        others = {
            replace(CHANNEL_BY_NAME[name], phase=phase).name for name in either for phase in "abc"
        } - either
        probability = sum(
            each.probability
            for each in explanations
            if either & {*each.channels} and not others & {*each.channels}
        )
        found["fault's phase named, %"] = 100.0 * (probability > SURE)
    return found


def study(case: str, lines: int, seed: int = 0) -> tuple[dict[str, float], Counter[str]]:
    """A case's figures and its count of each status. A refused line holds nothing and names nothing."""
    rows, statuses = [], Counter()
    for trial in trials(case, lines, seed):
        began = time.process_time()
        try:
            result = calibrate(trial.recording, trial.reference, trial.settings)
        except InputError:
            statuses["refused"] += 1
            rows.append({})
            continue
        rows.append({"median CPU seconds a line": time.process_time() - began} | figures(result, trial))
        statuses[result.status] += 1
    combined = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        if name.startswith("median"):
            combined[name] = float(np.median([row[name] for row in rows if name in row]))
        else:
            combined[name] = float(np.mean([row.get(name, 0) for row in rows]))
    return combined, statuses


def report(case: str, lines: int, seed: int) -> bool:
    found, statuses = study(case, lines, seed)
    print(
        f"\n{case}, {lines} lines: " + ", ".join(f"{count} {name}" for name, count in statuses.most_common())
    )
    for figure in ("{} holds, %", "median {} error, %", "median {} half-width, %"):
        values = " / ".join(f"{found.get(figure.format(axis), math.nan):.3g}" for axis in AXES)
        print(f"       {figure.format('R/X/B')}: {values}")
    targets = TARGETS.get(case, {})
    rest = (name for name in found if name not in targets and not AXES.keys() & name.split())
    print("       " + "; ".join(f"{name}: {found[name]:.3g}" for name in rest))
    met = [
        check(f"{case}: {name}", found.get(name, math.nan), at_least=least, at_most=most)
        for name, (least, most) in targets.items()
    ]
    return all(met)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--lines", type=int, help="for each case; by default 30 to 150")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"no case is named {', '.join(sorted(unknown))}")
    met = [report(case, given.lines or _LINES.get(case, 30), given.seed) for case in given.cases or CASES]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
