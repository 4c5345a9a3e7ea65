"""The report in headless Chromium, as a file and as a live page."""

import json
import re
import shutil
import time
from contextlib import contextmanager
from http.client import HTTPConnection
from itertools import pairwise
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from pointsketch.pipelines.report import land
from tests.services.live import LiveJob
from tests.services.processes import HOST, PATIENCE
from tests.services.pubsub_server import channel, publish, pubsub_server
from tests.support import ROOT, blobs, read_lines, write_lines, write_parquet

NASTY = '</script><img src=x onerror="alert(1)">'
SIZES = [{10: 9, 50: 5}, {10: 4, 50: 8}, {90: 6, 50: 7}, {90: 9, 50: 2}]
FLIGHTS = (
    ROOT / "configs/flights.csv",
    *"--k 3 --columns air_time,dep_delay --op-column op --time-column time --window 1d".split(),
    *"--cumulative --keep-columns dest --measure-columns distance".split(),
)


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not installed"
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def page(browser):
    page, errors = browser.new_page(), []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: "Security" in message.text and errors.append(message))
    yield page
    page.close()
    assert not errors


@pytest.fixture
def results(command):
    """Four hours, in the third of which one cluster gives way to another."""
    rows = [
        {"t": 3600 * hour, "x": x + i % 2, "key": NASTY}
        for hour, sizes in enumerate(SIZES)
        for x, size in sizes.items()
        for i in range(size)
    ]
    flags = "--k 2 --key-column key --time-column t --window 1h --timezone Asia/Tokyo".split()
    found = command.results("kmeans", write_lines("rows.jsonl", rows), *flags)
    found[1]["warnings"] = [NASTY]
    return found


@pytest.fixture
def show(command, page):
    """Open the report of some records."""

    def show(records):
        command("report", write_lines("results.jsonl", records))
        page.goto(Path("report.html").absolute().as_uri())

    return show


@contextmanager
def served(folder, page):
    """Open the page that follows live.jsonl, and yield its server."""
    folder.mkdir(exist_ok=True)
    with LiveJob(folder, "report", "live.jsonl", "--follow", ready="Ctrl-C") as server:
        page.goto(re.search(r"http://127.0.0.1:\d+/", server.told()).group())
        yield server


def on_day(result, day, **fields):
    """A copy of a result, for a day of January 2026."""
    start, end = (f"2026-01-{each:02}T00:00:00Z" for each in (day, day + 1))
    return result | {"window_start": start, "window_end": end, "roles": {}, "key": "a"} | fields


def append(path, *records):
    with open(path, "a") as file:
        file.writelines(json.dumps(record) + "\n" for record in records)


def cells(page, table):
    rows = page.locator(f"{table} tr:has(td)")
    return rows.evaluate_all("rows => rows.map(row => [...row.cells].map(c => c.textContent))")


