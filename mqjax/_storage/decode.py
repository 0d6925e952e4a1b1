"""A header and its arrays back into a distribution, through the public constructors and their checks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mqjax._distribution.mixture import MixtureQuantile
from mqjax._storage import schema
from mqjax._storage.container import Malformed, field
from mqjax.bases import Basis, Custom, ISpline
from mqjax.bases._basis import join
from mqjax.bases._spline import AnchoredSpline

# As a share of a Custom's size. Its constants may have been made in float32 in one process and float64 in another.
_SAME_VALUE = 1e-6
_SAME_INDEX = 2e-3  # an estimated tail index is rounded to three decimals
_MAX_LEVELS = 1024


def decode(header: dict[str, Any], arrays: list[np.ndarray], supplied: Mapping[str, Any]) -> MixtureQuantile:
    described = field(header, "custom", dict)
    if missing := [name for name in described if name not in supplied]:
        raise ValueError(
            f"The file uses the Custom basis {', '.join(map(repr, missing[:8]))}, and holds no code. Supply it again: "
            f"mq.load(path, custom={{{missing[0]!r}: ...}})."
        )
    decoder = _Decoder(arrays, {name: _recognise(name, supplied[name], entry) for name, entry in described.items()})
    loc, weights = (decoder.take(field(header, key, dict)) for key in ("loc", "weights"))
    if weights.ndim == 0 or weights.shape[:-1] != loc.shape:
        raise Malformed("the shapes of loc and weights disagree")
    decoder.batch_shape = loc.shape
    basis = decoder.basis(field(header, "basis", list), 0)
    dist = _construct(MixtureQuantile, basis, loc, weights)
    return dist._replace(loc=jnp.asarray(loc), weights=jnp.asarray(weights))  # the constructor may promote them


def _construct(constructor: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    try:
        return constructor(*arguments, **keywords)
    except ValueError as error:
        raise Malformed(str(error).rstrip(".")) from error


def _numbers(node: Any, key: str) -> np.ndarray:
    listed = field(node, key, list)
    if not set(map(type, listed)) <= {float, int} or not all(abs(x) <= np.finfo(float).max.item() for x in listed):
        raise Malformed(f"{key!r} is not a flat list of finite numbers")
    return np.array(listed, np.float64)


class _Decoder:
    def __init__(self, arrays: list[np.ndarray], customs: dict[str, Custom]) -> None:
        self.unused = dict(enumerate(arrays))
        self.customs = customs
        self.batch_shape: tuple[int, ...] = ()
        self.budget = schema.Budget(Malformed)

    def take(self, entry: dict[str, Any]) -> np.ndarray:
        if (array := self.unused.pop(field(entry, "array", int), None)) is None:
            raise Malformed("an array is missing, or is used twice")
        return array

    def parameter(self, node: dict[str, Any], key: str) -> tuple[np.ndarray, Array | None]:
        """A constant and None; or a leaf, after a constant of its width that every constructor accepts.

        A failed member of a batch may have NaN parameters, which constructors refuse and evaluation turns into NaN.
        """
        entry = field(node, key, list | dict)
        if isinstance(entry, list):
            self.budget.spend(len(entry))
            return _numbers(node, key), None
        array = self.take(entry)
        if array.ndim == 0 or array.shape[:-1] != self.batch_shape:
            raise Malformed(f"{key!r} does not have the batch's shape")
        self.budget.spend(array.shape[-1])
        # A weakly typed leaf, such as jnp.array(5.0), adopts the precision of the weights. Assignment keeps that.
        weak = entry.get("weak") is True and jnp.asarray(0.0).dtype == array.dtype
        leaf = jnp.full(array.shape, 0.0).at[...].set(array) if weak else jnp.asarray(array)
        return np.linspace(0, 1, array.shape[-1] + 2)[1:-1], leaf

    def basis(self, nodes: list[Any], depth: int) -> Basis:
        if not nodes:
            raise Malformed("a basis has no columns")
        return join([self.selected(node, depth) for node in nodes])

    def selected(self, node: Any, depth: int) -> Basis:
        self.budget.enter(depth)
        part = self.part(node, depth)
        if "columns" not in node:
            return part
        columns = field(node, "columns", list)
        self.budget.spend(len(columns))
        if node["kind"] in schema.TAILS or schema.FAMILIES.get(node["kind"], (None, ()))[1]:
            raise Malformed(f"a {node['kind']} takes no 'columns'")
        if not columns or not all(type(n) is int and 0 <= n < len(part) for n in columns):
            raise Malformed("a selected column does not exist")
        return part._select(np.array(columns))

    def part(self, node: Any, depth: int) -> Basis:
        kind = field(node, "kind", str)
        if kind in schema.FAMILIES:
            family, names = schema.FAMILIES[kind]
            given = {name: self.parameter(node, name) for name in names}
            part = _construct(family, **{name: constant for name, (constant, _) in given.items()})
            return part._replace(**{name: leaf for name, (_, leaf) in given.items() if leaf is not None})
        if kind in schema.TAILS:
            tail, name = schema.TAILS[kind]
            base = self.basis(field(node, "base", list), depth + 1)
            constant, leaf = self.parameter(node, name)
            if len(constant) not in (1, len(base)):
                raise Malformed(f"{name!r} does not match the columns of its base")
            part = _construct(tail, base, constant)
            return part if leaf is None else part._replace(threshold=leaf)
        if kind in ("ISpline", "AnchoredSpline"):
            return self.spline(node)
        if kind == "Custom":
            if (name := field(node, "name", str)) not in self.customs:
                raise Malformed("a Custom column is not described")
            return self.customs[name]
        raise Malformed(f"it has a kind of basis that this release does not know, {kind[:40]!r}")

    def spline(self, node: dict[str, Any]) -> Basis:
        order = field(node, "order", int)
        self.budget.spend(0, order)
        given = {"knots": self.parameter(node, "knots")}
        spline: type[ISpline] = ISpline
        if node["kind"] == "AnchoredSpline":
            spline = AnchoredSpline
            given["anchor"] = self.parameter(node, "anchor")
            if len(given["anchor"][0]) != 1:
                raise Malformed("a spline's anchor is not one number")
        part = _construct(spline, order=order, **{name: constant for name, (constant, _) in given.items()})
        return part._replace(**{name: leaf for name, (_, leaf) in given.items() if leaf is not None})


def _recognise(name: str, given: Any, saved: Any) -> Custom:
    """The supplied basis or function as one column, once it is seen to be the one that was saved."""
    levels, values, indices, cuts = (_numbers(saved, k) for k in ("levels", "values", "tail_indices", "breakpoints"))
    inside = all(((each > 0) & (each < 1)).all() for each in (levels, cuts))
    if not inside or not 0 < len(levels) == len(values) <= _MAX_LEVELS or len(indices) != 2 or len(cuts) > 2**16:
        raise Malformed("a Custom column is wrongly described")
    if not isinstance(given, Custom) and (isinstance(given, Basis) or not callable(given)):
        raise TypeError(f"custom[{name!r}] must be a bases.Custom or its function, but got {given!r}.")
    custom = given if isinstance(given, Custom) else Custom(given, name)
    found = schema.custom_values(custom, levels)
    same = np.abs(found - values) <= _SAME_VALUE * (np.abs(values) + np.median(np.abs(values)))
    if not same.all():
        n = np.argmin(same)
        raise ValueError(
            f"custom[{name!r}] is not the function that was saved: at p = {levels[n]:.4g} it is {found[n]:.8g}, and "
            f"was {values[n]:.8g}. Supply the same one."
        )
    had_upper = field(saved, "upper", bool)
    if (custom.upper is not None) != had_upper or np.abs(
        schema.custom_tail_indices(custom) - indices
    ).max() > _SAME_INDEX:
        raise ValueError(
            f"custom[{name!r}] has other tails than the one that was saved. Supply a bases.Custom "
            f"{'with' if had_upper else 'without'} `upper`, and with tail_indices={tuple(indices.tolist())}."
        )
    return custom._replace(name=name, _size=1, _cuts=tuple(cuts.tolist()))
