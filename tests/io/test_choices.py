"""Where a file offers several candidates: clocks, phases against sequences, statistics."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from pmucal_gpu import InputError
from pmucal_gpu.io.formats import open_table
from pmucal_gpu.io.layout.detect import detect_layout
from tests.io.exports import (
    COUNT,
    ISO,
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
    polar,
    read,
    rows_of,
    three_phases,
    write,
    write_ends,
)

# Two seconds before Berlin's clocks go back.
CHANGE = datetime(2024, 10, 27, 0, 59, 58, tzinfo=UTC)


@pytest.mark.parametrize(
    ("utc", "local"),
    [
        ("ts", "ts_local"),
        ("Timestamp (UTC)", "Timestamp"),
        ("TimeUTC", "LocalTime"),
        ("time", "Timestamp (CET)"),
        ("historian_gmt", "time"),
        ("utctime", "localtime"),
        ("TIMESTAMPUTC", "TIMESTAMP"),
        ("Time", "Time (Central)"),
        ("PMU Time", "Timestamp"),
        ("Timestamp", "Time received"),
    ],
)
@pytest.mark.parametrize("place", [0, 1, 9])
def test_utc_comes_before_the_wall_clock(tmp_path, utc, local, place):
    moments = [CHANGE + timedelta(seconds=second) for second in SECONDS]
    true, wall = (
        [f"{moment.astimezone(zone):%Y-%m-%d %H:%M:%S.%f}" for moment in moments]
        for zone in (UTC, ZoneInfo("Europe/Berlin"))
    )
    header, columns = [local, *PLAIN[1:]], [wall, *both_columns()]
    header.insert(place, utc)
    columns.insert(place, true)
    recording = read(write(tmp_path / "a.csv", header, *rows_of(*columns)))
    assert_holds(recording)
    assert_times(recording, CHANGE.timestamp() + SECONDS)
    assert f"from {utc!r}" in message(recording, "time_choice")


def test_a_zone_applies_to_local_time_alone(tmp_path):
    path = write(tmp_path / "a.csv", ["time_utc", *PLAIN[1:]], *plain_rows(ISO))
    assert_times(read(path, time_zone="+02:00"))
    write(path, ["local time", *PLAIN[1:]], *plain_rows(ISO))
    assert "local_time" in codes(read(path))
    assert_times(read(path, time_zone="+02:00"), START_S - 7200 + SECONDS)


@pytest.mark.parametrize(
    "name",
    [
        "L7_%Y%m%d_%H%M%S",
        "%Y-%m-%dT%H-%M-%S oak",
        "%Y%m%d%H%M%S",
        "PMU_1234567890_%Y%m%d%H%M%S",
        "L20240101_%Y%m%d_%H%M%S",
        "%y%m%d,%H%M%S000,0,OAK",
        "%d.%m.%Y %H.%M.%S",
        "p{}",
    ],
)
def test_seconds_count_from_each_files_name(tmp_path, name):
    for second in range(4):
        part = slice(30 * second, 30 * second + 31)
        start = datetime.fromtimestamp(START_S + second, UTC).strftime(name).format(START_S + second)
        write(tmp_path / f"{start}.csv", PLAIN, *plain_rows(SECONDS[part] - second, TRUE[:, part]))
    recording = read(tmp_path)
    assert_holds(recording, dropped={"duplicate_time": 3})
    assert_times(recording)
    assert "time_from_name" in codes(recording)


def test_a_file_that_lost_its_first_second_still_counts_from_its_name(tmp_path):
    write(tmp_path / "a_20240317_140509.csv", PLAIN, *plain_rows()[:60])
    write(tmp_path / "a_20240317_140609.csv", PLAIN, *plain_rows(SECONDS - 0.5)[60:])
    assert_times(read(tmp_path), START_S + SECONDS + 59.5 * (np.arange(COUNT) >= 60))


def test_names_count_only_where_the_seconds_start_again(tmp_path):
    rows = plain_rows()
    first = write(tmp_path / "a_20240317_140509.csv", PLAIN, *rows[:60])
    write(tmp_path / "a_20240317_140511.csv", PLAIN, *rows[60:])
    assert_times(read(tmp_path), SECONDS)
    assert not read(first).dated


def test_ends_whose_names_start_apart(tmp_path):
    sending = write(tmp_path / "s_20240317_140509.csv", ONE_END, *rows_of(SECONDS, *end_columns(0)))
    rows = rows_of(SECONDS[:-30], *end_columns(1, TRUE[:, 30:]))
    receiving = write(tmp_path / "r_20240317_140510.csv", ONE_END, *rows)
    assert_holds(read(sending, receiving), TRUE[:, 30:], {"unpaired": 30})


def labelled(tmp_path, pattern, labels, parts=("Magnitude", "Angle"), deg=True, **flags):
    """`labels` gives each heading's label, and what it truly holds: a, b, c, p, n or z."""
    header, columns, count = ["time"], [SECONDS], 0
    for at, name, quantity in ((0, "OAK", "V"), (2, "OAK", "I"), (1, "ELM", "V"), (3, "ELM", "I")):
        held = dict(zip("abc", three_phases(TRUE[at]), strict=True))
        held |= {"p": TRUE[at], "n": 0.02 * TRUE[at], "z": 0.01j * TRUE[at], "0": 0 * TRUE[at]}
        for label, true in (pair.split("=") for pair in labels.split()):
            count += 1
            word, micro = {"V": ("Voltage", "L"), "I": ("Current", "C")}[quantity]
            fields = {"n": name, "q": quantity, "l": label, "k": count, "w": word, "m": micro}
            header += [pattern.format(part=part, **fields) for part in parts]
            columns += polar(held[true], deg=deg)
    return write(tmp_path / "a.csv", header, *rows_of(*columns))


