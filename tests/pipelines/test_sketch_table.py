"""Tables of sketches: any range gives the bytes of one job over those rows."""

import shutil
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.testing.test_stream import TestStream as Replay
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import window

from pointsketch.pipelines import ReadSketchTable, SketchTable, WriteSketchTable
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import commits
from pointsketch.sketches import CoresetSketch, Grid, InputError, Sketch, Updates
from pointsketch.transforms import Sketches
from tests.scripts import play, row, sent
from tests.sketches.kinds import KINDS
from tests.support import ROOT, blobs, local_pipeline

LIKE = CoresetSketch(Grid(0, 1000, resolution=1), memory=50_000)
DAY = 86_400
DAILY = "--time-column t --window 1d --key-column k --columns x --sketch-table table".split()


def days(first, stop=None):
    return f"1970-01-{first + 1:02}/1970-01-{(first + 1 if stop is None else stop) + 1:02}"


def sketch_of(values, weights=1):
    sketch = LIKE.empty()
    sketch.update(Updates(np.reshape(values, (-1, 1)), weights))
    return sketch


class Killed(BaseException):
    pass


@pytest.mark.parametrize("seed", range(6))
def test_any_range_has_the_bytes_of_its_rows_after_reruns_additions_and_kills(
    seed, tmp_path, monkeypatch
):
    random, table, held = np.random.default_rng(seed), SketchTable(tmp_path), defaultdict(list)
    lives = [0]

    def mortal(act):
        def until_killed(*arguments):
            lives[0] -= 1
            if not lives[0]:
                raise Killed
            return act(*arguments)

        return until_killed

    table.write([("a", days(0), LIKE)])
    monkeypatch.setattr(commits, "write_rows", mortal(commits.write_rows))
    monkeypatch.setattr(files, "delete", mortal(files.delete))
    for _ in range(12):
        slots = {("ab"[random.integers(2)], int(random.integers(5))) for _ in range(4)}
        rows = {slot: random.integers(0, 1000, random.choice([3, 400])).tolist() for slot in slots}
        add, lives[0] = random.random() < 0.4, int(random.integers(1, 6))
        commits_first = lives[0] > 1  # its first write is its commit, and the others tidy up
        with suppress(Killed):
            table.write(((k, days(d), sketch_of(xs)) for (k, d), xs in rows.items()), add=add)
        for slot in rows if commits_first else ():
            held[slot] = held[slot] * add + rows[slot]
        stop, keys = int(random.integers(1, 6)), [["a"], None][random.integers(2)]
        inside = [x for (k, d), xs in held.items() if d < stop and k in (keys or "ab") for x in xs]
        assert table.total(days(0, stop), keys).sketch == sketch_of(inside)


def test_writers_at_the_same_time_lose_nothing_and_a_reader_sees_whole_commits(tmp_path):
    SketchTable(tmp_path).write((key, days(0), sketch_of([0])) for key in "ab")

    def work(number):
        table = SketchTable(tmp_path)
        table.write((key, days(0), sketch_of([number])) for key in "ab")
        table.write([("a", days(1), sketch_of([number]))], add=True)
        return table.total(days(0)).sketch.kmeans(1)

    with ThreadPoolExecutor(3) as pool:
        assert {(r.count, r.estimate) for r in pool.map(work, range(6))} == {(2, 0)}
    assert SketchTable(tmp_path).total(days(1)).sketch == sketch_of(range(6))


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_every_kind_of_sketch_is_stored(kind, tmp_path):
    table, like = SketchTable(tmp_path), kind.make()
    parts = range(20), range(20, 50)
    table.write((None, days(day), kind.filled(part, like=like)) for day, part in enumerate(parts))
    assert table.total().sketch == kind.filled(range(50), like=like)


def test_what_is_wrong_with_a_range_is_named(tmp_path):
    table = SketchTable(tmp_path)
    table.write(("a", days(day), sketch_of([day])) for day in (0, 2))
    assert "nothing for 1970-01-02/1970-01-03" in table.total().warnings[0]
    assert "1970-01-04/1970-01-05" in table.total(days(2, 4)).warnings[0]
    faults = {
        "cuts through the stored window 1970-01-01/1970-01-02": {"during": "1970-01-01T12:00/"},
        "no key 'b'; its keys are a": {"keys": "b"},
        "nothing in that range; it spans 1970-01-01/1970-01-04": {"during": days(8)},
        "is no range": {"during": "1970-01-01"},
    }
    for message, question in faults.items():
        with pytest.raises(InputError, match=message):
            table.total(**question)
    with pytest.raises(InputError, match="another spec: seed"):
        table.write([("a", days(1), CoresetSketch(LIKE.grid, memory=50_000, seed=1))])
    with pytest.raises(InputError, match="overlap"):
        table.write([("a", days(1, 3), LIKE)])
    with pytest.raises(InputError, match="two sketches"):
        table.write([("a", days(1), LIKE)] * 2)
    (path,) = tmp_path.glob("*.parquet")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="is damaged"):
        table.total()


