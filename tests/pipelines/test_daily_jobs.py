"""A table that is grown day by day knows its settings and its inputs, so each row counts once."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pointsketch.pipelines import SketchTable
from pointsketch.sketches import InputError
from tests.scripts import play, row, sent
from tests.support import ROOT

DAILY = "--time-column=t", "--window=1d"


def events(start, count, hours=24, **more):
    random = np.random.default_rng([count, hours, pd.Timestamp(start).day])
    times = pd.Timestamp(start) + pd.to_timedelta(np.arange(count) * 3600 * hours // count, "s")
    return pd.DataFrame({"t": times, "x": random.normal(size=count).round(4)} | more)


def words(path, *frames):
    Path(path).parent.mkdir(exist_ok=True)
    if frames:
        pd.concat(frames).to_csv(path, index=False)
    return "kmeans", path, "--k=1", "--columns=x", "--sketch-table=t"


def found(during=None, keys=None):
    rollup = SketchTable("t").total(during, keys)
    return rollup.sketch.count, [warning.code for warning in rollup.warnings]


def test_a_day_that_is_run_again_without_one_of_its_files_is_replaced(command):
    rows = events("2026-03-01", 100)
    rows[1::3].to_csv("b.csv", index=False)
    rows.drop(rows.index[1::3]).to_csv("a.csv", index=False)
    command(*words("?.csv"), *DAILY)
    command(*words("a.csv"))
    assert "b.csv that it may not have" in command.err
    assert found() == (67, [])


def test_stragglers_are_added_once_and_doubted_until_the_day_is_run_whole(command, told):
    first, late = events("2026-03-01", 200), events("2026-03-01 09:00", 3, hours=1)
    command(*words("1.csv", first), *DAILY)
    command(*words("2.csv", events("2026-03-02", 200), late))
    assert "only some of the rows of 2026-03-01/2026-03-02" in command.err
    command(*words("2.csv"))
    assert (found(), found("2026-03-02/")) == ((403, ["table-repeated-rows"]), (200, []))
    command(*words("1.csv"))
    assert "replaces rows from" in command.err
    assert "2.csv that it may not" in command.err
    assert {"table-stragglers", "table-rows-replaced"} <= set(told)
    command(*words("2.csv"), "--add-to-table")
    assert "warning" not in command.err
    assert found() == (403, [])


def test_files_that_are_cut_within_a_day_add_up_however_often_each_is_run(command):
    rows = events("2026-03-01", 300, hours=72)
    command(*words("a.csv", rows[:130]), *DAILY)
    for job in words("b.csv", rows[130:]), words("a.csv"), words("b.csv"):
        command(*job)
        assert found() == (300, [])


def test_stragglers_do_not_hide_that_their_days_job_never_ran(command):
    command(*words("1.csv", events("2026-03-01", 200)), *DAILY)
    command(*words("3.csv", events("2026-03-02", 3), events("2026-03-03", 200)))
    assert found() == (403, ["table-only-additions"])
    command(*words("2.csv", events("2026-03-02", 200)))
    assert "3.csv that it may not have" in command.err
    assert found() == (600, [])


def test_overlapping_downloads_are_refused_and_then_count_once_together(command):
    rows = events("2026-03-01", 300, hours=72, id=range(300))
    command(*words("a.csv", rows[:170]), *DAILY)
    assert "--id-column" in command.error(*words("b.csv", rows[150:]))
    assert found() == (170, [])
    command(*words("?.csv"), "--id-column=id")
    assert found() == (300, [])
    assert "warning" not in command.err


def test_an_added_input_counts_once_under_any_name_and_one_that_grew_is_doubted(command, told):
    first, late = events("2026-03-01", 200), events("2026-03-01", 20)
    command(*words("1.csv", first), *DAILY)
    command(*words("late.csv", late[:10]), "--add-to-table")
    command("compact", "t")
    command(*words("copy.csv", late[:10][::-1]), "--add-to-table")
    assert told[-1] == "table-input-known"
    assert found() == (210, [])
    command(*words("late.csv", late), "--add-to-table")
    assert "may count twice" in command.err
    assert found()[1] == ["table-repeated-rows"]
    command(*words("all.csv", first, late))
    assert found() == (220, [])


def test_a_result_warns_of_what_its_own_range_lacks(command):
    days = [events(f"2026-03-0{day}", 20, k=["a", "b"] * 10) for day in (1, 2, 3, 4)]
    bad = days[1].astype({"x": object}).assign(x=["oops", *days[1]["x"][1:]])
    command(
        *words("in.csv", days[0], bad, days[3]), *DAILY, "--key-column=k", "--dead-letter=d.jsonl"
    )
    warned = command.results("kmeans", "t", "--k=1", "--window=1d", "--key-column=k")
    assert [bool(result["warnings"]) for result in warned] == [0, 0, 1, 0, 0, 0]
    assert "nothing for 2026-03-03/2026-03-04" in command.err
    assert found() == (59, ["table-gap", "table-rejected-rows"])
    command(*words("late.csv", days[2][:2]), "--add-to-table")
    assert found("2026-03-03/") == (22, ["table-only-additions"])
    command(*words("in.csv", *days))
    assert found() == (80, [])
    command(*words("late.csv", bad[:1]), "--add-to-table", "--dead-letter=d.jsonl")
    assert (found(keys="a"), found(keys="b")) == ((40, ["table-rejected-rows"]), (40, []))


def test_a_window_that_a_live_job_has_not_closed_is_doubted_until_it_has(command):
    for until, codes in (55, ["table-open-window"]), (10**6, []):
        play("local", [sent(41, row(41))], until=until, sketch_table="t")
        assert found() == (1, codes)


def test_a_key_that_a_rerun_lacks_stays_until_it_is_dropped(command, told):
    rows = events("2026-03-01", 20, k=["a", "b"] * 10)
    command(*words("1.csv", rows), *DAILY, "--key-column=k")
    command(*words("1.csv", rows[::2]))
    assert "keeps its rows for 'b'" in command.err
    assert told == ["table-keys-kept"]
    assert command.result("drop", "t", "--keys=b")["dropped"] == 1
    command(*words("1.csv"))
    assert "warning" not in command.err
    assert found() == (10, [])


def test_a_primary_key_needs_the_whole_history(command):
    first = events("2026-03-01", 20, id=range(20), op="insert")
    second = events("2026-03-02", 20, id=range(20), op=["delete", "update"] * 10)
    command(*words("log.csv", first), *DAILY, "--primary-key=id", "--op-column=op")
    for more in (), ("--add-to-table",):
        assert "--primary-key" in command.error(*words("2.csv", second), *more)
    assert found() == (20, [])
    command(*words("log.csv", first, second))
    assert found() == (10, [])
    assert pd.read_parquet("t")["count"].tolist() == [10]
    command("drop", "t", "--during=/")
    command(*words("1.csv", first[:5]))
    assert found() == (5, [])


def test_programs_and_questions_keep_to_the_right_clock(command):
    rows = events("2026-03-01", 72, hours=72, k="a")
    zone = "--timezone=Asia/Tokyo", "--key-column=k"
    command(*words("1.csv", rows), "--time-column=t", "--window=1h", *zone)
    table = SketchTable("t")
    table.write([("a", "2026-03-04T00:00/2026-03-04T01:00", table.like("a"))])
    assert found("2026-03-03/2026-03-04T01:00") == (24, [])
    with pytest.raises(InputError, match=r"every row of .* has a 'k'"):
        table.write([(None, "2026-03-05/2026-03-06", table.like())])
    asked = "--window=1d", "--timezone=UTC", "--during=2026-03-01/2026-03-02"
    result = command.result("kmeans", "t", "--k=1", *asked)
    assert result["centers"][0][0] == pytest.approx(rows["x"][9:33].mean())
    assert command.result("inspect", "t")["settings"]["window"] == "1h"


def test_a_table_of_format_1_says_what_it_can_of_its_settings(command):
    shutil.copytree(ROOT / "tests/frozen/table-v1-guides", "t")
    job = *words("in.csv", events("1970-01-04", 5, k="a")), *DAILY
    assert "has keys; give --key-column" in command.error(*job)
    assert "no --timezone" in command.error(*job, "--key-column=k", "--timezone=Asia/Tokyo")


def test_commits_without_their_table_are_not_read_as_rows(command):
    shutil.copytree(ROOT / "tests/frozen/table-v1", "t", ignore=shutil.ignore_patterns("_specs"))
    for given in "t", "t/*.parquet":
        assert "holds a table of sketches" in command.error("kmeans", given, "--k=1")


def test_an_erased_rows_text_leaves_the_disk(command):
    rows = events("2026-03-01", 30, op="insert", note=[f"note {n}" for n in range(30)])
    command(*words("1.csv", rows), *DAILY, "--op-column=op", "--keep-columns=note")
    assert not command.results(*words("erase.csv", rows[7:8].assign(op="delete")), "--add-to-table")
    command("compact", "t")
    (stored,) = pd.read_parquet("t")["sketch"]
    examples = command.result("kmeans", "t", "--k=29")["examples"]
    assert {row["note"] for own in examples for row in own} == set(rows["note"]) - {"note 7"}
    command(*words("kept.csv", rows.drop(7)))
    assert [stored] == pd.read_parquet("t")["sketch"].tolist()
