import errno
import json
import math
import os
import subprocess
import sys
from dataclasses import is_dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmucal_gpu import InputError, PmucalError, Settings, Source, load_result, result_to_dict, save_result
from pmucal_gpu.cli import app
from pmucal_gpu.common.atomic import check_output
from pmucal_gpu.model.channels import PHASE_CHANNELS
from pmucal_gpu.model.recording import Terminal
from pmucal_gpu.result import Bias, Details, Interval, Phases, Residuals
from tests.product.test_commands import EXAMPLE
from tests.report.samples import KINDS, sample


def leaves(value, path=""):
    if is_dataclass(value) or isinstance(value, dict):
        for name, member in (value if isinstance(value, dict) else vars(value)).items():
            yield from leaves(member, f"{path}/{name}")
    else:
        yield path, value


def assert_same_details(found, expected):
    found, expected = dict(leaves(found)), dict(leaves(expected))
    assert found.keys() == expected.keys()
    for path, value in expected.items():
        np.testing.assert_array_equal(found[path], value, err_msg=path, strict=True)


@pytest.mark.parametrize("kind", KINDS)
def test_hdf5_keeps_everything(kind, tmp_path):
    save_result(sample(kind), tmp_path / "r.h5")
    loaded = load_result(tmp_path / "r.h5")
    assert result_to_dict(loaded) == result_to_dict(sample(kind))
    assert_same_details(loaded.details, sample(kind).details)


@pytest.mark.parametrize("kind", KINDS)
def test_json_is_strict_and_keeps_all_but_the_arrays(kind, tmp_path):
    save_result(sample(kind), tmp_path / "r.json")
    document = json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
    assert (document["format"], document["status"]) == (1, sample(kind).status)
    assert "details" not in document
    assert result_to_dict(load_result(tmp_path / "r.json")) == document


