"""`fit_conditional` reaches the optimum that outside solvers find, and has its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mqjax as mq
from mqjax import bases
from mqjax._runtime import device
from tests import packages

pd = packages.optional("pandas")

NORMAL_IQR = 2 * special.ndtri(0.75)
ROWS = 60


def problem(seed=0, rows=ROWS):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 2))
    spread = np.column_stack([np.ones(rows), np.abs(x[:, 1])])
    return x @ [1.0, -2.0] + (0.5 + spread[:, 1]) * rng.gamma(3, size=rows), x, spread


def normal_crps(y, mean, sd):
    z = (y - mean) / sd
    return sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))


def normal_optimum(y, x, spread, counts=None, l1=0.0, l2=0.0):
    """By SciPy, from the closed form of a normal's CRPS."""

    def objective(theta):
        intercept, coefficients, weights = np.split(theta, [1, 3])
        losses = normal_crps(y, intercept + x @ coefficients, spread @ weights / NORMAL_IQR)
        return np.average(losses, weights=counts) + l1 * weights.sum() + l2 * coefficients @ coefficients

    bounds = [(None, None)] * 3 + [(1e-12, None)] * spread.shape[1]
    options = {"ftol": 1e-15, "gtol": 1e-10}
    return optimize.minimize(objective, np.ones(len(bounds)), jac="3-point", bounds=bounds, options=options)


@pytest.mark.parametrize("cpu", [True, False], ids=["cpu", "accelerator"])
def test_the_optimum_is_scipys_with_counts_and_penalties(dtype, cpu):
    y, x, spread = problem()
    counts = np.random.default_rng(1).integers(0, 4, ROWS)
    with device.forced(cpu=cpu):
        model = mq.fit_conditional(
            y.astype(dtype), x, bases.Normal(), spread=spread, sample_weight=counts, l1=0.02, l2=0.05
        )
    found = normal_optimum(y, x, spread, counts, l1=0.02, l2=0.05)
    assert model.ok and model.objective.dtype == dtype
    assert_allclose(model.objective, found.fun, rtol=1e-9 if dtype is np.float64 else 1e-6 if cpu else 1e-4)
    assert_allclose(np.hstack([model.intercept, model.coefficients, model.weights[:, 0]]), found.x, atol=2e-3)


def linear_programme(y, x, spread, basis, levels=400):
    """The least mean pinball loss over many levels, by HiGHS on the dual. It is within 1e-5 of the CRPS."""
    p = (np.arange(levels) + 0.5) / levels
    columns = np.asarray(basis(p))
    of_location = np.tile(np.column_stack([np.ones(len(y)), x]), (levels, 1))
    of_weights = np.einsum("nf,lk->lnfk", spread, columns).reshape(len(of_location), -1)
    limits = np.repeat(np.column_stack([p - 1, p]), len(y), axis=0)
    zeros = np.zeros(of_location.shape[1]), np.zeros(of_weights.shape[1])
    found = optimize.linprog(-np.tile(y, levels), of_weights.T, zeros[1], of_location.T, zeros[0], limits)
    return -2 * found.fun / len(of_location)


def test_atoms_bounded_supports_and_rows_without_spread_match_a_linear_programme():
    basis = bases.ISpline(2, order=2) + bases.UpperTail(bases.Uniform(), 0.5)
    for seed in range(3):
        y, x, spread = problem(seed, rows=24)
        y = np.maximum(y.round(), 2) if seed else y
        spread[: 4 * seed] = 0
        model = mq.fit_conditional(y, x, basis, spread=spread)
        assert model.ok
        assert_allclose(model.objective, linear_programme(y, x, spread, basis), rtol=3e-5)
        assert_allclose(model.objective, model.predict(x, spread=spread).crps(y).mean(), rtol=1e-8)


def test_with_no_features_it_is_the_crps_fit_of_the_sample():
    y, _, _ = problem()
    basis = bases.Logistic() + bases.Exponential()
    refined = mq.refine(mq.fit(y, basis).dist, y, loss="crps")
    model = mq.fit_conditional(y, None, basis)
    assert_allclose(model.objective, refined.objective, rtol=1e-7)
    assert_allclose(model.predict(np.empty((1, 0))).quantile(0.9)[0], refined.dist.quantile(0.9), rtol=1e-3)


