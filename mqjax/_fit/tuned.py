"""What the tuned paths share: when they apply, and how their answers become a `Fit`.

They take a shared design, no constraint, and penalties known before tracing. All that doesn't depend on the data is
prepared on the host, so the compiled program is little more than the solver. For data in main memory it has a fixed
size, and runs block by block on every core, in float64.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._distribution.mixture import MixtureQuantile
from mqjax._fit.regression import Response
from mqjax._fit.result import Fit, Record
from mqjax._fit.settings import Settings, neighbour_differences
from mqjax._fit.summaries import in_precision
from mqjax._fit.targets import Spread
from mqjax._runtime import batching
from mqjax._runtime.defaults import compiled
from mqjax._solvers import tableau
from mqjax._solvers.status import Status
from mqjax.bases._basis import Basis

_MAX_SMOOTHNESS = 1e6  # beyond it a Gram matrix loses the data beside the penalty


class Penalties(NamedTuple):
    """As plain numbers, so that what is prepared from them can be cached."""

    smoothness: float
    l1: tuple[float, ...] | None
    l2: tuple[float, ...] | None

    def rows(self, basis: Basis) -> np.ndarray:
        """The matrix M for which the quadratic penalties are ‖Mθ‖²."""
        ridge = np.diag(np.sqrt(np.zeros(len(basis)) if self.l2 is None else self.l2))
        return np.concatenate([self.smoothness**0.5 * neighbour_differences(basis), ridge])


class Outcome(NamedTuple):
    loc: Any
    weights: Any
    status: Any
    objective: Any
    optimality: Any


def penalties_if_plain(basis: Basis, settings: Settings) -> Penalties | None:
    """None if the settings need the general solver."""
    solver, given = settings.solver, ((settings.smoothness, 0), (settings.l1, 1), (settings.l2, 1))
    if (
        settings.constraints
        or not (settings.max_terms is solver.tolerance is solver.max_steps is None)
        or solver.backend != "admm"
        or len(basis) > tableau.MAX_COLUMNS
        or any(each is not None and (isinstance(each, jax.core.Tracer) or each.ndim != rank) for each, rank in given)
    ):
        return None
    smoothness = 0.0 if settings.smoothness is None else float(settings.smoothness)
    by_column = (None if each is None else tuple(each.tolist()) for each in (settings.l1, settings.l2))
    return Penalties(smoothness, *by_column) if smoothness <= _MAX_SMOOTHNESS else None


def outcome_of(response: Response, spread: Spread, means: Any, solved: tuple[Any, ...], dtype: Any, xp: Any) -> Outcome:
    theta, misfit, optimality, ok = solved
    loc = spread.centre + spread.scale * (response.mean - (means * theta).sum(-1))
    weights, largest = spread.scale[..., None] * theta, np.finfo(dtype).max
    finite = xp.maximum(xp.abs(loc), weights.max(-1)) <= largest
    status = xp.where(ok, ~finite * Status.NON_FINITE.value, Status.STEP_LIMIT.value)
    status = xp.where(spread.status == 0, status, spread.status).astype(np.int32)
    answered = finite & (spread.status == 0)
    loc, objective, optimality = (
        xp.where(answered, x, np.nan) for x in (loc, misfit + response.unexplained, optimality)
    )
    return Outcome(loc, xp.where(answered[..., None], weights, np.nan), status, objective, optimality)


def assemble(basis: Basis, settings: Settings, outcome: Outcome, spread: Spread, binding: Any, length: int) -> Fit:
    record = Record(settings=settings, spread=spread, binding=binding, length=length, counts=None, pilot=None)
    dist = MixtureQuantile._unchecked(basis=basis, loc=outcome.loc, weights=outcome.weights)
    return Fit(
        dist=dist, status=outcome.status, objective=outcome.objective, optimality=outcome.optimality, _record=record
    )


@compiled()
def _to_device(arrays: Any) -> Any:
    """Several times faster than `jax.device_put`, for small arrays."""
    return jax.tree.map(jnp.copy, arrays)


def place(basis: Basis, settings: Settings, outcome: Outcome, spread: Spread, like: Any) -> Fit:
    """From flat arrays on the host to the fit of the samples `like`."""
    batch = like.shape[:-1]
    penalties = {name: each for name in ("smoothness", "l1", "l2") if (each := getattr(settings, name)) is not None}
    repeated = {name: np.full(batch + each.shape, each) for name, each in penalties.items()}
    arrays = (*batching.unflatten(in_precision((outcome, spread), like.dtype), batch), np.zeros(batch, bool), repeated)
    outcome, spread, binding, repeated = _to_device(arrays)
    return assemble(basis, settings._replace(**repeated), outcome, spread, binding, like.shape[-1])
