"""`write_report`: what it writes, and how the page behaves in a browser."""

import json
import os
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import pandapower_risk as ppr
from pandapower_risk import cli
from pandapower_risk.report.page import grid_map

MARKUP = "</script><img src=x onerror=alert(1)><b>&amp;\"'%{x}{{1}}<!--"
RELEASED = sorted(Path(__file__).parents[1].glob("releases/*/run*.json"))


def page_data(net, folder):
    ppr.write_report(net, folder / "study.html")
    text = (folder / "study.html").read_text(encoding="utf-8")
    return json.loads(re.search(r'<script id="data" type="application/json">(.*?)</script>', text)[1]), text


def layer(data, kind, column):
    (found,) = (one for one in data["map"][kind]["layers"] if one["column"] == column)
    return np.array(found["values"], dtype=float)


@pytest.fixture(scope="module")
def case39():
    net = pandapower.networks.case39()
    net.name = net.line["name"] = net.gen["name"] = net.bus["name"] = MARKUP
    pp.runrsced(net)
    return net


@pytest.fixture(scope="module")
def day():
    net, options = ppr.cases.five_bus_day()
    net.gen["name"] = net.storage["name"] = MARKUP
    times = pd.date_range("2025-10-26", periods=24, freq="h", tz="Europe/Berlin")
    profiles = {key: table.set_axis(times)[:4] for key, table in options["profiles"].items()}
    ppr.runriskschedule(net, profiles, voll=1000.0)
    return net


def wind(study, **more):
    net, options = ppr.cases.five_bus_wind(100)
    study(net, samples=options["samples"], **more)
    net.sgen["name"] = MARKUP
    return net


def two_bus(**more):
    net, options = ppr.cases.two_bus()
    pp.runrsced(net, **options | more)
    return net


@pytest.mark.parametrize(
    ("solve", "charts", "words"),
    [
        (lambda: wind(pp.runriskprocure), {"cost", "shares"}, "CVaR of the cost"),
        (lambda: wind(pp.runrisklmp), {"cost", "shares"}, "Expected cost"),
        (lambda: wind(pp.runrsced, overload_penalty=1234), {"cost", "sample-cost", "shares"}, "<span>1234<"),
        (lambda: wind(pp.runrsced, overload_penalty=1e3, ac=True), {"cost"}, "Cost of security and losses"),
        (lambda: two_bus(contingencies={}), {"cost"}, "Solved with</dt><dd><p>pandapower-risk "),
    ],
)
def test_every_study_has_a_page_with_its_own_prices(solve, charts, words, tmp_path):
    net = solve()
    data, text = page_data(net, tmp_path)
    assert charts <= set(data["figures"]) and words in text and "<img src=x" not in text
    np.testing.assert_allclose(layer(data, "buses", "lam_p")[0], net.res_bus.lam_p, atol=1e-4)
    np.testing.assert_allclose(
        layer(data, "branches", "loading_percent")[0], net.res_line.loading_percent, atol=0.06
    )


def test_a_kept_plan_says_so_and_shows_no_prices(tmp_path):
    net = pandapower.networks.case39()
    pp.runrsced(net, overload_penalty=1e3, max_iterations=1, on_limit="keep")
    data, text = page_data(net, tmp_path)
    assert "NOT proved optimal" in text and "This plan has no prices" in text
    assert not data["map"]["buses"]["layers"] and data["map"]["branches"]["layers"]


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
def test_nets_of_a_release_have_a_page(path, tmp_path):
    net = pp.from_json(str(path), convert=False)
    data, text = page_data(net, tmp_path)
    assert "Not recorded in this net" in text and "Cost of security" not in text
    np.testing.assert_allclose(layer(data, "buses", "lam_p")[0], net.res_bus.lam_p, atol=1e-4)


def test_a_long_schedule_maps_its_costliest_steps_and_says_so(day, tmp_path, monkeypatch):
    monkeypatch.setattr(grid_map, "MOST_VALUES", 2 * (5 + 6))
    data, text = page_data(day, tmp_path)
    costliest = np.sort(np.argsort(-day.res_schedule_risk.cvar.to_numpy())[:2])
    np.testing.assert_allclose(
        layer(data, "buses", "lam_p"), ppr.schedule_table(day, "lam_p").iloc[costliest], atol=1e-4
    )
    assert "the 2 costliest of 4 steps" in text and "<code>tol</code><span>0.001<" in text


