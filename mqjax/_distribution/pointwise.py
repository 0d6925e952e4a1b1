"""Functions of a level or of a value, for one member and a vector of valid arguments."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mqjax._distribution import moments
from mqjax._distribution.forms.form import ColumnWithForm, Form
from mqjax._distribution.forms.found import Found
from mqjax._distribution.forms.general import General, moving_logit
from mqjax._distribution.member import Member
from mqjax._numerics import elementary
from mqjax._numerics.level import Level
from mqjax._numerics.position import Position
from mqjax._numerics.roots import find_root, implicit_root
from mqjax._runtime.defaults import with_defaults
from mqjax._runtime.fusion import once
from mqjax._runtime.types import Shape
from mqjax.bases._basis import Basis
from mqjax.bases._reflected import unreflected

_FARTHEST_EXPECTILE = 1500.0  # no expectile's logit is beyond twice that of the smallest float


def quantile(member: Member, level: Level) -> Array:
    return member.loc + member.offset(level)


def quantile_at_logit(form: Form, logit: Array) -> Array:
    return quantile(form.member, Level.from_logit(logit))


def quantile_density(member: Member, level: Level) -> Array:
    return elementary.exp(member.log_slope(level))


def upper_cvar(member: Member, level: Level) -> Array:
    return _cvar(member, level, upper=True)


def lower_cvar(member: Member, level: Level) -> Array:
    return _cvar(member, level, upper=False)


def _cvar(member: Member, level: Level, upper: bool) -> Array:
    """The mean of Q beyond each level. That of an empty tail is the end of the support."""
    outward = level if upper else level.reflect()
    empty = outward.is_one
    whole = outward.is_zero
    level = level.where(~empty & ~whole)

    def integral(part: Basis) -> Array:
        beyond = part._integral(level.at(None), 1, upper)
        mean = part._closed_mean(member.dtype)
        if mean is None:  # for the whole range the level is now the median, and the other half is added
            mean = beyond + part._integral(Level.from_logit(jnp.zeros((1, 1), member.dtype)), 1, not upper)
        return jnp.where(whole, mean, beyond)

    mass = level.q if upper else level.p
    average = elementary.divide(member.combine(integral), jnp.where(whole, 1, mass))

    lower_diverges, upper_diverges = member.diverges(1)
    reaches_lower = whole | (not upper)
    reaches_upper = whole | upper
    average = moments.unless_divergent(average, lower_diverges & reaches_lower, upper_diverges & reaches_upper)
    first, last = member.end_offsets()
    return member.loc + jnp.where(empty, last if upper else first, average)


def _tilted_mean(member: Member, tau: Level, level: Level) -> Array:
    """The mean offset, with weight τ above the level and 1 − τ below it."""
    total = tau.p * member.integral(level, 1, upper=True) + tau.q * member.integral(level, 1, upper=False)
    return elementary.divide(total, tau.p * level.q + tau.q * level.p)


def _expectile_residual(logit: Array, parameters: tuple[Member, Level]) -> Array:
    member, tau = parameters
    level = Level.from_logit(logit)
    return member.inner_offset(level) - _tilted_mean(member, tau, level)


def expectile(member: Member, tau: Level) -> Array:
    """The expectile is the value that equals the mean tilted at its own level."""
    lower, upper = member.diverges(1)
    finite = member._replace(weights=jnp.where(lower | upper, 0, member.weights))
    inner_tau = tau.where(~tau.is_zero & ~tau.is_one)
    parameters = (finite, inner_tau)
    start = inner_tau.logit / 2  # exact for the uniform distribution
    root = find_root(_expectile_residual, parameters, start, -_FARTHEST_EXPECTILE, _FARTHEST_EXPECTILE)
    level = Level.from_logit(implicit_root(_expectile_residual, parameters, root))
    offset = _tilted_mean(finite, inner_tau, level)
    offset = moments.unless_divergent(offset, lower, upper)
    first, last = member.end_offsets()
    return member.loc + jnp.where(tau.is_zero, first, jnp.where(tau.is_one, last, offset))


def position(form: Form, x: Array) -> Position:
    """All that the CDF, the density and their kin are read from."""
    return form.locate(x)


def crps(form: Form, x: Array) -> Array:
    """It is finite for tail indices under 2."""
    member = form.member
    lower, upper = member.diverges(0.5)
    score = _closed_crps(member, elementary.finite_or_zero(x))
    if score is None:
        score = _crps_from_columns(form, x)
    return jnp.where(lower | upper | ~jnp.isfinite(x), jnp.inf, score)


def _closed_crps(member: Member, x: Array) -> Array | None:
    """For one column that has its own. The score scales with the distribution, and a reflection leaves it alone."""
    column, sign = unreflected(member.basis)
    if not isinstance(column, ColumnWithForm):
        return None
    has_weight = member.weights[0] > 0
    weight = jnp.where(has_weight, member.weights[0], 1)
    score = column.closed_crps(sign * elementary.divide(x - member.loc, weight))
    return None if score is None else jnp.where(has_weight, weight * score, jnp.abs(x - member.loc))


def _crps_from_columns(form: Form, x: Array) -> Array:
    is_finite = jnp.isfinite(x)  # an infinite x lies at an end, where a column's terms may be infinite too
    finite = elementary.finite_or_zero(x)
    if isinstance(form, General):
        found = form.find(x)
        return _crps_at_root(form.member, finite, found._replace(logit=jnp.where(is_finite, found.logit, 0)))
    # A table's jumps, and those of a rounded law, move with the parameters. A level that is at one must move with it.
    logit = jnp.where(is_finite, form.locate(x).logit, 0)
    return _crps_at(form.member, finite, jnp.zeros_like(x, jnp.int32), logit)


def _crps_at(member: Member, x: Array, piece: Array, logit: Array) -> Array:
    """(2u − 1)(x − loc) + 2 (∫ᵤ¹ (1 − p) Q − ∫₀ᵘ p Q), which is the CRPS at the level u = F(x)."""
    level = Level.from_logit(logit)
    member = member.on_pieces(piece)
    # Each part gets a loop of its own. Fused into one, they would be slow.
    terms = member.combine(lambda part: once(part._crps_term(level.at(None))))
    return (level.p - level.q) * (x - member.loc) + 2 * terms


@jax.custom_jvp
def _crps_at_root(member: Member, x: Array, found: Found) -> Array:
    return _crps_at(member, x, found.piece, found.logit)


@_crps_at_root.defjvp
@with_defaults
def _crps_jvp(primals: tuple[Member, Array, Found], tangents: tuple[Member, Array, Found]) -> tuple[Array, Array]:
    """The formula is stationary at u = F(x), so u is held still. It moves only in a second derivative."""
    member, x, found = primals
    logit = moving_logit(member, found, x)
    return jax.jvp(lambda member, x: _crps_at(member, x, found.piece, logit), (member, x), tangents[:2])


def uniform_pair(key: Array, shape: Shape, dtype: DTypeLike) -> tuple[Array, Array]:
    """Uniform draws as (p, 1 − p). The smaller has 64 random bits, so both tails reach 2⁻⁶⁶, and it is never 0."""
    return pair_from_bits(jax.random.bits(key, (3, *shape), jnp.uint32), dtype)


def pair_from_bits(bits: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """From three 32-bit words, on axis 0: two give a distance from an end, under 1/2, and the third picks the end."""
    coarse = bits[0].astype(dtype)
    fine = (bits[1].astype(dtype) + 0.5) * 2.0**-32
    small = (coarse + fine) * 2.0**-33
    lower = bits[2] % 2 == 0
    return jnp.where(lower, small, 1 - small), jnp.where(lower, 1 - small, small)


def draw(member: Member, level: Level) -> Array:
    """Q at a random level, kept finite even where a heavy tail overflows."""
    largest = jnp.finfo(member.dtype).max
    return jnp.clip(member.loc + member.inner_offset(level), -largest, largest)
