"""For a constant basis and unweighted samples, the design depends on the length alone.

It is factored once, in float64, and cached.
"""

from __future__ import annotations

import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from mqjax._fit.regression import Design, rounding_sizes, varies
from mqjax._fit.weighting import normal_weights
from mqjax._numerics.level import Level
from mqjax._runtime.host import eagerly
from mqjax._solvers.problem import UNIQUE
from mqjax.bases._basis import Basis

LONG = 10  # values a column, from which a design may be taken to have no ties
_CACHE_BYTES = 2**28
_OPTIMISE_ABOVE = 2**18  # for fewer entries, optimising the basis's code takes longer than it saves
_DISTINCT = 1e-8  # unit columns with no smaller singular value are independent, not just by rounding
_GROUP_ENTRIES = 2**23
_COPY_BELOW = 2**22  # a design of fewer entries is worth laying out by rows
_BLOCK_LEVELS = 512  # the basis is compiled for this many levels, and for no particular length


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """All that a design depends on, but for its length. `recipe_for` makes equal ones one object."""

    basis: Basis
    plotting_position: float
    normal: bool  # "normal" weighting, or else equal
    dtype: np.dtype  # of the data, whose rounding decides which columns are usable


@functools.lru_cache(maxsize=256)
def recipe_for(structure: Any, plotting_position: float, normal: bool, dtype: np.dtype) -> Recipe:
    """The tree structure of a constant basis says everything about it."""
    return Recipe(jax.tree.unflatten(structure, []), plotting_position, normal, dtype)


class Factored(NamedTuple):
    design: Design  # its rows are those of R, in √w · (1, columns) = QR
    root: np.ndarray | None  # √w
    q: np.ndarray  # (length, 1 + rows)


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

    eagerly(fill)
    stops = np.cumsum(lengths)
    return list(zip(np.split(columns, stops)[:-1], np.split(weights, stops)[:-1], strict=True))


def _factor(recipe: Recipe, columns: np.ndarray, weights: np.ndarray) -> Factored:
    length, dtype = len(weights), recipe.dtype
    usable = np.abs(columns[[0, -1]]).max(0) < np.finfo(dtype).max ** 0.5
    columns[:, ~usable] = 0
    weights = weights / weights.mean()
    means, root = weights @ columns / length, np.sqrt(weights)
    moving = varies(columns[0], columns[-1], rounding_sizes(recipe.basis), float(np.finfo(dtype).eps), np)
    stacked = np.ones((1 + len(means), length)).T  # built in place and in LAPACK's order, because it may be huge
    np.subtract(columns, means, out=stacked[:, 1:])
    stacked *= np.append(True, moving)
    stacked *= root[:, None]
    q, r = scipy.linalg.qr(stacked, mode="economic", overwrite_a=True, check_finite=False)
    q[:, 0], r[0] = root / np.sqrt(length), 0
    r[0, 0] = np.sqrt(length)
    design = Design(r[:, 0], r[:, 1:], np.ones(len(r)), means, usable, np.float64(length))  # type: ignore[arg-type]
    if length >= LONG * len(means) and moving.all():
        unit = r[1:, 1:] / np.linalg.norm(r[1:, 1:], axis=0)
        design = design._replace(unique=UNIQUE if scipy.linalg.svdvals(unit)[-1] > _DISTINCT else None)
    return Factored(design, root if recipe.normal else None, q if q.size > _COPY_BELOW else np.ascontiguousarray(q))


def factored(recipe: Recipe, lengths: Sequence[int]) -> list[Factored]:
    keys = [(recipe, length) for length in lengths]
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


def each_factored(recipe: Recipe, lengths: Sequence[int]) -> Iterator[Factored]:
    """A few at a time, so that many long designs are never in memory together."""
    groups = np.cumsum(lengths) * len(recipe.basis) // _GROUP_ENTRIES
    for group in np.split(np.array(lengths), np.flatnonzero(np.diff(groups)) + 1):
        yield from factored(recipe, group.tolist())


def _size(factors: Factored) -> int:
    return factors.q.nbytes + factors.design.matrix.nbytes


def _widen(design: Design, rows: int) -> Design:
    if len(design.weights) == rows:
        return design
    constant, matrix = np.zeros(rows, design.matrix.dtype), np.zeros((rows, len(design.means)), design.matrix.dtype)
    constant[0], matrix[: len(design.matrix)] = design.constant[0], design.matrix
    return design._replace(constant=constant, matrix=matrix, weights=np.ones_like(constant))  # type: ignore[arg-type]


def stacked_designs(recipe: Recipe, lengths: Sequence[int], rows: int, series: int) -> Design:
    """The design with this many rows; for several lengths, each along a first axis."""
    designs = [_widen(factors.design, rows) for factors in each_factored(recipe, lengths)]
    if len(designs) == 1:
        return designs[0]
    designs += designs[-1:] * (min(1 << (len(designs) - 1).bit_length(), series) - len(designs))  # fewer shapes
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(design._replace(unique=None) for design in designs))
