"""Each command, end to end, against the plain library or an exact answer."""

import csv
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import fastavro
import numpy as np
import pyarrow.parquet as pq
import pytest

from pointsketch.sketches import KMeansSketch, Sketch
from tests.every_problem import write_job
from tests.support import ROOT, blobs, folder_bytes, read_lines, spans, write_parquet

POINTS = blobs(12_000, 2)
FIELDS = (
    "problem key window_start window_end count estimate lower upper exact centers sizes "
    "coefficients sketch_bytes status"
)
OP = "--op-column", "op"


@pytest.fixture
def stream(tmp_path):
    """The points, shuffled among far decoys that are later deleted."""
    rows = np.vstack([POINTS, POINTS[:3000] + 40, POINTS[:3000] + 40])
    order = np.append(np.random.default_rng(0).permutation(15_000), np.arange(15_000, 18_000))
    ops = np.where(order < 15_000, "insert", "delete")
    return write_parquet(tmp_path / "stream.parquet", x=rows[order, 0], y=rows[order, 1], op=ops)


@pytest.fixture
def inserts(tmp_path):
    return write_parquet(tmp_path / "inserts.parquet", x=POINTS[:, 0], y=POINTS[:, 1])


def test_the_command_saves_the_librarys_sketch_and_gives_its_answer(command, stream):
    result = command.result(
        "kmeans", stream, *OP, "--k", 8, "--seed", 3, "--save-sketch", "a.sketch"
    )
    plain = KMeansSketch(8, columns=["x", "y"], seed=3) + Sketch.load("a.sketch").empty()
    plain.insert(POINTS)
    assert Path("a.sketch").read_bytes() == plain.to_bytes()
    assert set(FIELDS.split()) <= result.keys()
    assert plain.kmeans(8).as_dict().items() <= result.items()
    assert result["sketch_bytes"] == len(plain.to_bytes())
    assert result["rows"] == {"read": 18_000, "deleted": 3000, "rejected": 0}


@pytest.mark.parametrize(
    "problem",
    [
        "kmedian --k 3",
        "kcenter --k 3 --outliers 5",
        "diameter",
        "maxcut --norm 1",
        "facility --opening-cost 900",
        "f2",
        "regress --target y",
    ],
)
def test_a_saved_sketch_gives_the_same_answer(command, stream, problem):
    name, *flags = problem.split()
    result = command.result(name, stream, *flags, *OP, "--save-sketch", "a.sketch")
    again = command.result(name, "a.sketch", *flags)
    assert (result["status"], result["count"]) == ("ok", len(POINTS))
    assert all(again[field] == result[field] for field in FIELDS.split())
    assert "12,000 points" in command(name, "a.sketch", *flags)


