"""A stand-in for CuPy whose kernels are the product's own source, compiled for the CPU."""

import ctypes
import shutil
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import numpy as np
import pytest

from pmucal_gpu.scan import backends, dbscan, plan
from pmucal_gpu.scan.backends import cuda_kernel
from tests.support import require

EXPORTS = """
NUMBERS_IN(Rule, terms) NUMBERS_IN(Sieve, terms) NUMBERS_IN(Layout, cube) NUMBERS_IN(Score, node)
EXPORT(scan_rows) EXPORT(best_of_slots)
"""
# A device fuses multiplies and adds where it can; the answer must not depend on that.
ROUNDINGS = {"separate": ("-ffp-contract=off",), "fused": ("-ffp-contract=fast", "-march=native")}
NUMPY_NAMES = ("abs", "concatenate", "flatnonzero", "indices", "sort", "where", "zeros")
GUARD_BYTES = 256
POISON = 0x80
PROPERTIES = {"name": b"Emulated", "major": 8, "minor": 9, "multiProcessorCount": 1, "totalGlobalMem": 2**30}


@contextmanager
def emulated_gpu():
    """A small card, which the product finds and drives as it would a real one."""
    require(shutil.which("g++") and sys.platform == "linux", "g++ on Linux")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cupy", Device())
        patch.setitem(sys.modules, "cuml", None)
        patch.setattr(backends.device, "driver_is_present", lambda: True)
        patch.setattr(backends.device, "_worker_number", None)
        patch.setattr(plan, "_gpu_savings_s", 0.0)
        patch.setattr(cuda_kernel, "CARD_THREADS", 1024)
        forget_trials()
        try:
            yield sys.modules["cupy"]
        finally:
            forget_trials()


def forget_trials():
    backends._trial_failure.cache_clear()
    dbscan.cuml_obstacle.cache_clear()


def slow_the_cpu(monkeypatch):
    """As the plan sees it, so that a grid small enough to emulate is a heavy one."""
    monkeypatch.setitem(plan._NODES_A_SECOND, "numpy", 1e3)
    monkeypatch.setattr(plan, "_NUMBA_LOAD_S", 1e6)


@cache
def compiled(code, rounding):
    header = Path(__file__).with_name("cuda_on_cpu.h")
    traps = "-fsanitize=bounds,signed-integer-overflow,shift", "-fsanitize-undefined-trap-on-error"
    with TemporaryDirectory() as folder:
        library = f"{folder}/kernels.so"
        flags = "-std=c++17", "-O1", "-shared", "-fPIC", "-fexpensive-optimizations", *ROUNDINGS[rounding]
        command = ["g++", *flags, *traps, "-include", header, "-x", "c++", "-", "-o", library]
        subprocess.run(command, input=code + EXPORTS, text=True, check=True)
        return ctypes.CDLL(library)


class DeviceArray(np.ndarray):
    """Like CuPy's, it does not mix with arrays on the host."""

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        return on_device(getattr(ufunc, method))(*inputs, **options)

    def get(self):
        return np.array(self)


def on_device(function):
    def host(value):
        if type(value) is np.ndarray:
            raise TypeError("Unsupported type <class 'numpy.ndarray'>")
        if isinstance(value, list):
            return [host(item) for item in value]
        return value.view(np.ndarray) if isinstance(value, DeviceArray) else value

    def call(*arguments, **options):
        return np.asarray(function(*map(host, arguments), **options)).view(DeviceArray)

    return call


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"cudaError {status}")
        self.status = status


class Device:
    """Takes the place of the module `cupy`."""

    ndarray = DeviceArray

    def __init__(self):
        self.rounding, self.backwards = "separate", False
        self.most_bytes = np.inf
        self.launches = []
        self.after_launch = lambda name, arguments: None
        self.edit_source = lambda code: code
        self.blocks, self.row_lengths, self.runs_kernels = [], [], True
        # Each GPU's compute mode, and the ones that were made current.
        self.modes, self.used, self.architecture = [0], set(), "89"
        self.pool = SimpleNamespace(free_all_blocks=lambda: None, total_bytes=lambda: 10**6, malloc=object())
        self.allocator, self.allocators = None, set()
        runtime = SimpleNamespace(
            CUDARuntimeError=CUDARuntimeError,
            cudaDevAttrComputeMode=20,
            deviceGetAttribute=lambda attribute, gpu: {20: self.modes[gpu]}[attribute],
            getDeviceCount=lambda: len(self.modes),
            getDevice=lambda: 0,
            getDeviceProperties=lambda gpu: PROPERTIES,
            driverGetVersion=lambda: 13000,
            runtimeGetVersion=lambda: 13000,
        )
        self.cuda = SimpleNamespace(runtime=runtime, Device=self.gpu, using_allocator=self.using_allocator)
        for name in NUMPY_NAMES:
            setattr(self, name, on_device(getattr(np, name)))

    def gpu(self, number=0):
        return SimpleNamespace(use=lambda: self.used.add(number), compute_capability=self.architecture)

    @contextmanager
    def using_allocator(self, allocator):
        before, self.allocator = self.allocator, allocator
        try:
            yield
        finally:
            self.allocator = before

    def empty(self, shape, dtype):
        """Poisoned, as are the guards at each end: a score read from there would beat every real one."""
        self.allocators.add(self.allocator)
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if size > self.most_bytes:
            raise MemoryError(f"Out of memory allocating {size} bytes")
        memory = np.full(size + 2 * GUARD_BYTES, POISON, np.uint8)
        array = memory[GUARD_BYTES:-GUARD_BYTES].view(dtype).reshape(shape).view(DeviceArray)
        array.guards = memory[:GUARD_BYTES], memory[-GUARD_BYTES:]
        return array

    def asarray(self, values):
        array = self.empty(values.shape, values.dtype)
        array[...] = values
        return array

    def get_default_memory_pool(self):
        return self.pool

    def RawModule(self, *, code, options):
        library = compiled(self.edit_source(code), self.rounding)
        return SimpleNamespace(get_function=lambda name: lambda *launch: self.launch(library, name, *launch))

    def launch(self, library, name, grid, block, arguments):
        if name == "scan_rows":
            _, _, layout, *_ = arguments
            self.blocks.append(*grid)
            self.row_lengths.append(int(layout[-1]))
        if not self.runs_kernels:
            return
        signature, start = library[f"signature_of_{name}"], library[f"launch_{name}"]
        signature.restype, start.restype = ctypes.c_char_p, ctypes.c_bool
        values = [passed(*pair) for pair in zip(signature().decode().split(), arguments, strict=True)]
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        assert start(*grid, *block, self.backwards, addresses), "a barrier that not every thread reaches"
        for value in arguments:
            assert all((guard == POISON).all() for guard in getattr(value, "guards", ())), "a stray write"
        self.launches.append(name)
        self.after_launch(name, arguments)


def passed(parameter, value):
    """The bytes that CuPy would pass, once they are shown to be what the kernel declares."""
    dtype, target_bytes = parameter.split(":")
    assert value.dtype == np.dtype(dtype), f"{value.dtype} passed as {dtype}"
    if target_bytes == "0":
        assert isinstance(value, np.generic)
        return np.array(value)
    assert isinstance(value, DeviceArray) and value.nbytes and value.nbytes % int(target_bytes) == 0
    return np.array(value.ctypes.data, np.uintp)
