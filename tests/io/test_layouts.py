import numpy as np
import pytest

from pmucal_gpu import InputError, Line
from pmucal_gpu.io import input_files
from pmucal_gpu.options.source import Source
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
    polar,
    read,
    rows_of,
    three_phases,
    write,
    write_ends,
)
from tests.support import outside_data

IDS = [f"PPA:{number}" for number in range(1, 9)]
MAP = """
[sending]
v_mag = "PPA:1"
v_ang = "PPA:2"
i_mag = "PPA:3"
i_ang = 4
[receiving]
v_mag_v = "PPA:5"
v_ang_deg = "PPA:6"
i_mag = "PPA:7"
i_ang = "ppa:8"
"""


def test_plain_file_needs_no_finding(tmp_path):
    recording = read(write(tmp_path / "a.csv", PLAIN, *plain_rows()))
    assert_holds(recording)
    assert_times(recording, SECONDS, 1e-9)
    assert (recording.findings, recording.dated) == ((), False)


def test_a_file_for_each_end(tmp_path):
    recording = read(*write_ends(tmp_path, *(rows_of(ISO, *end_columns(end)) for end in (0, 1))))
    assert_holds(recording)
    assert_times(recording)
    assert (recording.findings, recording.dated) == ((), True)


@pytest.mark.parametrize(
    "pattern",
    [
        "{n}:V1LPM:Magnitude|{n}:V1LPM:Angle|{n}:I1SPM:Magnitude|{n}:I1SPM:Angle",
        "{n}:V1:Magnitude|{n}:V1:Angle|{n}:I1:Magnitude|{n}:I1:Angle",
        "v_{n}_m|v_{n}_a|i_{n}_m|i_{n}_a",
        "v_{n}_bus_v1_m|v_{n}_bus_v1_a|i_{n}_line_i1_m|i_{n}_line_i1_a",
        "{n}_VP Magnitude|{n}_VP Angle|{n}_IP Magnitude|{n}_IP Angle",
        "{n}.VPM|{n}.VPA|{n}.IPM|{n}.IPA",
        "{n} VM|{n} VA|{n} IM|{n} IA",
        "{n}_Vmag|{n}_Vang|{n}_Imag|{n}_Iang",
        "{n}VoltageMag|{n}VoltageAng|{n}CurrentMag|{n}CurrentAng",
        "{n} Voltage (V)|{n} Voltage Angle (°)|{n} Current [A]|{n} Current Angle (deg)",
        "[1] {n}-PM1:V|[2] {n}-PA1:VH|[3] {n}-PM2:I|[4] {n}-PA2:IH",
        "{n}:VPHM|{n}:VPHA|{n}:IPHM|{n}:IPHA",
        "{n}:BUS1_V1.MAG|{n}:BUS1_V1.ANG|{n}:L7_I1.MAG|{n}:L7_I1.ANG",
        "Vmag_{n}|Vang_{n}|Imag_{n}|Iang_{n}",
        "{n} U1 abs|{n} U1 phi|{n} I1 abs|{n} I1 phi",
    ],
)
@pytest.mark.parametrize("names", [("Oak", "Elm"), ("STATION A", "STATION B")])
def test_headings(tmp_path, pattern, names):
    header = ["Timestamp"] + [cell for name in names for cell in pattern.format(n=name).split("|")]
    path = write(tmp_path / "a.csv", header, *rows_of(ISO, *both_columns(kv=False)))
    assert_holds(read(path))
    assert_holds(read(path, sending=names[1], receiving=names[0].lower()), TRUE[[1, 0, 3, 2]])


@pytest.mark.parametrize("types", ["VM VA IM IA", "VPM VPA IPM IPA"])
def test_four_header_rows(tmp_path, types):
    stamps = [f"03/04/24 {moment:%H:%M:%S.%f}"[:-3] for moment in MOMENTS]
    header = [
        ["Time"] + ["Sub A"] * 5 + ["Sub B"] * 5,
        ["T"] + ["F", *types.split()] * 2,
        ["sec"] + ["HZ", "KV", "DEG", "AMP", "DEG"] * 2,
        ["12/31/1899"] + ["Ln:1"] * 10,
    ]
    hz = np.full(COUNT, 59.99)
    recording = read(
        write(tmp_path / "a.csv", *header, *rows_of(stamps, hz, *end_columns(0), hz, *end_columns(1)))
    )
    assert_holds(recording)
    assert_times(recording, START_S - 13 * 86400 + SECONDS)
    assert (recording.frequency_hz, codes(recording)) == (60, {"ends"})


