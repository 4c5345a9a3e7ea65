import inspect
import tracemalloc
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Replay
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger, window

from pointsketch import sketches, transforms
from pointsketch.sketches import CoresetSketch, Grid, InputError, Updates
from pointsketch.transforms import KMeans, Sketches, SketchFn, TwoPassFacility
from pointsketch.transforms.combining import bundles
from tests.support import blobs, local_pipeline

POINTS = blobs(2000, 2)
GRID = Grid([-50, -50], [50, 50], columns=["x", "y"])
LIKE = CoresetSketch(GRID, memory=100_000)
PLACED = Updates(POINTS, positions=np.arange(len(POINTS)))


class Place(NamedTuple):
    name: str
    y: float
    x: float


def filled(like, updates):
    sketch = like.empty()
    sketch.update(updates if isinstance(updates, Updates) else Updates(updates))
    return sketch


def with_window(element, its_window=beam.DoFn.WindowParam):
    return int(its_window.start), element


PROBLEMS = {
    "KMeans": ((GRID, 3), CoresetSketch(GRID), lambda s: s.kmeans(3)),
    "KMedian": ((GRID, 3), CoresetSketch(GRID), lambda s: s.kmedian(3)),
    "KCenter": ((GRID, 3), sketches.KCenterSketch(GRID), lambda s: s.kcenter(3)),
    "Diameter": ((GRID,), sketches.KCenterSketch(GRID), lambda s: s.diameter()),
    "Furthest": ((GRID, [0, 0]), sketches.KCenterSketch(GRID), lambda s: s.furthest([0, 0])),
    "MaxCut": ((GRID, 1), sketches.MaxCutSketch(GRID), lambda s: s.maxcut(1)),
    "Facility": ((GRID, 90), sketches.FacilitySketch(GRID, 90), lambda s: s.facility()),
    "F2": ((), sketches.F2Sketch(), lambda s: s.f2()),
    "Regress": ((2,), sketches.RegressionSketch(2), lambda s: s.regress()),
    "ImprovingRegress": ((2, 50), sketches.SignSketch(2, 50), lambda s: s.regress()),
    "Embedding": ((2, 50), sketches.SignSketch(2, 50), lambda s: s.embedding()),
    "Product": ((2, 50, 1), sketches.SignSketch(2, 50), lambda s: s.product(1)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_problem_gives_the_plain_result_in_all_three_forms(name):
    (arguments, like, ask), problem = PROBLEMS[name], getattr(transforms, name)
    updates = PLACED if like.extras else Updates(POINTS)
    expected = ask(filled(like, updates))
    with local_pipeline() as pipeline:
        elements = pipeline | beam.Create([updates])
        keyed = elements | beam.WithKeys("k")
        combine_fn = getattr(transforms, f"{name}Fn")(*arguments)
        assert_that(elements | problem.Globally(*arguments), equal_to([expected]), "globally")
        assert_that(keyed | problem.PerKey(*arguments), equal_to([("k", expected)]), "per key")
        assert_that(
            elements | beam.CombineGlobally(combine_fn), equal_to([expected]), "as a CombineFn"
        )


def test_every_form_of_element_is_taken():
    elements = [
        (1.0, 2.0),
        np.array([[3, 4], [5, 6]]),
        beam.Row(y=8, x=7),
        Place("p", 10, 9),
        Updates([3, 4], -1),
        filled(LIKE, [11, 12]),
    ]
    with local_pipeline() as pipeline:
        total = (
            pipeline | beam.Create([0]) | beam.FlatMap(lambda _: elements) | Sketches.Globally(LIKE)
        )
        assert_that(total, equal_to([filled(LIKE, [[1, 2], [5, 6], [7, 8], [9, 10], [11, 12]])]))


def test_schemad_rows_are_read_by_name():
    with local_pipeline() as pipeline:
        rows = (
            pipeline
            | beam.Create([1.0, 2.0])
            | beam.Select(y=lambda v: float(v), x=lambda v: float(-v))
        )
        assert_that(rows | Sketches.Globally(LIKE), equal_to([filled(LIKE, [[-1, 1], [-2, 2]])]))


def test_nothing_gives_one_empty_result():
    with local_pipeline() as pipeline:
        results = pipeline | beam.Create([]) | KMeans.Globally(GRID, k=2)
        assert_that(results | beam.Map(lambda result: result.status), equal_to(["empty"]))


def test_arguments_are_checked_at_construction():
    with pytest.raises(InputError, match="k must be"):
        KMeans.PerKey(GRID, k=0)


@pytest.mark.parametrize("fanout", [1, 5])
def test_sliding_windows_give_one_result_each_at_any_fanout(fanout):
    blocks = np.split(POINTS, 4)
    expected = [(t, filled(LIKE, np.vstack(blocks[max(t, 0) : t + 2]))) for t in range(-1, 4)]
    with local_pipeline(direct_num_workers=2) as pipeline:
        stamped = (
            pipeline
            | beam.Create(enumerate(blocks))
            | beam.MapTuple(lambda t, b: window.TimestampedValue(b, t))
        )
        totals = (
            stamped
            | beam.WindowInto(window.SlidingWindows(2, 1))
            | Sketches.Globally(LIKE).with_fanout(fanout)
        )
        assert_that(totals | beam.Map(with_window), equal_to(expected))


def test_sessions_merge():
    with local_pipeline() as pipeline:
        stamped = (
            pipeline
            | beam.Create([0, 2, 4, 20])
            | beam.Map(lambda t: window.TimestampedValue(("k", [t, t]), t))
        )
        results = stamped | beam.WindowInto(window.Sessions(3)) | KMeans.PerKey(GRID, k=1)
        assert_that(results | beam.MapTuple(lambda _, result: result.count), equal_to([3, 1]))


def test_a_late_delete_corrects_an_accumulating_pane():
    replay = (
        Replay()
        .add_elements([window.TimestampedValue(Updates(POINTS[:3]), 1)])
        .advance_watermark_to(15)
    )
    replay = replay.add_elements(
        [window.TimestampedValue(Updates(POINTS[0], -1), 2)]
    ).advance_watermark_to_infinity()
    late = trigger.AfterWatermark(late=trigger.AfterCount(1))
    windows = beam.WindowInto(
        window.FixedWindows(10), late, trigger.AccumulationMode.ACCUMULATING, allowed_lateness=99
    )
    with local_pipeline(streaming=True) as pipeline:
        panes = pipeline | replay | windows | Sketches.Globally(LIKE)
        assert_that(panes, equal_to([filled(LIKE, POINTS[:3]), filled(LIKE, POINTS[1:3])]))


def test_merging_a_generator_takes_flat_memory_and_changes_only_the_first():
    kept = [filled(LIKE, POINTS) for _ in range(3)]
    before, data = kept[1].to_bytes(), kept[0].to_bytes()
    tracemalloc.start()
    total = SketchFn(LIKE).merge_accumulators(
        kept[i] if i < 3 else CoresetSketch.from_bytes(data) for i in range(1000)
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * total.nbytes
    assert total == filled(LIKE, Updates(POINTS, 1000))
    assert kept[1].to_bytes() == kept[2].to_bytes() == before


@pytest.mark.parametrize(("limit", "shuffled"), [(10**9, 20), (10**5, 60)])
def test_a_bundle_shuffles_one_sketch_a_key_unless_they_outgrow_its_limit(
    limit, shuffled, monkeypatch
):
    monkeypatch.setattr(bundles, "BUNDLE_BYTES", limit)
    pipeline = local_pipeline()
    pairs = (
        pipeline | beam.Create([0]) | beam.FlatMap(lambda _: [(i % 20, POINTS) for i in range(60)])
    )
    assert_that(
        pairs | Sketches.PerKey(LIKE),
        equal_to([(i, filled(LIKE, Updates(POINTS, 3))) for i in range(20)]),
    )
    counters = (
        pipeline.run().metrics().query(beam.metrics.MetricsFilter().with_name("sketches_shuffled"))
    )
    assert sum(counter.result for counter in counters["counters"]) == shuffled


@pytest.mark.parametrize("random_order", [False, True])
def test_two_passes_run_for_each_window_and_key(random_order):
    def expected(points):
        first, second = np.split(points, 2) if random_order else (points, points)
        return filled(
            sketches.BallCountSketch(filled(LIKE, first), 5, random_order=random_order), second
        ).facility()

    def windowed(pipeline, label, part):
        elements = [(key, t, part(POINTS + key + t)) for key in (0, 1) for t in (0, 10)]
        stamp = beam.MapTuple(lambda key, t, block: window.TimestampedValue((key, block), t))
        return pipeline | label >> (
            beam.Create(elements) | stamp | beam.WindowInto(window.FixedWindows(10))
        )

    with local_pipeline() as pipeline:
        halves = (
            [lambda points: points[:1000], lambda points: points[1000:]]
            if random_order
            else [np.array]
        )
        inputs = tuple(windowed(pipeline, f"Part{i}", part) for i, part in enumerate(halves))
        transform = TwoPassFacility.PerKey(GRID, 5, random_order=random_order, memory=100_000)
        results = (inputs if random_order else inputs[0]) | transform | beam.Map(with_window)
        assert_that(
            results,
            equal_to([(t, (key, expected(POINTS + key + t))) for key in (0, 1) for t in (0, 10)]),
        )


def test_two_passes_refuse_an_unbounded_source():
    with pytest.raises(InputError, match="unbounded"):
        (
            local_pipeline(streaming=True)
            | Replay().add_elements([(1, 2)])
            | TwoPassFacility.Globally(GRID, 5)
        )


def test_a_runner_that_ignores_windows_is_refused():
    pipeline = beam.Pipeline(type("DaskRunner", (beam.runners.PipelineRunner,), {})())
    windowed = pipeline | beam.Create([(1, 2)]) | beam.WindowInto(window.FixedWindows(1))
    with pytest.raises(InputError, match="ignores windows"):
        windowed | Sketches.Globally(LIKE)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problems_transforms_are_classes_with_its_signature(name):
    problem, fn = getattr(transforms, name), getattr(transforms, f"{name}Fn")
    for kind in problem.PerKey, problem.Globally:
        assert issubclass(kind, beam.PTransform)
        assert inspect.signature(kind) == inspect.signature(fn)
        assert "args" not in inspect.signature(kind).parameters
    assert problem.PerKey(*PROBLEMS[name][0]).label == f"{name}.PerKey"


@pytest.mark.parametrize("streaming", [False, True])
def test_running_totals_take_a_delete_from_a_later_window(streaming):
    events = [
        (1, "a", Updates(POINTS[:3])),
        (12, "b", POINTS[3]),
        (25, "a", Updates(POINTS[0], -1)),
    ]
    stamped = [window.TimestampedValue((key, block), t) for t, key, block in events]
    source = beam.Create([0]) | beam.FlatMap(lambda _: stamped)
    if streaming:
        source = Replay().add_elements(stamped[:2]).advance_watermark_to(20)
        source = (
            source.add_elements(stamped[2:])
            .advance_watermark_to(50)
            .advance_watermark_to_infinity()
        )
    saved = {"b": filled(LIKE, POINTS[4])}
    with local_pipeline(streaming) as pipeline:
        windowed = pipeline | source | beam.WindowInto(window.FixedWindows(10))
        totals = windowed | Sketches.PerKey(LIKE) | transforms.RunningTotals(start=saved.get)
        expected = [(0, "a", POINTS[:3]), (10, "b", POINTS[3:5]), (20, "a", POINTS[1:3])]
        assert_that(
            totals | beam.Map(with_window),
            equal_to([(t, (key, filled(LIKE, points))) for t, key, points in expected]),
        )


def test_a_late_sketch_corrects_its_running_total_and_the_later_ones():
    def at(time, index):
        return [window.TimestampedValue(("a", filled(LIKE, POINTS[index])), time)]

    replay = Replay().add_elements(at(1, 0) + at(11, 1)).advance_watermark_to(25)
    replay = replay.add_elements(at(2, 2)).advance_watermark_to(26).add_elements(at(27, 3))
    replay = replay.advance_watermark_to(50)
    with local_pipeline(streaming=True) as pipeline:
        late = beam.WindowInto(window.FixedWindows(10), allowed_lateness=99)
        totals = (
            pipeline | replay.advance_watermark_to_infinity() | late | transforms.RunningTotals()
        )
        counts = totals | beam.MapTuple(lambda _, total: total.count) | beam.Map(with_window)
        assert_that(counts, equal_to([(0, 1), (10, 2), (0, 2), (10, 3), (20, 4)]))


def test_running_totals_refuse_windows_that_would_count_a_point_twice():
    pairs = local_pipeline() | beam.Create([("a", LIKE)])
    with pytest.raises(InputError, match="fixed windows"):
        pairs | beam.WindowInto(window.SlidingWindows(2, 1)) | transforms.RunningTotals()
