"""A table's columns as they come, by every way in, beside the same table prepared by hand."""

import shlex
import tomllib
from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.testing.util import assert_that, equal_to
from scipy.spatial.distance import cdist

from pointsketch.sketches import (
    BallCountSketch,
    CoresetSketch,
    FacilitySketch,
    Grid,
    InputError,
    KCenterSketch,
    KMeansSketch,
    MaxCutSketch,
    Sketch,
    learnt,
    widening,
)
from pointsketch.sketches.estimator import SketchKMeans
from pointsketch.sketches.toolkit import Survey
from pointsketch.transforms import Assign, KMeans, KMeansFn
from tests.scripts import play, sent
from tests.support import local_pipeline, read_lines

NAMES = ["age", "spend", "member", "plan"]
COORDINATES = ["age", "spend", "member", "plan=basic", "plan=pro"]
FLAGS = "--k 2 --columns age,spend,member,plan --scale auto --missing mean --weight-column share"


def customers(count=120, seed=0):
    random, old = np.random.default_rng(seed), np.arange(count) % 2
    frame = pd.DataFrame(
        {
            "age": (25 + 40 * old + random.normal(0, 3, count)).round(),
            "spend": random.normal(9000, 2000, count).round(2),
            "member": old == 1,
            "plan": np.where(random.random(count) < 0.2 + 0.6 * old, "pro", "basic"),
            "share": random.uniform(0.05, 1.5, count).round(2),
        }
    )
    frame.loc[::9, "spend"], frame.loc[4::25, "plan"] = np.nan, None
    return frame


def by_hand(frame):
    """The points with their blanks filled, and each column's scale."""
    plans = [np.where(frame["plan"].isna(), np.nan, frame["plan"] == p) for p in ("basic", "pro")]
    points = np.ma.masked_invalid(np.column_stack([frame[NAMES[:3]].astype(float), *plans]))
    means = np.ma.average(points, axis=0, weights=frame["share"])
    spreads = np.sqrt(np.ma.average((points - means) ** 2, axis=0, weights=frame["share"]))
    return np.where(points.mask, means, points), np.r_[1 / spreads[:3], 1, 1]


FRAME = customers()
POINTS, SCALE = by_hand(FRAME)
ROWS = [
    {n: v for n, v in row.items() if v == v and v is not None} for row in FRAME.to_dict("records")
]


def assert_right(centers, cost):
    """The young and the old are the two clusters."""
    groups = (np.arange(len(FRAME)) % 2 == old for old in (0, 1))
    means = np.array(
        [np.average(POINTS[own], axis=0, weights=FRAME["share"][own]) for own in groups]
    )
    assert np.array(sorted(np.asarray(centers).tolist())) == pytest.approx(
        means, rel=1e-3, abs=1e-3
    )
    squares = cdist(POINTS * SCALE, means * SCALE, "sqeuclidean").min(axis=1)
    assert cost == pytest.approx(FRAME["share"] @ squares, rel=1e-3)


def test_the_library():
    sketch = KMeansSketch(2, **learnt(FRAME, NAMES, FRAME["share"]))
    sketch.insert(FRAME, FRAME["share"])
    sketch.insert(gone := customers(30, seed=1), gone["share"])
    sketch.delete(gone, gone["share"])
    result = Sketch.from_bytes(sketch.to_bytes()).kmeans(2)
    assert_right(result.centers, result.estimate)
    assert result.sizes.sum() == pytest.approx(FRAME["share"].sum())
    for center, shares in zip(result.centers, result.categories["plan"], strict=True):
        assert shares == pytest.approx({"basic": center[3], "pro": center[4]}, abs=1e-3)
        assert list(shares.values()) == sorted(shares.values(), reverse=True)


def test_the_estimator():
    model = SketchKMeans(2, scale="auto", missing="mean")
    model.fit(FRAME[NAMES], sample_weight=FRAME["share"])
    assert_right(model.cluster_centers_, model.inertia_)
    assert len(set(zip(model.predict(FRAME[NAMES]), FRAME["member"], strict=True))) == 2


def test_the_estimator_finds_a_grids_columns_by_name():
    frame = pd.DataFrame({"y": [90.0, 92], "x": [1.0, 3]})
    model = SketchKMeans(1, grid=Grid(0, 99, resolution=1, columns=["x", "y"])).fit(frame)
    assert model.cluster_centers_.tolist() == [[2, 91]]
    assert model.transform(frame[:1]) == pytest.approx(np.sqrt(2))


