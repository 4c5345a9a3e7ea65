"""`DropRepeats` and `Upsert` on a user's own rows."""

import base64
import json
from collections import Counter
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.testing.util import assert_that, equal_to

from pointsketch.pipelines import ReadRows
from pointsketch.transforms import DropRepeats, KMeans, Upsert
from pointsketch.transforms.feeds.recent import apply_in_order
from pointsketch.transforms.rows.batch import ORDER, ROW_KEY, STAMP, TIME, Batch
from pointsketch.transforms.rows.live_rows import UpsertRules
from pointsketch.transforms.rows.schema import Schema
from tests import own_pipeline
from tests.support import ROOT, folder_bytes, local_pipeline, table_history, write_lines


class Reading(NamedTuple):
    id: int
    version: int
    is_deleted: bool
    x: float


@pytest.mark.parametrize("streaming", [False, True])
def test_a_users_pipeline_gives_the_commands_bytes(streaming, tmp_path):
    expected = own_pipeline.commands_sketches(tmp_path)
    with local_pipeline(streaming) as pipeline:
        if streaming:
            changes = own_pipeline.as_a_stream(pipeline)
        else:
            changes = own_pipeline.from_files(pipeline, tmp_path)
        own_pipeline.save_totals(changes, tmp_path / "own")
    assert folder_bytes(tmp_path / "own") == expected


def test_shuffled_changes_leave_the_table_that_a_dict_does():
    random, table, changes = np.random.default_rng(1), {}, []
    for version in range(300):
        change = Reading(int(random.integers(30)), version, random.random() < 0.3, random.random())
        table[change.id] = change
        changes.append(change)
    shuffled = [changes[i] for i in random.permutation(300)]
    with local_pipeline() as pipeline:
        upsert = Upsert("id", op_column="is_deleted", position_column="version")
        rows = pipeline | beam.Create(shuffled) | upsert
        assert_that(rows, equal_to([row for row in table.values() if not row.is_deleted]))


def test_a_replaced_row_is_deleted_in_its_columns_own_words():
    changes = [Reading(1, 1, False, 5.0), Reading(1, 2, False, 6.0)]
    with local_pipeline() as pipeline:
        upsert = Upsert("id", op_column="is_deleted", position_column="version", cumulative=True)
        rows = pipeline | beam.Create(changes) | upsert
        assert_that(rows, equal_to([*changes, changes[0]._replace(is_deleted=True)]))


def test_changes_in_no_order_are_refused():
    changes = [{"id": 1, "x": 5}, {"id": 1, "x": 6}]
    with pytest.raises(Exception, match="give a position_column"), local_pipeline() as pipeline:
        pipeline | beam.Create(changes) | Upsert("id")


def test_an_update_in_two_halves_and_an_exact_repeat_are_no_tie():
    changes = [
        {"id": 1, "at": 1, "op": "+I", "x": np.array([5.0])},
        {"id": 1, "at": 2, "op": "+U", "x": np.array([6.0])},
        {"id": 1, "at": 2, "op": "+U", "x": np.array([6.0])},
        {"id": 1, "at": 2, "op": "-U", "x": np.array([5.0])},
    ]
    with local_pipeline() as pipeline:
        rows = pipeline | beam.Create(changes) | Upsert("id", op_column="op", position_column="at")
        assert_that(rows | beam.Map(lambda row: (row["op"], *row["x"])), equal_to([("insert", 6)]))


def test_a_change_without_a_key_can_be_set_aside():
    changes = [{"id": 1, "x": 5}, {"x": 6}]
    with local_pipeline() as pipeline:
        rows, bad = pipeline | beam.Create(changes) | Upsert("id").with_exception_handling()
        assert_that(rows, equal_to([{"id": 1, "x": 5, "op": "insert"}]), "rows")
        assert_that(bad, equal_to([({"x": 6}, "column 'id': the value is missing")]), "bad")


def test_repeats_are_dropped_across_tables_rows_and_keys():
    elements = [
        ("a", pd.DataFrame({"id": [1, 2, 2], "op": ["insert"] * 3})),
        ("a", {"id": "1", "op": "insert"}),
        ("a", {"id": 1, "op": "delete"}),
    ]
    with local_pipeline() as pipeline:
        rows = pipeline | beam.Create([0]) | beam.FlatMap(lambda _: elements)
        once = rows | DropRepeats("id", op_column="op")
        seen = once | beam.MapTuple(lambda key, row: (key, int(row["id"]), row["op"]))
        assert_that(seen, equal_to([("a", 1, "insert"), ("a", 2, "insert"), ("a", 1, "delete")]))


@pytest.mark.parametrize("by_key", [False, True])
def test_debeziums_records_need_no_roles(by_key, tmp_path):
    envelopes, states = table_history()
    for lsn, envelope in enumerate(filter(None, envelopes)):
        envelope.get("payload", envelope)["source"] |= {"connector": "postgresql", "lsn": lsn + 1}
    path = write_lines(tmp_path / "feed.jsonl", envelopes + envelopes[-30:])
    with local_pipeline() as pipeline:
        if by_key:
            rows = pipeline | ReadRows(path, format="debezium", primary_key="id") | Upsert("id")
        else:
            rows = pipeline | ReadRows(path, format="debezium") | DropRepeats("source.event")
        results = rows | KMeans.Globally(k=1, columns=["x", "y"])
        found = results | beam.Map(lambda result: (result.count, result.centers.round(3).tolist()))
        assert_that(
            found, equal_to([(len(states[-1]), [np.mean(states[-1], 0).round(3).tolist()])])
        )


def one_change(position, row):
    arrays = {
        ROW_KEY: np.array([[1, 2]]),
        ORDER: np.array([[3, 0, position, 0, 0, 0, 0, 0]]),
        TIME: np.array([position]),
        STAMP: np.array([position]),
        "record": np.array([row]),
    }
    return Batch("", np.zeros(1, int), np.array([1 if row else -1]), arrays)


def test_a_stored_row_of_format_1_is_replaced():
    stored = json.loads((ROOT / "tests/frozen/steps-v1/state.json").read_text())["upsert"]
    key, value = (base64.b64decode(stored[name]) for name in ("key", "value"))
    change = one_change(2, {"id": 1, "x": 6.5})
    updates = apply_in_order(UpsertRules(Schema(), False, 10), change, {key: value}).updates
    assert list(updates.arrays["record"]) == [{"id": 1, "x": 5.5}, {"id": 1, "x": 6.5}]
    assert list(updates.weights) == [-1, 1]


@pytest.mark.parametrize("seed", range(5))
def test_each_moments_total_is_right_in_any_order_of_arrival(seed):
    random, stored, totals = np.random.default_rng(seed), {}, Counter()
    rows = [None if random.random() < 0.3 else {"x": x} for x in range(12)]
    for position in random.permutation(12).tolist():
        change = one_change(position, rows[position])
        applied = apply_in_order(UpsertRules(Schema(), True, 10), change, stored)
        stored |= {entry.key: entry.value for entry in applied.entries}
        arrays = applied.updates.arrays
        for row, at, sign in zip(
            arrays["record"], arrays[TIME], applied.updates.weights, strict=True
        ):
            for moment in range(at, 12):
                totals[moment, row["x"]] += sign
    assert {key: n for key, n in totals.items() if n} == {(x, x): 1 for x in range(12) if rows[x]}
