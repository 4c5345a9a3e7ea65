"""The installed command against a real Pub/Sub server."""

import json
import re
import signal
import subprocess
import sys
import time
from contextlib import closing
from textwrap import dedent
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from google.api_core import exceptions
from google.cloud import pubsub

from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.connectors.base import Opening
from pointsketch.pipelines.connectors.services.pubsub import reader
from pointsketch.pipelines.planning import job as jobs
from tests.examples import examples, run_shell, story
from tests.scripts import plan_of
from tests.services.live import JOB, Changes, LiveJob, assert_each_pane_once
from tests.services.processes import PATIENCE, Server, wait_until
from tests.services.pubsub_server import COMMAND, channel, drain, publish, pubsub_server
from tests.support import ROOT, folder_bytes, read_lines

SMALL = "--k=1", "--columns=x", "--bounds=0:9"


@pytest.fixture(scope="module", autouse=True)
def server():
    with pubsub_server():
        yield


def run(*words):
    words = [COMMAND, *map(str, words)]
    return subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE)


def disorderly(changes, size):
    """Messages of `size` shuffled rows. The publisher sends one in twenty twice."""
    random = np.random.default_rng(0)
    messages = [(data, {"id": str(number)}) for number, data in enumerate(changes.messages(size))]
    messages += messages[::20]
    return [messages[i] for i in random.permutation(len(messages))]


def test_eight_kills_lose_nothing_and_count_nothing_twice(tmp_path):
    changes, random = Changes(200_000), np.random.default_rng(1)
    expected = changes.batch_sketches(tmp_path)  # first, so that the kernels are compiled
    topic, subscription = channel("killed")
    messages = disorderly(changes, 500)
    flags = "--checkpoint=state --id-attribute=id --settle=0 --allowed-lateness=1h --until-idle=3s"
    sinks = "--save-sketch=live --output=results.jsonl --dead-letter=bad.jsonl"
    job = LiveJob(tmp_path, "kmeans", subscription, *JOB, *flags.split(), *sinks.split())
    with job:
        for part in range(8):
            publish(topic, [*messages[part::8], (b"{not json", {})])
            time.sleep(random.random() * 1.5)
            job.kill()
            job.start()
        assert job.wait() == 0
    assert folder_bytes(tmp_path / "live") == expected
    assert_each_pane_once(read_lines(tmp_path / "results.jsonl"))
    assert len(read_lines(tmp_path / "bad.jsonl")) == 8


def test_a_stall_in_a_backlog_turns_no_row_away(tmp_path):
    changes = Changes(100_000)
    expected = changes.batch_sketches(tmp_path)
    (topic, rows), (results_topic, results), (letters_topic, letters) = map(
        channel, ["rows", "results", "letters"]
    )
    malformed = [b"{not json", b"\xff\xfe\x00", b'{"x": 1}', b"17"]
    publish(topic, [*disorderly(changes, 10), *((data, {}) for data in malformed)])
    flags = "--id-attribute=id --settle=1s --allowed-lateness=10s --until-idle=15s"
    sinks = "--output", results_topic, "--dead-letter", letters_topic, "--save-sketch=live"
    with LiveJob(tmp_path, "kmeans", rows, *JOB, *flags.split(), *sinks) as job:
        time.sleep(0.3)
        job.process.send_signal(signal.SIGSTOP)
        time.sleep(12)
        job.process.send_signal(signal.SIGCONT)
        assert job.wait() == 0
    assert folder_bytes(tmp_path / "live") == expected
    assert sum(r["count"] for r in map(json.loads, drain(results)) if r["final"]) == changes.live
    assert len({json.loads(letter)["source"] for letter in drain(letters)}) == len(malformed)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_reports_every_row_that_was_taken(tmp_path, stop):
    topic, subscription = channel(stop.name)
    publish(topic, [(b'{"x": 1}\n{"x": 3}', {}), (b'{"x": "?"}', {})])
    flags = "--window=36500d", "--output=out.jsonl", "--save-sketch=saved"
    watching = "--metrics-port=0", "--status-every=100ms"
    with LiveJob(tmp_path, "kmeans", subscription, *SMALL, *flags, *watching) as job:
        wait_until(lambda: "status: 3 rows in, 1 rejected" in job.told(), "the rows")
        address = re.search(r"http://127.0.0.1:\d+/metrics", job.told())[0]
        metrics = build_opener(ProxyHandler({})).open(address, timeout=PATIENCE).read().decode()
        job.process.send_signal(stop)
        assert job.wait() == 0
    assert "pointsketch_rows_read_total 3.0" in metrics
    assert "pointsketch_open_windows 1.0" in metrics
    (result,) = read_lines(tmp_path / "out.jsonl")
    assert (result["pane"], result["final"], result["centers"]) == ("early", False, [[2]])
    assert len(folder_bytes(tmp_path / "saved")) == 1
    assert "a crash loses" in job.told()
    assert "1 windows still open" in job.told()
    assert not drain(subscription)


