from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from pmucal_gpu import InputError
from pmucal_gpu.checks import reading
from pmucal_gpu.io import rows
from pmucal_gpu.io.formats import delimited
from pmucal_gpu.io.timing import ordering, pairing
from tests.io.exports import (
    COUNT,
    ISO,
    MOMENTS,
    ONE_END,
    PLAIN,
    SECONDS,
    START_S,
    TRUE,
    assert_holds,
    assert_times,
    both_columns,
    codes,
    end_columns,
    message,
    phasors,
    plain_rows,
    read,
    rows_of,
    write,
    write_ends,
)


def ends(time=ISO, values=TRUE):
    return [rows_of(time, *end_columns(end, values)) for end in (0, 1)]


@pytest.mark.parametrize(
    ("spelling", "hours_ahead"),
    [
        ("%Y-%m-%dT%H:%M:%S.%fZ", 0),
        ("%Y-%m-%d %H:%M:%S.%f+05:30", 5.5),
        ("%Y-%m-%dT%H:%M:%S.%f-0800", -8),
        ("%Y/%m/%d %H:%M:%S.%f UTC", 0),
        ("%Y-%m-%d %H:%M:%S.%f PDT", -7),
        ("%Y-%m-%d %H:%M:%S.%f GMT+1", 1),
        ("%m/%d/%Y %I:%M:%S.%f %p", 0),
        ("%m/%d/%y %H:%M:%S.%f", 0),
        ("%d/%m/%Y %H:%M:%S.%f", 0),
        ("%d.%m.%Y %H:%M:%S,%f", 0),
        ("%d-%b-%y %H:%M:%S.%f", 0),
        ("%B %d, %Y %H:%M:%S.%f", 0),
        ("%d. März %Y %H:%M:%S,%f", 0),
        ("%d-mrt-%Y %H:%M:%S.%f", 0),
        ("%d марта %Y %H:%M:%S.%f", 0),
        ("%a %b %d %H:%M:%S.%f %Y", 0),
        ("%a, %d %b %Y %H:%M:%S.%f +0000", 0),
        ("%Y年%m月%d日 %H:%M:%S.%f", 0),
        ("%Y%m%dT%H%M%S.%f", 0),
        ("%Y%m%d%H%M%S.%f", 0),
        ("%Y-%m-%d %H:%M:%S:%f", 0),
        ("%d.%m.%Y %H.%M.%S,%f", 0),
        ("%H:%M:%S.%f %d/%m/%Y", 0),
        ("%Y-%m-%d_%H-%M-%S.%f", 0),
        ("'%Y-%m-%d %H:%M:%S.%f", 0),
    ],
)
def test_spellings_of_a_stamp(tmp_path, spelling, hours_ahead):
    recording = read(write(tmp_path / "a.csv", PLAIN, *plain_rows([m.strftime(spelling) for m in MOMENTS])))
    assert_holds(recording)
    assert_times(recording, START_S - 3600 * hours_ahead + SECONDS, 2e-6)
    assert (recording.dated, recording.findings) == (True, ())


@pytest.mark.parametrize(
    "stamps",
    [
        START_S + SECONDS,
        np.round((START_S + SECONDS) * 1e3).astype(int),
        np.round((START_S + SECONDS) * 1e6).astype(int),
        START_S * 10**9 + np.round(SECONDS * 1e9).astype(int),
        (START_S + 62135596800) * 10**7 + np.round(SECONDS * 1e7).astype(int),
        25569 + (START_S + SECONDS) / 86400,
    ],
    ids=["s", "ms", "us", "ns", "ticks", "spreadsheet"],
)
def test_counts(tmp_path, stamps):
    recording = read(write(tmp_path / "a.csv", PLAIN, *plain_rows(stamps)))
    assert_times(recording)
    assert recording.dated


@pytest.mark.parametrize(
    ("names", "base"), [(["SOC", "FRACSEC"], 1e6), (["SOC", "FRACSEC"], 2**24), (["Time", "ms"], 1e3)]
)
def test_seconds_and_a_fraction(tmp_path, names, base):
    columns = START_S + SECONDS.astype(int), np.round(SECONDS % 1 * base).astype(int)
    assert_times(read(write(tmp_path / "a.csv", names + PLAIN[1:], *rows_of(*columns, *both_columns()))))


def test_a_time_of_day_runs_through_midnight(tmp_path):
    stamps = [f"{datetime(2024, 1, 1, 23, 59, 58) + timedelta(seconds=s):%H:%M:%S.%f}" for s in SECONDS]
    assert_times(read(write(tmp_path / "a.csv", PLAIN, *plain_rows(stamps))), 86398 + SECONDS)


