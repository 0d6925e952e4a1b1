"""A pickle names only what is public, and gives back the same tree whatever its leaves hold."""

import copy
import dataclasses
import importlib
import pickle
import pickletools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mqjax as mq
from mqjax import bases, constraints
from mqjax._distribution.maps import Map
from mqjax._solvers.losses import Loss, ResidualSplit
from mqjax._storage.states import CLASSES, KINDS
from tests import packages
from tests.storage import release_0_2_0 as release
from tests.storage.test_release_0_2_0 import STORED, assert_same_tree, unpickled

pd = packages.optional("pandas")

# What is stored depends on these names.
KEPT_KINDS = """
    Normal Logistic Laplace StudentT SkewT GEV Uniform Exponential GeneralizedPareto LogNormal Weibull Gamma GB2
    UpperTail LowerTail exp clip round Fit Refinement ConditionalFit Labels Record Spread Settings Squared Absolute
    Power Huber Solver Features Linear Additive Effect Grid Levels MixtureQuantile Joined ISpline AnchoredSpline Curve
    Reflected Mapped Custom Snapshot Constant Head Fixed Quantile CVaR Mean Support LMoments LinearConstraint Names
    LabelledAxis NumberedAxis Status Summary Grouped Frozen GoodnessOfFit CrossValidation FitWarning
    Polygon RoundedPolygon Outline Sketch Binned Bins Tallies
"""
NO_TREES = ("estimator", "grouped", "scipy")


@dataclasses.dataclass(frozen=True)
class Doubled(Loss):
    def __call__(self, residual):
        return 2 * residual**2

    @property
    def _split(self):
        return ResidualSplit(cost=2.0, power=2.0, softness=0.0)


class Model:
    """Its basis refers back to it."""

    def __init__(self):
        self.basis = bases.Custom(self.quantile)

    def quantile(self, p):
        return p**2


def again(value):
    return pickle.loads(pickle.dumps(value))


def names_in(value):
    """Each module and name that its pickle imports. Protocol 3 is the last to spell both out in one instruction."""
    instructions = pickletools.genops(pickle.dumps(value, protocol=3))
    return {tuple(argument.split()) for code, argument, _ in instructions if code.name == "GLOBAL"}


def assert_only_public_names(value):
    ours = [(module, name) for module, name in names_in(value) if module.startswith("mqjax")]
    assert ours
    for module, name in ours:
        assert "._" not in module and name in importlib.import_module(module).__all__, (module, name)


@pytest.mark.parametrize("name", STORED["pickles"])
def test_every_kind_names_only_what_is_public_and_comes_back(name):
    value = unpickled(name)
    assert_only_public_names(value)
    for clone in (again(value), copy.copy(value), copy.deepcopy(value)):
        assert type(clone) is type(value)
        assert repr(getattr(clone, "labels", None)) == repr(getattr(value, "labels", None))
        if name not in NO_TREES:
            assert_same_tree(clone, value)


def test_what_is_no_tree_comes_back():
    assert_allclose(again(unpickled("estimator")).predict(release.FEATURES), STORED["estimates"], rtol=1e-9)
    assert again(unpickled("grouped")).names == unpickled("grouped").names
    assert again(unpickled("scipy")).ppf(0.3) == unpickled("scipy").ppf(0.3)
    assert again(mq.Status.EMPTY) is mq.Status.EMPTY
    assert again(mq.FitWarning("2 series failed")).args == ("2 series failed",)


def test_new_results_name_only_what_is_public():
    """These are made by today's code, which may put a class in them that no release had."""
    automatic = mq.autofit(release.samples())
    pair = mq.MixtureQuantile(bases.Logistic(), loc=[0.0, 3.0], weights=[[0.2], [0.5]])
    stated = mq.autofit_quantiles([0.1, 0.5, 0.9], [1, 2, 4])
    fit = mq.fit(release.samples(), release.BASIS)
    for value in (fit, automatic, stated, -automatic.dist, pair.exp().clip(upper=9.0).round(), mq.mix(pair)):
        assert_only_public_names(value)
        assert_same_tree(again(value), value)


def test_the_adapters_and_the_results_of_diagnostics_name_only_what_is_public():
    from mqjax.numpyro import QuantileReparam
    from mqjax.sklearn import crps_scorer

    fit = unpickled("weighted")
    tested = CLASSES["GoodnessOfFit"](fit.objective, fit.optimality, fit)
    validated = CLASSES["CrossValidation"]({"l1": fit.objective}, fit.optimality, {"l1": fit.objective}, fit)
    assert_only_public_names([QuantileReparam(), crps_scorer, tested, validated])
    assert_same_tree(again([tested, validated]), [tested, validated])


