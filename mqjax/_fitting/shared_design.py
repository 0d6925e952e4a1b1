"""The fast path. For a constant basis and unweighted samples, the design depends on the length alone.

It is factored once, in float64, and cached. Each series then shrinks to one number a column by a sort and a matrix
product, which NumPy does block by block on a CPU.
"""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from mqjax._fitting.regression import Design, Response, rounding_sizes, varies
from mqjax._fitting.targets import Spread, choose_scale
from mqjax._fitting.weighting import normal_weights
from mqjax._numerics import sorting
from mqjax._numerics.elementary import matmul
from mqjax._numerics.host import in_float64
from mqjax._numerics.level import Level
from mqjax._solvers.problem import UNIQUE
from mqjax._solvers.status import Status
from mqjax.bases._basis import Basis

_CACHE_BYTES = 2**28
_OPTIMISE_ABOVE = 2**18  # for fewer entries, optimising the basis's code takes longer than it saves
_DISTINCT = 1e-8  # unit columns with no smaller singular value are independent, not just by rounding
_SCALARS = 9  # in a summary, beside its target
_BLOCK_LEVELS = 512  # the basis is compiled for this many levels, and for no particular length


class Recipe(NamedTuple):
    basis: Basis
    plotting_position: float
    normal: bool  # "normal" weighting, or else equal
    dtype: np.dtype

    def key(self, length: int) -> Hashable:
        return jax.tree.structure(self.basis), *self[1:], length


class Factored(NamedTuple):
    design: Design  # its rows are those of R, in √w · (1, columns) = QR
    root: np.ndarray | None  # √w
    q: np.ndarray  # (length, 1 + rows)


Summary = tuple[Response, Spread]

_cache: OrderedDict[Hashable, Factored] = OrderedDict()
_lock = threading.Lock()


def _columns_and_weights(basis: Basis, p: Array, q: Array, normal: bool) -> tuple[Array, Array]:
    level = Level.from_pair(p, q)
    return basis._value(level.at(None)).T, normal_weights(level) if normal else jnp.ones_like(p)


_evaluate = jax.jit(_columns_and_weights, static_argnums=3)
_evaluate_unoptimised = jax.jit(
    _columns_and_weights, static_argnums=3, compiler_options={"xla_backend_optimization_level": 0}
)


