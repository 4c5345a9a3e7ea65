"""Limits on the centers, from the command and in a user's pipeline."""

import json

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.testing.util import assert_that, equal_to
from scipy.spatial.distance import cdist

from pointsketch import transforms
from pointsketch.sketches import InputError

ROLES = "--op-column=op", "--weight-column=w"
SITES = pd.DataFrame({"name": list("abcd"), "y": [0.5, 1.1, 3, 9], "x": [0.5, 3, 1.2, 9]})


@pytest.fixture
def live(command):
    """The live rows of in.csv, which has deletes after them."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.lognormal(0, 0.6, (360, 2)).round(3), columns=["x", "y"])
    rows["g"] = np.where(random.random(360) < 0.2 + 0.5 * (rows["x"] > 1), "a", "b")
    rows = rows.assign(w=np.resize([1, 2, 3], 360), op="insert")
    pd.concat([rows, rows[300:].assign(op="delete")]).to_csv("in.csv", index=False)
    SITES.to_csv("sites.csv", index=False)
    SITES[3:].to_parquet("kept.parquet")
    return rows[:300]


@pytest.mark.parametrize("problem", ["kmedian", "kcenter"])
def test_labels_keep_every_limit_at_once(command, live, problem):
    sites = "--fixed-centers=kept.parquet", "--candidates=sites.csv"
    quotas = "--min-size=190", "--capacity=205", "--group-column=g", "--slack=0.1"
    command(problem, "in.csv", *ROLES, "--k=3", *sites, *quotas, "--output=out.parquet")
    result = command.result("assign", "out.parquet", "in.csv", "--output=rows.csv")
    centers = set(map(tuple, result["centers"]))
    assert {(9, 9)} < centers < set(zip(SITES["x"], SITES["y"], strict=True))
    labels = pd.read_csv("rows.csv")["label"].to_numpy()
    counts = pd.crosstab(labels[:300], live["g"], live["w"], aggfunc="sum").to_numpy()
    sizes, due = counts.sum(axis=1), np.outer(counts.sum(axis=1), counts.sum(axis=0)) / 600
    assert result["sizes"] == sizes.tolist()
    assert 190 <= sizes.min() <= sizes.max() <= 205
    assert (np.abs(counts - due) <= 0.1 * due + 1e-9).all()
    assert labels[300:360].tolist() == labels[360:].tolist()
    assert not result["warnings"]


def test_a_saved_sketch_takes_sites_and_a_radius(command, live):
    command("kcenter", "in.csv", *ROLES, "--k=2", "--save-sketch=a.sketch")
    result = command.result("kcenter", "a.sketch", "--radius=4", "--candidates=sites.csv")
    assert cdist(live[["x", "y"]], result["centers"]).min(axis=1).max() <= 4
    assert "have a site" in command("kcenter", "a.sketch", "--radius=1", "--candidates=sites.csv")


def test_a_table_takes_sites_and_a_slack(command, live):
    live.assign(t=np.resize(["2026-01-01", "2026-01-02"], 300)).to_csv("days.csv", index=False)
    fair = "--k=2", "--group-column=g", "--slack=0.1"
    windows = "--time-column=t", "--window=1d", "--sketch-table=days"
    command("kmeans", "days.csv", "--columns=x,y", *fair, *windows)
    result = command.result("kmeans", "days", *fair, "--fixed-centers=kept.parquet")
    assert [9, 9] in result["centers"]
    assert (result["count"], result["rule"]["groups"]) == (300, ["a", "b"])


def test_a_plain_file_of_centers_labels_rows_and_shows_the_furthest(command, live):
    spans = cdist(live[["x", "y"]], SITES[["x", "y"]])
    result = command.result("assign", "sites.csv", "in.csv", *ROLES, "--problem=kmedian")
    assert result["estimate"] == pytest.approx(live["w"] @ spans.min(axis=1))
    assert "warning" not in command.err
    furthest = command.result("furthest", "in.csv", *ROLES, "--others=sites.csv")
    assert furthest["estimate"] == pytest.approx(spans.min(axis=1).max(), rel=1e-4)


def test_a_least_size_that_the_rows_miss_warns_until_it_is_lower(command, live):
    words = "assign", "sites.csv", "in.csv", *ROLES
    assert "--min-size" in json.dumps(command.result(*words, "--min-size=151")["warnings"])
    result = command.result(*words, "--min-size=150")
    assert (result["sizes"], result["warnings"]) == ([150] * 4, [])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("kmeans in.csv --k=2 --min-size=9 --capacity=8", "above --capacity"),
        ("kmeans in.csv --k=2 --capacity=900 --refine=1", "--capacity cannot go with --refine"),
        ("kmeans in.csv --k=2 --slack=0.1", "--slack needs --group-column"),
        ("kmeans in.csv --k=2 --columns=x,y --fixed-centers=sites.csv", "at least 4"),
        ("kmeans in.csv --k=2 --columns=x,w --candidates=sites.csv", "sites.csv"),
        ("kmeans in.csv --k=2 --candidates=sites.csv --output=sites.csv", "sites.csv"),
        ("kcenter in.csv --k=2 --radius=1", "only one of --k and --radius"),
        ("kcenter in.csv", "--k is required"),
    ],
)
def test_limits_that_make_no_sense_are_refused(command, live, words, message):
    assert message in command.error(*words.split())


def test_a_pipeline_keeps_its_quotas_and_sites(live):
    quotas, roles = {"min_size": 100, "slack": 0.2}, {"columns": ["x", "y"], "group_column": "g"}
    with beam.Pipeline("FnApiRunner") as pipeline:
        rows = pipeline | beam.Create(live.to_dict("records"))
        fair = transforms.KMedian.Globally(
            k=3, groups=["a", "b"], fixed_centers=[[9, 9]], **quotas, **roles
        )
        labelled = rows | transforms.Assign(rows | fair, **quotas, **roles)
        sizes = labelled | beam.Map(lambda row: row["label"]) | beam.combiners.Count.PerElement()
        assert_that(sizes, equal_to([(0, 100), (1, 100), (2, 100)]))
        cover = transforms.KCenter.Globally(
            radius=9, candidates=[[1, 1], [90, 1]], columns=["x", "y"]
        )
        centers = rows | cover | beam.Map(lambda result: result.centers.tolist())
        assert_that(centers, equal_to([[[1, 1]]]), label="Centers")
    with pytest.raises(InputError, match="would not keep `capacity`"):
        transforms.KMeans.Globally(k=2, capacity=9).with_refinement(1)
