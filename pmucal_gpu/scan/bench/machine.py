"""The hardware and libraries that a scan would run on."""

import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from pmucal_gpu.common.errors import first_line
from pmucal_gpu.scan import backends
from pmucal_gpu.version import VERSION

_LIBRARIES = ("numpy", "numba", "cupy", "cupy-cuda12x", "cupy-cuda13x", "cuml-cu12", "cuml-cu13", "dask-cuda")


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
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):
            facts[library] = version(library)
    return facts


def dask_cuda_obstacle() -> str | None:
    """Why this machine cannot serve a cluster through `dask cuda worker`, or None."""
    if not backends.is_installed("dask_cuda"):
        return "dask-cuda, of the extra rapids, is not installed"
    try:
        from dask_cuda.utils import get_gpu_count
    except Exception as error:
        return f"dask-cuda does not load; check that Dask has the version that it pins ({first_line(error)})"
    try:
        # Unlike `get_n_gpus`, this asks the driver even where CUDA_VISIBLE_DEVICES is set.
        return None if get_gpu_count() else "dask-cuda finds no GPU"
    except Exception as error:
        return f"dask-cuda cannot reach the NVIDIA driver ({first_line(error)})"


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
