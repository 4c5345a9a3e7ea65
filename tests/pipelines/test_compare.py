"""--compare over files, tables and streams, --fail-on, and the metrics of answers."""

import numpy as np
import pytest
from prometheus_client import CollectorRegistry

from pointsketch.pipelines.results.reading import parse_answer, read_answers
from pointsketch.pipelines.streaming.local.checkpoint import open_for_job, open_to_look
from pointsketch.pipelines.streaming.local.engine import Engine
from pointsketch.pipelines.streaming.local.gauges import LatestAnswers
from tests.scripts import deliver, plan_of, play, row, sent
from tests.support import write_lines

DAY = 86_400
JOB = "--k 2 --columns x --time-column t --window 1d".split()


def rows_of(days, new_on=3):
    """Each day has 60 rows near 10, and one has 30 more near 90."""
    random = np.random.default_rng(0)
    return [
        {"t": DAY * day, "x": place + random.normal(), "text": f"near {place}"}
        for day in days
        for place in [10] * 60 + [90] * 30 * (day == new_on)
    ]


def brief(results):
    return [(r["count_before"], [change["kind"] for change in r["changes"]]) for r in results]


EXPECTED = [(0, []), (60, []), (120, []), (120, ["appeared"])]


def test_files_give_each_window_its_changes_and_they_are_read_back(command):
    job = "kmeans", write_lines("in.jsonl", rows_of(range(4))), *JOB, "--keep-columns", "text"
    shown = command(*job, "--compare", "2d")
    assert "appeared: 0 points before, and 30 after\n    text: near 90" in shown
    command(*job, "--compare", "2d", "--output", "out.parquet")
    results = [answer.as_dict() for answer in read_answers("out.parquet")]
    assert brief(results) == EXPECTED
    assert results[-1]["changes"][0]["rows"] == [{"text": "near 90"}] * 3


def test_a_table_supplies_the_days_before_and_diff_can_fail_on_them(command):
    command("kmeans", write_lines("old.jsonl", rows_of(range(3))), *JOB, "--sketch-table", "t")
    today = "kmeans", write_lines("new.jsonl", rows_of([3])), *JOB, "--sketch-table", "t"
    assert brief(command.results(*today, "--compare", "2d")) == EXPECTED[3:]
    asked = "kmeans t --k 2 --window 1d --compare 2d".split()
    assert brief(command.results(*asked)) == EXPECTED
    assert brief(command.results(*asked, "--during", "1970-01-03/")) == EXPECTED[2:]

    last = "diff t --before /1970-01-04 --after 1970-01-04/".split()
    quiet = "diff t --before /1970-01-03 --after 1970-01-03/1970-01-04".split()
    assert command.status(*last) == 0
    assert [command.status(*last, "--fail-on", k) for k in ("any", "moved,grew")] == [3, 0]
    assert command.status(*quiet, "--fail-on", "any") == 0
    assert "no kind of change" in command.error(*last, "--fail-on", "new")


def test_a_time_with_more_deletes_than_inserts_is_not_compared(command):
    first, last = ([each | {"op": "+"} for each in rows_of([day])] for day in (0, 2))
    deletes = [each | {"t": DAY, "op": "-"} for each in first[:5]]
    job = "kmeans", write_lines("in.jsonl", first + deletes + last), *JOB, "--op-column", "op"

    def last_day(duration):
        command.status(*job, "--compare", duration, "--output", "out.jsonl")
        return read_answers("out.jsonl")[-1]

    answer = last_day("1d")
    assert (answer.changes, answer.result.warning_codes) == (None, ["not-compared"])
    answer = last_day("2d")
    assert (answer.count_before, answer.result.warning_codes) == (55, [])


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("kmeans --k 2 --compare 7d", "needs --window"),
        ("kmeans --k 2 --compare 1h --window 1d", "shorter than --window"),
        ("kmeans --k 2 --compare 7d --window 1d --cumulative", "cannot go with"),
        ("f2 --compare 7d --window 1d", "is for kmeans"),
    ],
)
def test_what_cannot_be_compared_is_refused(command, words, reason):
    path = write_lines("in.jsonl", rows_of([0]))
    assert reason in command.error(*words.split(), path, "--time-column", "t")


def script_of(windows):
    places = [[10] * 60 + [90] * 30 * (at == 3) for at in range(windows)]
    return [[sent(10 * at + 1, row(10 * at, x)) for x in own] for at, own in enumerate(places)]


@pytest.mark.parametrize("driver", ["local", "beam"])
def test_a_stream_compares_its_windows_and_its_metrics_show_the_latest(command, driver):
    results, _ = play(driver, script_of(4), compare="20s", bounds=None)
    results = [result for result in results if result["final"]]
    assert brief(results) == EXPECTED

    latest, registry = LatestAnswers(), CollectorRegistry()
    registry.register(latest)
    doubted = results[3] | {"warnings": ["text"], "warning_codes": ["too-late"]}
    for result in doubted, results[0]:
        latest.post(parse_answer(result))

    def value(name, **more):
        labels = {"problem": "kmeans", "options": "k=1", "key": "", **more}
        return registry.get_sample_value(f"pointsketch_result_{name}", labels)

    assert value("estimate") == pytest.approx(60 * 30 / 90 * 80**2)
    assert [value("changes", kind=kind) for kind in ("appeared", "moved")] == [1, 0]
    assert value("warnings", code="too-late") == 1


def test_the_past_outlives_a_restart_and_then_leaves_the_state(command):
    plan, answers = plan_of(compare="20s", allowed_lateness="2s"), []

    def resumed(step, watermark=None):
        with open_for_job("state") as checkpoint:
            deliver(Engine(plan, checkpoint, answers.append), step, watermark)
        with open_to_look("state") as checkpoint:
            return sum(len(own) for s in checkpoint.shards().values() for own in s.past.values())

    held = [resumed(step) for step in script_of(7)]
    assert held[-3:] == [4] * 3  # an open window, the last closed one, and the two before it
    assert brief(answer.as_dict() for answer in answers if answer.final)[:4] == EXPECTED
    resumed([], 100)
    assert resumed([], 10_000) == 0
