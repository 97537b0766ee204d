"""The quick ways through a long recording, each against a plain one."""

from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from pmucal_gpu import InputError
from pmucal_gpu.common import threads
from pmucal_gpu.io import rows
from pmucal_gpu.io.formats import delimited, parquet
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.io.rows import Rows, Spool
from pmucal_gpu.io.timing.clock import Clock
from pmucal_gpu.io.timing.dates import Calendar
from tests.io import exports
from tests.io.exports import ISO, MOMENTS, PLAIN, TRUE, both_columns, plain_rows, read, write

SEEDS = st.integers(0, 2**32 - 1)
SPELLINGS = [
    lambda t: f"{t:%Y-%m-%dT%H:%M:%S.%f}Z",
    lambda t: f"{t:%Y-%m-%d %H:%M:%S.%f}".rstrip("0").rstrip("."),
    lambda t: f"{t:%Y-%m-%dT%H:%M:%S.%f}".rstrip("0").rstrip(".") + "+00:00",
    lambda t: f"{t:%d.%m.%Y} {t.hour}:{t.minute}:{t.second},{t.microsecond:06}".rstrip("0"),
    lambda t: f"{t:%d-%b-%Y} {t.hour % 12 or 12}:{t:%M:%S.%f} {'AP'[t.hour > 11]}M",
]
ODD_STAMPS = [
    None,
    "",
    "n/a",
    "2024-03-17 14:61:09.000",
    "2024-03-17 14:05:99.000",
    "2024-03-17 14:0x:09.000",
]


@settings(max_examples=40)
@given(SEEDS, st.sampled_from(SPELLINGS), st.sampled_from([1, 33, 1000, 47_000]), st.booleans())
def test_written_stamps_in_bulk_are_the_moments_that_were_written(seed, spell, step_ms, shuffled):
    rng = np.random.default_rng(seed)
    start = datetime(2024, 3, 17, rng.choice([9, 11, 12, 23]), 59, 45, tzinfo=UTC)
    counts = (rng.permutation(700) if shuffled else np.arange(700)) * step_ms
    stamps = [spell(start + timedelta(milliseconds=count)) for count in counts.tolist()]
    odd = rng.random(700) < 0.01
    stamps = [rng.choice(ODD_STAMPS) if is_odd else stamp for stamp, is_odd in zip(stamps, odd, strict=True)]
    clock = Clock(Calendar(None, None), None, Notes(), False)
    time_ns, known, _, _ = clock._parsed(pl.Series(stamps, dtype=pl.String))
    np.testing.assert_array_equal(known, ~odd)
    np.testing.assert_array_equal(time_ns[known], int(start.timestamp()) * 10**9 + counts[known] * 10**6)


@settings(max_examples=30)
@given(SEEDS, st.sampled_from([0, 2000, 10**9]))
def test_a_spool_gives_back_any_range_wherever_it_lies(seed, in_memory):
    rng = np.random.default_rng(seed)
    codes = (rng.random((2, 200)) < 0.02) * rng.integers(1, 9, (2, 200), np.int32)
    whole, spool = Rows(np.arange(200) * 10**16, rng.random((200, 3)), *codes), Spool(3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rows, "_IN_MEMORY_BYTES", in_memory)
        for part in np.split(np.arange(200), np.sort(rng.integers(0, 200, 8))):
            spool.append(whole[part])
    for start, stop in rng.integers(0, 220, (20, 2)).tolist():
        for name, values in vars(spool.read(start, stop)).items():
            np.testing.assert_array_equal(values, getattr(whole, name)[start:stop])


@pytest.mark.parametrize("count", ["1", "3"])
def test_blocks_parsed_in_threads_keep_their_order_and_line_numbers(tmp_path, monkeypatch, count):
    monkeypatch.setenv("POLARS_MAX_THREADS", count)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 700)
    table = plain_rows(ISO)
    table[100][3] = "12x4"
    recording = read(write(tmp_path / "a.csv", PLAIN, *table))
    assert threads.thread_count() == int(count)
    assert recording.store.phasors == pytest.approx(np.delete(TRUE, 100, axis=1))
    assert [finding.code for finding in recording.findings] == ["unreadable_rows"]
    assert "line 102" in recording.findings[0].message


@pytest.mark.parametrize(("stop", "named"), [(None, ["'vs_c_mag_v'"]), (110, [])])
def test_a_phase_that_dies_for_good_is_named(tmp_path, stop, named):
    phases = np.array([exports.three_phases(phasor) for phasor in TRUE])
    phases[0, 2, 100:stop] = 0
    header = [
        f"{name}_{phase}_{part}"
        for name, unit in (("vs", "v"), ("vr", "v"), ("is", "a"), ("ir", "a"))
        for phase in "abc"
        for part in (f"mag_{unit}", "ang_deg")
    ]
    columns = [part for phasor in phases.reshape(12, -1) for part in exports.polar(phasor)]
    recording = read(write(tmp_path / "a.csv", ["time", *header], *exports.rows_of(ISO, *columns)))
    assert recording.dropped == {"missing": (stop or 120) - 100}
    assert [each.message.split()[0] for each in recording.findings if each.code == "dead_phase"] == named


def test_blas_gets_its_threads_back_when_the_last_of_overlapping_callers_leaves():
    def fewest_threads():
        return min(found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas")

    first, second = threads.one_blas_thread(), threads.one_blas_thread()
    with threadpool_limits(2):
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert fewest_threads() == 1
        assert fewest_threads() == 2


@pytest.fixture
def streamed(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_FEWEST_STREAMED_CELLS", 0)
    monkeypatch.setattr(parquet, "_BATCH_CELLS", 500)
    status = pl.Series(["Good"] * 119 + ["Bad"], dtype=pl.Categorical)
    table = pl.DataFrame(dict(zip(PLAIN, [MOMENTS, *both_columns()], strict=True)))
    table.with_columns(status=status, **{"time.zone": pl.lit(None)}).write_parquet(tmp_path / "a[1].parquet")
    return tmp_path / "a[1].parquet"


def test_a_streamed_parquet_file_reads_as_a_sliced_one(streamed, monkeypatch):
    recording = read(streamed)
    monkeypatch.undo()
    sliced = read(streamed)
    assert recording.store.phasors == pytest.approx(TRUE[:, :-1])
    np.testing.assert_array_equal(recording.store.time_ns, sliced.store.time_ns)
    assert (recording.dropped, recording.findings) == ({"status_bad_data": 1}, sliced.findings)


def test_damage_beyond_the_first_rows_of_a_streamed_parquet_file(streamed):
    pl.read_parquet(streamed, glob=False).select(PLAIN).write_parquet(streamed, row_group_size=70)
    data = bytearray(streamed.read_bytes())
    footer = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    data[footer - 3500 : footer - 1500] = b"\xff" * 2000
    streamed.write_bytes(data)
    with pytest.raises(InputError, match="Parquet file is damaged"):
        read(streamed)