def test_day_and_month_that_could_be_either(tmp_path):
    path = write(tmp_path / "a.csv", PLAIN, *plain_rows([f"03/04/2024 {stamp[11:]}" for stamp in ISO]))
    assert "--date-order" in message(read(path), "date_order")
    recording = read(path, date_order="dmy")
    assert_times(recording, START_S + 17 * 86400 + SECONDS)
    assert not recording.findings


def test_the_next_day_settles_the_order(tmp_path):
    start = datetime(2024, 4, 3, 23, 59, 58, tzinfo=UTC)
    stamps = [f"{start + timedelta(seconds=second):%d/%m/%Y %H:%M:%S.%f}" for second in SECONDS]
    recording = read(write(tmp_path / "a.csv", PLAIN, *plain_rows(stamps)))
    assert_times(recording, start.timestamp() + SECONDS)
    assert not recording.findings


def test_stamps_that_cannot_be_read(tmp_path):
    path = write(tmp_path / "a.csv", PLAIN, *plain_rows([f"17 Xyz 2024 {stamp[11:]}" for stamp in ISO]))
    with pytest.raises(InputError, match=r"line 2, column 'time': '17 Xyz 2024 14:05:09' is not a time"):
        read(path)


def test_each_end_in_its_own_zone(tmp_path):
    local = [stamp.replace(" 14:", " 09:") for stamp in ISO]
    paths = write_ends(tmp_path, ends()[0], ends(local)[1])
    with pytest.raises(InputError, match=r"no frames in common.*14:05:09.*09:05:09.*--time-zone"):
        read(*paths)
    for zones in ("UTC,America/Chicago", "utc,-05:00"):
        assert_times(read(*paths, time_zone=zones))
    with pytest.raises(InputError, match="--time-zone takes"):
        read(*paths, time_zone="../Mars")


def test_the_repeated_daylight_saving_hour(tmp_path):
    seconds = datetime(2024, 11, 3, 4, 30, tzinfo=UTC).timestamp() + 120 * np.arange(COUNT)
    stamps = [f"{datetime.fromtimestamp(s, ZoneInfo('America/New_York')):%Y-%m-%d %H:%M:%S}" for s in seconds]
    for paths in (
        [write(tmp_path / "a.csv", PLAIN, *plain_rows(stamps))],
        write_ends(tmp_path, *ends(stamps)),
    ):
        assert_times(read(*paths, time_zone="America/New_York"), seconds)
        recording = read(*paths)
        assert_holds(recording, np.delete(TRUE, range(45, 75), 1), {"duplicate_time": 30 * len(paths)})
        assert "--time-zone" in message(recording, "repeated_time")


@pytest.mark.parametrize(
    ("time", "early"),
    [(ISO, "1970-01-01 00:00:00.000"), (ISO, "01/01/0001 00:00:00"), (START_S + SECONDS, 0)],
)
def test_rows_stamped_1970(tmp_path, time, early):
    table = plain_rows(time)
    for at in (0, 1, 70):
        table[at][0] = early
    assert_holds(
        read(write(tmp_path / "a.csv", PLAIN, *table)), np.delete(TRUE, [0, 1, 70], 1), {"bad_time": 3}
    )


def test_a_recording_that_is_all_in_1970_is_kept(tmp_path):
    assert_holds(
        read(write(tmp_path / "a.csv", PLAIN, *plain_rows([s.replace("2024", "1970") for s in ISO])))
    )


def test_missing_rows_and_jitter(tmp_path):
    rng = np.random.default_rng(1)
    sending, receiving = (ends(START_S + SECONDS + rng.uniform(-0.004, 0.004, COUNT))[end] for end in (0, 1))
    receiving[50][1] = "NaN"
    del sending[100], sending[0], receiving[20:25]
    recording = read(*write_ends(tmp_path, sending, receiving))
    assert_holds(recording, np.delete(TRUE, [0, *range(20, 25), 50, 100], 1), {"unpaired": 7, "missing": 1})


