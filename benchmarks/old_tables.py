"""What a table of sketches costs as it ages, and what a window of many keys asks of a store.

The two tables are timed in turn, by processor time, so a busy machine slows both alike.
Requests are counted on moto, on loopback.
"""

import logging
import os
import statistics
import tempfile
import time
from collections import Counter
from datetime import date, timedelta
from unittest import mock

import apache_beam as beam
import boto3
import numpy as np
from apache_beam.testing.test_stream import TestStream
from botocore.client import BaseClient
from moto.server import ThreadedMotoServer

from benchmarks.common import table
from pointsketch.pipelines import SketchTable, WriteSketchTable, run
from pointsketch.pipelines.runtime.runners import Runner
from pointsketch.pipelines.storage import files
from pointsketch.sketches import CoresetSketch, Grid

AGES, ASKED_DAYS, ROUNDS, KEYS = (100, 10_000), 90, 15, 1000


def main() -> None:
    sketch = CoresetSketch(Grid([0, 0], 100), k=2, epsilon=0.2)
    sketch.insert([[1, 2], [30, 40]])
    with tempfile.TemporaryDirectory() as folder:
        _ages(folder, sketch)
        _requests(folder, sketch)


def _days(first, count=1):
    start = date(2000, 1, 1) + timedelta(first)
    return start, start + timedelta(count)


def _milliseconds(work, *arguments):
    start = time.process_time()
    work(*arguments)
    return 1000 * (time.process_time() - start)


def _ages(folder, sketch):
    tables = {age: SketchTable(f"{folder}/{age}") for age in AGES}
    for age, stored in tables.items():
        for day in range(age):
            stored.write([("web", _days(day), sketch)])
    commits, ranges = ({age: [] for age in AGES} for _ in "cr")
    for more in range(ROUNDS):
        for age, stored in tables.items():
            commits[age].append(_milliseconds(stored.write, [("web", _days(age + more), sketch)]))
            ranges[age].append(_milliseconds(stored.total, _days(age - ASKED_DAYS, ASKED_DAYS)))
    rows = []
    for name, timed in ("a commit", commits), (f"a range of {ASKED_DAYS} days", ranges):
        young, old = (statistics.median(timed[age]) for age in AGES)
        rows.append([name, young, old, old / young])
    table(["processor ms", *(f"after {age:,} commits" for age in AGES), "ratio"], rows)


def _requests(folder, sketch):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server, calls, usual = (
        ThreadedMotoServer("127.0.0.1", 0, False),
        Counter(),
        BaseClient._make_api_call,
    )

    def counted(client, operation, arguments):
        calls[operation] += 1
        return usual(client, operation, arguments)

    server.start()
    options = {"s3_endpoint_url": "http://{}:{}".format(*server.get_host_and_port())}
    login = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy"}
    login |= {"AWS_DEFAULT_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true"}
    rows = []
    with (
        mock.patch.dict(os.environ, login),
        mock.patch.object(BaseClient, "_make_api_call", counted),
    ):
        boto3.client("s3", endpoint_url=options["s3_endpoint_url"]).create_bucket(Bucket="lake")
        files.use_options(options)
        ways = {
            "the command": lambda day: _job(folder, day, options),
            "`SketchTable.write`": lambda day: SketchTable("s3://lake/program").write(
                (str(key), _days(day), sketch) for key in range(KEYS)
            ),
            "`WriteSketchTable` on a stream": lambda day: _stream(day, sketch),
            "`SketchTable.total`": lambda day: SketchTable("s3://lake/job").total(_days(day)),
        }
        for name, act in ways.items():
            act(0)
            calls.clear()
            act(1)
            rows.append([name, calls.total()])
    server.stop()
    table([f"a window of {KEYS:,} keys", "requests"], rows)


def _job(folder, day, options):
    values = np.random.default_rng(day).normal(size=10 * KEYS)
    lines = (f"{_days(day)[0]},{at % KEYS},{x}\n" for at, x in enumerate(values))
    files.write(path := f"{folder}/{day}.csv", ("t,k,x\n" + "".join(lines)).encode())
    roles = {"time_column": "t", "key_column": "k", "columns": "x", "window": "1d"}
    problem = {"name": "kmeans", "k": 1}
    run(inputs=path, problem=problem, sketch_table="s3://lake/job", beam=options, **roles)


def _stream(day, sketch):
    pairs = [beam.window.TimestampedValue((str(key), sketch), day * 86_400) for key in range(KEYS)]
    source = TestStream().add_elements(pairs).advance_watermark_to_infinity()
    with Runner({"streaming": True, "save_main_session": False}, local=True).pipeline() as pipeline:
        daily = pipeline | source | beam.WindowInto(beam.window.FixedWindows(86_400))
        daily | WriteSketchTable("s3://lake/stream")
