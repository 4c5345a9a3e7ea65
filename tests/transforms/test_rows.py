"""A user's own rows into the combiners."""

import logging
import pickle
import subprocess
import sys
from dataclasses import dataclass
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import window
from apache_beam.transforms.display import DisplayData

from pointsketch import transforms
from pointsketch.pipelines import ReadRows, run
from pointsketch.sketches import (
    CoresetSketch,
    Grid,
    GuidedCoresetSketch,
    InputError,
    Sketch,
    Updates,
)
from pointsketch.transforms import (
    F2Fn,
    KCenter,
    KCenterFn,
    KMeans,
    KMeansFn,
    RegressFn,
    Sketches,
    SketchFn,
    parts,
)
from pointsketch.transforms.combining import accumulator, shuffle
from tests.support import blobs, local_pipeline, write_lines

GRID = Grid(-50, 50, columns=["x", "y"])
LIKE = CoresetSketch(GRID, memory=100_000)
POINTS = blobs(300, 2)
ROWS = [
    {"note": "n", "y": y, "x": x, "op": "delete" if i >= 300 else "+I", "w": 1 + i % 3}
    for i, (x, y) in enumerate([*POINTS.tolist(), *POINTS[:90].tolist()])
]


class Named(NamedTuple):
    note: str
    y: float
    x: float
    op: str
    w: int


@dataclass
class Chunk:
    note: str
    y: float
    x: float
    op: str
    w: int


def sketch_of(points, weights=1, like=LIKE):
    sketch = like.empty()
    sketch.insert(points, weights)
    return sketch


