import json
from pathlib import Path

import numpy as np
import pytest

from pointsketch.sketches import Sketch
from tests.support import folder_bytes, read_lines, table_history, write_lines, write_parquet

RANDOM = np.random.default_rng(0)
TIMES, KEYS, VALUES = (
    RANDOM.integers(0, 100, 3000),
    RANDOM.choice(["a", "b"], 3000),
    RANDOM.integers(0, 50, 3000),
)
MEAN = "kmeans", "--k", 1, "--time-column", "t"


def seconds(iso):
    return int(np.datetime64(iso.removesuffix("Z"), "s").astype(int))


@pytest.mark.parametrize(
    ("flags", "windows"),
    [
        ("--window 30s", [(t, t + 30) for t in range(0, 100, 30)]),
        ("--window 30s --every 10s", [(t, t + 30) for t in range(-20, 100, 10)]),
        ("--window 25s --every 10s", [(t, t + 25) for t in range(-20, 100, 10)]),
        ("--window 30s --cumulative", [(t, t + 30) for t in range(0, 100, 30)]),
    ],
)
def test_each_window_and_key_gets_just_its_rows_in_order(command, flags, windows):
    write_parquet("in.parquet", t=TIMES, key=KEYS, x=VALUES)
    results = command.results(*MEAN, "in.parquet", "--key-column", "key", *flags.split())
    places = [(seconds(r["window_start"]), seconds(r["window_end"]), r["key"]) for r in results]
    assert places == [(*window, key) for window in windows for key in "ab"]
    for (start, end, key), result in zip(places, results, strict=True):
        values = VALUES[
            (key == KEYS) & (end > TIMES) & ((start <= TIMES) | ("cumulative" in flags))
        ]
        assert (result["count"], result["centers"]) == (
            len(values),
            [[pytest.approx(values.mean())]],
        )


@pytest.mark.parametrize(
    "problem",
    [MEAN, ("facility", "--opening-cost", 9, "--method", "two-pass", "--time-column", "t")],
)
def test_sessions_join_across_files(command, problem):
    write_parquet("a.parquet", t=[0, 8, 30], x=[1, 2, 3])
    write_parquet("b.parquet", t=[4, 13], x=[4, 5])
    results = command.results(*problem, "?.parquet", "--session-gap", "5s")
    found = [
        (seconds(r["window_start"]), seconds(r["window_end"]), r["count"], r["status"])
        for r in results
    ]
    assert found == [(0, 13, 3, "ok"), (13, 18, 1, "ok"), (30, 35, 1, "ok")]


def test_a_delete_in_a_later_window_points_to_cumulative(command):
    write_parquet("in.parquet", t=[0, 70], x=[1, 1], op=["+", "-"])
    flags = *MEAN, "in.parquet", "--window", "1m", "--op-column", "op"
    later = command.results(*flags)[1]
    assert (later["count"], later["estimate"]) == (-1, None)
    assert "--cumulative" in later["status"]
    assert command.results(*flags, "--cumulative")[1]["status"] == "empty"


@pytest.mark.parametrize("keyed", [[], ["--key-column", "key"]])
def test_a_backfill_hands_over_through_its_snapshots(command, keyed):
    for name, rows in ("early", TIMES < 60), ("late", TIMES >= 60):
        write_parquet(f"{name}.parquet", t=TIMES[rows], key=KEYS[rows], x=VALUES[rows])
    flags = *MEAN, *keyed, "--window", "20s", "--cumulative"
    command(*flags, "*.parquet", "--bounds=0:50", "--save-sketch", "whole")
    command(*flags, "early.parquet", "--bounds=0:50", "--save-sketch", "first")
    command(*flags, "late.parquet", "--start-from", "first", "--save-sketch", "second")
    assert folder_bytes("first") | folder_bytes("second") == folder_bytes("whole")


def test_assign_matches_rows_with_their_window_and_key(command):
    write_parquet("in.parquet", t=TIMES, key=KEYS, x=VALUES)
    results = command.results(
        *MEAN,
        "in.parquet",
        "--key-column",
        "key",
        "--window",
        "50s",
        "--every",
        "25s",
        "--output",
        "r.jsonl",
    )
    keyless = write_parquet("keyless.parquet", t=TIMES, x=VALUES)
    assert "--key-column" in command.error("assign", "r.jsonl", keyless)
    exact = command.results("assign", "r.jsonl", "in.parquet")
    assert [r["estimate"] for r in exact] == pytest.approx([r["estimate"] for r in results])