@pytest.mark.parametrize(
    ("pattern", "labels", "parts", "by_data"),
    [
        ("{n} {q}{l} {part}", "1=a 1=b 1=c", None, True),
        ("{n} {q}{l} {part}", "P=p P=a P=b P=c", None, True),
        ("{n} {q}{l} {part}", "=a =b =c =z =p =n", None, True),
        ("{n} {q}{l} {part}", "0=a 1=b 2=c", None, True),
        ("{n} PH{k} {q} {part}", "=a =b =c", None, True),
        ("{n} {q}{l} {part}", "AN=a BN=b CN=c 1=p", None, False),
        ("{n} {w} {l} {part}", "Red=a Yellow=b Blue=c", None, False),
        ("{n}_{q}_{l}_{part}", "L1=a L2=b L3=c", None, False),
        ("{n}_{q}_{l}_{part}", "R=a S=b T=c", None, False),
        ("{n} {w} {part} ({l})", "A=a B=b C=c", None, False),
        ("{n} {q}{l} {part}", "R=a W=b B=c", None, False),
        ("{n} {q}{l} {part}", "W=c U=a V=b", None, False),
        ("{n} {q}{l} {part}", "X=a Y=b Z=c", None, False),
        ("{n} {q}{l} {part}", "0=a 4=b 8=c", None, False),
        ("{n} {q}{l} {part}", "AG=a BG=b CG=c", None, False),
        ("{n} {q}{l} {part}", "L1E=a L2E=b L3E=c", None, False),
        ("{n} {q}{l} {part}", "AX=a BX=b CX=c", None, False),
        ("{n} Ph{l} {w} {part}", "C=c A=a B=b", None, True),
        ("{n}_{q}_{l}_{part}", "1=a 2=b 3=c", None, True),
        ("grid/{n}/{m}{l}{part}", "1=a 2=b 3=c", ("MAG", "ANG"), False),
        ("{n} {w}{k} {part} {q}{l}", "A=a B=b C=c 1=p", None, False),
        ("{q}_{n}_{q}{l}_{part}", "a1=a b1=b c1=c 0_1=z 1_1=p 2_1=n", "ma", False),
        ("{n}_{q}{l}_{part}", "A=a B=b C=c", ("mod_(V)", "ang_(graus)"), False),
    ],
)
def test_three_phases_arrive_whatever_their_labels(tmp_path, pattern, labels, parts, by_data):
    recording = read(labelled(tmp_path, pattern, labels, parts or ("Magnitude", "Angle")))
    assert_holds(recording)
    np.testing.assert_allclose(frames_of(recording).phases, [three_phases(row) for row in TRUE], rtol=1e-9)
    assert ("phase_choice" in codes(recording)) == by_data


