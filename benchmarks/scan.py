"""The scan's backends and searches beside E′ written out in plain NumPy, and beside each other.

python -m benchmarks.scan [MANIFEST_OR_EXPECTED_JSON...]

The manifests add their lines to the search for the pruned search's worst case.
"""

import json
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.timing import check, median_seconds
from pmucal_gpu import Line, Settings, Source
from pmucal_gpu.checks import read_recording
from pmucal_gpu.fleet.manifest import read_manifest
from pmucal_gpu.scan.backends import BackendName
from pmucal_gpu.scan.bench.measure import written_out
from pmucal_gpu.scan.bench.sweep import built_in_line
from pmucal_gpu.scan.bias_map import BiasMap
from pmucal_gpu.scan.cube import Cube
from pmucal_gpu.scan.paper import paper_equations, paper_map
from pmucal_gpu.scan.plan import Plan, SearchName
from pmucal_gpu.scan.search import execute
from pmucal_gpu.simulate.plain import PAPER_CASES, simulate

_BASELINE_NODES = 500_000
# Linux counts a child's peak memory in kB.
_PEAK_OF_CHILD = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3)
"""


def plan(bias_map: BiasMap, side: int, backend: BackendName, search: SearchName) -> Plan:
    return Plan(Cube(bias_map, (side, side, side), 0.2, 1e-3), backend, search)


def against_written_out() -> list[bool]:
    _, store, line = built_in_line()
    bias_map, equations = paper_map(store, line).bias_map, paper_equations(store, line)
    plans = {
        "numba": plan(bias_map, 1001, "numba", "exhaustive"),
        "numpy": plan(bias_map, 401, "numpy", "exhaustive"),
    }
    jobs = {name: partial(execute, each) for name, each in plans.items()}
    baseline = partial(written_out, plan(bias_map, 101, "numpy", "dense").cube, equations, _BASELINE_NODES)
    seconds = median_seconds({"written out": baseline, **jobs}, rounds=7)
    nodes = {"written out": _BASELINE_NODES} | {name: each.cube.nodes for name, each in plans.items()}
    rates = {name: nodes[name] / taken for name, taken in seconds.items()}
    print("Nodes a second: " + ", ".join(f"{name} {rate:.2e}" for name, rate in rates.items()))
    return [
        check(f"{name}, times E′ written out", rates[name] / rates["written out"], at_least=target)
        for name, target in (("numba", 1000), ("numpy", 25))
    ]


def billion_nodes_in_memory() -> list[bool]:
    pmucal = [sys.executable, "-m", "pmucal_gpu"]
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output([*pmucal, "simulate", "--out", f"{folder}/line.csv"], text=True)
        scan = [*pmucal, *shlex.split(printed)[1:], "--grid=1001", "--search=exhaustive"]
        return [
            check(
                f"MB for a whole command on a billion nodes, {backend}",
                float(
                    subprocess.check_output(
                        [sys.executable, "-c", _PEAK_OF_CHILD, *scan, "--backend", backend]
                    )
                ),
                at_most=500,
            )
            for backend in ("numba", "numpy")
        ]


def pruned_share(name: str, bias_map: BiasMap) -> float:
    exhaustive, pruned = plan(bias_map, 1001, "numba", "exhaustive"), plan(bias_map, 10001, "numba", "pruned")
    jobs = {"exhaustive": partial(execute, exhaustive), "pruned": partial(execute, pruned)}
    seconds = median_seconds(jobs, rounds=3)
    share = seconds["pruned"] / seconds["exhaustive"]
    print(
        f"       {name}: {', '.join(f'{job} {taken:.3f} s' for job, taken in seconds.items())}: {share:.2f}"
    )
    return share


def paper_maps() -> Iterator[tuple[str, BiasMap]]:
    for case in ("ii", "iii", "iv"):
        for noise in (0, 1e-5, 1e-4, 3e-4):
            scenario = replace(PAPER_CASES[case], noise=noise)
            reduced = paper_map(simulate(scenario).store, scenario.reference)
            yield f"Case {case.upper()}, noise {noise:g}", reduced.bias_map


def listed_maps(listing: Path) -> Iterator[tuple[str, BiasMap]]:
    if listing.suffix == ".json":
        lines = [
            (Source(file=str(listing.parent / name)), Line(kv=case["kv"], **case["reference"]))
            for name, case in json.loads(listing.read_text()).items()
        ]
    else:
        lines = [(entry.source, entry.line) for entry in read_manifest(listing, Settings())]
    for source, line in lines:
        yield Path(source.file).name, paper_map(read_recording(source, line).store, line).bias_map


def main(*listings: str) -> bool:
    met = [*against_written_out(), *billion_nodes_in_memory()]
    worst = max(pruned_share(*case) for case in paper_maps())
    met.append(check("10001³ pruned / 1001³ exhaustive, the worst of the paper's cases", worst, at_most=0.25))
    if shares := [pruned_share(*case) for listing in listings for case in listed_maps(Path(listing))]:
        print(f"       the worst of the listed lines: {max(shares):.2f}")
    return all(met)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
