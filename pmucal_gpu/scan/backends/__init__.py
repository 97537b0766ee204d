"""Which backends work on this machine, and their kernels. Nothing heavy loads until it is asked for."""

import ctypes
import os
import sys
from functools import cache
from importlib.util import find_spec
from typing import Literal

from pmucal_gpu.common.errors import first_line
from pmucal_gpu.scan.backends.kernel import Kernel
from pmucal_gpu.scan.bias_map import Equations
from pmucal_gpu.scan.cube import Cube

BackendName = Literal["cuda", "numba", "numpy"]
BACKENDS: tuple[BackendName, ...] = ("cuda", "numba", "numpy")


def obstacle(backend: BackendName) -> str | None:
    """Why a backend cannot run here, or None once it has shown that it can."""
    if backend == "cuda":
        return _cuda_obstacle()
    return _numba_obstacle() if backend == "numba" else None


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
    return _installed("cupy") and driver_is_present()


@cache
def driver_is_present() -> bool:
    """Takes microseconds where there is none; importing CuPy to ask takes a second."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


@cache
def _cuda_obstacle() -> str | None:
    if not _installed("cupy"):
        return "CuPy is not installed; install the extra cuda12 or cuda13, to match the driver"
    if "cupy" not in sys.modules and not driver_is_present():
        return "no NVIDIA driver was found"
    try:
        from pmucal_gpu.scan.backends.cuda_kernel import probe

        probe()
    except Exception as error:
        return first_line(error)
    return None


@cache
def _numba_obstacle() -> str | None:
    if not _installed("numba"):
        return "Numba is not installed"
    try:
        from pmucal_gpu.scan.backends.numba_kernel import compiled_kernel

        compiled_kernel()
    except Exception as error:
        return first_line(error)
    return None


def _installed(module: str) -> bool:
    return sys.modules[module] is not None if module in sys.modules else find_spec(module) is not None
