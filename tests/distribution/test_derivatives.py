"""Forward and reverse derivatives against finite differences, and their finiteness where formulas are fragile."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

import mqjax as mq
from mqjax import bases
from tests.oracles import mostly_float32, optional

STEP = 1e-4


def difference(function, x, direction):
    """The five-point central difference."""
    far_back, back, ahead, far_ahead = (np.asarray(function(x + n * STEP * direction)) for n in (-2, -1, 1, 2))
    return (8 * (ahead - back) - (far_ahead - far_back)) / (12 * STEP)


def jacobian_by_differences(function, x):
    return np.stack([difference(function, x, direction) for direction in np.eye(len(x))], axis=-1)


def assert_matches(found, expected):
    assert np.isfinite(expected).all()
    assert_allclose(found, expected, rtol=1e-5, atol=1e-8)


def compile_both_modes(function):
    """One program for the value, a forward derivative and a reverse one."""

    @jax.jit
    def run(x, tangent, cotangent):
        value, forward = jax.linearize(function, x)
        return value, forward(tangent), jax.linear_transpose(forward, x)(cotangent)[0]

    return run


def check_first_derivatives(run, x, shape):
    tangents, cotangents = np.eye(len(x)), np.eye(np.prod(shape)).reshape(-1, *shape)
    expected = jacobian_by_differences(lambda x: run(x, tangents[0], cotangents[0])[0], x).reshape(-1, len(x))
    assert_matches(np.stack([np.ravel(run(x, each, cotangents[0])[1]) for each in tangents], axis=1), expected)
    assert_matches(np.stack([run(x, tangents[0], each)[2] for each in cotangents]), expected)


def flat(**parts):
    return np.concatenate([np.ravel(part) for part in parts.values()]).astype(float)


# Every method, on one mixture with a shape through 0, a threshold and a knot.

METHODS = {
    "icdf": lambda dist, p, x: dist.icdf(p),
    "isf": lambda dist, p, x: dist.isf(p),
    "quantile_density": lambda dist, p, x: dist.quantile_density(p),
    "upper cvar": lambda dist, p, x: dist.cvar(p),
    "lower cvar": lambda dist, p, x: dist.cvar(p, "lower"),
    "expectile": lambda dist, p, x: dist.expectile(p),
    "cdf": lambda dist, p, x: dist.cdf(x),
    "sf": lambda dist, p, x: dist.sf(x),
    "log_cdf": lambda dist, p, x: dist.log_cdf(x),
    "log_sf": lambda dist, p, x: dist.log_sf(x),
    "pdf": lambda dist, p, x: dist.pdf(x),
    "crps": lambda dist, p, x: dist.crps(x),
    "sample": lambda dist, p, x: dist.sample(jax.random.key(0), (4,)),
    "moments": lambda dist, p, x: jnp.stack([dist.mean(), dist.variance(), dist.skewness(), dist.kurtosis()]),
    "entropy": lambda dist, p, x: jnp.full(4, dist.entropy()),
    "l_moments": lambda dist, p, x: dist.l_moments(4),
}
SMOOTH = flat(
    xi=0.0,
    start=0.8,
    knot=0.3,
    loc=0.2,
    weights=[0.7, 0.4, 0.3, 0.9, 0.5],
    p=[0.03, 0.45, 0.6, 0.93],
    x=[-2, 0.7, 1.4, 6],
)


def mixture(theta):
    basis = (
        bases.Logistic() + bases.UpperTail(bases.GeneralizedPareto(theta[0]), theta[1]) + bases.ISpline(theta[2:3], 2)
    )
    return mq.MixtureQuantile(basis, theta[3], theta[4:9])


def changed(**entries):
    theta = SMOOTH.copy()
    spans = {"xi": 0, "start": 1, "knot": 2, "loc": 3, "weights": slice(4, 9), "p": slice(9, 13), "x": slice(13, 17)}
    for name, value in entries.items():
        theta[spans[name]] = value
    return theta


FRAGILE = {
    "knots, median and ends": changed(p=[0.3, 0.5, 0.8, 1.0], x=[-np.inf, 1e200, -1e200, np.inf]),
    "values on knots": changed(loc=0, weights=[0, 1, 0, 0, 0], p=[0, 1e-300, 0.8, 1], x=[0, -1, 1e-300, 3]),
    "heavy column unused": changed(xi=3, loc=0, weights=[1, 0, 0, 0, 0], p=[1e-200, 0.5, 0, 1], x=[0, 12, 400, 1e5]),
    "bounded": changed(xi=-0.5, loc=0, weights=[0, 0, 1, 0, 1], x=[-1, 0, 1, 2]),
    "no mean": changed(xi=1.5, x=[0, 1, 1e30, 1e300]),
    "point mass": changed(weights=0, x=[0, 0.2, 1, 2]),
    "missing arguments": changed(p=[np.nan, -1, 2, 0.5], x=[np.nan, 0, 1, np.nan]),
    "failed fit": changed(loc=np.nan, weights=np.nan),
    "bad shapes": changed(xi=np.nan, start=2, knot=np.nan),
}


@pytest.mark.parametrize("method", [name if name == "icdf" else optional(name) for name in METHODS])
def test_every_method(method):
    run = compile_both_modes(lambda theta: METHODS[method](mixture(theta), theta[9:13], theta[13:]))
    check_first_derivatives(run, SMOOTH, (4,))
    ones = np.ones_like(SMOOTH)
    for name, theta in FRAGILE.items():
        value, forward, _ = run(theta, ones, np.ones(4))
        kept = np.isfinite(value)
        assert not np.isnan(forward).any(), name
        assert not np.isnan(run(theta, ones, 1.0 * kept)[2]).any(), name
        assert_array_equal(run(theta, ones, np.zeros(4))[2], 0, name)  # a row that is masked out adds nothing


@pytest.mark.parametrize("method", ["log_prob", optional("crps")])
def test_second_derivatives(method):
    def total(theta):
        return getattr(mixture(theta), method)(theta[13:]).sum()

    run = jax.jit(lambda theta, tangent: jax.jvp(jax.value_and_grad(total), (theta,), (tangent,)))
    directions = np.eye(len(SMOOTH))
    gradient = run(SMOOTH, directions[0])[0][1]
    assert_matches(gradient, jacobian_by_differences(lambda theta: run(theta, directions[0])[0][0], SMOOTH))
    hessian = np.stack([run(SMOOTH, direction)[1][1] for direction in directions], axis=1)
    assert_matches(hessian, jacobian_by_differences(lambda theta: run(theta, directions[0])[0][1], SMOOTH))
    for name in ("point mass", "failed fit", "bounded", "missing arguments"):
        assert not np.isnan(run(FRAGILE[name], np.ones_like(SMOOTH))[1][1]).any(), name


# Every family's shapes. The methods see a family only through its value, slope and integrals.

FAMILIES = {
    "closed": (
        lambda s: (
            bases.GEV(s[:3]) + bases.LogNormal(s[3]) + bases.Weibull(s[4]) + bases.LowerTail(bases.Weibull(s[4]), s[5])
        ),
        [-0.3, 0, 0.4, 0.8, 1.5, 0.35],
    ),
    "SkewT": (lambda s: bases.SkewT(s[:3], s[3]), [1.5, 5, 80, 1.3]),
    "Gamma": (lambda s: bases.Gamma(s), [0.4, 1, 30]),
    "GB2": (lambda s: bases.GB2(s[0], s[1:3], s[3:]), [1.5, 0.6, 2, 2, 2]),
}


@pytest.mark.parametrize("integrate", [False, optional(True)])
@pytest.mark.parametrize("family", [optional("closed"), optional("SkewT"), optional("Gamma"), "GB2"])
def test_every_shape(family, integrate):
    build, shapes = FAMILIES[family]
    size = len(build(np.array(shapes)))

    def function(theta):
        basis = build(theta[:-1])
        dist = mq.MixtureQuantile(basis, 0.0, np.linspace(1, 2, size))
        p = jnp.array([1e-6, 0.2, 0.5, 0.999]).at[1].set(theta[-1])
        return jnp.stack([dist.icdf(p), dist.cvar(p) if integrate else jnp.log(dist.quantile_density(p))])

    check_first_derivatives(compile_both_modes(function), np.array([*shapes, 0.2]), (2, 4))


def test_compositions_with_a_failed_row():
    """A batch, grad of vmap and vmap of grad agree with the logistic's closed form, and ignore a failed neighbour."""
    loc, weights = jnp.array([0.5, np.nan, -1]), jnp.array([[2.0], [np.nan], [0.5]])
    x, good = jnp.array([0.5, 1, 3]), np.array([True, False, True])

    def log_prob(loc, weights, x):
        return mq.MixtureQuantile(bases.Logistic(), loc, weights).log_prob(x)

    def masked(function):
        return jax.grad(lambda *arguments: jnp.where(good, function(*arguments), 0).sum(), (0, 1))

    scale = weights[:, 0] / np.log(9)
    z = (x - loc) / scale
    expected = np.where(good, [np.tanh(z / 2) / scale, (z * np.tanh(z / 2) - 1) / weights[:, 0]], 0)
    for gradient in (masked(log_prob), masked(jax.vmap(log_prob)), jax.vmap(jax.grad(jax.jit(log_prob), (0, 1)))):
        assert_allclose(ravel_pytree(jax.jit(gradient)(loc, weights, x))[0], expected.ravel(), atol=1e-12)


@mostly_float32
def test_an_unused_cauchy_column_changes_nothing(dtype):
    def log_prob(loc, weights, x):
        return mq.MixtureQuantile(bases.Normal() + bases.StudentT(1), loc, weights).log_prob(x)

    gradient, weights = jax.jit(jax.grad(log_prob, (0, 1))), np.array([1.3489795003921634, 0])
    assert_allclose(gradient(0.0, weights, 12.0)[0], 12, rtol=1e-9 if dtype is np.float64 else 1e-4)
    # On the way out, the derivative in the unused weight passes the largest float.
    assert all(np.isfinite(gradient(0.0, 1e-6 * weights, 1e-6 * x)[1]).all() for x in np.arange(8, 40, 0.25).tolist())