@pytest.mark.parametrize("elements", [ROWS, [FRAME[:50], FRAME[50:]]], ids=["rows", "frames"])
def test_a_transform(elements):
    def check(results):
        (result,) = results
        assert_right(result.centers, result.estimate)

    kmeans = KMeans.Globally(
        k=2, columns=NAMES, scale="auto", missing="mean", weight_column="share"
    )
    with local_pipeline() as pipeline:
        results = pipeline | beam.Create(elements) | kmeans
        assert_that(results, check)
        labelled = pipeline | "Again" >> beam.Create(ROWS) | Assign(results)
        pairs = labelled | beam.Map(lambda row: (row["label"], row["member"])) | beam.Distinct()
        assert_that(pairs | beam.combiners.Count.Globally(), equal_to([2]), label="Labels")


def test_a_combine_fn_takes_what_was_learnt_from_a_sample():
    result = KMeansFn(k=2, weight_column="share", **learnt(FRAME, NAMES, FRAME["share"])).apply(
        ROWS
    )
    assert_right(result.centers, result.estimate)
    with pytest.raises(InputError, match="cannot learn `scale`"):
        KMeansFn(k=2, scale="auto")


def test_the_command_and_assign(command, told):
    gone = customers(30, seed=1).assign(age=1e12, plan="trial")
    pd.concat([gone.assign(op="+"), FRAME.assign(op="+"), gone.assign(op="-")]).to_csv(
        "in.csv", index=False
    )
    line = f"kmeans in.csv {FLAGS} --op-column op --output out.jsonl"
    assert "pro" in command(*shlex.split(line.removesuffix(" --output out.jsonl")))
    command(*shlex.split(line))
    (result,) = read_lines("out.jsonl")
    assert (result["columns"], result["scale"]) == (COORDINATES, pytest.approx(SCALE, rel=1e-3))
    assert_right(result["centers"], result["estimate"])
    FRAME.to_csv("live.csv", index=False)
    told.clear()
    audit = command.result("assign", "out.jsonl", "live.csv")
    assert (audit["estimate"], told) == (pytest.approx(result["estimate"], rel=1e-3), [])
    FRAME[:1].assign(plan="trial").to_csv("new.csv", index=False)
    command("assign", "out.jsonl", "new.csv", "--output", "rows.jsonl")
    assert "other-category" in told
    assert len(read_lines("rows.jsonl")) == 1


def test_tomorrows_job_reads_a_row_as_todays_did(command):
    """The second day has other means, and deletes a row with blanks from the first."""
    other = customers(40, seed=2).assign(spend=lambda frame: 3 * frame["spend"])
    FRAME.assign(t=0, op="+").to_csv("first.csv", index=False)
    pd.concat([other.assign(op="+"), FRAME.assign(op="-")]).assign(t=86_400).to_csv(
        "second.csv", index=False
    )
    daily = f"{FLAGS} --op-column op --time-column t --window 1d --sketch-table table"
    for name in "first.csv", "second.csv":
        command("kmeans", name, *shlex.split(daily))
    result = command.result("kmeans", "table", "--k", 2)
    assert (result["status"], result["warnings"]) == ("ok", [])
    assert result["scale"] == pytest.approx(SCALE, rel=1e-3)
    assert sum(result["sizes"]) == pytest.approx(other["share"].sum())


def test_a_stream_takes_what_init_learnt(command):
    FRAME.to_csv("sample.csv", index=False)
    job = tomllib.loads(command("init", "sample.csv", *shlex.split(FLAGS)))
    settings = {
        name: job[name] for name in ("columns", "scale", "missing", "weight_step", "weight_column")
    }
    settings |= {"problems": job["problem"], "bounds": None}
    (result, *_), _ = play("local", [sent(1, [row | {"t": 1} for row in ROWS])], **settings)
    assert_right(result["centers"], result["estimate"])
    with pytest.raises(InputError, match="`pointsketch init` writes"):
        play("local", [], **settings | {"scale": "auto"})


def test_a_table_may_have_its_own_names_with_an_equals_sign(command):
    Path("in.csv").write_text("a=1,a=2\n1,4\n3,8\n")
    assert command.result("kmeans", "in.csv", "--k", 1, "--columns", "a=1,a=2")["centers"] == [
        [2, 6]
    ]


