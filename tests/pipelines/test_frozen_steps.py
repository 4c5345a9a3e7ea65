"""The steps of the released streaming graph. Never rewrite the file that lists them.

Flink finds a savepoint's state by the labels of the steps, and its timers by their numbers.
"""

import json
import re

import pytest

from pointsketch.pipelines.connectors import addresses
from pointsketch.pipelines.runtime.runners import Runner
from pointsketch.pipelines.streaming.graph import launch
from tests.scripts import plan_of
from tests.support import ROOT

JOBS = {
    "plain": {},
    "repeats": {"id_column": "id", "id_attribute": "name"},
    "upserts": {"primary_key": "id", "id_column": "event"},
}


@pytest.mark.parametrize("name", JOBS)
def test_the_graph_begins_with_the_released_steps(name, monkeypatch):
    rows, results = "kafka://127.0.0.1:9/rows", "kafka://127.0.0.1:9/results"
    plan = plan_of(inputs=[rows], output=results, dead_letter=results, **JOBS[name])
    feed, built = addresses.feed(rows, plan.job), []
    monkeypatch.setattr(type(feed), "check_resumable", lambda _: None)
    monkeypatch.setattr(Runner, "run", lambda _, pipeline, *__: built.append(pipeline))
    launch.run(Runner({"streaming": True, "save_main_session": False}, local=True), plan, [feed])
    steps = sorted(
        (int(id_.rpartition("_")[2]), re.sub(r" at core.py:\d+", "", step.unique_name))
        for id_, step in built[0].to_runner_api().components.transforms.items()
        if not step.subtransforms
    )
    released = json.loads((ROOT / "tests/frozen/flink-v1/steps.json").read_text())[name]
    assert [f"{label} {number}" for number, label in steps[: len(released)]] == released
