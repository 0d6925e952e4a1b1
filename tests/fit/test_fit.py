"""Squared loss against SciPy's nnls: options, batches, ragged rows, ties among optima, and real data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import mqjax as mq
from examples import quickstart
from mqjax import bases
from tests import packages
from tests.reference import pose, reference_basis, scale_of, small_basis, workload

pd = packages.optional("pandas")

REFERENCE, SMALL = reference_basis(), small_basis()
LEVELS = np.array([0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999])


def members(fit):
    loc, weights, objective = map(np.asarray, (fit.dist.loc, fit.dist.weights, fit.objective))
    return [(np.append(*parameters), value) for *parameters, value in zip(loc, weights, objective, strict=True)]


def assert_optimal(fit, rows, basis, dtype, every=1, status=mq.Status.OK, **options):
    """The reported objective, and the one recomputed from the parameters, against that of nnls."""
    assert (fit.status == status).all() and fit.objective.dtype == dtype
    relative, of_total = (1e-8, 1e-10) if dtype is np.float64 else (1e-3, 1e-6)
    for row, (parameters, reported) in list(zip(rows, members(fit), strict=True))[::every]:
        problem = pose(row, basis, **options)
        best = problem.objective(problem.nnls())
        tolerance = relative * best + of_total * problem.total
        assert abs(reported - best) <= tolerance
        x = (parameters.astype(float) - problem.centre * (np.arange(len(parameters)) == 0)) / problem.scale
        rounding = len(row) * (np.spacing(parameters[0]) / problem.scale) ** 2 if problem.total else 0  # of loc
        assert problem.objective(x) - best <= tolerance + rounding


def test_reference_workload_as_a_batch_and_under_jit_vmap(dtype):
    y = workload(400, 1000).astype(dtype)
    assert_optimal(mq.fit(y, REFERENCE, smoothness=1.0), y, REFERENCE, dtype, every=4, smoothness=1.0)
    traced = jax.jit(jax.vmap(lambda row: mq.fit(row, REFERENCE, smoothness=1.0)))(y)
    assert traced.dist.batch_shape == (400,)
    assert_optimal(traced, y, REFERENCE, dtype, every=4, smoothness=1.0)


def test_every_aircraft_is_optimal_and_as_when_fitted_alone(dtype):
    rows = [row.astype(dtype) for row in quickstart.load_delays()[1]]
    for smoothness in np.array([[0.0], [1.0]]):
        fit = mq.fit(rows, REFERENCE, smoothness=smoothness[0, ...])
        assert_optimal(fit, rows, REFERENCE, dtype, every=7, smoothness=smoothness[0])
        short = np.flatnonzero([len(row) < 12 for row in rows])
        assert_optimal(fit[short], [rows[n] for n in short], REFERENCE, dtype, smoothness=smoothness[0])
    quantiles = np.asarray(fit.dist.quantile(LEVELS))
    for n in np.unique([len(row) for row in rows], return_index=True)[1][:60]:
        alone = mq.fit(rows[n], REFERENCE, smoothness=1.0).dist.quantile(LEVELS)
        tolerance = 1e-6 if dtype is np.float64 else 1e-2
        assert_allclose(quantiles[:, n], alone, rtol=tolerance, atol=tolerance * scale_of(rows[n]))


def test_public_data_sets(dtype, data_folder):
    columns = {
        "sp500_drawdowns.csv": ["max_drawdown_pct"],
        "potomac_peaks.csv": ["peak_cfs"],
        "nueces_peaks.csv": ["peak_cfs"],
        "steelhead.csv": ["weight_lb"],
        "old_faithful.csv": ["eruption_min", "waiting_min"],
        "ec2_latency.csv": ["value"],
    }
    rows = [pd.read_csv(data_folder / file)[name].to_numpy(dtype) for file, names in columns.items() for name in names]
    prices = pd.read_csv(data_folder / "electricity_prices.csv.gz").dropna()
    rows += [group.to_numpy(dtype) for _, group in prices.groupby(["state", "sector"]).price]
    rows.append(prices.price.to_numpy(dtype))
    for smoothness in (np.array(0.0), np.array(1.0)):
        fits = [mq.fit(row, REFERENCE, smoothness=smoothness) for row in rows]
        fit = jax.tree.map(lambda *leaves: np.stack(leaves), *(each._replace(_record=None) for each in fits))
        assert_optimal(fit, rows, REFERENCE, dtype, smoothness=smoothness)


def test_silver_needs_float64(dtype, data_folder):
    y = pd.read_csv(data_folder / "silver_atomic_weight.csv").atomic_weight.to_numpy()
    if dtype is np.float32:
        with pytest.warns(mq.FitWarning, match="jax_enable_x64"):
            fit = mq.fit(y, REFERENCE, smoothness=1.0)
    else:
        fit = mq.fit(y, REFERENCE, smoothness=1.0)
        assert_allclose(np.diff(fit.dist.quantile([0.25, 0.75])), scale_of(y), rtol=0.15)
    status = mq.Status.ROUNDED if dtype is np.float32 else mq.Status.OK
    assert_optimal(fit[None], [y.astype(dtype)], REFERENCE, dtype, status=status, smoothness=1.0)


def ragged(seed=0, rows=12, length=40):
    rng = np.random.default_rng(seed)
    y = workload(rows, length, seed)
    y[::3] = np.round(y[::3], 1)
    y[rng.random(y.shape) < np.linspace(0, 0.85, rows)[:, None]] = np.nan
    return y


RNG = np.random.default_rng(1)
COUNTS = RNG.integers(0, 4, (12, 40))
OPTIONS = {
    "counts": {"sample_weight": COUNTS, "weighting": "normal", "plotting_position": 0.4, "l2": 0.3, "smoothness": 2.0},
    "levels": {"sample_weight": COUNTS, "levels": np.linspace(0.03, 0.97, 9), "weighting": RNG.uniform(0.1, 3, 9)},
    "matrix": {"weighting": np.cov(RNG.normal(size=(40, 90))), "l2": np.array([0.1, 1, 0, 0.5, 0])},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_options_on_ragged_rows_under_jit(name, dtype):
    y, options = ragged().astype(dtype), OPTIONS[name]
    fit = jax.jit(lambda y: mq.fit(y, SMALL, nan_policy="omit", **options))(y)
    for n, row in enumerate(y):
        own = options | ({"sample_weight": COUNTS[n]} if "sample_weight" in options else {})
        assert_optimal(jax.tree.map(lambda leaf, n=n: np.asarray(leaf)[n : n + 1], fit), [row], SMALL, dtype, **own)


def test_l1_and_named_weighting_match_clarabel():
    y, options = ragged(), {"weighting": "normal", "plotting_position": 0.5, "l1": 0.7, "smoothness": 0.5}
    fit = mq.fit(y, SMALL, nan_policy="omit", **options)
    problems = [pose(row, SMALL, **options) for row in y]
    assert_allclose(fit.objective, [problem.objective(problem.clarabel()) for problem in problems], rtol=1e-7)


def test_few_points_give_the_least_norm_on_every_route():
    rng = np.random.default_rng(2)
    y = np.where(np.arange(12) < np.arange(2, 12).repeat(2)[:, None], rng.normal(size=(20, 12)), np.nan)
    eager = mq.fit(y, REFERENCE, nan_policy="omit")
    traced = jax.jit(lambda y: mq.fit(y, REFERENCE, nan_policy="omit"))(y)
    assert_allclose(traced.dist.weights, eager.dist.weights, rtol=1e-5, atol=1e-5)
    assert (eager.dist.weights[:, 5:10] == 0).all()  # no level reaches the tail columns
    for row, weights in zip(y, np.asarray(eager.dist.weights), strict=True):
        problem = pose(row, REFERENCE)
        design, theta = problem.design[:, 1:] - problem.design[:, 1:].mean(0), weights / problem.scale
        # θ is the least-norm way to its fitted values if and only if θ = max(Xᵀλ, 0) for some λ.
        used, size = theta > 1e-7, 1e-5 * max(theta.max(), 1)
        rows, sides = np.vstack([design.T, -design.T[used]]), np.concatenate([theta + size, size - theta[used]])
        assert linprog(np.zeros(len(design)), rows, sides, bounds=(None, None)).status == 0


def test_units_layouts_and_types_change_nothing():
    whole = np.random.default_rng(3).integers(-50, 50, (6, 40))
    expected = mq.fit(whole.astype(float), SMALL, l1=0.2, smoothness=1.0)
    layouts = {
        "integers": (whole, {}),
        "lists": (whole.tolist(), {}),
        "columns": (whole.T, {"axis": 0}),
        "frame": (pd.DataFrame(whole.T), {}),
        "device": (jnp.asarray(whole), {}),
        "masked": (np.ma.masked_equal(np.pad(whole, ((0, 0), (3, 0)), constant_values=99), 99), {}),
        "ones": (whole, {"sample_weight": np.ones(40)}),
    }
    for name, (y, options) in layouts.items():
        fit = mq.fit(y, SMALL, l1=0.2, smoothness=1.0, **options)
        assert fit.dist.weights.dtype == np.float64
        assert_allclose(fit.dist.weights, expected.dist.weights, atol=1e-9, err_msg=name)
    for unit in (1e-150, 1e150):
        fit = mq.fit((whole + 1e4) * unit, SMALL, l1=0.2, smoothness=1.0)
        assert_allclose(fit.dist.weights / unit, expected.dist.weights, atol=1e-9)
        assert_allclose(fit.dist.loc / unit, expected.dist.loc + 1e4)
        assert_allclose(fit.objective, expected.objective)
    single = mq.fit(whole.astype(np.float32).reshape(2, 3, 40), SMALL, l1=0.2, smoothness=1.0)
    assert single.dist.weights.dtype == np.float32
    assert_allclose(single[1, 2].dist.weights, expected.dist.weights[5], atol=1e-3)


def test_stated_quantiles(dtype):
    p, powers = np.array([0.1, 0.3, 0.5, 0.7, 0.9]), bases.Custom(lambda p: p) + bases.Custom(lambda p: p**2)
    units = np.array([1e-15, 1, 1e15])[:, None]
    fit = mq.fit_quantiles(p, (units * [0, 6, 9, 10, 10.5]).astype(dtype), powers)
    fitted = fit.dist.loc[:, None] + np.asarray(fit.dist.weights) @ [p, p**2]
    assert_allclose(fitted, units * [2.1, 4.6, 7.1, 9.6, 12.1], rtol=1e-12 if dtype is np.float64 else 2e-6)

    logs = bases.Custom(jnp.log) + bases.Custom(lambda p: -jnp.log1p(-p))
    fit = mq.fit_quantiles([0.75, 0.25, 0.5], [100, 0, 99], logs)
    assert_allclose(fit.dist.quantile([0.25, 0.5, 0.75]), [8.637387, 75.596903, 114.765710], rtol=2e-6)
    assert fit.ok and fit.objective > 0.3


def test_stated_ends_rule_out_infinite_columns():
    fit = mq.fit_quantiles([0, 0.5, np.nan, 1], [1, 2, 7, 5], SMALL, nan_policy="omit")
    assert fit.ok and (fit.dist.weights[:2] == 0).all()
    assert_allclose(fit.dist.quantile([0, 0.5, 1]), [1, 2, 5])


def test_huge_smoothness_makes_the_spline_weights_equal(dtype):
    y = workload(1, 200)[0].astype(dtype)
    # At 1e9 the exact weights differ by two float32 roundings, and a float32 fit reports STEP_LIMIT.
    huge, tolerance = (1e9, 1e-6) if dtype is np.float64 else (1e7, 1e-5)
    fit = mq.fit(y, REFERENCE, smoothness=huge)
    assert_optimal(fit[None], [y], REFERENCE, dtype, smoothness=huge)
    assert_allclose(fit.dist.weights[10:], fit.dist.weights[10], atol=tolerance)


@pytest.mark.parametrize("backend", ["jaxopt.ProjectedGradient", "jaxopt.BoxOSQP"])
def test_jaxopt_back_ends(backend):
    def tail(row, backend):
        fit = mq.fit(row, SMALL, smoothness=1.0, solver=mq.Solver(backend=backend))
        return fit.dist.weights.sum(), fit

    y = workload(4, 50)
    slopes, fit = jax.jit(jax.vmap(jax.grad(lambda row: tail(row, backend), has_aux=True)))(y)
    assert_optimal(fit, y, SMALL, np.float64, smoothness=1.0)
    step = 1e-6 * np.random.default_rng(0).normal(size=y.shape)
    above, below = (mq.fit(y + sign * step, SMALL, smoothness=1.0).dist.weights.sum(-1) for sign in (1, -1))
    assert_allclose((slopes * step).sum(-1), (above - below) / 2, rtol=1e-5)