@pytest.mark.parametrize(
    ("pattern", "letters"),
    [
        ("{n}_{q}{p} {part}", "RYB"),
        ("{n}_{q}{p}_{part}", "RST"),
        ("{n}:{q}{p}PM:{part}", "ABC"),
        ("{n} {q}L{p} {part}", "123"),
        ("{n} {q}{p} {part}", "123"),
        ("{n} Phase {p} {q} {part}", "ABC"),
        ("{n}_{q}_{p}_{part}", "abc"),
    ],
)
@pytest.mark.parametrize("deg", [True, False])
def test_three_phases_give_the_positive_sequence(tmp_path, pattern, letters, deg):
    header, columns = ["Date", "Time"], [[stamp[:10] for stamp in ISO], [stamp[11:] for stamp in ISO]]
    for phasor, name, quantity in zip(TRUE, ["OAK", "ELM"] * 2, "VVII", strict=True):
        for letter, phase in zip(letters, three_phases(phasor), strict=True):
            header += [
                pattern.format(n=name, q=quantity, p=letter, part=part) for part in ("Magnitude", "Angle")
            ]
            columns += polar(phase, deg=deg)
    recording = read(write(tmp_path / "a.csv", header, *rows_of(*columns)))
    assert_holds(recording)
    assert_times(recording)
    assert {"positive_sequence", "angle_unit"} <= codes(recording)


def three_phase_file(path, change):
    header, columns = ["time"], [SECONDS]
    for at, (name, quantity) in enumerate(zip(["OAK", "ELM"] * 2, "VVII", strict=True)):
        for letter, phase in change(at, dict(zip("ABC", three_phases(TRUE[at]), strict=True))).items():
            header += [f"{name} {quantity}{letter} {part}" for part in ("Magnitude", "Angle")]
            columns += polar(phase)
    return write(path, header, *rows_of(*columns))


def test_phases_in_reverse_order(tmp_path):
    recording = read(
        three_phase_file(tmp_path / "a.csv", lambda _, p: {"A": p["A"], "B": p["C"], "C": p["B"]})
    )
    assert_holds(recording)
    assert "phase_order" in codes(recording)


def test_one_phase_with_reversed_polarity_is_a_wiring_fault(tmp_path):
    recording = read(
        three_phase_file(tmp_path / "a.csv", lambda at, p: p | {"B": p["B"] * (-1 if at == 1 else 1)})
    )
    assert [f.code for f in recording.findings if f.level == "mismatch"] == ["wiring"]


def test_one_phase_does_not_stand_in_for_a_lost_column(tmp_path):
    path = three_phase_file(tmp_path / "a.csv", lambda _, phases: phases)
    path.write_text(path.read_text().replace("ELM IC Angle", "spare"))
    with pytest.raises(InputError, match="'ELM IC Magnitude' has no angle"):
        read(path)


def test_an_empty_positive_sequence_yields_to_the_phases(tmp_path):
    assert_holds(read(three_phase_file(tmp_path / "a.csv", lambda _, p: p | {"P": 0 * p["A"]})))


def test_one_phase_stands_in_with_a_warning(tmp_path):
    header = [f"{n}:{q}APM:{part}" for n in ("OAK", "ELM") for q in "VI" for part in ("Magnitude", "Angle")]
    recording = read(
        write(tmp_path / "a.csv", ["Timestamp", *header], *rows_of(ISO, *both_columns(kv=False)))
    )
    assert_holds(recording)
    assert "single_phase" in codes(recording)


@pytest.mark.parametrize("parts", [("re", "im"), ("Real", "Imag"), ("re_kv", "im_kv")])
def test_rectangular(tmp_path, parts):
    header = [
        f"{name}_{part if name[0] == 'v' else part[:2]}"
        for name in ("vs", "vr", "is", "ir")
        for part in parts
    ]
    sizes = [1e3 if "kv" in parts[0] else 1] * 2 + [1, 1]
    columns = [part / size for row, size in zip(TRUE, sizes, strict=True) for part in (row.real, row.imag)]
    assert_holds(read(write(tmp_path / "a.csv", ["time", *header], *rows_of(SECONDS, *columns))))


@pytest.mark.parametrize(
    "tags", [[f"GPA_X-{at}" for at in range(8)], [f"P{at}:{'VVII'[at % 4]}" for at in range(8)]]
)
def test_openhistorian_descriptions(tmp_path, tags):
    parts = ("Voltage Magnitude", "Voltage Phase Angle", "Current Magnitude", "Current Phase Angle")
    notes = [
        f"{name} ABB-521 {'Bus 1' if 'Volt' in part else 'Dell'} Positive Sequence {part}"
        for name in ("Shelby", "Cordova")
        for part in parts
    ]
    header = ["Timestamp", *(f"[{at}] {tag}" for at, tag in enumerate(tags))]
    stamps = [f"{moment:%d-%b-%Y %H:%M:%S.%f}" for moment in MOMENTS]
    path = write(
        tmp_path / "a.csv", header, ["", *notes], *rows_of(stamps, *both_columns(kv=False)), quoting=2
    )
    recording = read(path, sending="shelby", receiving="Cordova")
    assert_holds(recording)
    assert_times(recording)


