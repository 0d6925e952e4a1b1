"""`max_terms` against brute force, wide bases against nnls and HiGHS, and the lasso path."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec
from numpy.testing import assert_allclose

import mqjax as mq
from mqjax import bases
from tests.reference import pose, workload

DICTIONARY = bases.GeneralizedPareto([-2, -0.7, 0, 0.6]) + bases.GEV([-3, -1.2, -0.4, 0.2]) + bases.Logistic()
WIDE = bases.GeneralizedPareto(np.linspace(-2, 1, 150)) + bases.GEV(np.linspace(-2, 1, 150))


def brute_force(problem, counted, terms, solve, loss):
    def best_of(subset):
        kept = [0, *subset, *range(1 + counted, problem.design.shape[1])]
        columns = {"design": problem.design[:, kept], "linear": problem.linear[kept]}
        part = dataclasses.replace(problem, **columns, quadratic=problem.quadratic[:, kept])
        x = solve(part)
        return np.inf if x is None else part.objective(x, loss)

    return min(map(best_of, itertools.combinations(range(1, 1 + counted), terms)))


def rich_series(count):
    """Near a mixture of every column, so that each further term helps."""
    rng, p = np.random.default_rng(0), np.arange(1, 41) / 41
    return rng.dirichlet(np.ones(9), count) @ np.asarray(DICTIONARY(p)).T + 0.01 * rng.normal(size=(count, 40))


@pytest.mark.parametrize("terms", [1, 2, 3, 4])
def test_squared_loss(terms):
    y = np.concatenate([rich_series(4), workload(4, 40)])
    fit = mq.fit(y, DICTIONARY, max_terms=terms, l2=1e-4)
    best = [brute_force(pose(row, DICTIONARY, l2=1e-4), 9, terms, lambda part: part.nnls(), np.square) for row in y]
    assert fit.ok.all() and (fit.dist.weights > 0).sum(-1).max() == terms
    assert_allclose(fit.objective, best, rtol=1e-8)


@pytest.mark.parametrize(
    "terms", [1, 2, pytest.param(3, marks=pytest.mark.exhaustive), pytest.param(4, marks=pytest.mark.exhaustive)]
)
def test_absolute_loss(terms):
    y = rich_series(3)
    fit = mq.fit(y, DICTIONARY, max_terms=terms, loss=mq.losses.Absolute())
    best = [brute_force(pose(row, DICTIONARY), 9, terms, lambda part: part.highs(), np.abs) for row in y]
    assert fit.ok.all() and (fit.dist.weights > 0).sum(-1).max() == terms
    assert_allclose(fit.objective, best, rtol=1e-6)


def test_splines_are_not_counted_and_constraints_still_hold(dtype):
    basis, y = DICTIONARY + bases.ISpline(0, order=2), workload(3, 40).astype(dtype)
    options, floor = {"l1": 0.05, "smoothness": 1.0}, y.max(1) + 1
    fit = mq.fit(y, basis, max_terms=2, constraints=[mq.constraints.Linear(np.ones(12), lower=floor)], **options)
    for row, bound, objective in zip(y, floor, np.asarray(fit.objective), strict=True):

        def solve(part, bound=bound):
            return part.clarabel(matrix=np.ones(5), bounds=[bound])

        best = brute_force(pose(row, basis, **options), 9, 2, solve, np.square)
        assert_allclose(objective, best, rtol=1e-6 if dtype is np.float64 else 1e-3)


@pytest.mark.parametrize("terms", [1, pytest.param(3, marks=pytest.mark.exhaustive)])
def test_under_shard_map(terms):
    def objective(y):
        return mq.fit(y, DICTIONARY, max_terms=terms).objective

    mesh, rows = jax.make_mesh((1,), ("rows",), (AxisType.Auto,)), PartitionSpec("rows")
    sharded = jax.jit(jax.shard_map(objective, mesh=mesh, in_specs=rows, out_specs=rows))
    y = rich_series(2)
    assert_allclose(sharded(y), objective(y), rtol=1e-8)


def test_past_its_budget_the_search_says_so():
    y = rich_series(4)
    with pytest.warns(mq.FitWarning, match="max_nodes"):
        fit = mq.fit(y, DICTIONARY, max_terms=3, l2=1e-4, solver=mq.Solver(max_nodes=1))
    assert (fit.status == mq.Status.SUBSET_UNPROVEN).all() and (fit.dist.weights > 0).sum(-1).max() <= 3
    assert (fit.objective < 0.1).all()


def test_more_columns_than_points(dtype):
    y = workload(4, 40).astype(dtype)
    fit = mq.fit(y, WIDE)
    problems = [pose(row, WIDE) for row in y]
    assert fit.ok.all()
    assert_allclose(
        fit.objective, [p.objective(p.nnls()) for p in problems], rtol=1e-8 if dtype is np.float64 else 1e-3
    )


def test_lasso_path_on_a_wide_basis():
    y, penalties = workload(2, 40), [0.0, 0.3, 3.0, 1e4]
    path = mq.lasso_path(y, WIDE, penalties)
    assert path.ok.shape == (4, 2) and path.ok.all() and (path.dist.weights[-1] == 0).all()
    for l1, objectives in zip(penalties[:-1], np.asarray(path.objective), strict=False):
        problems = [pose(row, WIDE, l1=l1) for row in y]
        assert_allclose(objectives, [problem.objective(problem.clarabel()) for problem in problems], rtol=1e-6)