@pytest.mark.parametrize("labels", ["1=p 2=n 3=z", "0=z 1=p 2=n", "0=z 1=n 2=p", "P=z P=p P=n"])
@pytest.mark.parametrize("deg", [True, False])
def test_the_positive_sequence_is_the_large_one(tmp_path, labels, deg):
    recording = read(labelled(tmp_path, "{n} {q}{l} {part}", labels, deg=deg))
    assert_holds(recording)
    assert frames_of(recording).phases is None


def test_numbered_channels_with_one_current(tmp_path):
    header, columns = ["time"], [SECONDS]
    for end, name in enumerate(("OAK", "ELM")):
        for number, phasor in enumerate([*three_phases(TRUE[end]), TRUE[end], TRUE[end + 2]]):
            header += [f"{name} CH{number} {'VI'[number // 4]} {part}" for part in ("mag", "ang")]
            columns += polar(phasor)
    recording = read(write(tmp_path / "a.csv", header, *rows_of(*columns)))
    assert_holds(recording)
    assert "'OAK CH3 V mag' as the positive sequence" in message(recording, "phase_choice")


def terminals(path):
    layout = detect_layout(open_table(path, None))
    return [layout.timed(terminal) for terminal in layout.terminals()]


@pytest.mark.parametrize(
    ("labels", "phases", "dead"),
    [
        ("A=a C=c", "ac", ""),
        ("A=a B=0 C=c", "ac", "b"),
        ("1=p A=0 B=b C=c", "pbc", "a"),
        ("1=p A=a", "p", ""),
    ],
)
def test_phases_that_are_absent_or_dead(tmp_path, labels, phases, dead):
    voltage = terminals(labelled(tmp_path, "{n} {q}{l} {part}", labels))[0].voltage
    assert (voltage.phases, voltage.dead_phases) == (tuple(phases), tuple(dead))


def test_like_named_voltages_that_nothing_tells_apart_are_refused(tmp_path):
    header = ["time", *[f"OAK {cell}" for cell in ONE_END[1:3] * 2], *(f"OAK {c}" for c in ONE_END[1:])]
    rows = rows_of(SECONDS, *polar(-TRUE[0]), *polar(1j * TRUE[0]), *both_columns())
    with pytest.raises(InputError, match=r"may go with.*--map"):
        read(write(tmp_path / "a.csv", header + [f"ELM {cell}" for cell in ONE_END[1:]], *rows))


@pytest.mark.parametrize("apart", [False, True])
def test_the_plain_three_phase_layouts(tmp_path, apart):
    parts = {"v": ("mag_kv", "ang_deg"), "i": ("mag_a", "ang_deg")}
    names, columns = [], []
    for at, phasor in ((0, "vs"), (2, "is"), (1, "vr"), (3, "ir")):
        for letter, phase in zip("abc", three_phases(TRUE[at]), strict=True):
            names += [f"{phasor[: 2 - apart]}_{letter}_{part}" for part in parts[phasor[0]]]
            columns += polar(phase, 1e3 if at < 2 else 1)
    if apart:
        ends = rows_of(SECONDS, *columns[:12]), rows_of(SECONDS, *columns[12:])
        paths = write_ends(tmp_path, *ends, ["time", *names[:12]])
    else:
        paths = [write(tmp_path / "a.csv", ["time", *names], *rows_of(SECONDS, *columns))]
    np.testing.assert_allclose(frames_of(read(*paths)).phases, [three_phases(row) for row in TRUE], rtol=1e-9)


