"""The best subset of at most k candidate columns, for any loss, penalty and constraint.

The last two columns of a subset are searched exhaustively, without solving for each pair. Two things rule pairs out:

- under squared loss, a closed-form lower bound from a block of the Gram matrix;
- under any loss, the duals of a subset already solved. No subset can beat it unless it holds a column whose
  gradient there is negative.

Earlier columns are chosen by depth-first branch and bound, with the fit on all remaining columns as the bound.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mqjax._numerics import linalg
from mqjax._numerics.elementary import matmul
from mqjax._runtime.loops import varying_like
from mqjax._solvers import working_set
from mqjax._solvers.losses import Loss, is_squared
from mqjax._solvers.options import Solver
from mqjax._solvers.problem import Problem, by_precision, positive_or_one
from mqjax._solvers.status import Status

_BLOCK = 256  # first columns whose pairs are screened together
_TRIALS = 16  # subsets solved together
_MEMORY = 512  # certificates kept for later blocks


class Best(NamedTuple):
    subset: Array  # padded with `problem.size`, which stands for no column
    objective: Array
    proven: Array

    def offer(self, subset: Array, objective: Array, sound: Array) -> Best:
        better = objective < self.objective
        return Best(jnp.where(better, subset, self.subset), jnp.minimum(objective, self.objective), self.proven & sound)

    def beaten_by(self, bound: Array) -> Array:
        return bound < self.objective * (1 - by_precision(bound.dtype, 1e-10, 1e-5))


class _Screen(NamedTuple):
    best: Best
    certificates: Array  # (memory, columns + 1): 1 where a column is no help to a solved subset
    alive: Array  # (block, columns + 1)


def _judge(problem: Problem, loss: Loss, x: Array, status: Array) -> tuple[Array, Array]:
    """A solution's objective, and whether it can be relied on."""
    objective = jnp.where(status == Status.OK, problem.objective(loss, x), jnp.inf)
    return objective, (status == Status.OK) | (status == Status.INFEASIBLE)


def _pair_bounds(problem: Problem, held: Array) -> Callable[[Array], Array]:
    """Least squares on the `held` columns, freed of signs and constraints, and on each pair of further ones."""
    root, dtype = jnp.sqrt(problem.weights), problem.dtype
    matrix = jnp.concatenate([root[:, None] * problem.matrix, jnp.sqrt(problem.smoothness) * problem.penalty])
    matrix = jnp.pad(matrix, ((0, 0), (0, 1)))
    target = jnp.concatenate([root * problem.target, jnp.zeros(len(problem.penalty), dtype)])
    slack = 64 * jnp.finfo(dtype).eps * (target**2).sum()
    if len(held):
        q, _ = linalg.qr(matrix[:, held])
        matrix, target = (array - matmul(q, matmul(q.T, array)) for array in (matrix, target))
    norms = positive_or_one(jnp.sqrt((matrix**2).sum(0) + jnp.append(problem.ridge, 0)))
    matrix, total = matrix / norms, (target**2).sum() - slack
    moment = matmul(target, matrix) - (0 if problem.linear is None else jnp.append(problem.linear, 0) / (2 * norms))

    def bounds(firsts: Array) -> Array:
        cosine, own = matmul(matrix[:, firsts].T, matrix), moment[firsts, None]
        first, second = own - cosine * moment, moment - cosine * own
        sine = jnp.maximum(1 - cosine**2, jnp.finfo(dtype).eps)
        single = jnp.maximum(jnp.maximum(own, moment), 0) ** 2
        return total - jnp.where((first > 0) & (second > 0), own**2 + second**2 / sine, single)

    return bounds