def test_only_the_rows_that_are_needed_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(commits, "_GROUP_BYTES", 1)
    table, read = SketchTable(tmp_path), []
    table.write((key, days(day), sketch_of([day])) for key in "ab" for day in range(4))
    usual = commits.CommitFile._read
    monkeypatch.setattr(commits.CommitFile, "_read", lambda *a: read.append(a[1:]) or usual(*a))
    table.total(days(1, 3), "b")
    assert [groups for groups, columns in read if columns == ["sketch"]] == [[5], [6]]


def test_the_table_of_format_1_opens_and_grows(tmp_path):
    """Never rewrite its files. Day 0 was replaced, and day 1 added to."""
    table = SketchTable(shutil.copytree(ROOT / "tests/frozen/table-v1", tmp_path / "table"))
    assert table.total().sketch == sketch_of([2, 3, 4, *range(1000)])
    table.write([("a", days(1), sketch_of([9]))])
    assert table.total(keys="a").sketch == sketch_of([2, 9])


def test_a_table_whose_guides_have_grown_opens_and_takes_deletes(command):
    """Never rewrite its files. Its days have 900 values from 0, 500 and 9000 on."""
    shutil.copytree(ROOT / "tests/frozen/table-v1-guides", "t")
    deletes = rows_of("3.csv", [i / 8 for i in range(900)], 3, op="delete")
    days = "--time-column=t", "--time-unit=s", "--window=1d", "--key-column=k"
    command.status("kmeans", deletes, "--k=2", *days, "--op-column=op", "--sketch-table=t")
    result = command.result("kmeans", "t", "--k=2")
    assert (result["count"], result["warnings"]) == (1800, [])
    assert sorted(round(x, 1) for (x,) in result["centers"]) == [556.2, 9056.2]


def test_the_table_of_format_2_opens_and_knows_its_settings_and_inputs(command):
    """Never rewrite its files. Day 0 was compacted, day 1 added to since, and key b dropped."""
    shutil.copytree(ROOT / "tests/frozen/table-v2", "t")
    for late in rows_of("0.csv", [7], 0), rows_of("1.csv", [8], 1):
        command("kmeans", late, "--k=2", "--add-to-table", "--sketch-table=t")
        assert "were not added again" in command.err
    deletes = rows_of("2.csv", [i / 8 for i in range(900)], 2, op="delete")
    command("kmeans", deletes, "--k=2", "--op-column=op", "--sketch-table=t")
    result = command.result("kmeans", "t", "--k=2")
    assert (result["count"], result["warnings"]) == (902, [])
    assert np.average(result["centers"], 0, result["sizes"]) == pytest.approx(554.97, abs=0.01)


def rows_of(name, xs, day, key="a", **more):
    pd.DataFrame({"t": day * DAY + 5, "k": key, "x": xs, **more}).to_csv(name, index=False)
    return name


