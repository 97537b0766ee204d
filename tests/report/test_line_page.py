import base64
import io
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from typer.testing import CliRunner

from pmucal_gpu import InputError, Source, save_result, write_report
from pmucal_gpu.cli import app
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.model.recording import Terminal
from pmucal_gpu.report.overview import overview_of
from pmucal_gpu.report.svg import Axis, Chart, axis_over
from tests.report.samples import KINDS, real_day, sample

OVERFLOW = "document.documentElement.scrollWidth - innerWidth"
LEFT = "e => e.getBBox().x"


def figure(text):
    return float(text.replace("−", "-").rstrip("%°"))


@pytest.fixture
def page_of(show, tmp_path):
    def page_of(result):
        write_report(result, tmp_path / "r.html")
        return show(tmp_path / "r.html")

    return page_of


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_leads_with_its_verdict_and_fits_any_screen(kind, page_of):
    page = page_of(sample(kind))
    first = page.locator("section").first.inner_text()
    assert all(sentence in first for sentence in (sample(kind).verdict, *sample(kind).advice))
    assert not re.search(r"\b(nan|inf|None)\b", re.sub(r"base64,[^\"]*", "", page.inner_html("main")))
    for width in (1240, 360):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate(OVERFLOW) <= 0
        assert page.eval_on_selector_all(
            ".stacked", "all => all.every(e => e.offsetWidth <= e.parentNode.offsetWidth)"
        )


def test_a_biased_line_has_every_part_in_order(page_of):
    page = page_of(sample("biased"))
    sections = page.eval_on_selector_all("section[id]", "all => all.map(each => each.id)")
    assert sections == ["biases", "explanations", "line", "scan", "residuals", "quality"]
    assert page.locator("#scan image").count() == 6
    assert page.locator("#scan .curve").count() == 3 * 7
    assert page.locator("#residuals .dots").count() == 4
    (correction,) = page.locator("#corrections tbody tr").all_inner_texts()
    assert "Receiving CT" in correction
    assert figure(correction.split("\t")[2]) == pytest.approx(-math.degrees(0.015), abs=0.02)


def test_a_fault_is_drawn_where_it_lies_against_its_class(page_of):
    chart = page_of(sample("biased")).locator("#biases svg.chart").last
    band, dot, zero = (
        chart.locator(name).last.evaluate(LEFT) for name in (".allowed", ".dots.faulty", ".zero")
    )
    # Class 0.2 allows a CT 10 minutes. This one leads, and so lies to the right.
    assert (dot - zero) / (zero - band) == pytest.approx(0.015 / math.radians(10 / 60), rel=0.03)


def test_class_bands_follow_the_class_of_the_cts(page_of):
    bands = page_of(sample("reactor")).locator("#biases svg.chart").first.locator(".allowed")
    vt, ct, *_ = bands.evaluate_all("all => all.map(each => each.getBBox().width)")
    assert ct / vt == pytest.approx(0.5 / 0.2, rel=0.01)


def test_the_grid_marks_one_of_twelve_transformers(page_of):
    page = page_of(sample("phases"))
    assert page.locator(".card").count() == 12
    (card,) = page.locator(".card:not(.sound)").all()
    assert card.get_attribute("title") == "Phase B VT at OAK"
    truth = real_day("phases")[1].bias["vr_b_mag"]
    assert figure(card.inner_text().split()[0]) == pytest.approx(100 / (1 + truth) - 100, abs=0.2)
    for width in (1240, 360):
        page.set_viewport_size({"width": width, "height": 700})
        column = page.locator(".cards >> text=Phase B").bounding_box()
        assert card.bounding_box()["x"] == pytest.approx(column["x"], abs=1)
        assert page.locator("#corrections").bounding_box()["width"] < width


def test_a_clock_is_marked_and_its_transformers_are_not(page_of):
    marked = page_of(sample("clock")).locator(".card:not(.sound)").all_inner_texts()
    assert [text.partition(",")[0] for text in marked] == [
        f"Clock at the {end} end" for end in ("sending", "receiving")
    ]


def test_r_is_drawn_as_it_moved(page_of):
    page, truth = page_of(sample("phases")), real_day("phases")[1]
    x, y = np.array(
        [point.split(",") for point in page.get_attribute("#resistance .trend", "points").split()], float
    ).T
    true_r = np.interp(x, np.linspace(x[0], x[-1], len(truth.r_ohm)), truth.r_ohm)
    assert np.corrcoef(-y, true_r)[0, 1] > 0.8
    assert f"{sample('phases').estimate.over_time.temperature_swing_k:.0f} K" in page.inner_text(
        "#resistance"
    )


