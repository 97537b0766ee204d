import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmucal_gpu import InputError
from pmucal_gpu.io.formats import delimited
from pmucal_gpu.io.status import Flag, interpret
from tests.io.exports import (
    COUNT,
    ISO,
    ONE_END,
    PLAIN,
    SECONDS,
    TRUE,
    assert_holds,
    both_columns,
    codes,
    message,
    plain_rows,
    read,
    rows_of,
    write,
)

MARKED = np.arange(COUNT) >= COUNT - 40
SOUND = TRUE[:, ~MARKED]
STATIONS = ["time"] + [f"{name} {cell}" for name in ("OAK", "ELM") for cell in ONE_END[1:]]


def flagged(tmp_path, heading, sound, marked, header=PLAIN, **flags):
    rows = [[*row, marked if bad else sound] for row, bad in zip(plain_rows(), MARKED, strict=True)]
    return read(write(tmp_path / "a.csv", [*header, heading], *rows), **flags)


@pytest.mark.parametrize(
    ("heading", "sound", "marked", "reason"),
    [
        ("locked", True, False, "not_in_sync"),
        ("GPSLock", 1, 0, "not_in_sync"),
        ("in_sync", "yes", "no", "not_in_sync"),
        ("ELM:TSOK", 1, 0, "not_in_sync"),
        ("Clock unlocked", 0, 1, "not_in_sync"),
        ("out of sync", "F", "T", "not_in_sync"),
        ("SyncError", 0, 1, "not_in_sync"),
        ("time sync", "Locked", "Unlocked", "not_in_sync"),
        ("error", False, True, "bad_data"),
        ("error_code", 0, 17, "bad_data"),
        ("datavalid", 1, 0, "bad_data"),
        ("no_error", True, False, "bad_data"),
        ("Quality", "Good", "Suspect", "bad_data"),
        ("Quality", 192, 0, "bad_data"),
        ("ELM v_mag_kv quality", "Good", "Bad: no comms", "bad_data"),
        ("Quality", "Good", "Interpolated", "refilled"),
        ("is_interpolated", 0, 1, "refilled"),
        ("Faltante", "", "*", "refilled"),
        ("Time Quality", 0, 7, "time_error"),
        ("ELM_STAT_1", 0, 8192, "not_in_sync"),
        ("Status2", 0, 8192, "not_in_sync"),
        ("PMU 2 locked", 1, 0, "not_in_sync"),
        ("Status", 0, "8,192", "not_in_sync"),
        ("Status", 0, "8\u00a0192", "not_in_sync"),
        ("Status", 0, "8.192E+03", "not_in_sync"),
        ("ELMSTAT", 0, 8192, "not_in_sync"),
        ("ELM:S", 0, 8192, "not_in_sync"),
        ("ELM.PMSTAT", 0, "&H2000", "not_in_sync"),
        ("ELM Statuswort", 0, 8192, "not_in_sync"),
        ("Status", "OK", "GPS lost", "not_in_sync"),
        ("Device 12 locked", 1, 0, "not_in_sync"),
        ("exclude", 0, 1, "bad_data"),
        ("STAT_ELM", 0, 8192, "not_in_sync"),
        ("PMU_ELM_SEL421:STAT", 0, 8192, "not_in_sync"),
        ("ElmStatusWord", 0, 8192, "not_in_sync"),
        ("PMU2 Status Flags", 0, 8192, "not_in_sync"),
        ("Status (hex)", 0, 2000, "not_in_sync"),
        ("Status", "0000", "0200", "modified"),
        ("Status", 0, 200, "modified"),
        ("Status", 0, 100, "time_error"),
        ("Status", 0, 10, "time_error"),
        ("Status", 40, 2040, "not_in_sync"),
        ("Status", 0, 1000, "sorted_by_arrival"),
        ("Status", 0, 8000, "bad_data"),
        ("Status", 800, "C000", "bad_data"),
        ("Status", 0, "1E00", "sorted_by_arrival"),
        ("Status", "0.0", "512.0", "modified"),
        ("Status", "0" * 16, "0010" + "0" * 12, "not_in_sync"),
        ("Status", "0x0200", "0x2200", "not_in_sync"),
    ],
)
def test_marked_frames_are_dropped(tmp_path, heading, sound, marked, reason):
    recording = flagged(tmp_path, heading, sound, marked, STATIONS)
    assert_holds(recording, SOUND, {f"status_{reason}": 40})


