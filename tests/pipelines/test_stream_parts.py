"""The small parts of live jobs that no scenario can reach by itself."""

import io
import json
from pathlib import Path
from types import SimpleNamespace

import fastavro
import numpy as np
import pytest

from pointsketch.pipelines.connectors.messages import NEVER
from pointsketch.pipelines.connectors.services.kafka.client import Cluster
from pointsketch.pipelines.connectors.services.pubsub.reader import Watermark
from pointsketch.pipelines.runtime import monitor
from pointsketch.pipelines.streaming.core import addends, decoding
from pointsketch.pipelines.streaming.core.ids import ID_TYPE
from pointsketch.pipelines.streaming.core.slices import SliceRows
from pointsketch.pipelines.streaming.graph import bag_store
from pointsketch.sketches.toolkit import voiced
from pointsketch.transforms.feeds.unseen import IdSet, KeepUnseen
from pointsketch.transforms.rows import decoder
from tests.scripts import Cell, messages_of, plan_of, row, sent

KAFKA = "kafka://127.0.0.1:1/rows"
AT_LEAST_ONCE = "streaming_mode_at_least_once"
ON_FLINK = (
    f"kmeans {KAFKA} --k 1 --columns x --bounds=0:1 --window 1m --runner FlinkRunner "
    f"--output {KAFKA}-out --dead-letter {KAFKA}-bad"
)


def test_messages_of_one_row_are_decoded_together(monkeypatch):
    calls = []
    monkeypatch.setattr(decoding, "decode", lambda *a: calls.append(1) or decoder.decode(*a))
    step = [sent(i, row(i, i % 100)) for i in range(1000)]
    batch = decoding.Decoder(plan_of()).decode(messages_of(step)).batch
    assert len(calls) == 1
    assert batch.arrays["stamp"].tolist() == batch.arrays["time"].tolist()


def test_a_column_that_looks_like_ops_is_named():
    rows = decoding.Decoder(plan_of()).decode(messages_of([sent(1, row(1, kind="delete"))]))
    assert "--op-column kind" in voiced(rows.tally.raised.pop(), monitor.as_flag)


def test_avro_on_kafka_must_be_framed_and_fit_its_schema(tmp_path):
    schema = {"type": "record", "name": "R", "fields": [{"name": "x", "type": "long"}]}
    (tmp_path / "r.avsc").write_text(json.dumps(schema))
    record = io.BytesIO()
    fastavro.schemaless_writer(record, schema, {"x": 7})
    framed = b"\0\0\0\0\x09" + record.getvalue()
    plan = plan_of(inputs=[KAFKA], avro_schema=tmp_path / "r.avsc", time_column=None)
    step = [sent(1, data) for data in (framed, record.getvalue(), framed + b"\x02")]
    rows = decoding.Decoder(plan).decode(messages_of(step, KAFKA))
    assert rows.batch.arrays["points"].tolist() == [[7]]
    assert ["Confluent" in r.reason for r in rows.rejects] == [True, False]


def test_a_parcel_is_sketched_only_if_that_is_smaller():
    plan = plan_of()

    def smallest(count):
        step = [sent(1, [row(1, x % 100) for x in range(count)])]
        (part,) = SliceRows.cut(plan, decoding.Decoder(plan).decode(messages_of(step)).batch)
        small = part.smallest(plan)
        sums = [addends.empty(plan), addends.empty(plan)]
        for total, each in zip(sums, (part, small), strict=True):
            addends.add(plan, total, [each.addend])
        assert sums[0] == sums[1]
        return small

    assert smallest(3).rows is not None
    assert smallest(3000).rows is None


def test_a_large_piece_is_stored_as_small_values_in_any_order(monkeypatch):
    monkeypatch.setattr(bag_store, "VALUE_BYTES", 100)
    bag, addend = Cell(), np.random.default_rng(0).bytes(1050)
    bag_store.BagStore(bag).add("a", 5, addend)
    bag_store.BagStore(bag).add("b", 5, b"other")
    bag.values.reverse()
    assert max(map(len, bag.values)) < 150
    assert list(bag_store.BagStore(bag).read("a", 5)) == [addend]


