"""Any object that a user can hold, as the name of its kind and its state.

Pickles and serialised exports store that pair, and never a class's module, so classes may move and be renamed.
What is stored depends on the kinds' names and on their fields' names: add, but never rename. Give a new field a default
on its class, which an older state then falls back on.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from mqjax._data.axes import LabelledAxis
from mqjax._data.groups import Grouped
from mqjax._data.labels import Names
from mqjax._diagnostics.resampling import CrossValidation, GoodnessOfFit
from mqjax._distribution.frozen import Frozen
from mqjax._distribution.mapped import Mapped
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._distribution.polygon.column import Polygon, RoundedPolygon
from mqjax._fit import constraints
from mqjax._report.summary import Summary
from mqjax._runtime.pytree import Constant
from mqjax._runtime.snapshot import Snapshot
from mqjax._runtime.types import Tree
from mqjax._runtime.warning import FitWarning
from mqjax._sketch.api import Sketch
from mqjax._sketch.bins import Binned, Bins, Tallies
from mqjax._solvers.status import Status
from mqjax._storage import records, schema
from mqjax.bases import Custom, ISpline
from mqjax.bases._basis import Joined
from mqjax.bases._curve import Curve
from mqjax.bases._reflected import Reflected
from mqjax.bases._spline import AnchoredSpline
from mqjax.nn._head import Head, _Fixed
from mqjax.nn._outline import Outline

State: TypeAlias = dict[str, Tree]

# Each kind's class. A kind that a saved file can hold has the name that it has there.
CLASSES: dict[str, type] = {
    **{kind: family for kind, (family, _) in schema.FAMILIES.items()},
    **{kind: tail for kind, (tail, _) in schema.TAILS.items()},
    **{kind: mapping for kind, (mapping, _) in schema.MAPS.items()},
    **{kind: record.made_by for kind, record in records.KINDS.items()},
    # Distributions, and the other parts of a basis.
    "MixtureQuantile": MixtureQuantile,
    "Joined": Joined,
    "ISpline": ISpline,
    "AnchoredSpline": AnchoredSpline,
    "Curve": Curve,
    "Polygon": Polygon,
    "RoundedPolygon": RoundedPolygon,
    "Reflected": Reflected,
    "Mapped": Mapped,
    "Custom": Custom,
    "Snapshot": Snapshot,
    "Constant": Constant,
    # Heads.
    "Head": Head,
    "Fixed": _Fixed,
    "Outline": Outline,
    # Constraints.
    "Quantile": constraints.Quantile,
    "CVaR": constraints.CVaR,
    "Mean": constraints.Mean,
    "Support": constraints.Support,
    "LMoments": constraints.LMoments,
    "LinearConstraint": constraints.Linear,
    # Labels.
    "Names": Names,
    "NumberedAxis": LabelledAxis,  # is only read: a class is stored under the last of its kinds
    "LabelledAxis": LabelledAxis,
    # Sketches.
    "Sketch": Sketch,
    "Binned": Binned,
    "Bins": Bins,
    "Tallies": Tallies,
    # Whatever else a function returns.
    "Status": Status,
    "Summary": Summary,
    "Grouped": Grouped,
    "Frozen": Frozen,
    "GoodnessOfFit": GoodnessOfFit,
    "CrossValidation": CrossValidation,
    "FitWarning": FitWarning,
}
KINDS = {made_by: kind for kind, made_by in CLASSES.items()}

# These are made again by their constructors, so their state is the arguments, in order. The first three also hold what
# is good for one process only: a hash, a key, or traced programs.
_ARGUMENTS: dict[type, Callable[[Tree], State]] = {
    Constant: lambda constant: {"value": constant.value},
    Names: lambda names: {"labels": tuple(names.labels), "titles": names.titles, "grid": names.grid},
    Snapshot: lambda snapshot: {"function": snapshot._function},
    Status: lambda status: {"code": int(status)},
    Summary: lambda summary: {"text": str(summary)},
    FitWarning: lambda warning: {"message": str(warning)},
}


def state_of(value: Tree) -> State:
    """Its fields, in their order, which is part of a tree's structure."""
    if type(value) in _ARGUMENTS:
        return _ARGUMENTS[type(value)](value)
    return value._asdict() if isinstance(value, tuple) else dict(vars(value))  # type: ignore[attr-defined]


def from_state(kind: str, state: State) -> Tree:
    """Make an object again from what its pickle holds. `pickle.load` calls this, and you need not.

    The fields are not checked, because a tree may hold gradients or an optimiser's state in place of parameters.

    >>> import pickle
    >>> stored = pickle.dumps(mq.losses.Huber(0.5))
    >>> b"from_state" in stored, pickle.loads(stored)
    (True, Huber(delta=0.5))
    """
    if kind not in CLASSES:
        raise ValueError(f"This was stored by a newer release, which has the kind {kind!r}. Upgrade mqjax to read it.")
    made_by = CLASSES[kind]
    if made_by in _ARGUMENTS:
        return made_by(*state.values())
    if issubclass(made_by, tuple):
        return made_by(**state)
    value: Tree = object.__new__(made_by)
    value.__dict__.update(state)
    return value