def test_buses_without_coordinates_sit_among_their_neighbours(tmp_path):
    net = wind(pp.runrisklmp)
    before = page_data(net, tmp_path)[0]["map"]["buses"]
    net.bus.loc[2, "geo"] = None
    data, text = page_data(net, tmp_path)
    x = data["map"]["buses"]["x"]
    assert x[1] == pytest.approx((x[0] + x[2]) / 2, abs=0.05) and x[0] == before["x"][0]
    assert "among their neighbours: 1" in text


def test_a_failure_leaves_the_old_file_whole(case39, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    target = tmp_path / "study.html"
    target.write_text("old")
    with pytest.raises(ppr.InputError, match="holds no results"):
        ppr.write_report(ppr.cases.two_bus().net, target)
    for path, words in (("net.json", r"\.html file"), ("none/study.html", "no folder")):
        with pytest.raises(ppr.InputError, match=words):
            ppr.write_report(case39, tmp_path / path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(ppr.InputError, match="No space left"):
        ppr.write_report(case39, target)
    assert target.read_text() == "old" and list(tmp_path.iterdir()) == [target]


def test_the_command_writes_it_and_refuses_a_bad_path_before_solving(tmp_path, capsys):
    assert cli.main(["rsced", "two_bus", "--report", str(tmp_path / "study.pdf")]) == 2
    assert not capsys.readouterr().out
    assert cli.main(["rsced", "two_bus", "--report", str(tmp_path / "study.html")]) == 0
    assert "Riskiest outages" in (tmp_path / "study.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        started = driver.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])
        yield started
        started.close()


@contextmanager
def opened(browser, net, folder):
    """The page must complain of nothing, ask for nothing but itself, and make no element of a name."""
    ppr.write_report(net, folder / "study.html")
    page, address = browser.new_page(offline=True), (folder / "study.html").as_uri()
    page.set_default_timeout(120_000)
    complaints, requests = [], []
    page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    page.wait_for_selector("#chart-cost .main-svg")
    yield page
    assert page.locator("img, b").count() == 0
    assert complaints == [] and requests == [address]
    page.close()


def test_the_page_sorts_zooms_and_keeps_names_as_text(browser, case39, tmp_path):
    def column(at):
        return page.locator(f"#outage-table tbody td:nth-child({at})").all_text_contents()

    def width():
        return np.ptp(page.evaluate("document.getElementById('map').layout.xaxis.range"))

    with opened(browser, case39, tmp_path) as page:
        assert page.text_content("h1") == MARKUP and f"line 31 ({MARKUP})" in column(1)[0]
        assert f"line 31 ({MARKUP[:21]}...)" in page.locator("#chart-added .ytick").all_text_contents()

        extra = np.sort(case39.res_contingency.cost.dropna() - case39.res_risk.nominal_cost[0])
        for expected in (extra[::-1], extra):
            page.click("#outage-table th:has-text('Extra cost')")
            assert [float(text.replace(",", "")) for text in column(5)] == pytest.approx(expected, abs=0.01)
        page.fill("#outage-table input", "line 31 ")
        page.click("#outage-table tbody tr:visible button")
        page.wait_for_selector("#map .point[style*='rgb(0, 190, 255)']")

        spot = page.locator("#map .trace:has(.point) .point").first.bounding_box()
        page.mouse.move(spot["x"] + spot["width"] / 2, spot["y"] + spot["height"] / 2)
        assert f"bus 0 ({MARKUP})Price: " in page.text_content("#map .hovertext")
        whole = width()
        page.click("#map [data-title='Zoom in']")
        assert (zoomed := width()) < 0.6 * whole
        page.select_option("#branch-layer", "worst_loading_percent")
        assert "over 100 %" in page.locator("#map .legendtext").all_text_contents()
        assert width() == pytest.approx(zoomed, rel=0.05)


def test_the_map_follows_a_schedules_steps(browser, day, tmp_path):
    prices = ppr.schedule_table(day, "lam_p")
    assert not np.allclose(prices.iloc[0], prices.iloc[3])
    with opened(browser, day, tmp_path) as page:
        for step in (0, 3):
            page.fill("#step", str(step))
            shown = page.evaluate(
                "document.getElementById('map').data.find(t => t.name == 'buses').marker.color"
            )
            assert shown == pytest.approx(prices.iloc[step].tolist(), abs=1e-4)
            assert page.text_content("#step-name") == str(prices.index[step])
        assert f"gen 0 ({MARKUP[:37]}...)" in page.locator("#chart-dispatch .legendtext").all_text_contents()
