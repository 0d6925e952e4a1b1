"""Every function that reads a table gives the clean result or a clear error, whatever the library or the order."""

import functools

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import mqjax as mq
from mqjax import bases
from mqjax.numpyro import QuantileDistribution
from mqjax.sklearn import DistributionRegressor

ROWS = 60
NAMES = ["b", "c", "a"]
LEVELS = [0.1, 0.5, 0.9]
NORMAL = bases.Normal()
KEY = jax.random.key(0)
_rng = np.random.default_rng(0)
Y = pd.DataFrame(_rng.normal(size=(ROWS, 3)) * [1, 2, 3] + [0, 5, 9], columns=NAMES)
TABLES = {
    "y": Y,
    "counts": pd.DataFrame(_rng.integers(1, 4, (ROWS, 3)), columns=NAMES),
    "upper": Y + _rng.integers(0, 2, (ROWS, 3)),
    "long": pd.DataFrame({"site": _rng.choice(["Elm", "Oak"], ROWS), "dose": _rng.uniform(1, 2, ROWS)}),
    "correlations": Y.corr(),
    "stated": Y.quantile(LEVELS).T.rename(columns=str),
    "buckets": pd.DataFrame([[9, 3, 5], [1, 2, 8], [4, 7, 2]], NAMES, ["1", "2", "3"]),
}


@functools.cache
def fitted():
    return mq.fit(Y, NORMAL)


@functools.cache
def regression():
    return mq.autofit_conditional(Y["b"], TABLES["long"], progress=False)


def numbers(table):
    return {"dose": table["dose"]}


# Each reads `t(name)` as it is given, beside clean pandas tables. The first entry says which axes meet other labels.
CALLS = {
    "fit": ("", lambda t: mq.fit(t("y"), NORMAL).sel(NAMES)),
    "autofit": ("", lambda t: mq.autofit(t("y")).sel(NAMES)),
    "lasso_path": ("", lambda t: mq.lasso_path(t("y"), NORMAL, [0.1]).sel(NAMES)),
    "stream": ("", lambda t: mq.stream(lambda y: mq.autofit(y).dist, t("y"), chunk_size=2, progress=False).sel(NAMES)),
    "sample_l_moments": ("", lambda t: np.sort(mq.sample_l_moments(t("y"), 2), axis=0)),
    "bootstrap": ("rc", lambda t: mq.bootstrap(KEY, Y, NORMAL, replicates=2, sample_weight=t("counts"))),
    "goodness_of_fit": ("", lambda t: mq.goodness_of_fit(KEY, t("y")["b"], NORMAL, replicates=2).statistic),
    "cross_validate": ("", lambda t: mq.cross_validate(KEY, t("y"), NORMAL, l1=[0.1]).fit.sel(NAMES)),
    "weights": ("rc", lambda t: mq.autofit(Y, sample_weight=t("counts"))),
    "one column of weights": ("r", lambda t: mq.fit(Y, NORMAL, sample_weight=t("counts")["a"])),
    "weights by key": ("r", lambda t: mq.autofit({"a": Y["a"]}, sample_weight={"a": t("counts")["a"]})),
    "by": ("r", lambda t: mq.autofit(mq.grouped(Y["a"], t("long")["site"]))),
    "weights of groups": ("r", lambda t: mq.autofit(Y["a"].groupby(Y["b"] > 0), sample_weight=t("counts")["a"])),
    "refine": ("c", lambda t: mq.refine(fitted().dist, t("y"))),
    "upper": ("rc", lambda t: mq.refine(fitted().dist, Y, upper=t("upper"))),
    "truncation": (
        "rc",
        lambda t: mq.refine(fitted().dist, Y, truncation=(-np.inf, t("upper")), max_steps=1).objective,
    ),
    "scores": ("c", lambda t: mq.scores(fitted().dist, t("y"))["crps"]),
    "to_frame": ("c", lambda t: fitted().to_frame(t("y"))["mae"]),
    "cdf": ("c", lambda t: fitted().dist.cdf(t("y")).mean(0)),
    "to_scipy": ("c", lambda t: fitted().dist.to_scipy().cdf(t("y")).mean(0)),
    "arithmetic": ("c", lambda t: (fitted().dist + t("y")).loc.mean(0)),
    "clip": ("c", lambda t: fitted().dist.clip(upper=t("y")).quantile(0.9).mean(0)),
    "crps_loss": ("c", lambda t: mq.nn.crps_loss(fitted().dist, t("y"))),
    "numpyro": ("c", lambda t: QuantileDistribution(fitted().dist).log_prob(t("y")).mean(0)),
    "barycenter": (
        "c",
        lambda t: mq.barycenter(fitted().dist[None][np.zeros(ROWS, int)], t("counts"), axis=1).loc.sum(),
    ),
    "total": ("rc", lambda t: mq.total(fitted().dist, t("correlations"))),
    "autofit_quantiles": ("c", lambda t: np.sort(mq.autofit_quantiles(LEVELS, t("stated")).dist.quantile(0.7))),
    "fit_quantiles": ("c", lambda t: np.sort(mq.fit_quantiles(LEVELS, t("stated"), NORMAL).dist.quantile(0.7))),
    "autofit_histogram": ("c", lambda t: np.sort(mq.autofit_histogram(range(4), t("buckets")).dist.quantile(0.7))),
    "fit_conditional": ("r", lambda t: mq.fit_conditional(Y["b"], numbers(t("long")), NORMAL).coefficients),
    "spread": ("r", lambda t: mq.fit_conditional(Y["b"], None, NORMAL, spread=t("long")["dose"]).weights),
    "autofit_conditional": ("rc", lambda t: mq.autofit_conditional(Y["b"], t("long")).predict(TABLES["long"])),
    "exposure": (
        "r",
        lambda t: mq.autofit_conditional(TABLES["counts"]["a"], None, exposure=t("long")["dose"]).objective,
    ),
    "predict": ("rc", lambda t: regression().predict(t("long")).cdf(Y["b"]).mean()),
    "estimator": ("", lambda t: DistributionRegressor().fit(t("long"), t("y")["b"]).predict(t("long")).mean()),
}


