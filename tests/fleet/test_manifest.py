import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from pmucal_gpu import InputError, Line, Settings
from pmucal_gpu.fleet.folder import file_stems
from pmucal_gpu.fleet.manifest import read_manifest

HEADER = "name,file,kv,r_ohm,x_ohm,b_us"
CLEAN = f"{HEADER}\nSüd 1,a.csv,345,2.5,36.25,976.5\nb,sub/b.csv,345,0,60,0\n"


@pytest.fixture
def read(tmp_path):
    (tmp_path / "sub").mkdir()
    for name in ("a.csv", "sub/b.csv"):
        (tmp_path / name).touch()

    def read(content, settings=None, **options):
        (tmp_path / "m.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_manifest(tmp_path / "m.csv", settings or Settings(), **options)

    return read


def test_paths_are_relative_to_the_manifest(read, tmp_path, caplog):
    first, second = read(CLEAN)
    assert (first.name, first.line) == ("Süd 1", Line(kv=345, r_ohm=2.5, x_ohm=36.25, b_us=976.5))
    assert second.source.file == str(tmp_path / "sub" / "b.csv")
    assert not caplog.text


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".5", ",5").replace(".25", ",25"),
        CLEAN.replace(HEADER, "Name,File,kV,R (ohm),X (Ω),B (µS)"),
        CLEAN.replace("sub/", "sub\\"),
        CLEAN.replace("\n", ",,\n") + ",,,,,,,\n\n",
        CLEAN.replace("\nb,", f"\n# the second export\n{HEADER}\nb,"),
        "Lines of the north\n\n" + CLEAN,
        CLEAN.replace("\n", ",owner\n"),
    ],
)
def test_however_it_was_saved(read, content):
    assert read(content) == read(CLEAN)


def test_a_workbook(read, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "m.xlsx", {"strings_to_numbers": True}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(CLEAN.splitlines()):
            sheet.write_row(number, 0, row.split(","))
    assert read_manifest(tmp_path / "m.xlsx", Settings()) == read(CLEAN)


def test_a_row_overrides_the_flags_and_an_empty_cell_does_not(read, tmp_path):
    own, plain = read(
        f"{HEADER},file_r,sending,receiving,trust,accuracy_class,from_complete,ignore_status\n"
        'a,a.csv,345,1,30,400,sub/b.csv,North,South,"vs, is",1.0,Yes,true\n'
        "b,a.csv,345,1,30,400,,,,,,,\n",
        Settings(trust=("vr",), alpha=0.1),
    )
    assert own.settings == Settings(trust=("vs", "is"), accuracy_class="1", alpha=0.1)
    assert (own.source.file_r, own.source.sending) == (str(tmp_path / "sub" / "b.csv"), "North")
    assert (own.from_complete, own.to_complete, own.source.ignore_status) == (True, False, True)
    assert plain.settings == Settings(trust=("vr",), alpha=0.1)


def test_all_problems_are_listed_at_once(read):
    with pytest.raises(InputError) as refusal:
        read(
            f"{HEADER},trust,acuracy_class,to_complete\n"
            "a,a.csv,345,one,-30,400,,,\n"
            "a,a.csv,nan,1,30,400,vx,,\n"
            ",,345,1,30,,,,perhaps\n"
            "d,a.csv,345,1,30,400,vs,,,surplus\n"
            "e,absent.csv,345,1,30,400,,,\n"
        )
    expected = [
        "line 1: the column acuracy_class looks like accuracy_class",
        "line 2: r_ohm: 'one' is not a number",
        "line 2: x_ohm must lie between",
        "line 3: the name 'a' is already used on line 2",
        "line 3: kv: 'nan' is not a number",
        "line 3: trust takes",
        "line 4: name, file and b_us are empty",
        "line 4: to_complete: takes yes or no",
        "line 5: has more cells than the header",
        "absent.csv",
    ]
    heading, *problems = str(refusal.value).splitlines()
    assert heading.endswith("m.csv has 10 problems:")
    assert all(part in problem for part, problem in zip(expected, problems, strict=True))


def test_an_absent_recording_alone_is_only_a_warning(read, caplog):
    assert len(read(CLEAN.replace("a.csv", "absent.csv"))) == 2
    assert "line 2" in caplog.text
    assert "absent.csv" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is not a manifest"),
        ("time,v\n1,2\n", "is not a manifest"),
        (HEADER, "has a header and no lines"),
        ("name,file,kv,r_ohm,x_ohm\na,a.csv,1,1,1", "the column b_us is missing"),
        (f"{HEADER},kv\na,a.csv,1,1,1,1,1", "the column kv appears twice"),
        (HEADER + "\na,a.csv,1,1,1,x" * 300, "and 399 more"),
    ],
)
def test_refusals(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_the_network_needs_bus_columns(read):
    with pytest.raises(InputError, match="from_bus is missing, and --network needs it"):
        read(CLEAN, network=True)
    with pytest.raises(InputError, match="from_bus and to_bus are both '7'"):
        read(f"{HEADER},from_bus,to_bus\na,a.csv,345,1,30,400,7,7", network=True)


@given(
    st.lists(st.text(min_size=1) | st.sampled_from(["a", "A", "nul.x", "..", "a.", "a" * 300]), unique=True)
)
def test_every_name_gets_a_portable_file_of_its_own(names):
    stems = list(file_stems(names).values())
    assert len({stem.lower() for stem in stems}) == len(names)
    for stem in stems:
        assert stem.isascii()
        assert stem[0].isalnum()
        assert len(stem) < 100
        assert not set(stem) & set('/\\:*?"<>|#% ')
        assert stem.split(".")[0].lower() != "nul"


@pytest.mark.parametrize(
    ("name", "doubt"),
    [
        ("Восток".encode("cp1251"), "is not Unicode, and was read as"),
        ("Zürich-Genève-Säckingen".encode() + b"\xeb", "not UTF-8 on line 2"),
        ("Восток".encode(), None),
    ],
)
def test_letters_that_may_be_misread_get_a_warning(name, doubt, read, caplog):
    read(b"name,file,kv,r_ohm,x_ohm,b_us\n" + name + b",a.csv,345,3,35,450\n")
    assert doubt in caplog.text if doubt else not caplog.text


def test_a_bus_number_keeps_its_meaning_with_a_decimal_point(read):
    (entry,) = read(f"{HEADER},from_bus,to_bus\na,a.csv,345,3,35,450,1.0,2.10\n", network=True)
    assert (entry.from_bus, entry.to_bus) == ("1", "2.10")
    (entry,) = read(f"{HEADER},from_bus,to_bus\na,a.csv,345,3,35,450,Elm\xa0St,Oak  St\n", network=True)
    assert (entry.from_bus, entry.to_bus) == ("Elm St", "Oak St")


def test_rows_without_a_file_are_named_and_cost_the_others_nothing(read, caplog):
    header = f"{HEADER},from_bus,to_bus,from_complete,to_complete,sending\n"
    lacking = "b,,345,3,35,450,2,3,yes,yes,\nc,,345,3,35,450,3,4,,,\n"
    (entry,) = read(f"{header}a,a.csv,345,3,35,450,1,2,yes,yes,'=North\n{lacking}", network=True)
    assert "2 rows still lack a file, and are left out: b and c." in caplog.text
    assert (entry.from_complete, entry.to_complete, entry.source.sending) == (True, False, "=North")
    with pytest.raises(InputError, match=r"no row has a file yet.* b and c"):
        read(header + lacking)
