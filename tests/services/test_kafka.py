"""The installed command on one machine, against a real Kafka broker."""

import io
import json
import signal
from contextlib import closing
from pathlib import Path

import fastavro
import numpy as np
import pytest

from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.connectors.base import Opening
from pointsketch.pipelines.connectors.messages import NEVER
from pointsketch.pipelines.connectors.services.kafka import reader as kafka_reader
from tests.examples import examples, run_shell
from tests.scripts import Containing, plan_of
from tests.services.kafka_server import ANY_TIMESTAMP, SASL_SETTINGS
from tests.services.live import JOB, Changes, LiveJob, assert_each_pane_once, records_in
from tests.services.processes import PATIENCE, wait_until, write_settings
from tests.support import folder_bytes, read_lines

SMALL = "--k=1 --columns=x --bounds=0:999 --window=1d --cumulative --until-idle=500ms".split()


@pytest.fixture
def topic(broker):
    """Makes a topic, and gives its address."""

    def create(name, partitions=1, settings=None):
        broker.create_topic(name, partitions, settings)
        return f"kafka://{broker.address}/{name}"

    return create


def points(*values):
    return [json.dumps({"x": x}).encode() for x in values]


def last_count(command, *words):
    results = command.results("kmeans", *words, *SMALL)
    return results[-1]["count"] if results else None


def test_a_broker_restart_loses_nothing(broker, topic, tmp_path):
    changes = Changes(50_000)
    expected, messages = changes.batch_sketches(tmp_path), changes.messages(1)
    flags = "--checkpoint=state --settle=0 --allowed-lateness=1h --status-every=500ms"
    sinks = "--save-sketch=live", "--output=results.jsonl"
    with LiveJob(tmp_path, "kmeans", topic("killed", 4), *JOB, *flags.split(), *sinks) as job:
        broker.produce("killed", messages[0::2])
        broker.kill()
        broker.start()
        broker.produce("killed", messages[1::2])
        wait_until(lambda: "status: 50,000 rows in" in job.told(), "all the rows")
        job.process.send_signal(signal.SIGTERM)
        assert job.wait() == 0
    assert folder_bytes(tmp_path / "live") == expected
    assert_each_pane_once(read_lines(tmp_path / "results.jsonl"))


