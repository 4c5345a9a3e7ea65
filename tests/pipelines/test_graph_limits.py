"""What the cluster graph does for runners that cannot run here, tried on its parts."""

import gzip
from pathlib import Path
from types import SimpleNamespace

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to

from pointsketch.pipelines.connectors.messages import Delivery
from pointsketch.pipelines.connectors.services.pubsub.dataflow import Collect
from pointsketch.pipelines.runtime.runners import Runner
from pointsketch.pipelines.streaming.core import decoding
from pointsketch.pipelines.streaming.core.shard import Shard
from pointsketch.pipelines.streaming.graph import gathering, savepoints, source
from pointsketch.pipelines.streaming.graph.bag_store import BagStore
from pointsketch.pipelines.streaming.graph.decoding import Decode
from pointsketch.pipelines.streaming.graph.panes import Panes
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import decoder, times
from tests.scripts import Cell, messages_of, plan_of, play, row, sent
from tests.support import ROOT


def test_messages_that_come_one_by_one_are_decoded_together(monkeypatch):
    calls = []
    monkeypatch.setattr(decoding, "decode", lambda *a: calls.append(1) or decoder.decode(*a))
    collect, decode = Collect("pubsub://s"), Decode(plan_of())
    decode.start_bundle()
    for bundle in range(10):
        collect.start_bundle()
        for n in range(30):
            message = SimpleNamespace(data=b'{"t": 1, "x": 1}', message_id=str(n), attributes={})
            assert not list(collect.process(message, SimpleNamespace(micros=bundle + n)))
        (collected,) = collect.finish_bundle()
        assert not list(decode.process(collected.value))
    (batch,) = decode.finish_bundle()
    assert (len(batch.value), batch.timestamp, len(calls)) == (300, 0, 1)


def test_no_element_is_much_over_its_limit(monkeypatch):
    monkeypatch.setattr(gathering, "_ELEMENT_BYTES", 1000)
    plan, xs = plan_of(), np.random.default_rng(0).uniform(0, 100, 3000).tolist()
    gather = gathering.Gather(plan)
    gather.start_bundle()
    rows = [row(10 * (n % 3), x) for n, x in enumerate(xs)]
    list(gather.process(decoding.Decoder(plan).decode(messages_of([sent(1, rows)])).batch))
    elements = [element.value[1] for element in gather.finish_bundle()]
    assert sum(part.count for parts in elements for part in parts) == 3000
    assert max(sum(part.nbytes for part in parts) for parts in elements) <= 2000


def test_replacing_a_small_addend_does_not_write_the_large_ones_again():
    bag, written = Cell(), []
    add = bag.add
    bag.add = lambda part: (written.append(len(part)), add(part))
    BagStore(bag).add("large", 0, bytes(100_000))
    for turn in range(300):
        store = BagStore(bag)
        store.remove("small", 0)
        store.add("small", 0, bytes([turn % 256]) * 1000)
        store.save()
        bag.values.reverse()
    assert list(BagStore(bag).read("small", 0)) == [bytes([299 % 256]) * 1000]
    assert list(BagStore(bag).read("large", 0)) == [bytes(100_000)]
    assert sum(written) < 2.2 * 400_000
    assert sum(map(len, bag.values)) < 2.1 * 101_000


def test_the_warnings_about_a_change_feed_are_printed(command):
    change = {"op": "u", "after": {"id": 1, "x": "__debezium_unavailable_value"}}
    tables = [{"source": {"ts_ms": 1, "table": name}} for name in "ab"]
    settings = {"format": "debezium", "time_column": None, "primary_key": "id"}
    play("beam", [[sent(1, change | table) for table in tables]], **settings)
    told = command.capsys.readouterr().err
    assert ("several tables" in told, "leave out a large value" in told) == (True, True)


