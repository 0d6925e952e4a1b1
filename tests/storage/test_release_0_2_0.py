"""What release 0.2.0 stored still opens, and gives that release's figures. `release_0_2_0.py` made the file."""

import pickle
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mqjax as mq
from mqjax._distribution import maps
from mqjax._storage import moved
from tests.storage import release_0_2_0 as release

STORED = pickle.loads(release.FILE.read_bytes())
# One of each way to find a probability is checked by default. The others take as long again to compile.
ALWAYS_EVALUATED = ("weighted", "automatic", "mix", "clip", "round", "negated")
# The figures are the same sums and roots, in whatever order today's code takes them.
TOLERANCES = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 1e-5}


def unpickled(name):
    return pickle.loads(STORED["pickles"][name])


def loaded(name, folder):
    (folder / "saved.mq").write_bytes(STORED["files"][name])
    return mq.load(folder / "saved.mq", custom=[release.make_custom()])


def assert_figure(found, name, figure):
    expected = STORED["figures"][name][figure]
    tolerance = TOLERANCES[STORED["figures"][name]["quantile"].dtype]
    assert not np.isnan(expected).any()
    assert_allclose(found, expected, rtol=tolerance, atol=tolerance, err_msg=figure)


def assert_same_tree(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(assert_array_equal, found, expected)


@pytest.mark.parametrize("name", STORED["figures"])
def test_a_pickle_gives_the_same_quantiles(name):
    dist = release.distribution_of(unpickled(name))
    assert_figure(dist.quantile(release.LEVELS), name, "quantile")


@pytest.mark.parametrize(
    "name",
    [
        name if name in ALWAYS_EVALUATED else pytest.param(name, marks=pytest.mark.exhaustive)
        for name in STORED["figures"]
    ],
)
def test_a_pickle_gives_the_same_probabilities_and_mean(name):
    dist = release.distribution_of(unpickled(name))
    points = STORED["figures"][name]["points"]
    assert_figure(dist.cdf(points), name, "cdf")
    assert_figure(dist.log_prob(points), name, "log_prob")
    assert_figure(dist.mean(), name, "mean")


@pytest.mark.parametrize("name", STORED["files"])
def test_a_file_holds_what_the_pickle_does(name, tmp_path):
    from_file = loaded(name, tmp_path)
    from_pickle = unpickled(name)
    assert type(from_file) is type(from_pickle)
    assert repr(from_file.labels) == repr(from_pickle.labels)
    assert_figure(release.distribution_of(from_file).quantile(release.LEVELS), name, "quantile")
    if not isinstance(from_file, mq.MixtureQuantile):  # a file widens a distribution's arrays to its batch
        assert_same_tree(from_file, from_pickle)


@pytest.mark.parametrize("name", release.HEADS)
def test_a_checkpoint_restores_into_a_head_on_the_saved_start(name, tmp_path):
    start, options = release.HEADS[name]
    starts = {start: loaded(start, tmp_path)} if isinstance(start, str) else {}
    # As the changelog says, the units that the release assumed are now stated.
    untrained = mq.nn.Head(2, release.distribution_of(starts[start]) if starts else start, **{"scale": 1.0} | options)
    arrays = STORED["checkpoints"][name]
    assert list(release.checkpoint(untrained)) == list(arrays)
    restored = jax.tree.map_with_path(lambda path, _: arrays[jax.tree_util.keystr(path)], untrained)
    assert_figure(restored(release.FEATURES).quantile(release.LEVELS), name, "quantile")
    assert_same_tree(restored, unpickled(name))


@pytest.mark.parametrize("name", STORED["bases"])
def test_a_basis_is_the_one_that_its_constructors_make(name):
    basis = unpickled(name)
    assert_same_tree(basis, release.make_bases()[name])
    assert_allclose(basis(release.LEVELS), STORED["bases"][name], rtol=1e-9)


@pytest.mark.parametrize("name", STORED["summaries"])
def test_a_result_has_the_same_summary(name):
    assert unpickled(name).summary() == STORED["summaries"][name]


def test_a_fit_has_the_same_covariance(tmp_path):
    for fit in (unpickled("weighted"), loaded("weighted", tmp_path)):
        assert_allclose(mq.covariance(fit), STORED["covariance"], rtol=1e-9, equal_nan=False)


def test_constraints_and_options():
    assert_same_tree(unpickled("constraints"), release.make_constraints())
    solver = mq.Solver(max_steps=80, backend="admm")  # that release's default
    options = [mq.losses.Huber(0.1), mq.losses.Power(1.5), solver, mq.Status.INFEASIBLE]
    assert unpickled("options") == options


def test_a_summary_grouped_data_and_a_frozen_distribution():
    assert repr(unpickled("summary")) == STORED["summaries"]["weighted"]
    assert unpickled("grouped").sizes().tolist() == [3, 3]
    assert_allclose(unpickled("scipy").ppf(release.LEVELS), STORED["figures"]["labelled"]["quantile"][:, 0], rtol=1e-9)


def test_a_pickle_opens_after_its_classes_have_moved(monkeypatch):
    """One class leaves a module that stays, and another's module goes."""
    expected = unpickled("clip")
    monkeypatch.delattr(maps, "Clip")
    monkeypatch.setattr(sys.modules["mqjax._distribution"], "__path__", [])
    monkeypatch.delitem(sys.modules, "mqjax._distribution.mapped")
    with pytest.raises(ModuleNotFoundError):
        unpickled("clip")
    moved.register()
    assert_same_tree(unpickled("clip"), expected)


def test_the_estimator():
    assert_allclose(unpickled("estimator").predict(release.FEATURES), STORED["estimates"], rtol=1e-9)


def test_the_numpyro_distribution_keeps_its_bound():
    assert_allclose(unpickled("numpyro").log_prob(np.array([2.0, 6.0])), STORED["truncated"], rtol=1e-9)


@pytest.mark.parametrize("name", [name for name, (start, _) in release.HEADS.items() if isinstance(start, str)])
def test_a_checkpoint_restores_into_a_head_on_the_basis_of_its_start(name, tmp_path):
    """The changelog's step for a start that has an atom."""
    start, options = release.HEADS[name]
    head = mq.nn.Head(2, release.distribution_of(loaded(start, tmp_path)).basis, **{"scale": 1.0} | options)
    restored = jax.tree.structure(head).unflatten(STORED["checkpoints"][name].values())
    assert_figure(restored(release.FEATURES).quantile(release.LEVELS), name, "quantile")
