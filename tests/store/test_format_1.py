"""The files in format_1 were written by the first release, from simulated data. Never write them again."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from pmucal_gpu import load_result, result_to_dict, write_report
from pmucal_gpu.cli import app
from tests.store.test_store import leaves

FOLDER = Path(__file__).parent / "format_1"


def assert_holds(found, frozen):
    """Later releases may add fields, but lose none."""
    if isinstance(frozen, dict):
        for key in frozen:
            assert_holds(found[key], frozen[key])
    elif isinstance(frozen, list):
        for pair in zip(found, frozen, strict=True):
            assert_holds(*pair)
    else:
        assert found == frozen


def fields_of(record, path):
    for name in record.dtype.names or ():
        yield from fields_of(record[name], f"{path}/{name}")
    if not record.dtype.names:
        yield path, record


@pytest.mark.parametrize("name", ["network.h5", "paper.h5", "windows.json"])
def test_opens_whole_and_can_be_drawn(name, tmp_path):
    result = load_result(FOLDER / name)
    if name.endswith(".json"):
        document = json.loads((FOLDER / name).read_text())
    else:
        with h5py.File(FOLDER / name) as file:
            document, arrays = json.loads(file["result"][()]), dict(leaves(result.details))
            for part, record in file["details"].items():
                for path, frozen in fields_of(record[()], f"/{part}"):
                    np.testing.assert_array_equal(arrays[path], frozen)
    assert document.pop("format") == 1
    assert_holds(result_to_dict(result), document)
    write_report(result, tmp_path / "r.html")
    assert "Biased" in (tmp_path / "r.html").read_text()


def test_a_finding_gets_the_headline_that_the_first_release_showed():
    (finding,) = (each for each in load_result(FOLDER / "network.h5").findings if each.code == "network")
    assert finding.message.startswith(f"{finding.headline} By itself")
    assert finding.headline.endswith("other lines.")


def test_a_fleets_folder_opens_whole(tmp_path):
    """It was made with --network and --window 1h, and one of its four lines failed."""
    shutil.unpack_archive(FOLDER / "fleet.zip", tmp_path)
    out = tmp_path / "results"
    files = sorted((out / "lines").glob("*.h5"))
    for path in files:
        with h5py.File(path) as file:
            assert_holds(result_to_dict(load_result(path)), json.loads(file["result"][()]))
    app(["report", str(out)], standalone_mode=False)
    page = (out / "index.html").read_text()
    assert len(files) == len(list((out / "lines").glob("*.html"))) == 4
    assert all(f"lines/{path.stem}.html" in page for path in files)
    assert "Süd 4" in page
    assert "<svg" in page
