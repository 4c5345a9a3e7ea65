"""What a live job meets in a month: wrong clocks, lost rows, drift, and schemas that change."""

import json
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from pointsketch.pipelines.connectors import outgoing
from pointsketch.pipelines.connectors.messages import Delivery
from pointsketch.pipelines.connectors.services.kafka import brokers
from pointsketch.pipelines.connectors.services.kafka.partition import End, PartitionState, Position
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.streaming.local.checkpoint import open_for_job
from pointsketch.pipelines.streaming.local.engine import Engine
from pointsketch.sketches import InputError, Sketch
from pointsketch.transforms.rows import times
from tests.scripts import Containing, deliver, messages_of, plan_of, play, row, sent
from tests.support import ROOT

KAFKA = "kafka://127.0.0.1:1/rows"
YEAR_2100 = 4_102_444_800
both_drivers = pytest.mark.parametrize("driver", ["local", "beam"])
pytestmark = pytest.mark.usefixtures("command")


def stamps_of(seconds, fetched_at_once):
    """The stamps and publish times that a partition gives these timestamps, in seconds."""
    messages = [
        SimpleNamespace(offset=lambda n=n: n, timestamp=lambda s=s: (1, s * 1000), value=bytes)
        for n, s in enumerate(seconds)
    ]
    partition = PartitionState(0, end=End(len(messages), asked_at=10**15))
    for at in range(0, len(messages), fetched_at_once):
        partition.hold(np.array(messages[at : at + fetched_at_once]), look_ahead=32)
        partition.pass_end(look_ahead=32)
    _, published, stamps = partition.release(partition.reached)
    return (stamps // 10**6).tolist(), (published // 10**6).tolist()


@pytest.mark.parametrize("wrong", [-1, 0, 1300, YEAR_2100, 1_700_000_000_000, 9 * 10**15])
@pytest.mark.parametrize("at_once", [1, 200])
def test_one_wrong_timestamp_moves_no_other_stamp(wrong, at_once):
    right = list(range(1000, 1200))
    stamps, published = stamps_of([*right[:50], wrong, *right[51:]], at_once)
    assert np.abs(np.array(stamps) - right).max() <= 2
    assert times.are_valid(np.array(published) * 10**6).all()


def test_a_fast_producer_does_not_move_the_clock_though_it_sends_most_messages():
    right = np.arange(1000, 1200)
    stamps, _ = stamps_of((right + 5000 * (right % 10 < 9)).tolist(), 50)
    assert np.abs(stamps - right).max() <= 20


def test_positions_of_every_format_are_read():
    earlier, stored = (
        json.loads((ROOT / f"tests/frozen/live-v2/{name}.json").read_text())
        for name in ("kafka-position", "kafka-position-notices")
    )
    assert Position.from_plain(stored).as_plain(tombstone_life=10**7) == stored
    assert [gap.code for gap in Position.from_plain(stored).gaps] == ["lost-messages"]
    read = Position.from_plain(earlier)
    assert read.as_plain(tombstone_life=10**7) | {"gaps": read.gaps} == earlier
    (partition,) = Position.from_plain({"3": [17, 5_000_000]}).partitions.values()
    assert (partition.fetched, partition.reached, partition.last) == (17, 5_000_000, None)


@both_drivers
@pytest.mark.parametrize("cumulative", [False, True])
def test_a_producer_that_is_stuck_in_the_past_holds_no_window_open(driver, cumulative):
    script = [sent(at, [row(at), row(1)]) for at in range(1005, 1066, 15)]
    results, letters = play(driver, script, until=1066, cumulative=cumulative)
    closed = [r["window_end"][-6:-1] for r in results if r["final"]]
    assert closed[-2:] == ["17:10", "17:20"]
    assert not letters


@both_drivers
def test_a_row_from_the_future_hides_no_late_delete(driver):
    script = [sent(1, [row(1, op="+"), row(2, op="+"), row(YEAR_2100, op="+")])]
    script.append(sent(50, row(1, op="-")))
    results, _ = play(driver, script, until=99, cumulative=True, op_column="op")
    assert [result["count"] for result in results if result["final"]] == [2, 1]


@pytest.mark.parametrize(("future_is_stale", "count"), [(False, 4), (True, 3)])
def test_a_job_does_not_start_from_a_snapshot_in_the_future(future_is_stale, count):
    totals = {"cumulative": True, "early": "1s"}
    play("local", [sent(1, [row(1), row(2), row(YEAR_2100)])], until=9, save_sketch="s", **totals)
    os.utime(sorted(Path("s").iterdir())[future_is_stale], (1, 1))
    results, _ = play("local", [sent(21, row(21))], until=99, start_from="s", **totals)
    assert (results[-1]["window_end"], results[-1]["count"]) == ("1970-01-01T00:00:30Z", count)


def test_a_drain_reports_every_row_and_closes_no_window():
    now = times.now() // 10**6
    results, _ = play("beam", [sent(now, row(now))], window="1000d")
    assert [(r["pane"], r["count"], r["final"]) for r in results] == [("early", 1, False)]


@both_drivers
@pytest.mark.parametrize(("cumulative", "later"), [(False, []), (True, [Containing("away")])])
def test_rows_that_were_turned_away_are_a_warning_where_they_may_lack(driver, cumulative, later):
    script = [sent(1, [row(1), row(1, 101)]), sent(41, row(41, 9))]
    results, _ = play(driver, script, cumulative=cumulative)
    assert [(r["warnings"], r["exact"]) for r in results if r["final"]] == [
        ([Containing("turned away")], False),
        (later, not later),
    ]


def run_once(step, watermark, **settings):
    """The last answer of a job that resumes from its checkpoint, takes a step and stops."""
    answers = []
    with open_for_job("state") as checkpoint:
        plan = plan_of(checkpoint="state", cumulative=True, save_sketch="saved", **settings)
        engine = Engine(plan, checkpoint, answers.append)
        messages = messages_of(step, plan.job.inputs[0])
        engine.take(Delivery(messages, watermark * 10**6), 0)
        engine.flush()
        engine.outbox.send()
    return answers[-1].result


def test_wider_bounds_keep_the_total_of_a_checkpoint_and_of_snapshots():
    run_once([sent(1, [row(1, x % 100) for x in range(3000)])], 1)
    assert run_once([sent(50, row(50, 5))], 50).count == 3001  # its first window is now a sketch
    wider = run_once([sent(51, [row(51, 90_000), row(51, 200_000)])], 51, bounds="0:1e5")
    assert (wider.count, wider.warnings) == (3002, [Containing("turned away")])
    assert run_once([sent(52, row(52, -1e9))], 52, bounds=None).count == 3003
    for other in {"bounds": "1:50"}, {"bounds": "0:1e5", "seed": 1}:
        with pytest.raises(InputError, match="another job's"):
            run_once([sent(53, row(53))], 53, **other)

    Path("first").mkdir()
    min(Path("saved").iterdir()).rename("first/kmeans__19700101T000000Z_19700101T000010Z.sketch")
    settings = {"cumulative": True, "start_from": "first", "bounds": "-1e6:1e6"}
    results, _ = play("local", [sent(60, row(60, 3001e2 - 148_500))], **settings)
    assert results[-1]["centers"] == [[pytest.approx(100)]]


@both_drivers
def test_a_job_with_no_bounds_takes_any_drift_and_saves_the_batch_jobs_bytes(driver, command):
    rows = [row(1 + n // 100, round(1.02**n, 3)) for n in range(600)]
    script = [sent(1 + at // 100, rows[at : at + 200]) for at in range(0, 600, 200)]
    results, letters = play(driver, script, bounds=None, cumulative=True, save_sketch="live")
    assert results[-1]["centers"] == [[pytest.approx(np.mean([r["x"] for r in rows]))]]
    assert not letters
    (saved,) = Path("live").iterdir()
    Path("rows.json").write_text(json.dumps(rows))
    command("kmeans", "rows.json", "--k=1", "--like", saved, "--save-sketch=batch")
    assert Sketch.load("batch") == Sketch.load(saved)


def test_a_problem_that_cannot_widen_still_needs_bounds():
    with pytest.raises(InputError, match="needs --bounds"):
        plan_of([{"name": "maxcut"}], bounds=None)


def test_a_checkpoint_resumes_through_other_servers_but_not_from_another_topic():
    run_once([sent(1, row(1))], 1, inputs=[KAFKA])
    assert run_once([sent(2, row(2))], 2, inputs=[KAFKA.replace(":1", ":1,b:2")]).count == 2
    with pytest.raises(InputError, match="another job's"):
        run_once([sent(3, row(3))], 3, inputs=[f"{KAFKA}2"])


def test_a_checkpoint_on_a_network_file_system_has_no_write_ahead_log(command, told, monkeypatch):
    mounts = Path("mounts")
    mounts.write_text(f"/dev/a / ext4 rw 0 0\nhost:/x {Path.cwd()}/a\\040b nfs4 rw 0 0\n")
    monkeypatch.setattr(files, "_MOUNTS", mounts)
    for path, mode in ("state", "wal"), ("a b/state", "truncate"):
        with open_for_job(path) as checkpoint:
            assert checkpoint.database.execute("PRAGMA journal_mode").fetchone() == (mode,)
            deliver(Engine(plan_of(), checkpoint, None), [sent(1, row(1))])
    assert command.capsys.readouterr().err.count("is on nfs4") == 1
    assert told.count("network-checkpoint") == 1


def test_a_large_result_is_sent_in_parts_that_fit_and_join_up():
    record = {"problem": "kmeans", "key": "é" * 300, "pane_index": 2, "text": '"\\é' * 9000}
    parts = list(outgoing.of_result(json.dumps(record).encode(), max_bytes=9000))
    assert max(len(part.data) + len(part.key.encode()) for part in parts) < 9000
    assert json.loads("".join(json.loads(part.data)["text"] for part in parts)) == record
    assert len({part.key for part in parts}) == 1 < len(parts)


def test_a_topic_that_gains_an_id_is_the_same_topic(monkeypatch):
    """Brokers give zeros for a topic from before they had ids, and releases stored those."""
    confluent_kafka = SimpleNamespace(TopicCollection=list)
    asked = SimpleNamespace(
        exception=lambda: None, result=lambda: SimpleNamespace(topic_id="A" * 22)
    )
    old = SimpleNamespace(
        _cluster=SimpleNamespace(topic="rows"),
        _metadata=lambda _: SimpleNamespace(cluster_id="one"),
        _admin=SimpleNamespace(describe_topics=lambda *_, **__: {"rows": asked}),
    )
    monkeypatch.setattr(brokers, "library", lambda: confluent_kafka)
    assert brokers.Brokers.ids(old) == ("one", None)
    assert Position.from_plain({"partitions": {}, "topic": "A" * 22}).topic is None