def test_gradients_in_every_argument_match_finite_differences():
    y, x, spread = problem()
    arguments = {"y": y, "x": x, "spread": spread, "counts": np.ones(ROWS), "xi": 0.2, "l1": 0.01, "l2": 0.03}

    @jax.jit
    def outcome(given):
        basis = bases.Logistic() + bases.GeneralizedPareto(jnp.asarray(given["xi"])) + bases.Uniform()
        options = {"sample_weight": given["counts"], "l1": given["l1"], "l2": given["l2"]}
        model = mq.fit_conditional(given["y"], given["x"], basis, spread=given["spread"], **options)
        return model.predict(given["x"][:3], spread=given["spread"][:3]).quantile(0.9).sum() + model.objective

    gradient = jax.jit(jax.grad(outcome))(arguments)
    rng = np.random.default_rng(2)
    for name, value in arguments.items():
        step = 1e-5 * rng.normal(size=np.shape(value))
        difference = (outcome(arguments | {name: value + step}) - outcome(arguments | {name: value - step})) / 2
        assert_allclose(np.vdot(gradient[name], step), difference, rtol=1e-4, err_msg=name)


def test_vmap_and_grad_in_both_precisions_and_a_bad_regression_spoils_no_other(dtype):
    y, x, spread = (np.stack(each).astype(dtype) for each in zip(*map(problem, range(5)), strict=True))
    y[1, 0] = np.nan
    spread[2, 0, 0] = -1

    def slope(y, x, spread):
        model = mq.fit_conditional(y, x, bases.Normal(), spread=spread)
        return model.coefficients[0], model

    gradients, models = jax.jit(jax.vmap(jax.grad(slope, has_aux=True)))(y, x, spread)
    assert models.status.tolist() == [0, mq.Status.NON_FINITE, mq.Status.INVALID_ARGUMENT, 0, 0]
    assert np.isfinite(gradients).all()
    for n in (0, 3, 4):
        given = [each[n].astype(float) for each in (y, x, spread)]
        assert_allclose(models.objective[n], normal_optimum(*given).fun, rtol=1e-6)
        # Adding a multiple of a feature to y adds it to that feature's coefficient, and to no other.
        assert_allclose(gradients[n] @ x[n], [1, 0], atol=1e-3)
    medians = models.predict(x[0, :2], spread=spread[0, :2]).quantile(0.5)
    assert medians.shape == (5, 2) and np.isnan(medians).any(1).tolist() == [False, True, True, False, False]


def test_constant_duplicated_and_far_columns(dtype):
    y, x, _ = problem()
    plain = mq.fit_conditional(y.astype(dtype), x, bases.Normal())
    awkward = np.column_stack([x[:, 0], x[:, 0], np.full(ROWS, 7.0), 1e9 + x[:, 1]])
    model = mq.fit_conditional(y.astype(dtype), awkward, bases.Normal())
    first, second = plain.coefficients
    assert_allclose(model.coefficients, [first / 2, first / 2, 0, second], atol=1e-4)
    assert_allclose(model.predict(awkward).quantile(0.7), plain.predict(x).quantile(0.7), atol=1e-4)


def test_degenerate_targets_and_a_column_with_no_crps():
    _, x, _ = problem()
    y = pd.DataFrame({"line": 3 + x @ [1.0, 2.0], "constant": 5.0, "outlier": np.r_[1e12, x[1:, 0]]})
    models = mq.fit_conditional(y, x, bases.Normal() + bases.StudentT(0.4))
    assert models.ok.all() and (models.weights[..., 1] == 0).all()
    assert_allclose(models.coefficients, [[1, 2], [0, 0], [1, 0]], atol=1e-6)
    assert_allclose(models["constant"].predict(x[:2]).quantile([0.01, 0.99]), 5, atol=1e-6)


