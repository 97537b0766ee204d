"""The unchanged kernels on an emulated device, driven by the product's own launch code."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmucal_gpu.scan.backends import cuda_kernel
from pmucal_gpu.scan.backends.cuda_kernel import CARD_THREADS
from pmucal_gpu.scan.backends.kernel import rows_of
from pmucal_gpu.scan.bench.selftest import self_test
from tests.scan.cubes import STARTS, by_the_book, cubes, random_cube, searched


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
    assert {"a ragged grid", "a ragged grid, in long rows", "node indices past 2³²"} <= {
        check.case for check in checks
    }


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


def test_little_memory_shrinks_the_tiles(device):
    cube = random_cube(3, shape=(70, 80, 90))
    device.most_bytes = 300
    assert searched(cube, "cuda", "exhaustive") == by_the_book(cube)
    assert device.launches.count("scan_rows") > 2


def test_memory_comes_from_the_pool_that_is_freed_whoever_set_another_allocator(device):
    device.allocator = "cuML's"
    for search in ("exhaustive", "dense"):
        searched(random_cube(0), "cuda", search)
    assert device.allocators == {device.get_default_memory_pool().malloc}


@pytest.fixture
def large_card(device, monkeypatch):
    monkeypatch.setattr(cuda_kernel, "CARD_THREADS", CARD_THREADS)
    return device


@pytest.mark.parametrize(
    "shape", [(101,) * 3, (301,) * 3, (1001,) * 3, (100_001, 3, 3), (3, 100_001, 301), (1201, 3401, 101)]
)
def test_every_launch_fills_a_large_card_or_gives_each_thread_one_strip(large_card, shape):
    large_card.runs_kernels = False
    searched(random_cube(0, shape=shape), "cuda", "exhaustive")
    assert min(large_card.blocks) >= min(math.prod(shape) / 32 / 128, 2048)
    assert max(large_card.row_lengths) <= 1024
    # Pieces of rows overlap, and are padded to whole strips. Little of the work may be waste.
    strips = np.ceil(np.array(large_card.row_lengths) / 32) @ large_card.blocks * 128
    assert 1 <= 32 * strips / math.prod(shape) < 1.3


@pytest.mark.parametrize("search", ["exhaustive", "pruned"])
@pytest.mark.parametrize("shape", [(100_001, 3, 1), (1, 2, 100_001)])
def test_a_lopsided_grid_is_cut_into_short_rows_that_miss_no_node(large_card, shape, search):
    cube = random_cube(2, "healthy", shape, tolerance=0.1)
    assert searched(cube, "cuda", search, "runner-up") == by_the_book(cube)
    assert max(large_card.row_lengths) <= 32


@given(st.tuples(*[st.integers(1, 3000)] * 3), st.integers(1, 5), st.sampled_from([1, 5000, CARD_THREADS]))
def test_the_pieces_of_a_row_cover_it_and_stay_inside_it(shape, boxes, card_threads):
    rows = rows_of(random_cube(0, shape=shape), shape)
    corners, cut = cuda_kernel._cut_rows(np.full((3, boxes), 7), rows, card_threads)
    covered = np.unique(corners[rows.axis, :, None] + np.arange(cut.length))
    assert np.array_equal(covered, 7 + np.arange(rows.length))
    assert (np.delete(corners, rows.axis, axis=0) == 7).all()
