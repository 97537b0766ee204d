import gzip
import re
import struct

import comtrade
import h5py
import numpy as np
import polars as pl
import pytest
import xlsxwriter

from pmucal_gpu import InputError, Source
from pmucal_gpu.io import export, files, input_files, read_small_table, write_recording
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
    frames_of,
    message,
    plain_rows,
    read,
    rows_of,
    write,
)

TEXT = "\n".join(",".join(map(str, row)) for row in [PLAIN, *plain_rows(ISO)]) + "\n"
GERMAN = TEXT.replace(",", ";").replace(".", ",")
STRUCT_CODES = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}
SAVINGS = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-be"),
    "cp1252": ("Umspannwerk Süd, 20°C\n" + TEXT).encode("cp1252"),
    "cp1251": ("Подстанция Южная, выгрузка данных\n" + GERMAN).encode("cp1251"),
    "gzip": gzip.compress(TEXT.encode("utf-16")),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "doubled cr": TEXT.replace("\n", "\r\r\n").encode(),
    "decimal commas": GERMAN.encode(),
    "quoted decimal commas": ('"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1]).encode(),
    "declared separator": ("sep=|\n" + TEXT.replace(",", "|")).encode(),
    "padded": TEXT.replace(",", " , ").replace("\n", "  \n").encode(),
    "upper case": TEXT.upper().encode(),
    "words": TEXT.replace("_", " ").title().encode(),
    "titles": ("PMU export\n\nRate,30\nStart,2024-03-17 14:05:09\n,,,\n" + TEXT).encode(),
    "wide details": ("Station,Oak,Line,Oak-Elm,Operator,West,,,\n" + TEXT).encode(),
    "units row": TEXT.replace("\n", "\n,(kV),(deg),(A),(deg),(kV),(deg),(A),(deg)\n", 1).encode(),
    "commented header": ("# exported\n# " + TEXT).encode(),
    "empty rows": TEXT.replace("\n", "\n\n,,,,\n").encode(),
    "trailing separators": TEXT.replace("\n", ",,\n").encode(),
    "footer": (TEXT + "Total,1,2,3,4,5,6,7,8\nEnd of export\n").encode() + b"\x1a",
    "stray zero": TEXT.replace(ISO[3], "\0" + ISO[3], 1).encode(),
    "code fence": f"```csv\n{TEXT}```\n".encode(),
    "zero padding": TEXT.encode() + b"\0" * 4096,
    "repeated header": TEXT.replace(ISO[60], ",".join(PLAIN) + "\n" + ISO[60], 1).encode(),
    "typographic minus": TEXT.replace(",-", ",−").encode(),
    "stray quote": TEXT.replace("\n", ",note\n", 1).replace("\n" + ISO[9], ',5" pipe\n' + ISO[9], 1).encode(),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_however_it_was_saved(tmp_path, saving):
    (tmp_path / "a [1].csv").write_bytes(SAVINGS[saving])
    recording = read(tmp_path / "a [1].csv")
    assert_holds(recording)
    assert_times(recording)


def test_columns_set_apart_by_spaces(tmp_path):
    (tmp_path / "a.txt").write_text(
        "\n".join("".join(f"{c:>26}" for c in row) for row in [PLAIN, *plain_rows()])
    )
    assert_holds(read(tmp_path / "a.txt"))


@pytest.mark.parametrize("marks", [",.", ".,", "\u00a0,", "'."])
def test_thousands_marks(tmp_path, marks):
    table = str.maketrans(",.", marks)
    rows = [
        [f"{cell:,.8f}".translate(table) for cell in row] for row in rows_of(SECONDS, *both_columns(kv=False))
    ]
    assert_holds(read(write(tmp_path / "a.csv", [n.replace("kv", "v") for n in PLAIN], *rows, delimiter=";")))


@pytest.mark.parametrize(
    "blank", ["", "NaN", "NA", "N/A", "Bad", ".", "#VALUE!", "#DIV/0!", -9999, -32768, "inf", "I/O Timeout"]
)
@pytest.mark.parametrize(("row", "column"), [(0, 1), (50, 4), (COUNT - 1, 8)])
def test_missing_values(tmp_path, blank, row, column):
    rows = plain_rows()
    rows[row][column] = blank
    assert_holds(read(write(tmp_path / "a.csv", PLAIN, *rows)), np.delete(TRUE, row, 1), {"missing": 1})


@pytest.mark.parametrize("blank", [0, "", "NaN"])
def test_whole_frames_missing_from_the_start(tmp_path, blank):
    rows = [[row[0]] + [blank] * 8 if at < 30 else row for at, row in enumerate(plain_rows())]
    assert_holds(read(write(tmp_path / "a.csv", PLAIN, *rows)), TRUE[:, 30:], {"missing": 30})


def test_garbled_rows_are_named_and_many_are_refused(tmp_path):
    rows = plain_rows()
    rows[4][3] = "about 12"
    rows[9].insert(2, "5")
    recording = read(write(tmp_path / "a.csv", ["Title"], PLAIN, *rows))
    assert_holds(recording, np.delete(TRUE, [4, 9], 1), {"unreadable": 2})
    assert "line 12: has more cells" in message(recording, "unreadable_rows")
    for row in rows[4:40]:
        row[3:] = ["12 A", 1, 1, 1, 1, 1]
    with pytest.raises(InputError, match=r"a\.csv, line 7, column 'is_mag_a': '12 A' is not a number"):
        read(write(tmp_path / "a.csv", ["Title"], PLAIN, *rows))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (TEXT.encode()[:88], "no rows of numbers"),
        ("\n".join(TEXT.split("\n")[:3]).encode(), "2 usable frames"),
        (gzip.compress(TEXT.encode())[:-200], "gzip file is damaged"),
        (bytes(range(256)) * 40, "is not text"),
        (b"PAR1" + b"\1" * 100, "Parquet file is damaged"),
        (b"\x89HDF\r\n\x1a\n" + b"\1" * 100, "HDF5 file is damaged"),
        (b"PK\x03\x04" + b"\1" * 100, "not a readable workbook"),
        (b"1," * 200_000, "the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_hold_no_recording(tmp_path, content, cause):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.csv.*{cause}"):
        read(tmp_path / "a.csv")


def test_limits(tmp_path, monkeypatch):
    path = write(tmp_path / "a.csv", PLAIN, *plain_rows())
    monkeypatch.setattr(export, "MOST_ROWS", 100)
    with pytest.raises(InputError, match="about 120 rows, and the limit is 100"):
        read(path)
    monkeypatch.setattr(files, "MOST_BYTES", 100)
    with pytest.raises(InputError, match="the limit is 1 TB"):
        read(path)


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet", "a.h5"])
@pytest.mark.parametrize("time", [SECONDS, ISO], ids=["seconds", "dates"])
def test_what_is_written_reads_back(tmp_path, name, time):
    first = read(write(tmp_path / "in.csv", PLAIN, *plain_rows(time)))
    write_recording(first, tmp_path / name)
    second = read(tmp_path / name)
    assert_holds(second)
    np.testing.assert_array_equal(frames_of(second).time_ns, frames_of(first).time_ns)
    assert (second.dated, second.findings) == (first.dated, ())


@pytest.mark.parametrize(
    "time",
    [
        {"ts": pl.Series(MOMENTS)},
        {"ts": pl.Series(MOMENTS).dt.replace_time_zone("UTC").dt.convert_time_zone("Europe/Copenhagen")},
        {"ts": pl.Series(MOMENTS).dt.epoch("ms")},
        {"ts": ISO},
        {"Date": pl.Series(MOMENTS).dt.date(), "Time": pl.Series(MOMENTS).dt.time()},
        {"__index_level_0__": pl.Series(MOMENTS)},
    ],
)
def test_parquet(tmp_path, time):
    names = [f"{q}_{n}_{part}" for n in ("oak", "elm") for q in "vi" for part in "ma"]
    columns = {
        name: c.astype(np.float32) for name, c in zip(names, both_columns(kv=False, deg=False), strict=True)
    }
    pl.DataFrame(time | columns | {"tags": [[1]] * COUNT}).write_parquet(tmp_path / "a[0].parquet")
    recording = read(tmp_path / "a[0].parquet")
    assert_holds(recording, rtol=1e-6)
    assert_times(recording)


@pytest.mark.parametrize("shape", ["datasets", "records", "matrix", "complex", "groups"])
def test_hdf5(tmp_path, shape):
    columns = [SECONDS, *both_columns()]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if shape == "datasets":
            file.update(dict(zip(PLAIN, columns, strict=True)))
        elif shape == "records":
            file["pmu/table"] = np.rec.fromarrays(columns, names=PLAIN)
        elif shape == "matrix":
            file["data"] = np.array(columns).T
            file["data"].attrs["columns"] = PLAIN
        elif shape == "complex":
            file.update(
                {"time": np.array(ISO, "S"), **dict(zip(("vs", "vr", "is", "ir"), TRUE, strict=True))}
            )
        else:
            for end, group in enumerate(("sending", "receiving")):
                for name, column in zip(ONE_END, [SECONDS, *end_columns(end)], strict=True):
                    file[f"{group}/{name}"] = column[end:]
    apart = shape == "groups"
    assert_holds(read(tmp_path / "a.h5"), TRUE[:, apart:], {"unpaired": 1} if apart else {})


def write_workbook(path, **sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd hh:mm:ss.000"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for at, row in enumerate(rows):
                sheet.write_row(at + 1, 1, row)
    return path


@pytest.mark.parametrize("shape", ["one sheet", "date and time", "a sheet an end"])
def test_workbook(tmp_path, shape):
    if shape == "one sheet":
        sheets = {"About": [["Exported on Monday"]], "Data": [["Title"], PLAIN, *plain_rows(MOMENTS)]}
    elif shape == "date and time":
        stamps = [moment.date() for moment in MOMENTS], [moment.time() for moment in MOMENTS]
        sheets = {"Data": [["Date", *PLAIN], *rows_of(*stamps, *both_columns())]}
    else:
        sheets = {
            name: [ONE_END, *rows_of(MOMENTS, *end_columns(end))] for end, name in enumerate(("Oak", "Elm"))
        }
    recording = read(write_workbook(tmp_path / "a.xlsx", **sheets))
    assert_holds(recording)
    assert_times(recording)


def write_comtrade(path, kind, rectangular=False, secondary=False, stamped=True, zone="0"):
    """Two stations' phasors with their status words. The second loses sync in frame 5."""
    channels = []
    for at, name in ((0, "OAK:V1"), (2, "OAK:I1"), (1, "ELM:V1"), (3, "ELM:I1")):
        ratio = (3000 if at < 2 else 400) if secondary else 1
        unit, value = "V" if at < 2 else "A", TRUE[at] / ratio
        polar = [("Pm", unit, abs(value)), ("Pa", "rad", np.angle(value))]
        parts = [("Pr", unit, value.real), ("Pi", unit, value.imag)] if rectangular else polar
        channels += [(name, ph, uu, ratio, part) for ph, uu, part in parts]
    top = {"BINARY": 32000, "ASCII": 99000, "BINARY32": 2e9, "FLOAT32": 1}[kind]
    gains = [float(abs(channel[4]).max() / top) for channel in channels]
    lines = ["PDC,7,2013", "40,8A,32D"]
    for at, ((name, ph, uu, ratio, _), gain) in enumerate(zip(channels, gains, strict=True), 1):
        lines.append(
            f"{at},{name},{ph},,{uu},{gain!r},0,0,{-top},{top},{ratio},1,{'S' if secondary else 'P'}"
        )
    lines += [f"{at + 1},{('OAK', 'ELM')[at // 16]}_BIT{at % 16},S{at % 16:X},,0" for at in range(32)]
    lines += ["60", *(["0", f"0,{COUNT}"] if stamped else ["1", f"30,{COUNT}"])]
    lines += ["17/03/2024,14:05:09.000000"] * 2 + [kind, "1", f"{zone},{zone}", "0,0"]
    data = b""
    for frame in range(COUNT):
        values = [channel[4][frame] / gain for channel, gain in zip(channels, gains, strict=True)]
        values = values if kind == "FLOAT32" else [round(value) for value in values]
        start, word = [frame + 1, round(frame * 1e6 / 30) if stamped else 0], 0x2000 * (frame == 5)
        if kind == "ASCII":
            data += (
                ",".join(
                    map(str, start + values + [0] * 16 + [word >> bit & 1 for bit in range(16)])
                ).encode()
                + b"\r\n"
            )
        else:
            data += struct.pack(f"<2I8{STRUCT_CODES[kind]}2H", *start, *values, 0, word)
    text = "\r\n".join(lines).encode() + b"\r\n"
    if path.suffix == ".cff":
        path.write_bytes(
            b"--- file type: CFG ---\r\n"
            + text
            + f"--- file type: DAT {kind}: {len(data)} ---\r\n".encode()
            + data
        )
    else:
        path.write_bytes(text)
        path.with_suffix(".dat").write_bytes(data)
    return path


@pytest.mark.parametrize("kind", ["ASCII", "BINARY", "BINARY32", "FLOAT32"])
@pytest.mark.parametrize("name", ["a.cfg", "a.cff"])
def test_comtrade_agrees_with_the_package(tmp_path, kind, name):
    path = write_comtrade(tmp_path / name, kind)
    analog = np.array(comtrade.load(str(path), use_double_precision=True).analog)
    expected = np.delete((analog[::2] * np.exp(1j * analog[1::2]))[[0, 2, 1, 3]], 5, 1)
    recording = read(path, sending="OAK", receiving="ELM")
    assert_holds(recording, expected, {"status_not_in_sync": 1})
    assert_times(recording, np.delete(START_S + SECONDS, 5), 1e-6)
    assert recording.frequency_hz == 60


def test_comtrade_rectangular_secondary_and_timed_by_rate(tmp_path):
    path = write_comtrade(
        tmp_path / "a.cfg", "FLOAT32", rectangular=True, secondary=True, stamped=False, zone="-5h30"
    )
    for name in (path, path.with_suffix(".dat"), tmp_path):
        recording = read(name, ignore_status=True)
        assert_holds(recording, rtol=1e-6)
        assert_times(recording, START_S + 19800 + SECONDS)
        assert "secondary_values" in codes(recording)
    assert input_files(Source(file=str(path))) == [path, path.with_suffix(".dat")]


def test_comtrade_refusals(tmp_path):
    path = write_comtrade(tmp_path / "a.cfg", "BINARY")
    text = path.read_text()
    for damaged, cause in (
        (text[:200], "not a COMTRADE"),
        (text.replace(",Pm,", ",A,").replace(",Pa,,rad", ",B,,V"), "waveforms"),
    ):
        path.write_text(damaged)
        with pytest.raises(InputError, match=cause):
            read(path)
    path.with_suffix(".dat").unlink()
    with pytest.raises(InputError, match=r"no a\.dat beside it"):
        read(path)


def test_small_tables(tmp_path):
    (tmp_path / "a.csv").write_bytes("Lines\n\nname;kv\nSüd;1.234,5\n".encode("cp1252"))
    for path in (
        tmp_path / "a.csv",
        write_workbook(tmp_path / "a.xlsx", Lines=[["Lines"], ["name", "kv"], ["Süd", 1234.5]]),
    ):
        table = read_small_table(path)
        name, number = table.rows[-1].cells[-2:]
        assert (table.rows[-1].line, name, table.number(number)) == (4, "Süd", 1234.5)


def changed_comtrade(tmp_path, *changes, kind="FLOAT32"):
    path = write_comtrade(tmp_path / "a.cfg", kind)
    text = path.read_text()
    for old, new in changes:
        text, count = re.subn(old, new, text)
        assert count
    path.write_text(text)
    return path


@pytest.mark.parametrize(
    ("start", "seconds"),
    [
        ("2024-03-17,14:05:09.000000", START_S),
        ("17.03.2024,14:05:09", START_S),
        ("17-Mar-2024, 14:05:09.25", START_S + 0.25),
        ("03/17/2024,14:05:09.000000", START_S),
        ("05/03/24,14:05:09.000000", START_S - 12 * 86400),
        ("17/03/2024,14:05:09581309", START_S + 0.581309),
        ("17/03/2024,14:05:09,500000", START_S + 0.5),
        ("20240317,2:05:09.0 PM", START_S),
        ("2024-03-17T14:05:09Z", START_S),
        ("17/03/2024,14.05.09.500", START_S + 0.5),
        ("17/03/2024,14:05", START_S - 9),
        ("01/01/0001,00:00:00.000000", 0),
        ("", 0),
        ("00/00/0000,00:00:00.000000", 0),
    ],
)
def test_comtrade_starts(tmp_path, start, seconds):
    recording = read(changed_comtrade(tmp_path, ("17/03/2024,14:05:09.000000", start)), ignore_status=True)
    assert_times(recording, seconds + SECONDS, 2e-6)
    assert recording.dated == bool(seconds)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("17/03/2024", "31/31/2024", "line 46: '31/31/2024"),
        ("14:05:09.000000", "noon", "line 46: '17/03/2024,noon"),
        ("3,OAK:I1", "3,OAK, bay 2:I1", "line 5: '3,OAK, bay 2.*comma"),
    ],
)
def test_comtrade_refusals_name_the_line(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read(changed_comtrade(tmp_path, (old, new)))


@pytest.mark.parametrize(
    "changes",
    [
        [("PDC,7", "Oak, north bay,7")],
        [(r"(OAK|ELM):", r"CO_\1_PMU:")],
        [(r"_BIT(\d+),S.", r":STAT_\1,")],
        [(r"_BIT(\d+),S.", r":ABBS\1,")],
        [(r"_BIT(\d+),S.", r".STAT[\1],")],
        [(r"_BIT\d+,S(.)", r"_STAT_\1,")],
        [(r"_BIT(\d+),S.", lambda bit: f" Status {int(bit[1]) + 1},")],
        [(r"(OAK|ELM)_BIT", "B")],
        [(r",S.,", ",,"), ("ELM_BIT13", "ELM clock unlocked")],
        [(r",S.,", ",,"), ("_BIT13", ":SYNC"), ("_BIT15", ":DTVLD")],
        [(r"(OAK|ELM):(..,P.),,", r"\2,\1,")],
    ],
)
def test_comtrade_status_however_it_is_named(tmp_path, changes):
    recording = read(changed_comtrade(tmp_path, *changes), sending="OAK")
    assert_holds(recording, np.delete(TRUE, 5, 1), {"status_not_in_sync": 1}, rtol=1e-6)


def test_comtrade_magnitudes_stored_unsigned(tmp_path):
    halved = (r"(,Pm,,\w+,)([^,]+)", lambda match: f"{match[1]}{float(match[2]) / 2}")
    path = changed_comtrade(tmp_path, halved, kind="BINARY")
    words = np.fromfile(path.with_suffix(".dat"), "<u2").reshape(COUNT, -1)
    words[:, 4:12:2] *= 2
    words.tofile(path.with_suffix(".dat"))
    recording = read(path, ignore_status=True)
    assert_holds(recording, rtol=2e-4)
    assert "unsigned_values" in codes(recording)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_hdf5_that_this_program_holds_open(tmp_path, mode):
    with h5py.File(tmp_path / "a.h5", "w", libver="latest") as file:
        file.update(dict(zip(PLAIN, [SECONDS, *both_columns()], strict=True)))
    with h5py.File(tmp_path / "a.h5", mode) as held:
        assert_holds(read(tmp_path / "a.h5"))
        assert len(held["time"]) == COUNT


def test_hdf5_that_needs_a_missing_filter(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, values in zip(PLAIN, [SECONDS, *both_columns()], strict=True):
            # Numbers from 256 to 511 are set aside for tests, so no plugin has this one.
            options = {"chunks": (COUNT,), "compression": 300, "allow_unknown_filter": True}
            file.create_dataset(name, (COUNT,), "f8", **options).id.write_direct_chunk((0,), values.tobytes())
    with pytest.raises(InputError, match=r"filter 300, which is not installed"):
        read(tmp_path / "a.h5")
