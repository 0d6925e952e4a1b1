"""A regression laid out as text: its summary, and what its failures mean."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mqjax._conditional.additive import Additive
from mqjax._conditional.effects import Grid, Levels
from mqjax._conditional.linear import CONSTANT, LinearPredictor
from mqjax._conditional.parts import Parts
from mqjax._data.features import Features
from mqjax._distribution.terms import terms
from mqjax._report.text import align, more, paragraphs
from mqjax._solvers.status import Status
from mqjax.bases._basis import Basis

if TYPE_CHECKING:
    from mqjax._conditional.model import ConditionalFit

_MOST_ROWS = 25  # of a table, to keep a summary to about a screen
_CAUSES = {
    Status.ROUNDED: Status.ROUNDED.message,
    Status.OK: Status.OK.message,
    Status.NON_FINITE: "y or a feature holds NaN or infinity, or overflows; pass nan_policy='omit', or drop those rows",
    Status.EMPTY: "no row is left to fit; every one has a missing value or a weight of zero",
    Status.STEP_LIMIT: (
        "the search ended without passing its check, and the result is the best that it saw; use float64 or a smaller "
        "model, or give fit_conditional solver=Solver(max_steps=...)"
    ),
    Status.POOR_FIT: (
        "the model nearly passes through its rows, so its spread can't be trusted; use more rows or fewer features"
    ),
    Status.INVALID_ARGUMENT: (
        "a traced penalty, sample weight, shape or feature of the spread is out of range; call outside jit to see which"
    ),
}


def _cause(model: ConditionalFit, status: Status) -> str:
    if not isinstance(model._predictor, Parts) or status == Status.ROUNDED:
        return _CAUSES[status]
    if status == Status.OK:
        return "calibrated on rows that were left out"
    return model._predictor.fault


def failures(model: ConditionalFit) -> list[str]:
    codes = np.asarray(model.status)
    counts = {status: np.count_nonzero(codes == status) for status in _CAUSES if status != Status.OK}
    return [
        f"{count} of {codes.size} models are {status.name}: {_cause(model, status)}."
        for status, count in counts.items()
        if count
    ]


def lines(model: ConditionalFit) -> list[str]:
    if model.status.shape:
        heading = f"{model.status.size:,} regressions, {np.count_nonzero(model.ok):,} of them OK. Index one to see it."
        return [heading, *failures(model)]
    status = Status(int(model.status))
    name = "y" if model.labels is None else str(model.labels)
    of = f" of log {name}" if model._is_logged else "" if model.labels is None else f" of {name}"
    title = [f"Regression{of} on {float(model._size):,.0f} rows: {status.name} ({_cause(model, status)})"]
    if np.isnan(model.objective):
        return title
    if isinstance(model._predictor, Parts):
        loss = [f"Mean CRPS of rows left out, estimated: {float(model.objective):.5g}"]
        return paragraphs(title, loss, *_of_parts(model._predictor, model._features))
    if isinstance(model._predictor, Additive):
        return paragraphs(title, *_of_additive(model._predictor, model._features))
    assert model.basis is not None
    loss = [f"Mean CRPS plus penalties: {float(model.objective):.5g}"]
    return paragraphs(title, loss, *_of_linear(model._predictor, model._features, model.basis, float(model.intercept)))


def _table(header: list[str], rows: list[list[str]], left: int) -> list[str]:
    return [*align([header, *rows[:_MOST_ROWS]], left), *more(len(rows) - _MOST_ROWS)]


def _of_linear(linear: LinearPredictor, features: Features, basis: Basis, intercept: float) -> list[list[str]]:
    of_location = [["intercept", f"{intercept:.5g}"]]
    of_location += [[features.title(n), f"{value:.5g}"] for n, value in enumerate(np.asarray(linear.coefficients))]
    of_spread = []
    for n, weights in enumerate(np.asarray(linear.weights)):
        position = linear.source[n] if isinstance(linear.source, tuple) else None
        name = f"φ{n}" if position is None else "constant" if position == CONSTANT else features.title(position)
        used = terms(basis, weights > 0, merge_above=0)
        of_spread += [[name, term.name, f"{weights[term.columns].sum():.5g}"] for term in used]
    return [_table(["Location", "coefficient"], of_location, 1), _table(["Spread", "column", "weight"], of_spread, 2)]


def _outcomes(model: Parts) -> list[str]:
    """What the model takes an outcome to be."""
    lower, upper = np.round(model.bounds.value) + 0.0 if model.is_whole else model.bounds.value
    notes = [f"Outcomes are {'whole numbers' if model.is_whole else 'numbers'} from {lower:g} to {upper:g}."]
    if len(model.atoms.value):
        notes.append(f"Each of these has a probability of its own: {', '.join(f'{n:g}' for n in model.atoms.value)}.")
    if len(model.bodies) > 1:
        notes.append("The others come from two modes, each with its own location and spread.")
    if model.exposure is not None:
        notes.append("The mean is in proportion to the exposure.")
    return notes


def _of_parts(model: Parts, features: Features) -> list[list[str]]:
    """Each feature's whole effect, the largest first."""
    header = ["Feature", "kind", "on mean", "on IQR", *(f"on P({atom:g})" for atom in model.atoms.value[:1])]
    effects = np.asarray(model.whole_effects)[:, : len(header) - 2]
    rows = [
        [features.title(n), _kind_of(model.cells[n]), *(f"{size:.3g}" for size in effects[n])]
        for n in model.strongest()
    ]
    notes = ["Each figure is the standard deviation of a feature's whole effect, its interactions included."]
    if pairs := model.pairs():
        notes.append(f"These pairs interact: {', '.join(' × '.join(map(features.title, pair)) for pair in pairs)}.")
    if model.has_trees():
        notes.append("Boosted trees add finer detail, and interactions among more features.")
    return [_outcomes(model), _table(header, rows, 2), notes]


def _kind_of(cells: Grid | Levels) -> str:
    return f"{len(cells) - 1} levels" if isinstance(cells, Levels) else "curve"


def _of_additive(model: Additive, features: Features) -> list[list[str]]:
    """The effects, the largest first."""
    count = len(features.names.labels)
    of_location = {effect.features: effect.size(model.masses) for effect in model.location[1:]}
    of_spread = {effect.features: effect.size(model.masses) for effect in model.spread[1:]}
    keys = {*of_location, *of_spread, *((position,) for position in range(count))}
    rows = []
    for key in sorted(keys, key=lambda key: (-of_location.get(key, 0) - of_spread.get(key, 0), key)):
        name = " × ".join(features.title(position) if position < count else "(baseline)" for position in key)
        sizes = [f"{sizes[key]:.3g}" if key in sizes else "" for sizes in (of_location, of_spread)]
        rows.append([name, _kind(model, key, key in of_location or key in of_spread), *sizes])
    notes = ["Each figure is the standard deviation of an effect over the training rows."]
    if model.baseline:
        notes.append("The baseline is what a first fit, with no interactions, predicts for a row.")
    loss = [f"Mean CRPS of rows left out, estimated: {float(model.left_out):.5g}"]
    return [loss, _table(["Effect", "kind", "on location", "on IQR"], rows, 2), notes]


def _kind(model: Additive, key: tuple[int, ...], is_used: bool) -> str:
    cells = model.cells[key[0]]
    if not is_used:
        return "constant"
    if len(key) > 1:
        return "pair"
    return _kind_of(cells)
