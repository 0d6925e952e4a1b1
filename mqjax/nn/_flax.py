"""Telling Flax of our trees, where it goes by class and not by JAX's registry. Flax is optional."""

from __future__ import annotations

import functools
import importlib
import importlib.util
from typing import Any

import jax
import numpy as np

from mqjax._runtime.pytree import Pytree
from mqjax._runtime.types import Tree
from mqjax.nn._stamp import MISMATCH


def register_for_tables() -> None:
    """linen's `tabulate` puts a text in place of each leaf, and then writes the tree as YAML."""
    if importlib.util.find_spec("flax") is not None:
        importlib.import_module("yaml").SafeDumper.add_multi_representer(Pytree, _as_yaml)


def _as_yaml(dumper: Any, tree: Pytree) -> Any:
    leaves = {jax.tree_util.keystr(path)[1:]: leaf for path, leaf in jax.tree.leaves_with_path(tree)}
    if not all(isinstance(leaf, str) for leaf in leaves.values()):
        return dumper.represent_undefined(tree)  # the usual error, since YAML is no way to store one
    return dumper.represent_dict({name: leaf for name, leaf in leaves.items() if leaf != "None"})


@functools.cache
def register_for_checkpoints(head: type) -> None:
    """For `flax.serialization`. That is slow to import, so this waits until a head is used."""
    try:
        serialization = importlib.import_module("flax.serialization")
    except ImportError:  # there is no Flax, or one that is too old for its JAX
        return
    serialization.register_serialization_state(head, _to_state, _from_state)


def _to_state(head: Tree) -> dict[str, Any]:
    leaves = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(head)}
    return leaves | {"stated": head._stated()}


def _from_state(head: Tree, state: dict[str, Any]) -> Tree:
    own = _to_state(head)
    is_alike = own.keys() == state.keys() and all(np.shape(own[key]) == np.shape(state[key]) for key in own)
    if not is_alike or own["stated"] != state["stated"]:
        raise ValueError(MISMATCH)
    return jax.tree.map_with_path(lambda path, _: state[jax.tree_util.keystr(path)], head)
