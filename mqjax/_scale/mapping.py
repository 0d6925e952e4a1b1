"""The public `quantile_map`: values carried from one distribution to another, at the same level."""

from __future__ import annotations

import jax
import numpy as np
from jax import Array

from mqjax._data import cubes, tables
from mqjax._data.arrays import as_real
from mqjax._data.containers import long_table
from mqjax._data.pairing import check_paired
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._fit.batched import Batched
from mqjax._runtime.batching import broadcast_shapes
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.types import UserInput
from mqjax._scale.levels import map_values
from mqjax._scale.mapped_cubes import map_cube
from mqjax._scale.mapped_groups import map_groups


@with_defaults
def quantile_map(
    x: UserInput, source: MixtureQuantile | Batched, target: MixtureQuantile | Batched, *, key: Array | None = None
) -> UserInput:
    """`target`'s quantile at the level that x has in `source`, as in correcting a model's bias.

    The level keeps its digits in both tails, however far out x lies. NaN stays NaN, and a value beyond the support of
    `source` goes to that end of `target`'s. If both are results of `autofit`, their far tails are only guesses, so
    beyond the range of `source`'s sample the map goes on as a straight line. On arrays it works under `jit`, `vmap` and
    `grad`.

    Args:
        x: Values that broadcast against both batches. A DataArray is matched to them by dimension and coordinate, and
            by month or season if they were fitted so. It comes back with its coordinates, and stays lazy if it was.
            A grouped column, from `mq.grouped` or pandas, is matched by its groups' labels, and keeps the order of its
            rows. A pandas object keeps its labels too.
        source, target: Distributions, or fits.
        key: A JAX random key. With one, the values on an atom of `source` are spread evenly over that atom's levels,
            so the result has `target`'s own share of zeros. Without one, they all take its middle level.

    >>> model, observed = (mq.MixtureQuantile(bases.Normal(), loc, iqr) for loc, iqr in [(10.0, 1.0), (20.0, 3.0)])
    >>> print(mq.quantile_map([9.0, 10.0, 40.0], model, observed).round(2))
    [ 17.  20. 110.]
    """
    source, target = _distribution(source, "source"), _distribution(target, "target")
    if not isinstance(key, jax.Array | np.ndarray | None):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), but got {key!r}.")
    if cubes.is_groupby(x):
        raise TypeError("x is a groupby. Pass the whole DataArray: each step is matched to its own group's fit.")
    if cubes.is_cube(x):
        return map_cube(x, source, target, key)
    if (table := long_table(x, "x")) is not None:
        return _labelled_like(table.column, map_groups(table, source, target, key))

    check_paired(source._labels, target._labels, "target", "source")
    for dist in (source, target):
        check_paired(dist._labels, x, "x")
    values = as_real(x, "x")
    try:
        shape = broadcast_shapes(x=values.shape, source=source.batch_shape, target=target.batch_shape)
    except ValueError as error:
        raise ValueError(f"{error} If they are fits by group, pass mq.grouped(x, by=groups).") from None
    shares = None if key is None else jax.random.uniform(key, shape, np.float32)
    return _labelled_like(x, map_values(values, source, target, shares))


def _labelled_like(x: UserInput, mapped: Array) -> UserInput:
    if cubes.is_cube(x) or tables.index_of(x) is None or mapped.shape != x.shape or isinstance(mapped, jax.core.Tracer):
        return mapped
    labels = {"columns": x.columns} if tables.is_table(x) else {"name": x.name}
    return type(x)(np.array(mapped), index=x.index, **labels)


def _distribution(given: UserInput, name: str) -> MixtureQuantile:
    dist: UserInput = getattr(given, "dist", given)
    if not isinstance(dist, MixtureQuantile):
        raise TypeError(f"{name} must be a distribution or a fit, not a {type(given).__name__}. Use mq.autofit first.")
    return dist
