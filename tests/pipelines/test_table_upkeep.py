"""A table over the years: what it touches, and compaction, drops, damage and second writers."""

import glob
import os
import shutil
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.testing.test_stream import TestStream as Replay
from apache_beam.transforms import trigger, window
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming

from pointsketch.pipelines import SketchTable, WriteSketchTable
from pointsketch.pipelines.batch import sketch_table
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.storage.table import index, upkeep, writing
from pointsketch.pipelines.storage.table.commits import Commit, Scope
from pointsketch.pipelines.storage.table.guides import Guides
from pointsketch.sketches import InputError, KMeansSketch
from pointsketch.transforms import Sketches
from tests.pipelines.test_sketch_table import DAY, LIKE, days, sketch_of
from tests.support import ROOT, blobs, local_pipeline


@pytest.fixture
def touched(monkeypatch):
    """How many times files were opened, listed and made, and how many entries the index gave."""
    counts = Counter()

    def counted(name, act, *arguments):
        counts[name] += 1
        found = act(*arguments)
        counts["entries"] += len(found) if name == "names_below" else 0
        return found

    for name in "open_version", "inside", "names_below", "create":
        monkeypatch.setattr(files, name, partial(counted, name, getattr(files, name)))
    return counts


def dates(first, count=1):
    return tuple(str(np.datetime64("2025-12-20") + day) for day in (first, first + count))


def test_the_index_finds_just_the_commits_that_reach_into_a_span(tmp_path):
    random = np.random.default_rng(0)

    def scope():
        start = int(
            random.choice([0, 1_767_225_600]) + random.normal() * 10 ** random.uniform(2, 8)
        )
        return Scope((start * 10**6, (start + int(10 ** random.uniform(0, 8.5))) * 10**6))

    index.make_whole(str(tmp_path))
    made = [Commit.new(str(tmp_path), number, scope()) for number in range(100)]
    for commit in made:
        index.enter(commit)
    for asked in [scope() for _ in range(100)] + [Scope()]:
        start, end = asked.span
        reaching = {c for c in made if c.scope.span[0] < end and c.scope.span[1] > start}
        assert index.listed(str(tmp_path), asked) == reaching


def test_a_commit_and_a_range_touch_no_more_in_an_old_table(tmp_path, touched):
    table, costs = SketchTable(tmp_path), []
    for day in range(140):
        touched.clear()
        table.write((key, dates(day), LIKE) for key in "ab")
        costs.append(dict(touched))
    assert costs[-1] == costs[1]
    touched.clear()
    table.total(dates(0, 140))
    assert touched["open_version"] < 2 * 140 + 10


def test_many_keys_with_guides_of_their_own_take_few_files(tmp_path, touched):
    sketches = [KMeansSketch(2, epsilon=0.3) for _ in range(30)]
    for key, sketch in enumerate(sketches):
        sketch.insert(blobs(1500, 2, seed=key))
    table = SketchTable(tmp_path)
    table.write((str(key), days(0), sketch) for key, sketch in enumerate(sketches))
    assert table.total().sketch.count == 45_000
    assert touched.total() < 60
    (pack,) = tmp_path.glob("_guides/*.zip")
    size = pack.stat().st_size
    assert table.drop(keys=list(map(str, range(1, 30)))) == 29
    table.compact()
    assert 0 < sum(path.stat().st_size for path in tmp_path.glob("_guides/*.zip")) < size / 10
    part = table.like("0")
    part.delete(blobs(1500, 2, seed=0)[:500])
    table.write([("0", days(1), part)])
    right = blobs(1500, 2, seed=0)[500:].mean(axis=0)
    assert table.total().sketch.kmeans(1).centers[0] == pytest.approx(right, abs=1e-3)


def test_a_writer_opens_no_commit_of_other_keys(tmp_path, touched):
    for key in "abcdefgh":
        touched.clear()
        SketchTable(tmp_path).write([(key, days(0), LIKE)])
    assert touched["open_version"] < 8


