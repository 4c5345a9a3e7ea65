"""Problems from outside that override the members which `Problem` was first given."""

from pathlib import Path

import numpy as np
import pytest

from pointsketch.pipelines import Problem, register
from pointsketch.pipelines.problems import PROBLEMS
from pointsketch.sketches import (
    Clustering,
    CoresetSketch,
    F2Sketch,
    GuidedCoresetSketch,
    LloydSketch,
    Sketch,
    Updates,
)
from pointsketch.transforms import QueryFn
from tests.support import blobs, read_lines, write_parquet


class Middles(Problem):
    """two centers"""

    name = "middles"
    meaning = "squared distances"
    result_type = Clustering

    def combine_fn(self, setup):
        like = CoresetSketch(setup.grid, memory=setup.memory)
        if setup.guide is not None:
            like = GuidedCoresetSketch(setup.grid, setup.guide, k=2)
        return QueryFn(like, self.query, **self.arguments)

    @property
    def query(self):
        return "kmeans"

    @property
    def arguments(self):
        return {"k": 2}


class Orders(Middles):
    """two centers, by the units of the orders that are not void, and then an exact pass"""

    name = "orders"

    @property
    def own_numbers(self):
        return ("units",)

    @property
    def own_labels(self):
        return {"state": None}

    def screen(self, batch):
        return dict.fromkeys(np.flatnonzero(batch.arrays["label", "state"] == "void"), "void")

    def updates(self, batch):
        units = batch.arrays["number", "units"].astype(int)
        return Updates(batch.arrays["points"], batch.weights * units)

    def sized_memory(self, grid):
        return 300_000

    @property
    def extra_passes(self):
        return 1

    def next_pass(self, previous):
        return LloydSketch(previous.grid, previous.kmeans(2))

    @property
    def last_query(self):
        return "clustering"

    @property
    def saves_first_pass(self):
        return True


class Guided(Middles):
    """two centers, with a guide from four columns on"""

    name = "guided"

    @property
    def guided_centers(self):
        return 2

    def may_gain_from_guide(self, columns):
        return columns >= 3

    def gains_on(self, grid):
        return grid.dimension >= 4


class Words(Problem):
    """the sum of the words' squared counts"""

    name = "words"
    meaning = "F2"
    on_grid = False
    as_items = True

    def combine_fn(self, setup):
        return QueryFn(F2Sketch(), self.query)

    @property
    def query(self):
        return "f2"

    def updates(self, batch):
        return Updates(batch.arrays["items"], 2 * batch.weights)


@pytest.fixture(autouse=True)
def registered():
    problems = list(map(register, (Orders, Guided, Words)))
    yield
    for problem in problems:
        del PROBLEMS[problem.name]


def test_its_own_columns_refusals_memory_and_passes_are_used(command):
    Path("in.csv").write_text("x,units,state\n0,3,paid\n4,1,paid\n90,2,open\n50,9,void\n")
    result = command.result("orders", "in.csv", "--dead-letter=bad.jsonl", "--save-sketch=a.sketch")
    assert (result["count"], result["centers"], result["estimate"]) == (6, [[1], [90]], 12)
    assert [letter["reason"] for letter in read_lines("bad.jsonl")] == ["void"]
    saved = Sketch.load("a.sketch")
    assert saved.empty() == CoresetSketch(saved.grid, memory=300_000)


@pytest.mark.parametrize(("columns", "kind"), [(3, "coreset"), (4, "coreset-guided")])
def test_it_says_where_the_first_pass_fits_a_guide(command, columns, kind):
    points = blobs(20_000, columns)
    write_parquet("in.parquet", **dict(zip("abcd", points.T, strict=False)))
    command("guided", "in.parquet", "--save-sketch=a.sketch")
    assert Sketch.load("a.sketch").kind == kind


def test_its_columns_may_be_items(command):
    Path("in.csv").write_text("word\nto\nbe\nto\n")
    assert command.result("words", "in.csv", "--columns=word")["estimate"] == 4**2 + 2**2
