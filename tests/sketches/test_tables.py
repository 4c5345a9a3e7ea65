import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import chisquare

from pointsketch.sketches import CoresetSketch, Grid
from pointsketch.sketches.tables import distinct, field, peeling, repeats
from pointsketch.sketches.tables.projection import Projection
from pointsketch.sketches.tables.records import Layout, Rows, weigh
from pointsketch.sketches.tables.sample import thin
from tests.support import blobs

BITS = (32, 1, 27, 20, 32, 9)


def random_rows(count, weights=1, seed=0):
    random = np.random.default_rng(seed)
    columns = np.array([random.integers(0, 2**bits, count) for bits in BITS], np.uint32)
    return Rows(columns, np.broadcast_to(weights, count).astype(np.int64))


def same(a, b):
    a, b = a.net(), b.net()
    return np.array_equal(a.columns, b.columns) and np.array_equal(a.weights, b.weights)


def test_products_agree_with_unbounded_integers():
    random = np.random.default_rng(0)
    values = np.append(random.integers(0, field.P, 396), [0, 1, 2**60, field.P - 1]).reshape(-1, 4)
    weights = np.append(random.integers(-(2**59), 2**59, 97), [-1, 0, -2])
    expected = values.astype(object) * weights[:, None] % field.P
    assert (weigh(values, weights) == expected).all()


@pytest.mark.parametrize("weight", [1, -1, 2**20, -(3**25)])
def test_a_bucket_with_one_row_gives_it_up_at_any_multiplicity(weight):
    layout, rows = Layout(BITS, 3), random_rows(200, weight)
    weighted = layout.pack(rows).weighted
    assert same(layout.singletons(weighted)[1], rows)
    assert not len(layout.singletons((weighted[1:] + weighted[:-1]) % field.P)[0])


@pytest.mark.parametrize(("count", "decodes"), [(700, True), (850, False)])
def test_peeling_recovers_every_row_or_none(count, decodes):
    layout, rows = Layout(BITS, 1), random_rows(count, np.arange(count) % 5 * 2 - 3)
    table, block = np.zeros((1000, layout.width), np.int64), layout.pack(rows)
    peeling.add(table, layout, block.checksums, block.weighted)
    peeled = peeling.peel(table, layout)
    assert same(peeled[0], rows) if decodes else peeled is None


def test_heavily_repeated_rows_are_recovered_from_among_many():
    layout, heavy = Layout(BITS, 1), random_rows(20, np.geomspace(300, 10**11, 20), seed=1)
    table = np.zeros(repeats.shape(layout, 128), np.int64)
    for rows in heavy, *(random_rows(8000, seed=seed) for seed in range(2, 7)):
        repeats.add(table, layout, layout.pack(rows))
    census = repeats.census(table, layout, layout.pack(heavy[:0]))
    found, expected = census.heavy, heavy.net()
    assert np.array_equal(found.columns, expected.columns)
    assert np.abs(found.weights - expected.weights).max() < 20
    assert (expected.weights - 100 < census.least).all()
    assert (census.least <= expected.weights).all()


def test_the_projection_is_the_exact_matrix_product():
    bits = (20,) * 40
    projection, columns = (
        Projection.onto(5, bits),
        np.random.default_rng(0).integers(0, 2**20, (40, 999)),
    )
    expected = projection.matrix(4, "test") @ columns + 2 ** (projection.bits - 1)
    assert np.array_equal(projection.apply(columns.astype(np.uint32), 4, "test"), expected)


def test_thinning_keeps_what_has_high_odds_and_estimates_the_total():
    odds = np.append(np.random.default_rng(0).random(5000), 1e6)
    kept, chances = thin(odds, np.argsort(odds), 100)
    assert len(kept) == 100
    assert chances[-1] == 1
    assert (odds[kept] / chances).sum() == pytest.approx(odds.sum())


def test_the_samplers_weighted_sums_are_unbiased_over_seeds():
    points = blobs(20_000, 3)
    points[:30] *= 20
    grid, values = Grid.covering(points), lambda x: np.column_stack([x[:, 0] > 0, x[:, 1] ** 2])
    plain, rescaled = [], []
    for seed in range(200):
        sketch = CoresetSketch(grid, memory=300_000, seed=seed)
        sketch.insert(points)
        sample = sketch._sample()
        found = values(grid.restore(sample.points))
        plain.append(sample.rows.weights / sample.chances @ found)
        rescaled.append(sample.weights @ found)
    for totals in plain, rescaled:
        errors = np.mean(totals, axis=0) - values(points).sum(axis=0)
        assert (np.abs(errors) < 3.5 * np.std(totals, axis=0) / np.sqrt(len(totals))).all()
    assert (np.std(rescaled, axis=0) < np.std(plain, axis=0)).all()


def two_level_draws(seed):
    """40 live keys with 1 to 8 members of unequal weight, after 300 other keys came and went."""
    sampler = distinct.KeySampler(columns=4, strata=20, fields=distinct.MEMBER_FIELDS)
    table, keys = (
        np.zeros(sampler.shape, np.int64),
        np.repeat(np.arange(340), np.arange(340) % 8 + 1),
    )
    members = np.arange(len(keys))
    weights, gone = 1 + members % 5 * 100, keys >= 40
    for rows, sign in (slice(None), 1), (gone, -1):
        signed = sign * weights[rows]
        sampler.add(
            table, seed, keys[rows], signed, distinct.member_data(members[rows], signed, seed)
        )
    sample = sampler.sample(table, seed)
    assert np.array_equal(sample.weights, np.bincount(keys, weights)[sample.keys])
    drawn, copies = distinct.draw_members(sample.data, seed)
    assert np.array_equal(keys[drawn[copies > 0]], sample.keys[copies > 0])
    assert np.array_equal(weights[drawn[copies > 0]], copies[copies > 0])
    return sample, drawn[copies > 0], keys[~gone]


def test_both_distinct_samplers_are_uniform_after_deletes():
    samples, members, owners = zip(*map(two_level_draws, range(1500)), strict=True)
    assert (
        chisquare(np.bincount(np.concatenate([s.keys for s in samples]), minlength=40)).pvalue
        > 0.01
    )
    assert np.mean([sample.distinct for sample in samples]) == pytest.approx(40, rel=0.1)
    seen = np.bincount(np.concatenate(members), minlength=len(owners[0]))
    expected = (np.bincount(owners[0], seen) / np.bincount(owners[0]))[owners[0]]
    assert chisquare(seen, expected, ddof=39).pvalue > 0.01


def test_kernels_run_where_no_cache_can_be_written():
    """numba is told to look for a cache folder only in a variable that is not set."""
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    environment.pop("NUMBA_CACHE_DIR", None)
    code = "from pointsketch.sketches import Grid; print(Grid(0, 9, 1).quantize([4]))"
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, timeout=280)
    assert printed == b"[[4]]\n"
