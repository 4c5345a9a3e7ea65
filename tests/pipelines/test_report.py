import json
import re
from html.parser import HTMLParser
from pathlib import Path

import pytest

from pointsketch.pipelines.formats import writers
from pointsketch.pipelines.report.contents import Contents
from tests.support import blobs, write_lines, write_parquet

NASTY = '</script><img src=x onerror="alert(1)"><!--'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.scripts = [], []
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.tags and self.tags[-1][0] == "script" and data.strip():
            self.scripts.append(data)


def test_the_page_holds_the_results_as_text_and_loads_nothing(command):
    points = blobs(900, 2)
    write_parquet(
        "in.parquet", **{NASTY: points[:, 0], "y": points[:, 1]}, key=[NASTY, "b", "c"] * 300
    )
    results = command.results(
        "kmeans", "in.parquet", "--k", 3, "--key-column", "key", "--output", "r.jsonl"
    )
    command("report", "r.jsonl", "--output", "page.html")
    page = Page("page.html")
    assert not [
        tag for tag, attributes in page.tags if attributes.keys() & {"src", "href", "onerror"}
    ]
    assert "connect-src 'none'" in Path("page.html").read_text()
    data, script = page.scripts
    assert not re.search(r"innerHTML|insertAdjacentHTML", script)
    shown = json.loads(data)["problems"][0]["results"]
    assert [(r["key"], r["estimate"], r["preview"]["axes"]) for r in shown] == [
        (r["key"], r["estimate"], [NASTY, "y"]) for r in results
    ]
    assert json.loads(data)["rows"] == {"read": 900, "deleted": 0, "rejected": 0}


def hours(start, end, count, pane=None, read=None):
    """A result for the window between two hours of a day."""
    record = {"problem": "f2", "count": count, "estimate": 1.0, "pane_index": pane}
    record["window_start"], record["window_end"] = (f"2026-01-01T0{h}:00:00Z" for h in (start, end))
    return record | {"rows": read and {"read": read}}


@pytest.mark.parametrize(
    ("records", "counts"),
    [
        ([hours(1, 2, 5, read=5), hours(0, 1, 6, read=6)], [[6, 5]]),
        ([hours(0, 2, 5), hours(1, 3, 6)], [[5, 6]]),
        ([hours(0, 2, 5), hours(0, 1, 2), hours(1, 2, 3)], [[5], [2, 3]]),
        ([hours(1, 2, 5, read=5), hours(0, 1, 3, read=7), hours(1, 2, 4, read=7)], [[5], [3, 4]]),
        ([hours(0, 1, 5, 0), hours(0, 1, 6, 1), hours(0, 1, 5, 0)], [[6]]),
        ([hours(0, 1, 5, 0), hours(2, 3, 1, 0), hours(0, 3, 7, 0), hours(2, 3, 1, 0)], [[7]]),
        ([hours(0, 1, 5, 0), hours(0, 1, 9, 0)], [[5], [9]]),
    ],
    ids=["daily", "sliding", "finer", "longer", "redelivered", "merged", "live again"],
)
def test_results_are_sorted_into_the_runs_that_made_them(records, counts, tmp_path):
    runs = Contents.read(write_lines(f"{tmp_path}/r.jsonl", records)).as_dict()["problems"]
    assert [[result["count"] for result in run["results"]] for run in runs] == counts


@pytest.mark.parametrize("name", ["r.jsonl", "r.csv", "r.parquet", "r.avro"])
def test_changes_reach_the_page_from_every_format(name, tmp_path):
    change = {"kind": "appeared", "center": [8.0], "examples": [[8.0]], "rows": [{"note": "new"}]}
    change |= {"size_before": [0.0] * 3, "size_after": [4.0] * 3}
    records = [hours(0, 1, 5) | {"changes": []}, hours(1, 2, 9) | {"changes": [change]}]
    writers.write(f"{tmp_path}/{name}", records)
    (run,) = Contents.read(f"{tmp_path}/{name}").as_dict()["problems"]
    shown = [[(c["kind"], c["rows"]) for c in result["changes"]] for result in run["results"]]
    assert shown == [[], [("appeared", [{"note": "new"}])]]


def test_a_broken_comparison_is_refused(command):
    broken = {"count_before": 1, "count_after": 2, "status": "ok", "changes": [{"kind": "grew"}]}
    assert "row 1 is not" in command.error("report", write_lines("diff.jsonl", [broken]))


def test_the_terminal_tells_nearby_places_apart(command):
    places = [(40.71, -122.38), (40.71, -122.41), (40.71, -122.44), (-33.87, 151.21)]
    rows = write_lines("places.jsonl", [{"lat": lat, "lon": lon} for lat, lon in places])
    lines = command("kmeans", rows, "--k", 4, "--metric", "geo").splitlines()[-4:]
    assert {tuple(map(float, line.split()[-2:])) for line in lines} == set(places)