def test_an_id_set_is_a_set():
    random, known, held = np.random.default_rng(0), set(), IdSet()
    for _ in range(40):
        ids = random.integers(-30, 30, (random.integers(60), 2)).view(ID_TYPE).ravel()
        assert held.holds(ids).tolist() == [value in known for value in ids.tolist()]
        held.add(ids)
        known.update(ids.tolist())


def test_a_batch_of_ids_costs_the_same_state_traffic_however_many_are_held():
    head, even, odd = Cell(is_bag=False), Cell(), Cell()
    timer, now = SimpleNamespace(set=lambda at: None), SimpleNamespace(micros=0)

    def new_ones(fn, numbers):
        ids = np.column_stack([numbers, numbers]).view(ID_TYPE).ravel()
        return sum(map(len, fn.process((0, (ids, numbers)), now, head, even, odd, timer)))

    fn = KeepUnseen(10**9)
    assert [new_ones(fn, np.arange(100) + 100 * i) for i in range(50)] == [100] * 50
    assert even.traffic + odd.traffic == 16 * 5000
    assert new_ones(KeepUnseen(10**9), np.arange(4990, 5010)) == 10


def test_pubsubs_watermark_is_moved_by_neither_a_stall_nor_a_dead_readers_leases():
    watermark = Watermark(doubt=10)
    watermark.hold(until=100)
    for started in range(0, 100, 5):
        watermark.note(started, started)
    assert watermark.value == NEVER
    for started, oldest in (100, 7), (105, 3), (110, 9), (5000, 5000):
        watermark.note(started, oldest)
    assert watermark.value == 3
    for started in 5005, 5010:
        watermark.note(started, started)
    assert watermark.value == 5000


def test_kafkas_secrets_are_in_no_message(tmp_path):
    (path := tmp_path / "client.properties").write_text("# login\nsasl.password = hunter2=x\n")
    cluster = Cluster.open(KAFKA, str(path))
    assert cluster.settings == {"sasl.password": "hunter2=x"}
    assert "hunter2" not in f"{cluster} {cluster.error('bad value hunter2=x')}"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{ON_FLINK} --runner-options checkpointing_interval=-1", "checkpointing_interval"),
        (f"{ON_FLINK} --runner-options finish_bundle_before_checkpointing=false", "finish_bundle"),
        (f"{ON_FLINK} --runner-options checkpointing_mode=AT_LEAST_ONCE", "EXACTLY_ONCE"),
        (f"{ON_FLINK} --runner DataflowRunner --experiments {AT_LEAST_ONCE}", "twice"),
        (f"{ON_FLINK} --runner DataflowRunner --dataflow_service_option {AT_LEAST_ONCE}", "twice"),
        (f"{ON_FLINK} --schema-registry http://me:hunter2@127.0.0.1:1", "holds no login"),
        (f"{ON_FLINK} --checkpoint state", "for one machine"),
        (f"{ON_FLINK} --output out.jsonl", "needs topics"),
        (f"{ON_FLINK} --output {KAFKA}", "its own output"),
        (f"{ON_FLINK} --runner SparkRunner", "on Flink or on Dataflow"),
        (f"{ON_FLINK} --start-at noon", "earliest, latest or a time"),
        (f"{ON_FLINK} --output kafka://me:hunter2@127.0.0.1:1/a", "holds no login"),
        (f"{ON_FLINK} --kafka-config bad.properties", "line 1: expected a client setting"),
        (f"{ON_FLINK} --runner DirectRunner --output a.csv", "JSON Lines file"),
        (f"{ON_FLINK} --runner DirectRunner --output a --checkpoint a", "overwritten"),
    ],
    ids=lambda value: value[-28:],
)
def test_a_job_that_could_go_wrong_does_not_start(command, line, cause):
    Path("bad.properties").write_text("hunter2\n")
    assert cause in command.error(*line.split())
    assert "hunter2" not in command.err
