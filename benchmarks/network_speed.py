"""The joint step on meshes of one-phase and of three-phase lines, beside calibrating those lines.

python -m benchmarks.network_speed [LINES]
"""

import resource
import sys
import time
from dataclasses import replace

from benchmarks.real_network import network_line
from benchmarks.timing import check
from pmucal_gpu import calibrate
from pmucal_gpu.common.text import counted
from pmucal_gpu.network.joint import calibrate_network
from pmucal_gpu.result import Details
from pmucal_gpu.simulate.fleet import demo_lines


def timed(count: int, phases: int) -> tuple[float, float]:
    """CPU seconds to calibrate a day of each line from memory, and for the joint step."""
    lines, calibrating = [], 0.0
    for branch, recording, _ in demo_lines(count, phases=phases):
        began = time.process_time()
        result = calibrate(recording, branch.reference)
        calibrating += time.process_time() - began
        lines.append(network_line(branch, replace(result, details=Details(summary=result.details.summary))))
    began = time.process_time()
    summary = calibrate_network(lines).summary
    joining = time.process_time() - began
    print(
        f"{count:,} lines of {counted(phases, 'phase')}: {calibrating:.1f} s one by one, "
        f"{joining:.1f} s jointly; {len(summary.settled)} settled, {len(summary.left_out)} left out",
        flush=True,
    )
    return calibrating, joining


def study(lines: int, phases: int) -> bool:
    (_, small), (calibrating, large) = timed(lines // 10, phases), timed(lines, phases)
    return all(
        [
            check("joint step, times calibrating its lines", large / calibrating, at_most=1),
            check("ten times the lines, times the time", large / small, at_most=13),
        ]
    )


def main(lines: str = "500") -> bool:
    """Three-phase lines are dearer, so there are a fifth as many."""
    met = [study(int(lines), 1), study(int(lines) // 5, 3)]
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return check("peak memory of the whole process, GB", peak_gb, at_most=2) and all(met)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
