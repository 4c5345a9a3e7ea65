"""The earlier windows that jobs have stored to compare with. Never rewrite these files."""

import gzip
from pathlib import Path

from pointsketch.pipelines.streaming.local.checkpoint import open_for_job
from pointsketch.pipelines.streaming.local.engine import Engine
from pointsketch.sketches import CoresetSketch, Grid
from pointsketch.transforms.results.compare import _Comparing
from tests.scripts import deliver, plan_of, row, sent
from tests.support import ROOT

FROZEN = ROOT / "tests/frozen/compare-v1"


def test_a_checkpoint_with_three_windows_of_60_rows_resumes(command):
    Path("state").write_bytes(gzip.decompress((FROZEN / "past.checkpoint.gz").read_bytes()))
    answers = []
    with open_for_job("state") as checkpoint:
        engine = Engine(plan_of(compare="20s", bounds=None), checkpoint, answers.append)
        rows = [row(30, x) for x in [10] * 60 + [90] * 30]
        deliver(engine, [sent(31, rows, name="after the restart")])
        deliver(engine, [], 45)
    last = answers[-1]
    assert (last.count_before, [change.kind for change in last.changes]) == (120, ["appeared"])


def test_the_state_of_compare_with_two_windows_of_40_rows_resumes():
    sketch = CoresetSketch(Grid(0, 99, resolution=1))
    sketch.insert([[10], [90]], weights=40)
    _, found = _Comparing(10, 20, 0)(None, (FROZEN / "state").read_bytes(), 30, sketch)
    assert (found.count_before, [change.kind for change in found.changes]) == (80, ["appeared"])
