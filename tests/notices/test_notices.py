"""A notice is one value, whichever way its data came in."""

import ast
import json
import pickle
import re
import warnings

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that, equal_to

from pointsketch.pipelines.runtime.monitor import as_flag
from pointsketch.sketches import KMeansSketch, Notice
from pointsketch.sketches.estimator import SketchKMeans
from pointsketch.sketches.toolkit import Setting, from_stored, to_stored, voiced
from pointsketch.transforms import KMeans
from pointsketch.transforms.rows import Tally
from tests.scripts import play, sent
from tests.support import ROOT, local_pipeline, write_lines

NOTICE = Notice("a-code", "it is so", "give ", Setting("op_column", "kind"), is_advice=True)


def sources(*folders):
    return [path for folder in folders for path in (ROOT / folder).rglob("*.py")]


def codes_in_the_source():
    trees = (ast.parse(path.read_text()) for path in sources("sketches", "transforms", "pipelines"))
    calls = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call))
    firsts = (call.args[0] for call in calls if getattr(call.func, "id", "") == "Notice")
    return {first.value for first in firsts if isinstance(first, ast.Constant)}


def test_each_way_in_words_the_remedy_as_it_would_be_followed():
    assert NOTICE == "it is so; give op_column='kind'"
    assert voiced(NOTICE, as_flag) == "it is so; give --op-column kind"


@pytest.mark.parametrize(
    "carried",
    [pickle.loads(pickle.dumps(NOTICE)), from_stored(json.loads(json.dumps(to_stored(NOTICE))))],
    ids=["pickled", "stored"],
)
def test_a_notice_travels_whole(carried):
    assert (carried, vars(carried)) == (NOTICE, vars(NOTICE))


def test_the_tally_of_an_earlier_checkpoint_goes_on():
    stored = {"read": 3, "snapshot 7 of db.t": 1, "warning: something is amiss": 1}
    tally = Tally.restored(stored)
    tally.seen.add(("snapshot", "db.t", "8"))
    assert tally["read"] == 3
    assert [notice.code for notice in tally.notices] == ["second-snapshot", "other"]
    assert Tally.restored(json.loads(json.dumps(tally.stored()))) == tally


def test_the_manual_lists_each_code_and_no_other():
    listed = re.findall(r"^\| `([a-z-]+)` \|", (ROOT / "docs/warnings.md").read_text(), re.M)
    assert sorted(listed) == sorted({*codes_in_the_source(), "other"})


def test_each_code_has_a_test():
    tests = "".join(path.read_text() for path in sources("tests"))
    assert [code for code in sorted(codes_in_the_source()) if f'"{code}"' not in tests] == []


def test_the_lower_layers_name_no_flag():
    paths = sources("sketches", "transforms")
    assert [path.name for path in paths if re.search(r"--[a-z]", path.read_text())] == []


def test_the_same_bad_data_gets_the_same_codes_by_every_way_in(command):
    """One column swamps the other, and one delete matches no insert."""
    points, stray = np.random.default_rng(0).normal(size=(300, 2)) * [1000, 1], [[5.0, 5.0]]
    rows = [{"t": 1, "x": x, "y": y, "op": "insert"} for x, y in points.tolist()]
    rows.append({"t": 1, "x": 5.0, "y": 5.0, "op": "delete"})
    expected = ["unmatched-deletes", "swamping-column"]

    sketch = KMeansSketch(2)
    sketch.insert(points)
    sketch.delete(stray)
    assert sketch.kmeans(2).warning_codes + sketch.kmeans(2).advice_codes == expected

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SketchKMeans(2).partial_fit(points).forget(stray).predict(stray)
    assert [each.message.code for each in caught] == expected

    with local_pipeline() as pipeline:
        results = (
            pipeline | beam.Create(rows) | KMeans.Globally(k=2, columns=["x", "y"], op_column="op")
        )
        assert_that(
            results | beam.Map(lambda r: r.warning_codes + r.advice_codes), equal_to([expected])
        )

    flags = "--k", 2, "--columns", "x,y", "--op-column", "op"
    records = [command.result("kmeans", write_lines("in.jsonl", rows), *flags)]
    live = {"problems": [{"name": "kmeans", "k": 2}], "columns": "x,y", "op_column": "op"}
    for driver in "local", "beam":
        records.append(play(driver, [sent(1, rows)], bounds=None, **live)[0][-1])
    for record in records:
        assert record["warning_codes"] + record["advice_codes"] == expected
        assert "--cumulative" in record["warnings"][0]
        assert "--scale" in record["advice"][0]
