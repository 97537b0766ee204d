"""Models that were cut, repeated and corrupted give the clean result less the damaged part, or a refusal."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmucal_gpu import InputError
from tests.planning.cases import case_of, cgmes, matpower, raw, rdf, values_of, zipped

# OAK's switched shunt stands near the file's end, so a reader that loses it calls the bus complete.
SHUNT = {"switched_shunt": ["    2,'1',1,0,1"]}
MODELS = {
    "RAW 33": raw(**SHUNT),
    "RAW 35": raw(revision=35, **SHUNT),
    "MATPOWER": matpower(),
    "CGMES": rdf(line for text in cgmes(3).values() for line in text.split("\n")[2:-1]),
}
models = pytest.mark.parametrize("model", MODELS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damage")


def read(folder, content):
    """None if it was refused, which must name the file."""
    try:
        return case_of(folder, content)
    except InputError as error:
        assert str(error).startswith(str(folder))
        return None


def assert_no_new_values(case, clean):
    """Names are left aside, as a lost record may take a bus's name or a parallel circuit with it."""
    assert set(values_of(case).values()) <= set(values_of(clean).values())


@models
@given(data=st.data())
def test_a_file_that_is_cut_short(model, folder, data):
    text, clean = MODELS[model], read(folder, MODELS[model])
    if case := read(folder, text[: data.draw(st.integers(0, len(text)))]):
        assert list(values_of(case).values()) == list(values_of(clean).values())
        assert case.complete_buses() <= clean.complete_buses()


@models
def test_each_record_lost_or_repeated(model, folder):
    lines, clean = MODELS[model].splitlines(keepends=True), read(folder, MODELS[model])
    survived = 0
    for at, line in enumerate(lines):
        for copies in (0, 2):
            if case := read(folder, "".join([*lines[:at], line * copies, *lines[at + 1 :]])):
                survived += 1
                assert_no_new_values(case, clean)
                # Only a record that is wholly gone can leave a bus looking bare.
                if copies or line.startswith("0 /"):
                    assert case.complete_buses() <= clean.complete_buses()
    assert survived > len(lines) / 2


@models
@given(data=st.data())
def test_a_record_that_is_corrupted(model, folder, data):
    lines, clean = MODELS[model].splitlines(keepends=True), read(folder, MODELS[model])
    at = data.draw(st.integers(0, len(lines) - 1))
    start = data.draw(st.integers(0, len(lines[at]) - 1))
    junk = data.draw(st.text("?§$\0\x7f", min_size=1, max_size=3))
    lines[at] = lines[at][:start] + junk + lines[at][start + data.draw(st.integers(0, 3)) :]
    if case := read(folder, "".join(lines)):
        assert_no_new_values(case, clean)


@models
@given(data=st.data())
def test_any_bytes_anywhere_end_in_a_case_or_a_refusal(model, folder, data):
    content = bytearray(zipped(cgmes()) if model == "CGMES" else MODELS[model].encode())
    marks = [
        b"'",
        b"(",
        b"[",
        b"]",
        b",",
        b"/",
        b"%",
        b"\n",
        b"0",
        b"-",
        b"e999",
        b"e-300",
        b"...",
        b"=",
        b":",
    ]
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(content)))
        junk = data.draw(st.sampled_from(marks) | st.binary(max_size=4))
        content[at : at + data.draw(st.sampled_from([0, len(junk)]))] = junk
    if case := read(folder, bytes(content)):
        assert all(line.line.x_ohm > 0 for line in case.lines)
        assert len({line.name for line in case.lines}) == len(case.lines)


@pytest.mark.parametrize("mark", ["'", " ", "1", "(", "1 + ", "a.", "%{\n", "' '", "=", "0,"])
@pytest.mark.parametrize("model", ["RAW 33", "MATPOWER"])
def test_a_very_long_run_of_one_mark_does_not_hang(model, mark, folder):
    lines = MODELS[model].split("\n")
    for at in (0, 5, 17, len(lines) - 1):
        with suppress(InputError):
            case = case_of(folder, "\n".join([*lines[:at], mark * 30_000, *lines[at:]]))
            assert len(case.lines) <= 6
