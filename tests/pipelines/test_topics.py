"""Kept columns, warm starts and files of centers, in the command and in the transforms."""

import json
from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import window

from pointsketch.pipelines.results.reading import read_answers
from pointsketch.sketches import CoresetSketch, Grid
from pointsketch.transforms import CenterRows, KMeans, KMeansFn, Query, Sketches
from tests.scripts import play, row, sent
from tests.support import local_pipeline, write_lines

ROWS = [
    {"id": 1, "x": 10, "text": "=sum(A1)\x1b[2J", "ms": 5, "op": "insert"},
    {"id": 2, "x": 12, "text": "€" * 30, "ms": None, "op": "insert"},
    {"id": 3, "x": 11, "text": "gone", "ms": 900, "op": "insert"},
    {"id": 4, "x": 90, "text": None, "ms": 7, "op": "insert"},
    {"id": 3, "x": 11, "text": "gone", "ms": 900, "op": "delete"},
]
EXAMPLES = [
    [{"id": "1", "text": "=sum(A1)\x1b[2J"}, {"id": "2", "text": "€" * 21}],
    [{"id": "4", "text": None}],
]
KEPT = "--k 2 --op-column op --keep-columns id,text --measure-columns ms".split()


def by_id(examples):
    return [sorted(rows, key=lambda row: row["id"]) for rows in examples]


@pytest.mark.parametrize("ending", ["jsonl", "csv", "parquet", "avro"])
def test_examples_are_live_rows_and_are_read_back_from_any_format(ending, command):
    command("kmeans", write_lines("in.jsonl", ROWS), *KEPT, "--output", f"out.{ending}")
    (answer,) = read_answers(f"out.{ending}")
    assert by_id(answer.result.examples) == EXAMPLES
    assert answer.result.means == {"ms": [5, 7]}


def test_kept_text_stays_text_on_the_terminal_and_in_a_spreadsheet(command):
    printed = command("kmeans", write_lines("in.jsonl", ROWS), *KEPT, "--centers", "c.csv")
    assert "=sum(A1)\\x1b[2J" in printed
    assert "mean ms" in printed
    cells = pd.read_csv("c.csv", dtype=str)
    assert by_id(map(json.loads, cells["examples"])) == EXAMPLES
    assert list(cells["mean_ms"]) == ["5.0", "7.0"]


def test_a_delete_by_primary_key_needs_no_kept_values_and_any_other_does(command):
    path = write_lines("in.jsonl", [*ROWS[:4], {"id": 3, "x": 11, "op": "delete"}])
    assert by_id(command.result("kmeans", path, *KEPT, "--primary-key=id")["examples"]) == EXAMPLES
    doubted = command.result("kmeans", path, *KEPT)
    assert "kept" in " ".join([doubted["status"], *doubted["warnings"]])


def test_a_saved_spec_brings_its_kept_columns(command):
    command("kmeans", write_lines("in.jsonl", ROWS), *KEPT, "--save-sketch=a.sketch")
    again = command.result("kmeans", "in.jsonl", "--k=2", "--op-column=op", "--like=a.sketch")
    assert by_id(again["examples"]) == EXAMPLES
    assert "keeps id, text" in command.error(
        "kmeans", "in.jsonl", "--k=2", "--like=a.sketch", "--keep-columns=id"
    )
    assert "kmeans" in command.error("diameter", "in.jsonl", "--keep-columns=id")


@pytest.mark.parametrize("driver", ["local", "beam"])
@pytest.mark.parametrize("key", [None, "id"])
def test_a_live_job_keeps_rows(driver, key, command):
    script = [sent(1 + i, each | {"t": 1}) for i, each in enumerate(ROWS)]
    settings = {"keep_columns": "id,text", "measure_columns": "ms", "op_column": "op"}
    problems = [{"name": "kmeans", "k": 2}]
    results, _ = play(driver, script, problems=problems, primary_key=key, **settings)
    assert by_id(results[-1]["examples"]) == EXAMPLES


def test_the_transforms_keep_rows():
    roles = {"op_column": "op", "keep_columns": ["id", "text"], "measure_columns": "ms"}
    assert by_id(KMeansFn(Grid(0, 99), 2, **roles).apply(ROWS).examples) == EXAMPLES
    with local_pipeline() as pipeline:
        centers = pipeline | beam.Create(ROWS) | KMeans.Globally(k=2, **roles) | CenterRows()
        found = centers | beam.Map(lambda center: (len(center.examples), *center.means))
        assert_that(found, equal_to([(2, 5), (1, 7)]))