def test_a_key_may_have_several_columns(command):
    Path("in.csv").write_text("shop,area,x\na,n,1\na,s,2\nb,n,3\na,n,5\na|,n,7\n")
    flags = "in.csv", "--k", 1, "--key-column", "shop,area"
    found = {result["key"]: result["centers"] for result in command.results("kmeans", *flags)}
    assert found == {"a|n": [[3]], "a|s": [[2]], "b|n": [[3]], "a\\||n": [[7]]}
    command("kmeans", *flags, "--output", "out.jsonl")
    assert [r["estimate"] for r in command.results("assign", "out.jsonl", "in.csv")].count(0) == 3


def test_only_the_commonest_categories_are_coordinates():
    values = np.repeat([f"v{n:02}" for n in range(40)], np.arange(40, 0, -1))
    assert learnt(pd.DataFrame({"c": values}))["columns"] == tuple(f"c=v{n:02}" for n in range(32))
    with pytest.raises(InputError, match="ids or free text"):
        learnt(pd.DataFrame({"c": np.arange(20_000).astype(str)}))


@pytest.mark.parametrize("seed", range(5))
def test_a_survey_is_of_the_live_rows_however_far_the_others_were(seed):
    random = np.random.default_rng(seed)
    live, dead = 1e9 + random.normal(size=500), 10.0 ** random.uniform(12, 40, 30)
    values, weights = np.r_[live, dead, dead], np.repeat([1.0, -1], [530, 30])
    parts = []
    for own in np.array_split(random.permutation(560), 7):
        parts.append(Survey())
        parts[-1].add_numbers("x", values[own], weights[own])
    found = Survey.total(parts).settings(["x"])
    assert found["scale"][0] == pytest.approx(1 / live.std(), rel=1e-4)
    assert found["missing"][0] == pytest.approx(live.mean(), abs=1e-3)


def two_passes(grid, points, weights, cost):
    first = fed(CoresetSketch(grid), points, weights)
    return fed(BallCountSketch(first, cost), points, weights).facility()


def fed(sketch, points, weights):
    sketch.insert(points, weights)
    return sketch


WEIGHED = {
    # Each takes the unit in which weights are given, and has the power of it in its estimate.
    "kmedian": (lambda g, p, w, unit: fed(CoresetSketch(g), p, w).kmedian(3), 1),
    "widened": (lambda g, p, w, unit: fed(widening(CoresetSketch(g)), 9 * p, w).kmeans(3), 1),
    "capacity": (lambda g, p, w, unit: fed(CoresetSketch(g), p, w).kmeans(3, capacity=8 * unit), 1),
    "outliers": (lambda g, p, w, unit: fed(KCenterSketch(g), p, w).kcenter(3, outliers=unit), 0),
    "maxcut": (lambda g, p, w, unit: fed(MaxCutSketch(g), p, w).maxcut(), 2),
    "facility": (lambda g, p, w, unit: fed(FacilitySketch(g, 2 * unit), p, w).facility(), 1),
    "two passes": (lambda g, p, w, unit: two_passes(g, p, w, 2 * unit), 1),
}


@pytest.mark.parametrize("problem", WEIGHED)
def test_weights_in_fractions_give_what_whole_ones_do_in_a_smaller_unit(problem):
    random, (solve, power) = np.random.default_rng(0), WEIGHED[problem]
    points, cents = random.normal(size=(40, 2)), random.integers(1, 100, 40)
    whole = solve(Grid.covering(points), points, cents, 100)
    parts = solve(Grid.covering(points, weight_step=0.01), points, cents / 100, 1)
    assert parts.estimate == pytest.approx(whole.estimate / 100**power)
    assert parts.sizes == pytest.approx(whole.sizes / 100)
    assert parts.count == np.ceil(cents.sum() / 100)


def test_a_capacity_that_cannot_hold_is_named_in_the_weights_units():
    sketch = fed(KMeansSketch(2, weight_step=0.01), [[0], [1], [2]], [1.5, 1.25, 2])
    assert "capacity 2 cannot take 4.75 points" in sketch.kmeans(2, capacity=2).status
    with pytest.raises(InputError, match="`weight_step` takes fractions"):
        fed(KMeansSketch(2), [[0]], 0.5)
