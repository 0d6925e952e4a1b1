"""A sketch as a header and arrays, and back. Its numbers are stored as bits, so they keep float64 in any precision."""

from __future__ import annotations

import math

import numpy as np

from mqjax._data.labels import Labels
from mqjax._sketch.api import LEAST_SIZE, Sketch
from mqjax._sketch.bins import KEY_BITS, Binned, Bins, Tallies
from mqjax._storage.container import Malformed, Node, field
from mqjax._storage.decode import Decoder
from mqjax._storage.encode import Encoder

_TYPES = dict.fromkeys((*Bins._fields, "squares"), np.float64) | {
    **dict.fromkeys(("mode_ties", "mode_share"), np.float32),
    **dict.fromkeys(("length", "dropped"), np.int64),
    **dict.fromkeys(("has_shares", "has_infinity"), np.bool),
}


def _stored_type(name: str) -> np.dtype:
    own = np.dtype(_TYPES[name])
    return np.dtype(f"i{own.itemsize}") if own.kind == "f" else own


def encode_sketch(sketch: Sketch, encoder: Encoder) -> Node:
    fields = sketch._binned.bins._asdict() | sketch._binned.tallies._asdict()
    arrays = {
        name: encoder.exact(np.asarray(each, _TYPES[name]).view(_stored_type(name))) for name, each in fields.items()
    }
    return {
        "kind": "Sketch",
        "shape": list(sketch.batch_shape),
        "size": sketch._size,
        "single": sketch._is_single,
        **arrays,
    }


def decode_sketch(node: Node, decoder: Decoder, labels: Labels | None) -> Sketch:
    def read(name: str, length: int) -> np.ndarray:
        array = decoder.take(field(node, name, dict), "bi")
        if array.shape != (length,) or array.dtype != _stored_type(name):
            raise Malformed(f"a sketch's {name} has the wrong length or type")
        return array.view(_TYPES[name]).copy()

    shape, size = tuple(field(node, "shape", list)), field(node, "size", int)
    if not all(type(each) is int and each >= 0 for each in shape) or size < LEAST_SIZE:
        raise Malformed("a sketch has an impossible shape or size")
    tallies = Tallies._make(read(name, math.prod(shape)) for name in Tallies._fields)
    if ((tallies.length < 0) | (tallies.length > size) | (tallies.dropped < 0) | (tallies.dropped > KEY_BITS)).any():
        raise Malformed("a sketch has an impossible number of bins")
    bins = Bins._make(read(name, int(tallies.length.sum())) for name in Bins._fields)
    if not (np.isfinite(bins.low) & np.isfinite(bins.high) & (bins.low <= bins.high) & (bins.count > 0)).all():
        raise Malformed("a sketch has an impossible bin")
    return Sketch._of(Binned(bins, tallies), shape, labels, size, field(node, "single", bool))
