"""A while loop whose `vmap` does not make every member wait for the slowest."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mqjax._runtime.defaults import with_defaults

State = TypeVar("State")


def varying_like(tree: State, *sources: Any) -> State:
    """`tree`, marked as differing between devices wherever `sources` do. Loop carries need that under `shard_map`."""
    leaves = jax.tree.leaves(sources)
    varying = [leaf for leaf in leaves if jax.typeof(leaf).manual_axis_type.varying]
    never = sum(jnp.zeros_like(leaf, dtype=jnp.int32, shape=()) for leaf in varying)
    return jax.tree.map(lambda leaf: jnp.where(never, leaf, leaf), tree) if varying else tree


def select(keep: Array, new: State, old: State) -> State:
    """`new` where `keep`, else `old`. `keep` covers the leading axes of every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(keep.reshape(keep.shape + (1,) * (a.ndim - keep.ndim)), a, b), new, old)


def until_done(step: Callable[[Any, Any], Any], constants: Any, state: State, lanes: int) -> State:
    """Repeat `state = step(constants, state)` until `state.done`. `step` must close over no traced value.

    Under `vmap` on a CPU, `lanes` members advance together, and one that finishes hands its lane to the next in the
    queue. The cost is then the mean number of steps, not the largest, and the work stays in cache.
    """

    def plain(constants: Any, state: Any) -> Any:
        first = varying_like(state, constants, state)
        return lax.while_loop(lambda state: ~state.done, lambda state: step(constants, state), first)

    loop = jax.custom_batching.custom_vmap(plain)

    @loop.def_vmap
    @with_defaults
    def _(size: int, batched: Any, constants: Any, state: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda own: 0 if own else None, batched[0])
        state = jax.tree.map(lambda x, own: x if own else jnp.broadcast_to(x, (size, *x.shape)), state, batched[1])
        everything = jax.tree.map(lambda _: True, state)
        if size <= lanes or jax.default_backend() != "cpu":
            return jax.vmap(plain, (axes, 0))(constants, state), everything

        def advance(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            states, members, waiting = carry

            def take(leaf: Array) -> Array:
                return jnp.take(leaf, members, axis=0, mode="clip")

            own = jax.tree.map(lambda leaf, own: take(leaf) if own else leaf, constants, batched[0])
            old = jax.tree.map(take, states)
            new = jax.vmap(step, (axes, 0))(own, old)
            slots = jnp.where(old.done, size, members)
            states = jax.tree.map(lambda whole, part: whole.at[slots].set(part, mode="drop"), states, new)
            free = (old.done | new.done) & (members < size)
            queue = waiting + jnp.cumsum(free, dtype=jnp.int32)
            return states, jnp.where(free, queue - 1, members), queue[-1]

        first = varying_like((state, jnp.arange(lanes, dtype=jnp.int32), jnp.int32(lanes)), constants, state)
        return lax.while_loop(lambda carry: (carry[1] < size).any(), advance, first)[0], everything

    return loop(constants, state)
