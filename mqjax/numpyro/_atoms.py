"""Keeping samplers that follow a density away from a distribution with an atom.

At an atom `log_prob` is a mass, and elsewhere a density. NUTS or a guide would take it all for a density, never land
on the atom, and say nothing. Two things that they do to a latent site, and never to an observed one, are refused:

- They ask for a bijection onto its support.
- They differentiate `log_prob` in the value. This also finds a distribution that is inside another, or is traced.
"""

from __future__ import annotations

from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpyro.distributions import biject_to, constraints

from mqjax._distribution.formulas import checked_form
from mqjax._distribution.mapped import is_in_steps
from mqjax._distribution.member import Member
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._distribution.polygon.column import Polygon
from mqjax._runtime import batching
from mqjax._runtime.defaults import compiled, with_defaults
from mqjax._runtime.pytree import is_traced
from mqjax.bases._basis import spans

_REFUSAL = (
    "This QuantileDistribution has an atom, which NUTS and guides would never visit, so their draws would be wrong. "
    "Sample its level instead: numpyro.handlers.reparam(model, config={'name': QuantileReparam()}). If the site is "
    "observed, pass the data as they are, and shift or scale the MixtureQuantile in their place."
)


def _refuse(constraint: constraints.Constraint) -> NoReturn:
    raise ValueError(_REFUSAL)


def _with_atoms(kind: type, is_discrete: bool) -> type:
    """A subclass of a constraint that has no bijection."""
    marked = type(kind.__name__ + ("InSteps" if is_discrete else "WithAtoms"), (kind,), {"is_discrete": is_discrete})
    biject_to.register(marked, _refuse)
    return marked


_KINDS = (type(constraints.real), constraints.interval, constraints.greater_than_eq, constraints.less_than_eq)
_MARKED = {(kind, is_discrete): _with_atoms(kind, is_discrete) for kind in _KINDS for is_discrete in (False, True)}


def guarded(
    values: constraints.Constraint, dist: MixtureQuantile, low: Array | None, high: Array | None
) -> constraints.Constraint:
    """`values`, marked if the distribution is rounded, or is seen to have an atom between the bounds."""
    is_discrete = is_in_steps(dist.basis)
    if not is_discrete and (is_traced((dist, low, high)) or not _has_atom(dist, low, high)):
        return values
    marked: constraints.Constraint = object.__new__(_MARKED[type(values), is_discrete])
    vars(marked).update(vars(values))
    return marked


def held_still(x: Array, dist: MixtureQuantile, low: Array | None, high: Array | None) -> Array:
    """x, whose derivative is refused if there is an atom. For traced parameters that waits until the program runs."""
    if not is_traced(x):
        return x
    has_atom = _has_atom(dist, low, high)
    if isinstance(has_atom, bool):
        return _never_moved(x) if has_atom else x
    return _moved_unless(has_atom, x)


@jax.custom_jvp
def _never_moved(x: Array) -> Array:
    return x


@_never_moved.defjvp
def _never_moved_jvp(primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise ValueError(_REFUSAL)


@jax.custom_jvp
def _moved_unless(has_atom: Array, x: Array) -> Array:
    return x


@partial(_moved_unless.defjvp, symbolic_zeros=True)
@with_defaults
def _moved_unless_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    has_atom, x = primals
    if not isinstance(tangents[1], SymbolicZero):
        if is_traced(has_atom):  # under `vmap` both branches run, so the callback looks again
            lax.cond(has_atom, lambda: jax.debug.callback(_refuse_if, has_atom), lambda: None)
        else:
            _refuse_if(has_atom)
    return x, tangents[1]


def _refuse_if(has_atom: Array) -> None:
    if has_atom:
        raise ValueError(_REFUSAL)


def _has_atom(dist: MixtureQuantile, low: Array | None, high: Array | None) -> Array | bool:
    """Whether any member has one between the bounds. It is an array only if that depends on traced parameters."""
    if _always_rises(dist):
        return False
    arguments = dist._member(), -np.inf if low is None else low, np.inf if high is None else high
    if is_traced(arguments):
        return _finds_atom(*lax.stop_gradient(arguments))
    with jax.ensure_compile_time_eval():
        return bool(_finds_atom(*arguments))


def _always_rises(dist: MixtureQuantile) -> bool:
    """Whether every member is seen to have no atom, with nothing compiled."""
    if all(part._always_rises or (isinstance(part, Polygon) and part.atoms is None) for part in dist.basis._parts):
        return is_traced(dist.weights) or not np.any(np.asarray(dist.weights).sum(-1) == 0)
    if is_traced(dist.weights):
        return False
    weights = np.asarray(dist.weights)
    rising = [weights[..., span].sum(-1) for part, span in spans(dist.basis) if part._always_rises]
    return bool(rising) and not np.any(sum(rising) == 0)


@compiled()
def _finds_atom(members: Member, low: Array, high: Array) -> Array:
    def of_one(arguments: tuple[Member, Array, Array]) -> Array:
        member, low, high = arguments
        form, valid = checked_form(member)
        values, masses = form.atoms()
        return valid & ((masses > 0) & (values >= low) & (values <= high)).any()

    members = members.whole(np.broadcast_shapes(low.shape, high.shape))
    batch = members.loc.shape
    return batching.map_members(
        of_one, (members, jnp.broadcast_to(low, batch), jnp.broadcast_to(high, batch)), batch
    ).any()
