from dataclasses import replace
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmucal_gpu import InputError, calibrate_fleet
from pmucal_gpu.model.channels import PHASE_CHANNELS
from pmucal_gpu.network.types import FieldCheck, LeftOut, NetworkSummary
from pmucal_gpu.report.fleet_page import fleet_page
from pmucal_gpu.report.layout import place_buses
from pmucal_gpu.report.overview import FleetRow, overview_of, ranked
from pmucal_gpu.report.summary import summary_csv
from pmucal_gpu.result import Bias, Phases
from pmucal_gpu.simulate.fleet import write_demo_fleet
from tests.fleet.fleets import HOSTILE_NAMES, read_rows, write_rows
from tests.fleet.nights import Site
from tests.report.samples import sample
from tests.report.test_line_page import OVERFLOW, report

NAMES = "#lines tbody td:nth-child(2) a"


def row(name, overview, buses=("", "")):
    return FleetRow(
        name=name, from_bus=buses[0], to_bus=buses[1], result_file="r.h5", page="r.html", overview=overview
    )


@pytest.fixture
def page_of(show, tmp_path):
    def page_of(rows, network=None):
        (tmp_path / "index.html").write_bytes(fleet_page("lines.csv", ranked(rows), network))
        return show(tmp_path / "index.html")

    return page_of


@pytest.fixture
def page(page_of):
    kinds = ("healthy", "insufficient_data", "ambiguous", "model_mismatch", "clock", "biased")
    return page_of(
        [row(f"L{2 * number} {kind}", overview_of(sample(kind))) for number, kind in enumerate(kinds)]
    )


def shown(page):
    return [name.split()[1] for name in page.locator(NAMES).all_inner_texts()]


def test_lines_are_ranked_by_need_and_can_be_sorted(page):
    assert shown(page) == ["biased", "clock", "ambiguous", "model_mismatch", "insufficient_data", "healthy"]
    page.click("th >> text=Line")
    assert shown(page) == ["healthy", "insufficient_data", "ambiguous", "model_mismatch", "clock", "biased"]
    page.click("th >> text=Line")
    assert shown(page)[0] == "biased"
    page.click("th >> text=TVE")
    assert shown(page)[:3] == ["clock", "biased", "ambiguous"]


def test_lines_can_be_filtered(page):
    page.click(".tile.ambiguous")
    assert shown(page) == ["clock", "ambiguous"]
    page.fill("#search", "RECEIVING VT")
    assert shown(page) == ["ambiguous"]
    page.fill("#search", "")
    page.click(".tile.edits")
    assert shown(page) == ["healthy"]


def test_hostile_names_stay_text_in_every_part(page_of):
    overview = replace(overview_of(sample("biased")), status_alone="ambiguous", verdict_alone="Either.")
    names = HOSTILE_NAMES
    network = NetworkSummary(
        islands=1,
        tied_buses=2,
        balanced_buses=0,
        settled=tuple(names),
        left_out=tuple(LeftOut(line=name, bus=name, code="wrong_bus", message=name) for name in names),
        field_checks=tuple(
            FieldCheck(line=name, instrument="vs", bus=name, settles=(name,)) for name in names
        ),
    )
    page = page_of([row(name, overview, (name, "hub")) for name in names], network)
    for selector in (NAMES, "#settled a", "#left-out a", "#field-checks td:nth-child(3) a"):
        assert page.locator(selector).all_text_contents() == names
    assert page.locator("script, img").count() == 1
    assert page.title().startswith("lines.csv")
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate(OVERFLOW) <= 0