def test_the_command_grows_a_table_day_by_day(command):
    command("kmeans", rows_of("0.csv", [1, 2, 9], 0, ["a", "a", "b"]), "--k=1", *DAILY)
    command("kmeans", rows_of("1.csv", [20, 30], 1), "--k=1", *DAILY)
    command("kmeans", rows_of("0.csv", [1, 3], 0), "--k=1", *DAILY)
    assert "keeps its rows for 'b'" in command.err
    late = rows_of("late.csv", [20, 5], 1, op=["delete", "insert"])
    for _ in range(2):
        command("kmeans", late, "--k=1", "--op-column=op", "--add-to-table", *DAILY)
    assert sorted(pd.read_parquet("table")["count"]) == [0, 1, 2, 2]

    def found(*flags):
        results = command.results("kmeans", "table", "--k=1", *flags)
        return [(result["key"], result["count"], result["centers"][0][0]) for result in results]

    assert found() == [(None, 5, pytest.approx(48 / 5))]
    assert found("--during", days(1), "--keys=a") == [(None, 2, 17.5)]
    assert found("--key-column=k", "--window=2d") == [("a", 4, 9.75), ("b", 1, 9)]
    assert found("--window=1d", "--cumulative", "--keys=a") == [(None, 2, 2), (None, 4, 9.75)]
    assert [n for _, n, _ in found("--window=2d", "--every=1d")] == [3, 5, 2]
    assert "cuts through" in command.error("kmeans", "table", "--k=1", "--window=1h")
    assert "cannot answer" in command.error("f2", "table")
    assert "seed" in command.error("kmeans", "1.csv", "--k=1", "--seed=4", *DAILY)
    assert "--cumulative" in command.error("kmeans", "1.csv", "--k=1", "--cumulative", *DAILY)
    two_pass = "facility", "1.csv", "--opening-cost=1", "--method=two-pass"
    assert "use one-pass" in command.error(*two_pass, *DAILY)
    command("merge", "table", "--keys=b", "--output=b.sketch")
    assert Sketch.load("b.sketch").count == 1
    assert command.result("inspect", "table")["keys"] == ["a", "b"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        "kmeans --k=3 --refine=1",
        "kmedian --k=3 --epsilon=0.1",
        "kcenter --k=2 --group-column=g --slack=0.5",
        "choose-k --max-k=3",
        "diameter",
        "maxcut",
        "facility --opening-cost=50",
        "f2",
        "regress --target=z",
    ],
)
def test_each_problem_answers_from_two_jobs_rows_as_from_one_sketch(problem, command):
    name, *options = problem.split()
    points = blobs(600, 3)
    rows = pd.DataFrame(points, columns=[*"xyz"]).assign(g=np.arange(600) % 2, t=DAY / 400)
    rows["t"] = (rows["t"] * np.arange(600)).astype(int)
    for day, own in rows.groupby(rows["t"] // DAY):
        own.to_csv(f"{day}.csv", index=False)
        daily = "--time-column=t --window=1d --sketch-table=table".split()
        command(name, f"{day}.csv", *options, "--columns=x,y", *daily)
    command("merge", "table", "--output=sum.sketch")
    options = [option for option in options if not option.startswith(("--refine", "--epsilon"))]
    direct = command.result(
        name, "?.csv", *options, "--columns=x,y", "--like=sum.sketch", "--save-sketch=one.sketch"
    )
    assert Path("sum.sketch").read_bytes() == Path("one.sketch").read_bytes()
    asked = command.result(name, "table", *(o for o in options if "column" not in o))
    assert (asked["count"], asked["estimate"]) == (600, direct["estimate"])


def test_local_days_stay_local_and_diff_compares_two_ranges(command):
    points = blobs(4000, 1, centers=2)
    points[-100:] += 500
    noon_in_tokyo = 3 * 3600 + DAY * (np.arange(4000) // 2000)
    pd.DataFrame({"t": noon_in_tokyo, "k": "a", "x": points[:, 0]}).to_csv("in.csv", index=False)
    command("kmeans", "in.csv", "--k=2", "--timezone=Asia/Tokyo", *DAILY)
    found = command.result("diff", "table", "--before", days(0), "--after", days(1))
    assert (found["count_before"], found["warnings"]) == (2000, [])
    assert found["changes"][0]["center"][0] > 400


@pytest.mark.parametrize("driver", ["local", "beam"])
def test_a_live_job_stores_its_windows_and_marks_those_that_are_open(driver, command):
    script = [
        sent(1, row(1, 10)),
        sent(12, row(12, 20)),
        sent(25, row(3, 30)),
        sent(35, row(35, 40)),
    ]
    play(driver, script, until=45, sketch_table=Path("table").absolute())
    table = SketchTable("table")
    closed = table.total("1970-01-01T00:00:00/1970-01-01T00:00:20")
    assert (closed.sketch.count, closed.warnings) == (3, [])
    if driver == "local":  # a scripted pipeline ends, and so closes every window
        assert "has not closed" in table.total().warnings[-1]


def test_jobs_with_no_bounds_share_a_table_that_widens(command):
    folder = Path("table").absolute()
    for second, x in (1, 0.5), (11, 4000.0):
        play("local", [sent(second, row(second, x))], bounds=None, sketch_table=folder)
    pd.DataFrame({"t": [25], "x": [-9e6]}).to_csv("more.csv", index=False)
    command(
        "kmeans", "more.csv", "--k=1", "--time-column=t", "--window=10s", "--sketch-table=table"
    )
    centers = command.result("kmeans", "table", "--k=3")["centers"]
    assert sorted(x for (x,) in centers) == pytest.approx([-9e6, 0.5, 4000], abs=0.1)


@pytest.mark.parametrize("streaming", [False, True])
def test_beam_writes_and_reads_a_table(streaming, tmp_path):
    rows = [window.TimestampedValue(("a", [x]), day * DAY) for x, day in ((1, 0), (2, 1), (3, 0))]
    source = beam.Create([0]) | beam.FlatMap(lambda _: rows)
    if streaming:
        source = (
            Replay().add_elements(rows[:2]).advance_watermark_to(DAY + 9).add_elements(rows[2:])
        )
        source = source.advance_watermark_to(9 * DAY).advance_watermark_to_infinity()
    with local_pipeline(streaming) as pipeline:
        daily = pipeline | source | beam.WindowInto(window.FixedWindows(DAY), allowed_lateness=DAY)
        daily | Sketches.PerKey(LIKE) | WriteSketchTable(tmp_path)
    with local_pipeline() as pipeline:
        first = pipeline | ReadSketchTable(tmp_path, during=days(0)) | Sketches.PerKey(LIKE)
        assert_that(first, equal_to([("a", sketch_of([1, 3]))]))
