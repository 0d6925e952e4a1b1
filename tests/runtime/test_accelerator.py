"""The accelerator's code, run on the CPU: the tests of every public path again, against the same oracles."""

import jax
import numpy as np
import pytest

import mqjax as mq
from mqjax._runtime import device
from tests.autofit import test_autofit
from tests.diagnostics import test_diagnostics, test_l_moments
from tests.distribution import test_transport
from tests.fit import test_derivatives, test_failures, test_fit, test_losses, test_pivoting, test_subsets
from tests.nn import test_nn
from tests.numpyro import test_numpyro
from tests.reference import small_basis, workload
from tests.refine import test_refine
from tests.scale import test_scale

pytestmark = pytest.mark.exhaustive


@pytest.fixture(autouse=True)
def _as_on_an_accelerator():
    with device.forced(cpu=False):
        yield


def test_nothing_runs_on_the_host_or_in_a_cpus_kernel():
    y = workload(4, 60).astype(np.float32)
    assert not device.in_main_memory(y)
    with jax.enable_x64(False):
        text = jax.jit(lambda: mq.fit(y, small_basis())).lower().as_text()
    assert "stablehlo.sort" in text and "callback" not in text and "f64" not in text


test_reference_workload = test_fit.test_reference_workload_as_a_batch_and_under_jit_vmap
test_stated_quantiles = test_fit.test_stated_quantiles
test_penalties = test_fit.test_l1_and_named_weighting_match_clarabel
test_least_norm = test_fit.test_few_points_give_the_least_norm_on_every_route
test_bad_series = test_failures.test_bad_series_get_a_status_and_one_warning
test_absolute_loss = test_losses.test_absolute_loss_matches_highs_beside_an_outlier_and_leaves_exact_zeros
test_constraints = test_pivoting.test_constraints_on_long_series
test_optimal_weighting = test_losses.test_optimal_weighting_is_feasible_generalised_least_squares
test_lasso_path = test_subsets.test_lasso_path_on_a_wide_basis
test_derivatives_in_data_and_penalties = test_derivatives.test_data_and_penalties_on_the_reference_basis
test_derivatives_in_counts_and_shapes = test_derivatives.test_counts_and_shapes_on_ragged_rows_with_few_points_too
test_bootstrap = test_diagnostics.test_the_bootstrap_agrees_with_the_formula
test_goodness_of_fit = test_diagnostics.test_goodness_of_fit_holds_its_level_and_rejects_a_wrong_model
test_scores = test_diagnostics.test_scores_match_scipy
test_cross_validation = test_diagnostics.test_cross_validation_picks_each_series_its_own_penalty
test_sample_l_moments = test_l_moments.test_ragged_rows_match_the_definition
test_stream = test_scale.test_stream_from_a_file_an_array_or_an_iterator
test_barycenter = test_transport.test_a_barycenter_averages_quantiles_and_skips_members_of_no_share
test_head = test_nn.test_a_new_head_predicts_its_start
test_numpyro_values = test_numpyro.test_values_match_scipy


def test_huber_loss_under_a_constraint_and_its_derivatives():
    test_derivatives.test_losses_and_binding_constraints(mq.losses.Huber(0.05))


def test_subset_search():
    test_subsets.test_squared_loss(3)


def test_refine_with_censoring():
    test_refine.test_normal_matches_scipy_with_every_kind_of_censoring(np.float64)


def test_autofit_and_its_gradient():
    def fit_row(row):
        fit = mq.autofit(row, nan_policy="omit", support=(0, np.inf))
        return test_autofit.functional(fit), fit

    y = test_autofit.messy_batch()
    gradient, traced = jax.jit(jax.vmap(jax.grad(fit_row, has_aux=True)))(y)
    with device.forced(cpu=True):  # NumPy's recipe, and its differences, are the oracle
        test_autofit.assert_agrees_with_the_plain_call(fit_row, y, gradient, traced)