@pytest.mark.parametrize("deg", [True, False])
def test_phasorpoint_ends(tmp_path, deg):
    values = TRUE * np.array([[3**0.5 if deg else 1]] * 2 + [[1]] * 2)
    ends = [
        rows_of(ISO, [50.01] * COUNT, [0] * COUNT, *end_columns(end, values, False, deg)) for end in (0, 1)
    ]
    recording = read(
        *write_ends(tmp_path, *ends, ["ts", "f", "dfdt", "v_bus1_m", "v_bus1_a", "i_l7_m", "i_l7_a"])
    )
    assert_holds(recording)
    assert (recording.frequency_hz, "line_to_line" in codes(recording)) == (50, deg)


def long_rows(by_signal):
    columns = both_columns(kv=False)
    cells = [(frame, at) for frame in range(COUNT) for at in range(8)]
    return [(frame, IDS[at], columns[at][frame]) for frame, at in sorted(cells, key=lambda c: c[by_signal])]


@pytest.mark.parametrize("by_signal", [0, 1])
def test_long_with_a_map(tmp_path, by_signal):
    (tmp_path / "m.toml").write_text(MAP)
    rows = [
        [ISO[frame], key, value] for frame, key, value in long_rows(by_signal) if (frame, key) != (7, "PPA:6")
    ]
    path = write(tmp_path / "a.csv", ["Timestamp", "ID", "Value"], *rows, [ISO[0], "PPA:99", "60"])
    assert_holds(read(path, map=tmp_path / "m.toml"), np.delete(TRUE, 7, 1), {"missing": 1})
    with pytest.raises(InputError, match=r"one value a row.*--map"):
        read(path)


