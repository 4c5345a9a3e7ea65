"""Guides, exact passes and metrics, through the command."""

import pickle
import tomllib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from scipy.spatial.distance import cdist

from pointsketch.pipelines.planning import job as jobs
from pointsketch.pipelines.planning.plan import plan_stream
from pointsketch.pipelines.runtime.runners import Runner
from pointsketch.sketches import Grid, GuidedCoresetSketch, Sketch
from pointsketch.transforms.combining.template import Template
from tests.support import blobs, haversine, read_lines, spans, write_lines, write_parquet

POINTS = blobs(6000, 64).astype(np.float32)
SMALL = "--memory", "2MB"


def vectors(points):
    return pa.FixedSizeListArray.from_arrays(np.ravel(points), points.shape[1])


def write_stream(path, order=slice(None)):
    """POINTS, among far visitors that are deleted."""
    rows = np.vstack([POINTS, POINTS[:1500] + 9, POINTS[:1500] + 9])
    ops = np.repeat(["insert", "insert", "delete"], [6000, 1500, 1500])
    return write_parquet(path, v=vectors(rows[order]), op=ops[order])


@pytest.mark.slow
def test_the_first_pass_fits_one_guide_whatever_the_order_and_the_workers(command, monkeypatch):
    flags = "--k", 8, "--op-column", "op", "--epsilon", 0.02, "--save-sketch"
    result = command.result("kmeans", write_stream("a.parquet"), *flags, "a.sketch")
    monkeypatch.setattr(Runner, "threads", 0)  # as on a cluster
    shuffled = write_stream("b.parquet", np.random.default_rng(0).permutation(9000))
    command("kmeans", shuffled, *flags, "b.sketch")
    assert Path("a.sketch").read_bytes() == Path("b.sketch").read_bytes()
    sketch = Sketch.load("a.sketch")
    assert (sketch.kind, result["warnings"]) == ("kmeans", [])
    assert not result["exact"]
    assert np.square(spans(POINTS, result["centers"])).sum() < 1.01 * 64 * len(POINTS)

    write_parquet("c.parquet", v=vectors(POINTS[:100] / 2))
    command("kmeans", "c.parquet", "--k", 8, "--like", "a.sketch", "--save-sketch", "c.sketch")
    assert command.result("kmedian", "a.sketch", "c.sketch", "--k", 3)["count"] == 6100


@pytest.mark.parametrize(
    ("words", "kind"),
    [
        ("kcenter --k 8 --memory 2MB", "kcenter-guided"),
        ("kmeans --k 8", "kmeans"),
        ("kmeans --k 8 --guide sample.csv", "kmeans"),
        ("kmeans --k 8 --metric cosine", "kmeans"),
        ("kmeans --k 8 --metric cosine --columns x0,x1", "coreset"),
        ("kmeans --k 8 --memory 2MB --bounds=-99:99", "coreset"),
        ("kmeans --k 8 --memory 600KB", "kmeans"),
        ("kmeans --k 8 --epsilon 0.2 --bounds=-99:99", "coreset-sized"),
        ("kmedian --k 8 --epsilon 0.2 --bounds=-99:99 --guide sample.csv", "coreset-guided-sized"),
        ("kmedian --k 8 --bounds=-99:99 --guide sample.csv", "coreset-guided"),
    ],
)
def test_a_saved_sketch_is_on_a_grid_only_where_its_flags_always_gave_one(command, words, kind):
    write_parquet("a.parquet", **{f"x{j}": POINTS[:, j] for j in range(64)})
    header = ",".join(f"x{j}" for j in range(64))
    np.savetxt("sample.csv", POINTS[:300], "%.3f", ",", header=header, comments="")
    problem, *flags = words.split()
    command(problem, "a.parquet", *flags, "--save-sketch", "a.sketch")
    assert Sketch.load("a.sketch").kind == kind
    assert ("keeps a sketch on a grid" in command.err) == kind.startswith("coreset")


def test_init_gives_a_stream_its_guide(command):
    source = "pubsub://projects/p/subscriptions/s"
    flags = "--op-column", "op", "--metric", "cosine", *SMALL, "--source", source
    flags += "--problem", "kcenter"
    command("init", write_stream("sample.parquet"), *flags, "--output", "job.toml")
    assert tomllib.loads(Path("job.toml").read_text())["guide"] == "sample.parquet"
    like = plan_stream(jobs.load("job.toml", {})).branches[0].like
    assert (like.kind, like.grid.metric) == ("kcenter-guided", "cosine")


def test_alpha_trades_the_size_of_an_unguided_sketch(command):
    write_parquet("a.parquet", **dict(zip("xyz", blobs(20_000, 3).T, strict=True)))
    fine, coarse = (command.result("kcenter", "a.parquet", "--k", 8, "--alpha", a) for a in (4, 16))
    assert coarse["sketch_bytes"] < fine["sketch_bytes"] / 3


