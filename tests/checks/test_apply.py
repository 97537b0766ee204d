import json

import numpy as np
import pytest

from pmucal_gpu import InputError, Settings, Source, apply_corrections, calibrate, save_result
from tests.io.exports import (
    LINE,
    ONE_END,
    PLAIN,
    both_columns,
    end_columns,
    frames_of,
    phasors,
    plain_rows,
    read,
    rows_of,
    write,
    write_ends,
)
from tests.support import line_flags, pmucal

SECONDS = np.arange(600) / 30


def plain(path, **scenario):
    return write(path, PLAIN, *plain_rows(SECONDS, phasors(600, **scenario)))


@pytest.mark.parametrize("model", ["ratio", "offset"])
@pytest.mark.parametrize("bias", [{"is_mag": 0.015}, {"vs_mag": 0.01}, {"vr_ang": 0.01, "ir_ang": 0.01}])
def test_corrected_phasors_are_the_true_ones_and_calibrate_as_healthy(tmp_path, model, bias):
    path = plain(tmp_path / "in.csv", bias=bias, bias_model=model)
    trust = ("vr", "ir") if "vr_ang" not in bias else ("vs", "is")
    result = calibrate(path, LINE, Settings(accuracy_class="ideal", bias_model=model, trust=trust))
    apply_corrections(result, path, tmp_path / "out.parquet")
    np.testing.assert_allclose(frames_of(read(tmp_path / "out.parquet")).phasors, phasors(600), rtol=1e-4)
    assert calibrate(tmp_path / "out.parquet", LINE).status == "healthy"


def test_an_ambiguous_result_needs_a_choice(tmp_path):
    path = plain(tmp_path / "in.csv", bias={"vs_mag": 0.01}, noise=1e-4)
    result = calibrate(path, LINE)
    for number in (None, 0, 99):
        with pytest.raises(InputError, match=r"(?s)--explanation N.*\n  1\. .*\n  2\. "):
            apply_corrections(result, path, tmp_path / "out.csv", explanation=number)
    assert not (tmp_path / "out.csv").exists()
    for number in (1, 2):
        applied = apply_corrections(result, path, tmp_path / "out.csv", explanation=number)
        assert applied.explanation == result.estimate.explanations[number - 1]
        assert calibrate(tmp_path / "out.csv", LINE).status == "healthy"


def test_results_with_no_usable_answer(tmp_path):
    path = plain(tmp_path / "in.csv")
    with pytest.raises(InputError, match="--method refined"):
        apply_corrections(calibrate(path, LINE, Settings(method="paper")), path, tmp_path / "out.csv")
    scaled = plain(tmp_path / "scaled.csv", bias={"is_mag": 1.0})
    with pytest.raises(InputError, match="status is model_mismatch"):
        apply_corrections(calibrate(scaled, LINE), scaled, tmp_path / "out.csv", explanation=1)
    with pytest.raises(InputError, match="does not fit the line that was calibrated"):
        apply_corrections(calibrate(path, LINE), scaled, tmp_path / "out.csv")


def test_never_over_an_input_or_with_the_ends_swapped(tmp_path):
    paths = write_ends(tmp_path, *(rows_of(SECONDS, *end_columns(end, phasors(600))) for end in (0, 1)))
    source = Source(file=str(paths[0]), file_r=str(paths[1]))
    result, before = calibrate(source, LINE), paths[1].read_bytes()
    (tmp_path / "link.csv").symlink_to(paths[1])
    for out in (paths[1], tmp_path / "link.csv"):
        with pytest.raises(InputError, match="is an input"):
            apply_corrections(result, source, out)
    with pytest.raises(InputError, match="as the sending end"):
        apply_corrections(result, Source(file=source.file_r, file_r=source.file), tmp_path / "out.csv")
    assert paths[1].read_bytes() == before


def test_another_file_whose_columns_lie_the_other_way_round(tmp_path):
    header = ["time"] + [f"{name} {cell}" for name in ("Oak", "Elm") for cell in ONE_END[1:]]
    rows = [header, *plain_rows(SECONDS, phasors(600))]
    result = calibrate(write(tmp_path / "a.csv", *rows), LINE)
    other = write(tmp_path / "b.csv", *(row[::-1] for row in rows))
    with pytest.raises(InputError, match="The sending end is 'Oak'"):
        apply_corrections(result, other, tmp_path / "out.csv")


def test_the_commands_on_a_wide_export(tmp_path):
    header = ["time"] + [f"{name} {cell}" for name in ("Oak", "Elm") for cell in ONE_END[1:]]
    values = phasors(600, bias={"is_mag": 0.02}, noise=1e-4) * np.array([[1], [1], [1], [-1]])
    rows = rows_of(SECONDS, *both_columns(values[[1, 0, 3, 2]]))
    rows[5][3] = ""
    today, tomorrow = (write(tmp_path / name, header, *rows) for name in ("a.csv", "b.csv"))
    stored, out = tmp_path / "result.h5", tmp_path / "out.csv"
    source = Source(file=str(today), sending="Elm", receiving="Oak")
    save_result(calibrate(source, LINE, Settings(trust=("ir",))), stored)

    assert "is an input" in pmucal("apply", stored, tomorrow, "--out", stored).stderr
    run = pmucal("apply", stored, tomorrow, "--out", out)
    assert (run.returncode, run.stdout) == (0, "")
    assert "599 corrected frames" in run.stderr
    assert "left out 1 missing" in run.stderr
    np.testing.assert_allclose(frames_of(read(out)).phasors, np.delete(phasors(600), 5, 1), rtol=3e-3)
    assert json.loads(pmucal("calibrate", out, *line_flags(LINE), "--json").stdout)["status"] == "healthy"
