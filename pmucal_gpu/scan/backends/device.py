"""The GPU that this process uses, and its failures in words. CuPy loads only when the GPU is asked for."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

from pmucal_gpu.common.errors import PmucalError, first_line

# By the CUDA runtime's error code, which CuPy gives as `status`.
_CAUSES = {
    2: "the GPU has no free memory",
    35: "the NVIDIA driver is absent or too old for this CuPy; a CUDA 12 driver needs the extra cuda12",
    46: "the GPU is in exclusive mode, and another process holds it",
    100: "the driver shows no GPU; check CUDA_VISIBLE_DEVICES",
    803: "the driver's library and its kernel module differ, as after an update without a restart",
}
_SHARED_COMPUTE_MODE = 0
_OLDEST_ARCHITECTURE_OF_CUDA_13 = 75

_worker_number: int | None = None
_reason_to_avoid: ContextVar[str | None] = ContextVar("reason_to_avoid", default=None)


class GpuError(PmucalError):
    """The device could not finish, or gave a wrong answer. The CPU can still do the work."""


@cache
def driver_is_present() -> bool:
    """Takes microseconds where there is none; importing CuPy to ask takes a second."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def share_as_worker(number: int) -> None:
    """Deal this machine's GPUs out to its workers in turn. No GPU starts until a scan needs it."""
    global _worker_number
    _worker_number = number


@contextmanager
def avoided(reason: str) -> Iterator[None]:
    """Within the block, `--backend auto` treats the GPU as failed."""
    token = _reason_to_avoid.set(reason)
    try:
        yield
    finally:
        _reason_to_avoid.reset(token)


def reason_to_avoid() -> str | None:
    return _reason_to_avoid.get()


@contextmanager
def in_use() -> Iterator[Any]:
    """CuPy, set to this process's GPU. Whatever fails in the block is a GpuError."""
    with _explained() as cupy:
        if _worker_number is not None:
            # `with Device(n)` would switch back to GPU 0, and open a context there too.
            cupy.cuda.Device(_worker_number % cupy.cuda.runtime.getDeviceCount()).use()
        # Importing cuML replaces the process's allocator, and this pool is the one that we free and measure.
        with cupy.cuda.using_allocator(cupy.get_default_memory_pool().malloc):
            yield cupy


def most_processes() -> int | None:
    """How many workers can hold a GPU at once, or None for any number. Asking opens no context."""
    with _explained() as cupy:
        runtime = cupy.cuda.runtime
        count: int = runtime.getDeviceCount()
        modes = [runtime.deviceGetAttribute(runtime.cudaDevAttrComputeMode, gpu) for gpu in range(count)]
    exclusive = [gpu for gpu, mode in enumerate(modes) if mode != _SHARED_COMPUTE_MODE]
    # Worker n takes GPU n modulo the count, so this is the first to come second to an exclusive one.
    return count + exclusive[0] if exclusive else None


@contextmanager
def _explained() -> Iterator[Any]:
    """CuPy's errors share no base class short of Exception."""
    try:
        import cupy
    except Exception as error:
        raise GpuError(
            f"CuPy does not load; check that just one CuPy is installed ({first_line(error)})"
        ) from error
    try:
        yield cupy
    except PmucalError:
        raise
    except MemoryError:
        raise GpuError("the GPU ran out of memory, even for the smallest tile") from None
    except Exception as error:
        raise GpuError(f"{_cause(cupy, error)} ({first_line(error)})") from error


def _cause(cupy: Any, error: Exception) -> str:
    # NVRTC's errors have a `status` too, with other meanings.
    if isinstance(error, cupy.cuda.runtime.CUDARuntimeError) and error.status in _CAUSES:
        return _CAUSES[error.status]
    # A device that has failed may not answer these either.
    with suppress(Exception):
        architecture = int(cupy.cuda.Device().compute_capability)
        if architecture < _OLDEST_ARCHITECTURE_OF_CUDA_13 and cupy.cuda.runtime.runtimeGetVersion() >= 13000:
            return f"CUDA 13 cannot compile for this GPU, an sm_{architecture}; take the extra cuda12"
    return "the kernel could not be compiled or run; check that the extra cuda12 or cuda13 is installed whole"