def test_many_keys_of_one_point_stay_small(command):
    write_parquet("in.parquet", key=np.arange(1000), x=np.arange(1000))
    results = command.results("kmeans", "in.parquet", "--k", 3, "--key-column", "key")
    assert sorted(result["centers"][0][0] for result in results) == list(range(1000))
    assert max(result["sketch_bytes"] for result in results) < 1000


@pytest.mark.parametrize(
    "ops",
    [
        ["+", "+", "-"],
        ["-", "+", "+"],
        ["+I", "-U", "+U"],
        ["ADD", " Insert", "remove"],
        [1, -1, 1],
    ],
)
def test_ops_in_any_spelling_and_order_net_out(command, ops):
    write_lines("one.jsonl", [{"x": 5}])
    write_lines("ops.jsonl", [{"x": 5, "op": op} for op in ops])
    command("kmeans", "one.jsonl", "--k", 1, "--save-sketch", "one.sketch")
    command("kmeans", "ops.jsonl", "--k", 1, "--op-column", "op", "--save-sketch", "ops.sketch")
    assert Sketch.load("ops.sketch") == Sketch.load("one.sketch")


def test_a_delta_feed_is_recognized_and_weights_multiply(command):
    changes = [
        ("insert", 1, 3),
        ("update_preimage", 1, 3),
        ("update_postimage", 7, 2),
        ("delete", 7, 1),
    ]
    write_lines(
        "in.jsonl",
        [{"_change_type": op, "x": x, "w": w, "_commit_version": 4} for op, x, w in changes],
    )
    result = command.result("kmeans", "in.jsonl", "--k", 2, "--weight-column", "w")
    assert (result["count"], result["centers"]) == (1, [[7]])


def test_an_upsert_stream_gets_a_warning(command):
    write_lines("in.jsonl", [{"x": 1, "op": "+I"}, {"x": 2, "op": "+U"}])
    command("kmeans", "in.jsonl", "--k", 1, "--op-column", "op")
    assert "upsert" in command.err


def test_a_row_repeated_with_its_id_counts_once(command):
    write_lines("a.jsonl", [{"id": "u1", "x": 1, "op": "+"}, {"id": "u2", "x": 1, "op": "-"}])
    write_lines("b.jsonl", [{"id": "u1", "x": 1, "op": "+"}])
    result = command.result("kmeans", "?.jsonl", "--k", 1, "--op-column", "op", "--id-column", "id")
    assert result["status"] == "empty"
    assert "1 repeats" in command.err


DEBEZIUM = "kmeans", "--k", 2, "--format", "debezium", "--columns", "x,y"


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["in_memory", "multi_threading", "multi_processing"])
def test_a_running_total_over_debezium_equals_the_tables_state(command, mode):
    envelopes, states = table_history()
    write_lines("changes.jsonl", envelopes)
    workers = "--direct_running_mode", mode, "--direct_num_workers", 2
    command(
        *DEBEZIUM,
        "changes.jsonl",
        "--window",
        "10s",
        "--cumulative",
        "--save-sketch",
        "totals",
        *workers,
    )
    saved = [Sketch.load(path) for path in sorted(Path("totals").iterdir())]
    assert len(saved) == len(states)
    for sketch, rows in zip(saved, states, strict=True):
        expected = sketch.empty()
        expected.insert(rows)
        assert sketch == expected


@pytest.mark.parametrize(
    ("envelope", "cause"),
    [
        ({"op": "d", "before": {"id": 1}}, "REPLICA IDENTITY FULL"),
        ({"op": "d", "before": {"id": 1, "x": None, "y": None}}, "REPLICA IDENTITY FULL"),
        ({"op": "u", "before": None, "after": {"id": 1, "x": 3, "y": 3}}, "REPLICA IDENTITY FULL"),
        ({"op": "c", "after": {"id": 2, "x": "BAg=", "y": 1}}, "decimal.handling.mode"),
        ({"op": "t"}, "truncate"),
        ({"x": 1, "y": 1}, "not a Debezium envelope"),
    ],
)
def test_a_change_that_cannot_be_applied_is_a_bad_row(command, envelope, cause):
    write_lines("in.jsonl", [{"op": "r", "after": {"id": 1, "x": 1, "y": 2}}, envelope])
    assert "row 2" in command.error(*DEBEZIUM, "in.jsonl")
    assert command.result(*DEBEZIUM, "in.jsonl", "--dead-letter", "bad.jsonl")["centers"] == [
        [1, 2]
    ]
    assert cause in json.dumps(read_lines("bad.jsonl"))


def test_envelopes_are_not_taken_for_rows(command):
    write_lines("in.jsonl", [{"op": "c", "before": None, "after": {"x": 1}, "ts_ms": 5}])
    assert "--format debezium" in command.error("kmeans", "in.jsonl", "--k", 1)