def _complete(
    problem: Problem, loss: Loss, options: Solver, held: Array, candidates: Array, pairs: bool, best: Best
) -> Best:
    """Try every way to add one candidate, or a pair, to the `held` columns, whose last entries are the subset's."""
    none, dtype, terms = problem.size, problem.dtype, len(best.subset)
    block = min(_BLOCK, none) if pairs else 1
    index, candidates = jnp.arange(none + 1, dtype=jnp.int32), jnp.append(candidates, True)
    bounds = _pair_bounds(problem, held)
    tight = is_squared(loss) and not len(problem.bounds) and len(held) < terms

    def trial(added: Array) -> tuple[Array, Array, Array, Array]:
        columns = jnp.concatenate([held, added])
        part = problem.take(columns)
        solution = working_set.solve_dense(part, loss, options, jnp.zeros(len(columns), dtype))
        objective, sound = _judge(part, loss, solution.x, solution.status)
        gradient = problem.relative_gradient(solution.spread(columns, none))
        no_help = jnp.append(gradient >= -by_precision(dtype, 1e-9, 1e-6), True).at[columns].set(True) & sound
        return columns[-terms:], objective, sound, no_help.astype(jnp.float32)

    def survivors(firsts: Array, certificates: Array) -> Array:
        return matmul(certificates[:, firsts].T, certificates) == 0

    def screen(start: Array, carry: tuple[Best, Array]) -> tuple[Best, Array]:
        firsts = jnp.minimum(start * block + index[:block], none) if pairs else index[-1:]
        bound = bounds(firsts)

        def hopeful(best: Best, alive: Array) -> Array:
            return alive & best.beaten_by(bound) if is_squared(loss) else alive

        def advance(state: _Screen) -> _Screen:
            # The most promising pair, and others spread evenly over the survivors so that their certificates differ.
            rows = jnp.cumsum(state.alive.sum(1, dtype=jnp.int32))
            wanted = (rows[-1] * ((np.arange(_TRIALS, dtype=np.float32) + 0.5) / _TRIALS)).astype(jnp.int32)
            row = (rows <= wanted[:, None]).sum(1)
            later = jnp.cumsum(state.alive[row, ::-1], axis=1, dtype=jnp.int32)
            column = none - (later < (rows[row] - wanted)[:, None]).sum(1)
            promising = jnp.divmod(jnp.argmin(jnp.where(state.alive, bound, jnp.inf)), none + 1)
            row, column = row.at[0].set(promising[0]), column.at[0].set(promising[1])
            added = jnp.stack([firsts[row], index[column]], axis=1)[:, 0 if pairs else 1 :]
            subsets, objectives, sound, new = jax.vmap(trial)(added)
            winner = objectives.argmin()
            best = state.best.offer(subsets[winner], objectives[winner], sound.all())
            alive = hopeful(best, state.alive & survivors(firsts, new)).at[row, column].set(False)
            return _Screen(best, jnp.concatenate([new, state.certificates])[: len(state.certificates)], alive)

        best, certificates = carry
        alive = candidates[firsts, None] & candidates & ((index > firsts[:, None]) | (not pairs))
        first = _Screen(best, certificates, hopeful(best, alive & survivors(firsts, certificates)))
        return lax.while_loop(lambda state: state.alive.any(), advance, varying_like(first, problem))[:2]

    blocks = -(-none // block) if pairs else 1
    certificates = jnp.zeros((0 if tight or blocks == 1 else _MEMORY, none + 1), jnp.float32)
    return lax.fori_loop(0, blocks, screen, varying_like((best, certificates), problem))[0]


class _Node(NamedTuple):
    best: Best
    chosen: Array  # the columns branched in, one for each depth
    depth: Array
    banned: Array  # for each column, the depth at which it was branched out, or −1
    start: Array
    nodes: Array
    done: Array


def search(
    problem: Problem, loss: Loss, options: Solver, counted: np.ndarray, terms: int, working_size: int
) -> tuple[Array, Array]:
    """The columns to fit on (those not `counted`, then the best `terms` of the rest), and whether that is proven."""
    none, dtype = problem.size, problem.dtype
    uncounted = jnp.asarray(np.flatnonzero(~counted), jnp.int32)
    nothing = jnp.full(terms, none, jnp.int32)
    best = Best(nothing, jnp.asarray(jnp.inf, dtype), jnp.ones((), bool))
    complete = partial(_complete, problem, loss, options)
    if terms in (1, 2):
        best = complete(uncounted, problem.allowed & counted, terms == 2, best)
    elif terms > 2:
        work = none**2 * (1 if is_squared(loss) else 50)
        budget = options.max_nodes or int(np.clip(2e8 / work, 20, 2000))
        norms = problem.column_norms()

        def visit(node: _Node) -> _Node:
            relaxed = problem._replace(allowed=problem.allowed & (node.banned < 0))
            start = jnp.where(relaxed.allowed, node.start, 0)
            _, solution = working_set.solve(relaxed, loss, options, working_size, start)
            bound, sound = _judge(problem, loss, solution.x, solution.status)
            size = jnp.where(counted & (solution.x > 0), solution.x * positive_or_one(norms), 0)
            fits = sound & ((size > 0).sum() <= terms)
            largest, subset = lax.top_k(size, terms)
            best = node.best.offer(jnp.where(largest > 0, subset, none), jnp.where(fits, bound, jnp.inf), sound)

            promising = ~fits & best.beaten_by(bound)
            leaf = node.depth == terms - 2
            others = (relaxed.allowed & counted).at[node.chosen].set(False, mode="drop")
            held = jnp.concatenate([uncounted, node.chosen])
            best = lax.cond(
                promising & leaf, lambda: complete(held, others & promising & leaf, True, best), lambda: best
            )

            descend, above = promising & ~leaf, jnp.maximum(node.depth - 1, 0)
            deeper = node.chosen.at[node.depth].set(jnp.where(others, size, -1).argmax().astype(jnp.int32), mode="drop")
            released = jnp.where(node.banned >= node.depth, -1, node.banned).at[node.chosen[above]].set(above)
            exhausted = ~descend & (node.depth == 0)
            stopped = ~exhausted & (
                node.nodes + 1 >= jnp.where(descend & jnp.isinf(best.objective), budget + terms, budget)
            )
            return _Node(
                best._replace(proven=best.proven & ~stopped),
                jnp.where(descend, deeper, node.chosen.at[above].set(none)),
                jnp.where(descend, node.depth + 1, above),
                jnp.where(descend, node.banned, released),
                jnp.where(sound, solution.x, 0),
                node.nodes + 1,
                exhausted | stopped,
            )

        zero = jnp.zeros((), jnp.int32)
        root = _Node(best, nothing[2:], zero, jnp.full(none, -1, jnp.int32), jnp.zeros(none, dtype), zero, zero > 0)
        best = lax.while_loop(lambda node: ~node.done, visit, varying_like(root, problem)).best
    return jnp.concatenate([uncounted, best.subset]), best.proven