def test_the_scan_is_folded_unless_it_is_the_method(page_of):
    doubt = Finding("rival_regions", "Other nodes fit.", "note")
    page = page_of(replace(sample("biased"), findings=(doubt,)))
    assert not re.search(r"\b(nodes|eps)\b", page.inner_text("main"))
    page.click("#scan summary")
    assert doubt.message in page.inner_text("#scan")
    assert "eps" in page_of(sample("paper")).inner_text("#scan")


def test_a_mismatch_shows_no_figures(page_of):
    page = page_of(sample("model_mismatch"))
    assert page.eval_on_selector_all("section[id]", "all => all.map(each => each.id)") == [
        "residuals",
        "quality",
    ]
    assert page.inner_text(".verdict").count(sample("model_mismatch").verdict) == 1


def test_a_mismatch_says_at_the_top_how_to_mend_it(page_of):
    assert "raise --alpha" in page_of(sample("model_mismatch")).inner_text(".verdict")


def test_the_paper_method_marks_its_outliers(page_of):
    assert page_of(sample("paper")).inner_text("#biases tr.suspect").startswith("Sending CT (Is)\t+1.000%")


def test_windows_are_drawn_with_the_step_marked(page_of):
    page = page_of(sample("windows"))
    assert page.locator("#windows figure").count() == 4 + 8 + 3
    marked = page.locator("#windows figure:has(.change) figcaption").all_inner_texts()
    assert {"CT ratios, %", "Sending CT (Is): ratio, %"} <= set(marked)
    assert "Sending VT (Vs): ratio, %" not in marked
    assert "2026-01-06" in page.inner_text(".verdict")


def test_text_from_files_stays_text(page_of):
    text = "</title></svg><script>alert(1)</script> {{ 7*7 }} 线路"
    result = replace(
        sample("healthy"),
        terminals={"s": Terminal(station=text), "r": Terminal(station="<i>")},
        source=Source(file="<b>a.csv", sending=text),
        findings=(Finding("x", text),),
    )
    page = page_of(replace(result, verdict=text + "\u202e"))
    assert page.inner_text("h1") == "<b>a.csv"
    assert page.inner_text(".lead") == text + "\\u202e"
    assert page.inner_text("#quality").count(text) == 2
    assert page.inner_text(".cards").count(text) == 2
    assert "VT at <i>" in page.locator("#biases svg.chart").first.text_content()
    assert page.locator("script, #biases i").count() == 0


@pytest.mark.parametrize(
    ("kind", "suspects"),
    [("healthy", set()), ("biased", {"ir"}), ("ambiguous", {"vs", "vr"}), ("clock", {"clock_s", "clock_r"})],
)
def test_the_crew_is_sent_to_the_right_instruments(kind, suspects):
    assert set(overview_of(sample(kind)).suspects) == suspects


def test_edits_are_proposed_only_where_the_data_supports_them():
    assert overview_of(sample("healthy")).edits == {"x_ohm": pytest.approx(42.04, rel=0.002)}
    for kind in ("biased", "model_mismatch", "insufficient_data", "paper"):
        assert overview_of(sample(kind)).edits == {}


def test_a_map_has_its_first_axis_across_and_its_second_up():
    chart = Chart("", Axis(0, 3), Axis(0, 2))
    chart.image(np.array([[0, 0], [0, 0], [0, 1]], np.uint8), bytes.fromhex("000000ff0000"))
    picture = Image.open(io.BytesIO(base64.b64decode(re.search(r'base64,([^"]*)', chart.__html__())[1])))
    assert np.asarray(picture.convert("RGB"))[..., 0].tolist() == [[0, 0, 255], [0, 0, 0]]


@given(st.lists(st.floats()))
def test_any_values_can_be_drawn(values):
    axis = axis_over(values)
    assert all(axis.low <= value <= axis.high for value in values if abs(value) < 1e100)
    assert 1 <= len(axis.marks()) <= 7
    chart = Chart("", axis, axis)
    chart.line(values, values, "trend")
    assert not re.search("nan|inf", chart.__html__())


def report(*arguments):
    return CliRunner().invoke(app, ["report", *map(str, arguments)], catch_exceptions=False)


def test_the_command_draws_the_same_page_from_a_stored_result(tmp_path):
    write_report(sample("biased"), tmp_path / "direct.html")
    save_result(sample("biased"), tmp_path / "r.h5")
    assert report(tmp_path / "r.h5").stdout.strip() == str(tmp_path / "r.html")
    assert (tmp_path / "r.html").read_text() == (tmp_path / "direct.html").read_text()


def test_the_command_says_what_json_cannot_show(tmp_path):
    save_result(sample("biased"), tmp_path / "r.json")
    report(tmp_path / "r.json", "--out", tmp_path / "page.html")
    assert "store it as HDF5" in (tmp_path / "page.html").read_text()
    with pytest.raises(InputError, match=r"ends in \.html"):
        report(tmp_path / "r.json", "--out", tmp_path / "r.json")
    with pytest.raises(InputError, match="holds no finished fleet run"):
        report(tmp_path)
