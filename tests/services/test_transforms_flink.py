"""On Flink: a user's own pipeline, and a savepoint that the release of live state format 1 left."""

import gzip
import json

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from pointsketch.sketches import Sketch
from tests import own_pipeline
from tests.services import kafka_server
from tests.services.cluster import worker_pool
from tests.services.live import JOB, LiveJob
from tests.services.processes import free_port
from tests.support import ROOT, folder_bytes

SAVEPOINTS_PORT = 19092
"""A job's state names its input, so the broker must have the address that it had then."""


@pytest.mark.parametrize("streaming", [False, True])
def test_a_users_pipeline_gives_the_commands_bytes(streaming, live_engine, tmp_path):
    expected = own_pipeline.commands_sketches(tmp_path)
    with worker_pool(tmp_path) as pool:
        options = PipelineOptions(
            live_engine.flags(pool), streaming=streaming, job_server_timeout=300
        )
        pipeline = beam.Pipeline(options=options)
        if streaming:
            changes = own_pipeline.as_a_stream(pipeline)
        else:
            changes = own_pipeline.from_files(pipeline, tmp_path)
        own_pipeline.save_totals(changes, tmp_path / "own")
        assert pipeline.run().wait_until_finish(duration=600_000) == "DONE"
    assert folder_bytes(tmp_path / "own") == expected


def change(event, key, x):
    row = {"event": event, "id": key, "x": x, "y": 0, "z": 0, "t": 1}
    return json.dumps(row | {"op": "D" if x is None else "U"}).encode()


def test_a_released_savepoint_resumes(live_engine, tmp_path, monkeypatch):
    """It was taken after `before`, which leaves the keys 0 to 29 at x = 1."""
    before = [change(i, i % 40, None if i >= 70 else i // 40) for i in range(80)]
    moves = [change(100 + key, key, 7) for key in range(20, 35)]
    savepoint = tmp_path / "savepoint"
    savepoint.mkdir()
    frozen = (ROOT / "tests/frozen/flink-v1/savepoint.gz").read_bytes()
    (savepoint / "_metadata").write_bytes(gzip.decompress(frozen))

    def is_the_total():
        for total in map(Sketch.load, sorted(tmp_path.glob("live/*.sketch"))[-1:]):
            total.delete([[1, 0, 0]] * 20 + [[7, 0, 0]] * 15)
            return total == total.empty()
        return False

    ports = iter([SAVEPOINTS_PORT])
    monkeypatch.setattr(kafka_server, "free_port", lambda: next(ports, None) or free_port())
    with kafka_server.kafka(tmp_path) as broker, worker_pool(tmp_path) as pool:
        for topic in "rows", "results":
            broker.create_topic(topic)
        broker.produce("rows", [*before, *moves])
        broker.delete_records("rows", 0, before=len(before))  # a fresh start cannot pass
        rows, results = (f"kafka://{broker.address}/{name}" for name in ("rows", "results"))
        words = [
            rows,
            *JOB,
            "--output",
            results,
            "--dead-letter",
            results,
            *live_engine.flags(pool),
        ]
        words += "--primary-key=id --id-column=event --id-horizon=100w --cumulative".split()
        words += "--early=1s --settle=1s --allowed-lateness=1h --save-sketch=live".split()
        words.append(f"--runner-options=savepoint_path={savepoint.as_uri()}")
        with LiveJob(tmp_path, "kmeans", *words, ready="on the cluster"):
            job = live_engine.running_job()
            try:
                job.wait_until(is_the_total, "the table's sketch")
            finally:
                job.cancel()