LIVE = sketch_of(POINTS[90:], 1 + np.arange(90, 300) % 3)
FORMS = {
    "dicts": lambda: ROWS,
    "rows": lambda: [beam.Row(**row) for row in ROWS],
    "tuples": lambda: [Named(**row) for row in ROWS],
    "dataclasses": lambda: [Chunk(**row) for row in ROWS],
    "arrow": lambda: [pa.Table.from_pylist(ROWS[:7]), pa.RecordBatch.from_pylist(ROWS[7:])],
    "pandas": lambda: [pd.DataFrame(ROWS)],
    "polars": lambda: [pl.DataFrame(ROWS)],
    "text": lambda: [{name.upper(): str(value) for name, value in row.items()} for row in ROWS],
    "mixed": lambda: [*ROWS[:9], beam.Row(**ROWS[9]), pd.DataFrame(ROWS[10:])],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_row_gives_the_same_sketch(form, monkeypatch):
    monkeypatch.setattr(accumulator, "_WAITING_BYTES", 50_000)
    assert SketchFn(LIKE, op_column="op", weight_column="w").apply(FORMS[form]()) == LIVE


@pytest.mark.parametrize(
    ("wrap", "roles"),
    [
        (lambda p: {"v": list(p), "id": 7}, {"columns": "v"}),
        (lambda p: {"v": p, "big": object()}, {"columns": "v"}),
        (lambda p: {"at": beam.Row(a=p[0], b=p[1])}, {"columns": ["at.a", "at.b"]}),
        (lambda p: ("text", {"vector": p}), {"point": lambda pair: pair[1]["vector"]}),
        (lambda p: {"op": "add", "p": p}, {"point": lambda row: row["p"], "op_column": "op"}),
        (lambda p: {"id": 3, "a": p[0], "b": p[1], "name": "n"}, {}),
    ],
)
def test_vectors_nested_rows_and_functions_give_the_point(wrap, roles):
    like = CoresetSketch(Grid([-50, -50], 50), memory=100_000)
    assert SketchFn(like, **roles).apply(list(map(wrap, POINTS))) == sketch_of(POINTS, like=like)


def test_an_array_that_its_maker_fills_again_is_read_at_once():
    def refilled(buffer):
        for buffer[:] in POINTS:
            yield buffer

    assert SketchFn(LIKE).apply(refilled(np.empty(2))) == sketch_of(POINTS)


def test_other_problems_read_their_roles():
    rows = [{"x": x, "y": 1 + 2 * x, "g": "ab"[x % 2], "op": "insert"} for x in range(8)]
    rows += [{"x": 9, "y": 0, "g": "a", "op": op} for op in ("insert", "delete")]
    assert RegressFn(["x", "y"], op_column="op").apply(rows).coefficients.tolist() == [1, 2]
    assert F2Fn(columns="g", op_column="op").apply(rows).estimate == 4**2 + 4**2
    fair = KCenterFn(GRID, 2, groups=["a", "b"], slack=0.5, group_column="g", op_column="op")
    assert fair.apply(rows).count == 8


def test_an_op_field_that_nobody_named_is_doubted(caplog):
    rows = [{"x": 1.0, "y": 2.0, "kind": kind} for kind in ("insert", "delete")]
    result = KMeansFn(GRID, 1).apply(rows)
    assert not result.exact
    assert "op_column='kind'" in result.warnings[-1]
    assert KMeansFn(GRID, 1, op_column="kind").apply(rows).status == "empty"
    with caplog.at_level(logging.WARNING):
        SketchFn(LIKE).apply(rows)
    assert "op_column='kind'" in caplog.text


def test_updates_without_their_old_rows_are_doubted_only_if_none_has_one():
    fn = KMeansFn(GRID, 1, op_column="op")
    parts = [
        fn.add_input(fn.create_accumulator(), {"x": 1, "y": 1, "op": op}) for op in ("+U", "-U")
    ]
    assert "Upsert" in fn.extract_output(parts[0]).warnings[-1]
    assert not fn.extract_output(fn.merge_accumulators(parts)).warnings


def test_unnamed_coordinates_must_come_in_one_order():
    fn = KMeansFn(Grid([0, 0], 9), 1)
    parts = [fn.add_input(fn.create_accumulator(), r) for r in ({"a": 1, "b": 2}, {"b": 2, "a": 1})]
    with pytest.raises(InputError, match="name them with columns="):
        fn.extract_output(fn.merge_accumulators(parts))


BAD = [
    ({"x": 99.0, "y": 0.0, "op": "add"}, "outside the bounds"),
    ({"x": 1.0, "op": "add"}, "'y'"),
    ({"x": "one", "y": 0.0, "op": "add"}, "is not a number"),
    ({"x": float("nan"), "y": 0.0, "op": "add"}, "'x'"),
    ({"x": 1.0, "y": 0.0, "op": "maybe"}, "is not an op"),
    ([1.0, 2.0, 3.0], "2 coordinates"),
    ([1.0, 99.0], "outside the bounds"),
]


@pytest.mark.parametrize(("row", "reason"), BAD)
def test_a_bad_row_fails_with_its_reason(row, reason):
    with pytest.raises(InputError, match=reason):
        SketchFn(LIKE, op_column="op").apply([*ROWS[:5], row])


def test_bad_rows_are_set_aside_and_their_neighbours_kept():
    table = pd.DataFrame({"x": [1.0, 77.0], "y": [1.0, 1.0], "op": "add"})
    elements = [*ROWS[:5], *(row for row, _ in BAD), [2.0, 2.0], table, Updates([[3, 3], [88, 3]])]
    reasons = [reason for _, reason in BAD] + ["77", "88"]

    def has_each_reason(found):
        assert len(found) == len(reasons)
        assert all(any(reason in bad.reason for bad in found) for reason in reasons)

    with local_pipeline() as pipeline:
        rows = pipeline | beam.Create([0]) | beam.FlatMap(lambda _: elements)
        totals, bad = rows | Sketches.Globally(LIKE, op_column="op").with_exception_handling()
        assert_that(totals, equal_to([sketch_of([*POINTS[:5], [1, 1], [2, 2], [3, 3]])]), "good")
        assert_that(bad, has_each_reason, "bad")


def test_with_no_grid_the_answer_is_the_commands(tmp_path):
    path = write_lines(tmp_path / "rows.jsonl", [*ROWS, {"x": None, "y": 1, "op": "add", "w": 1}])
    roles = {"op_column": "op", "weight_column": "w"}
    problem = {"name": "kmeans", "k": 3}
    (answer,) = run(inputs=path, problem=problem, dead_letter=tmp_path / "bad.jsonl", **roles)
    with local_pipeline() as pipeline:
        rows = pipeline | ReadRows(path)
        results, _ = rows | KMeans.Globally(k=3, **roles).with_exception_handling()
        assert_that(results, equal_to([answer.result]))


def test_a_metric_stands_for_the_grid_and_refinement_gives_the_exact_cost():
    rows = [{"v": point} for point in blobs(200, 6)]
    units = blobs(200, 6) / np.linalg.norm(blobs(200, 6), axis=1, keepdims=True)

    def is_exact(results):
        (result,) = results
        cost = np.square(units[:, None] - result.centers).sum(axis=2).min(axis=1).sum()
        assert result.estimate == pytest.approx(cost, rel=1e-3)

    with local_pipeline() as pipeline:
        problem = KMeans.Globally("cosine", k=3).with_refinement(1)
        assert_that(pipeline | beam.Create(rows) | problem, is_exact)


def test_what_needs_a_grid_says_so():
    with pytest.raises(InputError, match="needs a grid"):
        KCenterFn(k=2)
    endless = local_pipeline(streaming=True) | beam.Create([[1]])
    endless.is_bounded = False
    with pytest.raises(InputError, match="give the grid"):
        endless | KCenter.Globally(k=2)


def test_an_accumulator_travels_without_its_guide():
    sample = blobs(3000, 64)
    fn = SketchFn(GuidedCoresetSketch(Grid.covering(sample), sample, k=20))
    held, coder = fn.add_input(fn.create_accumulator(), sample[0]), fn.get_accumulator_coder()
    whole = fn.extract_output(held).to_bytes()
    forms = coder.encode(held), pickle.dumps(held)
    assert max(map(len, forms)) < 2 * sample[0].nbytes < len(whole) / 50
    # The last is how a released pipeline has stored its accumulators.
    parts = coder.decode(forms[0]), pickle.loads(forms[1]), coder.decode(whole)
    total = fn.extract_output(fn.merge_accumulators(parts))
    assert total == sketch_of(sample[0], 3, Sketch.from_bytes(whole))
    with pytest.raises(InputError, match="another spec"):
        SketchFn(LIKE).extract_output(forms[0])


@pytest.mark.parametrize("fanout", [1, 3])
def test_a_large_sketch_is_shuffled_in_parts(fanout, monkeypatch):
    monkeypatch.setattr(parts, "ELEMENT_BYTES", 500)
    assert max(map(len, shuffle.packed(LIVE.to_bytes()))) < 600
    with local_pipeline(direct_num_workers=2) as pipeline:
        sketches = Sketches.Globally(LIKE).with_fanout(fanout)
        assert_that(
            pipeline | beam.Create([LIVE] * 4) | sketches, equal_to([LIVE + LIVE + LIVE + LIVE])
        )


@pytest.mark.parametrize(("combiner", "time"), [("EARLIEST", 5), ("LATEST", 20)])
def test_the_timestamp_combiner_is_honoured(combiner, time):
    choice = getattr(window.TimestampCombiner, f"OUTPUT_AT_{combiner}")
    with local_pipeline() as pipeline:
        rows = (
            pipeline
            | beam.Create([20, 5, 9])
            | beam.Map(lambda t: window.TimestampedValue([t, t], t))
        )
        minutes = rows | beam.WindowInto(window.FixedWindows(60), timestamp_combiner=choice)
        times = (
            minutes | Sketches.Globally(LIKE) | beam.Map(lambda _, at=beam.DoFn.TimestampParam: at)
        )
        assert_that(times, equal_to([time]))


def test_a_view_of_an_empty_window_holds_an_empty_result():
    def minutes(label, times):
        stamp = beam.Map(lambda t: window.TimestampedValue([1, 1], t))
        return pipeline | label >> (
            beam.Create(times) | stamp | beam.WindowInto(window.FixedWindows(60))
        )

    with local_pipeline() as pipeline:
        view = minutes("Rows", [1, 2]) | KMeans.Globally(GRID, k=1).as_singleton_view()
        counts = minutes("Asks", [3, 70]) | beam.Map(lambda _, result: result.count, view)
        assert_that(counts, equal_to([2, 0]))


def test_types_and_display_data_reach_beam():
    problem = KMeans.PerKey({"lower": 0, "upper": 9}, k=2, columns="x", op_column="op")
    results = local_pipeline() | beam.Create([("a", {"x": 1})]) | problem
    assert (
        results.element_type == beam.typehints.Tuple[str, transforms.KMeansFn(GRID, 1)._output_type]
    )
    shown = {item.key: item.value for item in DisplayData.create_from(problem).items}
    assert shown.items() >= {"k": "2", "columns": "x", "op_column": "op"}.items()


@pytest.mark.slow
def test_importing_and_running_leave_beam_as_it_was(tmp_path):
    script = """
import copyreg, logging, sys
from apache_beam.runners.portability.fn_api_runner import worker_handlers
from apache_beam.runners.worker import sdk_worker
def state():
    ours = [kind for kind in copyreg.dispatch_table if "pointsketch" in kind.__module__]
    return worker_handlers.DATA_BUFFER_TIME_LIMIT_MS, dir(sdk_worker), ours, logging.root.level
before = state()
from pointsketch.transforms import *
from pointsketch.pipelines import *
run(inputs=sys.argv[1], problem={"name": "f2"})
assert state() == before
"""
    path = write_lines(tmp_path / "rows.jsonl", [{"x": 1}])
    assert subprocess.run([sys.executable, "-c", script, path], timeout=280).returncode == 0


def test_blocks_are_cut_by_key_and_time(tmp_path):
    lines = [f"2024-01-01 0{i % 3}:30;{'ab'[i % 2]};{i},5" for i in range(12)]
    (tmp_path / "rows.csv").write_text("\n".join(["t;shop;x", *lines, "soon;a;1,5"]))

    def summary(pair, at=beam.DoFn.TimestampParam):
        return pair[0], int(at) % 86_400 // 3600, pair[1]["x"].to_pylist()

    expected = [("ab"[i % 2], i % 3, [f"{i}.5", f"{i + 6}.5"]) for i in range(6)]
    with local_pipeline() as pipeline:
        read = ReadRows(tmp_path / "rows.csv", time_column="t", key_column="shop", blocks="1h")
        blocks, bad = pipeline | read.with_exception_handling()
        assert_that(blocks | beam.Map(summary), equal_to(expected), "blocks")
        assert_that(bad | beam.Map(lambda each: each.row["t"]), equal_to(["soon"]), "bad")
    with pytest.raises(InputError, match="give blocks a duration"):
        ReadRows(tmp_path, time_column="t", blocks=True)
