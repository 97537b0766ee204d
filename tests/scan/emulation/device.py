"""A stand-in for CuPy whose kernels are the product's own source, compiled for the CPU."""

import ctypes
import subprocess
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import numpy as np

EXPORTS = """
NUMBERS_IN(Rule, terms) NUMBERS_IN(Sieve, terms) NUMBERS_IN(Layout, cube) NUMBERS_IN(Score, node)
EXPORT(scan_rows) EXPORT(best_of_slots)
"""
# A device fuses multiplies and adds where it can; the answer must not depend on that.
ROUNDINGS = {"separate": ("-ffp-contract=off",), "fused": ("-ffp-contract=fast", "-march=native")}
NUMPY_NAMES = ("abs", "concatenate", "flatnonzero", "indices", "sort", "where", "zeros")
GUARD_BYTES = 256
POISON = 0x80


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


class Device:
    """Takes the place of the module `cupy`."""

    ndarray = DeviceArray

    def __init__(self):
        self.rounding, self.backwards = "separate", False
        self.most_bytes = np.inf
        self.launches = []
        self.after_launch = lambda name, arguments: None
        self.edit_source = lambda code: code
        for name in NUMPY_NAMES:
            setattr(self, name, on_device(getattr(np, name)))

    def empty(self, shape, dtype):
        """Poisoned, as are the guards at each end: a score read from there would beat every real one."""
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
        return SimpleNamespace(free_all_blocks=lambda: None, total_bytes=lambda: 1_000_000)

    def RawModule(self, *, code, options):
        library = compiled(self.edit_source(code), self.rounding)
        return SimpleNamespace(get_function=lambda name: lambda *launch: self.launch(library, name, *launch))

    def launch(self, library, name, grid, block, arguments):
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
