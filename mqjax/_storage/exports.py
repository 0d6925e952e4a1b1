"""Our trees as the arguments and results of a serialised `jax.export`.

JAX stores the structure of those trees, and asks each class for its static fields as bytes. They are written as JSON,
by kind and state, so reading an export runs no Python code from it.
"""

from __future__ import annotations

import json

import jax
import numpy as np

from mqjax._runtime.pytree import Constant, Pytree
from mqjax._runtime.types import Tree
from mqjax._solvers.losses import Loss
from mqjax._storage.container import Unsavable
from mqjax._storage.labels import Json, decode_label, encode_label
from mqjax._storage.states import KINDS, from_state, state_of
from mqjax.nn._head import _Fixed

_NODES = (Pytree, Constant, _Fixed, Loss)  # the classes that are registered as pytrees


def register() -> None:
    for made_by, kind in KINDS.items():
        name = f"mqjax.{kind}"
        if issubclass(made_by, tuple):
            jax.export.register_namedtuple_serialization(made_by, serialized_name=name)
        elif issubclass(made_by, _NODES):
            jax.export.register_pytree_node_serialization(
                made_by, serialized_name=name, serialize_auxdata=_serialise, deserialize_auxdata=_deserialise
            )


def _serialise(aux_data: Tree) -> bytes:
    try:
        return json.dumps(_encode(aux_data)).encode()
    except Unsavable as error:
        raise ValueError(f"This export can't be serialised: {error}.") from None


def _deserialise(serialised: bytes) -> Tree:
    return _decode(json.loads(serialised))


def _encode(value: Tree) -> Json:
    if type(value) in KINDS:
        state = {name: _encode(each) for name, each in state_of(value).items()}
        return {"kind": KINDS[type(value)], "state": state}
    if type(value) is tuple:
        return [_encode(each) for each in value]
    if isinstance(value, np.ndarray):  # of a `Constant`, which compares by its bits
        return {"bits": value.astype("<f8").tobytes().hex(), "shape": value.shape}
    if isinstance(value, np.dtype):
        return {"dtype": value.name}
    if callable(value):
        raise Unsavable(
            "an argument or a result holds a function (a Custom basis, a spread or a loss), and an export holds no "
            "Python code. Close over that object, or pass and return only its arrays"
        )
    return {"label": encode_label(value)}


def _decode(node: Json) -> Tree:
    if isinstance(node, list):
        return tuple(map(_decode, node))
    if "kind" in node:
        return from_state(node["kind"], {name: _decode(each) for name, each in node["state"].items()})
    if "bits" in node:
        return np.frombuffer(bytes.fromhex(node["bits"]), "<f8").reshape(node["shape"])
    if "dtype" in node:
        return np.dtype(node["dtype"])
    return decode_label(node["label"])
