"""What `assign` adds to rows, and the commands' answers for F2's changes and for weighted fits."""

from datetime import date

import numpy as np
import pyarrow.parquet as pq
import pytest

from tests.support import read_lines, write_parquet


@pytest.mark.parametrize("by_key", [[], ["--primary-key", "id"]])
def test_the_users_columns_are_written_with_ids_that_outlast_a_window(command, by_key):
    own = {"id": range(6), "label": ["=a", "é", None, "d", "e", "f"], "on": [date(2024, 5, 1)] * 6}
    path = write_parquet("in.parquet", **own, t=[0, 0, 0, 9, 9, 9], x=[0, 1, 90, 0, 90, 91])
    windows = "--time-column", "t", "--window", "5s"
    command("kmeans", path, "--k", 2, *windows, *by_key, "--output", "out.jsonl")
    command(
        "assign", "out.jsonl", path, "--keep-columns", "id,label,on", "--output", "rows.parquet"
    )
    rows = pq.read_table("rows.parquet").to_pydict()
    assert (rows["id"], rows["label"], rows["on"][0]) == ([*range(6)], own["label"], "2024-05-01")
    assert rows["assigned_label"] == [0, 0, 1, 1, 0, 0]
    assert rows["cluster_id"] == [0, 0, 1, 0, 1, 1]
    assert "x" not in rows


def test_outliers_are_marked_and_count_in_no_size(command):
    path = write_parquet("in.parquet", x=[0, 2, 500, 900, 700, 700], w=[5, 5, 1, 2, 1, -1])
    flags = "--k", 1, "--outliers", 3, "--weight-column", "w"
    command("kcenter", path, *flags, "--output", "out.jsonl")
    result = command.result("assign", "out.jsonl", path, "--output", "rows.jsonl")
    assert (result["count"], result["sizes"]) == (13, [10])
    assert result["estimate"] == pytest.approx(1, rel=0.05)
    assert [row["outlier"] for row in read_lines("rows.jsonl")] == [False] * 2 + [True] * 4


def test_a_weighted_fit_predicts_with_and_without_the_target(command):
    random = np.random.default_rng(0)
    x, y, weights = random.normal(size=50), random.normal(size=50), random.uniform(0, 3, 50)
    path = write_parquet("in.parquet", x=x, y=y, w=weights)
    command("regress", path, "--target", "y", "--weight-column", "w", "--output", "out.jsonl")
    line = np.polyfit(x, y, 1, w=np.sqrt(weights))
    result = command.result("assign", "out.jsonl", path)
    assert result["estimate"] ** 2 == pytest.approx(weights @ (y - np.polyval(line, x)) ** 2)
    assert "warning" not in command.err
    command("assign", "out.jsonl", write_parquet("new.parquet", x=[7.0]), "--output", "rows.jsonl")
    assert read_lines("rows.jsonl")[0]["prediction"] == pytest.approx(np.polyval(line, 7))


def test_diff_of_f2_is_the_squared_distance_between_counts(command):
    for name, items in ("a", "xxxyz"), ("b", "xww"):
        command("f2", write_parquet("in.parquet", v=[*items]), "--save-sketch", f"{name}.sketch")
    assert command.result("diff", "a.sketch", "b.sketch")["estimate"] == 4 + 1 + 1 + 4
    assert command("diff", "a.sketch", "a.sketch").endswith("add up to 0\n")
