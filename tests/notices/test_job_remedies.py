"""Each scenario brings a job's notice about, and then does what its remedy says."""

import shlex
from pathlib import Path

import numpy as np
import pytest

from pointsketch.pipelines.formats import base
from pointsketch.pipelines.results import cluster_ids
from pointsketch.sketches import KMeansSketch
from pointsketch.transforms.elements.fields import Fields
from pointsketch.transforms.results.labelling import Labelling
from tests.scripts import play, row, sent
from tests.support import write_lines


def csv(header, rows):
    return "\n".join([header, *(",".join(map(str, each)) for each in rows)]) + "\n"


def event(op, before, after, **source):
    return {"op": op, "before": before, "after": after, "source": {"ts_ms": 1000, **source}}


OPS, KEY, DAYS = "--op-column op", "--primary-key id", "--time-column t --window 1d"
SPREAD = np.random.default_rng(0).random((60, 3))
FINE = csv("x,y", SPREAD[:, :2])
UNEVEN = csv("x,y,z", SPREAD * [9e6, 9e6, 0.1])
ONE, TWO = {"id": 1, "x": 5}, {"id": 2, "x": 7}
VECTOR = {"id": 1, "v": [0.5] * 40}
SNAPSHOTS = [event("r", None, ONE, table="a", snapshot="true", lsn=lsn) for lsn in (1, 9)]
TABLES = [event("c", None, ONE, table=name, lsn=1) for name in "ab"]
UNCHANGED = event("u", None, {"id": 1, "v": "__debezium_unavailable_value"}, lsn=2)
LINE = [(0, x, 2 * x + x % 3, "+") for x in range(20)]

FILES = {
    # The input and its flags; then further flags, and perhaps the input as the remedy mends it.
    "unused-ops": ("x,op\n1,+\n3,+\n3,-\n", "", OPS),
    "unused-deletion-mark": ("id,x,deleted\n1,1,0\n2,3,1\n", "", f"--op-column deleted {KEY}"),
    "upsert-stream": ("id,x,op\n1,1,+I\n1,3,+U\n", OPS, KEY),
    "flagged-deletes": ("id,x,deleted\n1,1,false\n1,3,false\n", "--op-column deleted", KEY),
    "dead-rows": ("id,x,deleted_at\n1,1,\n2,7,\n2,7,2024-05-01\n", "--op-column deleted_at", KEY),
    "lone-updates": ("id,x,op\n1,1,I\n1,3,U\n", f"{OPS} --dead-letter bad.jsonl", KEY),
    "no-ops": ([{"x": 1, "kind": "+"}], "--columns x --op-column __op", "--op-column kind"),
    "deletes-in-sessions": (
        "id,t,x,op\n1,0,1,+\n2,50,2,+\n2,50,2,-\n",
        f"{OPS} --time-column t --session-gap 1m",
        KEY,
    ),
    "timeless-deletes": (
        "id,t,x,op\n1,0,1,+\n2,5,2,+\n2,,,-\n",
        f"{OPS} {KEY} {DAYS} --cumulative",
        "",
        "id,t,x,op\n1,0,1,+\n2,5,2,+\n2,9,,-\n",
    ),
    "doubtful-repeats": (
        [event("c", None, {"n": 1, "x": 5}, lsn=1)] * 2,
        "--format debezium --columns x",
        "--primary-key n",
    ),
    "zero-filled-deletes": (
        [event("c", None, ONE), event("c", None, TWO), event("d", {"id": 1, "x": 0}, None)],
        "--format debezium --columns x",
        KEY,
    ),
    "second-snapshot": (SNAPSHOTS, "--format debezium", KEY),
    "several-tables": (TABLES, f"--format debezium {KEY}", "--primary-key id,source.table"),
    "unknown-values": (
        [event("c", None, VECTOR | {"id": 2}, lsn=1), UNCHANGED],
        f"--format debezium --columns v {KEY}",
        "",
        [event("c", None, VECTOR | {"id": 2}, lsn=1), event("r", None, VECTOR, lsn=1), UNCHANGED],
    ),
    "null-or-unchanged": (
        [event("c", None, VECTOR, lsn=1), event("u", None, {"id": 1, "v": None}, lsn=2)],
        f"--format debezium --columns v {KEY}",
        "",
        [event("c", None, VECTOR, lsn=1), event("u", VECTOR, VECTOR, lsn=2)],
    ),
    "encoded-decimal": (
        [event("c", None, ONE | {"price": "AJiW"})],
        "--format debezium",
        "",
        [event("c", None, ONE | {"price": 10.32})],
    ),
    "left-out-columns": ("x,seen\n1,1700000000000\n", "", "--columns x"),
    "numbers-with-units": ("x,mass\n1,5 kg\n2,7 kg\n", "", "", "x,mass\n1,5\n2,7\n"),
    "assumed-axes": ("a,b\n10,20\n", "--metric geo", "--columns b,a"),
    "spreadsheet-dates": (
        "date,x\n45000,1\n",
        "--time-column date --window 1d",
        "",
        "date,x\n2023-03-15,1\n",
    ),
    "guessed-encoding": ("x,café\n1,2\n".encode("cp1252"), "", "--encoding cp1252"),
    "units-row": ("x,y\nkg,cm\n1,2\n3,4\n5,6\n", "", "", "x,y\n1,2\n3,4\n5,6\n"),
    "total-row": ("n,x\na,1\nb,2\nc,4\nTotal,7\n", "", "", "n,x\na,1\nb,2\nc,4\n"),
    "sum-row": (
        csv("x,y", [*((x, 2 * x) for x in range(12)), (66, 132)]),
        "",
        "",
        csv("x,y", ((x, 2 * x) for x in range(12))),
    ),
    "rounded-neighbours": (FINE, "--improving --bounds 0:1 --resolution 0.5", "--resolution 0.001"),
    "rounded-column": (UNEVEN, "--improving --bounds 0:9e6,0:9e6,0:1", "--scale 4e-7,4e-7,35"),
    "far-values": (f"{FINE}1e18,0\n", "--improving", "--bounds=-9:9 --dead-letter bad.jsonl"),
    "respelt-items": ("x\n" + "1.5\n" * 400 + "3.1\n3.10\n", "f2", "--verbatim"),
    "deletes-across-windows": (
        csv("t,x,y,op", [*LINE, *((86_400, *each[1:]) for each in LINE[1:]), (86_400, 0, 0, "-")]),
        f"regress --target y {OPS} {DAYS}",
        "--cumulative",
    ),
    "fractional-weights": (
        "x,w\n1,1\n2,0.25\n",
        "f2 --columns x --weight-column w --dead-letter bad.jsonl",
        "",
        "x,w\n1,100\n2,25\n",
    ),
}


