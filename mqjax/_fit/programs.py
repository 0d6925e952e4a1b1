"""The compiled programs: each maps the fit of one series over a batch."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._distribution.l_moments import sorted_l_moments
from mqjax._distribution.member import Member
from mqjax._fit.constraints import LMoments
from mqjax._fit.estimator import Series, estimate, pilot_weights
from mqjax._fit.regression import Design, regress
from mqjax._fit.result import Fit
from mqjax._fit.settings import Settings
from mqjax._fit.shared_design import Recipe, factored, recipe_for
from mqjax._fit.summaries import Summary, in_precision, summarise_traced
from mqjax._fit.targets import Spread, Terms, rank_series, sample_targets, stated_targets
from mqjax._fit.weighting import weigh
from mqjax._runtime import batching
from mqjax._runtime.defaults import compiled
from mqjax._solvers.losses import is_squared
from mqjax.bases._basis import Basis

Shape = tuple[int, ...]

_CHUNK_ENTRIES = 2**24  # of the designs that are in memory at once, when each series has its own


def shared_recipe(basis: Basis, settings: Settings, counts: Any, dtype: Any) -> Recipe | None:
    """The design's recipe, if it depends on nothing about a series but its length."""
    leaves, structure = jax.tree.flatten(basis)
    shared = (
        counts is None
        and settings.levels is None
        and settings.weighting_kind in ("equal", "normal")
        and not any(isinstance(each, LMoments) for each in settings.constraints)
        and not leaves
    )
    normal = settings.weighting_kind == "normal"
    return recipe_for(structure, settings.plotting_position, normal, np.dtype(dtype)) if shared else None


def _map_series(function: Callable[..., Fit], arguments: Any, ranks: Any, batch: Shape, entries: int) -> Fit:
    """`function(*arguments)` for each series. `ranks` has each leaf's number of batch axes; 0 means that it is shared.

    `entries` is the size of what the function builds for each series.
    """
    if not batch:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    own = {}
    for position, (leaf, rank) in enumerate(zip(leaves, jax.tree.leaves(ranks), strict=True)):
        if rank:
            core = leaf.shape[rank:]
            try:
                own[position] = jnp.broadcast_to(leaf, batch + core).reshape(math.prod(batch), *core)
            except ValueError:
                raise _mismatch(leaf.shape[:rank], batch) from None

    def one(mine: dict[int, Array]) -> Fit:
        return function(*jax.tree.unflatten(structure, [mine.get(n, leaf) for n, leaf in enumerate(leaves)]))

    fits = batching.in_chunks(jax.vmap(one), own, max(1, _CHUNK_ENTRIES // max(entries, 1)))
    return batching.unflatten(fits, batch)


def _mismatch(shape: Shape, batch: Shape) -> ValueError:
    return ValueError(
        f"A penalty or a bound has the batch shape {shape}, but the series have {batch}. Give one value, or one a "
        "series; to try several values on the same series, use jax.vmap."
    )


def _fit_batch(
    function: Callable[..., Fit],
    basis: Basis,
    settings: Settings,
    data: Any,
    data_ranks: Any,
    batch: Shape,
    entries: int,
) -> Fit:
    ranks = settings.batch_ranks()
    if not batch and (
        batched := [x.shape[:n] for x, n in zip(*map(jax.tree.leaves, (settings, ranks)), strict=True) if n]
    ):
        raise _mismatch(batched[0], batch)
    basis_ranks = jax.tree.map(lambda leaf: leaf.ndim - 1, basis)
    return _map_series(function, (basis, settings, data), (basis_ranks, ranks, data_ranks), batch, entries)


def _path_first(fit: Fit, path: Array | None, batch: Shape) -> Fit:
    return fit if path is None else jax.tree.map(lambda leaf: jnp.moveaxis(leaf, len(batch), 0), fit)


def _fit_targets(
    basis: Basis,
    settings: Settings,
    targets: tuple[Terms, Array, Spread],
    l_moments: Callable[[int], Array] | None,
    path: Array | None,
    **record: Any,
) -> Fit:
    terms, values, spread = targets

    def series(pilot: Member | None) -> Series:
        weighting = weigh(terms, settings, pilot)
        return Series(*regress(basis, terms, values, weighting, is_squared(settings.loss)), spread, l_moments)

    pilot = None
    if settings.weighting_kind == "optimal":
        pilot = Member(basis, jnp.zeros((), values.dtype), pilot_weights(basis, settings, series(None)))
    return estimate(basis, settings, series(pilot), path, pilot=pilot and pilot.weights, **record)


@compiled("omit", "batch")
def fit_samples(
    basis: Basis, settings: Settings, y: Array, counts: Array | None, path: Array | None, omit: bool, batch: Shape
) -> Fit:
    length, callbacks = y.shape[-1], settings.solver.callbacks
    shared = None if omit or not is_squared(settings.loss) else shared_recipe(basis, settings, counts, y.dtype)

    def one(basis: Basis, settings: Settings, data: tuple[Array, Array | None]) -> Fit:
        if shared:
            (factors,) = factored(shared, [length])
            design = jax.tree.map(jnp.asarray, in_precision(factors.design, y.dtype))
            summary = summarise_traced(factors, data[0], callbacks)
            return estimate(basis, settings, Series(design, *summary), path, length=length, counts=None, pilot=None)
        ranked = rank_series(*data, omit, callbacks)

        def l_moments(order: int) -> Array:
            standard = sorted_l_moments(ranked.values, 1 if ranked.counts is None else ranked.counts, order)
            return (ranked.spread.scale * standard).at[0].add(ranked.spread.centre)

        targets = (*sample_targets(ranked, settings), ranked.spread)
        kept = ranked.counts if ranked.fractional else None
        return _fit_targets(basis, settings, targets, l_moments, path, length=length, counts=kept)

    rows = min(length, len(basis)) if shared else length if settings.levels is None else len(settings.levels)
    ranks = jax.tree.map(lambda leaf: leaf.ndim - 1, (y, counts))
    return _path_first(_fit_batch(one, basis, settings, (y, counts), ranks, batch, rows * len(basis)), path, batch)


@compiled("batch")
def fit_summaries(
    basis: Basis,
    settings: Settings,
    designs: Design,
    index: Array | None,
    summaries: Summary,
    path: Array | None,
    batch: Shape,
) -> Fit:
    """Finish what `summarise_on_host` began."""

    def one(basis: Basis, settings: Settings, data: tuple[Array | None, Summary]) -> Fit:
        design = designs if data[0] is None else jax.tree.map(lambda leaf: leaf[data[0]], designs)
        return estimate(basis, settings, Series(design, *data[1]), path, length=None, counts=None, pilot=None)

    data = batching.unflatten((index, summaries), batch)
    ranks = jax.tree.map(lambda _: len(batch), data)
    return _path_first(
        _fit_batch(one, basis, settings, data, ranks, batch, math.prod(designs.matrix.shape[-2:])), path, batch
    )


@compiled("omit", "batch")
def fit_pairs(basis: Basis, settings: Settings, p: Array, complement: Array, q: Array, omit: bool, batch: Shape) -> Fit:
    def one(basis: Basis, settings: Settings, data: tuple[Array, Array, Array]) -> Fit:
        return _fit_targets(basis, settings, stated_targets(*data, omit), None, None, length=None, counts=None)

    ranks = jax.tree.map(lambda leaf: leaf.ndim - 1, (p, complement, q))
    return _fit_batch(one, basis, settings, (p, complement, q), ranks, batch, q.shape[-1] * len(basis))
