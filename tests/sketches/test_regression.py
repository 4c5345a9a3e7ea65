from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pointsketch.sketches import Entries, InputError, RegressionSketch, SignSketch
from pointsketch.sketches.regression import products
from tests.support import ROOT


def rows_of(count, seed=0):
    random = np.random.default_rng(seed)
    columns = random.normal(size=(count, 3)) * [1, 100, 0.01]
    return np.column_stack([columns, 4 + columns @ [1, 0.02, -300] + random.normal(size=count)])


def sketch_of(rows):
    sketch = RegressionSketch(rows.shape[1])
    sketch.insert(rows)
    return sketch


def signs_of(rows, **options):
    sketch = SignSketch(rows.shape[1], np.abs(rows).max(axis=0), **options)
    sketch.insert(rows, positions=np.arange(len(rows)))
    return sketch


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    arrays(float, (2, 5), elements=st.floats(-1e100, 1e100)),
    arrays(int, 5, elements=st.integers(-(2**40), 2**40)),
)
def test_sums_of_products_are_exact(columns, weights):
    exact = np.frompyfunc(Fraction, 1, 1)(columns)
    expected = (exact * weights.astype(object)) @ exact.T * 2 ** (2 * products.FRACTION_BITS)
    assert (products.gram(columns, weights) == expected).all()


@pytest.mark.parametrize("intercept", [True, False])
def test_every_figure_matches_the_textbook(intercept):
    rows = rows_of(10_000)
    design, target = (
        np.column_stack([np.ones(len(rows)), rows[:, :-1]])[:, 1 - intercept :],
        rows[:, -1],
    )
    coefficients, (residual,) = np.linalg.lstsq(design, target)[:2]
    variances = np.diag(np.linalg.inv(design.T @ design)) * residual / (len(rows) - design.shape[1])
    result = sketch_of(rows).regress(intercept=intercept)
    assert result.coefficients == pytest.approx([0] * (1 - intercept) + [*coefficients], rel=1e-10)
    assert result.standard_errors[1 - intercept :] == pytest.approx(np.sqrt(variances))
    assert result.estimate == pytest.approx(np.sqrt(residual))
    assert result.r_squared == pytest.approx(
        1 - residual / np.square(target - intercept * target.mean()).sum()
    )


def test_a_ridge_shrinks_the_slopes_but_not_the_intercept():
    rows = rows_of(500)
    centered = rows - rows.mean(axis=0)
    slopes = np.linalg.solve(
        centered[:, :-1].T @ centered[:, :-1] + 5 * np.eye(3), centered[:, :-1].T @ centered[:, -1]
    )
    result = sketch_of(rows).regress(ridge=5)
    assert result.coefficients == pytest.approx(
        [rows[:, -1].mean() - rows[:, :-1].mean(axis=0) @ slopes, *slopes]
    )
    assert result.estimate == pytest.approx(np.linalg.norm(centered @ np.append(-slopes, 1)))


def test_an_ill_conditioned_polynomial_is_recovered_exactly():
    powers = np.arange(100.0, 130)[:, None] ** np.arange(1, 7)
    result = sketch_of(np.column_stack([powers, 1 + powers.sum(axis=1)])).regress()
    assert (result.coefficients.tolist(), result.estimate) == ([1.0] * 7, 0)


def test_a_shift_of_all_rows_changes_no_slope():
    rows = (rows_of(1000) * 1024).round() / 1024
    assert np.array_equal(
        sketch_of(rows + 1e8).regress().coefficients[1:], sketch_of(rows).regress().coefficients[1:]
    )


def test_a_million_huge_rows_come_and_go_without_a_trace():
    sketch, huge = sketch_of(rows_of(1000)), 1000 * rows_of(1_000_000, seed=1)
    before = sketch.to_bytes()
    sketch.insert(huge)
    sketch.delete(huge[::-1])
    assert sketch.to_bytes() == before


def test_a_dependent_column_is_named_even_through_rounding():
    rows = rows_of(100)
    sketch = RegressionSketch(["a", "b", "sum", "y"])
    sketch.insert(np.column_stack([rows[:, :2], rows[:, 0] + rows[:, 1], rows[:, 3]]))
    assert sketch.regress().status.startswith("rank-deficient: column 'sum'")
    assert sketch.regress(ridge=1e-3).status == "ok"


