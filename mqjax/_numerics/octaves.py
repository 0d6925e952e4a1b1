"""Tables of smooth functions that bend on the scale of their argument x, over many orders of magnitude.

A function is held as P(x) / √x, with P in polynomial pieces, eight to each *octave*, or doubling of x. A float's
exponent and the first bits of its mantissa are then the index of its piece, so a lookup takes no search or logarithm.
The other bits are the *share* of the way along the piece. Beyond the last piece, P stays as it is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jax import Array, lax

from mqjax._numerics.tables import take
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.fusion import once
from mqjax._runtime.types import EitherArray

_FIRST_OCTAVE = -2
START = 2.0**_FIRST_OCTAVE  # the least argument
_PIECE_BITS = 3
# In float32 a table spans every logit. In float64 it runs until Student's t has overflowed, even at the largest df.
_END_OCTAVE = {np.dtype(np.float32): 61, np.dtype(np.float64): 78}


def _edges(dtype: np.dtype) -> np.ndarray:
    """Of the pieces."""
    octaves = 2.0 ** np.arange(_FIRST_OCTAVE, _END_OCTAVE[dtype])
    within = 1 + np.arange(2**_PIECE_BITS) / 2**_PIECE_BITS
    return np.append(np.outer(octaves, within), 2 * octaves[-1])


def _shares(dtype: np.dtype) -> np.ndarray:
    """Chebyshev's points between 0 and 1. Each gains a factor of about 34, and these many reach rounding.

    Float32 has one more than that takes, for the sake of second derivatives.
    """
    count = 6 if dtype == np.float32 else 9
    return (1 + np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def nodes(dtype: np.dtype) -> np.ndarray:
    """The arguments at which a table for this precision needs its function: (nodes, pieces), in float64."""
    edges = _edges(dtype)
    return edges[:-1] + _shares(dtype)[:, None] * np.diff(edges)


def tabulate(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """From a function's values at the `nodes`, polynomials in the share: (rising powers, pieces)."""
    return np.linalg.solve(np.vander(_shares(dtype), increasing=True), values * np.sqrt(nodes(dtype)))


def look_up(tables: np.ndarray, x: Array) -> Array:
    """Functions of x ≥ `START`, with derivatives of every order.

    `tables` ends in the two axes that `tabulate` gives. Any before those are functions, and broadcast against x.
    """
    function_axes = (1,) * (x.ndim + 2 - tables.ndim) + tables.shape[:-2]
    return _derivatives(tables.reshape(1, *function_axes, *tables.shape[-2:]), x)[0]


def _derivatives(tables: np.ndarray, x: Array) -> list[Array]:
    """The function and its first few derivatives, from one lookup.

    The nth is P(x) / x^(n + 1/2), with P in `tables[n]`. So to differentiate takes only one more table, which compiles
    to far less than the derivative of a lookup would.
    """

    @jax.custom_jvp
    def evaluate(x: Array) -> list[Array]:
        by_power = [row.astype(x.dtype).ravel() for row in np.moveaxis(tables, -2, 0)]
        return _evaluated(tables.shape[:-2], by_power, x)

    @evaluate.defjvp
    @with_defaults
    def evaluate_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[list[Array], list[Array]]:
        one_more = _differentiated(tables[-1:], len(tables) - 1, primals[0].dtype)
        values = _derivatives(np.concatenate([tables, one_more]), *primals)
        return values[:-1], [slope * tangents[0] for slope in values[1:]]

    return evaluate(x)


def _differentiated(tables: np.ndarray, order: int, dtype: np.dtype) -> np.ndarray:
    """x P′(x) − (order + 1/2) P(x), where x is a piece's first edge plus the share of its width."""
    powers = np.arange(tables.shape[-2])[:, None]
    slopes = np.roll(powers * tables, -1, axis=-2)
    edges = _edges(dtype)
    return edges[:-1] / np.diff(edges) * slopes + (powers - order - 0.5) * tables


@partial(jax.jit, static_argnums=0)
def _evaluated(functions: tuple[int, ...], by_power: Sequence[EitherArray], x: Array) -> list[Array]:
    """`functions` is the shape of the tables before their last two axes. `by_power` has a flat array for each power."""
    inverse_root = lax.rsqrt(x)
    polynomials = _by_horner(functions, by_power, x)
    return [each * inverse_root ** (2 * order + 1) for order, each in enumerate(polynomials)]


def _by_horner(functions: tuple[int, ...], by_power: Sequence[EitherArray], x: Array) -> Array:
    pieces = len(by_power[0]) // math.prod(functions)
    integer = np.int32 if x.dtype == np.float32 else np.int64
    dropped = np.finfo(x.dtype).nmant - _PIECE_BITS
    first, end = _edges(x.dtype)[[0, -1]].astype(x.dtype).view(integer)

    bits = lax.clamp(first, lax.bitcast_convert_type(x, integer), end - 1)  # which puts a NaN in some piece too
    share = (bits & (2**dropped - 1)).astype(x.dtype) * 2.0**-dropped
    piece = ((bits - first) >> dropped).astype(np.int32)
    index = piece + pieces * np.arange(math.prod(functions), dtype=np.int32).reshape(functions)

    total, *lower = (take(row, index) for row in by_power[::-1])
    for coefficient in lower:
        total = total * share + coefficient
    return once(total)
