"""The public `concatenate`: results, or distributions, end to end along their first batch axis."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._data.arrays import to_jax
from mqjax._data.axes import axes_of
from mqjax._data.labels import Labels, Names, label_batch
from mqjax._data.pairing import check_axes
from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile, unchecked_mixture
from mqjax._fit.batched import Batched
from mqjax._fit.reduce.spread import KEPT_BY_SIDE
from mqjax._fit.result import Fit
from mqjax._runtime.defaults import where_data_lie, with_defaults
from mqjax._runtime.pytree import is_constant, is_traced
from mqjax._runtime.types import EitherArray, Shape, Tree
from mqjax._scale.checks import within_range
from mqjax.bases._basis import join

Joinable = TypeVar("Joinable", bound=Batched | MixtureQuantile)


@with_defaults
def concatenate(items: Iterable[Joinable]) -> Joinable:
    """Join fits, or distributions, along their first batch axis. A single one counts as a batch of one.

    Labels and statuses are kept, and a series that had no label among others that do is labelled None. Fits must come
    from the same function with the same options. Distributions may differ in their bases, if those are constant.

    >>> first, second = mq.autofit({"a": [1, 2, 4, 8]}), mq.autofit({"b": [0, 5, 6], "c": [3, 3, 9]})
    >>> print(mq.concatenate([first, second]).labels)
    ['a' 'b' 'c']
    """
    if isinstance(items, Batched | MixtureQuantile | dict):
        raise TypeError("concatenate takes a list, as in mq.concatenate([fit, other]).")
    listed: list[Tree] = list(items)
    if not listed:
        raise ValueError("There is nothing to concatenate: the list is empty.")
    kinds = {type(item) for item in listed}
    if len(kinds) > 1 or not isinstance(listed[0], Batched | MixtureQuantile):
        found = " and ".join(sorted(kind.__name__ for kind in kinds))
        raise TypeError(f"concatenate takes only fits or only distributions, but got {found}. Pass each fit's .dist.")
    batches = [item if item._shape else item[None] for item in listed]
    if len(shapes := {item._shape[1:] for item in batches}) > 1:
        raise ValueError(f"The batches must agree after their first axis, but those axes have the shapes {shapes}.")

    for item in batches[1:]:
        check_axes(axes_of(batches[0]._labels)[1:], axes_of(item._labels)[1:], "A later item")

    labels = _joined_labels([item._labels for item in batches], [item._shape for item in batches])
    if isinstance(batches[0], MixtureQuantile):
        return _join_distributions(batches)._labelled(labels)  # type: ignore[return-value]
    bare = [item._replace(_labels=None) if item._labels else item for item in batches]
    if isinstance(bare[0], Fit):
        bare = _with_order_statistics(_with_one_length(_with_one_solver(bare)))
    whole = _join_leaves(bare)
    return whole._replace(_labels=labels) if labels else whole


@where_data_lie
def end_to_end(*leaves: EitherArray) -> jax.Array:
    """NumPy has nothing to compile."""
    return jnp.concatenate(leaves) if is_traced(leaves) else jax.device_put(within_range(np.concatenate(leaves)))


def _are_alike(trees: Sequence[Tree]) -> bool:
    outlines = {(jax.tree.structure(tree), *(leaf.shape[1:] for leaf in jax.tree.leaves(tree))) for tree in trees}
    return len(outlines) == 1


def _join_leaves(trees: Sequence[Tree]) -> Tree:
    if not _are_alike(trees):
        raise ValueError(
            "These differ in their bases or in how they were fitted, so they can't be one batch. Concatenate their "
            ".dist if the bases are constant, or keep them in a list, which mq.mix and mq.total take."
        )
    return jax.tree.map(end_to_end, *trees)


@where_data_lie
def _join_distributions(dists: list[MixtureQuantile]) -> MixtureQuantile:
    """Different constant bases are put side by side, and each member has no weight on the others' columns."""
    wholes = [dist._replace(**Member(dist.basis, dist.loc, dist.weights).whole()._asdict()) for dist in dists]
    if _are_alike(wholes) or not all(is_constant(dist.basis) for dist in dists):
        return _join_leaves(wholes)
    distinct = {jax.tree.structure(dist.basis): dist.basis for dist in dists}
    starts = dict(zip(distinct, np.cumsum([0, *map(len, distinct.values())]), strict=False))
    basis = join(list(distinct.values()))

    def widened(dist: MixtureQuantile) -> EitherArray:
        start = starts[jax.tree.structure(dist.basis)]
        pad = jnp.pad if is_traced(dist.weights) else np.pad
        return pad(dist.weights, [(0, 0)] * dist.loc.ndim + [(start, len(basis) - start - len(dist.basis))])

    return unchecked_mixture(basis, end_to_end(*(dist.loc for dist in wholes)), end_to_end(*map(widened, wholes)))


