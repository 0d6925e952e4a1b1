"""A result, or a labelled distribution, as a header and a list of arrays, and back: versions 2 and 3 of the format."""

from __future__ import annotations

import json
import math

import jax
import jax.numpy as jnp
import numpy as np

from mqjax._conditional.model import ConditionalFit
from mqjax._data.labels import Labels, Names
from mqjax._distribution.mixture import MixtureQuantile, unchecked_mixture
from mqjax._fit.batched import Batched
from mqjax._fit.reduce.spread import KEPT_BY_SIDE
from mqjax._fit.result import Fit
from mqjax._runtime.pytree import Constant, Pytree
from mqjax._runtime.types import Tree
from mqjax._sketch.api import Sketch
from mqjax._solvers.losses import Loss
from mqjax._solvers.status import Status
from mqjax._storage.container import Malformed, Node, Unsavable, field
from mqjax._storage.custom import Supplied
from mqjax._storage.decode import Decoder, construct
from mqjax._storage.encode import Encoder
from mqjax._storage.labels import Json, decode_label, encode_label
from mqjax._storage.records import KINDS
from mqjax._storage.regressions import check_regression
from mqjax._storage.sketches import decode_sketch, encode_sketch
from mqjax.bases import Basis

_NAMES_OF_KINDS = {kind.made_by: name for name, kind in KINDS.items()}
_DEEPEST = 12  # of records inside records. The features of a regression's trend are at depth 10


def encode_result(result: Batched | MixtureQuantile | Sketch) -> tuple[Node, list[np.ndarray]]:
    encoder = Encoder()
    node = encode_sketch(result, encoder) if isinstance(result, Sketch) else _encode(result, encoder)
    if isinstance(result, MixtureQuantile | Sketch):
        node["labels"] = _encode(result._labels, encoder)
    return {"result": node, "custom": encoder.described_customs()}, encoder.arrays


def _encode(value: Tree, encoder: Encoder) -> Json:
    if isinstance(value, jax.Array | np.ndarray):
        array = np.asarray(value)
        if array.dtype.kind in "bi":
            return encoder.exact(array if array.dtype == bool else array.astype(np.int32))
        return encoder.array(array)
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) is tuple:
        return [_encode(each, encoder) for each in value]
    if isinstance(value, Constant):  # its bits, so that it stays in float64 whatever JAX's precision
        return {"kind": "Constant", "bits": encoder.exact(value.value.view(np.int64))}
    if isinstance(value, Names):
        text = json.dumps([encode_label(label) for label in value.labels]).encode()
        labels = encoder.exact(np.frombuffer(text, np.uint8))
        return {"kind": "Names", "labels": labels, "titles": list(map(encode_label, value.titles)), "grid": value.grid}
    if isinstance(value, MixtureQuantile):
        return {"kind": "MixtureQuantile", **encoder.distribution(value)}
    if isinstance(value, Basis):
        return {"kind": "Basis", **encoder.distribution(_bearing(value))}
    if type(value) in _NAMES_OF_KINDS:
        fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
        encoded = {name.lstrip("_"): _encode(each, encoder) for name, each in fields.items()}
        return {"kind": _NAMES_OF_KINDS[type(value)], "fields": encoded}
    if isinstance(value, Loss):
        raise Unsavable(f"its loss is a {type(value).__name__}, and a file holds no code. Save its .dist")
    if callable(value):
        raise Unsavable("its spread is a function, and a file holds no code. Give spread as columns of x, or as values")
    raise Unsavable(f"it holds a {type(value).__name__}, which no fit does. Save the result as it was returned")


def _bearing(basis: Basis) -> MixtureQuantile:
    """A basis is stored as a distribution on it, which costs a few numbers and needs no further format."""
    return unchecked_mixture(basis, np.float32(0), np.ones(len(basis), np.float32))


