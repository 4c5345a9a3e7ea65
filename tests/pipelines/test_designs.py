"""A user who gives only k gets the sketch that grows, by every way into the command."""

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from pointsketch.pipelines import SketchTable
from pointsketch.pipelines.streaming.core.shard import GUIDES
from pointsketch.pipelines.streaming.local.checkpoint import open_for_job
from pointsketch.pipelines.streaming.local.engine import Engine
from pointsketch.sketches import KMeansSketch
from pointsketch.sketches.kmeans import growth
from tests.scripts import deliver, plan_of, play, row, sent
from tests.support import blobs, spans, write_parquet

COUNT, DAY = 12_000, 86_400
POINTS = blobs(COUNT, 4)
ROWS = np.arange(COUNT)
SMALL = "--k", 8, "--epsilon", 0.05


def write(path, points, **more):
    more = {name: np.broadcast_to(values, len(points)) for name, values in more.items()}
    return write_parquet(path, **dict(zip("abcd", points.T, strict=True)), **more)


def assert_good(result, points, weights=1):
    """`points` are blobs of unit variance, in as many clusters as there are centers."""
    weights = np.broadcast_to(weights, len(points))
    cost = weights @ np.square(spans(points, result["centers"]))
    assert (result["count"], result["warnings"]) == (weights.sum(), [])
    assert cost <= result["certain_upper"] <= 1.15 * cost
    assert cost < 1.05 * points.shape[1] * weights.sum()


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--save-sketch a",
        "--coreset a.csv",
        "--sketch-table t",
        "--bounds=-1e9:1e9",
        "--fanout 3",
    ],
)
def test_no_output_flag_changes_the_answer(command, flags):
    path = write("a.parquet", POINTS)
    result = command.result("kmeans", path, *SMALL, *flags.split())
    assert_good(result, POINTS)
    assert result["centers"] == command.result("kmeans", path, *SMALL)["centers"]


@pytest.mark.parametrize("is_apart", [False, True])
def test_each_key_gets_cells_that_fit_it(command, is_apart):
    keys = ROWS % 3
    points = np.where((keys == 2)[:, None] & is_apart, 1e5 + 1000 * POINTS, POINTS)
    results = command.results(
        "kmeans", write("a.parquet", points, key=keys), *SMALL, "--key-column=key"
    )
    for key in 0, 1:
        assert_good(results[key], points[keys == key])


def test_a_resolution_lets_a_delete_differ_in_its_last_digits(command):
    points = np.vstack([POINTS[:50].round(1), POINTS[:20].round(1) + 1e-9])
    path = write("a.parquet", points, w=np.repeat([1, -1], [50, 20]))
    result = command.result("kmeans", path, "--k", 1, "--weight-column=w", "--resolution", 0.001)
    assert result["centers"][0] == pytest.approx(points[20:50].mean(axis=0))


def days_of(key_shift):
    """Each day lies elsewhere, and deletes half of the day before. Two keys take turns."""
    days = [blobs(6000, 4, seed=day) + 1000 * day for day in range(3)]
    days = [points + key_shift * (np.arange(6000) % 2)[:, None] for points in days]
    for day, points in enumerate(days):
        rows = np.vstack([points, days[day - 1][:3000]]) if day else points
        weights = np.where(np.arange(len(rows)) < 6000, 1, -1)
        write(
            f"{day}.parquet",
            rows,
            w=weights,
            t=1_700_006_400 + DAY * day,
            key=np.arange(len(rows)) % 2,
        )
    return np.vstack([days[0][3000:], days[1][3000:], days[2]])


DAILY = (
    "--k=48",
    "--columns=a,b,c,d",
    "--epsilon=0.1",
    "--weight-column=w",
    "--time-column=t",
    "--window=1d",
)


@pytest.mark.parametrize("keyed", [(), ("--key-column=key",)])
def test_a_table_takes_any_later_day_and_its_deletes(command, keyed):
    live = days_of(key_shift=500)
    for day in range(3):
        command("kmeans", f"{day}.parquet", *DAILY, *keyed, "--sketch-table=t")
    assert_good(command.result("kmeans", "t", "--k=48"), live)
    assert_good(command.results("kmeans", "t", "--k=48", "--window=1d", "--cumulative")[-1], live)
    assert sum(pq.read_table("t", columns=["count"])["count"].to_pylist()) == len(live)


