"""A row is read as it would be alone, whatever shares its bundle."""

import pickle
import random
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.testing.util import assert_that, equal_to

from pointsketch.sketches import CoresetSketch, F2Sketch, Grid, InputError
from pointsketch.transforms import DropRepeats, KCenter, KMeans, Sketches, SketchFn, Upsert
from pointsketch.transforms.combining import shuffle
from tests.support import local_pipeline

NOON = datetime(2026, 1, 1, 12)
VALUES = [
    *(7, 12345678901, 2**53 + 1, 2**63 + 5, np.int64(98765432101)),
    *(1.0, 2.5, 1e-7, 3e10, float("nan"), np.float32(0.1)),
    *(Decimal("1.5"), Decimal("2.25"), Decimal("3")),
    *("7", "text", b"8", True, None, pd.NaT, pd.NA),
    *(NOON, NOON.replace(tzinfo=UTC), NOON.replace(tzinfo=timezone(timedelta(hours=2)))),
    *(date(2026, 1, 1), pd.Timestamp(NOON), [1, 2], [0.5]),
]
LINE = Grid(0, 1e20, columns=["x"])
ROLES = {
    "kept": (CoresetSketch(LINE), {"keep_columns": "v"}),
    "measure": (CoresetSketch(LINE), {"measure_columns": "v"}),
    "coordinate": (CoresetSketch(Grid(0, 1e20, columns=["v"])), {}),
    "item": (F2Sketch(memory=50_000), {"columns": ["x", "v"]}),
}


@pytest.mark.parametrize("role", ROLES)
def test_a_sketch_of_some_rows_is_the_sum_of_their_own(role):
    like, roles = ROLES[role]
    fn, alone = SketchFn(like, **roles), []
    for value in VALUES:
        try:
            alone.append((value, fn.apply([{"x": 1, "v": value}])))
        except InputError:
            continue
    if role in ("item", "coordinate"):  # a list there is several columns
        alone = [pair for pair in alone if not isinstance(pair[0], list)]
    assert len(alone) > 10
    draw = random.Random(0)
    for _ in range(60):
        values, sketches = zip(*draw.choices(alone, k=draw.randint(2, 4)), strict=True)
        together = fn.apply([{"x": 1, "v": value} for value in values])
        assert together == sum(sketches[1:], sketches[0]), values


def test_ids_and_keys_are_the_same_beside_any_others():
    def in_two_bundles(pipeline, first, second):
        one = pipeline | "First" >> beam.Create(first, reshuffle=False)
        other = pipeline | "Second" >> beam.Create(second, reshuffle=False)
        return (one | "Once" >> beam.Reshuffle(), other) | beam.Flatten()

    first = [{"id": 12345678901, "at": 1}, {"id": Decimal("1.5"), "at": 1}]
    second = [{"id": 12345678901, "at": 2}, {"id": 0.25, "at": 2}]
    with local_pipeline() as pipeline:
        rows = in_two_bundles(pipeline, first, second)
        for step in DropRepeats("id"), Upsert("id", position_column="at"):
            ids = rows | step | f"Ids {step.label}" >> beam.Map(lambda row: str(row["id"]))
            assert_that(ids, equal_to(["12345678901", "1.5", "0.25"]), step.label + " checked")


@pytest.mark.parametrize("problem", [KMeans, KCenter])
def test_a_result_names_a_field_that_was_left_out_for_being_empty_at_the_top(problem):
    rows = [{"x": i % 7, "note": None, "y": None if i < 300 else i} for i in range(400)]
    with local_pipeline() as pipeline:
        elements = pipeline | beam.Create(rows, reshuffle=False)
        for columns, codes in (None, ["later-columns"]), ("x", []):
            found = elements | f"With {columns}" >> problem.Globally(k=2, columns=columns)
            told = found | f"Codes {columns}" >> beam.FlatMap(
                lambda r: [w.code for w in r.warnings]
            )
            assert_that(told, equal_to(codes), f"Check {columns}")


def test_a_runner_may_encode_a_total_between_any_two_steps(monkeypatch):
    add_up = shuffle.add_up

    def encoding(*arguments):
        return add_up(*arguments) | beam.Map(lambda pair: pickle.loads(pickle.dumps(pair)))

    monkeypatch.setattr(shuffle, "add_up", encoding)
    grid = Grid(0, 9, columns=["x"])
    with local_pipeline() as pipeline:
        rows = pipeline | beam.Create([{"x": 1}, {"x": 3}])
        for step in (
            KMeans.Globally(grid, k=1).with_refinement(1),
            Sketches.Globally(CoresetSketch(grid)),
        ):
            counts = rows | step | f"Count {step.label}" >> beam.Map(lambda each: each.count)
            assert_that(counts, equal_to([2]), f"Check {step.label}")
