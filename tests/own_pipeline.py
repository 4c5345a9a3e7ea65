"""A user's pipeline of public transforms alone, and a disorderly change feed to give it."""

import json
from pathlib import Path

import apache_beam as beam
import numpy as np
from apache_beam.testing.test_stream import TestStream as Replay
from apache_beam.transforms import window

from pointsketch.pipelines import ReadRows, run
from pointsketch.sketches import CoresetSketch, Grid
from pointsketch.transforms import DropRepeats, RunningTotals, Sketches, Upsert
from tests.support import write_lines

START, MINUTES = 1_700_000_040, 4


def feed():
    """Changes to 40 keys in the order of their arrival. Some come twice, and some minutes late."""
    random, changes = np.random.default_rng(0), []
    for position in range(240):
        key, time = int(random.integers(40)), START + position
        change = {"event": f"e{position}", "id": key, "at": position, "t": time, "op": "delete"}
        if random.random() < 0.8:
            x, y = random.uniform(0, 100, 2).tolist()
            change |= {"op": "update", "shop": "ab"[key % 2], "x": x, "y": y}
        arrival = time + 130 * (random.random() < 0.15)
        changes.append((arrival, position, change))
        if random.random() < 0.2:
            changes.append((arrival + 50, position, change))
    return [(arrival, change) for arrival, _, change in sorted(changes, key=lambda c: c[:2])]


def commands_sketches(folder):
    """The bytes of each shop's total at the end of each minute."""
    run(
        inputs=write_lines(folder / "feed.jsonl", [change for _, change in feed()]),
        problem={"name": "kmeans", "k": 2},
        columns="x,y",
        bounds="0:100",
        op_column="op",
        id_column="event",
        primary_key="id",
        position_column="at",
        key_column="shop",
        time_column="t",
        window="1m",
        cumulative=True,
        save_sketch=folder / "command",
    )
    saved = sorted((folder / "command").iterdir())
    assert len(saved) == 2 * MINUTES
    names = [f"{shop}-{START + 60 * minute}" for shop in "ab" for minute in range(MINUTES)]
    return {name: path.read_bytes() for name, path in zip(names, saved, strict=True)}


def from_files(pipeline, folder):
    return pipeline | ReadRows(folder / "feed.jsonl", time_column="t")


def as_a_stream(pipeline):
    replay, changes = Replay(coder=beam.coders.StrUtf8Coder()), feed()
    for now in range(START, START + 600, 30):
        due = [change for arrival, change in changes if now <= arrival < now + 30]
        replay.advance_watermark_to(now)
        if due:
            replay.add_elements([window.TimestampedValue(json.dumps(c), c["t"]) for c in due])
    replay.advance_watermark_to(START + 2000).advance_watermark_to_infinity()
    texts = pipeline | replay.with_output_types(str)
    return texts | beam.Map(json.loads)


def save_totals(changes, folder):
    """A later pane overwrites an earlier one."""
    folder.mkdir()

    def save(pair, during=beam.DoFn.WindowParam):
        Path(folder, f"{pair[0]}-{int(during.start)}").write_bytes(pair[1].to_bytes())

    (
        changes
        | DropRepeats("event")
        | Upsert("id", op_column="op", position_column="at", cumulative=True)
        | beam.WindowInto(window.FixedWindows(60), allowed_lateness=900)
        | beam.WithKeys(lambda row: row["shop"])
        | Sketches.PerKey(CoresetSketch(Grid(0, 100, columns=["x", "y"])), op_column="op")
        | RunningTotals()
        | beam.Map(save)
    )
