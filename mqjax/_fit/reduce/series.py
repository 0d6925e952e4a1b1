"""Reducing one series, from whatever form it came in.

Where the design depends on the length alone, the host has factored it. Otherwise it is evaluated here, and under `vmap`
only once if the levels are shared.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._distribution.l_moments import sorted_l_moments
from mqjax._distribution.member import Member
from mqjax._fit.reduce import on_host, shared
from mqjax._fit.reduce.designs import Recipe, factored, shared_recipe
from mqjax._fit.reduce.on_host import Prereduced
from mqjax._fit.reduce.ranks import Ranked, rank_series
from mqjax._fit.reduce.regression import Reduced, regress, triangulate
from mqjax._fit.reduce.targets import Targets, sample_targets, stated_targets
from mqjax._fit.reduce.weighting import weigh
from mqjax._fit.settings import Settings
from mqjax._runtime import callback, device
from mqjax._solvers.losses import is_absolute, is_squared
from mqjax._solvers.tableau import MAX_COLUMNS
from mqjax.bases._basis import Basis

_MOST_ROW_ENTRIES = 2**23  # of a design that is written into a program row by row


class Sample(NamedTuple):
    values: Array
    counts: Array | None


class Pairs(NamedTuple):
    """Stated quantiles."""

    p: Array
    complement: Array
    q: Array


Evidence = Sample | Pairs | Prereduced
FindPilot = Callable[[Reduced], Array]


def _suits_simplex(recipe: Recipe, settings: Settings, length: int) -> bool:
    """Whether the host's design is worth having for absolute loss. It can tell that the columns are independent."""
    columns = len(recipe.basis)
    is_small = columns <= MAX_COLUMNS and length * columns <= _MOST_ROW_ENTRIES
    is_plain = is_absolute(settings.loss) and not settings.constraints and device.is_cpu()
    return is_plain and is_small and factored(recipe, [length])[0].design.unique is not None


def reduce_ahead(basis: Basis, settings: Settings, rows: np.ndarray, omit: bool) -> Prereduced | None:
    """Unweighted rows in main memory, reduced before any program runs. None if they share no design."""
    recipe = shared_recipe(basis, settings, False, rows.dtype)
    if recipe is None or not len(rows):
        return None
    if is_squared(settings.loss):
        return on_host.to_triangles(recipe, rows, omit)
    if not (omit and np.isnan(rows).any()) and _suits_simplex(recipe, settings, rows.shape[1]):
        return on_host.to_sorted_rows(recipe, rows)
    return None


def _regress(basis: Basis, settings: Settings, targets: Targets, pilot: Member | None) -> Reduced:
    weighting = weigh(targets.terms, settings, pilot)
    design, response = regress(basis, targets.terms, targets.values, weighting, is_squared(settings.loss))
    return Reduced(design, response, targets.spread)


def _l_moments(ranked: Ranked, count: int) -> Array:
    standard = sorted_l_moments(ranked.values, 1 if ranked.counts is None else ranked.counts, count)
    return (ranked.spread.scale * standard).at[0].add(ranked.spread.centre)


def _on_shared_design(recipe: Recipe, settings: Settings, y: Array, omit: bool) -> Reduced | None:
    """None if the host's design is of no use to this series."""
    callbacks = settings.solver.callbacks
    if not is_squared(settings.loss):
        is_useful = not omit and _suits_simplex(recipe, settings, len(y))
        return shared.sorted_rows(recipe, y, callbacks) if is_useful else None
    if not omit:
        return shared.complete(recipe, y, callbacks)
    if not (callbacks and callback.pays(y)) or len(recipe.basis) > MAX_COLUMNS:
        return None
    by_rank = settings._replace(l1=None, l2=None, smoothness=None, constraints=())  # it holds nothing traced

    def on_own_design(y: Array, callbacks: bool) -> Reduced:
        targets = sample_targets(rank_series(y, None, True, callbacks), by_rank)
        design, response, spread, *_ = _regress(recipe.basis, by_rank, targets, None)
        return Reduced(*triangulate(design, response), spread)

    return shared.with_gaps(recipe, y, on_own_design)


def reduce(basis: Basis, settings: Settings, evidence: Evidence, omit: bool, find_pilot: FindPilot) -> Reduced:
    """Optimal weighting needs a first fit, by "normal" weighting. `find_pilot` gives the weights of that."""
    if isinstance(evidence, Prereduced):
        designs, which, response, spread = evidence
        return Reduced(designs if which is None else jax.tree.map(lambda leaf: leaf[which], designs), response, spread)

    l_moments = counts = None
    if isinstance(evidence, Pairs):
        targets = stated_targets(*evidence, omit)
    else:
        recipe = shared_recipe(basis, settings, evidence.counts is not None, evidence.values.dtype)
        if recipe and (reduced := _on_shared_design(recipe, settings, evidence.values, omit)):
            return reduced
        ranked = rank_series(*evidence, omit, settings.solver.callbacks)
        targets = sample_targets(ranked, settings)
        counts = ranked.counts if ranked.fractional else None
        l_moments = _l_moments(ranked, settings.l_moment_count) if settings.l_moment_count else None

    reduced = _regress(basis, settings, targets, None)
    if settings.weighting_kind == "optimal":
        weights = find_pilot(reduced)
        pilot = Member(basis, jnp.zeros((), weights.dtype), weights)
        reduced = _regress(basis, settings, targets, pilot)._replace(pilot=weights)
    return reduced._replace(l_moments=l_moments, counts=counts)