def test_a_saved_sketch_is_queried_without_beam(command, inserts):
    command("kmeans", inserts, "--k", 2, "--save-sketch", "a.sketch")
    code = (
        "import sys; from pointsketch.pipelines.cli.commands import execute; "
        "execute(sys.argv[1:]); print('apache_beam' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, "kmedian", "a.sketch", "--k", "2"],
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.stdout.startswith("kmedian: 12,000 points")
    assert done.stdout.endswith("False\n")


def test_merge_adds_and_subtracts_sketches_made_alike(command, stream, inserts):
    command("kmeans", stream, *OP, "--k", 2, "--save-sketch", "a.sketch")
    command("kmeans", inserts, "--k", 2, "--like", "a.sketch", "--save-sketch", "b.sketch")
    command("merge", "a.sketch", "b.sketch", "--subtract", "a.sketch", "--output", "sum.sketch")
    assert Path("sum.sketch").read_bytes() == Path("a.sketch").read_bytes()
    summary = command.result("inspect", "sum.sketch")
    assert (summary["kind"], summary["count"], summary["columns"]) == (
        "kmeans",
        12_000,
        ["x", "y"],
    )
    assert "epsilon" in command("inspect", "sum.sketch")
    command("kmeans", inserts, "--k", 2, "--seed", 1, "--save-sketch", "c.sketch")
    assert "c.sketch: cannot merge: seed" in command.error(
        "merge", "a.sketch", "c.sketch", "--output", "d"
    )
    assert "cannot answer" in command.error("maxcut", "a.sketch")
    assert "holds none" in command.error("kmeans", "a.sketch", "--k", 2, "--columns", "x")


def test_the_coreset_file_has_positive_weights_that_add_up(command, inserts):
    command("kmeans", inserts, "--k", 8, "--coreset", "coreset.csv", "--coreset-size", 500)
    rows = np.loadtxt("coreset.csv", delimiter=",", skiprows=1)
    assert len(rows) <= 500
    assert rows[:, 2].min() > 0
    assert rows[:, 2].sum() == pytest.approx(len(POINTS))


def test_every_output_format_holds_the_result(command, inserts):
    flags = "kmeans", inserts, "--k", 2, "--output"
    expected = command.result(*flags, "out.jsonl")
    for name in "out.avro", "out.parquet", "out.csv":
        command(*flags, name)
    with open("out.avro", "rb") as file:
        found = [
            *read_lines("out.jsonl"),
            *fastavro.reader(file),
            *pq.read_table("out.parquet").to_pylist(),
        ]
    assert [[record[field] for field in FIELDS.split()] for record in found] == [
        [expected[f] for f in FIELDS.split()]
    ] * 3
    with open("out.csv") as file:
        assert float(next(csv.DictReader(file))["estimate"]) == expected["estimate"]


def test_users_text_stays_text(command):
    keys = ["=1+1", "../../up", "\x1b[31m", "x" * 300, "a_b"]
    write_parquet("in.parquet", x=[1.0] * 5, key=keys)
    flags = "kmeans", "in.parquet", "--k", 1, "--key-column", "key"
    assert "\x1b" not in command(*flags, "--save-sketch", "saved")
    assert len(folder_bytes("saved")) == 5
    command(*flags, "--output", "out.csv")
    assert "'=1+1" in Path("out.csv").read_text()


@pytest.mark.parametrize("method", ["two-pass", "random-order"])
def test_facility_methods_agree(command, inserts, method):
    flags = "facility", inserts, "--opening-cost", 50
    result = command.result(*flags, "--method", method, "--save-sketch", "a.sketch")
    assert result["count"] == len(POINTS)
    assert result["estimate"] == pytest.approx(command.result(*flags)["estimate"], rel=0.1)
    assert (
        command.result("facility", "a.sketch", "--opening-cost", 50)["estimate"]
        == result["estimate"]
    )
    assert "made for --opening-cost 50" in command.error(
        "facility", "a.sketch", "--opening-cost", 5
    )


@pytest.mark.parametrize("problem", ["f2", "kmeans --k 8", "regress --target y"])
def test_improving_states_its_bound_and_refuses_deletes(command, inserts, stream, problem):
    name, *flags = problem.split()
    fixed, improving = (
        command.result(name, inserts, *flags, *more) for more in ([], ["--improving"])
    )
    assert 0 < improving["error_bound"] < 0.2
    assert improving["estimate"] == pytest.approx(fixed["estimate"], rel=0.1)
    assert "takes inserts only" in command.error(name, stream, *flags, *OP, "--improving")


def test_random_order_refuses_deletes(command, stream):
    assert "two-pass" in command.error(
        "facility", stream, *OP, "--opening-cost", 5, "--method", "random-order"
    )


def test_assign_gives_each_rows_center_and_the_exact_cost(command, stream):
    for problem, power in ("kmeans", 2), ("kmedian", 1):
        centers = command.result(problem, stream, *OP, "--k", 8, "--output", "result.avro")[
            "centers"
        ]
        exact = command.result("assign", "result.avro", stream, *OP, "--output", "rows.jsonl")
        assert exact["estimate"] == pytest.approx((spans(POINTS, centers) ** power).sum())
    rows = read_lines("rows.jsonl")
    assert [row["row"] for row in rows] == list(range(1, 18_001))
    points = np.array([[row["x"], row["y"]] for row in rows])
    assert np.linalg.norm(
        points - np.array(centers)[[row["label"] for row in rows]], axis=1
    ) == pytest.approx(spans(points, centers))


def test_assign_ignores_deleted_rows_in_a_radius_and_a_cut(command, stream):
    centers = command.result(
        "kcenter", stream, *OP, "--k", 4, "--outliers", 2, "--output", "r.jsonl"
    )["centers"]
    exact = command.result("assign", "r.jsonl", stream, *OP)
    assert exact["estimate"] == pytest.approx(np.sort(spans(POINTS, centers))[-3])
    estimate = command.result("maxcut", stream, *OP, "--output", "r.jsonl")["estimate"]
    assert command.result("assign", "r.jsonl", stream, *OP)["estimate"] == pytest.approx(
        estimate, rel=0.01
    )


@pytest.mark.slow
def test_assign_keeps_capacity_and_fairness(command):
    groups = np.where(POINTS[:, 0] + 3 * np.sin(99 * POINTS[:, 1]) > 0, "a", "b")
    write_parquet("in.parquet", x=POINTS[:, 0], y=POINTS[:, 1], g=groups)
    command("kcenter", "in.parquet", "--k", 4, "--capacity", 3100, "--output", "r.jsonl")
    assert max(command.result("assign", "r.jsonl", "in.parquet")["sizes"]) <= 1.05 * 3100
    command(
        "kcenter",
        "in.parquet",
        "--k",
        4,
        "--group-column",
        "g",
        "--slack",
        0.1,
        "--output",
        "r.jsonl",
    )
    command("assign", "r.jsonl", "in.parquet", "--output", "rows.parquet")
    labels = pq.read_table("rows.parquet")["label"].to_numpy()
    for label in np.unique(labels):
        assert abs((groups[labels == label] == "a").mean() / (groups == "a").mean() - 1) <= 0.15


def test_init_writes_a_job_that_runs(command, stream):
    command("init", stream, *OP, "--k", 3, "--output", "jobs/job.toml")
    job, direct = (
        command.result("run", "jobs/job.toml"),
        command.result("kmeans", stream, *OP, "--k=3"),
    )
    assert (job["count"], job["columns"]) == (direct["count"], direct["columns"])
    assert job["estimate"] == pytest.approx(direct["estimate"], rel=0.02)
    source = "--source", "pubsub://projects/p/subscriptions/s"
    live = tomllib.loads(command("init", stream, *OP, *source))
    assert live["window"]
    assert "bounds" not in live
    live = tomllib.loads(command("init", stream, *OP, *source, "--problem", "maxcut"))
    assert all(
        low < POINTS.min() and high > POINTS.max()
        for low, high in [np.sort(np.ravel(live["bounds"]))[[0, -1]]]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted({path.stem for path in ROOT.glob("configs/*.toml")} - {"live"})
)
def test_each_example_job_follows_the_flights_in_the_air(command, name):
    results = command.results("run", ROOT / f"configs/{name}.toml")
    assert {result["status"] for result in results} == {"ok", "empty"}
    assert all(
        (result["status"] == "empty") == result["window_end"].startswith("2013-03-11")
        for result in results
    )


def test_warnings_name_the_flag_that_helps(command):
    write_parquet("in.parquet", a=POINTS[:, 0], b=POINTS[:, 1] * 1e4, op=["insert"] * len(POINTS))
    command("kmeans", "in.parquet", "--k", 2)
    assert "'b' varies" in command.err
    assert "give --op-column op" in command.err
    command(
        "kmeans",
        "in.parquet",
        *OP,
        "--k",
        2,
        "--scale",
        command.err.split("--scale ")[1].split()[0],
    )
    assert "warning" not in command.err
    write_parquet("units.parquet", a=[1, 2], b=["3 kg", "4.5 kg"])
    command("kmeans", "units.parquet", "--k", 1)
    assert "'b' is left out" in command.err
    command("kcenter", "in.parquet", *OP, "--k", 2, "--columns", "a", "--bounds", "-1e7:1e7")
    assert "finer --resolution" in command.err


@pytest.mark.slow
def test_parallel_workers_save_the_same_bytes(command):
    job = write_job(Path.cwd())
    alone = command.results("run", job, "--save-sketch", "alone")
    for mode in "multi_threading", "multi_processing":
        workers = "--direct_num_workers", 2, "--direct_running_mode", mode
        assert command.results("run", job, "--save-sketch", mode, "--fanout", 2, *workers) == alone
        assert folder_bytes(mode) == folder_bytes("alone")


def test_diff_and_choose_k_work_from_saved_sketches(command):
    points = np.random.default_rng(0).normal(size=(900, 2)) + np.repeat([[0], [20], [40]], 300, 0)
    for name, count in ("before", 600), ("after", 900):
        write_parquet("in.parquet", x=points[:count, 0], y=points[:count, 1])
        command("choose-k", "in.parquet", "--max-k=4", "--bounds=-9:49", "--save-sketch", name)
        assert re.search(rf"^ +{count // 300} .* suggested$", command.out, re.M)
    assert command.result("choose-k", "after", "--max-k=4")["k"] == 3
    (change,) = command.result("diff", "before", "after")["changes"]
    assert (change["kind"], change["size_after"]) == ("appeared", [300, 300, 300])
    assert "appeared: 0 points before, and 300 after" in command("diff", "before", "after")
    assert "no change" in command("diff", "after", "after")