def _with_one_solver(fits: list[Fit]) -> list[Fit]:
    """The fits, as if the first one's solver had found them all. It is part of their structure, not of the optimum."""
    records = [fit._record for fit in fits]
    if any(record.settings is None for record in records):
        return fits
    solver = records[0].settings.solver
    alike = [record._replace(settings=record.settings._replace(solver=solver)) for record in records]
    return [fit._replace(_record=record) for fit, record in zip(fits, alike, strict=True)]


def _with_one_length(fits: list[Fit]) -> list[Fit]:
    """The fits, as if all had been padded to the longest rows. That length is part of a fit's structure.

    Only standard errors need it, and the counts that are padded with it. If any fit lacks it, none keeps it.
    """
    lengths = [fit._record.length for fit in fits]
    length = None if None in lengths else max(each or 0 for each in lengths)

    def lengthened(fit: Fit) -> Fit:
        counts: EitherArray | None = None if length is None else fit._record.counts
        if counts is not None and length is not None:  # absent values come last
            pad = jnp.pad if is_traced(counts) else np.pad
            counts = pad(counts, [(0, 0)] * (counts.ndim - 1) + [(0, length - counts.shape[-1])])
        return fit._replace(_record=fit._record._replace(length=length, counts=counts))

    return list(map(lengthened, fits))


def _with_order_statistics(fits: list[Fit]) -> list[Fit]:
    """A fit from a file of version 2 has none. Beside others that do, it gets NaN for them."""
    if all(fit._record.spread.order_statistics is None for fit in fits):
        return fits

    def filled(fit: Fit) -> Fit:
        spread = fit._record.spread
        unknown = to_jax(np.full((*fit.status.shape, 2 * KEPT_BY_SIDE), np.nan), spread.scale.dtype)
        return fit._replace(_record=fit._record._replace(spread=spread._replace(order_statistics=unknown)))

    return [filled(fit) if fit._record.spread.order_statistics is None else fit for fit in fits]


def _joined_labels(labels: list[Labels | None], shapes: list[Shape]) -> Labels | None:
    known = [each for each in labels if each is not None]
    if not known:
        return None
    if is_traced(known):
        raise TypeError("Labels can't be joined under jit or vmap. Concatenate outside, or fit unlabelled arrays.")
    arrays = [None if each is None else each.read() for each in labels]
    whole = np.concatenate(
        [np.full(shape, None) if array is None else array for array, shape in zip(arrays, shapes, strict=True)]
    )

    first = known[0].names
    have_one_form = len(known) == len(labels) and len({len(each.names.titles) for each in known}) == 1
    by_level = zip(*(each.names.titles for each in known), strict=False)
    titles = [own[0] if len(set(own)) == 1 else None for own in by_level] if have_one_form else [None]
    if whole.ndim == 1:
        return label_batch(Names(whole, titles), whole.shape)
    if have_one_form and first.grid is not None and len(titles) == whole.ndim:
        return label_batch(Names(whole.flat, titles, whole.shape), whole.shape)
    _, firsts, positions = np.unique([repr(label) for label in whole.flat], return_index=True, return_inverse=True)
    return Labels(Names(whole.flat[firsts], titles), to_jax(positions.reshape(whole.shape), np.int32))