def shifted(table):
    """One label is lost and another gained, as when two tables each lose a row."""
    return table.set_axis([*table.index[1:], "z" if isinstance(table.index[0], str) else ROWS])


def renamed(table):
    return table.rename(columns={table.columns[0]: "0.3" if table.columns[0][0].isdigit() else "z"})


# Each form, and the axis whose labels it disturbs.
FORMS = {
    "polars": ("", pl.from_pandas),
    "arrow": ("", lambda table: pa.Table.from_pandas(table, preserve_index=False)),
    "nullable pandas": ("", lambda table: table.convert_dtypes(dtype_backend="pyarrow")),
    "shuffled rows": ("r", lambda table: table.iloc[::-1]),
    "partly shared rows": ("r", shifted),
    "shuffled columns": ("c", lambda table: table.iloc[:, ::-1]),
    "shuffled polars columns": ("c", lambda table: pl.from_pandas(table.iloc[:, ::-1])),
    "shuffled arrow columns": ("c", lambda table: pa.Table.from_pandas(table.iloc[:, ::-1], preserve_index=False)),
    "partly shared columns": ("c", renamed),
}


def figures(result):
    dist = getattr(result, "dist", result)
    if isinstance(dist, mq.MixtureQuantile):
        return np.asarray(dist.quantile(LEVELS)), np.asarray(dist.labels).tolist()
    return np.asarray(result), None


@pytest.mark.filterwarnings("ignore:.*STEP_LIMIT")
@pytest.mark.parametrize("name", CALLS)
def test_the_clean_result_or_a_clear_error(name):
    paired, call = CALLS[name]
    expected, labels = figures(call(TABLES.get))
    for form, (disturbed, convert) in FORMS.items():
        if form.startswith("partly") and disturbed not in paired:
            continue  # it would only be another table
        try:
            found, found_labels = figures(call(lambda key, convert=convert: convert(TABLES[key])))
        except ValueError as error:
            assert disturbed and disturbed in paired, form
            assert any(cause in str(error) for cause in ("labelled", "lacks the columns", "symmetric")), form
            continue
        # A bucket may have any number.
        assert not form.startswith("partly") or (name, disturbed) == ("autofit_histogram", "c"), form
        assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=form)
        assert found_labels == labels, form