def stream_into(folder, add=False, **windowing):
    rows = [window.TimestampedValue((str(key), [key]), 5) for key in range(20)]
    source = Replay().add_elements(rows).advance_watermark_to(DAY + 9).add_elements(rows[:1])
    with local_pipeline(True) as pipeline:
        stream = pipeline | source.advance_watermark_to(9 * DAY).advance_watermark_to_infinity()
        daily = stream | beam.WindowInto(
            window.FixedWindows(DAY), allowed_lateness=DAY, **windowing
        )
        daily | Sketches.PerKey(LIKE) | WriteSketchTable(folder, add=add)


def test_a_streams_window_is_one_commit_and_accumulating_panes_are_not_added(tmp_path):
    stream_into(tmp_path)
    assert len(list(tmp_path.glob("*.parquet"))) == 2
    stream_into(tmp_path, add=True)
    assert SketchTable(tmp_path).total().sketch == sketch_of([0, *range(20)] * 2)
    accumulating = {
        "trigger": trigger.AfterWatermark(late=trigger.AfterCount(1)),
        "accumulation_mode": trigger.AccumulationMode.ACCUMULATING,
    }
    stream_into(tmp_path, **accumulating)
    assert SketchTable(tmp_path).total().sketch == sketch_of([0, *range(20)])
    with pytest.raises(InputError, match="accumulating panes"):
        stream_into(tmp_path, add=True, **accumulating)


@pytest.mark.parametrize("run", ["", "another pipeline"])
def test_a_pane_that_is_tried_again_with_more_rows_replaces_itself(run, tmp_path):
    writer, day = writing.Writer(str(tmp_path)), window.IntervalWindow(0, DAY)
    for number, values in (0, [1, 2]), (1, [3]), (1, [3, 4]):
        pane = PaneInfo(not number, False, PaneInfoTiming.LATE, number, number)
        row = sketch_table._row(sketch_of(values), writer, True, run, day, pane)
        writing.commit_panes(writer.folder, [row])
        SketchTable(tmp_path).compact()
    assert SketchTable(tmp_path).total().sketch == sketch_of([1, 2, 3, 4])


def test_a_stream_that_shrinks_a_closed_window_is_told(tmp_path):
    writer = writing.Writer(str(tmp_path))
    panes = ([1], False), ([1, 2, 3], True), ([1, 2, 3], True), ([3], False), ([1, 2, 3], True)
    rows = [writer.row((None, 0, DAY), sketch_of(values), final) for values, final in panes]
    told = [[notice.code for notice in writing.commit_panes(writer.folder, [row])] for row in rows]
    assert told == [[], [], [], ["table-window-shrunk"], []]


def test_compaction_beside_writers_and_readers_loses_and_doubles_nothing(tmp_path):
    table = SketchTable(tmp_path)
    table.write([("a", days(0), sketch_of([0]))])

    def work(number):
        table.write([("a", days(day), sketch_of([number])) for day in (0, 1)], add=True)
        table.compact() if number % 2 else None
        return table.total().sketch.count % 2

    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(work, range(1, 13))) == {1}
    table.compact()
    assert table.total().sketch == sketch_of([0, *range(1, 13), *range(1, 13)])
    assert sorted(pd.read_parquet(tmp_path)["count"]) == [12, 13]


def test_compaction_leaves_a_file_for_each_day_and_nothing_of_the_rest(tmp_path, monkeypatch):
    table = SketchTable(tmp_path)
    for hour in range(3):
        table.write(
            [("a", (f"1970-01-01T0{hour}:00", f"1970-01-01T0{hour + 1}:00"), sketch_of([1]))]
        )
    table.write((key, days(day), sketch_of([day])) for key in ("a", "secret") for day in (1, 2, 3))
    assert (table.drop(keys="secret"), table.drop(days(3))) == (3, 1)
    (tmp_path / ".killed.part").write_text("secret")
    monkeypatch.setattr(upkeep, "_SETTLED", 0)
    monkeypatch.setattr(upkeep, "_QUIET_SECONDS", 0.05)
    table.compact()
    held = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert not any(b"secret" in data for data in held.values())
    assert [path.suffix for path in held].count(".parquet") == 3
    assert table.total().sketch == sketch_of([1, 1, 1, 1, 2])
    table.compact()
    assert held == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for message, arguments in {"name a range": (), "cuts through": ("1970-01-02T12:00/",)}.items():
        with pytest.raises(InputError, match=message):
            table.drop(*arguments)