def test_no_timestamp_in_a_backlog_makes_other_rows_late(command, broker, topic):
    """Two partitions hold a day. One producer's clock is fast, and a few stamps are nonsense."""
    address, producer = topic("clocks", 2, ANY_TIMESTAMP), broker.producer()
    for number in range(4320):
        at = 1_699_920_000_000 + 20_000 * number
        odd = {50: -1, 500: 1, 900: at * 1000, 1200: at * 1_000_000, 1500: at + 10**10}
        stamp = odd.get(number, at + 3_000_000 if number % 10 < 4 else at)
        row = json.dumps({"x": 1, "t": at // 1000})
        producer.produce("clocks", row, partition=number % 2, timestamp=stamp)
    assert producer.flush(PATIENCE) == 0
    flags = "kmeans", address, "--k=1", "--columns=x", "--window=4h", "--until-idle=500ms"
    results = command.results(*flags, "--time-column=t")
    assert [result["count"] for result in results if result["final"]] == [720] * 6
    last = {result["window_end"]: result for result in command.results(*flags)}
    assert sum(result["count"] for result in last.values()) >= 4319  # that from 1970 may be late


def test_an_open_transaction_holds_the_watermark(broker, topic):
    feed = addresses.feed(topic("held", 2), plan_of().job)
    other = broker.producer({"transactional.id": "held"})
    other.init_transactions(PATIENCE)
    other.begin_transaction()
    other.produce("held", b"1", partition=0)
    other.flush(PATIENCE)
    broker.produce("held", [b"2"], partition=0)
    with closing(feed.open(Opening())) as reader:
        assert {reader.pull(0.1).watermark for _ in range(15)} == {NEVER}
        other.abort_transaction(PATIENCE)
        assert wait_until(lambda: reader.pull(0.1).messages, "the row behind it").data == [b"2"]


@pytest.mark.parametrize("is_open", [False, True])
def test_only_an_open_transaction_is_blamed_for_a_wait(
    command, broker, topic, is_open, monkeypatch
):
    """The client gives a partition nothing while it is busy with the backlog of others."""
    name = f"blamed-{is_open}"
    monkeypatch.setattr(kafka_reader, "_LONG_TRANSACTION", 0)
    with closing(addresses.feed(topic(name), plan_of().job).open(Opening())) as reader:
        wait_until(lambda: reader.pull(0.1).clock, "the partition's end")
        reader._consumer.pause([reader._cluster.place(0)])
        other = broker.producer({"transactional.id": name})
        other.init_transactions(PATIENCE)
        other.begin_transaction()
        other.produce(name, b"1")
        other.flush(PATIENCE)
        if not is_open:
            other.commit_transaction(PATIENCE)
            wait_until(lambda: broker.messages(name), "the commit")
        for _ in range(10):
            reader.pull(0.1)
    assert ("a transaction that is open" in command.capsys.readouterr().err) == is_open


def test_a_schemas_id_may_be_in_a_header(command, broker, topic):
    schema = {"type": "record", "name": "R", "fields": [{"name": "x", "type": "long"}]}
    Path("row.avsc").write_text(json.dumps(schema))
    fastavro.schemaless_writer(record := io.BytesIO(), schema, {"x": 7})
    address, producer = topic("headers"), broker.producer()
    producer.produce("headers", record.getvalue(), headers={"__value_schema_id": b"\1" * 17})
    producer.flush(PATIENCE)
    results = command.results("kmeans", address, *SMALL, "--avro-schema=row.avsc")
    assert results[-1]["centers"] == [[7]]


def test_a_replay_at_any_pace_gives_the_same_final_results(command, broker, topic, monkeypatch):
    """Three partitions hold an hour of history, in which many rows came too late."""
    address, random = topic("replayed", 3), np.random.default_rng(0)
    producer = broker.producer()
    for number, at in enumerate(1_700_000_000 + np.sort(random.integers(0, 3600, 600))):
        row = {"x": number, "t": int(at - random.exponential(200))}
        producer.produce(
            "replayed", json.dumps(row), partition=number % 3, timestamp=int(at) * 1000
        )
    assert producer.flush(PATIENCE) == 0
    flags = "--k=1 --columns=x --bounds=0:999 --time-column=t --window=5m --allowed-lateness=1m"

    def finals(batch):
        monkeypatch.setattr(
            "pointsketch.pipelines.connectors.services.kafka.reader._BATCH_MESSAGES", batch
        )
        letters = f"--dead-letter={batch}.jsonl"
        results = command.results("kmeans", address, *flags.split(), "--until-idle=1s", letters)
        return sorted((r["window_end"], r["count"], r["centers"]) for r in results if r["final"])

    slow = finals(3)
    assert finals(50) == finals(20_000) == slow
    assert sum(count for _, count, _ in slow) == 600 - len(read_lines("3.jsonl")) < 590


def test_new_partitions_are_read_both_while_running_and_after_a_stop(broker, topic, tmp_path):
    words = "kmeans", topic("growing"), *SMALL[:-1], "--checkpoint=state", "--status-every=200ms"
    with LiveJob(tmp_path, *words) as job:
        broker.add_partitions("growing", 2)
        broker.produce("growing", points(1, 2))
        wait_until(lambda: "status: 2 rows in" in job.told(), "both partitions")
        job.kill()
        broker.add_partitions("growing", 3)
        broker.produce("growing", points(3, 4, 5))
        job.start()
        wait_until(lambda: "status: 5 rows in" in job.told(), "the third partition")


def test_a_new_job_starts_where_it_is_told(command, broker, topic):
    address = topic("started")
    producer = broker.producer()
    for day, data in enumerate(points(1, 2, 3)):
        producer.produce("started", data, timestamp=86_400_000 * (day + 1))
    assert producer.flush(PATIENCE) == 0
    assert last_count(command, address) == 3
    assert last_count(command, address, "--start-at=1970-01-03") == 2
    assert last_count(command, address, "--start-at=latest", "--checkpoint=state") is None
    broker.produce("started", points(4))
    assert last_count(command, address, "--start-at=latest", "--checkpoint=state") == 1


def resumed(command, address, *words):
    """The count and the warnings of a job's last result."""
    last = command.results("kmeans", address, *SMALL, "--checkpoint=state", *words)[-1]
    assert last["exact"] != bool(last["warnings"])
    assert ("lost-messages" in last["warning_codes"]) == bool(last["warnings"])
    return last["count"], " ".join(last["warnings"])


def test_messages_that_retention_removed_are_a_warning(command, broker, topic):
    address = topic("trimmed")
    broker.produce("trimmed", points(1))
    assert resumed(command, address) == (1, "")
    broker.produce("trimmed", points(2))
    broker.delete_records("trimmed", 0, before=1)
    assert resumed(command, address.replace("//", f"//{broker.address},")) == (2, "")
    broker.produce("trimmed", points(3, 4))
    broker.delete_records("trimmed", 0, before=3)
    assert resumed(command, address) == (3, Containing("retention"))
    assert resumed(command, address, "--checkpoint=new") == (1, Containing("its first messages"))


def test_a_topic_that_was_made_anew_is_read_from_its_start(command, broker, topic):
    address, upserts = topic("remade"), "--primary-key=id"
    broker.produce("remade", [json.dumps({"id": key, "x": key}) for key in (1, 1, 2)])
    assert resumed(command, address, upserts) == (2, "")
    broker.delete_topic("remade")
    topic("remade")
    broker.produce("remade", [json.dumps({"id": key, "x": 6 + key}) for key in (2, 1, 3, 4, 5)])
    assert resumed(command, address, upserts) == (5, Containing("made anew"))
    assert json.loads(command.out.splitlines()[-1])["centers"] == [[9]]


@pytest.mark.parametrize("lost", [1, 50], ids=["outgrown", "shorter"])
def test_a_partition_that_was_truncated_goes_on_by_time(broker, topic, lost):
    """The stored position is of messages that a failover has lost."""
    feed = addresses.feed(topic(f"cut{lost}"), plan_of().job)
    producer = broker.producer()
    for second in 1, 2, 8, 9:
        producer.produce(f"cut{lost}", str(second), timestamp=1000 * second)
    assert producer.flush(PATIENCE) == 0
    position = {"partitions": {"0": [2 + lost, 5_000_000, [1 + lost, 5000, 0], 0]}}
    with closing(feed.open(Opening(position))) as reader:
        messages = wait_until(lambda: reader.pull(0.1).messages, "the new messages")
    assert (messages.data, [*messages.gaps]) == ([b"8", b"9"], [Containing("truncated")])


def test_tombstones_that_expired_unread_are_a_warning(command, broker, topic):
    quick = {"segment.ms": 200, "min.cleanable.dirty.ratio": 0, "delete.retention.ms": 100}
    address = topic("compacted", 1, {"cleanup.policy": "compact"} | quick)
    producer = broker.producer()

    def send(key, value):
        producer.produce("compacted", value, key=key)
        assert producer.flush(PATIENCE) == 0

    def has_expired():
        send("a", *points(1))
        return all(message.value() for message in broker.messages("compacted"))

    send("a", *points(1))
    send("b", *points(2))
    assert resumed(command, address, "--primary-key=id") == (2, "")
    send("b", None)
    wait_until(has_expired, "the tombstone to expire")
    assert resumed(command, address, "--primary-key=id") == (2, Containing("delete.retention.ms"))


def test_a_result_over_the_topics_limit_comes_in_parts_under_its_key(command, broker, topic):
    address, output = topic("wide"), topic("narrow", 3, {"max.message.bytes": 6000})
    rows = [{"x": x, "shop": shop} for x in range(300) for shop in "ab"]
    broker.produce("wide", list(map(json.dumps, rows)))
    flags = "--key-column=shop", "--k=200", "--output", output
    shown = command.results("kmeans", address, *SMALL, *flags)
    for shop in "ab":
        own = [m for m in broker.messages("narrow") if m.key() == f"kmeans/{shop}".encode()]
        parts = [json.loads(message.value()) for message in own]
        last = parts[-parts[-1]["parts"] :]
        assert [part["part"] for part in last] == list(range(len(last))) != [0]
        assert json.loads("".join(part["text"] for part in last)) in shown


def test_only_committed_transactions_count(command, broker, topic):
    address = topic("transactions")
    producer = broker.producer({"transactional.id": "test"})
    producer.init_transactions(PATIENCE)
    for x, end in enumerate(["abort", "commit", "abort"]):
        producer.begin_transaction()
        producer.produce("transactions", *points(x))
        producer.flush(PATIENCE)
        getattr(producer, f"{end}_transaction")(PATIENCE)
    assert command.results("kmeans", address, *SMALL)[-1]["centers"] == [[1]]


def test_framed_avro_goes_in_and_results_and_tombstones_go_to_topics(command, broker, topic):
    schema = {"type": "record", "name": "R", "fields": [{"name": "x", "type": "long"}]}
    Path("row.avsc").write_text(json.dumps(schema))
    record = io.BytesIO()
    fastavro.schemaless_writer(record, schema, {"x": 7})
    address = topic("avro")
    broker.produce("avro", [b"\0\0\0\0\1" + record.getvalue(), None])
    sinks = "--output", topic("answers"), "--dead-letter", topic("avro-letters")
    command("kmeans", address, *SMALL, "--avro-schema=row.avsc", *sinks)
    assert records_in(broker, "answers")[-1]["centers"] == [[7]]
    assert ["tombstone" in letter["reason"] for letter in records_in(broker, "avro-letters")] == [
        True
    ]


def test_a_login_needs_no_group_and_shows_nowhere(command, broker, topic, tmp_path):
    broker.forbid_groups()
    topic("private")
    broker.produce("private", points(1))
    address = f"kafka://{broker.sasl_address}/private"
    login = write_settings(tmp_path / "login", SASL_SETTINGS)
    assert last_count(command, address, "--kafka-config", login, "--checkpoint=state") == 1
    password = SASL_SETTINGS["sasl.password"]
    assert password not in command.out + command.err + Path("state").read_text("latin-1")
    write_settings(login, SASL_SETTINGS | {"sasl.password": "a-wrong-one"})
    assert "uthentication" in command.error("kmeans", address, *SMALL, "--kafka-config", login)
    assert "a-wrong-one" not in command.err


def test_a_missing_topic_is_named(command, broker):
    address = f"kafka://{broker.address}/nowhere"
    assert f"{address}: Broker: Unknown topic" in command.error("kmeans", address, *SMALL)


@pytest.mark.parametrize("code", examples("sh kafka"))
def test_the_manuals_example_runs(code, broker, topic, tmp_path):
    topic("flights")
    assert "124 points" in run_shell(code, tmp_path, BROKER=broker.address)
