"""Live jobs on a Flink cluster, from Kafka and from Pub/Sub, against the batch job's bytes."""

import json
import time
from contextlib import contextmanager

import numpy as np

from pointsketch.sketches import Sketch
from tests.services.cluster import worker_pool
from tests.services.live import JOB, Changes, LiveJob, records_in
from tests.services.processes import PATIENCE
from tests.services.pubsub_server import channel, drain, publish, pubsub_server
from tests.support import spans

TOTALS = "--cumulative", "--settle=1s", "--allowed-lateness=1h", "--save-sketch=live"


@contextmanager
def submitted(live_engine, pool, folder, *words, options=""):
    """Yields the job as Flink knows it. Flink's options are the command's own choice."""
    cluster = *live_engine.flags(pool), f"--runner-options=sdk_worker_parallelism=2{options}"
    with LiveJob(folder, "kmeans", *words, *JOB, *TOTALS, *cluster, ready="on the cluster"):
        job = live_engine.running_job()
        try:
            yield job
        finally:
            job.cancel()


def wait_for_sketches(job, folder, expected):
    def are_saved():
        return {path.name: path.read_bytes() for path in folder.glob("live/*.sketch")} == expected

    job.wait_until(are_saved, "the batch job's sketches")


def wait_for_both_workers_to_sketch(job, broker, messages):
    """One burst may all go to one worker, so this keeps sending bursts that add up to nothing."""
    opposite = {"insert": "delete", "delete": "insert"}
    undoing = [json.dumps(row | {"op": opposite[row["op"]]}) for row in map(json.loads, messages)]

    def have_both_sketched():
        broker.produce("rows", [*messages, *undoing])
        return sum(map(bool, job.counter("pointsketch", "rows_sketched").values())) == 2

    job.wait_until(have_both_sketched, "both workers to sketch")


def test_kafka_survives_a_worker_a_task_manager_and_a_savepoint(live_engine, broker, tmp_path):
    changes = Changes(200_000)
    expected = changes.batch_sketches(tmp_path, "--cumulative")
    messages = changes.messages(1)
    with worker_pool(tmp_path) as pool:
        for name, partitions in ("rows", 4), ("results", 1), ("letters", 1):
            broker.create_topic(name, partitions)
        rows, results, letters = (
            f"kafka://{broker.address}/{n}" for n in ("rows", "results", "letters")
        )
        words = rows, "--output", results, "--dead-letter", letters
        with submitted(live_engine, pool, tmp_path, *words) as job:
            broker.produce("rows", messages[0::5])
            trickle = iter(messages[1::5])

            def has_a_result_while_rows_flow():
                broker.produce("rows", [next(trickle) for _ in range(20)])
                return broker.messages("results")

            job.wait_until(has_a_result_while_rows_flow, "a result")
            wait_for_both_workers_to_sketch(job, broker, messages[:4000])
            broker.produce("rows", list(trickle))
            pool.kill_worker()

            def is_missed():  # an idle worker is missed only once it gets work
                broker.produce("rows", [b"{not json"])
                return job.failures()

            job.wait_until(is_missed, "the worker to be missed")
            job.wait_for_checkpoint()
            broker.produce("rows", messages[2::5])
            live_engine.task_manager.kill()
            live_engine.task_manager.start()
            broker.produce("rows", messages[3::5])
            job.wait_until(
                lambda: max(r["count"] for r in records_in(broker, "results")) > changes.live * 0.7,
                "the restarted job to go on",
            )
            savepoint = job.stop_with_savepoint()
        for partition in range(4):  # so that a job that starts afresh cannot pass
            broker.delete_records("rows", partition, before=1000)
        broker.produce("rows", messages[4::5])
        with submitted(
            live_engine, pool, tmp_path, *words, options=f",savepoint_path={savepoint}"
        ) as job:
            wait_for_sketches(job, tmp_path, expected)
        assert {letter["record"] for letter in records_in(broker, "letters")} == {"{not json"}
    assert any("turned away" in str(r["warnings"]) for r in records_in(broker, "results"))


def test_pubsub_survives_a_worker(live_engine, tmp_path):
    changes = Changes(100_000)
    expected = changes.batch_sketches(tmp_path, "--cumulative")
    messages = [(data, {}) for data in changes.messages(100)]
    with pubsub_server(), worker_pool(tmp_path) as pool:
        (topic, rows), (results, answers), (letters, _) = map(channel, ["in", "out", "bad"])
        with submitted(
            live_engine, pool, tmp_path, rows, "--output", results, "--dead-letter", letters
        ) as job:
            publish(topic, messages[0::3])
            job.wait_until(lambda: drain(answers), "a result")
            publish(topic, messages[1::3])
            job.wait_until(
                lambda: sum(job.counter("pointsketch", "rows_read").values()) > 40_000, "more rows"
            )
            for worker in pool.running():  # one of them holds messages that are in no checkpoint
                worker.kill()
            publish(topic, messages[2::3])
            job.wait_until(job.failures, "the worker to be missed")
            job.wait_for_checkpoint()
            wait_for_sketches(job, tmp_path, expected)
            job.wait_for_checkpoint()
            job.wait_for_checkpoint()
            wait_for_sketches(job, tmp_path, expected)