def test_plain_h5py_reads_the_documented_layout(tmp_path):
    result = sample("biased")
    save_result(result, tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        assert dict(file.attrs) == {"format": 1, "status": "biased"}
        document = json.loads(file["result"][()])
        assert document["settings"]["alpha"] == 0.2
        assert document["versions"]["numpy"] == np.__version__
        assert file["bias"]["name"][7] == b"ir_ang"
        assert file["bias"]["value"][7] == pytest.approx(-0.015, abs=1e-3)
        assert file["bias"]["p_fault"][7] > 0.9
        assert file["line"]["value"][1] == result.estimate.line["x_ohm"].value
        assert file["scan"]["line_error_pct"]["x"] == result.scan.line_error_pct["x"]
        np.testing.assert_array_equal(file["details/residuals"]["after"], result.details.residuals.after)


def test_empty_arrays_survive(tmp_path):
    nothing = np.empty((2, 0), complex)
    details = Details(residuals=Residuals(time_s=np.empty(0), before=nothing, after=nothing))
    save_result(replace(sample("healthy"), details=details), tmp_path / "r.h5")
    assert_same_details(load_result(tmp_path / "r.h5").details, details)


def test_numbers_that_are_not_finite_become_null(tmp_path):
    result = replace(sample("paper"), scan=replace(sample("paper").scan, eps=math.inf))
    assert result_to_dict(result)["scan"]["eps"] is None
    save_result(result, tmp_path / "r.json")
    assert math.isnan(load_result(tmp_path / "r.json").scan.eps)


@given(text=st.text(st.characters()), grid=st.sampled_from(["auto", 11, np.int64(7), (3, 5, 7)]))
def test_any_text_and_grid_come_back(text, grid, tmp_path):
    source, settings = Source(file=text + "\udcff"), Settings(grid=grid, alpha=0, trust=("vs",))
    result = replace(sample("paper"), verdict=text, source=source, settings=settings)
    save_result(result, tmp_path / "r.h5")
    loaded = load_result(tmp_path / "r.h5")
    assert (loaded.verdict, loaded.source, loaded.settings) == (text, source, settings)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_json_as_a_windows_shell_saves_it(encoding, tmp_path):
    text = json.dumps(result_to_dict(sample("biased")), indent=2, ensure_ascii=False)
    (tmp_path / "out.txt").write_text(text, encoding=encoding, newline="\r\n")
    assert load_result(tmp_path / "out.txt") == sample("biased")


def test_json_that_another_tool_sorted_and_renumbered(tmp_path):
    document = json.loads(json.dumps(result_to_dict(sample("windows"))), parse_int=float)
    (tmp_path / "r.json").write_text(json.dumps(document, sort_keys=True))
    loaded = load_result(tmp_path / "r.json")
    assert loaded == sample("windows")
    for table in (loaded.estimate.bias, loaded.estimate.explanations[0].bias, loaded.windows[0].bias):
        assert list(table)[:3] == ["vs_mag", "vr_mag", "is_mag"]
    assert list(loaded.scan.line_error_pct) == ["r", "x", "b"]


def test_fields_and_rows_of_a_later_release_are_ignored(tmp_path):
    document = result_to_dict(sample("biased")) | {"novelty": [1]}
    for table in ("reference", "settings", "estimate"):
        document[table]["novelty"] = 1
    document["estimate"]["line"]["g_us"] = {"value": 1, "low": 0, "high": 2}
    (tmp_path / "r.json").write_text(json.dumps(document))
    assert load_result(tmp_path / "r.json") == sample("biased")


def test_phases_equipment_and_terminals_are_kept(tmp_path):
    result = sample("biased")
    bias = {name: Bias(value=n, low=-1.0, high=30.0, p_fault=0.5) for n, name in enumerate(PHASE_CHANNELS)}
    estimate = replace(
        result.estimate,
        phases=Phases(bias=bias, explanations=(), disagreement={}, line={}, prior_only=("x0_ohm",)),
        equipment={"reactor_r_mvar": Interval(value=80.0, low=79.0, high=81.0)},
    )
    result = replace(result, estimate=estimate, terminals={"s": Terminal(station="Elm")})
    save_result(result, tmp_path / "r.h5")
    assert load_result(tmp_path / "r.h5") == result
    with h5py.File(tmp_path / "r.h5") as file:
        assert tuple(file["phase_bias"]["name"].astype(str)) == PHASE_CHANNELS
        assert file["equipment"]["name"][0] == b"reactor_r_mvar"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 2}, "result format 2.*Upgrade"),
        ({"format": None}, "format: is missing"),
        ({"status": "fine"}, "status: cannot be 'fine'"),
        ({"frames": {"read": 1}}, "frames: dropped: is missing"),
        ({"reference": {"kv": "x", "r_ohm": 1, "x_ohm": 1, "b_us": 1}}, "reference: kv: cannot be 'x'"),
        ({"lines": {}}, "whole fleet"),
    ],
)
def test_a_wrong_document_is_refused_by_place(change, cause, tmp_path):
    (tmp_path / "r.json").write_text(json.dumps(result_to_dict(sample("healthy")) | change))
    with pytest.raises(InputError, match=rf"r\.json: .*{cause}"):
        load_result(tmp_path / "r.json")


