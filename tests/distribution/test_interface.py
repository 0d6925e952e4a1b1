"""Shape rules, batches, pytree behaviour, lowering and errors."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mqjax as mq
from mqjax import bases

OUTER = ["quantile", "cvar", "expectile"]
BROADCAST = ["icdf", "isf", "quantile_density", "cdf", "sf", "log_cdf", "log_sf", "pdf", "log_prob", "crps"]
SUMMARIES = ["mean", "variance", "skewness", "kurtosis", "entropy"]


def uniform(loc=0.0, weights=1.0):
    return mq.MixtureQuantile(bases.Uniform(), loc, weights)


@pytest.mark.parametrize(("batch", "argument"), [((2, 3), (4, 1, 3)), ((0,), (2, 1)), ((), (0,))])
def test_shape_rules(batch, argument):
    def results(dist, x):
        pointwise = {name: getattr(dist, name)(x) for name in OUTER + BROADCAST}
        others = {"sample": dist.sample(jax.random.key(0), argument), "support": dist.support()[1]}
        return pointwise | others | {name: getattr(dist, name)() for name in SUMMARIES} | {"l": dist.l_moments(3)}

    found = jax.eval_shape(results, uniform(np.zeros(batch, np.float32)), np.zeros(argument, np.float32))
    expected = dict.fromkeys([*OUTER, "sample"], argument + batch) | dict.fromkeys([*SUMMARIES, "support"], batch)
    expected |= dict.fromkeys(BROADCAST, np.broadcast_shapes(argument, batch)) | {"l": (*batch, 3)}
    assert {name: each.shape for name, each in found.items()} == expected
    assert {each.dtype for each in found.values()} == {np.dtype(np.float32)}


def test_empty_batches_and_arguments_run():
    assert uniform(np.zeros(0)).cdf(1.0).shape == uniform().cdf([]).shape == (0,)
    assert mq.MixtureQuantile(bases.Gamma(2) + bases.ISpline(1), 0.0, np.ones(5)).cvar([]).shape == (0,)


def test_each_argument_meets_its_own_member():
    loc, x = np.arange(6).reshape(2, 1, 3) / 10, 0.6 + np.arange(40).reshape(5, 2, 4, 1) / 50
    assert_allclose(uniform(loc).cdf(x), (x - loc) / 2)
    many = np.linspace(0.1, 1.9, 20_001)  # more than one chunk, and not a whole number of them
    assert_allclose(uniform().cdf(many), many / 2)


def test_a_batch_of_bases_joins_the_batch():
    k, p = np.array([[1.0, 2], [3, 4], [5, 6]]), np.array([0.1, 0.9])

    def weibull(p):
        return (-np.log1p(-p)) ** (1 / k) / (np.log(4) ** (1 / k) - np.log(4 / 3) ** (1 / k))

    basis = bases.Weibull(jnp.array(k)) + bases.Uniform()
    assert_allclose(basis(p)[..., :2], [weibull(each) for each in p])
    dist = mq.MixtureQuantile(basis, np.arange(2)[:, None], [1, 2, 0])
    expected = np.array([weibull(each) @ [1, 2] + np.arange(2)[:, None] for each in p])
    assert dist.batch_shape == (2, 3)
    assert_allclose(dist.quantile(p), expected)
    assert_allclose(dist[1, [2, 0]].quantile(p), expected[:, 1, [2, 0]])
    assert [each.batch_shape for each in (dist[..., 0], dist[None], dist[np.array([True, False])], *dist)] == [
        (2,), (1, 2, 3), (1, 3), (3,), (3,)
    ]  # fmt: skip
    with pytest.raises(IndexError):
        dist[2]


def test_the_constructor_under_vmap_gives_independent_members():
    dist = jax.vmap(lambda weights: mq.MixtureQuantile(bases.ISpline(0), 0.0, weights))(jnp.ones((4, 3)))
    assert dist.batch_shape == (4,)
    assert len(set(np.asarray(dist.sample(jax.random.key(0))))) == 4


def test_constants_are_structure_and_arrays_are_leaves():
    structure = jax.tree.structure
    assert not jax.tree.leaves(bases.GB2(1, [2, 3], np.ones(2)) + bases.ISpline(3))
    assert len(jax.tree.leaves(bases.SkewT(jnp.ones(2), 2))) == 1
    assert structure(bases.Gamma(2)) == structure(bases.Gamma(2.0)) != structure(bases.Gamma(3))
    assert structure(bases.Gamma(jnp.ones(1))) != structure(bases.Weibull(jnp.ones(1)))
    dist = mq.MixtureQuantile(bases.UpperTail(bases.Gamma(2), 0.9), 1.0, 2.0)
    assert structure(pickle.loads(pickle.dumps(dist))) == structure(dist)
    assert repr(dist) == "MixtureQuantile(1 + 2 * UpperTail(Gamma(k=2), start=0.9))"
    with pytest.raises(AttributeError, match="immutable"):
        dist.loc = 0


def test_selecting_columns():
    basis = bases.grid(bases.Weibull, k=[1, 2]) + bases.UpperTail(bases.Uniform(), [0.2, 0.6]) + bases.ISpline(1, 1)
    p = np.array([0.3, 0.8])
    for index in (-1, [5, 0, 3, 2, 2], np.arange(6) % 2 == 0):
        assert_allclose(basis[index](p), basis(p)[:, np.atleast_1d(index)], rtol=1e-14)
        assert_array_equal(basis[index].names, np.array(basis.names)[np.atleast_1d(index)])
    assert bases.grid(bases.SkewT, df=[3, 4], gamma=[1, 2])[1:3].names == (
        "SkewT(df=3, gamma=2)",
        "SkewT(df=4, gamma=1)",
    )


def test_a_large_dictionary_is_pruned_without_changing_anything():
    xi, weights = np.linspace(0.01, 2, 200), np.zeros((2, 200))
    weights[0, 99], weights[1, 5] = 3, np.nan
    expected = 3 * (2 ** xi[99] - 1) / (4 ** xi[99] - (4 / 3) ** xi[99])
    assert_allclose(mq.MixtureQuantile(bases.GeneralizedPareto(xi), 0.0, weights).quantile(0.5), [expected, np.nan])


def test_bad_traced_parameters_give_nan():
    median = jax.jit(jax.vmap(lambda k, w: mq.MixtureQuantile(bases.Weibull(k), 0.0, w).quantile(0.5)))
    assert_allclose(median(jnp.array([1.0, -1, 1]), jnp.array([1.0, 1, -1])), [np.log(2) / np.log(3), np.nan, np.nan])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: bases.StudentT(0), ValueError, "df must be positive"),
        (lambda: bases.GEV(np.nan), ValueError, "xi must be finite"),
        (lambda: bases.Gamma([]), ValueError, "empty"),
        (lambda: bases.Gamma(np.ones((2, 2))), ValueError, "bases.grid"),
        (lambda: bases.Gamma("2"), TypeError, "text"),
        (lambda: bases.SkewT([1, 2], [1, 2, 3]), ValueError, "broadcast"),
        (lambda: bases.ISpline(2.5), ValueError, "integer count"),
        (lambda: bases.ISpline([0.6, 0.3]), ValueError, "must increase"),
        (lambda: bases.ISpline([0, 0.5]), ValueError, "strictly between"),
        (lambda: bases.ISpline(3, order=0), ValueError, "at least 1"),
        (lambda: bases.UpperTail(bases.Normal(), 0.9), ValueError, "one-sided"),
        (lambda: bases.LowerTail(bases.Uniform(), 5), ValueError, "is a level"),
        (lambda: bases.Normal() + bases.Logistic, TypeError, "call it"),
        (lambda: bases.ISpline(2)[:0], ValueError, "nonempty"),
        (lambda: mq.MixtureQuantile(bases.Normal, 0, 1), TypeError, "call it"),
        (lambda: uniform(weights=[1, 2]), ValueError, "constant is not a column"),
        (lambda: uniform(weights=-1), ValueError, "nonnegative"),
        (lambda: uniform(np.inf), ValueError, "loc must be finite"),
        (lambda: uniform(np.zeros(2)).cdf(np.zeros(3)), ValueError, "broadcast"),
        (lambda: uniform().quantile(95), ValueError, "percents"),
        (lambda: uniform().cdf(1j), TypeError, "complex"),
        (lambda: uniform().cvar(0.9, "left"), ValueError, "'upper' or 'lower'"),
        (lambda: uniform().sample(0), TypeError, "random key"),
        (lambda: uniform().l_moments(13), ValueError, "At most 12"),
        (lambda: list(uniform()), TypeError, "single distribution"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