def test_upserts_and_tombstones_survive_a_savepoint(live_engine, broker, tmp_path):
    def send(changes):
        producer = broker.producer()
        for key, x in changes:
            value = None if x is None else json.dumps({"x": x, "y": 0, "z": 0, "t": 1, "op": "U"})
            producer.produce("changes", value, key=str(key))
        assert producer.flush(PATIENCE) == 0

    def wait_for(job, xs):
        def is_the_total():
            saved = sorted(tmp_path.glob("live/*.sketch"))
            if not saved:
                return False
            total = Sketch.load(saved[-1])
            total.delete([[x, 0, 0] for x in xs])
            return total == total.empty()

        job.wait_until(is_the_total, "the table's sketch")

    with worker_pool(tmp_path) as pool:
        for name, partitions in ("changes", 4), ("totals", 1):
            broker.create_topic(name, partitions)
        rows, results = (f"kafka://{broker.address}/{name}" for name in ("changes", "totals"))
        words = (
            rows,
            "--primary-key=id",
            "--early=1s",
            "--output",
            results,
            "--dead-letter",
            results,
        )
        with submitted(live_engine, pool, tmp_path, *words) as job:
            send((key, x) for x in (1, 2, 3) for key in range(300))
            wait_for(job, [3] * 300)
            savepoint = job.stop_with_savepoint()
        for partition in range(4):  # so that a job that starts afresh cannot pass
            broker.delete_records("changes", partition, before=100)
        send((key, 7 if key < 100 else None) for key in range(200))
        resume = f",savepoint_path={savepoint}"
        with submitted(live_engine, pool, tmp_path, *words, options=resume) as job:
            wait_for(job, [7] * 100 + [3] * 100)


def test_only_k_follows_the_rows_and_survives_a_worker(live_engine, broker, tmp_path):
    """No bounds, no guide and no length of the array are given. All the rows then move far away."""
    random, began = np.random.default_rng(0), time.time()
    members = np.append(random.integers(0, 200, 60_000), np.repeat(np.arange(200, 210), 5))
    middles = random.normal(0, 300, (2, 210, 16)) + np.array([0, 50_000])[:, None, None]
    old, new = (middles[:, members] + random.normal(size=(2, len(members), 16))).round(3)

    def send(points, op):
        rows = [json.dumps({"v": point, "t": began, "op": op}) for point in points.tolist()]
        broker.produce("moving", ["\n".join(rows[at : at + 50]) for at in range(0, len(rows), 50)])

    def totals():
        return sorted(records_in(broker, "moved"), key=lambda result: result["pane_index"])

    for name, partitions in ("moving", 4), ("moved", 1), ("unmoved", 1):
        broker.create_topic(name, partitions)
    rows, results, letters = (
        f"kafka://{broker.address}/{n}" for n in ("moving", "moved", "unmoved")
    )
    send(old, "insert")
    words = (
        "--k=210 --columns=v --op-column=op --time-column=t --window=1000d --cumulative --early=2s"
    )
    words = rows, *words.split(), "--output", results, "--dead-letter", letters
    with worker_pool(tmp_path) as pool:
        cluster = *live_engine.flags(pool), "--runner-options=sdk_worker_parallelism=2"
        with LiveJob(tmp_path, "kmeans", *words, *cluster, ready="on the cluster"):
            job = live_engine.running_job()
            try:
                job.wait_until(lambda: len(old) in [r["count"] for r in totals()], "the old rows")
                job.wait_for_checkpoint()
                send(new, "insert")
                pool.kill_worker()

                def is_missed():  # an idle worker is missed only once it gets work
                    send(old[:100], "insert")
                    send(old[:100], "delete")
                    return job.failures()

                job.wait_until(is_missed, "the worker to be missed")
                send(old, "delete")

                def moved():
                    found = (r for r in totals() if r["count"] == len(new) and not r["warnings"])
                    return [r for r in found if np.min(r["centers"]) > 40_000]

                job.wait_until(moved, "a total of the new rows alone")
            finally:
                job.cancel()
    total = moved()[-1]
    planted = np.square(new - middles[1, members]).sum()
    assert np.square(spans(new, total["centers"])).sum() < 1.03 * planted
    assert total["sketch_bytes"] < new.nbytes / 2
    assert not broker.messages("unmoved")