@pytest.mark.parametrize(
    ("heading", "sound", "marked", "code"),
    [
        ("Status", 0, 800, "status_base"),
        ("Status", "0000", "0400", "status_base"),
        ("Status", 0, 2048, "status_base"),
        ("Status", 512, 512, "status_constant"),
        ("Status", "0x0800", "0x0800", "status_constant"),
        ("Status", 0, 1, "unused_flag"),
        ("Status", 192, 0, "unused_flag"),
        ("flag", "A", "Q", "unused_flag"),
        ("flag", True, False, "unused_flag"),
        ("Quality", 100, 0, "unused_flag"),
        ("sync", 0, 0, "unused_flag"),
        ("error", 50, 60, "unused_flag"),
        ("approved", True, False, "unused_flag"),
        ("cap bank OK", 1, 0, "unused_flag"),
        ("Status", 0, 131072, "unused_flag"),
        ("ELM Diagnostics", 0, 8192, "unused_flag"),
        ("GPS", 1, 0, "unused_flag"),
        ("spare", 0, 0, None),
        ("dfdt", 0, 1, None),
        ("Digital 1", 0, 1, None),
        ("frequency error", 0.002, 1, None),
        ("Breaker status", 0, 8192, None),
    ],
)
def test_frames_that_are_kept(tmp_path, heading, sound, marked, code):
    recording = flagged(tmp_path, heading, sound, marked)
    assert_holds(recording)
    assert code in codes(recording) if code else not codes(recording)


def test_a_base_that_the_values_leave_open_is_refused(tmp_path):
    # In decimal that is a trigger, and in hexadecimal a clock out of sync.
    with pytest.raises(InputError, match="--status-base"):
        flagged(tmp_path, "Status", 0, 2050)
    assert_holds(flagged(tmp_path, "Status", 0, 800, status_base="dec"), SOUND, {"status_time_error": 40})
    assert_holds(flagged(tmp_path, "Status", 0, 64, status_base="hex"))


def test_typed_flags_in_parquet(tmp_path):
    columns = dict(zip(PLAIN, [SECONDS, *both_columns()], strict=True))
    words = np.where(np.arange(COUNT) == 0, -32768, 64).astype(np.int16)
    locked = [None if at == 5 else not bad for at, bad in enumerate(MARKED)]
    pl.DataFrame(columns | {"locked": locked, "stat": words}).write_parquet(tmp_path / "a.parquet")
    assert_holds(read(tmp_path / "a.parquet"), SOUND[:, 1:], {"status_not_in_sync": 40, "status_bad_data": 1})


def test_a_stations_name_is_no_flag(tmp_path):
    header = ["time"] + [f"{name} {cell}" for name in ("Good Hope", "Water Gap") for cell in ONE_END[1:]]
    header += ["Good Hope Digitals", "Water Gap Status"]
    rows = rows_of(ISO, *both_columns(), [0] * COUNT, np.where(MARKED, 0x2000, 0x0800))
    assert_holds(read(write(tmp_path / "a.csv", header, *rows)), SOUND, {"status_not_in_sync": 40})


def test_a_late_value_settles_the_earlier_ones(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 2000)
    words = ["0200"] * 100 + ["0000"] * (COUNT - 100)
    path = write(
        tmp_path / "a.csv", [*PLAIN, "stat"], *([*r, w] for r, w in zip(plain_rows(), words, strict=True))
    )
    assert_holds(read(path), TRUE[:, 100:], {"status_modified": 100})


def test_a_bit_of_unknown_polarity_is_settled_by_a_map(tmp_path):
    with pytest.raises(InputError, match=r"'PMU_SYNC'.*keep_if"):
        flagged(tmp_path, "PMU_SYNC", 0, 1)
    for key, heading, cells in (("drop_if", "PMU_SYNC", (0, 1)), ("keep_if", "mine", (1, 0))):
        (tmp_path / "m.toml").write_text(f'{key} = "{heading}"')
        recording = flagged(tmp_path, heading, *cells, map=tmp_path / "m.toml")
        assert_holds(recording, SOUND, {"status_bad_data": 40})


@pytest.mark.parametrize("vendor", ["", "SEL"])
def test_a_status_tag_goes_with_its_device(tmp_path, vendor):
    kinds = ("PM1:{}V", "PA1:{}VH", "PM2:{}I", "PA2:{}IH")
    tags = [f"CO_{name}-{kind.format(vendor)}" for name in ("OAK", "ELM") for kind in kinds]
    tags += [f"CO_{name}:{vendor}S" for name in ("OAK", "ELM")] + ["CO_ASH:STAT"]
    rows = rows_of(ISO, *both_columns(kv=False), [0] * COUNT, 0x2000 * MARKED, [0x8000] * COUNT)
    recording = read(write(tmp_path / "a.csv", ["Timestamp", *tags], *rows))
    assert_holds(recording, SOUND, {"status_not_in_sync": 40})
    assert "CO_ASH:STAT" in message(recording, "unused_flag")


SOUND_WORDS = [0, 0x40, 0x80, 0xC0, 0x400, 0x800, 0x801, 0x840, 0xC00]
BAD_WORDS = [0x10, 0x30, 0x100, 0x1C0, 0x1000, 0x2000, 0x2010, 0x2030, 0x21F0, 0x4000, 0x8000, 0xA000, 0xC000]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.sets(st.sampled_from(SOUND_WORDS + BAD_WORDS), min_size=1, max_size=3),
    st.sampled_from(["d", "x", "04X", "#06x"]),
)
def test_real_words_in_any_base_are_read_rightly_or_refused(words, spelling):
    cells = {format(word, spelling).lower(): word for word in words}
    meaning = interpret(Flag(0, "word"), "Status", dict.fromkeys(cells, 1), None)
    assert meaning.refusal or {cells[cell] for cell in meaning.reasons} == words & {*BAD_WORDS}
