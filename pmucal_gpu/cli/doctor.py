"""`pmucal doctor`."""

import json
from dataclasses import asdict

from pmucal_gpu.cli.options import Json
from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.common.text import printable


def doctor(as_json: Json = False) -> None:
    """Show which backends work and why the others do not, and test each against the rule."""
    from pmucal_gpu.scan import backends, dbscan
    from pmucal_gpu.scan.bench.machine import dask_cuda_obstacle, describe_machine
    from pmucal_gpu.scan.bench.selftest import self_test

    def say(label: str, text: str) -> None:
        if not as_json:
            print(f"{label:<14}{printable(text)}".rstrip(), flush=True)

    machine = describe_machine()
    for name, value in machine.items():
        say(name, value)
    say("", "")
    found = {}
    for backend in backends.BACKENDS:
        reason = backends.obstacle(backend)
        checks = [] if reason else list(self_test(backend))
        failed = [check for check in checks if check.failure]
        found[backend] = {
            "available": not reason,
            "reason": reason,
            "checks": len(checks),
            "failures": [asdict(check) for check in failed],
        }
        passed = f"{len(checks) - len(failed)} of {len(checks)} self-tests match the float64 rule on the CPU"
        say(backend, f"unavailable: {reason}" if reason else f"{'FAULTY' if failed else 'works'}: {passed}")
        for check in failed:
            say("", f"{check.search}, {check.case}: {check.failure}")
    cuml = "there is no working GPU" if backends.obstacle("cuda") else dbscan.cuml_obstacle()
    say("cuml", f"unavailable: {cuml}; zero regions are grouped on the CPU" if cuml else "works")
    dask_cuda = dask_cuda_obstacle()
    without = "`fleet --workers` does not need it"
    say("dask-cuda", f"unavailable: {dask_cuda}; {without}" if dask_cuda else "loads, and finds a GPU")

    if as_json:
        rapids = {
            name: {"available": not reason, "reason": reason}
            for name, reason in (("cuml", cuml), ("dask_cuda", dask_cuda))
        }
        print(json.dumps({"format": 1, "machine": machine, "backends": found, **rapids}, indent=2))
    if faulty := [backend for backend, state in found.items() if state["failures"]]:
        raise PmucalError(f"The self-test failed on {', '.join(faulty)}. Name another --backend.")