@pytest.mark.parametrize("seed", range(10))
def test_the_sign_sketch_stays_within_its_stated_bounds(seed):
    rows = rows_of(30_000, seed)
    rows[:5] *= 30
    sketch, exact = signs_of(rows, seed=seed), sketch_of(rows).regress()
    embedding, product, fit = sketch.embedding(), sketch.product(2), sketch.regress()
    stretches = np.linalg.svd(embedding.matrix @ np.linalg.inv(np.linalg.qr(rows, mode="r")))[1]
    assert np.abs(stretches**2 - 1).max() <= embedding.error_bound < 1
    a, b = rows[:, :2], rows[:, 2:]
    assert np.linalg.norm(product.matrix - a.T @ b) <= product.error_bound * np.linalg.norm(
        a
    ) * np.linalg.norm(b)
    residual = np.linalg.norm(
        fit.coefficients[0] + rows[:, :-1] @ fit.coefficients[1:] - rows[:, -1]
    )
    assert exact.estimate <= residual <= (1 + fit.error_bound) * exact.estimate
    assert fit.lower <= residual <= fit.upper


def test_the_bound_falls_with_the_rows_unless_the_height_is_fixed():
    rows = rows_of(300_000)
    growing = [signs_of(rows[:count]).embedding().error_bound for count in (3000, len(rows))]
    fixed = [
        signs_of(rows[:count], height=1000).embedding().error_bound for count in (3000, len(rows))
    ]
    assert growing[1] < growing[0] / 2
    assert fixed[1] == pytest.approx(fixed[0])


def test_the_bounds_are_chebyshevs_for_the_papers_variance():
    sketch, at_95 = signs_of(rows_of(3000), height=1000), np.sqrt(20 * 2 / 1000)
    assert sketch.product(2).error_bound == pytest.approx(at_95)
    assert sketch.embedding().error_bound == pytest.approx(4 * at_95)
    assert sketch.regress().error_bound == pytest.approx(np.hypot(1, 2 * at_95) - 1)


def test_single_entries_in_any_order_equal_whole_rows():
    rows = rows_of(3000)
    positions, columns = np.divmod(np.random.default_rng(0).permutation(rows.size), 4)
    expected = signs_of(rows)
    sketch = expected.empty()
    sketch.update(Entries(positions, columns, rows[positions, columns]))
    assert sketch == expected
    with pytest.raises(InputError, match="column '0': 1000000"):
        sketch.update(Entries(0, 0, 1e6))


def test_fractional_weights_are_exactly_linear():
    random = np.random.default_rng(0)
    rows, weights = random.normal(size=(300, 3)), random.lognormal(0, 8, 300).clip(max=1e9)
    rows[0, 0] = 5e-324
    whole, parts = RegressionSketch(3), RegressionSketch(3)
    whole.insert(rows, weights)
    for row, weight in zip(rows[::-1], weights[::-1], strict=True):
        parts.insert(row, weight)
    assert RegressionSketch.from_bytes(parts.to_bytes()) == whole
    design = np.column_stack([np.ones(300), rows]) * np.sqrt(weights)[:, None]
    expected = np.linalg.lstsq(design[:, :-1], design[:, -1])[0]
    assert whole.regress().coefficients == pytest.approx(expected)
    whole.delete(rows, weights)
    whole.insert(rows[[1, 1]], [0.25, 1.75])
    parts = parts.empty()
    parts.insert(rows[1], 2)
    assert whole == parts


def test_a_saved_sketch_with_fractional_weights_opens_and_takes_the_same_updates():
    path = ROOT / "tests/frozen/v1/regression-fractions.sketch"
    sketch = RegressionSketch(["x", "y"])
    sketch.insert([[0, 1], [1, 3], [2, 5]], [0.1, 2, 1.75])
    assert sketch.to_bytes() == path.read_bytes()
    fit = RegressionSketch.load(path).regress()
    assert (fit.count, fit.coefficients.tolist()) == (4, [1, 2])


@pytest.mark.parametrize(("factor", "offset"), [(2.54, 0), (1, -273.15), (1e-3, 5)])
def test_one_reading_in_two_units_of_float32_gets_a_warning_whose_remedies_work(factor, offset):
    random = np.random.default_rng(0)
    x = random.uniform(270, 300, 400)
    rows = np.column_stack([x, factor * x + offset, 3 * x + random.normal(size=400)])
    both, one = RegressionSketch(["a", "b", "y"]), RegressionSketch(["a", "y"])
    both.insert(rows.astype(np.float32))
    one.insert(rows[:, ::2].astype(np.float32))
    assert "column 'b'" in both.regress().warnings[0]
    ridged = both.regress(ridge=1)
    assert ridged.coefficients[1:] @ [1, factor] == pytest.approx(3, rel=0.01)
    assert one.regress().coefficients[1] == pytest.approx(3, rel=0.01)
    assert ridged.warnings == one.regress().warnings == []
