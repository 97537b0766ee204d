"""What NVIDIA's own tools and the real CuPy can show without a device."""

import shutil
import subprocess
import sys
from importlib.metadata import distributions
from importlib.util import find_spec

import pytest

from benchmarks import sass
from pmucal_gpu.scan.backends.device import driver_is_present
from tests.scan.emulation.device import NUMPY_NAMES
from tests.support import ROOT, require


@pytest.mark.parametrize("architecture", sass.ARCHITECTURES)
def test_nvrtc_compiles_without_spills_or_slow_instructions_in_the_inner_loops(architecture):
    require(any(distributions(name="nvidia-cuda-nvdisasm")), "the extra cuda-checks")
    built = sass.build(architecture)
    assert set(built.spilled_bytes) == {0}
    assert built.registers <= 64
    assert "warning" not in built.log
    loops = sass.inner_loops(built.cubin)
    assert len(loops) == 7
    for loop in loops:
        assert not {name for name in loop if name.startswith(("D", "MUFU", "LDL", "STL", "LDG"))}


def test_each_file_compiles_by_itself(tmp_path):
    if not shutil.which("nvcc"):
        pytest.skip("nvcc is not installed; NVRTC compiles the same source in the test above")
    sources = list((ROOT / "kernels").glob("*.cu"))
    assert sources
    for source in sources:
        subprocess.run(["nvcc", "-cubin", source, "-o", tmp_path / "kernel.cubin"], check=True)


WITH_REAL_CUPY = f"""
import cupy
from pmucal_gpu import InputError, Settings, calibrate
from pmucal_gpu.simulate.plain import PAPER_CASES, simulate
from tests.scan.emulation.device import Device

for name in {(*NUMPY_NAMES, "asarray", "empty", "get_default_memory_pool", "RawModule")}:
    getattr(cupy, name)
for name in vars(Device().cuda):
    getattr(cupy.cuda, name)
for name in vars(Device().cuda.runtime):
    getattr(cupy.cuda.runtime, name)
assert cupy.cuda.Device.use and cupy.cuda.Device.compute_capability and cupy.get_default_memory_pool().malloc
assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
case = PAPER_CASES["ii"]
print(calibrate(simulate(case), case.reference).scan.backend)
try:
    calibrate(simulate(case), case.reference, Settings(backend="cuda"))
except InputError as error:
    print(error)
"""


def test_the_real_cupy_without_a_driver_falls_back():
    if driver_is_present():
        pytest.skip("this machine has an NVIDIA driver")
    require(find_spec("cupy"), "CuPy")
    printed = subprocess.check_output([sys.executable, "-c", WITH_REAL_CUPY], text=True, cwd=ROOT)
    assert printed.startswith("numpy\n--backend cuda cannot run here: the NVIDIA driver is absent")
    assert "(cudaErrorInsufficientDriver" in printed
