"""A fit's figures laid out as text: in full for one series, and as a short table for a batch."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from mqjax._distribution.member import heavy_columns
from mqjax._distribution.terms import terms
from mqjax._runtime.types import Shape
from mqjax._solvers.status import Status

if TYPE_CHECKING:
    from mqjax._fit.result import Fit

Figures: TypeAlias = dict[str, np.ndarray]  # one array of the batch's shape for each column of `Fit.to_frame`

# These keep a summary to about a screen. A spline with more columns in use than its limit is listed as one term.
_MAX_ROWS = 12
_MAX_TERMS = 12
_MAX_HEAVY_TERMS = 3
_MAX_SPLINE_TERMS = 8
_MAX_SPLINE_TERMS_OF_BATCH = 3

_FLAGS = {
    "no_mean": "a column with no mean is in use, so the mean and that tail's CVaR are not finite",
    "outside_support": "data lie outside the support, where the log density is -inf",
    "heavy_tail": (
        "the data seem to have a heavier tail than autofit allows beyond them, so the mean, the CVaR and the farthest "
        "quantiles fall short; fit the logarithms, or use mq.fit with a heavier GeneralizedPareto"
    ),
}


def lines_of_one(fit: Fit, table: Figures) -> list[str]:
    status = Status(int(fit.status))
    title = "Fit" if fit.labels is None else f"Fit of {fit.labels}"
    heading = [f"{title}: {status.name} ({fit._record.explain(status)})"]
    if not np.isfinite(fit.dist.loc):
        return heading
    return paragraphs(heading, _statistics(fit, table), _weights_in_use(fit, table), _notes_on_one(fit, table))


def lines_of_batch(fit: Fit, table: Figures) -> list[str]:
    title = f"Fit of {fit.status.size:,} series"
    if fit.status.ndim > 1:
        title += f", of shape {fit.status.shape}"
    if not fit.status.size:
        return [title]
    counts = {status: int(np.count_nonzero(table["status"] == status.name)) for status in Status}
    tally = {status: count for status, count in counts.items() if count}
    heading = [f"{title}: " + ", ".join(f"{count:,} {status.name}" for status, count in tally.items())]
    return paragraphs(heading, _series_rows(fit, table), _terms_in_use(fit), _notes_on_batch(fit, table, tally))


def _statistics(fit: Fit, table: Figures) -> list[str]:
    digits = _digits(fit)
    lower, upper = fit.dist.support()
    rows = [["n", _count(table["n"])], ["support", f"{float(lower):.{digits}g} to {float(upper):.{digits}g}"]]
    rows += [[name, f"{table[name]:.{digits}g}"] for name in table if name.startswith(("mean", "q", "cvar"))]
    error = f", mean absolute error {table['mae']:.4g}" if "mae" in table else ""
    rows.append(["misfit", f"objective {table['objective']:.4g}{error}"])
    return align(rows, left=2)


def _weights_in_use(fit: Fit, table: Figures) -> list[str]:
    """loc and the terms of largest weight, in the order of the basis."""
    weights = np.asarray(fit.dist.weights)
    used = terms(fit.dist.basis, weights > 0, merge_above=_MAX_SPLINE_TERMS)
    totals = [weights[term.columns].sum() for term in used]
    largest = sorted(range(len(used)), key=lambda n: -totals[n])[:_MAX_TERMS]
    rows = [["loc", f"{float(fit.dist.loc):.{_digits(fit)}g}"]]
    rows += [[used[n].name, f"{totals[n]:.4g}"] for n in sorted(largest)]
    heading = f"Columns used: {table['columns_used']} of {len(weights)}"
    return [heading, *align(rows, left=2), *more(len(used) - _MAX_TERMS)]


def _notes_on_one(fit: Fit, table: Figures) -> list[str]:
    notes = {name: text for name, text in _FLAGS.items() if table.get(name)}
    if "no_mean" in notes:
        notes["no_mean"] += ": " + ", ".join(_terms_without_mean(fit)[:_MAX_HEAVY_TERMS])
    return [f"! {name}: {text}" for name, text in notes.items()]


def _terms_without_mean(fit: Fit) -> list[str]:
    member = fit.dist._member()
    in_either_tail = np.any(heavy_columns(member, 1), axis=(0, 2))
    heavy = np.asarray(in_either_tail & (np.asarray(member.weights) > 0))
    return [term.name for term in terms(member.basis, heavy, merge_above=0)]


def _series_rows(fit: Fit, table: Figures) -> list[str]:
    """A row for each series, or for the first and the last few."""
    size = fit.status.size
    labels = fit.labels
    digits = _digits(fit)
    names = [name for name in table if name not in _FLAGS]
    flags = [name for name in table if name in _FLAGS]

    def row(position: int) -> list[str]:
        index = tuple(map(int, np.unravel_index(position, fit.status.shape)))
        cells = [_cell(name, table[name][index], digits) for name in names]
        raised = [flag for flag in flags if table[flag][index]]
        return [_row_title(index, labels), *cells, " ".join(raised)]

    header = ["", *names, "flags"]
    if size <= _MAX_ROWS:
        return align([header, *map(row, range(size))], left=2)
    half = _MAX_ROWS // 2
    gap = ["..."] + [""] * (len(header) - 1)
    return align([header, *map(row, range(half)), gap, *map(row, range(size - half, size))], left=2)


def _row_title(index: Shape, labels: np.ndarray | None) -> str:
    """The series' label if that is enough to tell it by, and else its index, with any label."""
    if labels is None:
        return ", ".join(map(str, index))
    if len(index) == 1:
        return str(labels[index])
    return ", ".join(map(str, [*index, labels[index]]))