def test_a_topic_as_input_leaves_no_subscription_and_a_future_row_no_wait(tmp_path):
    topic, subscription = channel("direct")
    flags = "kmeans", topic, *SMALL, "--time-column=t", "--window=1m", "--output=out.jsonl"
    with LiveJob(tmp_path, *flags, "--until-idle=10s") as job:
        publish(topic, [(b'{"x": 1, "t": "2099-01-01"}', {})])
        assert job.wait() == 0
    assert [result["count"] for result in read_lines(tmp_path / "out.jsonl")] == [1]
    left = pubsub.PublisherClient().list_topic_subscriptions(topic=topic.removeprefix("pubsub://"))
    assert [f"pubsub://{name}" for name in left] == [subscription]
    refused = run(*flags[:-1], "--checkpoint", tmp_path / "state")
    assert (refused.returncode, "needs a subscription" in refused.stderr) == (2, True)


@pytest.mark.filterwarnings("ignore:The return_immediately flag")
def test_an_empty_pull_that_blocks_until_its_deadline_is_no_error(monkeypatch):
    monkeypatch.setattr(reader, "_PULL_SECONDS", 0.3)  # the server holds an empty pull for 0.5 s
    topic, subscription = channel("blocking")
    with closing(addresses.feed(subscription, plan_of().job).open(Opening())) as opened:
        wait_until(lambda: opened.pull(0.1).watermark > 0, "the watermark to move")
        publish(topic, [(b"1", {})])
        assert wait_until(lambda: opened.pull(0.1).messages, "the message").data == [b"1"]


@pytest.mark.filterwarnings("ignore:The return_immediately flag")
@pytest.mark.parametrize("fault", [exceptions.Cancelled, exceptions.DeadlineExceeded])
def test_the_watermark_waits_for_the_messages_of_a_lost_reply(fault, monkeypatch):
    topic, subscription = channel(fault.__name__)
    publish(topic, [(b"1", {})])
    faults, pull = [fault("the stream was reset")], pubsub.SubscriberClient.pull

    def losing_one_reply(*arguments, **keywords):
        reply = pull(*arguments, **keywords)
        if faults and reply.received_messages:
            raise faults.pop()
        return reply

    def next_messages():
        delivery = opened.pull(0.1)
        if not delivery.messages:
            watermarks.append(delivery.watermark)
        return delivery.messages

    monkeypatch.setattr(pubsub.SubscriberClient, "pull", losing_one_reply)
    job, watermarks = plan_of(allowed_lateness="10s").job, [0]
    with closing(addresses.feed(subscription, job).open(Opening())) as opened:
        again = wait_until(next_messages, "the message to come again")
    assert (again.data, faults) == ([b"1"], [])
    assert max(watermarks) <= again.published[0]


def test_the_watermark_waits_for_a_retry_policys_backoff():
    topic, _ = channel("retried")
    name = "projects/my-project/subscriptions/patient"
    request = {"name": name, "topic": topic.removeprefix("pubsub://"), "ack_deadline_seconds": 10}
    request["retry_policy"] = {"maximum_backoff": {"seconds": 600}}
    pubsub.SubscriberClient().create_subscription(request=request)
    for address, waits in (f"pubsub://{name}", True), (channel("eager")[1], False):
        with closing(addresses.feed(address, plan_of().job).open(Opening("resumed"))) as opened:
            assert opened.is_waiting_for_more == waits


