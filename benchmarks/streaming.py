"""Live jobs with a checkpoint: their rate on one-row messages, and their size over time.

A rate is messages for each second of the process's CPU time, and of the wall clock, from its first
message to its last. The script beside it only pulls and parses, and on Pub/Sub acknowledges.
"""

import json
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.io.gcp.pubsub import PubsubMessage
from apache_beam.transforms.window import TimestampedValue
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition
from google.cloud import pubsub

from benchmarks.common import table
from pointsketch.pipelines.connectors.services.pubsub.dataflow import Collect
from pointsketch.pipelines.streaming.graph.follow import follow
from pointsketch.pipelines.streaming.local.checkpoint import open_for_job
from pointsketch.pipelines.streaming.local.engine import Engine
from tests.scripts import FEED, deliver, plan_of, sent
from tests.services.kafka_server import kafka
from tests.services.live import JOB, Changes, LiveJob
from tests.services.pubsub_server import channel, publish, pubsub_server
from tests.support import local_pipeline

PUBSUB_MESSAGES = 100_000
KAFKA_MESSAGES = 2_000_000
WINDOWS = 2000


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        head = [
            "feed",
            "messages",
            "script/s",
            "job/s",
            "share",
            "share by CPU",
            "peak MB",
            "state MB",
        ]
        table(head, [*_on_pubsub(folder), *_on_kafka(folder)])
        table(["messages", "CPU µs each"], _through_the_graph())
        table(["windows", "resident MB", "checkpoint MB"], _over_time(folder))


def _on_pubsub(folder: Path) -> Iterator[list[Any]]:
    with pubsub_server():
        messages = [(data, {}) for data in Changes(PUBSUB_MESSAGES).messages(1)]
        topic, subscription = channel("script")
        publish(topic, messages)
        script = _timed(lambda: _pull_and_parse(subscription))
        topic, subscription = channel("job")
        publish(topic, messages)
        yield _row("Pub/Sub", PUBSUB_MESSAGES, script, folder / "pubsub", subscription)


def _on_kafka(folder: Path) -> Iterator[list[Any]]:
    """The second backlog is ten times the first."""
    with kafka(folder) as broker:
        for count in KAFKA_MESSAGES // 10, KAFKA_MESSAGES:
            topic = f"rows-{count}"
            broker.create_topic(topic, 4)
            broker.produce(topic, Changes(count).messages(1))
            script = _timed(lambda t=topic, n=count: _consume_and_parse(broker.address, t, n))
            yield _row("Kafka", count, script, folder / topic, f"kafka://{broker.address}/{topic}")


def _pull_and_parse(address: str) -> None:
    client, name, count = pubsub.SubscriberClient(), address.removeprefix("pubsub://"), 0
    while count < PUBSUB_MESSAGES:
        received = client.pull(subscription=name, max_messages=1000).received_messages
        count += len([json.loads(item.message.data) for item in received])
        client.acknowledge(subscription=name, ack_ids=[item.ack_id for item in received])


def _consume_and_parse(servers: str, topic: str, count: int) -> None:
    settings = {"bootstrap.servers": servers, "group.id": "script", "fetch.queue.backoff.ms": 20}
    with closing(Consumer(settings | {"enable.auto.commit": False})) as consumer:
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in range(4)])
        while count:
            count -= len([json.loads(m.value()) for m in consumer.consume(10_000, 0.1)])


def _timed(work: Callable[[], None]) -> tuple[float, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - cpu


def _row(
    feed: str, count: int, script: tuple[float, float], folder: Path, address: str
) -> list[Any]:
    """The clock stops once every row is committed. No result falls due before that."""
    folder.mkdir()
    flags = "--checkpoint=state", "--status-every=50ms", "--settle=10m", "--allowed-lateness=1h"
    with LiveJob(folder, "kmeans", address, *JOB, *flags) as job:
        wall, cpu = time.perf_counter(), _cpu_seconds(job.process.pid)
        while f"status: {count:,} rows in" not in job.told():
            assert job.is_running(), job.told()
            time.sleep(0.05)
        wall, cpu = time.perf_counter() - wall, _cpu_seconds(job.process.pid) - cpu
        peak = _megabytes(job.process.pid, "VmHWM")
        state = max(map(float, re.findall(r"state ([\d.]+) MB", job.told())))
    rates = [round(count / seconds, -3) for seconds in (script[0], wall)]
    return [feed, count, *rates, script[0] / wall, script[1] / cpu, peak, state]


def _through_the_graph() -> Iterator[list[Any]]:
    """One-row messages, each an element of its own as Dataflow's reader gives them, up to results.

    Beam's batch engine stands in for a cluster. Making the messages and the graph is not counted.
    """

    def seconds(bundles: int, size: int) -> float:
        def messages(bundle: int) -> list[Any]:
            return [TimestampedValue(each, 1 + bundle) for each in received[:size]]

        start = time.process_time()
        with local_pipeline() as pipeline:
            numbers = pipeline | beam.Create(range(bundles))
            follow(numbers | beam.FlatMap(messages) | beam.ParDo(Collect(FEED)), plan)
        return time.process_time() - start

    plan, size = plan_of(window="1h", cumulative=True), 1000
    lines = (json.dumps({"t": 1, "x": n % 997 / 10}).encode() for n in range(size))
    received = [PubsubMessage(line, {}, message_id="1") for line in lines]
    seconds(20, size)  # which loads the kernels
    fixed = seconds(1, size)
    for bundles in 50, 500:
        yield [bundles * size, 1e6 * (seconds(bundles, size) - fixed) / (bundles * size)]


def _over_time(folder: Path) -> Iterator[list[Any]]:
    """Hourly running totals on a scripted clock. A key's 500 points are deleted an hour later."""
    path = str(folder / "hourly")
    plan = plan_of(window="1h", cumulative=True, key_column="key", op_column="op", checkpoint=path)
    xs = np.random.default_rng(0).integers(0, 100, 500).tolist()
    with open_for_job(path) as checkpoint:
        engine = Engine(plan, checkpoint, None)
        for hour in range(1, WINDOWS + 1):
            changes = [(hour, "+"), (hour - 1, "-")][:hour]
            rows = [{"t": 3600 * hour, "x": x, "key": k, "op": op} for k, op in changes for x in xs]
            deliver(engine, [sent(3600 * hour, row) for row in rows])
            if hour in (WINDOWS // 10, WINDOWS):
                yield [hour, _megabytes("self", "VmRSS"), checkpoint.size / 1e6]


def _cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / 100


def _megabytes(pid: int | str, name: str) -> float:
    found = re.search(rf"{name}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    assert found
    return int(found[1]) * 1024 / 1e6
