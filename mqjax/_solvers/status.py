"""How a fit ended."""

from __future__ import annotations

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """The outcome for one series. `Status(int(fit.status)).message` gives its cause and remedy.

    >>> fit = mq.fit([3.0, 1.0, 2.0], bases.Uniform())
    >>> mq.Status(int(fit.status)).message
    'optimality was checked'
    """

    OK = 0
    NON_FINITE = 1
    EMPTY = 2
    INFEASIBLE = 3
    STEP_LIMIT = 4
    SUBSET_UNPROVEN = 5
    INVALID_ARGUMENT = 6
    POOR_FIT = 7
    ROUNDED = 8
    COARSE_SKETCH = 9

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "optimality was checked",
    Status.NON_FINITE: (
        "the input holds NaN or infinity, or overflows this precision; pass nan_policy='omit' for missing values, "
        "remove infinities, or use float64"
    ),
    Status.EMPTY: "no value, or no level within the sample's range, is left to fit; give more data or inner levels",
    Status.INFEASIBLE: "no distribution on this basis meets the constraints; loosen them or add columns",
    Status.STEP_LIMIT: (
        "the search ended without passing its check, and the result is its last iterate; use float64, or raise "
        "max_steps, which fit takes in solver=Solver(...)"
    ),
    Status.SUBSET_UNPROVEN: (
        "the result is the best subset found, but a better one may exist; raise Solver(max_nodes=...) or lower "
        "max_terms"
    ),
    Status.INVALID_ARGUMENT: (
        "a traced argument is out of range, such as a negative penalty, weight or shape; call outside jit to see which"
    ),
    Status.POOR_FIT: (
        "the distribution is further from its sample than chance explains, so don't rely on it; look for values that "
        "stand for something else, such as codes for missing data, fit the logarithms, or use float64"
    ),
    Status.COARSE_SKETCH: (
        "many values share one bin of the sketch, so the quantiles there are close but the probabilities may not be; "
        "raise the sketch's size, subtract the value that they crowd at, or sketch them apart and mix the two fits"
    ),
    Status.ROUNDED: (
        "float32 can barely resolve the spread, and merged values that differ; subtract an offset from the data, or "
        "pass float64 after jax.config.update('jax_enable_x64', True)"
    ),
}


# `autofit` has no solver, basis or penalty, so its causes and remedies differ.
_AUTOFIT_MESSAGES = _MESSAGES | {
    Status.OK: "it follows its sample, out to both ends",
    Status.EMPTY: "no value is left to fit; give more data, or drop the series",
    Status.INVALID_ARGUMENT: (
        "values lie outside the support, its bounds are not in order, or sample weights are negative; "
        "call outside jit to see which"
    ),
}


_STATED_MESSAGES = _MESSAGES | {
    Status.OK: "it returns everything that was stated",
    Status.EMPTY: "too little is stated to give a spread; give two levels or buckets with finite values, or a support",
    Status.INVALID_ARGUMENT: (
        "quantiles cross, edges are unsorted, a count is negative or missing, a level is outside [0, 1], or a value is "
        "outside the support; sort crossed quantiles with np.sort(q, axis=-1), and pass the row alone to see which"
    ),
    Status.POOR_FIT: (
        "an open bucket holds far more than those before it suggest, so the counts can't tell where its values lie, "
        "and only levels outside it can be relied on; close it with support, as in support=(0, timeout)"
    ),
}


def first_failure(*failures: tuple[Array, Status]) -> Array:
    """The code of the first whose condition holds, or else `OK`. Each may cause those after it."""
    conditions = [condition for condition, _ in failures]
    codes = [status.value for _, status in failures]
    return jnp.select(conditions, codes, Status.OK.value).astype(jnp.int32)


def explain(status: Status, automatic: bool, stated: bool) -> str:
    """The cause and the remedy. An `automatic` fit has no basis, and a `stated` one no samples either."""
    if stated:
        return _STATED_MESSAGES[status]
    return (_AUTOFIT_MESSAGES if automatic else _MESSAGES)[status]