# The corners of a square can be paired in two ways. On each day the other is a little better.
SQUARES = [[(0, 0), (0, 1000), (side, 0), (side, 1000)] for side in (1001, 999.5, 1001)]


def pairings(centers):
    """For each day, whether its centers lie side by side."""
    return [bool(abs(a[0] - b[0]) > 500) for a, b in centers]


def test_a_warm_start_keeps_a_clustering_that_is_nearly_as_good(command):
    rows = [{"t": 10 * day, "x": x, "y": y} for day, own in enumerate(SQUARES) for x, y in own]
    job = "--k 2 --time-column t --window 10s".split()

    def found(path, *flags):
        return pairings(
            result["centers"] for result in command.results("kmeans", path, *job, *flags)
        )

    assert found(write_lines("in.jsonl", rows)) == [True, False, True]
    assert found("in.jsonl", "--warm-start", "--sketch-table=table") == [True] * 3
    table = command.results("kmeans", "table", "--k=2", "--window=10s", "--warm-start")
    assert pairings(result["centers"] for result in table) == [True] * 3
    write_lines("first.jsonl", table[:1])
    assert found(
        write_lines("rest.jsonl", rows[4:8]), "--warm-start", "--ids-from=first.jsonl"
    ) == [True]


@pytest.mark.parametrize("driver", ["local", "beam"])
def test_a_warm_start_goes_on_in_a_stream_and_across_restarts(driver, command):
    script = [
        sent(10 * d + 1, [row(10 * d, x, y=y) for x, y in own]) for d, own in enumerate(SQUARES)
    ]
    settings = {"columns": "x,y", "bounds": "0:1001", "problems": [{"name": "kmeans", "k": 2}]}
    results, _ = play(driver, script, warm_start=True, **settings)
    assert set(pairings(result["centers"] for result in results)) == {True}


def test_query_takes_a_warm_start():
    with local_pipeline() as pipeline:
        days = pipeline | beam.Create(enumerate(SQUARES))
        stamped = days | beam.MapTuple(lambda day, own: window.TimestampedValue(np.array(own), day))
        sketches = (
            stamped
            | beam.WindowInto(window.FixedWindows(1))
            | Sketches.Globally(CoresetSketch(Grid([0, 0], 1001)))
        )
        results = sketches | Query("kmeans", k=2, warm_start=True)
        assert_that(results | beam.Map(lambda r: pairings([r.centers])[0]), equal_to([True] * 3))


def test_centers_go_to_each_format(command):
    places = [{"lon": 151, "lat": -33, "k": "a"}] * 2 + [{"lon": 10, "lat": 60, "k": "a"}]
    job = "kmeans", write_lines("in.jsonl", places), "--k=2", "--metric=geo", "--key-column=k"
    for name in "c.geojson", "c.npy":
        command(*job, "--centers", name)
    first = json.loads(Path("c.geojson").read_text())["features"][0]
    assert first["geometry"]["coordinates"] == pytest.approx([151, -33], abs=1e-3)
    assert first["properties"] == {"key": "a", "label": 0, "cluster_id": 0, "size": 2}
    assert np.load("c.npy") == pytest.approx(np.array([[-33, 151], [60, 10]]), abs=1e-3)
    vectors = write_lines("v.jsonl", [{"size": [1, 2]}, {"size": [3, 4]}])
    command("kmeans", vectors, "--k=1", "--centers=c.parquet")
    (center,) = pd.read_parquet("c.parquet").to_dict("records")
    assert (list(center["size"]), center["center_size"]) == ([2, 3], 2)
    assert "--metric geo" in command.error("kmeans", vectors, "--k=1", "--centers=c.geojson")
    assert "no centers" in command.error("f2", vectors, "--centers=c.csv")


def test_the_short_help_fits_one_screen(command):
    with pytest.raises(SystemExit):
        command("kmeans", "-h")
    lines = command.capsys.readouterr().out.splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 100
    assert any(line.startswith("example: pointsketch kmeans") for line in lines)


def test_a_kept_text_that_an_update_leaves_out_stays(command):
    rows = [
        ("c", {"id": 1, "x": 1.5, "note": "a long text"}),
        ("u", {"id": 1, "x": 2.5, "note": "__debezium_unavailable_value"}),
    ]
    events = [
        {"op": op, "before": None, "after": after, "source": {"lsn": lsn, "ts_ms": lsn}}
        for lsn, (op, after) in enumerate(rows, 1)
    ]
    flags = "--format=debezium --primary-key=id --columns=x --k=1 --keep-columns=note".split()
    result = command.result("kmeans", write_lines("feed.jsonl", events), *flags)
    assert (result["centers"], result["examples"]) == ([[2.5]], [[{"note": "a long text"}]])
