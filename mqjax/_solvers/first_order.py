"""Rough answers to min ‖factor @ x − target‖² + linear · x over x ≥ 0, to start the active-set method near its end.

Columns and target have unit length. None of these methods converges on collinear designs; they only have to guess
which columns are in use.
"""

from __future__ import annotations

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._numerics import linalg
from mqjax._numerics.elementary import finite_or_zero, matmul
from mqjax._runtime.loops import varying_like

# A falling step parameter resolves ever weaker directions. On the reference workload this schedule leaves 2.5
# active-set steps a series, where as many steps at the best constant one leave 3.8.
_RHOS = np.array([1e-2, 1e-3, 1e-4, 1e-5])
_STEPS_PER_RHO = 16
_RELAXATION = 1.8
_JAXOPT_STEPS = 500


def rough_solution(
    backend: str, factor: Array, target: Array, linear: Array | None, allowed: Array, signed: Array
) -> Array:
    gram, moment = matmul(factor.T, factor), matmul(target, factor)
    moment = moment if linear is None else moment - linear / 2
    lower, upper = jnp.where(signed, -jnp.inf, 0).astype(gram.dtype), jnp.where(allowed, jnp.inf, 0).astype(gram.dtype)
    x = _admm(gram, moment, lower, upper) if backend == "admm" else _jaxopt(backend, gram, moment, lower, upper)
    return jnp.clip(finite_or_zero(x), lower, upper)


def _admm(gram: Array, moment: Array, lower: Array, upper: Array) -> Array:
    """ADMM as in OSQP. When a batch shares its design, each step is one matrix product."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)

    def stage(point: Array, rho: Array) -> tuple[Array, None]:
        inverse = linalg.solve_factored(linalg.cholesky(gram + rho * identity), identity)
        pull = _RELAXATION * matmul(moment, inverse)

        # `point` is the primal iterate plus the scaled dual one, which its projection separates again.
        def step(_: Any, point: Array) -> Array:
            x = jnp.clip(point, lower, upper)
            return point + pull + _RELAXATION * (rho * matmul(2 * x - point, inverse) - x)

        point = lax.fori_loop(0, _STEPS_PER_RHO, step, point)
        x = jnp.clip(point, lower, upper)
        return x + (point - x) * float(_RHOS[0] / _RHOS[1]), None

    return lax.scan(stage, varying_like(jnp.zeros_like(moment), gram, upper), jnp.asarray(_RHOS, gram.dtype))[0]


def _jaxopt(backend: str, gram: Array, moment: Array, lower: Array, upper: Array) -> Array:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt announces on import that it is unmaintained
            import jaxopt
    except ImportError as error:
        raise ImportError(f"The back end {backend!r} needs jaxopt: pip install 'mqjax[jaxopt]'.") from error
    if backend == "jaxopt.BoxOSQP":
        solver = jaxopt.BoxOSQP(
            matvec_A=lambda _, x: x, maxiter=_JAXOPT_STEPS, tol=1e-6, implicit_diff=False, unroll=False
        )
        return solver.run(params_obj=(gram, -moment), params_eq=None, params_ineq=(lower, upper)).params.primal[1]
    solver = jaxopt.ProjectedGradient(
        lambda x: matmul(x, matmul(gram, x) / 2 - moment),
        jaxopt.projection.projection_box,
        stepsize=1 / len(gram),  # the trace bounds the largest eigenvalue
        maxiter=_JAXOPT_STEPS,
        tol=1e-6,
        implicit_diff=False,
        unroll=False,
    )
    return solver.run(jnp.zeros_like(moment), hyperparams_proj=(lower, upper)).params
