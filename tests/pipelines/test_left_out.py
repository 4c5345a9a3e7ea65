"""Records that do not say all: vectors that are left out, and positions that are shared."""

import itertools
from collections import Counter

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that, equal_to

from pointsketch.pipelines import ReadRows
from pointsketch.transforms import Upsert
from pointsketch.transforms.feeds.recent import apply_in_order
from pointsketch.transforms.rows import TIME, Schema, UpsertRules
from tests.support import local_pipeline, write_lines
from tests.transforms.test_changes import one_change

PLACEHOLDER = "__debezium_unavailable_value"


def vector(value, length=40):
    return [float(value)] * length


def unwrapped(*changes):
    return [{"id": i, "v": v, "__op": op, "__lsn": n} for n, (op, i, v) in enumerate(changes, 1)]


FEED = unwrapped(
    ("c", 1, vector(1)),
    ("c", 2, vector(2)),
    ("u", 2, vector(5)),
    ("u", 1, None),
    ("u", 2, PLACEHOLDER),
    ("u", 2, None),
)


def test_an_unwrapped_update_keeps_the_vector_that_it_left_out(command):
    words = "--columns=v", "--primary-key=id", "--k=1", "--dead-letter=bad.jsonl"
    result = command.result("kmeans", write_lines("feed.jsonl", FEED), *words)
    assert (result["count"], result["centers"]) == (2, [vector(3)])
    assert "null-or-unchanged" in result["advice_codes"]
    short = unwrapped(("c", 1, vector(1, 3)), ("c", 2, vector(2, 3)), ("u", 1, None))
    assert command.result("kmeans", write_lines("short.jsonl", short), *words)["count"] == 1


@pytest.mark.parametrize("in_envelopes", [False, True])
def test_upsert_keeps_it_too(in_envelopes, tmp_path):
    envelopes = [
        {"op": r["__op"], "after": {"id": r["id"], "v": r["v"]}, "source": {"lsn": r["__lsn"]}}
        for r in FEED
        if r["v"] != PLACEHOLDER
    ]
    path = write_lines(tmp_path / "feed.jsonl", envelopes)
    with local_pipeline() as pipeline:
        read = ReadRows(path, format="debezium", primary_key="id")
        rows = pipeline | (read if in_envelopes else beam.Create(FEED)) | Upsert("id")
        found = rows | beam.Map(lambda row: (row["id"], row["v"]))
        assert_that(found, equal_to([(1, vector(1)), (2, vector(5))]))


def test_on_a_stream_it_is_the_vector_before_in_any_order_of_arrival():
    rows = unwrapped(("c", 1, vector(1)), ("u", 1, None), ("u", 1, vector(2)), ("u", 1, None))
    for positions in itertools.permutations(range(4)):
        stored, totals = {}, Counter()
        for position in positions:
            change = one_change(position, rows[position])
            applied = apply_in_order(UpsertRules(Schema(), True, 10), change, stored)
            stored |= {entry.key: entry.value for entry in applied.entries}
            updates = applied.updates
            signed = updates.arrays["record"], updates.arrays[TIME], updates.weights
            for row, at, sign in zip(*signed, strict=True):
                for moment in range(at, 4):
                    totals[moment, row["v"] and row["v"][0]] += sign
        live = {slot: count for slot, count in totals.items() if count}
        assert live == dict.fromkeys([(0, 1), (1, 1), (2, 2), (3, 2)], 1), positions


def in_binlog(position, before, after):
    source = {"table": "t", "file": "bin.000001", "pos": position, "row": 0, "ts_ms": 1}
    images = {"before": before and {"id": 1, "x": before}, "after": {"id": 1, "x": after}}
    return {"op": "u" if before else "c", **images, "source": source}


def test_a_change_that_is_made_twice_at_one_position_is_told_of(command):
    def outcome(changes, *words):
        path = write_lines("feed.jsonl", itertools.starmap(in_binlog, changes))
        result = command.result("kmeans", path, "--format=debezium", "--columns=x", "--k=1", *words)
        return np.ravel(result["centers"]).tolist(), result["warning_codes"]

    compressed = [(10, None, 2), (20, 2, 7), (20, 7, 2), (20, 2, 7)]
    assert outcome(compressed)[1] == ["shared-log-position"]
    assert outcome(compressed, "--primary-key=id") == ([7], [])
    assert outcome(compressed[:3]) == ([2], [])
    assert outcome([(10, None, 2), (20, 2, 7), (30, 7, 2), (20, 2, 7), (30, 7, 2)]) == ([2], [])
