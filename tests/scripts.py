"""Scripted streams, played through either driver. Times are in seconds.

A script is a list of steps. A step is one delivery: a message, or a list of them. Unless a message
says otherwise, the watermark has reached its publish time when it comes.
"""

import itertools
import json
import math
from dataclasses import dataclass, field
from pathlib import Path

import apache_beam as beam
import numpy as np
from apache_beam.testing.test_stream import TestStream as Replay
from apache_beam.transforms.window import TimestampedValue

from pointsketch.pipelines.connectors.messages import Delivery, Messages
from pointsketch.pipelines.planning import job as jobs
from pointsketch.pipelines.streaming.core.bounds import plan_live
from pointsketch.pipelines.streaming.graph.follow import DropRedeliveries, follow
from pointsketch.pipelines.streaming.local.checkpoint import open_for_job
from pointsketch.pipelines.streaming.local.engine import Engine
from tests.support import local_pipeline, read_lines, write_lines

FEED = "pubsub://projects/p/subscriptions/s"
RETENTION = 3600 * 10**6
DEFAULTS = {
    "inputs": [FEED],
    "columns": "x",
    "bounds": "0:100",
    "time_column": "t",
    "window": "10s",
    "settle": "1s",
    "allowed_lateness": "20s",
}

_names = itertools.count()


@dataclass(frozen=True)
class Sent:
    published: float
    data: bytes | None
    name: str
    watermark: float
    attributes: dict = field(default_factory=dict)
    key: bytes | None = None


@dataclass(eq=False)
class Containing:
    """Equal to any text that holds this part."""

    part: str

    def __eq__(self, text):
        return self.part in text


class Cell:
    """Beam state of either kind, which counts the bytes that pass through it."""

    def __init__(self, is_bag=True):
        self.is_bag = is_bag
        self.values = []
        self.traffic = 0

    def read(self):
        if not self.is_bag:
            return self.values[0] if self.values else None
        self.traffic += sum(map(len, self.values))
        return list(self.values)

    def add(self, value):
        self.traffic += len(value)
        self.values.append(value)

    def write(self, value):
        self.values = [value]

    def clear(self):
        self.values = []


def sent(published, content, *, name=None, watermark=None, key=None, **attributes):
    """A message. Its content is JSON unless it is bytes, or None for a tombstone."""
    data = content if isinstance(content, bytes | None) else json.dumps(content).encode()
    watermark = published if watermark is None else watermark
    return Sent(published, data, name or str(next(_names)), watermark, attributes, key)


def row(t, x=1, **more):
    return {"t": t, "x": x, **more}


def messages_of(step, source=FEED):
    moments = np.array([round(message.published * 1e6) for message in step], np.int64)
    names, data, keys, attributes = (
        [getattr(message, name) for message in step]
        for name in ("name", "data", "key", "attributes")
    )
    return Messages(source, names, data, keys, attributes, moments, moments)


def plan_of(problems=({"name": "kmeans", "k": 1},), **changes):
    settings = {key: value for key, value in (DEFAULTS | changes).items() if value is not None}
    return plan_live(jobs.build(settings, list(problems)))


def deliver(engine, step, watermark=None):
    """One turn of the local driver's loop."""
    watermark = min(message.watermark for message in step) if watermark is None else watermark
    engine.take(Delivery(messages_of(step), round(watermark * 1e6)), RETENTION)
    engine.outbox.send()


def play(driver, script, *, until=10**10, **settings):
    """The results, by window, key and pane, and the dead letters, once the watermark is `until`."""
    steps = [step if isinstance(step, list) else [step] for step in script]
    paths = [write_lines(Path(name).absolute(), []) for name in ("results.jsonl", "letters.jsonl")]
    if driver == "beam":
        _play_on_beam(steps, until, plan_of(**settings), *paths)
    else:
        plan = plan_of(output=paths[0], dead_letter=paths[1], **settings)
        _play_locally(steps, until, plan)
    results = sorted(
        read_lines(paths[0]), key=lambda r: (r["window_end"], r["key"], r["pane_index"])
    )
    return results, read_lines(paths[1])


def _play_locally(steps, until, plan):
    """Time passes through each moment at which a pane is due. The job restarts at every step."""
    with open_for_job(None) as checkpoint:
        for step in [*steps, []]:
            engine = Engine(plan, checkpoint, None)
            watermark = min((message.watermark for message in step), default=until)
            while (due := min(map(min, engine._due.values()), default=math.inf) / 1e6) <= watermark:
                deliver(engine, [], due)
            deliver(engine, step, watermark)


def _play_on_beam(steps, until, plan, results, letters):
    replay, reached = Replay(coder=beam.coders.PickleCoder()).advance_watermark_to(0), 0
    for step in [*steps, []]:
        watermark = min((message.watermark for message in step), default=until)
        if watermark > reached:
            replay, reached = replay.advance_watermark_to(watermark), watermark
        if step:
            messages = messages_of(step).not_before(round(reached * 1e6))
            replay = replay.add_elements([TimestampedValue(messages, messages.stamps.min() / 1e6)])
    with local_pipeline(streaming=True) as pipeline:
        source = pipeline | replay.advance_watermark_to_infinity()
        answers, rejects = follow(source | DropRedeliveries(RETENTION), plan)
        answers | "Lines" >> beam.Map(_append, results, until)
        rejects | "Letters" >> beam.Map(_append, letters, until)


def _append(element, path, until, at=beam.DoFn.TimestampParam):
    if at <= until:  # a scripted stream must end, and then every timer fires
        with open(path, "a") as file:
            print(element.decode() if isinstance(element, bytes) else element.to_json(), file=file)
