"""Sampling a latent site as the normal score of its level."""

from __future__ import annotations

from typing import final

import jax.numpy as jnp
import numpyro
from jax import Array, lax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, ExpandedDistribution, Independent, Normal, TransformedDistribution
from numpyro.distributions.transforms import Transform
from numpyro.infer.reparam import Reparam

from mqjax._numerics.level import Level
from mqjax._numerics.normal import logit_of_score
from mqjax.numpyro._distribution import QuantileDistribution

_LEVEL_ULPS = 8  # by which a stored level may differ from the one that its score gives here


@final
class QuantileReparam(Reparam):
    """Sample a latent `QuantileDistribution` site as a standard normal `{name}_score`, and make the site its quantile.

    The model then needs no root finding, except at truncation bounds, and a sampler sees none of the density's
    jumps, atoms or ends. A score reaches equally far into both tails, where a level would round to 1. The level is
    recorded as `{name}_base`. The distribution may be inside a `TransformedDistribution`.

    Use it as `numpyro.handlers.reparam(model, config={"name": QuantileReparam()})`.

    >>> import numpyro
    >>> from mqjax.numpyro import QuantileDistribution, QuantileReparam
    >>> prior = QuantileDistribution(mq.MixtureQuantile(bases.Exponential(), 0.0, 1.0))
    >>> model = numpyro.handlers.reparam(lambda: numpyro.sample("rate", prior), {"rate": QuantileReparam()})
    >>> list(numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace())
    ['rate_score', 'rate_base', 'rate']
    """

    def __call__(self, name: str, fn: Distribution, obs: ArrayLike | None) -> tuple[None, Array]:
        """The site's value, with no distribution, which tells numpyro that the site is now deterministic."""
        if obs is not None:
            raise ValueError(f"QuantileReparam is for latent sites, but {name!r} is observed; take it out of config.")
        base, transforms = _unwrapped(fn)
        if not isinstance(base, QuantileDistribution):
            raise TypeError(
                f"QuantileReparam needs a QuantileDistribution, but site {name!r} has a {type(base).__name__}; "
                "take it out of config."
            )
        shape = fn.shape()
        for transform in reversed(transforms):
            shape = transform.inverse_shape(shape)
        scores = Normal(0.0, 1.0).expand(shape).to_event(len(shape) - len(fn.batch_shape))
        value = base._at_logit(_recorded(name, logit_of_score(jnp.asarray(numpyro.sample(f"{name}_score", scores)))))
        for transform in transforms:
            value = transform(value)
        return None, value


def _unwrapped(fn: Distribution) -> tuple[Distribution, list[Transform]]:
    """The innermost distribution, and the transforms that its draws pass through, in order."""
    transforms: list[Transform] = []
    while isinstance(fn, Independent | ExpandedDistribution | TransformedDistribution):
        if isinstance(fn, TransformedDistribution):
            transforms = [*fn.transforms, *transforms]
        fn = fn.base_dist
    return fn, transforms


def _recorded(name: str, logit: Array) -> Array:
    """The logit, once its level is recorded. A level that a handler substitutes for that record takes its place."""
    own = Level.from_logit(logit).p
    level = numpyro.deterministic(f"{name}_base", own)
    if level is own:
        return logit
    level = jnp.asarray(level, own.dtype)
    limits = jnp.finfo(own.dtype)
    is_own = lax.stop_gradient(jnp.abs(level - own) <= _LEVEL_ULPS * limits.eps * own)
    level = jnp.clip(level, limits.tiny, 1 - limits.epsneg)  # exactly 0 would give −inf
    return jnp.where(is_own, logit, jnp.log(level) - jnp.log1p(-level))
