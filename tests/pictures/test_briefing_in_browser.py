import re

import pytest

from epiplan.report import charts


@pytest.fixture
def opened(page, results, tmp_path):
    """Opens a briefing from disk, and fails on any complaint, dialog or request for something else."""
    path, troubles = tmp_path / "report.html", []
    page.on("console", lambda message: troubles.append(message.text))
    page.on("pageerror", lambda error: troubles.append(str(error)))
    page.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.url == path.as_uri() or troubles.append(request.url))

    def open_briefing(kind):
        results(kind).save(path)
        page.goto(path.as_uri())
        page.wait_for_selector("html[data-drawn]", state="attached")
        return page

    yield open_briefing
    assert troubles == []


@pytest.mark.parametrize("kind", ["risk", "fit", "loop", "compare", "grid"])
def test_every_chart_is_drawn_offline(opened, results, kind):
    page = opened(kind)
    titles = [panel["title"]["text"] for panel in charts.panels(results(kind))]
    assert page.locator(".panel-title").all_text_contents() == titles
    assert page.locator(".panel-plot > svg").count() == len(titles)


def test_odd_titles_and_labels_stay_text(opened, odd):
    page = opened("regions")
    assert page.title() == page.text_content("h1") == page.text_content(".notes") == odd
    assert f"{odd} (v)" in page.locator(".panel-title").all_text_contents()
    page.locator(".panels figure", has_text="beds").locator(".panel-plot").hover()
    assert odd in page.locator(".panel-readout:visible").text_content()
    page.locator(".panels figure", has_text="(v)").locator(".mark-rect.role-mark").last.locator("path").nth(1).hover()
    assert odd in page.text_content("#vg-tooltip-element.visible")
    assert page.locator("img").count() == 0
    assert page.locator("script").count() == 2


def test_charts_span_their_dates_answer_the_pointer_and_fit_a_phone(opened):
    page = opened("window")
    chart = page.locator(".panel-plot > svg").first
    assert "Jul 2020" in chart.text_content()
    assert chart.locator(".mark-line path").first.bounding_box()["width"] > 700
    control = page.locator(".panel-plot").nth(1)
    control.hover(position={"x": 270, "y": 50})
    assert re.fullmatch(r"\d+ April 2020Plan: 0.8", control.locator(".panel-readout").text_content())

    page.mouse.move(0, 0)
    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_selector(".panel-plot > svg[width='328']")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    march = page.locator(".month", has_text="March 2020")
    monday = march.locator("i").first.bounding_box()["x"]
    assert march.locator("[title^='23 March']").bounding_box()["x"] == monday