def middle(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def clustered_places(command, places, spread):
    """The result for a cluster around each place, in order of size."""
    random = np.random.default_rng(0)
    points = np.repeat(places, 30 - np.arange(len(places)), axis=0).astype(float)
    points += random.normal(0, spread, points.shape)
    rows = write_parquet("places.parquet", lat=points[:, 0], lon=points[:, 1])
    return command.result("kmeans", rows, "--k", len(places), "--metric", "geo")


def test_the_page_shows_lives_births_deaths_and_warnings(results, page, show):
    show(results)
    clusters = page.locator("g.cluster")
    expect(clusters).to_have_count(3)
    assert len({cluster.get_attribute("stroke") for cluster in clusters.all()}) == 3
    assert page.locator(".birth").all_text_contents() == [
        "birth of cluster 2: 1970-01-01 11:00 to 1970-01-01 12:00"
    ]
    expect(page.locator("g.cluster[data-id='0'] .death")).to_have_count(1)
    expect(page.locator(".death")).to_have_count(1)
    expect(page.locator(".doubt")).to_have_count(1)
    page.get_by_role("slider").fill("1")
    expect(page.locator("p.warning")).to_have_text(f"Warning: {NASTY}")
    assert [row[0] for row in cells(page, ".bars")] == ["1", "0"]
    expect(page.locator("img")).to_have_count(0)


def test_the_flights_open_on_the_delays_of_8_march(command, page, show):
    show(command.results("kmeans", *FLIGHTS))
    expect(page.locator(".summary")).to_contain_text("2013-03-08 to")
    (new,) = [row for row in cells(page, ".bars") if row[0].endswith("new")]
    assert (new[1], new[5]) == ("26", "238.5")
    birth, death = (page.locator(f"g[data-id='3'] .{mark}") for mark in ("birth", "death"))
    tick = page.locator(".tick", has_text="2013-03-08").last
    assert middle(birth)[0] == pytest.approx(middle(tick)[0], abs=2)
    assert death.bounding_box()["x"] > birth.bounding_box()["x"] + birth.bounding_box()["width"] - 3
    page.mouse.click(*middle(page.locator(".dots")))
    expect(page).to_have_url(re.compile("window=2013-03-0"))


def test_changes_come_first_with_their_rows_from_a_diff_or_a_result(command, results, page, show):
    old = [{"x": i % 5, "note": "as ever"} for i in range(100)]
    for name, rows in ("a", old), ("b", old + [{"x": 80, "note": NASTY}] * 40):
        flags = "--k 2 --columns x --bounds 0:99 --keep-columns note --save-sketch".split()
        command("kmeans", write_lines("rows.jsonl", rows), *flags, f"{name}.sketch")
    diff = command.result("diff", "a.sketch", "b.sketch")
    expected = f"appeared: 0 points before, and 40 after{NASTY}"
    show([diff])
    expect(page.locator(".summary")).to_have_text("100 points before, and 140 after")
    expect(page.locator(".change")).to_contain_text(expected)
    show([result | {"changes": [] if i else diff["changes"]} for i, result in enumerate(results)])
    expect(page.locator(".change")).to_contain_text(expected)
    assert middle(page.locator(".change"))[1] < page.locator("svg").first.bounding_box()["y"]
    page.get_by_role("link", name="1 new cluster").click()
    expect(page.locator("section")).to_contain_text("No change beyond chance.")


def test_a_cluster_goes_by_its_examples_which_stay_text(command, page, show):
    rows = [
        {"lat": lat, "lon": 10 + i / 100, "note": note, "price": price}
        for lat, note, price, size in ((60, NASTY, 7, 9), (50, "late parcel", 3, 4))
        for i in range(size)
    ]
    flags = "--k=2 --metric=geo --keep-columns=note --measure-columns=price"
    show(command.results("kmeans", write_lines("rows.jsonl", rows), *flags.split()))
    first, second = cells(page, ".bars")
    assert (first[:2], first[4:]) == (["0", "9"], ["60", "10.04", "7"])
    assert first[3].startswith(NASTY)
    assert second[3].startswith("late parcel")
    expect(page.locator("img")).to_have_count(0)


def test_a_category_is_shown_by_its_shares(command, page, show):
    rows = [{"age": 20 + i % 3, "plan": NASTY if i % 4 else "basic"} for i in range(40)]
    show(command.results("kmeans", write_lines("rows.jsonl", rows), "--k=1", "--columns=age,plan"))
    assert page.locator(".bars th").all_text_contents() == ["cluster", "points", "", "plan", "age"]
    assert cells(page, ".bars")[0][3] == f"{NASTY} 75%basic 25%"


def test_a_map_has_land_and_colours_and_keeps_the_date_line_whole(command, page, show):
    places = [(-18, 178), (-16, -179), (-25, 134), (55, 60), (40, -100)]
    show([clustered_places(command, places, 0.3)])
    centers = page.locator(".center").all()
    assert abs(middle(centers[0])[0] - middle(centers[1])[0]) < 20
    for rank, center in enumerate(centers):
        own = page.locator(f".sampled[fill='{center.get_attribute('stroke')}']")
        expect(own).to_have_count(30 - rank)
    assert [is_on_land(center) for center in centers[1:]] == [False, True, True, True]
    expect(page.locator(".plot")).to_contain_text("GSHHG")


def is_on_land(center):
    return center.evaluate(
        """c => [...document.querySelectorAll(".land")].some(land =>
            land.isPointInFill(new DOMPoint(c.cx.baseVal.value, c.cy.baseVal.value)))"""
    )


def test_a_map_of_a_bay_has_its_shore_or_says_how_to_get_it(command, page, show, monkeypatch):
    city, bay, sea = (37.75, -122.44), (37.68, -122.28), (37.7, -122.7)
    result = clustered_places(command, [city, bay, sea], 0.002)
    show([result])
    assert [is_on_land(each) for each in page.locator(".center").all()] == [True, False, False]
    monkeypatch.setattr(land, "has_shorelines", lambda: False)
    show([result])
    expect(page.locator(".plot")).to_contain_text("install pointsketch[map]")
    expect(page.locator(".center")).to_have_count(3)


def test_places_a_short_way_apart_are_told_apart(command, page, show):
    longitudes = [-122.38, -122.41, -122.44]
    show([clustered_places(command, [(40.71, each) for each in longitudes], 0.001)])
    shown = [float(row[4]) for row in cells(page, ".bars")]
    assert shown == pytest.approx(longitudes, abs=0.002)


def test_a_phone_gets_whole_numbers_and_readable_charts(command, page, show):
    page.set_viewport_size({"width": 390, "height": 800})
    show(command.results("kmeans", *FLIGHTS))
    page.locator("summary").click()
    expect(page.locator(".listing tbody tr")).to_have_count(5)
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    heights = "all => all.map(each => each.getBoundingClientRect().height)"
    assert min(page.locator("svg text").evaluate_all(heights)) >= 10
    lines = """all => all.map(cell => {
        const range = new Range();
        range.selectNodeContents(cell);
        return range.getClientRects().length;
    })"""
    assert set(page.locator("td:not(:has(*)):not(:empty)").evaluate_all(lines)) == {1}
    rights = "all => all.map(each => each.getBoundingClientRect().right)"
    assert max(page.locator(".bars td").evaluate_all(rights)) < 390
    ticks = [each.bounding_box() for each in page.locator("svg").first.locator(".tick").all()]
    assert len(ticks) > 1
    assert all(a["x"] + a["width"] < b["x"] for a, b in pairwise(ticks))


def test_another_key_keeps_the_date(results, page, show):
    early = [on_day(results[0], day) for day in range(1, 7)]
    show(early + [on_day(results[0], day, key="b") for day in range(3, 9)])
    summary, picker = page.locator(".summary"), page.get_by_role("combobox")
    page.get_by_role("slider").fill("3")
    picker.select_option("b")
    expect(summary).to_contain_text("b, 2026-01-04 to")
    page.get_by_role("slider").fill("5")
    picker.select_option("a")
    expect(page.locator("section")).to_contain_text("no result for 2026-01-08")
    picker.select_option("b")
    expect(summary).to_contain_text("b, 2026-01-08 to")


def test_a_failure_an_early_pane_and_the_ninth_keys_warning_are_marked(results, page, show):
    failure = {"problem": "kmeans", "options": {"k": 2}, "count": -1, "status": "more deletes"}
    failure |= {name: results[0][name] for name in ("columns", "metric")}
    first = [on_day(failure if day == 3 else results[0], day) for day in range(1, 6)]
    first[-1] |= {"pane": "early", "pane_index": 0, "final": False}
    others = [on_day(results[key == "i"], 1, key=key) for key in "bcdefghi"]
    show(first + others)
    expect(page.locator(".failed")).to_contain_text("more deletes")
    expect(page.locator(".series").first.locator(".trend")).to_have_count(2)
    expect(page.locator(".death")).to_have_count(0)
    expect(page.locator("circle.early")).to_have_count(1)
    expect(page.locator(".summary")).to_contain_text("(so far) early")
    assert page.locator("option").all_text_contents()[-2:] == ["h", "i (!)"]
    page.locator(".doubt").click()
    expect(page.locator("p.warning")).to_have_text(f"Warning: {NASTY}")


def test_two_runs_with_one_k_are_both_shown(results, page, show):
    show(results + [result | {"count": 77} for result in results])
    assert page.locator("h2").all_text_contents() == ["kmeans (k = 2)", "kmeans (k = 2), run 2"]
    assert ["77 points" in each for each in page.locator(".summary").all_text_contents()] == [0, 1]


@pytest.mark.parametrize(
    "job",
    [
        "facility --opening-cost 50",
        "regress --target y --columns x",
        "kcenter --k 2 --outliers 2",
        "diameter",
        "choose-k --max-k 4",
        "kcenter --k 2 --group-column group --slack 0.2",
    ],
)
def test_the_page_has_every_figure_that_the_terminal_prints(command, page, show, job):
    points = blobs(60, 2)
    write_parquet("in.parquet", x=points[:, 0], y=points[:, 1], group=["a", "b"] * 30)
    problem, *flags = job.split()
    printed = command(problem, "in.parquet", "--columns", "x,y", *flags)
    show(command.results(problem, "in.parquet", "--columns", "x,y", *flags))
    figures = re.compile(r"-?\d+(?:[.,]\d+)*")
    shown = set(figures.findall(page.locator("section").inner_text()))
    assert len(set(figures.findall(printed))) > 4
    assert set(figures.findall(printed)) <= shown


def test_many_results_are_sorted_filtered_clicked_and_linked(results, page, show):
    bare = results[0] | {"preview": None}
    show(
        on_day(bare, day, key=f"store-{key}", count=100 * key + day)
        for key in range(1, 31)
        for day in range(1, 31)
    )
    assert page.locator("option").all_text_contents() == [f"store-{key}" for key in range(1, 31)]
    page.locator("summary").click()
    rows = page.locator(".listing tbody tr")
    expect(rows).to_have_count(900)
    expect(rows.nth(30)).to_contain_text("store-2")
    page.get_by_role("button", name="points").dblclick()
    expect(rows.first).to_contain_text("3,030")
    page.get_by_label("filter").fill("store-17 01-2")
    expect(rows).to_have_count(10)
    rows.nth(1).locator("td").nth(2).click()
    chosen = "store-17, 2026-01-28 to 2026-01-29: 1,728 points"
    expect(page.locator(".summary")).to_contain_text(chosen)
    expect(page.locator(".summary")).to_be_in_viewport()
    page.reload()
    expect(page.locator(".summary")).to_contain_text(chosen)


def test_news_moves_nothing_that_the_reader_has_chosen_or_holds(results, page, tmp_path):
    path, days = tmp_path / "live.jsonl", (on_day(results[0], day) for day in range(1, 9))
    append(path, next(days), next(days))
    summary, slider = page.locator(".summary"), page.get_by_role("slider")

    def add_a_day():
        """Return once the page has had the news, which it has when it asks again."""
        with page.expect_response(lambda response: response.status == 200):
            append(path, next(days))
        page.wait_for_event("request")

    with served(tmp_path, page):
        page.locator("summary").click()
        slider.press("Home")
        slider.press("End")
        add_a_day()
        expect(page.locator(".listing tbody tr")).to_have_count(3)
        expect(summary).to_contain_text("2026-01-02 to")
        expect(slider).to_be_focused()

        slider.hover()
        page.mouse.down()
        add_a_day()
        assert slider.get_attribute("max") == "2"
        page.mouse.move(slider.bounding_box()["x"], middle(slider)[1])
        expect(summary).to_contain_text("2026-01-01 to")
        page.mouse.up()
        expect(slider).to_have_attribute("max", "3")

        page.get_by_role("combobox").click()
        add_a_day()
        expect(page.locator("select:open")).to_be_focused()
        page.keyboard.press("Escape")
        page.get_by_label("Follow the newest").check()
        expect(summary).to_contain_text("2026-01-05 to")


def test_the_served_page_follows_a_file_that_grows_or_is_replaced(results, page, tmp_path):
    lines = [json.dumps(result) + "\n" for result in results]
    with served(tmp_path, page) as server:
        expect(page.locator("#note")).to_contain_text("Waiting for live.jsonl")
        with open(tmp_path / "live.jsonl", "w", buffering=1) as file:
            file.write(lines[0] + lines[1] + lines[2][:50])
            expect(page.locator(".summary")).to_contain_text("12 points")
            file.write(lines[2][50:])
            expect(page.locator(".summary")).to_contain_text("13 points")
        (tmp_path / "live.jsonl").write_text(lines[3] + "not a result\n")
        expect(page.locator("#note")).to_contain_text("row 2 is not a pointsketch result")
        expect(page.locator(".summary")).to_contain_text("11 points")

        stranger = HTTPConnection(HOST, urlsplit(page.url).port, timeout=PATIENCE)
        stranger.request("GET", "/data", headers={"Host": "elsewhere.invalid"})
        assert stranger.getresponse().status == 403
        server.process.terminate()
        assert server.wait() == 0
    expect(page.locator("#note")).to_contain_text("no longer updates")


def test_a_live_jobs_early_and_late_panes_and_merged_sessions_reach_the_page(page, tmp_path):
    now, output = int(time.time()), tmp_path / "page" / "live.jsonl"
    flags = "--k=1 --columns=x --bounds=0:9 --time-column=t --session-gap=1h --early=1s --settle=0"
    summary, points = page.locator(".summary"), page.locator(".listing tbody td:nth-child(2)")
    with pubsub_server(), served(output.parent, page):
        topic, subscription = channel("sessions")

        def send(*minutes_ago):
            rows = ({"t": now - 60 * minutes, "x": minutes % 7} for minutes in minutes_ago)
            publish(topic, [("\n".join(map(json.dumps, rows)).encode(), {})])

        words = *flags.split(), "--allowed-lateness=1d", "--output", output
        with LiveJob(tmp_path, "kmeans", subscription, *words):
            send(300, 210, 0)
            page.get_by_text("All 3 results").click()
            expect(summary).to_contain_text("early: the window has not ended")
            page.get_by_role("slider").fill("1")
            expect(summary).to_contain_text("1 point,")
            send(210)
            expect(summary).to_contain_text(re.compile("2 points,.*with late rows"))
            expect(points).to_have_text(["1", "2", "1"])
            send(255)
            expect(points).to_have_text(["4", "1"])
            expect(summary).to_contain_text("4 points,")
    expect(page.locator("section")).to_have_count(1)
    assert {result["pane"] for result in read_lines(output)} >= {"early", "on_time", "late"}
