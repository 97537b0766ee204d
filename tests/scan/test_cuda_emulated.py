"""The unchanged kernels on an emulated device, driven by the product's own launch code."""

import numpy as np
import pytest
from hypothesis import given, settings

from pmucal_gpu import InputError, PmucalError, Settings
from pmucal_gpu.scan import backends
from pmucal_gpu.scan.backends import cuda_kernel
from pmucal_gpu.scan.bench.selftest import self_test
from pmucal_gpu.simulate.plain import PAPER_CASES
from tests.lines import codes, run
from tests.scan.cubes import STARTS, by_the_book, cubes, random_cube, searched


def scan_case_ii(**choices):
    return run(PAPER_CASES["ii"], settings=Settings(method="paper", grid=41, **choices))


@pytest.mark.parametrize(("rounding", "backwards"), [("separate", False), ("fused", True)])
def test_the_kernels_return_the_rules_node(device, rounding, backwards):
    device.rounding, device.backwards = rounding, backwards

    @settings(max_examples=60)
    @given(cubes(), STARTS)
    def check(cube, start):
        for search in ("exhaustive", "pruned", "dense"):
            assert searched(cube, "cuda", search, start) == by_the_book(cube)

    check()
    assert set(device.launches) == {"scan_rows", "best_of_slots"}


def test_the_doctors_self_test_passes_with_ragged_sizes_and_indices_past_32_bits(device):
    checks = list(self_test("cuda"))
    assert {check.failure for check in checks} == {None}
    assert {"a ragged grid", "node indices past 2³²"} <= {check.case for check in checks}


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("        __syncthreads();\n", ""),
        ("static_cast<long long>(r)", "static_cast<unsigned>(r)"),
        ("if (LIMIT == 1) return p | q | r;", "if (LIMIT == 1) return p | q | r | w[0];"),
    ],
    ids=["a missing barrier", "a 32-bit index", "a wrong count"],
)
def test_the_self_test_catches_a_faulty_kernel(device, right, wrong):
    assert right in cuda_kernel.kernel_source()
    device.edit_source = lambda code: code.replace(right, wrong)
    assert any(check.failure for check in self_test("cuda"))


def test_auto_takes_a_working_gpu(device):
    result = scan_case_ii()
    assert result.scan.backend == "cuda"
    assert result.scan.regions == scan_case_ii(backend="numpy").scan.regions


def test_the_launch_point_refuses_what_cupy_would_misread(device):
    slots, best = device.empty((4, 3), np.int64), device.empty(3, np.int64)
    for blocks, *arguments in [
        (1, slots, 4, best),
        (1, slots, np.int32(4), best),
        (1, slots.get(), np.uint32(4), best),
        (1, slots[::2], np.uint32(2), best),
        (1, slots.view(np.float64), np.uint32(4), best),
        (1, slots, np.uint32(4)),
        (0, slots, np.uint32(4), best),
    ]:
        with pytest.raises(TypeError):
            cuda_kernel.launch("best_of_slots", blocks, *arguments)
    assert not device.launches


def test_a_winner_that_the_cpu_scores_differently_is_an_error(device):
    assert backends.obstacle("cuda") is None

    def flip_a_bit(name, arguments):
        if name == "best_of_slots":
            arguments[-1].view(np.ndarray)[1] -= 1

    device.after_launch = flip_a_bit
    with pytest.raises(PmucalError, match="scores differently on the CPU"):
        scan_case_ii(search="exhaustive")


def test_little_memory_shrinks_the_tiles(device):
    cube = random_cube(3, shape=(70, 80, 90))
    device.most_bytes = 300
    assert searched(cube, "cuda", "exhaustive") == by_the_book(cube)
    assert device.launches.count("scan_rows") > 2


def test_no_memory_falls_back_with_a_finding_unless_cuda_was_named(device):
    assert backends.obstacle("cuda") is None
    device.most_bytes = 0
    result = scan_case_ii()
    assert (result.scan.backend, result.scan.line_error_pct["r"]) == ("numpy", -2)
    assert "gpu_fallback" in codes(result)
    with pytest.raises(PmucalError, match="--backend cuda failed: the GPU ran out of memory"):
        scan_case_ii(backend="cuda")


def test_a_device_that_cannot_compile_is_not_used(device):
    def fail(code):
        raise RuntimeError("libnvrtc.so.13: cannot open shared object file")

    device.edit_source = fail
    (finding,) = [finding for finding in scan_case_ii().findings if finding.code == "gpu_fallback"]
    assert "libnvrtc" in finding.message
    with pytest.raises(InputError, match="libnvrtc"):
        scan_case_ii(backend="cuda")