def test_a_constraint_keeps_the_labels_of_its_bounds():
    bound = constraints.Mean(pd.Series([1.0, 2.0], ["south", "north"]), pd.Series([8.0, 9.0]))
    assert_only_public_names(bound)
    with pytest.raises(ValueError, match="south"):
        mq.fit(release.samples(), release.BASIS, constraints=[again(bound)])


def test_every_public_class_and_every_map_has_a_kind():
    public = [getattr(module, name) for module in (mq, bases, constraints, mq.losses, mq.nn) for name in module.__all__]
    classes = {each for each in public if isinstance(each, type)} - {bases.Basis}
    assert classes | set(Map.__subclasses__()) <= set(KINDS)


def test_no_kind_loses_its_name():
    assert set(KEPT_KINDS.split()) <= set(CLASSES)
    assert set(KINDS.values()) == set(CLASSES) - {"NumberedAxis"}  # which is only read


def test_a_kind_of_a_newer_release_is_refused():
    newer = pickle.dumps(bases.Normal()).replace(b"Normal", b"Cauchy")
    with pytest.raises(ValueError, match=r"'Cauchy'\. Upgrade mqjax"):
        pickle.loads(newer)


@pytest.mark.parametrize(
    "change",
    [np.asarray, lambda leaf: -1 - np.asarray(leaf), lambda leaf: None, jnp.shape, lambda leaf: "frozen"],
    ids=["numpy", "negative", "none", "shapes", "text"],
)
@pytest.mark.parametrize("name", ["automatic", "clip of exp", "head", "head from a curve", "additive"])
def test_leaves_may_be_anything(name, change):
    tree = jax.tree.map(change, unpickled(name))
    for clone in (again(tree), copy.deepcopy(tree)):
        assert_same_tree(clone, tree)
        assert list(map(type, jax.tree.leaves(clone))) == list(map(type, jax.tree.leaves(tree)))


def test_training_goes_on_from_a_pickle():
    optimiser = optax.adam(0.1)

    @jax.jit
    def step(head, memory):
        gradient = jax.grad(lambda head: mq.nn.pinball_loss(head(release.FEATURES), np.ones(2), [0.5]))(head)
        updates, memory = optimiser.update(gradient, memory)
        return optax.apply_updates(head, updates), memory

    head = mq.nn.Head(2, bases.GeneralizedPareto(jnp.array(0.1)))
    halfway = step(head, optimiser.init(head))
    assert_only_public_names(halfway)
    assert_same_tree(step(*again(halfway)), step(*halfway))


def test_a_users_own_loss_and_function():
    fit = mq.fit(release.samples(), bases.Logistic() + release.make_custom(), loss=Doubled())
    assert_only_public_names(fit)
    assert_same_tree(again(fit), fit)
    assert_allclose(again(Model().basis)(0.5), [0.25])
    model = again(Model())
    assert_allclose(model.basis(0.5), [0.25])


def test_a_function_without_a_name_is_copied_but_not_pickled():
    basis = bases.Custom(lambda p: p**2)
    assert_same_tree(copy.deepcopy(basis), basis)
    with pytest.raises((pickle.PicklingError, AttributeError), match="lambda"):
        pickle.dumps(basis)


def test_without_float64_arrays_are_rounded_and_constants_are_not():
    dist = mq.MixtureQuantile(bases.StudentT(3.1), 0.1, 0.7)
    stored = pickle.dumps(dist)
    with jax.enable_x64(False):
        rounded = pickle.loads(stored)
        stored_again = pickle.dumps(rounded)
    assert jax.tree.structure(rounded) == jax.tree.structure(dist)
    for each in (rounded, pickle.loads(stored_again)):
        assert each.weights.dtype == np.float32
        assert_array_equal(each.weights, np.float32([0.7]))


def test_a_pickle_loads_before_mqjax_is_imported():
    stored = pickle.dumps([unpickled("weighted"), unpickled("numpyro")])
    code = "import pickle, sys; fit, prior = pickle.load(sys.stdin.buffer); print(fit.labels, prior.batch_shape)"
    result = subprocess.run([sys.executable, "-c", code], input=stored, capture_output=True, check=True)
    assert result.stdout.strip() == b"['north' 'south'] (2,)"