@pytest.mark.parametrize("name", ["table-v1", "table-v2"])
def test_a_damaged_file_is_named_or_harmless_and_spares_the_other_days(name, tmp_path, fuzz_rounds):
    table = SketchTable(shutil.copytree(ROOT / "tests/frozen" / name, tmp_path / "t"))
    first, whole = table.total(days(0)).sketch, table.total().sketch
    path = max(Path(table.folder).glob("*19700102T000000Z_19700103T000000Z.parquet"))
    sound, random = path.read_bytes(), np.random.default_rng(0)
    for _ in range(fuzz_rounds):
        data = bytearray(sound)
        data[-int(random.integers(1, min(len(data), 3000)))] ^= 1 << int(random.integers(8))
        path.write_bytes(data)
        try:
            outcome = "same" if table.total().sketch == whole else "wrong"
        except InputError:
            outcome = "refused"
        assert outcome != "wrong"
    path.write_bytes(b"")
    with pytest.raises(InputError, match=f"{path.name} is damaged .* 1970-01-02/1970-01-03 again"):
        table.total()
    assert table.total(days(0)).sketch == first
    table.write([("a", days(5), table.like())])


def test_a_job_whose_guide_another_writer_has_grown_is_refused(command, monkeypatch):
    for day in range(3):
        rows = pd.DataFrame(blobs(3000, 2) + 1000 * day, columns=["x", "y"])
        rows.assign(t=day * DAY).to_csv(f"{day}.csv", index=False)
    job = "--k=2", "--epsilon=0.3", "--time-column=t", "--window=1d", "--sketch-table=t"
    command("kmeans", "0.csv", *job)
    for moment in "continued", "_has_rival":
        usual = getattr(Guides, moment)
        with monkeypatch.context() as patch:

            def overtaken(guides, *arguments, act=usual, patch=patch):
                patch.undo()
                # The rival began before this job's guide was stored, and so does not go on from it.
                hidden = [] if act is Guides.continued else [Path(arguments[1])]
                moved = [path.rename(path.with_suffix(".hidden")) for path in hidden]
                part = SketchTable("t").like()
                part.insert(blobs(3000, 2) - 1000 * (1 + len(hidden)))
                SketchTable("t").write([(None, days(9), part)])
                for path in moved:
                    path.rename(path.with_suffix(".json"))
                return act(guides, *arguments)

            patch.setattr(Guides, moment, overtaken)
            assert "run this job again" in command.error("kmeans", "1.csv", *job)
        assert SketchTable("t").total().sketch.count == 6000
    command("kmeans", "1.csv", *job)
    inserted = pd.read_csv("1.csv", dtype=str)  # parsing would change last digits
    inserted.assign(t=2 * DAY, op="delete").to_csv("2.csv", index=False)
    command("kmeans", "2.csv", *job, "--op-column=op")
    result = SketchTable("t").total(days(0, 3)).sketch.kmeans(1)
    assert result.centers[0] == pytest.approx(blobs(3000, 2).mean(axis=0), abs=1e-3)


def test_paths_are_parted_alike_where_the_system_has_backslashes(tmp_path, monkeypatch):
    table = SketchTable(shutil.copytree(ROOT / "tests/frozen/table-v1", tmp_path / "t"))
    usual = glob.glob
    monkeypatch.setattr(os, "sep", "\\")
    monkeypatch.setattr(
        glob, "glob", lambda *a, **k: ["\\".join(p.rsplit("/", 1)) for p in usual(*a, **k)]
    )
    assert table.total().sketch.count == 1003
    assert len(files.match(f"{table.folder}/*.parquet")) == 3