def test_a_job_that_is_compiling_is_not_idle(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    topic, subscription = channel("cold")
    publish(topic, [(f'{{"x": {x}, "t": 0}}'.encode(), {}) for x in range(50)])
    flags = "--k=2 --columns=x --bounds=0:99 --time-column=t --window=1m --settle=1s --json"
    done = run("kmeans", subscription, *flags.split(), "--until-idle=2s")
    assert json.loads(done.stdout.splitlines()[-1])["count"] == 50


def test_a_batch_job_can_publish_its_results():
    topic, subscription = channel("from-files")
    assert run("run", ROOT / "configs/demo.toml", "--output", topic).returncode == 0
    assert sorted(json.loads(data)["count"] for data in drain(subscription)) == [
        0,
        124,
        127,
        129,
        148,
    ]


def test_a_dead_letter_policy_is_named(told):
    from google.cloud import pubsub

    topic, plain = (address.removeprefix("pubsub://") for address in channel("policy"))
    policy = {"dead_letter_topic": topic, "max_delivery_attempts": 5}
    request = {"name": f"{plain}-limited", "topic": topic, "dead_letter_policy": policy}
    pubsub.SubscriberClient().create_subscription(request | {"ack_deadline_seconds": 10})
    for name in f"{plain}-limited", plain:
        job = jobs.build({"inputs": [f"pubsub://{name}"], "window": "1m"}, [{"name": "f2"}])
        addresses.feed(job.inputs[0], job).check()
    assert told == ["dead-letter-policy"]


def test_a_missing_subscription_is_named():
    done = run(
        "f2", "pubsub://projects/my-project/subscriptions/none", "--columns=x", "--window=1m"
    )
    assert done.returncode == 2
    assert "subscriptions/none" in done.stderr


def test_the_live_demo_ends_with_an_empty_sky():
    done = subprocess.run(
        [sys.executable, "-m", "tests.services.demo"],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    lines = done.stdout.splitlines()
    assert done.returncode == 0, done.stderr
    assert any("2013-03-07 00:00" in line and "124 points" in line for line in lines), done.stderr
    assert any(line.endswith("0 points, empty") for line in lines)
    assert "too late" not in done.stderr


@pytest.mark.parametrize("code", examples("sh pubsub"))
def test_the_manuals_example_runs(code, tmp_path):
    channel("flights")
    assert "124 points" in run_shell(code, tmp_path)


def test_the_beam_guides_pipeline_follows_each_shop(tmp_path):
    topic, subscription = channel("shops")
    program = story("python pubsub") + dedent(f"""
        from apache_beam.options.pipeline_options import PipelineOptions
        with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
            rows = estimates(pipeline, {subscription.removeprefix("pubsub://")!r}, seconds=2)
            rows | beam.Map(lambda row: print("center", row.key, *row.center, row.size, flush=True))
    """)
    sales = [{"event_id": x, "shop": "a", "op": "insert", "x": x, "y": 5} for x in (10, 90, 90)]
    publish(topic, [(json.dumps(sale).encode(), {}) for sale in sales])

    def centers():
        lines = (tmp_path / "log").read_text().splitlines()
        rows = [line.split()[1:] for line in lines if line.startswith("center")]
        return sorted((key, round(float(x)), float(size)) for key, x, _, size in rows)

    with Server([sys.executable, "-c", program], tmp_path / "log", lambda: len(centers()) > 1):
        assert centers() == [("a", 10, 1), ("a", 90, 1)]


def test_a_backlog_behind_an_unacknowledged_message_holds_the_watermark():
    """An ordered subscription answers with nothing until a key's last batch is acknowledged."""
    topic, _ = channel("ordered")
    name = "projects/my-project/subscriptions/in-order"
    request = {"name": name, "topic": topic.removeprefix("pubsub://"), "ack_deadline_seconds": 60}
    pubsub.SubscriberClient().create_subscription(request | {"enable_message_ordering": True})
    publish(topic, [(b"first", {}, "key"), (b"second", {}, "key")])
    feed = addresses.feed(f"pubsub://{name}", plan_of(allowed_lateness="1s").job)
    with closing(feed.open(Opening())) as ordered:

        def with_messages():
            return len((delivery := ordered.pull(0.1)).messages) and delivery

        first = wait_until(with_messages, "the first message")
        waiting = wait_until(lambda: (d := ordered.pull(0.1)).watermark > 0 and d, "a watermark")
        assert first.messages.data == [b"first"]
        assert waiting.watermark <= first.messages.published[0]
        assert not waiting.clock
        ordered.acknowledge(first.receipt)
        second = wait_until(with_messages, "the second message")
        ordered.acknowledge(second.receipt)
        later = second.messages.published[0] + 2 * 10**6
        wait_until(lambda: ordered.pull(0.1).watermark > later, "the watermark to go on")