def decode_result(header: Node, arrays: list[np.ndarray], supplied: Supplied) -> Batched | MixtureQuantile | Sketch:
    """Nothing in the header is trusted, and what breaks the format is `Malformed`."""
    decoder = Decoder(header, arrays, supplied)
    node = field(header, "result", dict)
    if node.get("kind") == "Sketch":
        sketch = decode_sketch(node, decoder, _decode(node.get("labels"), decoder, depth=1))
        if sketch._labels is not None:
            _check_labels(sketch._labels, sketch.batch_shape)
        return sketch
    result = _decode(node, decoder, depth=0)
    if isinstance(result, MixtureQuantile):
        labels = _decode(field(node, "labels", dict), decoder, depth=1)
        _check_labels(labels, result.batch_shape)
        return result._labelled(labels)
    if not isinstance(result, Batched):
        raise Malformed("it holds neither a result nor a distribution")
    _check_result(result)
    return result


def _decode(node: Json, decoder: Decoder, depth: int) -> Tree:
    if depth > _DEEPEST:
        raise Malformed("its header is nested too deeply")
    if isinstance(node, list):
        return tuple(_decode(each, decoder, depth + 1) for each in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return jnp.asarray(decoder.take(node, "bif"))
    kind = field(node, "kind", str)
    if kind == "Constant":
        return Constant(decoder.take(field(node, "bits", dict), "i").astype(np.int64).view(np.float64))
    if kind == "Names":
        return _decode_names(node, decoder)
    if kind in ("MixtureQuantile", "Basis"):
        dist = decoder.distribution(node)
        return dist.basis if kind == "Basis" else dist
    if kind not in KINDS:
        raise Malformed("it has a kind of record that this release does not know")
    return _decode_record(kind, field(node, "fields", dict), decoder, depth)


def _decode_names(node: Node, decoder: Decoder) -> Names:
    try:
        listed = json.loads(decoder.take(field(node, "labels", dict), "u").tobytes())
    except (ValueError, RecursionError) as error:
        raise Malformed("its labels are not JSON") from error
    titles = list(map(decode_label, field(node, "titles", list)))
    grid = None if node.get("grid") is None else tuple(field(node, "grid", list))
    if not isinstance(listed, list) or not titles:
        raise Malformed("its labels are not a list, or have no title")
    if grid is not None and not (all(type(size) is int for size in grid) and math.prod(grid) == len(listed)):
        raise Malformed("its labels don't fill their grid")
    labels = list(map(decode_label, listed))
    if len(titles) > 1 and not all(isinstance(label, tuple) and len(label) == len(titles) for label in labels):
        raise Malformed("its labels don't match their titles")
    return Names(labels, titles, grid)


def _decode_record(name: str, stored: Node, decoder: Decoder, depth: int) -> Tree:
    """The fields keep the file's order, which is part of a tree's structure."""
    kind = KINDS[name]
    attributes = {attribute.lstrip("_"): attribute for attribute in kind.fields}
    required = {key for key, attribute in attributes.items() if attribute not in kind.optional}
    if not required <= stored.keys() <= attributes.keys():
        raise Malformed(f"a {name} lacks a field, or has one that this release does not know")
    fields = {attributes[key]: _decode(node, decoder, depth + 1) for key, node in stored.items()}
    if wrong := [key for key, value in fields.items() if not isinstance(value, kind.fields[key])]:
        raise Malformed(f"a {name}'s {wrong[0].lstrip('_')} has the wrong type")
    return kind.made_by._unchecked(**fields) if issubclass(kind.made_by, Pytree) else construct(kind.made_by, **fields)


def _check_labels(labels: object, shape: tuple[int, ...]) -> None:
    if not isinstance(labels, Labels) or labels.positions.shape != shape:
        raise Malformed("its labels don't match its series")


def _check_result(result: Batched) -> None:
    shape = result.status.shape
    if result.status.dtype.kind != "i" or not np.isin(result.status, list(Status)).all():
        raise Malformed("it has a status that this release does not know")
    if any(not isinstance(leaf, jax.Array) or leaf.shape[: len(shape)] != shape for leaf in jax.tree.leaves(result)):
        raise Malformed("its arrays disagree about the number of series")
    if result._labels is not None:
        _check_labels(result._labels, shape)
    kept = result._record.spread.order_statistics if isinstance(result, Fit) else None
    if kept is not None and kept.shape != (*shape, 2 * KEPT_BY_SIDE):
        raise Malformed("it has the wrong number of order statistics")
    if isinstance(result, ConditionalFit):
        check_regression(result)