def test_refining_gives_each_key_and_window_its_exact_cost(command):
    points, times = blobs(12_000, 2), 1_700_000_040 + np.arange(12_000) % 120
    keys, weights = np.array(["a", "b", "b"])[np.arange(12_000) % 3], np.ones(12_000, int)
    rows = np.append(np.arange(12_000), np.arange(2000))
    columns = {"x": points[rows, 0], "y": points[rows, 1], "t": times[rows], "key": keys[rows]}
    write_parquet("a.parquet", **columns, w=np.append(weights, -weights[:2000]))
    flags = "--k 5 --key-column key --time-column t --window 1m --weight-column w --memory 50KB"
    rough = command.results("kmeans", "a.parquet", *flags.split())
    refined = command.results(
        "kmeans", "a.parquet", *flags.split(), "--refine", 2, "--save-sketch", "out"
    )
    for before, after, (minute, key) in zip(
        rough, refined, [(0, "a"), (0, "b"), (1, "a"), (1, "b")], strict=True
    ):
        live = points[2000:][((times - times[0]) // 60 == minute)[2000:] & (keys[2000:] == key)]
        cost = np.square(spans(live, after["centers"])).sum()
        assert (after["count"], after["estimate"]) == (len(live), pytest.approx(cost, rel=1e-5))
        assert cost < np.square(spans(live, before["centers"])).sum()
    assert [Sketch.load(path).kind for path in Path("out").iterdir()] == ["kmeans"] * 4


def test_cosine_reaches_the_result_and_assign(command):
    lengths = np.arange(500, dtype=np.float32)[:, None]
    write_parquet("a.parquet", v=vectors(POINTS[:500] * lengths))
    flags = "--k", 8, "--metric", "cosine", "--output", "result.parquet"
    assert "row 1: all its values are 0" in command.error("kmeans", "a.parquet", *flags)
    result = command.result("kmeans", "a.parquet", *flags, "--dead-letter", "bad.jsonl")
    audit = command.result(
        "assign",
        "result.parquet",
        "a.parquet",
        "--output",
        "rows.jsonl",
        "--dead-letter",
        "bad.jsonl",
    )
    cosines = 1 - cdist(POINTS[1:500], result["centers"], "cosine")
    assert [row["label"] for row in read_lines("rows.jsonl")] == cosines.argmax(axis=1).tolist()
    assert audit["estimate"] == pytest.approx((2 - 2 * cosines.max(axis=1)).sum())
    assert result["estimate"] == pytest.approx(audit["estimate"], rel=1e-4)


@pytest.mark.parametrize("words", ["kcenter --k 2", "maxcut", "facility --opening-cost 3000"])
def test_geo_is_in_km_across_the_antimeridian(command, words):
    places = np.array([[-17, 179.5], [-17, -179.5], [-18, 179], [51, 0], [49, 2]])
    write_lines("a.jsonl", [{"lat": lat, "lon": lon} for lat, lon in places.tolist()])
    problem, *flags = words.split()
    result = command.result(problem, "a.jsonl", *flags, "--metric", "geo", "--output", "r.jsonl")
    if problem == "maxcut":
        truth = haversine(places[:3], places[3:]).sum()
    else:
        distances = haversine(places, result["centers"]).min(axis=1)
        truth = distances.max() if problem == "kcenter" else 6000 + distances.sum()
        assert distances.max() < 270
    assert result.get("cost", result["estimate"]) == pytest.approx(truth, rel=1e-4)
    assert command.result("assign", "r.jsonl", "a.jsonl")["estimate"] == pytest.approx(truth)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("kmeans a.jsonl --k 1 --metric geo", "two columns"),
        ("kmeans a.jsonl --k 1 --metric geo --columns z,x", "not a latitude"),
        ("kmeans a.jsonl --k 1 --metric cosine --scale 2", "cannot go with --scale"),
        ("kmeans a.jsonl --k 1 --guide none.csv", "no such file"),
        ("kmeans a.jsonl --k 1 --guide b.jsonl", "b.jsonl"),
        ("kmeans a.jsonl --k 1 --guide a.jsonl --output a.jsonl", "a.jsonl"),
        ("maxcut a.jsonl --guide a.jsonl", "--guide is for"),
        ("kmeans a.jsonl --k 1 --refine 1 --coreset c.csv", "cannot go with --coreset"),
        ("kmeans pubsub://projects/p/subscriptions/s --k 1 --refine 1", "a stream cannot"),
    ],
)
def test_what_cannot_be_done_is_refused(command, words, cause):
    write_lines("a.jsonl", [{"x": 1, "y": 2, "z": 120}])
    write_lines("b.jsonl", [{"other": 1}])
    assert cause in command.error(*words.split())


def test_many_keys_get_smaller_sketches_that_still_hold_few_points_whole(command):
    points = blobs(30_000, 2)
    keys = np.where(np.arange(30_000) < 25_000, 0, np.arange(30_000) % 70)
    write_parquet("a.parquet", x=points[:, 0], y=points[:, 1], key=keys)
    large, *small = command.results("kmeans", "a.parquet", "--k", 1, "--key-column", "key")
    assert large["estimate"] == pytest.approx(
        points[keys == 0].var(axis=0).sum() * large["count"], rel=0.05
    )
    assert large["sketch_bytes"] < 1_000_000
    assert [result["exact"] for result in small] == [True] * 69


def test_a_guide_is_pickled_by_name_only_while_a_job_runs(tmp_path):
    like = GuidedCoresetSketch(Grid.covering(POINTS), POINTS[:3000])
    template = Template(like)
    template.keep_at(str(tmp_path / "spec"))
    small = pickle.dumps(template)
    assert len(small) < 1000 < len(pickle.dumps(like))
    assert pickle.loads(small).like == like
