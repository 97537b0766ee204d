"""Which backends work on this machine, and their kernels. Nothing heavy loads until it is asked for."""

import os
import sys
from functools import cache
from importlib.util import find_spec
from typing import Literal

from pmucal_gpu.common.errors import first_line
from pmucal_gpu.scan.backends import device
from pmucal_gpu.scan.backends.kernel import Kernel
from pmucal_gpu.scan.bias_map import Equations
from pmucal_gpu.scan.cube import Cube

BackendName = Literal["cuda", "numba", "numpy"]
BACKENDS: tuple[BackendName, ...] = ("cuda", "numba", "numpy")


def absence(backend: BackendName) -> str | None:
    """What a backend needs and this machine lacks. Asking loads no library and starts no GPU."""
    if backend == "numba" and not is_installed("numba"):
        return "Numba is not installed"
    if backend == "cuda" and not is_installed("cupy"):
        return "CuPy is not installed; install the extra cuda13, or cuda12 for an older driver or GPU"
    if backend == "cuda" and "cupy" not in sys.modules and not device.driver_is_present():
        return "no NVIDIA driver was found"
    return None


def obstacle(backend: BackendName) -> str | None:
    """Why a backend cannot run here, or None once it has started and shown that it can."""
    return absence(backend) or _trial_failure(backend)


def make_kernel(backend: BackendName, cube: Cube, equations: Equations | None = None) -> Kernel:
    """The fused kernel or, given equations, the dense one."""
    if backend == "cuda":
        from pmucal_gpu.scan.backends.cuda_kernel import cuda_kernel

        return cuda_kernel(cube, equations)
    if backend == "numba":
        from pmucal_gpu.scan.backends.numba_kernel import NumbaKernel

        return NumbaKernel(cube)
    if equations is not None:
        from pmucal_gpu.scan.backends.dense_kernel import DenseKernel

        return DenseKernel(cube, equations)
    from pmucal_gpu.scan.backends.numpy_kernel import NumpyKernel

    return NumpyKernel(cube)


def cpu_threads() -> int:
    """The threads that Numba will use, found without importing it."""
    named = os.environ.get("NUMBA_NUM_THREADS", "")
    if named.isdecimal() and int(named) > 0:
        return int(named)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cuda_is_expected() -> bool:
    """Whether CuPy and a driver are both here, so that a failure is news to the user."""
    return is_installed("cupy") and device.driver_is_present()


@cache
def _trial_failure(backend: BackendName) -> str | None:
    if backend == "cuda":
        from pmucal_gpu.scan.backends.cuda_kernel import trial_scan

        try:
            trial_scan()
        except device.GpuError as error:
            return str(error)
    if backend == "numba":
        try:
            from pmucal_gpu.scan.backends.numba_kernel import compiled_kernel

            compiled_kernel()
        except Exception as error:
            return f"Numba does not load, or cannot compile for this CPU ({first_line(error)})"
    return None


def is_installed(module: str) -> bool:
    return sys.modules[module] is not None if module in sys.modules else find_spec(module) is not None