def test_long_with_ticks_and_a_status_signal(tmp_path):
    (tmp_path / "m.toml").write_text(MAP.replace('"PPA:1"', '"guid-PPA:1"') + 'status = "PPA:9"')
    ticks = [(START_S + 62135596800) * 10**7 + frame * 10**7 // 30 for frame in range(COUNT)]
    cells = long_rows(0) + [(frame, "PPA:9", 0x2000 * (frame == 3)) for frame in range(COUNT)]
    rows = [[f"guid-{key}", key, ticks[frame], value] for frame, key, value in cells]
    path = write(tmp_path / "a.csv", ["Signal ID", "Measurement Key", "Timestamp", "Value"], *rows)
    recording = read(path, map=tmp_path / "m.toml")
    assert_holds(recording, np.delete(TRUE, 3, 1), {"status_not_in_sync": 1})
    assert frames_of(recording).time_ns[1] == START_S * 10**9 + 33_333_300


def test_terminals_stacked_in_one_file(tmp_path):
    header = ["Timestamp", "TermID", "VoltageMag", "VoltageAng", "CurrentMag", "CurrentAng", "Status"]
    ends = [rows_of(ISO, [end + 4] * COUNT, *end_columns(end, kv=False), [0] * COUNT) for end in (0, 1)]
    path = write(tmp_path / "both.csv", header, *(row for pair in zip(*ends, strict=True) for row in pair))
    assert_holds(read(path))
    assert_holds(read(path, sending="5", receiving="4"), TRUE[[1, 0, 3, 2]])
    assert_holds(read(*write_ends(tmp_path, *ends, header)))
    with pytest.raises(InputError, match="several terminals"):
        read(path, tmp_path / "r.csv")


def test_ends_side_by_side_with_their_own_times_are_paired_by_time(tmp_path):
    sending, receiving = (rows_of(ISO, *end_columns(end)) for end in (0, 1))
    rows = [first + second for first, second in zip(sending, [*receiving[1:], [""] * 5], strict=True)]
    path = write(tmp_path / "a.csv", [*PLAIN[:5], "time", *PLAIN[5:]], *rows)
    assert_holds(read(path), TRUE[:, 1:], {"unpaired": 1})


def test_station_names_above_repeated_headings(tmp_path):
    above = ["", "Oak", "", "", "", "Elm", "", "", ""]
    path = write(tmp_path / "a.csv", above, ONE_END + ONE_END[1:], *plain_rows())
    assert_holds(read(path, sending="Elm", receiving="Oak"), TRUE[[1, 0, 3, 2]])


def test_hourly_files_as_a_folder_or_a_pattern(tmp_path):
    rows = plain_rows(ISO)
    for name, part in (("h9", rows[:50]), ("h10", rows[45:90])):
        write(tmp_path / f"{name}.csv", PLAIN, *part)
    write(tmp_path / "h11.csv", PLAIN[::-1], *(row[::-1] for row in rows[90:]))
    (tmp_path / "notes.txt").write_text("Exported on Monday")
    for name in (tmp_path, tmp_path / "h*.csv"):
        assert_holds(read(name), dropped={"duplicate_time": 5})
        assert [path.name for path in input_files(Source(file=str(name)))] == ["h9.csv", "h10.csv", "h11.csv"]
    write(tmp_path / "h12.csv", [name.replace("_kv", "_v") for name in PLAIN], *rows[:5])
    with pytest.raises(InputError, match=r"h12\.csv: its terminals, phases or units differ"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("header", "flags", "cause"),
    [
        (PLAIN[:-1], {}, "missing columns: ir_ang_deg"),
        (PLAIN[:5] + PLAIN[7:], {}, "missing columns: vr_mag_kv, vr_ang_deg"),
        (PLAIN[1:], {}, "no time column"),
        (ONE_END, {}, "only one end"),
        ([*PLAIN, "vs_mag_kv"], {}, "'vs_mag_kv' appears twice"),
        (list("tbcdefghj"), {}, "no phasors are recognised.*--map"),
        (PLAIN, {"sending": "sendign"}, "no terminal 'sendign' for --sending.*'sending'"),
        (PLAIN, {"sending": "sending", "receiving": "sending"}, "the same terminal"),
        (
            ["time"] + [f"{n} {c}" for n in ("A1", "B1", "C1") for c in ONE_END[1:]],
            {},
            "3 terminals.*--sending",
        ),
        (
            ["time"] + [f"X {n}_{p}" for n in ("b1 v", "b2 v", "l1 i") for p in ("mag", "ang")],
            {},
            "may go with.*--map",
        ),
    ],
)
def test_refusals_name_the_cause(tmp_path, header, flags, cause):
    rows = [(row * 2)[: len(header)] for row in plain_rows()]
    with pytest.raises(InputError, match=cause):
        read(write(tmp_path / "a.csv", header, *rows), **flags)


def test_a_map_names_columns_by_number_where_there_is_no_header(tmp_path):
    text = "time = 1\n" + "".join(f"{name} = {at}\n" for at, name in enumerate(PLAIN[1:], 2))
    (tmp_path / "m.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert_holds(read(write(tmp_path / "a.csv", *plain_rows()), map=tmp_path / "m.toml"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[sending", "not valid TOML"),
        ("colour = 1", "'colour' is not understood"),
        ("format = 2", "'format' is not understood"),
        ("[sending]\nvolts_here = 1", "volts_here is not understood"),
        ("[sending]\nv_mag = 'vs_mag_k'", "not in .*closest is 'vs_mag_kv'"),
        ("[sending]\nv_mag = 99", "is column 99"),
        ("[sending]\nv_mag = 2.5", "name in quotes"),
        ("[sending]\nv_mag = 2", "has no angle"),
        ("[sending]\nv_mag = 2\nv_ang = 2", "a second time"),
    ],
)
def test_bad_maps(tmp_path, text, cause):
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(InputError, match=rf"m\.toml.*{cause}"):
        read(write(tmp_path / "a.csv", PLAIN, *plain_rows()), map=tmp_path / "m.toml")


def test_the_wide_sample_gives_the_field_lines_frames():
    line = Line(kv=345, r_ohm=1.5, x_ohm=28, b_us=360)
    wide = outside_data("exports/four_header_rows_35_terminals.csv")
    found = frames_of(read(wide, line=line, sending="Sub:4:Ln:4-6", receiving="Sub:6:Ln:4-6"))
    expected = read(outside_data("field/line_4_6.csv"), line=line).store.read(0, 900)
    np.testing.assert_array_equal(found.phasors, expected.phasors)
    np.testing.assert_array_equal(found.time_ns, expected.time_ns)
    assert "one line" in message(
        read(wide, line=line, sending="Sub:10:Ln:24", receiving="Sub:11:Ln:25"), "scaling"
    )


def test_the_400_kv_samples_phases_agree_with_its_own_positive_sequence(tmp_path):
    own = outside_data("exports/three_phase_radians_400kv.csv")
    phases_only = tmp_path / "phases.csv"
    phases_only.write_text(own.read_text().replace("_VP ", "_X ").replace("_IP ", "_Y "))
    recording = read(own, phases_only, line=Line(kv=400, r_ohm=1, x_ohm=10, b_us=0))
    frames = frames_of(recording)
    assert (len(frames), recording.dropped, recording.frequency_hz) == (300, {}, 50)
    np.testing.assert_allclose(frames.phasors[1], frames.phasors[0], rtol=2e-4)
    np.testing.assert_allclose(frames.phasors[3] ** 2, frames.phasors[2] ** 2, rtol=1e-3)
    assert set(np.diff(frames.time_ns)) == {40_000_000}
