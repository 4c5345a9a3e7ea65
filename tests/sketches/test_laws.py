"""The laws that every sketch obeys."""

import pickle

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that, equal_to
from hypothesis import given, settings
from hypothesis import strategies as st

from pointsketch.sketches import InputError, Sketch
from pointsketch.sketches.core import sketch as base
from pointsketch.transforms import Sketches
from tests.sketches.kinds import KINDS
from tests.support import local_pipeline

quick = settings(max_examples=12, derandomize=True, deadline=None, database=None)
sizes = st.sampled_from([0, 1, 5, 150, 400, 3000, 12_000])
seeds = st.integers(0, 2**32)


@pytest.fixture(scope="module", params=KINDS, ids=lambda kind: kind.name)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def like(kind):
    return kind.make()


def stream(kind, size, seed):
    random = np.random.default_rng(seed)
    choices = [-2, -1, 1, 1, 3, 2**35] if kind.deletes else [1, 2, 70] if kind.weighted else [1]
    return random.integers(0, 2 * size + 1, size), random.choice(choices, size), random


def test_every_kind_of_sketch_is_held_to_these_laws():
    assert {kind.make().kind for kind in KINDS} == base._KINDS.keys()


@quick
@given(size=sizes, seed=seeds)
def test_any_order_split_and_merge_tree_gives_the_same_bytes(kind, like, size, seed):
    indices, weights, random = stream(kind, size, seed)
    shards = np.split(random.permutation(size), np.sort(random.integers(0, size + 1, 5)))
    parts = [kind.filled(indices[shard], weights[shard], like) for shard in shards]
    while len(parts) > 1:
        first = parts.pop(random.integers(len(parts)))
        travelled = Sketch.from_bytes(first.to_bytes(canonical=bool(random.integers(2))))
        parts[random.integers(len(parts))] += travelled
    assert parts[0].to_bytes() == kind.filled(indices, weights, like).to_bytes()


@quick
@given(size=sizes, seed=seeds)
def test_subtracting_undoes_adding_or_is_refused(kind, like, size, seed):
    a, b = (kind.filled(*stream(kind, size, seed + i)[:2], like) for i in range(2))
    if kind.deletes:
        assert a - a == like.empty()
        assert a + b - b == a
        assert -a + b == b - a
    else:
        with pytest.raises(InputError, match="inserts only"):
            a - b


def test_a_delete_leaves_no_trace_or_is_refused(kind, like):
    sketch, visitors = kind.filled(range(40), like=like), range(40, 30_000)
    if kind.deletes:
        sketch.update(kind.updates(sketch, visitors, -1))
        sketch.update(kind.updates(sketch, visitors, 1))
    else:
        with pytest.raises(InputError, match="fixed-size"):
            sketch.update(kind.updates(sketch, visitors, -1))
    assert sketch == kind.filled(range(40), like=like)


def test_a_weight_equals_repeated_inserts(kind, like):
    if kind.weighted:
        assert kind.filled(range(900), 3, like) == kind.filled([*range(900)] * 3, like=like)
    else:
        with pytest.raises(InputError, match="weight"):
            kind.filled(range(900), 3, like)


@pytest.mark.parametrize("size", [30, 3000])
def test_buffer_and_tables_agree(kind, like, size):
    buffered, tabled = like.empty(), kind.filled(range(size), like=like)
    for start in range(0, size, 10):
        buffered.update(kind.updates(like, range(start, start + 10)))
    getattr(tabled, "_flush", list)()
    assert kind.ask(buffered) == kind.ask(tabled)
    assert buffered == tabled


@pytest.mark.parametrize("size", [0, 30, 3000])
def test_saving_and_pickling_round_trip(kind, like, size, tmp_path):
    sketch = kind.filled(range(size), like=like)
    sketch.save(tmp_path / "a.sketch")
    for copy in Sketch.load(tmp_path / "a.sketch"), pickle.loads(pickle.dumps(sketch)):
        assert type(copy) is type(sketch)
        assert copy.to_bytes() == sketch.to_bytes()
        assert kind.ask(copy) == kind.ask(sketch)


def test_asking_and_adding_change_nothing(kind, like):
    sketch = kind.filled(range(3000), like=like)
    before = sketch.to_bytes()
    assert kind.ask(sketch).count == sketch.count == 3000
    total = like + sketch
    total.update(kind.updates(like, range(3000)))
    assert sketch.to_bytes() == before
    assert like.count == 0


def test_a_bad_row_leaves_the_sketch_as_it_was(kind, like):
    sketch, updates = like.empty(), kind.updates(like, range(20_000))
    updates.points[-1, 1] = np.nan
    with pytest.raises(InputError, match="row 19999"):
        sketch.update(updates)
    assert sketch == like


def test_a_sketch_with_nothing_or_less_in_it_says_so(kind, like):
    if kind.name != "facility-balls":
        assert kind.ask(like).status == "empty"
    for size in (5, 3000) if kind.deletes else ():
        result = kind.ask(kind.filled(range(size), -1, like))
        assert result.estimate is None
        assert result.status not in ("ok", "empty")


def test_beam_gives_the_plain_sketch(kind, like):
    blocks = [kind.updates(like, block) for block in np.array_split(np.arange(3000), 7)]
    with local_pipeline() as pipeline:
        sketches = pipeline | beam.Create(blocks) | Sketches.Globally(like)
        assert_that(sketches, equal_to([kind.filled(range(3000), like=like)]))