@pytest.mark.parametrize("table", ["bias", "line", "disagreement"])
def test_a_table_that_lacks_a_row_is_refused(table, tmp_path):
    document = result_to_dict(sample("healthy"))
    name, _ = document["estimate"][table].popitem()
    (tmp_path / "r.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"estimate: {table}: {name}: is missing"):
        load_result(tmp_path / "r.json")


@pytest.mark.parametrize(
    "content", [b"", b"time,vs\n1,2\n", b"[]", b"[" * 100_000, b"\x89HDF\r\n\x1a\n", b"\xff"]
)
def test_other_files_are_refused(content, tmp_path):
    (tmp_path / "r.h5").write_bytes(content)
    with pytest.raises(InputError, match=r"r\.h5: is not a stored result"):
        load_result(tmp_path / "r.h5")


def test_missing_files_folders_and_foreign_hdf5_are_refused(tmp_path):
    h5py.File(tmp_path / "other.h5", "w").close()
    for name, cause in (("absent.h5", "No such file"), (".", "Is a directory"), ("other.h5", "not a stored")):
        with pytest.raises(InputError, match=cause):
            load_result(tmp_path / name)


@given(share=st.floats(0, 0.999), suffix=st.sampled_from([".h5", ".json"]))
def test_a_file_cut_short_is_refused(share, suffix, tmp_path):
    path = tmp_path / f"r{suffix}"
    save_result(sample("healthy"), path)
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(InputError, match="damaged"):
        load_result(path)


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.h5 or \.json"):
        save_result(sample("healthy"), tmp_path / "r.csv")


def test_a_full_disk_leaves_the_old_file_and_no_litter(tmp_path, monkeypatch):
    save_result(sample("healthy"), tmp_path / "r.h5")
    write = Path.write_bytes

    def half_written(path, content):
        write(path, content[:1000])
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(Path, "write_bytes", half_written)
    with pytest.raises(PmucalError, match=r"r\.h5: could not be written: No space left"):
        save_result(sample("biased"), tmp_path / "r.h5")
    assert [path.name for path in tmp_path.iterdir()] == ["r.h5"]
    assert load_result(tmp_path / "r.h5").status == "healthy"


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_a_viewer_holds_is_read_and_replaced(mode, tmp_path):
    save_result(sample("healthy"), tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5", mode) as viewer:
        assert load_result(tmp_path / "r.h5").status == "healthy"
        save_result(sample("biased"), tmp_path / "r.h5")
        assert viewer.attrs["status"] == "healthy"
    assert load_result(tmp_path / "r.h5").status == "biased"


def test_a_file_that_the_calling_program_has_added_to_and_holds_open_is_read(tmp_path):
    save_result(sample("healthy"), tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5", "a") as notebook:
        notebook["mine"] = np.arange(100_000)
        notebook.attrs["seen"] = "yes"
        assert load_result(tmp_path / "r.h5") == sample("healthy")
        notebook.flush()
        assert load_result(tmp_path / "r.h5") == sample("healthy")


def test_a_missing_filter_is_named_and_not_called_damage(tmp_path):
    save_result(sample("healthy"), tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5", "a") as file:
        del file["details/residuals"]
        times = file.create_dataset(
            "details/residuals/time_s", (8,), "f8", chunks=(8,), compression=32001, allow_unknown_filter=True
        )
        times.id.write_direct_chunk((0,), b"as Blosc would write it")
    with pytest.raises(InputError, match=r"r\.h5: is compressed with the HDF5 filter 32001"):
        load_result(tmp_path / "r.h5")


def test_a_result_is_stored_though_nobody_reads_the_output(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    files = tmp_path / "r.h5", tmp_path / "r.html"
    command = [
        sys.executable,
        "-m",
        "pmucal_gpu",
        "calibrate",
        *EXAMPLE,
        "--out",
        files[0],
        "--report",
        files[1],
    ]
    run = subprocess.run(list(map(str, command)), stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert b"Traceback" not in run.stderr
    assert load_result(files[0]).status == "biased"
    assert files[1].exists()


def test_an_output_that_cannot_be_written_is_refused_before_the_work(tmp_path, monkeypatch):
    def read_only(path, content):
        raise OSError(errno.EROFS, "refused")

    with pytest.raises(InputError, match="cannot be written: File name too long"):
        check_output(tmp_path / ("r" * 300 + ".h5"))
    check_output(tmp_path / "r.h5")
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr(Path, "write_bytes", read_only)
    with pytest.raises(InputError, match=r"r\.h5: cannot be written: Read-only file system"):
        app(["calibrate", "absent.csv", *map(str, EXAMPLE[1:]), "--out", str(tmp_path / "r.h5")])
