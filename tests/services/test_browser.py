"""The report in headless Chromium, as a file and as a live page."""

import json
import re
import shutil
from http.client import HTTPConnection

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.services.live import LiveJob
from tests.services.processes import HOST, PATIENCE
from tests.support import write_lines

NASTY = '</script><img src=x onerror="alert(1)">'
SIZES = [{10: 9, 50: 5}, {10: 4, 50: 8}, {90: 6, 50: 7}, {90: 9, 50: 2}]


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


def test_the_page_shows_lives_births_deaths_and_warnings(command, results, page, tmp_path):
    command("report", write_lines("results.jsonl", results))
    page.goto((tmp_path / "report.html").as_uri())
    clusters = page.locator("g.cluster")
    expect(clusters).to_have_count(3)
    assert len({cluster.get_attribute("stroke") for cluster in clusters.all()}) == 3
    assert page.locator(".birth").all_text_contents() == [
        "birth of cluster 2: 1970-01-01 11:00 to 1970-01-01 12:00"
    ]
    expect(page.locator("g.cluster[data-id='0'] .death")).to_have_count(1)
    expect(page.locator(".death")).to_have_count(1)
    expect(page.locator(".doubt")).to_have_count(1)
    page.get_by_label("window").fill("1")
    expect(page.locator("p.warning").last).to_have_text(f"Warning: {NASTY}")
    assert page.locator(".bars td:first-child").all_text_contents() == ["1", "0"]
    expect(page.locator("img")).to_have_count(0)


def test_a_cluster_goes_by_its_examples_which_stay_text(command, page, tmp_path):
    rows = [
        {"lat": lat, "lon": 10 + i / 100, "note": note, "price": price}
        for lat, note, price, size in ((60, NASTY, 7, 9), (50, "late parcel", 3, 4))
        for i in range(size)
    ]
    flags = "--k=2 --metric=geo --keep-columns=note --measure-columns=price --output=out.jsonl"
    command("kmeans", write_lines("rows.jsonl", rows), *flags.split())
    command("report", "out.jsonl")
    page.goto((tmp_path / "report.html").as_uri())
    first, second = (
        row.locator("td").all_text_contents() for row in page.locator(".bars tr").all()[1:]
    )
    assert (first[:2], first[3:6]) == (["0", "9"], ["60", "10.04", "7"])
    assert first[6].startswith(NASTY)
    assert second[6].startswith("late parcel")
    expect(page.locator("img")).to_have_count(0)
    expect(page.locator(".plot circle.center")).to_have_count(2)
    expect(page.locator(".plot")).to_contain_text("°N")


def test_the_served_page_follows_the_file_and_keeps_the_readers_choice(results, page, tmp_path):
    lines = [json.dumps(result) + "\n" for result in results]
    words = "report", "live.jsonl", "--follow"
    with LiveJob(tmp_path, *words, ready="Ctrl-C") as server:
        address, port = re.search(r"http://127.0.0.1:(\d+)/", server.told()).group(0, 1)
        page.goto(address)
        expect(page.locator("#note")).to_contain_text("Waiting for live.jsonl")
        with open(tmp_path / "live.jsonl", "w", buffering=1) as file:
            file.write(lines[0] + lines[1] + lines[2][:50])
            expect(page.locator(".summary")).to_contain_text("12 points")
            file.write(lines[2][50:])
            expect(page.locator(".summary")).to_contain_text("13 points")
            page.get_by_label("window").fill("0")
            file.write(lines[3])
            expect(page.locator("summary")).to_have_text("All 4 results")
            expect(page.locator(".summary")).to_contain_text("14 points")
        (tmp_path / "live.jsonl").write_text(lines[3] + "not a result\n")
        expect(page.locator("#note")).to_contain_text("row 2 is not a pointsketch result")
        expect(page.locator(".summary")).to_contain_text("11 points")

        stranger = HTTPConnection(HOST, int(port), timeout=PATIENCE)
        stranger.request("GET", "/data", headers={"Host": "elsewhere.invalid"})
        assert stranger.getresponse().status == 403
        server.process.terminate()
        assert server.wait() == 0
    expect(page.locator("#note")).to_contain_text("no longer updates")