def _tabulate(recipe: Recipe, lengths: Sequence[int]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The columns and weights at the plotting positions of each length."""
    offset = recipe.plotting_position
    positions = [(np.arange(1, length + 1) - offset) / (length + 1 - 2 * offset) for length in lengths]
    padding = np.full(-sum(lengths) % _BLOCK_LEVELS, 0.5)
    p, q = (np.concatenate([*(each[::step] for each in positions), padding]) for step in (1, -1))
    columns, weights = np.empty((len(p), len(recipe.basis))), np.empty(len(p))

    evaluate = _evaluate if len(p) * len(recipe.basis) > _OPTIMISE_ABOVE else _evaluate_unoptimised

    def fill() -> None:
        for start in range(0, len(p), _BLOCK_LEVELS):
            block = slice(start, start + _BLOCK_LEVELS)
            columns[block], weights[block] = evaluate(recipe.basis, p[block], q[block], recipe.normal)

    in_float64(fill)
    stops = np.cumsum(lengths)
    return list(zip(np.split(columns, stops)[:-1], np.split(weights, stops)[:-1], strict=True))


def _factor(recipe: Recipe, columns: np.ndarray, weights: np.ndarray) -> Factored:
    length, dtype = len(weights), recipe.dtype
    usable = np.abs(columns).max(0) < np.finfo(dtype).max ** 0.5
    columns = np.where(usable, columns, 0)
    weights = weights / weights.mean()
    means, root = weights @ columns / length, np.sqrt(weights)
    moving = varies(columns[0], columns[-1], rounding_sizes(recipe.basis), float(np.finfo(dtype).eps), np)
    stacked = root[:, None] * np.column_stack([np.ones(length), (columns - means) * moving])
    q, r = scipy.linalg.qr(stacked, mode="economic", overwrite_a=True, check_finite=False)
    q[:, 0], r[0] = root / np.sqrt(length), 0
    r[0, 0] = np.sqrt(length)
    rows = (r[:, 0], r[:, 1:], np.ones(len(r)), means)
    design = Design(*(array.astype(dtype) for array in rows), usable, dtype.type(length))  # type: ignore[arg-type, call-arg]
    if length >= 10 * len(means) and moving.all():
        unit = r[1:, 1:] / np.linalg.norm(r[1:, 1:], axis=0)
        design = design._replace(unique=UNIQUE if scipy.linalg.svdvals(unit)[-1] > _DISTINCT else None)
    return Factored(design, root.astype(dtype) if recipe.normal else None, np.ascontiguousarray(q, dtype))


def factored(recipe: Recipe, lengths: Sequence[int]) -> list[Factored]:
    keys = [recipe.key(length) for length in lengths]
    with _lock:
        found = {length: _cache[key] for length, key in zip(lengths, keys, strict=True) if key in _cache}
    if missing := [length for length in lengths if length not in found]:
        found |= {n: _factor(recipe, *table) for n, table in zip(missing, _tabulate(recipe, missing), strict=True)}
    with _lock:
        for length, key in zip(lengths, keys, strict=True):
            _cache[key] = found[length]
            _cache.move_to_end(key)
        excess = sum(map(_size, _cache.values())) - _CACHE_BYTES if missing else 0
        while excess > 0 and len(_cache) > 1:
            excess -= _size(_cache.popitem(last=False)[1])
    return [found[length] for length in lengths]


def _size(factors: Factored) -> int:
    return factors.q.nbytes + factors.design.matrix.nbytes


def _summarise(ordered: Any, factors: Factored, xp: Any) -> Summary:
    """For sorted series along the last axis, in JAX, or in NumPy, which works in place."""
    length = ordered.shape[-1]
    product: Any = sorting.thin_matmul if xp is np else matmul

    def percentile(share: float) -> Any:
        below, rest = divmod(share * (length - 1), 1)
        low, high = ordered[..., int(below)], ordered[..., min(int(below) + 1, length - 1)]
        return (low - centre) + rest * (high - low)

    centre = ordered[..., (length - 1) // 2]
    centre = centre if xp is np else lax.stop_gradient(centre)
    extent = ordered[..., -1] - ordered[..., 0]
    scale = choose_scale(percentile(0.75) - percentile(0.25), extent, centre, xp)
    broken = ~xp.isfinite((extent / scale) ** 2)
    lowest, highest = ordered[..., 0], ordered[..., -1]
    if xp is np:  # `ordered` is overwritten next
        centre, lowest, highest = centre.copy(), lowest.copy(), highest.copy()
    values = ordered
    values -= centre[..., None]
    values *= (1 / scale)[..., None]
    if factors.root is not None:
        values *= factors.root
    coefficients = product(values, factors.q)
    if values.dtype == np.float32:  # a difference of sums of squares would lose too many of its digits
        values -= product(coefficients, factors.q.T)
    unexplained = np.vecdot(values, values) if xp is np else (values**2).sum(-1)
    if values.dtype != np.float32:
        unexplained -= (coefficients**2).sum(-1)
        unexplained = unexplained - (
            np.minimum(unexplained, 0) if xp is np else lax.stop_gradient(jnp.minimum(unexplained, 0))
        )

    some_broken = xp is np and broken.any()

    def clean(array: Any, fill: float = 0) -> Any:
        if xp is np and not some_broken:
            return array
        return xp.where(broken.reshape(broken.shape + (1,) * (array.ndim - broken.ndim)), fill, array)

    target = clean(coefficients * (np.arange(factors.q.shape[1]) > 0))
    status = xp.where(broken, Status.NON_FINITE, Status.OK).astype(np.int32)
    response = Response(target, clean(coefficients[..., 0] / length**0.5), clean(unexplained))
    total = xp.full_like(scale, length)
    return response, Spread(clean(centre), clean(scale, 1), extent == 0, total, clean(lowest), clean(highest), status)


def _pack(summary: Summary, width: int) -> np.ndarray:
    """One row a series, because every further array adds to the cost of a call."""
    response, spread = summary
    packed = np.zeros((len(response.target), width + _SCALARS), response.target.dtype)
    packed[:, : response.target.shape[1]] = response.target
    packed.T[width:] = (*response[1:], *spread)
    return packed


def unpack(packed: Any) -> Summary:
    mean, unexplained, centre, scale, constant, *rest, status = (packed[..., n] for n in range(-_SCALARS, 0))
    spread = Spread(centre, scale, constant > 0, *rest, status.astype(np.int32))
    return Response(packed[..., :-_SCALARS], mean, unexplained), spread


def _summarise_rows(factors: Factored, width: int, y: np.ndarray) -> np.ndarray:
    rows = y.reshape(-1, y.shape[-1])
    packed = np.empty((len(rows), width + _SCALARS), y.dtype)

    def task(block: slice) -> None:
        with np.errstate(all="ignore"):
            packed[block] = _pack(_summarise(np.sort(rows[block]), factors, np), width)

    sorting.for_row_blocks(task, *rows.shape)
    return packed.reshape(*y.shape[:-1], width + _SCALARS)


def _widen(design: Design, rows: int) -> Design:
    if len(design.weights) == rows:
        return design
    constant, matrix = np.zeros(rows, design.matrix.dtype), np.zeros((rows, len(design.means)), design.matrix.dtype)
    constant[0], matrix[: len(design.matrix)] = design.constant[0], design.matrix
    return design._replace(constant=constant, matrix=matrix, weights=np.ones_like(constant))  # type: ignore[arg-type]


def summarise_on_host(recipe: Recipe, rows: np.ndarray, omit: bool) -> tuple[Design, Any, np.ndarray]:
    """The designs, the index of each row's among them (None if there is just one), and the packed summaries.

    The shapes don't depend on the length, unless the basis is far wider than that, so one compilation serves all.
    """
    size, length = rows.shape
    width = min(1 + len(recipe.basis), max(257, -(-length // 128) * 128))
    counts = length - np.isnan(rows).sum(1) if omit else None
    if counts is None or (counts == length).all():
        (factors,) = factored(recipe, [length])
        return _widen(factors.design, width), None, _summarise_rows(factors, width, rows)
    lengths, index = np.unique(np.maximum(counts, 1), return_inverse=True)
    every, whole = factored(recipe, lengths.tolist()), np.zeros((size, width + _SCALARS), rows.dtype)
    whole[:, -6:] = 1, True, 0, 0, 0, Status.EMPTY  # the scale, and so on, of a series that stays unfilled
    groups = np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])
    for count, factors, members in zip(lengths.tolist(), every, groups, strict=True):
        members = members[counts[members] > 0]
        with np.errstate(all="ignore"):
            whole[members] = _pack(_summarise(np.sort(rows[members])[:, :count], factors, np), width)
    designs = [_widen(factors.design, width)._replace(unique=None) for factors in every]
    designs += designs[-1:] * (
        min(1 << (len(designs) - 1).bit_length(), size) - len(designs)
    )  # fewer shapes to compile
    return jax.tree.map(lambda *leaves: np.stack(leaves), *designs), index.astype(np.int32), whole  # type: ignore[arg-type]


def summarise_traced(recipe: Recipe, y: Array, callbacks: bool) -> tuple[Design, Summary]:
    """For one series with no missing value."""
    (factors,) = factored(recipe, [len(y)])

    def in_jax(y: Array, callbacks: bool) -> Summary:
        broken = ~jnp.isfinite(y.max() - y.min())
        response, spread = _summarise(sorting.sort(jnp.where(broken, 0, y), callbacks), factors, jnp)
        return response, spread._replace(status=jnp.where(broken, Status.NON_FINITE, spread.status).astype(jnp.int32))

    @jax.custom_jvp
    def summarise(y: Array) -> Summary:
        def host(y: np.ndarray) -> Summary:
            return unpack(_summarise_rows(factors, factors.q.shape[1], y))

        return sorting.on_host_if_cpu(host, partial(in_jax, callbacks=False), y, callbacks)

    summarise.defjvp(lambda primals, tangents: jax.jvp(partial(in_jax, callbacks=callbacks), primals, tangents))
    return jax.tree.map(jnp.asarray, factors.design), summarise(y)
