"""The hardware and libraries that a scan would run on."""

import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from pmucal_gpu.scan import backends
from pmucal_gpu.version import VERSION


def describe_machine() -> dict[str, str]:
    import psutil

    facts = {
        "cpu": _cpu_name(),
        "threads": str(backends.cpu_threads()),
        "memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "gpu": "none in use" if backends.obstacle("cuda") else _gpu(),
        "system": f"{platform.system()} {platform.machine()}",
        "pmucal": VERSION,
        "python": platform.python_version(),
    }
    for library in ("numpy", "numba", "cupy", "cupy-cuda12x", "cupy-cuda13x", "cuml-cu12", "cuml-cu13"):
        with suppress(PackageNotFoundError):
            facts[library] = version(library)
    return facts


def _cpu_name() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text(errors="replace").splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _gpu() -> str:
    import cupy

    runtime = cupy.cuda.runtime
    device, driver = runtime.getDeviceProperties(runtime.getDevice()), runtime.driverGetVersion()
    return (
        f"{device['name'].decode(errors='replace')}, sm_{device['major']}{device['minor']}, "
        f"{device['multiProcessorCount']} multiprocessors, {device['totalGlobalMem'] / 2**30:.0f} GiB, "
        f"driver for CUDA {driver // 1000}.{driver % 1000 // 10}"
    )
