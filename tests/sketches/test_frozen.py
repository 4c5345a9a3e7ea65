"""Files of format version 1. They are never rewritten: every release must read them as they are."""

import json

import numpy as np
import pyarrow as pa
import pytest

from pointsketch.sketches import (
    CoresetSketch,
    Grid,
    GuidedCoresetSketch,
    GuidedKCenterSketch,
    KMeansSketch,
    LloydSketch,
    Sketch,
)
from tests.sketches.kinds import KINDS, points
from tests.support import ROOT

FOLDER = ROOT / "tests/frozen/v1"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())


@pytest.mark.parametrize("amount", ["few", "many"])
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.name)
def test_a_saved_sketch_opens_answers_and_takes_the_same_updates(kind, amount):
    name, size = f"{kind.name}-{amount}", kind.many if amount == "many" else 40
    saved = Sketch.load(FOLDER / f"{name}.sketch")
    assert saved.to_bytes() == (FOLDER / f"{name}.sketch").read_bytes()
    assert kind.filled(range(size), like=saved) == saved
    result, expected = kind.ask(saved).as_dict(), ANSWERS[name]
    assert all(result[field] == expected[field] for field in ("count", "status", "exact"))
    # Solvers may improve, but what the sketch holds may not change.
    estimate = expected["estimate"]
    assert result["estimate"] == (None if estimate is None else pytest.approx(estimate, rel=0.03))


def test_a_second_pass_made_today_adds_to_a_saved_one():
    (kind,) = (kind for kind in KINDS if kind.name == "facility-balls")
    saved = Sketch.load(FOLDER / "facility-balls-many.sketch")
    assert (saved - kind.filled(range(kind.many))) == saved.empty()


def test_a_second_half_keeps_what_the_first_found():
    """Its spec has the probes' copies, a reach, the sample's size and unmatched deletes."""
    path = FOLDER / "facility-balls-halves.sketch"
    saved = Sketch.load(path)
    result = saved.facility()
    assert saved.to_bytes() == path.read_bytes()
    assert result.estimate == pytest.approx(76819, rel=0.03)
    assert (result.sample_size, round(result.reach, 2)) == (195, 6.82)
    assert "matched no insert" in result.warnings[0]


def _wide(count):
    """Whole numbers in 39 columns, from the fixed stream."""
    return np.hstack([points(np.arange(count) * (j + 2) + j) for j in range(13)]) // 40 - 9


def _places(count):
    return points(range(count))[:, :2] / [5, 2] - [90, 170]


FITTED = {
    "guided-whole": (
        lambda rows: GuidedCoresetSketch(Grid([-9] * 39, 14, 1), rows, memory=200_000),
        _wide,
    ),
    "guided-cosine": (
        lambda rows: GuidedCoresetSketch(Grid.cosine(39), rows, memory=250_000),
        _wide,
    ),
    "sized-whole": (
        lambda rows: GuidedCoresetSketch(Grid([-9] * 39, 14, 1), rows, k=9, epsilon=0.05),
        _wide,
    ),
    "sized-cosine": (
        lambda rows: GuidedCoresetSketch(Grid.cosine(117), rows, k=4, epsilon=0.2),
        lambda count: np.hstack([_wide(count), _wide(count)[:, ::-1], _wide(count) % 5]),
    ),
    "sized-unguided": (lambda _: CoresetSketch(Grid([-9] * 39, 14, 1), k=2, epsilon=0.5), _wide),
    "guided-geo": (lambda rows: GuidedKCenterSketch(Grid.geo(), rows, memory=150_000), _places),
    "lloyd-cosine": (lambda rows: LloydSketch(Grid.cosine(39), rows[:7]), _wide),
    "lloyd-geo": (lambda rows: LloydSketch(Grid.geo(), rows[:7], "kmedian"), _places),
}


def fitted(name):
    make, data = FITTED[name]
    sketch = make(data(600))
    sketch.insert(data(1200))
    return sketch


@pytest.mark.parametrize("name", FITTED)
def test_the_same_sample_and_rows_give_the_same_bytes_on_any_machine(name):
    assert fitted(name).to_bytes() == (FOLDER / f"{name}.sketch").read_bytes()


GROWN = {
    "kmeans-drifted": ({}, lambda step: points(range(900)) / 7 + 1000 * step),
    "kmeans-cosine": ({"metric": "cosine"}, lambda step: np.roll(_wide(900) % 7 + 0.5, step, 1)),
    "kmeans-geo": ({"metric": "geo"}, lambda step: _places(900) / 50 + 20 * step),
}


def grown(name):
    """Three batches, each elsewhere, of which the first is deleted again."""
    settings, batch = GROWN[name]
    sketch = KMeansSketch(3, epsilon=0.1, **settings)
    for step in range(3):
        sketch.insert(batch(step))
    sketch.delete(batch(0))
    return sketch


@pytest.mark.parametrize("name", GROWN)
def test_a_saved_guide_still_finds_its_rows(name):
    """A later release may fit other stages, but must place rows by the saved ones as this did."""
    saved, (_, batch) = Sketch.load(FOLDER / f"{name}.sketch"), GROWN[name]
    assert saved.to_bytes() == (FOLDER / f"{name}.sketch").read_bytes()
    assert (saved + grown(name)).kmeans(3).count == 3600
    rest = saved.empty()
    rest.insert(np.vstack([batch(1), batch(2)]))
    assert rest == saved


def test_a_saved_count_of_fractions_falls_with_their_deletes():
    """It has the rows 1, 2.25 and 7.5, on a grid of resolution 1."""
    saved = Sketch.load(FOLDER / "coreset-fractions.sketch")
    assert saved.to_bytes() == (FOLDER / "coreset-fractions.sketch").read_bytes()
    assert saved.kmeans(2).certain_upper >= 1.25**2 / 2
    saved.delete([[2.25], [7.5]])
    assert saved.kmeans(1).certain_upper == 0


LEARNT = {
    "columns": ["age", "plan=basic", "plan=pro"],
    "scale": [0.05, 1, 1],
    "missing": [40, 0.5, 0.5],
    "weight_step": 0.001,
}
CUSTOMERS = pa.table({"age": [20, None, 60], "plan": ["basic", "pro", None]})


@pytest.mark.parametrize(
    ("name", "like"),
    [
        ("kmeans-learnt", KMeansSketch(2, **LEARNT)),
        ("coreset-learnt", CoresetSketch(Grid(0, 99, **LEARNT))),
    ],
)
def test_a_saved_sketch_reads_blanks_categories_and_fractions_as_it_did(name, like):
    saved = Sketch.load(FOLDER / f"{name}.sketch")
    assert saved.kmeans(1).centers[0] == pytest.approx([50, 0.4375, 0.5625], abs=1e-3)
    saved.delete(CUSTOMERS, [0.25, 0.5, 1.25])
    assert saved.to_bytes() == like.to_bytes()


def test_a_saved_lloyd_sketch_has_the_notices_of_its_first_answer():
    (warning,) = Sketch.load(FOLDER / "lloyd-notices.sketch").clustering().warnings
    assert (warning.code, warning.remedy) == ("k-at-limit", "raise `max_k`")