@pytest.mark.parametrize("resumes", [False, True])
def test_a_running_total_follows_the_rows(command, monkeypatch, resumes):
    monkeypatch.setattr(growth, "PART_BYTES", 50_000)
    live, flags = days_of(key_shift=0), (*DAILY, "--cumulative", "--key-column=key", "--fanout=2")
    if resumes:
        command("kmeans", "0.parquet", "1.parquet", *flags, "--save-sketch=saved")
        results = command.results("kmeans", "2.parquet", *flags, "--start-from=saved")
    else:
        results = command.results("kmeans", "?.parquet", *flags)
    for key in 0, 1:
        assert_good(results[key - 2], live[key::2])


def test_adding_the_same_rows_again_changes_nothing_after_the_guide_has_grown(tmp_path):
    table, late = SketchTable(tmp_path), KMeansSketch(8, epsilon=0.1)
    late.insert(POINTS[:100])
    for day in 1, 2:
        table.write([(None, "2026-03-01/2026-03-02", late)], add=True)
        part = table.like()
        part.insert(POINTS + day)
        table.write([(None, f"2026-04-0{day}/2026-04-0{day + 1}", part)])
    assert table.total("2026-03-01/2026-03-02").sketch.count == 100


def test_a_table_with_no_windows_holds_one_total(command):
    path = write("a.parquet", POINTS)
    for given in [path], [path], [path, write("b.parquet", POINTS[:9]), "--add-to-table"]:
        command("kmeans", *given, *SMALL, "--sketch-table=t")
    assert command.result("kmeans", "t", "--k", 8)["count"] == COUNT + 9


def test_an_epsilon_that_has_no_effect_is_told(command):
    path = write("a.parquet", POINTS[:99])
    for epsilon, is_told in (0.1, False), (0.1, False), (0.01, True):
        command("kmeans", path, "--k", 2, "--epsilon", epsilon, "--sketch-table=t")
        assert ("epsilon will not change it" in command.err) == is_told


def test_a_lost_stage_is_named(command):
    command("kmeans", write("a.parquet", POINTS[:99]), *SMALL, "--sketch-table=t")
    command("kmeans", write("a.parquet", POINTS), *SMALL, "--sketch-table=t")
    next(Path("t").glob("_guides/*.zip")).unlink()
    assert "of its guide is missing" in command.error("kmeans", Path("t").rename("u"), "--k", 8)


LIVE = {"bounds": None, "columns": "x,y", "op_column": "op", "cumulative": True}
LIVE["problems"] = [{"name": "kmeans", "k": 8, "epsilon": 0.1}]


def moving_script(steps, pace=40):
    """Each step's rows lie elsewhere, and those of the step before are deleted."""
    script, before = [], []
    for step in range(steps):
        points = (blobs(1500, 2, seed=step) + 300 * step).tolist()
        changes = [(p, "insert") for p in points] + [(p, "delete") for p in before]
        at, before = 1 + pace * step, points
        script.append(sent(at, [row(at, x, y=y, op=op) for (x, y), op in changes]))
    return script, np.array(before)


@pytest.mark.parametrize("driver", ["local", "beam"])
def test_a_live_total_follows_the_rows_and_stays_small(command, driver):
    script, live = moving_script(8)
    results, letters = play(driver, script, **LIVE)
    assert not letters
    assert_good(results[-1], live)
    assert results[-1]["sketch_bytes"] < 1.5 * results[2]["sketch_bytes"]


def test_a_live_jobs_windows_add_up_in_its_table(command):
    script, live = moving_script(3, pace=10)
    play("local", script, **LIVE | {"cumulative": None, "sketch_table": "t"})
    assert_good(command.result("kmeans", "t", "--k", 8), live)


def test_a_key_that_is_forgotten_leaves_no_guide(command):
    with open_for_job(None) as checkpoint:
        engine = Engine(plan_of(**LIVE | {"cumulative": None}), checkpoint, None)
        deliver(engine, moving_script(1)[0])
        deliver(engine, [], watermark=15)
        assert list(checkpoint.read("", GUIDES))
        deliver(engine, [], watermark=99)
        assert not list(checkpoint.read("", GUIDES))


def test_a_stream_learns_the_length_of_an_array(command):
    script = [
        [sent(1, b"{not json"), sent(1, {"t": 1})],
        [sent(2, {"t": 2, "v": [9]}), *(sent(2, {"t": 2, "v": [x, 1, 1]}) for x in (1, 3))],
        sent(3, {"t": 3, "v": [5, 1, 1]}),
    ]
    results, letters = play("local", script, columns="v", bounds=None)
    assert (results[-1]["centers"], len(letters)) == ([[3, 1, 1]], 3)
    assert results[-1]["columns"] == ["v[0]", "v[1]", "v[2]"]
