"""The command on data that could ruin an answer: it cures what it can, and warns of the rest."""

import csv
import tomllib
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from pointsketch.pipelines.runtime.runners import Runner
from pointsketch.sketches import Grid, KCenterSketch, Sketch
from tests.support import blobs, read_lines, spans, write_parquet

POINTS = blobs(300, 2)
KMEANS = "--k", 8, "--columns", "x,y", "--weight-column", "w"
ON_A_GRID = *KMEANS, "--improving"
"""Of the sketches for k-means, only this one has its grid chosen by a first pass."""


def with_extreme(name, value, weights, **others):
    """The points, and then one far row for each of `weights`."""
    rows = np.vstack([POINTS, *[[value, 0.5]] * len(weights)])
    weights = [1] * len(POINTS) + weights
    return write_parquet(name, x=rows[:, 0], y=rows[:, 1], w=weights, **others)


def assert_right(result):
    assert (result["exact"], result["warnings"]) == (True, [])
    cost = np.square(spans(POINTS, result["centers"])).sum()
    assert result["estimate"] == pytest.approx(cost, rel=1e-3)
    assert cost < 3 * len(POINTS)


@pytest.mark.parametrize("value", [1e5, -1e30])
def test_a_deleted_extreme_leaves_the_sketch_of_the_other_rows(command, value):
    rows = with_extreme("a.parquet", value, [2, -1, -1])
    result = command.result("kmeans", rows, *KMEANS, "--save-sketch", "a.sketch")
    assert_right(result)
    assert result["rows"] == {"read": 303, "deleted": 2, "rejected": 0}
    command("kcenter", rows, *KMEANS, "--save-sketch", "b.sketch")
    assert Sketch.load("b.sketch").grid.upper == Grid.covering(POINTS).upper


def test_the_grid_depends_on_neither_order_nor_sharding(command, monkeypatch):
    rows = with_extreme("a.parquet", 1e12, [1, -1])
    command("kcenter", rows, *KMEANS, "--save-sketch", "a.sketch")
    table = pq.read_table(rows).take(np.random.default_rng(0).permutation(302))
    for start in 0, 151:
        pq.write_table(table.slice(start, 151), f"part{start}.parquet")
    monkeypatch.setattr(Runner, "threads", 0)  # as on a cluster
    command("kcenter", "part*.parquet", *KMEANS, "--save-sketch", "b.sketch")
    assert Path("a.sketch").read_bytes() == Path("b.sketch").read_bytes()


def test_an_extreme_that_is_deleted_under_another_key_stays_in_bounds(command):
    rows = with_extreme("a.parquet", 1e6, [1, -1], key=["a"] * 301 + ["b"])
    first = command.results("diameter", rows, *KMEANS[2:], "--key-column", "key")[0]
    assert first["estimate"] == pytest.approx(1e6, rel=1e-4)


@pytest.mark.parametrize(("flags", "value"), [(ON_A_GRID, -9_999_999), (KMEANS, -1e30)])
def test_a_live_sentinel_leaves_the_other_rows_their_digits(command, flags, value):
    result = command.result("kmeans", with_extreme("a.parquet", value, [1]), *flags)
    assert_right(result)
    assert min(center[0] for center in result["centers"]) == pytest.approx(value)


def test_a_ruined_answer_carries_its_warning_into_every_output(command):
    rows = with_extreme("a.parquet", 1e18, [1])
    table = command("kmeans", rows, *ON_A_GRID)
    assert "warning: the grid is too coarse" in table
    assert "exact" not in table
    for name in "r.jsonl", "r.parquet", "r.csv":
        command("kmeans", rows, *ON_A_GRID, "--output", name)
    (written,) = read_lines("r.jsonl")
    assert (written["exact"], written["sample_size"]) == (False, 2)
    assert pq.read_table("r.parquet")["warnings"].to_pylist() == [written["warnings"]]
    assert "too coarse" in next(csv.DictReader(Path("r.csv").read_text().splitlines()))["warnings"]
    command("report", "r.parquet", "--output", "r.html")
    assert "too coarse" in Path("r.html").read_text()


def test_the_advice_on_an_enormous_value_works(command):
    rows = with_extreme("a.parquet", 1e18, [1])
    command("kmeans", rows, *ON_A_GRID)
    (bounds,) = (word for word in command.err.split() if word.startswith("--bounds="))
    assert_right(command.result("kmeans", rows, *ON_A_GRID, bounds, "--dead-letter", "bad.jsonl"))
    assert len(read_lines("bad.jsonl")) == 1


def test_memory_follows_k_only_when_the_first_pass_chooses_the_spec(command):
    rows, many = with_extreme("a.parquet", 0, []), ("--k", 5000, "--columns", "x,y")
    command("kcenter", rows, *many, "--save-sketch", "chosen.sketch")
    command("kcenter", rows, *many, "--bounds=-50:50", "--save-sketch", "stated.sketch")
    chosen, stated = Sketch.load("chosen.sketch"), Sketch.load("stated.sketch")
    assert stated.empty() == KCenterSketch(stated.grid, k=5000)
    memory = tomllib.loads(command("init", rows, *many, "--problem", "kcenter"))["memory"]
    assert chosen.empty() == KCenterSketch(chosen.grid, k=5000, memory=int(memory[:-2]) * 10**6)


def test_assign_lets_rows_beyond_the_reach_open_their_own_facilities(command):
    points = (100 * np.random.default_rng(0).random((3000, 2))).repeat(2, axis=0)
    rows = write_parquet("a.parquet", x=points[:, 0], y=points[:, 1])
    command("facility", rows, "--opening-cost", 3, "--memory", "400KB", "--output", "r.jsonl")
    audit = command.result("assign", "r.jsonl", rows, "--output", "labels.jsonl")
    (plan,) = read_lines("r.jsonl")
    distances = spans(points, plan["centers"])
    alone = distances > plan["reach"]
    assert alone.any()
    assert [row["label"] < 0 for row in read_lines("labels.jsonl")] == alone.tolist()
    opened = len(plan["centers"]) + alone.sum() / 2
    assert audit["count"] == len(points)
    assert audit["cost"] == pytest.approx(3 * opened + distances[~alone].sum())
