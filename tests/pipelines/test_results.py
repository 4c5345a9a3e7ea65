"""Typed answers: from `run`, through every output format and back, and into `assign`."""

import csv
import gzip
import json
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

import fastavro
import pytest

from pointsketch import transforms
from pointsketch.pipelines import run
from pointsketch.pipelines.results.reading import read_answers
from pointsketch.sketches import Clustering, InputError
from tests.support import read_lines, write_lines

ROWS = "t,key,x,y,op\n0,=a,0,1,+\n1,=a,4,2,+\n2,=a,9,7,+\n61,=a,9,7,-\n62,=a,6,1,+\n"
JOB = 'inputs = "in.csv"\nop_column = "op"\ncolumns = ["x"]\n[[problem]]\nname = "kmeans"\nk = 1\n'
TOTALS = "--k 1 --columns x --op-column op --time-column t --window 1m --cumulative".split()


@pytest.fixture(autouse=True)
def files(command):
    Path("in.csv").write_text(ROWS)
    Path("job.toml").write_text(JOB)


def test_run_takes_a_file_and_settings_and_returns_typed_answers(tmp_path):
    first, second = run(
        tmp_path / "job.toml", time_column="t", window=timedelta(minutes=1), cumulative=True
    )
    assert isinstance(second.result, Clustering)
    assert second.result.centers.tolist() == [[pytest.approx(10 / 3)]]
    assert first.window_end == datetime(1970, 1, 1, 0, 1, tzinfo=UTC)
    assert (first.cumulative, first.rows.read, first.rows.deleted) == (True, 5, 1)
    with pytest.raises(InputError, match="unknown key 'windw'"):
        run(inputs="in.csv", problem={"name": "f2"}, windw="1m")


def test_run_takes_a_tuple_as_bounds(tmp_path):
    (answer,) = run(tmp_path / "job.toml", bounds=(-50, 50))
    assert answer.as_dict() == run(tmp_path / "job.toml", bounds="-50:50")[0].as_dict()


def test_the_command_answers_through_the_problems_combine_fn(command, monkeypatch):
    def constant(self, sketch):
        return Clustering(count=sketch.count, status="asked")

    monkeypatch.setattr(transforms.QueryFn, "extract_output", constant, raising=False)
    assert command.result("run", "job.toml")["status"] == "asked"


@pytest.mark.parametrize("name", ["r.jsonl", "r.avro", "r.parquet", "r.csv", "r.tsv", "r.csv.gz"])
def test_every_output_format_is_read_back_whole(name):
    problems = [
        {"name": "kcenter", "k": 2, "capacity": 2},
        {"name": "maxcut"},
        {"name": "regress", "target": "y"},
    ]
    settings = {"key_column": "key", "time_column": "t", "window": "1m"}
    answers = run("job.toml", problem=problems, output=name, **settings)
    assert [a.as_dict() for a in read_answers(name)] == [a.as_dict() for a in answers]


def test_assign_reads_the_rows_as_the_job_did(command):
    results = command.results("kmeans", "in.csv", *TOTALS, "--output", "r.jsonl")
    audits = command.results("assign", "r.jsonl", "in.csv")
    assert [(a["count"], a["estimate"]) for a in audits] == [
        (r["count"], pytest.approx(r["estimate"])) for r in results
    ]
    assert "warning" not in command.err


def test_assign_says_when_the_rows_are_not_the_results(command):
    command("run", "job.toml", "--output", "r.jsonl")
    Path("new.csv").write_text("x\n1\n")
    assert command.result("assign", "r.jsonl", "new.csv")["count"] == 1
    assert "a result is about 3 points" in command.err
    command("run", "job.toml", "--time-column", "t", "--window", "1m", "--output", "r.jsonl")
    assert "not running totals" in command.error("assign", "r.jsonl", "in.csv", "--cumulative")


def test_results_that_record_no_roles_take_them_from_flags(command):
    results = command.results("kmeans", "in.csv", *TOTALS)
    bare = [{k: v for k, v in r.items() if k not in ("roles", "cumulative")} for r in results]
    flags = "--op-column op --time-column t --cumulative".split()
    audits = command.results("assign", write_lines("r.jsonl", bare), "in.csv", *flags)
    assert [audit["count"] for audit in audits] == [3, 3]


def test_assign_calls_a_facility_cost_a_cost(command):
    Path("in.csv").write_text("x\n0\n1\n100\n")
    command("facility", "in.csv", "--opening-cost", 10, "--output", "r.jsonl")
    assert "3 points, cost 21 " in command("assign", "r.jsonl", "in.csv")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run job.toml --output job.toml", "overwritten"),
        ("run job.toml --output link.csv", "overwritten"),
        ("run job.toml --output a.jsonl --dead-letter a.jsonl", "overwritten"),
        ("run job.toml --like a.sketch --save-sketch a.sketch", "overwritten"),
        ("kmeans in.csv --k 1 --coreset a.csv --output a.csv", "overwritten"),
        ("merge a.sketch --subtract a.sketch --output a.sketch", "overwritten"),
        ("report in.csv --output link.csv", "overwritten"),
        ("run job.toml --save-sketch b.csv", "end it in .sketch"),
        ("run job.toml --dead-letter bad.xlsx", "records are written as"),
        ("run job.toml --output r.parquet.gz", "records are written as"),
        ("merge a.sketch --output b.parquet", "end it in .sketch"),
        ("report in.csv --output page.csv", "end it in .html"),
        ("init in.csv --output job.json", "end it in .toml"),
    ],
)
def test_an_output_destroys_nothing_and_holds_what_its_name_says(command, line, cause):
    os.link("in.csv", "link.csv")
    command("run", "job.toml", "--save-sketch", "a.sketch")
    assert cause in command.error(*line.split())
    assert (Path("in.csv").read_text(), Path("job.toml").read_text()) == (ROWS, JOB)


def test_dead_letters_are_in_the_format_that_their_name_says(command):
    Path("in.csv").write_text(ROWS + "63,a,oops,1,+\n")
    for name in "bad.jsonl", "bad.csv", "bad.jsonl.gz":
        command("run", "job.toml", "--dead-letter", name)
    (letter,) = read_lines("bad.jsonl")
    assert json.loads(gzip.decompress(Path("bad.jsonl.gz").read_bytes())) == letter
    (row,) = csv.DictReader(Path("bad.csv").read_text().splitlines())
    assert (row["reason"], json.loads(row["record"])) == (letter["reason"], letter["record"])


def test_avro_field_names_are_legal(command):
    write_lines("in.jsonl", [{"v": [1, 2], "größe": 3}])
    command("kmeans", "in.jsonl", "--k", 1, "--coreset", "c.avro")
    with open("c.avro", "rb") as file:
        assert list(fastavro.reader(file)) == [{"v_0_": 1, "v_1_": 2, "gr__e": 3, "weight": 1}]