def test_five_thousand_lines_stay_usable(page_of):
    healthy, biased = overview_of(sample("healthy")), overview_of(sample("biased"))
    ends = [(str(bus), str(bus + step)) for bus in range(2500) for step in (1, 50)]
    page = page_of([row(f"L{i}", healthy if i % 20 else biased, buses) for i, buses in enumerate(ends)])
    assert page.locator(NAMES).count() == 200
    assert page.locator(".overview .branch").count() == 5000
    assert page.locator(".overview .instrument.faulty").count() == 250
    assert page.locator(".near .diagram").count() == 9
    page.fill("#search", "L4999")
    assert page.locator(NAMES).all_inner_texts() == ["L4999"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    manifest = write_demo_fleet(tmp_path_factory.mktemp("fleet"), 12, frames=200, phases=1)
    rows = read_rows(manifest)
    write_rows(manifest, [*rows, rows[0] | {"name": "../线 #1", "file": "absent.csv"}])
    calibrate_fleet(manifest, manifest.parent / "out", network=True)
    return manifest.parent / "out"


def test_a_real_run_links_its_pages(folder, show):
    page = show(folder / "index.html")
    assert page.locator("#network .diagram .branch").count() == 13
    assert "../线 #1" in page.inner_text("#left-out")
    page.locator("#settled a").first.click()
    assert "By itself the line was Ambiguous" in page.inner_text(".verdict")
    assert page.locator("#line-by-line tbody tr").count() == 8 + 3
    page.click("text=All lines")
    page.click("#lines >> text=../线 #1")
    assert page.inner_text("h1") == "../线 #1"
    assert "absent.csv" in page.inner_text(".verdict.failed")


def test_the_command_draws_a_folder_again(folder, tmp_path):
    pages = {path: path.read_text() for path in folder.rglob("*.html")}
    for path in pages:
        path.unlink()
    report(folder)
    assert {path: path.read_text() for path in folder.rglob("*.html")} == pages
    report(folder, "--line", "../线 #1", "--out", tmp_path / "one.html")
    assert "<h1>../线 #1</h1>" in (tmp_path / "one.html").read_text()
    with pytest.raises(InputError, match="has no line named 'B0'"):
        report(folder, "--line", "B0")


@given(st.lists(st.lists(st.sampled_from("abcdefghijkl"), min_size=2, max_size=2, unique=True), min_size=1))
def test_buses_lie_apart_whatever_the_order_of_lines(lines):
    points = place_buses(lines)
    assert points == place_buses([ends[::-1] for ends in reversed(lines)])
    assert min(abs(a - b) for a, b in combinations(points.values(), 2)) > 0.2
    assert all(abs(points[a] - points[b]) < 2.5 for a, b in lines)


def test_nights_show_as_news_dates_and_trends(show, tmp_path):
    hostile = HOSTILE_NAMES[0]
    site = Site(tmp_path, ["moved", "quiet", "stopped"], "{date}/{name}.csv")
    site.rows["moved"]["name"] = hostile
    for night in range(1, 5):
        site.export(night, ["quiet", "stopped"] if night < 3 else ["quiet"])
        site.export(night, ["moved"], ir_ang=0.015 * (night == 4))
    site.run()
    page = show(site.out / "index.html")
    assert page.locator("#news li").first.inner_text().startswith(f"New fault\n{hostile} The CT at hub")
    assert page.locator("#news").bounding_box()["y"] < page.locator(".lead").bounding_box()["y"]
    assert page.locator(NAMES).all_inner_texts() == [hostile, "stopped", "quiet"]
    assert page.locator("#lines .date").all_inner_texts() == ["2024-03-04", "2024-03-02", "2024-03-04"]
    heights = page.locator(".spark polyline").evaluate_all("all => all.map(line => line.getBBox().height)")
    assert heights[0] == pytest.approx(24, abs=0.2)
    assert max(heights[1:]) < 8
    assert page.locator(".spark + .note").first.inner_text().startswith("Is − Ir: +0.8")
    page.click(".tile.stale")
    assert page.locator(NAMES).all_inner_texts() == ["stopped"]
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate(OVERFLOW) <= 0


@pytest.mark.parametrize(
    ("chances", "column", "words"),
    [
        ({"vr_b_mag": 0.99}, "vr_b", ["Phase B VT at bus 12, 99%"]),
        (
            {"is_c_mag": 0.6, "ir_c_mag": 0.4},
            "is_c ir_c",
            ["Phase C CT at ELM, 60%", "Phase C CT at bus 12, 40%"],
        ),
        ({f"vs_{phase}_ang": 0.95 for phase in "abc"}, "vs", ["VT at ELM, 95%"]),
    ],
)
def test_suspects_are_named_by_phase(page_of, tmp_path, chances, column, words):
    result = sample("biased")
    bias = {
        name: Bias(value=0.02 * (name in chances), low=-1, high=1, p_fault=chances.get(name, 0.0))
        for name in PHASE_CHANNELS
    }
    phases = Phases(bias=bias, explanations=(), disagreement={}, line={}, prior_only=())
    rows = [
        row(
            "a", overview_of(replace(result, estimate=replace(result.estimate, phases=phases))), ("ELM", "12")
        )
    ]
    assert page_of(rows).locator("#lines tbody td:nth-child(5) span").all_inner_texts() == words
    (tmp_path / "summary.csv").write_bytes(summary_csv(rows))
    (cells,) = read_rows(tmp_path / "summary.csv")
    assert cells["suspects"] == column
    for name in PHASE_CHANNELS:
        unit, size = ("deg", 1.145916) if name.endswith("ang") else ("pct", 2)
        assert float(cells[f"{name}_{unit}"]) == size * (name in chances)
        assert float(cells[f"{name}_p_fault"]) == chances.get(name, 0)