def _terms_in_use(fit: Fit) -> list[str]:
    """The terms that the most series use."""
    active = np.asarray(fit.dist.weights).reshape(fit.status.size, -1) > 0
    in_any = np.asarray(active.any(0))
    used = terms(fit.dist.basis, in_any, merge_above=_MAX_SPLINE_TERMS_OF_BATCH)
    users = [active[:, term.columns].any(1).sum() for term in used]
    commonest = sorted(range(len(used)), key=lambda n: -users[n])[:_MAX_TERMS]
    rows = [[used[n].name, f"in {users[n]:,} series"] for n in commonest]
    heading = f"Columns used: {in_any.sum():,} of {len(in_any):,}"
    return [heading, *align(rows, left=1), *more(len(used) - _MAX_TERMS)]


def _notes_on_batch(fit: Fit, table: Figures, tally: dict[Status, int]) -> list[str]:
    notes = []
    for status, count in tally.items():
        if status != Status.OK:
            notes.append(f"! {status.name} in {count:,} series: {fit._record.explain(status)}")
    for name, column in table.items():
        if name in _FLAGS and column.any():
            notes.append(f"! {name} in {column.sum():,} series: {_FLAGS[name]}")
    return notes


def _digits(fit: Fit) -> int:
    """Enough significant digits to show four of a spread that is small beside its centre, if the precision has them."""
    spread = fit._record.spread
    ratio = np.max(np.abs(np.asarray(spread.centre)) / np.asarray(spread.scale), initial=1)
    wanted = 4 + np.log10(np.nan_to_num(ratio, nan=1))
    available = np.finfo(fit.objective.dtype).precision + 1
    return int(min(wanted, available))


def _count(n: np.ndarray) -> str:
    """Sample weights can make a size fractional."""
    return f"{n:,.0f}" if n == np.round(n) else f"{n:,.2f}"


def _cell(name: str, value: np.ndarray, digits: int) -> str:
    if name == "status":
        return str(value)
    if name in ("n", "columns_used"):
        return _count(value)
    if name in ("objective", "mae"):
        return f"{value:.3g}"
    return f"{value:.{digits}g}"


def more(count: int) -> list[str]:
    return [f"  and {count:,} more"] if count > 0 else []


def paragraphs(first: list[str], *others: list[str]) -> list[str]:
    """The lines of each paragraph that has any, with a blank one between."""
    lines = list(first)
    for paragraph in filter(None, others):
        lines += ["", *paragraph]
    return lines


def align(rows: list[list[str]], left: int) -> list[str]:
    """Indented lines, with the first `left` columns flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def padded(column: int, cell: str) -> str:
        return cell.ljust(widths[column]) if column < left else cell.rjust(widths[column])

    return ["".join("  " + padded(column, cell) for column, cell in enumerate(row)).rstrip() for row in rows]
