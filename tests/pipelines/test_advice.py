"""Each test meets an error or a warning, does what it says, and checks the answer."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.support import read_lines, write_lines, write_parquet

MEAN = "kmeans", "--k", 1
DAYS = "--time-column", "t", "--window", "1d"


def advised(command, pattern):
    """The words of the last command's messages that match, as arguments."""
    found = re.search(pattern, command.err)
    assert found, command.err
    return shlex.split(found[0])


@pytest.mark.parametrize(
    ("text", "flags", "advice", "remedy", "mean"),
    [
        ("x;y\n1,500;1\n2,500;3\n", "", "give --decimal", "--decimal ,", [2, 2]),
        ("0,1\n2,3\n", "", "give --header yes or --header no", "--header no", [1, 2]),
        ("1 234\n3 456\n", "", "give --delimiter ' '", "--delimiter ' '", [2, 345]),
        ("x\n1\nmany\n3\n", "", "give --dead-letter", "--dead-letter bad.jsonl", [2]),
        ("x\n1\n30\n", "--bounds 0:9", "widen --bounds", "--bounds 0:99", [15.5]),
        ("x,op\n1,+\n3,+\n3,-\n", "", "give --op-column op", "--op-column op", [1]),
        ("id,x,op\n1,1,I\n1,3,U\n", "--op-column op", "--primary-key", "--primary-key id", [3]),
        ("id,x,op\n1,1,+I\n1,3,+U\n", "--op-column op", "--primary-key", "--primary-key id", [3]),
        (
            "t,x\n03/04/2024,1\n",
            "--time-column t --window 1d",
            "give --time-format, such as %d/%m/%Y",
            "--time-format %d/%m/%Y",
            [1],
        ),
        (
            "t,x\n20000000000,1\n",
            "--time-column t --window 1d",
            "give --time-unit",
            "--time-unit ms",
            [1],
        ),
        (
            "id,x,is_deleted\n1,1,0\n2,3,0\n3,50,1\n",
            "",
            "give --op-column is_deleted --primary-key id",
            "--op-column is_deleted --primary-key id",
            [2],
        ),
        (
            "id,x,deleted_at\n1,1,\n2,7,\n2,7,2024-05-01\n3,9,2024-05-02\n4,3,0000-00-00\n",
            "",
            "give --op-column deleted_at --primary-key id",
            "--op-column deleted_at --primary-key id",
            [2],
        ),
    ],
)
def test_the_flag_that_a_message_names_gives_the_right_mean(
    command, text, flags, advice, remedy, mean
):
    Path("in.csv").write_text(text)
    command.status(*MEAN, "in.csv", *shlex.split(flags))
    assert advice in command.err
    others = "" if flags.split()[:1] == remedy.split()[:1] else flags
    result = command.result(*MEAN, "in.csv", *shlex.split(f"{others} {remedy}"))
    assert result["centers"] == [pytest.approx(mean, rel=1e-5)]
    assert "warning" not in command.err


def test_the_scale_that_is_offered_brings_back_a_column_that_was_rounded_away(command):
    random = np.random.default_rng(0)
    columns = {"a": random.uniform(0, 9e6, 99), "b": random.uniform(0, 9e6, 99)}
    path = write_parquet("in.parquet", **columns, rate=(rates := random.uniform(0, 0.1, 99)))
    assert command.result(*MEAN, path)["centers"][0][2] == pytest.approx(rates.mean())
    on_a_grid = *MEAN, path, "--bounds=0:9e6,0:9e6,0:1", "--save-sketch", "a.sketch"
    command(*on_a_grid)
    assert "rounds away the values of 'rate'" in command.err
    result = command.result(*on_a_grid, *advised(command, r"--scale \S+"))
    assert result["centers"][0][2] == pytest.approx(rates.mean(), rel=1e-4)
    assert "warning" not in command.err


def test_a_count_that_drowns_a_vector_of_many_columns_is_named(command):
    vectors = {f"e{j}": 0.25 + np.resize([0.1, -0.1], 30) * (-1) ** j for j in range(16)}
    path = write_parquet("in.parquet", tokens=np.arange(30) + 50, **vectors)
    command(*MEAN, path, "--metric", "cosine")
    assert "the values of 'tokens' are far larger" in command.err
    result = command.result(*MEAN, path, "--metric", "cosine", "--columns", ",".join(vectors))
    assert result["centers"] == [pytest.approx([0.25] * 16, rel=1e-3)]
    assert "warning" not in command.err


def test_fractional_weights_count_as_their_whole_multiples_do(command):
    path = write_parquet("in.parquet", x=[0.0, 10.0], w=[1, 0.25], cents=[100, 25])
    flags = *MEAN, path, "--columns", "x", "--weight-column"
    assert command.result(*flags, "w")["centers"] == [[2]]
    assert command.result(*flags, "cents")["centers"] == [[2]]


def test_a_text_predictor_becomes_a_key(command):
    x, shops = np.arange(8.0), np.resize(["east", "west"], 8)
    path = write_parquet("in.parquet", x=x, shop=shops, y=np.where(shops == "east", 2, 5) * x)
    command.error("regress", path, "--target", "y", "--columns", "x,shop")
    key = advised(command, r"--key-column \w+")
    fits = command.results("regress", path, "--target", "y", "--columns", "x", *key)
    assert [fit["coefficients"] for fit in fits] == [[0, 2], [0, 5]]


def test_a_window_that_deletes_older_rows_is_told_to_keep_totals(command):
    random = np.random.default_rng(0)
    rows = [
        {"id": i, "t": 86_400 * (i // 30), "x": x, "y": x + random.normal(), "op": "insert"}
        for i, x in enumerate(random.normal(size=60))
    ]
    flags = "regress", "in.jsonl", "--target", "y", "--op-column", "op", *DAYS
    write_lines("in.jsonl", [*rows, rows[0] | {"op": "delete"}])
    command(*flags)
    assert "warning" not in command.err
    write_lines("in.jsonl", [*rows, rows[0] | {"op": "delete", "t": 86_400}])
    command(*flags)
    assert "use --cumulative or --primary-key" in command.err
    for remedy, live in (["--cumulative"], rows[1:]), (["--primary-key", "id"], rows[30:]):
        line = np.polyfit([row["x"] for row in live], [row["y"] for row in live], 1)
        assert command.results(*flags, *remedy)[1]["coefficients"] == pytest.approx(line[::-1])
        assert "warning" not in command.err


def test_a_key_parts_the_sessions_that_a_deleted_row_joined(command):
    Path("in.csv").write_text("id,t,x,op\n1,0,1,+\n2,50,2,+\n3,100,3,+\n2,50,2,-\n")
    flags = *MEAN, "in.csv", "--op-column", "op", "--time-column", "t", "--session-gap", "1m"
    command(*flags)
    assert "may join two sessions" in command.err
    assert [r["centers"] for r in command.results(*flags, "--primary-key", "id")] == [[[1]], [[3]]]
    assert "warning" not in command.err


def test_a_greater_capacity_fits_the_rows_that_did_not(command):
    path = write_parquet("in.parquet", x=[0, 1, 2], w=[4, 4, 4])
    for capacity in 6, 8:
        flags = "--k", 2, "--capacity", capacity, "--weight-column", "w", "--output", "out.jsonl"
        command("kcenter", path, *flags)
        result = command.result("assign", "out.jsonl", path, "--output", "rows.jsonl")
        assert ("takes 8; split the heavy rows, or raise --capacity" in command.err) == (
            capacity < 8
        )
    assert sorted(result["sizes"]) == [4, 8]
    assert len({row["label"] for row in read_lines("rows.jsonl")}) == 2
