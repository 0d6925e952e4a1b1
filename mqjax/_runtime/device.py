"""The one choice between code laid out for a CPU and code laid out for an accelerator.

A CPU gets host calls, small blocks that stay in cache, and kernels in float64. An accelerator gets few, wide steps in
the working precision. Either is right on any device, so the choice decides only the speed.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax

from mqjax._runtime.types import Tree

T = TypeVar("T")

# What `following` or `forced` has decided, or None. It is part of the key of every compiled program.
_decision = jax.make_user_context(None)


def is_cpu(data: Tree = None) -> bool:
    """Whether work on these arrays runs on a CPU.

    As in JAX itself, an array that is committed to a device decides. Otherwise `jax.default_device` does, and then the
    default back end. A traced array doesn't know its device, so a program inherits the answer from `following`.
    """
    if _decision.value is not None:
        return _decision.value
    for leaf in jax.tree.leaves(data):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return all(each.platform == "cpu" for each in leaf.devices())
    default = jax.default_device.value or jax.default_backend()
    return getattr(default, "platform", default) == "cpu"


def following(data: Tree) -> contextlib.AbstractContextManager[None]:
    """A context in which programs are laid out for the device that holds these arrays."""
    cpu = is_cpu(data)
    return contextlib.nullcontext() if cpu == is_cpu() else _decision(cpu)


def forced(*, cpu: bool) -> contextlib.AbstractContextManager[None]:
    """A context in which the choice is made by hand, so that tests can run an accelerator's code on a CPU."""
    return _decision(cpu)


def in_main_memory(array: jax.Array | np.ndarray) -> bool:
    """Whether NumPy can work on an array now, in place of the one CPU device that otherwise would."""
    if isinstance(array, jax.core.Tracer):
        return False
    is_whole = not isinstance(array, jax.Array) or len(array.sharding.device_set) == 1
    return is_whole and is_cpu(array)


def cpu_or_else(on_cpu: Callable[..., T], portable: Callable[..., T], *arguments: Tree) -> T:
    """Call `on_cpu`, which another device couldn't run, if this is a CPU.

    A program that was traced on a CPU can still be exported for another device. It then takes `portable` too.
    """
    if not is_cpu():
        return portable(*arguments)
    return lax.platform_dependent(*arguments, cpu=on_cpu, default=portable)
