"""The state of a live job on one machine: crashes, damage, growth and pace."""

import os
import sqlite3
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np
import pytest

from pointsketch.pipelines.connectors.base import FeedReader
from pointsketch.pipelines.connectors.messages import Delivery
from pointsketch.pipelines.storage import files
from pointsketch.pipelines.streaming.core import aggregator, clusters
from pointsketch.pipelines.streaming.local import driver, outbox
from pointsketch.pipelines.streaming.local.checkpoint import open_for_job, open_to_look
from pointsketch.pipelines.streaming.local.engine import Engine
from pointsketch.sketches import InputError
from pointsketch.transforms.rows import times
from tests.scripts import FEED, RETENTION, deliver, messages_of, plan_of, row, sent
from tests.support import folder_bytes, read_lines

pytestmark = pytest.mark.usefixtures("command")


class Crash(BaseException):
    pass


class ScriptedFeed(FeedReader):
    """Gives each step once, and is then empty. It notes the steps that were acknowledged."""

    address = FEED

    def __init__(self, *steps):
        self.steps = list(enumerate(steps))
        self.acknowledged = []

    def open(self, opening):
        return self

    def redelivery_horizon(self):
        return RETENTION

    def pull(self, timeout):
        if not self.steps:
            return Delivery(messages_of([]), 0, clock=times.now())
        number, step = self.steps.pop(0)
        return Delivery(messages_of(step), 0, receipt=[number])

    def acknowledge(self, receipt):
        self.acknowledged += receipt or []

    def close(self):
        pass


@contextmanager
def engine_for(**settings):
    with open_for_job("state") as checkpoint:
        yield Engine(plan_of(checkpoint="state", output="out.jsonl", **settings), checkpoint, None)


def follow(feed, **settings):
    driver.run(plan_of(output="out.jsonl", until_idle="1ms", **settings), [feed], None)


def test_a_stop_reports_every_acknowledged_row_even_a_future_one(capsys):
    feed = ScriptedFeed([sent(1, row(1))], [sent(2, row(4_000_000_000))])
    follow(feed, save_sketch="saved")
    assert [(r["pane"], r["count"]) for r in read_lines("out.jsonl")] == [
        ("on_time", 1),
        ("early", 1),
    ]
    assert len(folder_bytes("saved")) == 2
    assert "a crash loses" in capsys.readouterr().err


def test_a_crash_before_the_commit_leaves_no_trace(monkeypatch):
    script = [[sent(1, row(1))], [sent(12, row(2)), sent(12, b"bad")]]
    feed = ScriptedFeed(*script)
    with monkeypatch.context() as patch, pytest.raises(Crash):  # noqa: PT012
        patch.setattr(outbox.Outbox, "add_report", _crash)
        follow(feed, checkpoint="state", dead_letter="bad.jsonl")
    unacknowledged = [step for i, step in enumerate(script) if i not in feed.acknowledged]
    follow(ScriptedFeed(script[0], *unacknowledged), checkpoint="state", dead_letter="bad.jsonl")
    assert read_lines("out.jsonl")[-1]["count"] == 2
    assert len(read_lines("bad.jsonl")) == 1


def _crash(*_):
    raise Crash


def test_a_crash_while_writing_gives_each_result_once_and_no_torn_line(monkeypatch):
    Path("out.jsonl").write_text('{"from": "an earlier job"}')
    with engine_for() as engine, monkeypatch.context() as patch, pytest.raises(Crash):  # noqa: PT012
        patch.setattr(os, "fsync", _crash)
        deliver(engine, [sent(1, row(1)), sent(11, row(11))], watermark=25)
    os.truncate("out.jsonl", os.path.getsize("out.jsonl") - 20)
    with engine_for() as engine:
        engine.outbox.send()
    earlier, *results = read_lines("out.jsonl")
    assert earlier == {"from": "an earlier job"}
    assert [result["window_end"][-3:-1] for result in results] == ["10", "20"]


@pytest.fixture
def state():
    follow(ScriptedFeed([sent(1, [row(1, x) for x in range(100)])]), checkpoint="state")
    return Path("state")


def refusal(**settings):
    feed = ScriptedFeed([sent(2, row(2))])
    with pytest.raises(InputError) as error:
        follow(feed, checkpoint="state", **settings)
    assert not feed.acknowledged
    return str(error.value)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"seed": 1}, "seed is 1 in one and 0"),
        ({"window": "20s"}, "--window was"),
        ({"op_column": "op"}, "--op-column was"),
        ({"problems": [{"name": "maxcut"}]}, "kind is maxcut"),
    ],
)
def test_another_job_is_refused(state, change, cause):
    assert cause in refusal(**change)


def test_another_query_on_the_same_sketch_may_resume(state):
    problems = [{"name": "kmedian", "k": 2}]
    follow(ScriptedFeed([sent(2, row(2))]), checkpoint="state", problems=problems)
    assert read_lines("out.jsonl")[-1]["count"] == 101


