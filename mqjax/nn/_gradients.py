"""Refusing the gradient of a loss that jumps as the parameters move. It would miss the jumps, and train to a wrong end.

The loss's value is right, so it may still be reported, even from inside a function that is differentiated.
"""

from __future__ import annotations

from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from mqjax._distribution.mapped import Mapped, is_in_steps
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._distribution.polygon.column import Polygon
from mqjax._refine.objective import density_jumps
from mqjax._runtime.pytree import is_traced
from mqjax.bases._basis import Basis
from mqjax.bases._reflected import unreflected
from mqjax.bases._tails import TailColumns


def unless_density_jumps(loss: Array, dist: MixtureQuantile) -> Array:
    part = _part_that_jumps(dist.basis) if is_traced(dist) and not is_in_steps(dist.basis) else None
    if part is None:
        return loss
    return _without_gradient(
        f"The density jumps within {part.names[0]}, and the gradient of nll_loss would miss that. Train it with "
        "crps_loss, or use columns whose density is continuous. A head that starts from autofit has such a density, "
        "unless it is given center or scale.",
        loss,
        dist,
    )


def unless_rounded(loss: Array, dist: MixtureQuantile) -> Array:
    if not (is_traced(dist) and is_in_steps(dist.basis)):
        return loss
    return _without_gradient(
        "The quantiles of counts move in steps, so this loss has no gradient. Train with crps_loss or nll_loss.",
        loss,
        dist,
    )


def _part_that_jumps(basis: Basis) -> Basis | None:
    for part in basis._parts:
        column, _ = unreflected(part)
        if isinstance(column, Mapped):
            found = _part_that_jumps(column.inner)
        elif isinstance(column, TailColumns) and len(basis) == 1:  # alone, it is a hurdle: an atom and then its base
            found = _part_that_jumps(column.base)
        else:
            one_member = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[-1:], leaf.dtype), column)
            found = column if not isinstance(column, Polygon) and density_jumps(one_member) else None
        if found is not None:
            return found
    return None


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _without_gradient(reason: str, loss: Array, dist: MixtureQuantile) -> Array:
    """It takes `dist` so that it is reached even if the loss seems not to depend on it."""
    return loss


def _refuse(reason: str, saved: None, change: Array) -> NoReturn:
    raise ValueError(reason)


_without_gradient.defvjp(lambda reason, loss, dist: (loss, None), _refuse)
