"""Live state of each format, which every later release must resume from. Never rewrite these files.

Each checkpoint was left by a crash after `BEFORE`, with its results still unsent.
"""

import base64
import gzip
import json
from pathlib import Path
from types import SimpleNamespace

import pytest

from pointsketch.pipelines.streaming.graph.bag_store import BagStore
from pointsketch.pipelines.streaming.graph.panes import Panes
from pointsketch.pipelines.streaming.local.checkpoint import open_for_job
from pointsketch.pipelines.streaming.local.engine import Engine
from pointsketch.sketches import CoresetSketch, Grid, InputError
from tests.scripts import Cell, deliver, plan_of, row, sent
from tests.support import ROOT

FROZEN = ROOT / "tests/frozen/live-v1"
TOTALS = {"cumulative": True, "key_column": "k", "problems": [{"name": "kmeans", "k": 2}]}
JOBS = {
    "ids": TOTALS | {"id_column": "id", "id_attribute": "name"},
    "upserts": TOTALS | {"primary_key": "id"},
}
BEFORE = [
    sent(1, row(1, 10, id=1, k="a"), name="1"),
    sent(35, [row(35, 90, id=2, k="a"), row(35, 92, id=3, k="a")], name="2"),
    sent(45, row(45, 94, id=4, k="a"), name="3"),
]


@pytest.mark.parametrize(
    ("version", "name", "centers"),
    [(1, "ids", [[92], [10]]), (1, "upserts", [[92], [12]]), (2, "upserts", [[92], [12]])],
)
def test_a_checkpoint_resumes(version, name, centers, command):
    frozen = FROZEN.with_name(f"live-v{version}") / f"{name}.checkpoint.gz"
    Path("state").write_bytes(gzip.decompress(frozen.read_bytes()))
    assert command.status("inspect", "state") == 0
    answers = []
    with open_for_job("state") as checkpoint:
        engine = Engine(plan_of(checkpoint="state", **JOBS[name]), checkpoint, answers.append)
        deliver(engine, [BEFORE[1], sent(46, row(46, 12, id=1, k="a"))], watermark=99)
    assert answers[0].result.count == 1
    assert (answers[-1].result.count, answers[-1].result.centers.tolist()) == (4, centers)
    assert answers[-1].cluster_ids == (1, 0)
    assert engine.tally["repeated"] == (2 if name == "ids" else 1)


def test_a_checkpoint_keeps_its_notices(command):
    """Its rows had a column of ops that the job does not name, and one of them was bad."""
    frozen = FROZEN.with_name("live-v2") / "notices.checkpoint.gz"
    Path("state").write_bytes(gzip.decompress(frozen.read_bytes()))
    answers = []
    with open_for_job("state") as checkpoint:
        engine = Engine(plan_of(checkpoint="state", cumulative=True), checkpoint, answers.append)
        deliver(engine, [sent(46, row(46, 12))], watermark=99)
    assert sorted(answers[-1].result.warning_codes) == ["rejected-rows", "unused-ops"]
    assert any(text.endswith("give --op-column op") for text in answers[-1].result.warnings)
    assert (engine.tally["read"], len(engine.tally.notices)) == (4, 1)


def test_beams_state_resumes():
    stored = json.loads((FROZEN / "shard.json").read_text())
    cells = {"shard": Cell(is_bag=False), "pieces": Cell(), "clusters": Cell()}
    for name, cell in cells.items():
        cell.values = list(map(base64.b64decode, stored[name]))
    now, timer = SimpleNamespace(micros=10**8), SimpleNamespace(set=lambda at: None)
    *_, last = Panes(plan_of(**TOTALS)).on_due(now, *cells.values(), timer)
    assert (last.result.centers.tolist(), last.cluster_ids) == ([[92], [10]], (1, 0))


def test_a_bag_with_notes_of_removal_is_read():
    bag = Cell()
    stored = json.loads((FROZEN.with_name("live-v2") / "bag.json").read_text())
    bag.values = list(map(base64.b64decode, stored))
    assert [[*BagStore(bag).read(key, 5)] for key in "ab"] == [[b"new"], [b"kept" * 50]]


def test_a_checkpoint_with_the_longitude_first_resumes_and_says_so(command):
    """Such a job once took its columns in the order given, and its deletes must still match."""
    CoresetSketch(Grid.geo(["lon", "lat"])).save("old.sketch")
    job = {"bounds": None, "columns": "lon,lat", "cumulative": True, "op_column": "op"}
    places = [{"t": 1, "lon": 10, "lat": 60, "op": "+"}, {"t": 1, "lon": 5, "lat": 50, "op": "+"}]
    answers = []
    with open_for_job("state") as checkpoint:
        deliver(Engine(plan_of(**job, like="old.sketch"), checkpoint, None), [sent(1, places)])
        engine = Engine(plan_of(**job, metric="geo"), checkpoint, answers.append)
        deliver(engine, [sent(2, places[1] | {"op": "-"})], watermark=99)
    assert answers[-1].result.centers.round(3).tolist() == [[10, 60]]
    assert "takes 'lon' as the latitude" in answers[-1].result.warnings[0]
    assert command.result("kmeans", "old.sketch", "--k=1")["warnings"]


def test_a_job_that_swaps_two_columns_whose_names_do_not_tell_is_another(command):
    with open_for_job("state") as checkpoint:
        Engine(plan_of(bounds=None, metric="geo", columns="a,b"), checkpoint, None)
        with pytest.raises(InputError, match="another job's: columns"):
            Engine(plan_of(bounds=None, metric="geo", columns="b,a"), checkpoint, None)


GROWING = {"bounds": None, "columns": "x,y", "op_column": "op", "cumulative": True}
GROWING["problems"] = [{"name": "kmeans", "k": 2, "epsilon": 0.1}]


def lattice(at, corner, op):
    """A message of 900 distinct points, which is enough for a stage."""
    return sent(at, [row(at, corner + i % 30 / 4, y=i // 30 / 4, op=op) for i in range(900)])


def test_a_checkpoint_whose_guide_has_grown_resumes(command):
    """It was left after inserts of the lattices at 0, 500 and 9000, in three windows."""
    frozen = FROZEN.with_name("live-v2") / "guides.checkpoint.gz"
    Path("state").write_bytes(gzip.decompress(frozen.read_bytes()))
    answers = []
    with open_for_job("state") as checkpoint:
        engine = Engine(plan_of(checkpoint="state", **GROWING), checkpoint, answers.append)
        deliver(engine, [lattice(86, 0, "delete")], watermark=199)
    result = answers[-1].result
    assert (result.count, result.warnings) == (1800, [])
    assert sorted(result.centers.round(1).tolist()) == [[503.6, 3.6], [9003.6, 3.6]]