def test_a_second_process_is_refused_but_may_inspect(state, command):
    with open_for_job("state"):
        assert "another process" in refusal()
        summary = command.result("inspect", "state")
    assert (summary["format_version"], summary["rows_read"], summary["open_windows"]) == (2, 100, 1)
    assert "checkpoint" in command("inspect", "state")


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"x,y\n1,2\n",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(np.float64(50).tobytes(), np.float64(51).tobytes()),
        lambda data: data.replace(b'"panes":1', b'"panes":2'),
    ],
    ids=["emptied", "foreign", "truncated", "a row", "the ledger"],
)
def test_a_damaged_file_is_refused_and_left_alone(state, damage):
    damaged = damage(state.read_bytes())
    state.write_bytes(damaged)
    assert "checkpoint" in refusal()
    assert state.read_bytes() == damaged


def test_a_later_format_is_refused(state):
    with closing(sqlite3.connect(state)) as database:
        database.execute("PRAGMA user_version = 3")
    assert "upgrade" in refusal()


def test_a_full_disk_acknowledges_nothing(state, monkeypatch):
    start = Engine.__init__

    def with_no_room(self, plan, checkpoint, on_answer):
        checkpoint.database.execute("PRAGMA max_page_count = 1")
        start(self, plan, checkpoint, on_answer)

    monkeypatch.setattr(Engine, "__init__", with_no_room)
    feed = ScriptedFeed([sent(2, [row(2)] * 5000)])
    with pytest.raises(InputError, match="is the disk full"):
        follow(feed, checkpoint="state")
    assert not feed.acknowledged


@pytest.mark.parametrize("cumulative", [False, True])
def test_state_does_not_grow_with_keys_that_come_and_go(cumulative, monkeypatch):
    monkeypatch.setattr(clusters, "_REMEMBERED_WINDOWS", 2)
    with open_for_job(None) as checkpoint:
        plan = plan_of(key_column="k", op_column="op", cumulative=cumulative, window="1h")
        engine = Engine(plan, checkpoint, None)
        for hour in range(1, 40):
            t = 3600 * hour
            deliver(engine, [sent(t, [row(t, k=hour, op="+"), row(t, k=hour - 1, op="-")][:hour])])
        assert sum(len(shard.keys) for shard in engine.shards.values()) <= 3
        assert checkpoint.number("SELECT count(*) FROM pieces") <= 12
        assert checkpoint.number("SELECT count(*) FROM ids") <= 4


def test_folding_pieces_changes_no_sketch(monkeypatch):
    monkeypatch.setattr(aggregator, "_FOLD_ADDENDS", 3)
    with open_for_job(None) as checkpoint:
        plan = plan_of(save_sketch="saved")
        engine = Engine(plan, checkpoint, None)
        for x in range(10):
            deliver(engine, [sent(1, row(1, x))])
        assert checkpoint.number("SELECT count(*) FROM pieces") == 3
        deliver(engine, [], watermark=99)
    expected = plan.branches[0].like.empty()
    expected.insert(np.arange(10))
    assert list(folder_bytes("saved").values()) == [expected.to_bytes()]


@pytest.mark.parametrize("windows", [{}, {"cumulative": True}, {"every": "5s"}], ids=str)
def test_any_pace_gives_the_same_final_results(windows):
    """Many rows are too late. Which ones must follow from their publish times alone."""
    random = np.random.default_rng(0)
    published = np.sort(random.integers(0, 200, 60)).tolist()
    script = [sent(t, row(max(t - int(random.exponential(25)), 0), t % 50)) for t in published]

    def outcome(pace):
        answers = []
        with open_for_job(None) as checkpoint:
            engine = Engine(plan_of(**windows), checkpoint, answers.append)
            for at in range(0, len(script), pace):
                step = script[at : at + pace]
                deliver(engine, step, watermark=step[-1].published)
            deliver(engine, [], watermark=10**6)
        finals = {a.window_end: a.result.as_dict() for a in answers if a.final}
        return finals, engine.tally["too_late"]

    slow = outcome(1)
    assert bool(slow[1]) != ("cumulative" in windows)
    assert outcome(7) == outcome(60) == slow


@pytest.mark.slow
def test_on_a_network_disk_a_commit_waits_for_a_slow_reader(monkeypatch):
    """By default, SQLite's module gives up after five seconds."""
    monkeypatch.setattr(files, "network_file_system", lambda _: "nfs")
    has_lock = threading.Event()

    def look_slowly():
        with open_to_look("state"):
            has_lock.set()
            time.sleep(5.5)

    with open_for_job("state") as checkpoint:
        (looking := threading.Thread(target=look_slowly)).start()
        assert has_lock.wait(60)
        with checkpoint.transaction():
            checkpoint.set_fact("done", True)
        looking.join()
        assert checkpoint.fact("done")