def test_a_long_tables_phases_are_told_by_its_values(tmp_path):
    rows = []
    for at, name, quantity in ((0, "OAK", "V"), (2, "OAK", "I"), (1, "ELM", "V"), (3, "ELM", "I")):
        for number, phase in enumerate(three_phases(TRUE[at]), 3 * at):
            tags = f"{name}-PM{number}:{quantity}", f"{name}-PA{number}:{quantity}H"
            for tag, values in zip(tags, polar(phase), strict=True):
                rows += rows_of(ISO, [tag] * COUNT, values)
    recording = read(write(tmp_path / "a.csv", ["Timestamp", "Tag", "Value"], *rows))
    assert_holds(recording)
    assert frames_of(recording).phases is not None


@pytest.mark.parametrize(
    ("pattern", "statistics"),
    [
        ("{c}-{s}", "min mean max count stddev"),
        ("{c} ({s})", "Maximum Average Minimum"),
        ("{s}({c})", "MIN AVG MAX"),
        ("{s}_{c}", "std median"),
        ("{c}_{s}", "mean"),
        ("{c}", "min mean max"),
    ],
)
def test_means_among_statistics(tmp_path, pattern, statistics):
    headers, columns = [["time"], [""]], [SECONDS]
    for name, values in zip(
        [f"{n} {c}" for n in ("OAK", "ELM") for c in ONE_END[1:]], both_columns(), strict=True
    ):
        for statistic in statistics.split():
            headers[0].append(pattern.format(c=name, s=statistic))
            headers[1].append(statistic)
            columns.append(values + (statistic.lower() not in ("mean", "average", "avg", "median")))
    path = write(tmp_path / "a.csv", *headers[: 1 + (pattern == "{c}")], *rows_of(*columns))
    recording = read(path, sending="OAK")
    assert_holds(recording)
    assert "statistic_choice" in codes(recording)


@pytest.mark.parametrize(
    ("names", "stations"),
    [
        (("CO_OAK", "CO_ELM"), ["OAK", "ELM"]),
        (("OAK.LINE7", "ELM.LINE7"), ["OAK", "ELM"]),
        (("Bus 4", "Bus 6"), ["Bus 4", "Bus 6"]),
        (("Max", "Good Hope"), ["Max", "Good Hope"]),
        (("sending", "receiving"), ["", ""]),
    ],
)
def test_station_names(tmp_path, names, stations):
    header = ["time"] + [f"{name} {cell}" for name in names for cell in ONE_END[1:]]
    assert [t.station for t in terminals(write(tmp_path / "a.csv", header, *plain_rows()))] == stations


@pytest.mark.parametrize("mark", [".", ","])
def test_padded_columns_below_a_preamble(tmp_path, mark):
    paths = [tmp_path / "s.txt", tmp_path / "r.txt"]
    for end, path in enumerate(paths):
        lines = [f"Terminal: {('OAK', 'ELM')[end]}", "Tensão base: 345,00 kV", f"SOC inicial: {START_S}"]
        lines += [
            "Total de frames faltantes: 1",
            "",
            "Tempo_(SOC)  V_mod_(kV)  V_ang_(graus)  I_mod_(A)  I_ang_(graus)  Faltante",
        ]
        for at, row in enumerate(rows_of(START_S + SECONDS, *end_columns(end))):
            lines.append("".join(f"{cell:24.10f}" for cell in row).replace(".", mark) + "   *" * (at == 70))
        path.write_text("\n".join(lines), "cp1252")
    assert_holds(read(*paths), np.delete(TRUE, 70, 1), {"status_refilled": 1})
    assert terminals(paths[1])[0].station == "ELM"
