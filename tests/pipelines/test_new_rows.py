"""Results of jobs, applied to rows that they have not seen."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from pointsketch.pipelines import read_answers, run
from tests.support import read_lines

TEXT = "my new card has still not arrived although it was ordered seventeen days ago"


@pytest.fixture
def days(command):
    """Two shops on two days. All lie around 100 times the day, and shop b 1,000 higher."""
    day, is_b = np.repeat([2, 1], 400), np.arange(800) % 2
    x = 100 * day + 1000 * is_b + np.tile(np.repeat(np.linspace(-1, 1, 200), 2), 2)
    rows = {"x": x, "shop": np.array(["a", "b"])[is_b], "day": [f"2026-03-0{d}" for d in day]}
    pd.DataFrame(rows).assign(id=range(800), text=TEXT).to_csv("days.csv", index=False)
    return "days.csv", "--k", 1, "--columns", "x"


@pytest.mark.parametrize("results", ["r.jsonl", "r.parquet", "r.csv", "r.avro"])
def test_new_rows_are_scored_by_their_keys_latest_result(command, days, results, told):
    by_day = "--key-column", "shop", "--time-column", "day", "--window", "1d"
    command("kmeans", *days, *by_day, "--output", results)
    pd.DataFrame({"x": [200, 1201.9], "shop": ["a", "b"]}).to_csv("new.csv", index=False)
    command("assign", results, "new.csv", "--latest", "--output", "scored.jsonl")
    assert [row["score"] for row in read_lines("scored.jsonl")] == pytest.approx([0, 2], abs=0.03)
    assert "other-rows" not in told


def test_an_answers_result_predicts_as_its_job_read_the_rows(command):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"a": random.normal(0, 500, 300), "b": random.normal(size=300)})
    rows["plan"] = random.choice(["basic", "pro"], 300)
    rows.loc[::9, "b"] = np.nan
    rows.to_csv("rows.csv", index=False)
    job = {"columns": list(rows), "scale": "auto", "missing": "mean", "output": "r.jsonl"}
    (answer,) = run(inputs=["rows.csv"], problem={"name": "kmeans", "k": 4}, **job)
    plain = [rows.a, rows.b.fillna(rows.b.mean())]
    plain += [rows.plan == name.partition("=")[2] for name in answer.columns[2:]]
    spans = cdist(np.column_stack(plain) * answer.scale, answer.result.centers * answer.scale)
    command("assign", "r.jsonl", "rows.csv", "--output", "labelled.jsonl")
    scores = [row["score"] for row in read_lines("labelled.jsonl")]
    for each in answer, *read_answers("r.jsonl"):
        assert each.result.predict(rows).tolist() == spans.argmin(axis=1).tolist()
        assert each.result.scores(rows) == pytest.approx(scores)
        assert list(each.result.to_frame())[:4] == ["cluster_id", "size", "radius", "plan"]
        assert len(repr(each)) < 1000
        assert "<table" in each._repr_html_()


def test_a_coreset_file_has_the_kept_columns(command, days):
    command("kmeans", *days, "--keep-columns", "id", "--coreset", "c.csv", "--coreset-size", 50)
    coreset = pd.read_csv("c.csv")
    assert list(coreset) == ["id", "x", "weight"]
    assert coreset.x.tolist() == pytest.approx(pd.read_csv("days.csv").x[coreset.id].tolist())


def test_text_comes_before_coordinates_and_ends_at_a_word(command, days):
    printed = command("kmeans", *days, "--keep-columns", "text")
    assert printed.index("it was ordered…\n") < printed.index("center  points")
