"""A line's page in a fleet: its nights, and its last good result."""

import re
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmucal_gpu.report.pages import line_page
from pmucal_gpu.result import DAY_S
from pmucal_gpu.store.nights import History, packed_values
from tests.report.samples import history, sample

FAULTY_VT = "#nights figure:has-text('VT at OAK: ratio')"


@pytest.fixture
def page_of(show, tmp_path):
    def page_of(nights, width=1240):
        (tmp_path / "r.html").write_bytes(line_page(sample("phases"), "L1", history=nights))
        return show(tmp_path / "r.html", width)

    return page_of


def points(page, selector):
    """In pixels, from the top left."""
    return (
        np.array([each.split(",") for each in page.get_attribute(selector, "points").split()], float).T / 10
    )


@pytest.mark.parametrize(("count", "step_at"), [(6, 4), (365, 200), (365, 364), (3000, 1234)])
def test_a_step_stays_sharp_and_is_marked_at_its_time(count, step_at, page_of):
    page = page_of(history(count, step_at), width=360)
    x, y = points(page, f"{FAULTY_VT} .phase-b .trend")
    mark = page.locator(f"{FAULTY_VT} .change").evaluate("e => e.getBBox().x")
    # It read low until it was mended.
    assert set(y[x < mark]) == {y.max()} and set(y[x >= mark]) == {y.min()} and np.ptp(y) > 50
    assert len(x) <= 60
    assert np.ptp(points(page, f"{FAULTY_VT} .phase-a .trend")[1]) == 0
    marked = page.locator("#nights figure:has(.change) figcaption").all_inner_texts()
    assert marked == ["VT ratios, %", "VT at OAK: ratio, %"]
    labels = page.locator(f"{FAULTY_VT} .chart > text:not(.end)").evaluate_all(
        "all => all.map(e => [e.getBBox().x, e.getBBox().width])"
    )[:-2]
    assert len(labels) >= 2 and all(a + width < b for (a, width), (b, _) in pairwise(labels))
    assert "It <b>stepped." in page.inner_text("#nights")
    assert page.evaluate("document.documentElement.scrollWidth - innerWidth") <= 0


def test_a_night_that_does_not_fit_is_left_out(page_of):
    first, *others = history(5).nights
    page = page_of(History(nights=(replace(first, status="model_mismatch"), *others)))
    assert points(page, f"{FAULTY_VT} .phase-b .trend").shape == (2, 4)


def test_nights_without_phases_show_the_positive_sequence(page_of):
    nights = history(5).nights
    early = [replace(night, values=packed_values(sample("healthy"))) for night in nights[:2]]
    page = page_of(History(nights=(*early, *nights[2:])))
    assert [points(page, f"{FAULTY_VT} .{style} .trend").shape[1] for style in ("sound", "phase-c")] == [2, 3]


def test_a_failed_line_shows_its_last_good_result_with_its_age(page_of, monkeypatch):
    good = sample("phases")
    monkeypatch.setattr(time, "time", lambda: good.span.end_s + 3.5 * DAY_S)
    page = page_of(replace(history(1), failure="<a>.csv: no such file."))
    failure, verdict = page.locator("section").all_inner_texts()[:2]
    assert "<a>.csv: no such file." in failure and "3 days old" in failure
    assert time.strftime("%Y-%m-%d", time.gmtime(good.span.end_s)) in failure
    assert good.verdict in verdict
    assert page.locator("#nights").count() == 0


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 3), st.booleans(), st.floats(width=32) | st.none()), max_size=6))
def test_any_nights_can_be_drawn(drawn):
    """Undated nights may share an instant, and a night may have any values or none."""
    usual = history(1).nights[0]
    nights = tuple(
        replace(
            usual,
            start_s=DAY_S * day,
            end_s=DAY_S * day,
            dated=False,
            values=usual.values
            if is_usual
            else b""
            if value is None
            else np.full(99, value, "<f4").tobytes(),
        )
        for day, is_usual, value in sorted(drawn, key=lambda night: night[0])
    )
    page = line_page(sample("healthy"), history=History(nights=nights)).decode()
    assert not re.search(r"\b(nan|inf)\b", re.sub(r'base64,[^"]*', "", page))
    assert 'id="nights"' in page or sum(is_usual for _, is_usual, _ in drawn) < 2