def written(content):
    if isinstance(content, list):
        return write_lines("in.jsonl", content)
    Path("in.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return "in.csv"


def words_of(*flags):
    """A flag that is given again takes the place of its earlier value."""
    words = shlex.split(flags[0])
    problem = [words.pop(0)] if words and words[0].isalnum() else ["kmeans", "--k", "1"]
    for further in map(shlex.split, flags[1:]):
        if further and further[0] in words:
            del words[(at := words.index(further[0])) : at + 2]
        words += further
    return [*problem, *words]


@pytest.mark.slow
@pytest.mark.parametrize("code", FILES)
def test_a_remedy_lifts_a_notice_about_the_rows(command, told, monkeypatch, code):
    if code == "respelt-items":  # at the top of a file, two spellings are told apart at once
        monkeypatch.setattr(base, "CHUNK_BYTES", 400)
    content, flags, remedy, *mended = FILES[code]
    problem, *words = words_of(flags)
    result = command.results(problem, written(content), *words)[-1]
    assert code in told
    assert code == "far-values" or code in result["warning_codes"] + result["advice_codes"]
    told.clear()
    problem, *words = words_of(flags, remedy)
    result = command.results(problem, written(*mended or [content]), *words)[-1]
    assert result["status"] == "ok"
    assert code not in told + result["warning_codes"] + result["advice_codes"]


def codes_of(command, told, line):
    told.clear()
    results = command.results(*shlex.split(line))
    return told + [code for result in results for code in result["warning_codes"]]


def test_a_key_that_has_its_snapshot_needs_no_advice(command, told):
    Path("old.csv").write_text("k,t,x\na,0,1\n")
    Path("all.csv").write_text("k,t,x\na,0,1\nb,0,2\n")
    Path("new.csv").write_text("k,t,x\na,86400,1\nb,86400,2\n")
    job = f"--k 1 --key-column k {DAYS} --cumulative --bounds 0:9"
    for name in "old", "all":
        command(*shlex.split(f"kmeans {name}.csv {job} --save-sketch {name}/"))
    assert "no-snapshot" in codes_of(command, told, f"kmeans new.csv {job} --start-from old/")
    assert "no-snapshot" not in codes_of(command, told, f"kmeans new.csv {job} --start-from all/")


def test_earlier_results_give_the_ids_that_too_many_snapshots_would(command, told, monkeypatch):
    monkeypatch.setattr(cluster_ids, "_MOST_REPLAYED", 1)
    Path("old.csv").write_text("t,x\n0,1\n86400,2\n")
    Path("new.csv").write_text("t,x\n172800,1\n")
    job = f"--k 1 {DAYS} --cumulative --bounds 0:9"
    command(*shlex.split(f"kmeans old.csv {job} --save-sketch old/ --output old.jsonl"))
    line = f"kmeans new.csv {job} --start-from old/"
    assert "fresh-ids" in codes_of(command, told, line)
    assert not codes_of(command, told, f"{line} --ids-from old.jsonl")


def test_epsilon_is_not_ignored_in_silence(command, told):
    Path("in.csv").write_text("t,x\n0,1\n")
    line = f"kmeans in.csv --k 1 {DAYS} --sketch-table table"
    command(*shlex.split(line))
    assert "unused-epsilon" in codes_of(command, told, f"{line} --epsilon 0.2")
    assert not codes_of(command, told, line)


def test_a_mended_sample_guides_whole(command, told):
    Path("in.csv").write_text(FINE)
    Path("bad.csv").write_text(f"{FINE}many,1\n")
    line = "kcenter in.csv --k 1 --bounds 0:1 --guide"
    assert "bad-guide-rows" in codes_of(command, told, f"{line} bad.csv")
    assert not codes_of(command, told, f"{line} in.csv")


def test_assign_says_which_rows_its_results_do_not_cover(command, told):
    Path("one.csv").write_text("k,x\na,1\n")
    Path("more.csv").write_text("k,x\na,1\na,2\nb,3\n")
    for name in "one", "more":
        command(*shlex.split(f"kmeans {name}.csv --k 1 --key-column k --output {name}.jsonl"))
    assert codes_of(command, told, "assign one.jsonl more.csv") == ["unlabelled-rows", "other-rows"]
    assert not codes_of(command, told, "assign more.jsonl more.csv")


@pytest.mark.parametrize(
    ("code", "script", "remedy"),
    [
        ("rejected-rows", [sent(1, [row(1), row(1, 500)])], {"bounds": "0:999"}),
        (
            "late-rows",
            [sent(1, row(1)), sent(40, row(40)), sent(41, row(2))],
            {"allowed_lateness": "60s"},
        ),
    ],
)
def test_a_remedy_lifts_a_streams_caveat(command, code, script, remedy):
    for settings in {}, remedy:
        results, _ = play("local", script, **settings)
        assert any(code in result["warning_codes"] for result in results) == (not settings)


HEAVY = csv("x,w,g", [(0, 4, "a"), (1, 4, "a"), (2, 4, "b")])
LABELLING = {
    # Whole rows cannot keep what a split of them could: the rows, the limit, and a looser one.
    "over-capacity": (HEAVY, "--capacity 6", "--capacity 8"),
    "under-min-size": (HEAVY, "--min-size 6", "--min-size 4"),
    "beyond-slack": (
        HEAVY,
        "--group-column g --slack 0.1 --capacity 8",
        "--group-column g --slack 1 --capacity 8",
    ),
    "stretched-radius": (
        csv("x,w", [(0, 6), (1, 3), (40, 1), (41, 4)]),
        "--k 2 --capacity 7",
        "--k 2 --capacity 13",
    ),
}


@pytest.mark.parametrize("code", LABELLING)
def test_a_looser_limit_fits_the_rows_that_did_not(command, told, code):
    content, *limits = LABELLING[code]
    for limit, is_told in zip(limits, (True, False), strict=True):
        problem, *words = words_of("kcenter --k 2 --columns x --weight-column w", limit)
        command(problem, written(content), *words, "--output", "out.jsonl")
        assert (code in codes_of(command, told, "assign out.jsonl in.csv")) == is_told


def test_assign_keeps_a_limit_exactly_once_it_is_given(caplog):
    sketch = KMeansSketch(2)
    sketch.insert([[0], [1], [2], [9]])
    for limit, codes in ({}, ["rough-limits"]), ({"capacity": 2}, []):
        caplog.clear()
        Labelling(sketch.kmeans(2, capacity=2), Fields(), limit)
        assert [record.args[0].code for record in caplog.records] == codes