def test_another_jobs_savepoint_is_refused_at_launch(command, told):
    frozen = (ROOT / "tests/frozen/flink-v1/savepoint.gz").read_bytes()
    Path("_metadata").write_bytes(gzip.decompress(frozen))
    settings = {
        "inputs": ["kafka://127.0.0.1:19092/rows"],
        "columns": "x,y,z",
        "bounds": "-40:40",
        "op_column": "op",
        "primary_key": "id",
        "id_column": "event",
        "cumulative": True,
    }
    savepoints.check(Path.cwd().as_uri(), plan_of(window="1h", **settings))
    assert "keeps a sketch on a grid" in command.capsys.readouterr().err
    with pytest.raises(InputError, match="other input, columns, windows"):
        savepoints.check(f"file:{Path.cwd()}/_metadata", plan_of(window="2h", **settings))
    savepoints.check("/on/the/cluster", plan_of())
    assert told == ["unchecked-savepoint"]


@pytest.mark.parametrize(
    ("problem", "released"),
    [
        (
            {"name": "kmeans", "k": 1},
            "2c490d06dac2f711ece5943ca04ca8ca78a79da1f94aa14028fb8f0402b199b5",
        ),
        (
            {"name": "kcenter", "k": 2},
            "e9d7f10e7b92d085baa173bb4e208c726e2bf66abaa5869668c79954c0934a1a",
        ),
    ],
)
def test_a_savepoint_with_the_longitude_first_goes_on_in_that_order(command, problem, released):
    """These are the fingerprints that a release wrote, which took the columns as they came."""
    Path("_metadata").write_bytes(b"state" + bytes.fromhex(released) + b'{"version":1,"keys":{}}')
    job = {"inputs": ["kafka://127.0.0.1:19092/rows"], "bounds": None, "metric": "geo"}
    plan = savepoints.check(Path.cwd().as_uri(), plan_of([problem], columns="lon,lat", **job))
    assert plan.schema.coordinates == ("lon", "lat")
    assert Panes(plan)._restored(bytes.fromhex(released) + Shard().to_bytes())[2].keys == {}
    with pytest.raises(InputError, match="other input, columns, windows"):
        savepoints.check(Path.cwd().as_uri(), plan_of([problem], columns="lat,lon", **job))


class LaggingFeed:
    """It always has another message, and is so many seconds behind."""

    cluster_lanes = 1

    def __init__(self, lag):
        self.lag = lag

    def open(self, _):
        return self

    def pull(self, _):
        reached = times.now() / 1e6 - self.lag
        return Delivery(messages_of([sent(reached, row(reached))]), round(reached * 1e6))

    def close(self):
        pass


@pytest.mark.parametrize(("lag", "codes"), [(3600, ["drained-early"]), (0, [])])
def test_a_drain_in_a_backlog_leaves_a_caveat(lag, codes):
    with beam.Pipeline(FnApiRunner(is_drain=True)) as pipeline:
        gaps = pipeline | source.Read(LaggingFeed(lag)) | beam.FlatMap(lambda m: m.gaps)
        assert_that(gaps | beam.Map(lambda notice: notice.code), equal_to(codes))


@pytest.mark.parametrize(
    ("streaming", "error", "state", "is_cancelled"),
    [
        (True, RuntimeError, "DRAINED", False),
        (True, RuntimeError, "UPDATED", False),
        (True, RuntimeError, "FAILED", False),
        (True, KeyboardInterrupt, "RUNNING", False),
        (False, KeyboardInterrupt, "RUNNING", True),
    ],
)
def test_the_launcher_reads_dataflows_ends(capsys, streaming, error, state, is_cancelled):
    def wait_until_finish():
        raise error

    cancelled = []
    job = SimpleNamespace(job_id=lambda: "job-7", state=state, wait_until_finish=wait_until_finish)
    job.cancel = lambda: cancelled.append(True)
    runner = Runner({"runner": "DataflowRunner", "streaming": streaming}, local=False)
    if state in ("DRAINED", "UPDATED"):
        assert runner.run(SimpleNamespace(run=lambda: job)) == state
    else:
        with pytest.raises(error):
            runner.run(SimpleNamespace(run=lambda: job))
    assert (bool(cancelled), "job-7" in capsys.readouterr().err) == (is_cancelled, True)