def test_the_forms_of_spread_agree_and_columns_are_matched_by_name():
    y, x, spread = problem()
    table = pd.DataFrame({"a": x[:, 0], "b": spread[:, 1]})
    new = table.assign(other="text")[["other", "b", "a"]][:5]
    given = mq.fit_conditional(y, table, bases.Normal(), spread=spread)
    expected = given.predict(new, spread=spread[:5]).quantile(0.9)
    for form in ([1, "b"], lambda rows: np.column_stack([np.ones(len(rows)), rows["b"]])):
        model = mq.fit_conditional(y, table, bases.Normal(), spread=form)
        assert_allclose(model.predict(new).quantile(0.9), expected)
    assert_allclose(given.predict(table.iloc[0], spread=spread[0]).quantile(0.9), expected[0])
    assert np.isnan(model.predict(new.assign(a=[np.nan, 1, 2, 3, 4])).mean()).tolist() == [True] + [False] * 4
    assert given.feature_names == ("a", "b") and "Normal()" in given.summary()


def test_rows_with_missing_values_are_omitted_on_request():
    y, x, _ = problem()
    holed = np.where(np.arange(ROWS)[:, None] < 5, np.nan, x)
    model = mq.fit_conditional(y, holed, bases.Normal(), nan_policy="omit")
    assert_allclose(model.objective, normal_optimum(y[5:], x[5:], np.ones((ROWS - 5, 1))).fun, rtol=1e-9)


def test_an_unfinished_search_is_flagged():
    y, x, _ = problem()
    with pytest.warns(mq.FitWarning, match="STEP_LIMIT"):
        assert not mq.fit_conditional(y, x, bases.Normal(), solver=mq.Solver(max_steps=2)).ok


def test_it_lowers_for_a_gpu():
    y, x, _ = problem()
    slope = jax.jit(jax.vmap(jax.grad(lambda y: mq.fit_conditional(y, x, bases.Normal()).coefficients[0])))
    with jax.enable_x64(False), device.forced(cpu=False):
        text = slope.trace(np.stack([y, y]).astype(np.float32)).lower(lowering_platforms=("cuda",)).as_text()
    assert "while" in text and "callback" not in text


def test_bad_input():
    y, x, spread = problem()
    table = pd.DataFrame(x, columns=["a", "b"])
    normal = bases.Normal()
    model = mq.fit_conditional(y, table, normal, spread=spread)
    long = np.zeros(10**7, np.float32)
    for call, error, message in [
        (lambda: mq.fit_conditional(y[1:], x, normal), ValueError, "one row for each"),
        (lambda: mq.fit_conditional(y, x, normal, spread=x), ValueError, "nonnegative"),
        (lambda: mq.fit_conditional(y, table, normal, spread=["c"]), ValueError, "no column of x"),
        (lambda: mq.fit_conditional(y, table.assign(c="text"), normal), TypeError, "autofit_conditional"),
        (lambda: mq.fit_conditional(y, table.assign(c=np.nan), normal), ValueError, "nan_policy"),
        (lambda: mq.fit_conditional(pd.Series(y)[::-1], table, normal), ValueError, "in the same order"),
        (lambda: mq.fit_conditional(pd.Series(y), {"a": table["a"][::-1]}, normal), ValueError, "in the same order"),
        (lambda: mq.fit_conditional(y, table, normal, l2=pd.Series({"b": 1, "a": 0})), ValueError, "by position"),
        (
            lambda: model.predict({"a": table["a"], "b": table["b"][::-1]}, spread=spread),
            ValueError,
            "in the same order",
        ),
        (lambda: model.predict(table[::-1], spread=spread).crps(pd.Series(y)), ValueError, "by position"),
        (lambda: mq.fit_conditional(y, x, normal, l2=[1, 2, 3]), ValueError, "shape"),
        (lambda: mq.fit_conditional(y, x, normal, smoothness=1), ValueError, "spline"),
        (lambda: mq.fit_conditional(y, np.zeros((ROWS, 2001)), normal), ValueError, "limit is 2,000"),
        (lambda: mq.fit_conditional(long, long, normal), ValueError, "too much memory"),
        (lambda: model.predict(table), TypeError, "spread="),
        (lambda: model.predict(table[["a"]], spread=spread), ValueError, "lacks the columns 'b'"),
        (lambda: model.predict(x[:, :1], spread=spread), ValueError, "fitted on 2 features"),
    ]:
        with pytest.raises(error, match=message):
            call()