@pytest.mark.parametrize(("first", "second", "common"), [(1, 2, 2), (5, 6, 30)])
def test_ends_at_different_rates(tmp_path, first, second, common):
    values = phasors(600)
    sending, receiving = ends(np.arange(600) / (60 if first == 1 else 150), values)
    recording = read(*write_ends(tmp_path, sending[::first], receiving[::second]))
    assert_holds(recording, values[:, ::common], {"unpaired": 600 // first + 600 // second - 1200 // common})


@pytest.mark.parametrize(
    ("rate", "grain", "lead"), [(25, 0.1, 0.5), (25, 0.1, 0), (30, 1, 0), (60, 0.1, 0.5)]
)
def test_rounded_stamps_are_spread_and_paired(tmp_path, rate, grain, lead):
    values, seconds = phasors(600), np.arange(600) / rate
    stamps = np.round(np.floor(seconds / grain + lead + 1e-6) * grain, 1)
    recording = read(write(tmp_path / "a.csv", PLAIN, *plain_rows(stamps, values)))
    assert_holds(recording, values)
    # At 25 frames a second, stamps that were cut short look just like rounded ones a frame earlier.
    assert_times(recording, seconds - 0.04 * ((rate, lead) == (25, 0)))
    assert "rounded_time" in codes(recording)
    sending, receiving = ends(stamps, values)
    del receiving[301]
    lost = stamps == stamps[301]
    assert_holds(
        read(*write_ends(tmp_path, sending, receiving)), values[:, ~lost], {"unpaired": 2 * lost.sum() - 1}
    )


def test_epoch_seconds_that_were_kept_in_float32(tmp_path):
    stamps = (START_S + SECONDS).astype(np.float32)
    assert_holds(read(write(tmp_path / "a.csv", PLAIN, *plain_rows(stamps))))
    with pytest.raises(InputError, match="too coarse to pair"):
        read(*write_ends(tmp_path, *ends(stamps)))


@pytest.mark.parametrize("apart", [False, True])
def test_a_shuffled_recording_that_does_not_fit_in_memory(tmp_path, monkeypatch, apart):
    for module, name, value in [
        (delimited, "BLOCK_BYTES", 30_000),
        (rows, "_IN_MEMORY_BYTES", 1000),
        (rows, "CHUNK_ROWS", 300),
        (pairing, "CHUNK_ROWS", 170),
        (ordering, "_INDEX_STEP", 16),
        (ordering, "_INDEX_ENTRIES_A_BUCKET", 20),
        (reading, "_IN_MEMORY_FRAMES", 10),
    ]:
        monkeypatch.setattr(module, name, value)
    rng, values, seconds = np.random.default_rng(2), phasors(2000), np.arange(2000) / 30
    tables = ends(seconds, values) if apart else [plain_rows(seconds, values)]
    tables = [[table[at] for at in rng.permutation(2100) % 2000] for table in tables]
    recording = read(
        *(write_ends(tmp_path, *tables) if apart else [write(tmp_path / "a.csv", PLAIN, *tables[0])])
    )
    assert_holds(recording, values, {"duplicate_time": 100 * len(tables)})
    assert "unsorted_time" in codes(recording)


@pytest.mark.parametrize(
    ("word", "reason"),
    [
        (0x8000, "bad_data"),
        (0x4000, "bad_data"),
        (-32768, "bad_data"),
        ("0xC000", "bad_data"),
        ("Bad", "bad_data"),
        (0x2000, "not_in_sync"),
        (0x1000, "sorted_by_arrival"),
        (0x0200, "modified"),
        (4 << 6, "time_error"),
        (0x0010, "time_error"),
        (80, None),
        (2 << 6, None),
        (0x0C0F, None),
        ("Good", None),
        ("", None),
    ],
)
def test_status_word(tmp_path, word, reason):
    sending, receiving = ([[*row, 0] for row in table] for table in ends())
    receiving[40][-1] = word
    paths = write_ends(tmp_path, sending, receiving, [*ONE_END, "Status"])
    assert_holds(read(*paths), *([np.delete(TRUE, 40, 1), {f"status_{reason}": 1}] if reason else []))
    assert_holds(read(*paths, ignore_status=True))


def test_a_status_filter_that_would_drop_everything(tmp_path):
    path = write(tmp_path / "a.csv", [*PLAIN, "STAT"], *([*row, 0x2000] for row in plain_rows()))
    with pytest.raises(InputError, match=r"rules out every frame.*120 not in sync.*--ignore-status"):
        read(path)


def test_another_stations_status_does_not_count(tmp_path):
    header = [f"{name}:{cell}" for name in ("OAK", "ELM") for cell in ONE_END[1:]]
    table = [[*row, 0x8000, 0x8000, 0x2000 * (at == 3)] for at, row in enumerate(plain_rows())]
    path = write(
        tmp_path / "a.csv", ["time", *header, "ASH:Status", "OAK:Breaker Status", "ELM:Status"], *table
    )
    assert_holds(read(path), np.delete(TRUE, 3, 1), {"status_not_in_sync": 1})
