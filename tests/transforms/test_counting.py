"""The transforms count as Beam's `Count` does, in pipelines that are drawn at random."""

import random
from collections import Counter, defaultdict

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.test_stream import TestStream as Replay
from apache_beam.transforms import trigger, window

from pointsketch.sketches import CoresetSketch, Grid
from pointsketch.transforms import Assign, KCenter, KMeans, Query, Sketches, gathering, parts
from pointsketch.transforms.combining import bundles
from tests.support import local_pipeline

GRID = Grid(0, 100, resolution=1, columns=["x"])
WINDOWS = {
    "global": window.GlobalWindows(),
    "fixed": window.FixedWindows(60),
    "sliding": window.SlidingWindows(180, 60),
    "uneven": window.SlidingWindows(100, 60),
    "sparse": window.SlidingWindows(40, 60),
    "sessions": window.Sessions(25),
}
ADDING, REPLACING = trigger.AccumulationMode.DISCARDING, trigger.AccumulationMode.ACCUMULATING
TRIGGERS = [
    (trigger.DefaultTrigger(), ADDING),
    (trigger.DefaultTrigger(), ADDING),
    (trigger.AfterWatermark(late=trigger.AfterCount(1)), REPLACING),
    (trigger.AfterWatermark(early=trigger.AfterCount(1), late=trigger.AfterCount(1)), ADDING),
]
SEEN = defaultdict(list)


def note(element, name, at=beam.DoFn.WindowParam):
    from tests.transforms.test_counting import SEEN  # this function may have been copied

    key, count = element if isinstance(element, tuple) else (None, element)
    SEEN[name].append(((key, repr(at)), getattr(count, "count", count)))


def settled(name, mode):
    """Each key's and window's count after all its panes."""
    counts = Counter()
    for slot, count in SEEN[name]:
        counts[slot] = max(counts[slot], count) if mode == REPLACING else counts[slot] + count
    return +counts


def drawn_events(draw, has_bad_rows):
    """(time, key, element), roughly in the order of time. An element is a row or a table."""
    events = []
    for moment in sorted(draw.sample(range(300), 70), key=lambda t: t + draw.randint(0, 90)):
        xs = [draw.randint(0, 130 if has_bad_rows else 100) for _ in range(draw.randint(1, 4))]
        element = pa.table({"x": xs}) if draw.random() < 0.2 else {"x": xs[0]}
        events.append((moment, draw.choice("ab"), element))
    return events


def source(pipeline, events, is_stream):
    stamped = [window.TimestampedValue((key, element), at) for at, key, element in events]
    if not is_stream:
        return pipeline | beam.Create([0]) | beam.FlatMap(lambda _: stamped)
    replay = Replay()
    for step, first in enumerate(range(0, len(stamped), 24), 1):
        replay.add_elements(stamped[first : first + 24]).advance_watermark_to(100 * step)
    return pipeline | replay.advance_watermark_to(2000).advance_watermark_to_infinity()


def rows_in(pair, good=True):
    key, element = pair
    rows = element.to_pylist() if isinstance(element, pa.Table) else [element]
    return [(key, row) for row in rows if (row["x"] <= 100) == good]


def check(seed, windows, is_stream, monkeypatch, folder):
    draw = random.Random(f"{seed} {windows} {is_stream}")
    monkeypatch.setattr(bundles, "BUNDLE_BYTES", draw.choice([1, 10_000]))
    monkeypatch.setattr(gathering, "_HELD_BYTES", draw.choice([1, 10**6]))
    monkeypatch.setattr(parts, "ELEMENT_BYTES", draw.choice([60, 10**6]))
    firing, mode = draw.choice(TRIGGERS[2 * (windows == "global") :] if is_stream else TRIGGERS[:1])
    is_keyed, has_bad_rows = draw.random() < 0.6, draw.random() < 0.6
    is_plain = windows != "sessions" and firing == trigger.DefaultTrigger()
    problem = draw.choice([Sketches, KMeans])
    step = problem.PerKey if is_keyed else problem.Globally
    step = step(CoresetSketch(GRID)) if problem is Sketches else step(GRID, k=1)
    if is_plain:
        step = step.with_fanout(draw.choice([1, 3])).with_spill(draw.choice([None, str(folder)]))
    if problem is KMeans and is_plain and not is_stream and draw.random() < 0.3:
        step = step.with_refinement(1)

    def count(pairs, name, *arguments):
        rows = pairs | f"Rows {name}" >> beam.FlatMap(rows_in, *arguments)
        rows = rows if is_keyed else rows | f"OneKey {name}" >> beam.Map(lambda p: (None, p[1]))
        rows | f"Count {name}" >> beam.combiners.Count.PerKey() | name >> beam.Map(note, name)

    SEEN.clear()
    with local_pipeline(is_stream) as pipeline:
        pairs = source(pipeline, drawn_events(draw, has_bad_rows), is_stream) | beam.WindowInto(
            WINDOWS[windows], firing, mode, allowed_lateness=1000 * is_stream
        )
        elements = pairs if is_keyed else pairs | beam.Values()
        found = elements | (step.with_exception_handling() if has_bad_rows else step)
        if has_bad_rows:
            found, bad = found
            count(bad | beam.Map(lambda b: b.row if is_keyed else (None, b.row)), "aside", False)
            count(pairs, "bad", False)
        if problem is Sketches:
            found |= Query("kmeans", k=1, warm_start=windows != "sessions" and draw.random() < 0.5)
        found | "Found" >> beam.Map(note, "found")
        count(pairs, "good")
    assert settled("found", mode) == settled("good", mode) != {}
    assert settled("aside", mode) == settled("bad", mode)


# The local runner of streams fails on an element that is in no window.
CASES = [(name, False) for name in WINDOWS] + [(name, True) for name in WINDOWS if name != "sparse"]


@pytest.mark.parametrize(("windows", "is_stream"), CASES)
def test_each_row_counts_once_in_each_of_its_windows(
    windows, is_stream, fuzz_rounds, monkeypatch, tmp_path
):
    for seed in range(max(fuzz_rounds // 25, 1)):
        check(seed, windows, is_stream, monkeypatch, tmp_path)


@pytest.mark.parametrize("constraint", [{}, {"outliers": 1}])
@pytest.mark.parametrize("windows", ["sliding", "sessions"])
def test_each_row_is_labelled_once_in_each_of_its_windows(windows, constraint):
    SEEN.clear()
    with local_pipeline() as pipeline:
        events = source(pipeline, drawn_events(random.Random(0), False), False)
        pairs = events | beam.WindowInto(WINDOWS[windows])
        fitted = events | beam.Values() if windows == "sessions" else pairs
        step = KCenter.Globally if windows == "sessions" else KCenter.PerKey
        labelled = pairs | Assign(fitted | step(GRID, k=1, **constraint), **constraint)
        for name, each in ("labelled", labelled), ("given", pairs):
            counts = each | f"Rows {name}" >> beam.FlatMap(rows_in)
            counts | f"Count {name}" >> beam.combiners.Count.PerKey() | name >> beam.Map(note, name)
    assert settled("labelled", ADDING) == settled("given", ADDING) != {}
