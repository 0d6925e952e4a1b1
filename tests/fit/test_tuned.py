"""The paths for a shared design give the general solvers' answers, and hand over to them when they can't."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mqjax as mq
from mqjax import bases
from mqjax._runtime import host
from mqjax._solvers import simplex, tableau
from tests.reference import pose, reference_basis, small_basis, workload

BASIS = reference_basis()


def awkward(length):
    y = workload(12, length, seed=3)
    y[0], y[1], y[2, 0], y[3] = y[0].round(), np.maximum(y[1], 0), 1e9, 1e-30 * y[3]
    return y


@pytest.mark.parametrize(
    "options", [{}, {"l1": 0.5, "weighting": "normal"}, {"smoothness": 30.0, "l2": 1.0}], ids=["plain", "l1", "smooth"]
)
def test_absolute_loss(options):
    y = awkward(200)
    fit = mq.fit(y, BASIS, loss=mq.losses.Absolute(), **options)
    assert fit.ok.all()
    for row, one in zip(np.delete(y, 2, 0)[:6], fit[np.delete(np.arange(12), 2)], strict=False):
        problem = pose(row, BASIS, **options)
        best = problem.objective(problem.clarabel(1.0) if "l2" in options else problem.highs(), np.abs)
        assert problem.objective(problem.x_of(one.dist), np.abs) <= best * (1 + 1e-8)
        assert float(one.objective) == pytest.approx(best, rel=1e-7)


def test_absolute_loss_beside_bad_series():
    y = awkward(200)
    clean = mq.fit(y, BASIS, loss=mq.losses.Absolute())
    y[4, 7], y[5] = np.inf, 7.0
    with pytest.warns(mq.FitWarning, match="1 of 12"):
        fit = mq.fit(y, BASIS, loss=mq.losses.Absolute())
    assert fit.status[4] == mq.Status.NON_FINITE and np.isnan(fit.dist.loc[4])
    assert fit.dist.loc[5] == 7 and not fit.dist.weights[5].any()
    np.testing.assert_array_equal(fit.dist.weights[6:], clean.dist.weights[6:])


def test_many_knots():
    basis, y = bases.Normal() + bases.ISpline(40), awkward(500)
    fit = mq.fit(y, basis, smoothness=1.0)
    for row, one in zip(y, fit, strict=True):
        problem = pose(row, basis, smoothness=1.0)
        best = problem.objective(problem.nnls())
        assert one.ok and problem.objective(problem.x_of(one.dist)) <= best * (1 + 1e-8) + 1e-10 * problem.total


@pytest.mark.parametrize(("solver", "loss"), [(tableau, mq.losses.Squared()), (simplex, mq.losses.Absolute())])
def test_what_a_tuned_solver_cannot_certify_is_refitted(solver, loss, monkeypatch):
    basis, y = bases.Logistic() + bases.Exponential(), workload(4, 60)
    with monkeypatch.context() as patch:
        patch.setattr(solver, "TOLERANCE", -1.0)
        patch.setattr(host, "_compile", host._compile.__wrapped__)  # so that no other test gets this program
        fit = mq.fit(y, basis, loss=loss)
    for row, one in zip(y, fit, strict=True):
        problem = pose(row, basis)
        best = problem.objective(problem.nnls() if solver is tableau else problem.highs(), loss)
        assert one.ok and float(one.objective) == pytest.approx(float(best), rel=1e-7)


def test_exact_data_leave_no_weight_on_a_column_without_a_mean():
    p = np.arange(1, 1001) / 1001
    y = np.stack([3 * p, np.asarray(bases.Normal()(p))[:, 0]])
    for fit in (mq.fit(y, BASIS), mq.fit(y[0], BASIS), mq.fit_quantiles(p, y, BASIS)):
        assert not np.asarray(fit.dist.weights)[..., [1, 9]].any()


def test_concrete_data_inside_a_trace_and_a_branch_under_vmap():
    y, basis = workload(4, 60), small_basis()
    expected = mq.fit(y, basis).dist.weights
    np.testing.assert_allclose(jax.jit(lambda c: c * mq.fit(y, basis).dist.weights)(2.0), 2 * expected)

    def maybe(flag, row):
        return jax.lax.cond(flag, lambda: mq.fit(row, basis).dist.weights, lambda: jnp.zeros(len(basis)))

    flags = np.array([True, False, True, True])
    np.testing.assert_allclose(jax.vmap(maybe)(flags, y), expected * flags[:, None], atol=1e-9)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: mq.fit([1.0, 2.0], bases.Weibull(np.linspace(1, 2, 50_001))), "Thin its grid"),
        (lambda: mq.fit([1.0, 2.0], bases.ISpline(2000)), "fewer knots"),
        (lambda: mq.fit([1.0, 2.0], bases.Weibull(np.linspace(1, 2, 2000)), l2=1.0), "coarser grid"),
        (lambda: mq.fit([1.0, 2.0], bases.Weibull(np.linspace(1, 2, 2000)), l2=1.0, max_terms=2000), "coarser grid"),
        (lambda: mq.fit([1.0, 2.0], bases.Weibull(np.linspace(1, 2, 20_001)), max_terms=2), "coarser grid"),
        (lambda: mq.fit([1.0, 2.0], bases.Weibull(np.linspace(1, 2, 200)), max_terms=100), "l1"),
        (lambda: mq.fit(np.broadcast_to(0.0, 10**7), bases.ISpline(100)), "levels="),
        (lambda: mq.autofit([np.broadcast_to(0.0, 10**7)] + [[1.0]] * 100), "mq.stream"),
    ],
)
def test_limits(call, remedy):
    with pytest.raises(ValueError, match=remedy):
        call()
