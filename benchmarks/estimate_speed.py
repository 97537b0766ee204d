"""The refined estimate beside one pseudo-inverse of H, and how its time grows with the frames.

python -m benchmarks.estimate_speed
"""

import sys
from collections.abc import Callable

import numpy as np

from benchmarks.opendss_lines import trials
from benchmarks.timing import check, median_seconds
from pmucal_gpu import calibrate
from pmucal_gpu.scan.paper import jacobian
from pmucal_gpu.simulate.plain import Scenario, simulate

DAYS = 5


def scenario(frames: int) -> Scenario:
    return Scenario(frames=frames, noise=3e-4, bias={"vs_mag": 0.01}, line_error_pct=(5, -8, 3))


def refining(frames: int) -> Callable[[], object]:
    """The whole calibration of frames in memory, its scan included."""
    recording, reference = simulate(scenario(frames)), scenario(frames).reference
    return lambda: calibrate(recording, reference)


def real_days(case: str) -> Callable[[], object]:
    days = list(trials(case, DAYS, 0))
    return lambda: [calibrate(day.recording, day.reference) for day in days]


def main() -> bool:
    phasors = simulate(scenario(1800)).store.per_unit(scenario(1800).reference)
    h = jacobian(phasors).transpose(2, 0, 1).reshape(-1, 7)
    jobs = {f"{frames:,} frames": refining(frames) for frames in (1800, 18_000, 180_000, 1_800_000)}
    seconds = median_seconds(
        {"100 × pinv": lambda: [np.linalg.pinv(h) for _ in range(100)], **jobs}, rounds=9
    )
    for name, taken in seconds.items():
        print(f"{name}: {1e3 * taken:.1f} ms")
    pinv, *lines = seconds.values()
    days = median_seconds(
        {case: real_days(case) for case in ("day", "instrument", "abc", "abc_vt")}, rounds=3
    )
    print("A real day: " + ", ".join(f"{case} {1e3 * taken / DAYS:.0f} ms" for case, taken in days.items()))
    return all(
        [
            check("1,800 frames, times one pinv of H", 100 * lines[0] / pinv, at_most=150),
            check("ten times the frames, times the time", max(np.divide(lines[1:], lines[:-1])), at_most=10),
            check("three phases, times one", max(days["abc"], days["abc_vt"]) / days["day"], at_most=10),
        ]
    )


if __name__ == "__main__":
    sys.exit(not main())
