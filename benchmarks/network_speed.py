"""The joint step on a mesh of 500 and of 5,000 lines, beside calibrating those lines.

python -m benchmarks.network_speed [LINES]
"""

import resource
import sys
import time
from dataclasses import replace

from benchmarks.timing import check
from pmucal_gpu import calibrate
from pmucal_gpu.network.joint import calibrate_network
from pmucal_gpu.network.types import NetworkLine
from pmucal_gpu.result import Details
from pmucal_gpu.simulate.fleet import demo_lines


def timed(count: int) -> tuple[float, float]:
    """Seconds to calibrate the lines from memory, with no file to read, and seconds for the joint step."""
    lines, calibrating = [], 0.0
    for line in demo_lines(count):
        began = time.perf_counter()
        result = calibrate(line.recording, line.scenario.reference)
        calibrating += time.perf_counter() - began
        stored = replace(result, details=Details(summary=result.details.summary))
        lines.append(NetworkLine(name=line.name, from_bus=line.from_bus, to_bus=line.to_bus, result=stored))
    began = time.perf_counter()
    summary = calibrate_network(lines).summary
    joining = time.perf_counter() - began
    print(
        f"{count:,} lines: {calibrating:.1f} s one by one, {joining:.1f} s jointly; "
        f"{len(summary.settled)} settled, {len(summary.left_out)} left out",
        flush=True,
    )
    return calibrating, joining


def main(lines: str = "5000") -> bool:
    (_, small), (calibrating, large) = timed(int(lines) // 10), timed(int(lines))
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return all(
        [
            check("joint step, times calibrating its lines", large / calibrating, at_most=1),
            check("ten times the lines, times the time", large / small, at_most=13),
            check("peak memory of the whole process, GB", peak_gb, at_most=2),
        ]
    )


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
