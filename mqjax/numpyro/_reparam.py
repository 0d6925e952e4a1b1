"""Sampling a latent site as its level."""

from __future__ import annotations

from typing import final

import jax.numpy as jnp
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, Uniform
from numpyro.infer.reparam import Reparam

from mqjax.numpyro._distribution import QuantileDistribution


@final
class QuantileReparam(Reparam):
    """Sample a latent `QuantileDistribution` site as a uniform `{name}_base`, and make the site its quantile.

    The model then needs no root finding, except at truncation bounds, and a sampler sees none of the density's
    jumps, atoms or ends. Use it as `numpyro.handlers.reparam(model, config={"name": QuantileReparam()})`.

    >>> import numpyro
    >>> from mqjax.numpyro import QuantileDistribution, QuantileReparam
    >>> prior = QuantileDistribution(mq.MixtureQuantile(bases.Exponential(), 0.0, 1.0))
    >>> model = numpyro.handlers.reparam(lambda: numpyro.sample("rate", prior), {"rate": QuantileReparam()})
    >>> list(numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace())
    ['rate_base', 'rate']
    """

    def __call__(self, name: str, fn: Distribution, obs: ArrayLike | None) -> tuple[None, Array]:
        """The site's value, with no distribution, which tells numpyro that the site is now deterministic."""
        if obs is not None:
            raise ValueError(f"QuantileReparam is for latent sites, but {name!r} is observed; take it out of config.")
        base, shape, event_dim = self._unwrap(fn)
        if not isinstance(base, QuantileDistribution):
            raise TypeError(
                f"QuantileReparam needs a QuantileDistribution, but site {name!r} has a {type(base).__name__}; "
                "take it out of config."
            )
        uniform = self._wrap(Uniform(0.0, 1.0), shape, event_dim)
        level = jnp.asarray(numpyro.sample(f"{name}_base", uniform))
        limits = jnp.finfo(level.dtype)
        return None, base.icdf(jnp.clip(level, limits.tiny, 1 - limits.epsneg))  # a draw of exactly 0 would be −inf
