"""Any input gives a recording or one of the product's own errors."""

import json
from contextlib import suppress
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmucal_gpu import InputError, Source
from pmucal_gpu.checks.inspection import inspect_source
from pmucal_gpu.io import read_small_table, write_recording
from pmucal_gpu.io.cells import parse_number
from pmucal_gpu.report.inspection import describe
from tests.io.exports import (
    ISO,
    ONE_END,
    PLAIN,
    SECONDS,
    START_S,
    TRUE,
    both_columns,
    end_columns,
    frames_of,
    plain_rows,
    read,
    rows_of,
    write,
    write_ends,
)
from tests.io.test_formats import write_comtrade, write_workbook
from tests.io.test_layouts import MAP

TAGS = [f"{name}:{kind}" for name in ("OAK", "ELM") for kind in ("VPHM", "VPHA", "IPHM", "IPHA")]
TABLES = [
    [PLAIN, *plain_rows()[:12]],
    [[*PLAIN, "Status"], *([*row, 0] for row in plain_rows(ISO)[:12])],
    [
        ["Date", "Time", *TAGS],
        *rows_of(["17/03/24"] * 120, [s[11:21] for s in ISO], *both_columns(kv=False, deg=False))[:12],
    ],
    [
        ["Timestamp", "ID", "Value"],
        *([ISO[f], tag, c[f]] for f in range(5) for tag, c in zip(TAGS, both_columns(), strict=True)),
    ],
    [
        ["SOC", "TermID", *ONE_END[1:]],
        *(r for e in (0, 1) for r in rows_of(START_S + SECONDS, [e] * 120, *end_columns(e))[:6]),
    ],
]
CELLS = st.one_of(
    st.text(max_size=8),
    st.floats(),
    st.integers(-(2**70), 2**70),
    st.sampled_from(
        [
            *PLAIN,
            *ISO[:2],
            "",
            '"',
            "0",
            "1e300",
            "1e-300",
            "99:99:99",
            "9999-12-31 23:59:59",
            "13/13/13 1:00",
            "\0",
        ]
    ),
)
POSITIONS = st.integers(0, 10**4)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def assert_read_or_refused(path, **flags):
    with suppress(InputError):
        frames = frames_of(read(path, **flags))
        assert len(frames) >= 3
        assert np.isfinite(frames.phasors).all()
        assert (np.diff(frames.time_ns) > 0).all()
    with suppress(InputError):
        source = Source(file=str(path))
        found = inspect_source(source)
        json.dumps(asdict(found), allow_nan=False)
        assert describe(found, source)


def damaged(content, edits, cut):
    content = bytearray(content)
    for position, piece in edits:
        at = position * len(content) // 10**4
        content[at : at + len(piece)] = piece
    return bytes(content[: len(content) - cut * len(content) // 10**4])


EDITS = st.lists(st.tuples(POSITIONS, st.binary(min_size=1, max_size=4)), max_size=4)
CUTS = st.just(0) | POSITIONS


@given(
    st.sampled_from(TABLES),
    st.lists(st.tuples(POSITIONS, POSITIONS, CELLS, st.booleans()), max_size=4),
    st.sampled_from(",;\t"),
)
def test_any_cells(folder, table, edits, delimiter):
    table = [list(row) for row in table]
    for row, column, cell, whole_column in edits:
        for cells in table[1:] if whole_column else [table[row % len(table)]]:
            cells[column % len(cells)] = cell
    assert_read_or_refused(write(folder / "a.csv", *table, delimiter=delimiter))


@given(st.sampled_from(TABLES), EDITS, CUTS)
def test_any_damage_to_text(folder, table, edits, cut):
    path = write(folder / "a.csv", *table)
    path.write_bytes(damaged(path.read_bytes(), edits, cut))
    assert_read_or_refused(path)
    with suppress(InputError):
        assert all(any(row.cells) for row in read_small_table(path).rows)


@given(st.sampled_from(["a.parquet", "a.csv.gz", "a.xlsx", "a.cfg", "a.dat", "a.cff"]), EDITS, CUTS)
def test_any_damage_to_other_formats(folder, name, edits, cut):
    path = folder / name
    if path.suffix in (".cfg", ".dat", ".cff"):
        write_comtrade(folder / name.replace("dat", "cfg"), "ASCII" if cut % 2 else "FLOAT32")
    elif path.suffix == ".xlsx":
        write_workbook(path, Data=TABLES[0])
    else:
        write_recording(read(write(folder / "a.csv", *TABLES[0])), path)
    path.write_bytes(damaged(path.read_bytes(), edits, cut))
    assert_read_or_refused(path)


@given(EDITS, CUTS)
def test_any_damage_to_a_map(folder, edits, cut):
    (folder / "m.toml").write_bytes(damaged(MAP.encode(), edits, cut))
    path = write(folder / "a.csv", ["time", *(f"PPA:{at}" for at in range(1, 9))], *TABLES[0][1:])
    assert_read_or_refused(path, map=folder / "m.toml")


@given(st.sets(st.integers(0, 119), max_size=30), st.sets(st.integers(0, 119), max_size=30), st.randoms())
def test_pairing_keeps_exactly_the_common_frames(folder, first, second, random):
    tables = [
        [r for at, r in enumerate(rows_of(ISO, *end_columns(e))) if at not in gone]
        for e, gone in enumerate((first, second))
    ]
    random.shuffle(tables[1])
    recording = read(*write_ends(folder, *tables))
    np.testing.assert_allclose(frames_of(recording).phasors, np.delete(TRUE, sorted(first | second), 1))
    assert recording.dropped.get("unpaired", 0) == len(first ^ second)


@given(st.floats(-1e9, 1e9), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_in_any_locale(value, marks):
    text = f"{value:,.4f}".translate(str.maketrans(",.", marks))
    assert parse_number(text, marks[1] == ",") == float(f"{value:.4f}")
