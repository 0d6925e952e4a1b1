"""The figures that describe each series of a fit, and their layout as text."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mqjax._data.arrays import as_real, require
from mqjax._data.samples import Samples, read_samples
from mqjax._distribution.member import heavy_columns
from mqjax._distribution.terms import terms
from mqjax._runtime.pytree import is_traced
from mqjax._solvers.status import Status, explain

if TYPE_CHECKING:
    from mqjax._fit.result import Fit

_ROUNDING = 4  # in units of the last place: a value this little beyond an end of the support is on it
_MAX_ROWS = 12
_MAX_TERMS = 12
_FLAGS = {
    "no_mean": "a column with no mean is in use, so the mean and that tail's CVaR are not finite",
    "outside_support": "data lie outside the support, where the log density is -inf",
    "heavy_tail": (
        "the data seem to have a heavier tail than autofit allows beyond them, so the mean, the CVaR and the farthest "
        "quantiles fall short; fit the logarithms, or use mq.fit with a heavier GeneralizedPareto"
    ),
}


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


class Ordered(NamedTuple):
    """Samples in increasing order along the last axis, in float64. Absent ones have count 0 and position ½."""

    values: np.ndarray
    counts: np.ndarray
    positions: np.ndarray  # the middle rank over N + 1


def put_in_order(samples: Samples) -> Ordered:
    values = np.asarray(samples.values, np.float64)
    counts = np.ones(values.shape) if samples.counts is None else np.asarray(samples.counts, np.float64)
    counts = np.where(np.isnan(values) | np.isnan(counts), 0, counts)
    order = np.argsort(values, axis=-1)
    values, counts = np.take_along_axis(values, order, -1), np.take_along_axis(counts, order, -1)
    positions = (counts.cumsum(-1) - (counts - 1) / 2) / (counts.sum(-1, keepdims=True) + 1)
    return Ordered(values, counts, np.where(counts > 0, positions, 0.5))


def figures(fit: Fit, y: Any, axis: Any, sample_weight: Any, levels: Any, cvar: Any) -> dict[str, np.ndarray]:
    """One array of the batch's shape for each column of `Fit.to_frame`."""
    if is_traced(fit):
        raise TypeError("A traced fit has no values to show. Return it from jit or vmap, and summarise it outside.")
    dist, spread = fit.dist, fit._record.spread
    levels, cvar = _levels(levels, "levels"), _levels(cvar, "cvar")
    answered, mean = np.isfinite(dist.loc), np.asarray(dist.mean())
    lower, upper = map(np.asarray, dist.support())
    lowest, highest = np.asarray(spread.lowest), np.asarray(spread.highest)
    misfit = {"objective": np.asarray(fit.objective)}
    if y is not None:
        data = _read_like(fit, y, axis, sample_weight)
        lowest = np.where(data.counts > 0, data.values, np.inf).min(-1)
        highest = np.where(data.counts > 0, data.values, -np.inf).max(-1)
        misfit["mae"] = _mean_absolute_error(fit, data)

    def slack(end: np.ndarray) -> np.ndarray:
        return _ROUNDING * np.finfo(mean.dtype).eps * (np.abs(np.nan_to_num(end, posinf=0, neginf=0)) + scale)

    scale = np.where(spread.constant, 0, spread.scale)
    table = {
        "status": np.array([status.name for status in Status], object)[np.asarray(fit.status)],
        "n": np.asarray(spread.total),
        "mean": mean,
        **dict(zip((f"q{p:.12g}" for p in levels), np.asarray(dist.quantile(levels.tolist())), strict=True)),
        **dict(zip((f"cvar{p:.12g}" for p in cvar), np.asarray(dist.cvar(cvar.tolist())), strict=True)),
        **misfit,
        "columns_used": (np.asarray(dist.weights) > 0).sum(-1),
        "no_mean": answered & ~np.isfinite(mean),
        "outside_support": (lowest < lower - slack(lower)) | (highest > upper + slack(upper)),
    }
    if fit._record.automatic:
        table["heavy_tail"] = np.asarray(fit.heavy_tail)
    return {name: np.broadcast_to(column, fit.status.shape) for name, column in table.items()}


def _levels(given: Any, name: str) -> np.ndarray:
    levels = np.ravel(as_real(given, name)).astype(np.float64)
    require(levels, lambda p: (p >= 0) & (p <= 1), f"{name} holds probabilities in [0, 1]; divide percents by 100.")
    return levels


def _read_like(fit: Fit, y: Any, axis: Any, sample_weight: Any) -> Ordered:
    samples, batch = read_samples(y, axis, "omit", sample_weight), fit.status.shape
    own = samples.values.shape[:-1]
    if len(own) > len(batch) or any(n not in (1, m) for n, m in zip(own[::-1], batch[::-1], strict=False)):
        raise ValueError(f"y holds a batch of shape {own}, but the fit's is {batch}. Pass the series that were fitted.")
    if own and samples.labels is not None and (labels := fit.labels) is not None:
        given = np.broadcast_to(samples.labels.labels, batch)
        if any(repr(a) != repr(b) for a, b in zip(labels.flat, given.flat, strict=True)):
            raise ValueError("y's labels are not the fit's, in the fit's order. Pass the series that were fitted.")
    return Ordered(*(np.broadcast_to(array, batch + array.shape[-1:]) for array in put_in_order(samples)))


def _mean_absolute_error(fit: Fit, data: Ordered) -> np.ndarray:
    fitted = np.moveaxis(np.asarray(fit.dist.icdf(np.moveaxis(data.positions, -1, 0))), 0, -1)
    with np.errstate(invalid="ignore"):
        return np.where(data.counts > 0, data.counts * np.abs(data.values - fitted), 0).sum(-1) / data.counts.sum(-1)


def describe(fit: Fit, table: dict[str, np.ndarray]) -> Summary:
    return Summary("\n".join(_describe_batch(fit, table) if fit.status.shape else _describe_one(fit, table)))


def _describe_one(fit: Fit, table: dict[str, np.ndarray]) -> list[str]:
    dist, status = fit.dist, Status(int(fit.status))
    title = "Fit" if fit.labels is None else f"Fit of {fit.labels}"
    lines = [f"{title}: {status.name} ({explain(status, fit._record.automatic)})"]
    if not np.isfinite(dist.loc):
        return lines
    digits, (lower, upper) = _digits(fit), dist.support()
    rows = [["n", _count(table["n"])], ["support", f"{float(lower):.{digits}g} to {float(upper):.{digits}g}"]]
    rows += [[name, f"{table[name]:.{digits}g}"] for name in table if name.startswith(("mean", "q", "cvar"))]
    error = f", mean absolute error {table['mae']:.4g}" if "mae" in table else ""
    lines += ["", *_align([*rows, ["misfit", f"objective {table['objective']:.4g}{error}"]], left=2)]

    weights = np.asarray(dist.weights)
    used = terms(dist.basis, weights > 0, merge_above=8)
    shown = sorted(sorted(range(len(used)), key=lambda n: -weights[used[n].columns].sum())[:_MAX_TERMS])
    rows = [[used[n].name, f"{weights[used[n].columns].sum():.4g}"] for n in shown]
    lines += ["", f"Columns used: {table['columns_used']} of {len(weights)}"]
    lines += _align([["loc", f"{float(dist.loc):.{digits}g}"], *rows], left=2) + _more(len(used) - len(shown))

    flags = {name: text for name, text in _FLAGS.items() if table.get(name)}
    if "no_mean" in flags:
        member = dist._member()
        heavy = np.any(heavy_columns(member, 1), axis=(0, 2)) & (np.asarray(member.weights) > 0)
        flags["no_mean"] += ": " + ", ".join(term.name for term in terms(member.basis, np.asarray(heavy), 0)[:3])
    return lines + ([""] if flags else []) + [f"! {name}: {text}" for name, text in flags.items()]


def _describe_batch(fit: Fit, table: dict[str, np.ndarray]) -> list[str]:
    shape, size = fit.status.shape, fit.status.size
    tally = [(status, n) for status in Status if (n := np.count_nonzero(table["status"] == status.name))]
    title = f"Fit of {size:,} series" + (f", of shape {shape}" if len(shape) > 1 else "")
    if not size:
        return [title]
    lines = [f"{title}: " + ", ".join(f"{n:,} {status.name}" for status, n in tally), ""]

    half, labels, digits = _MAX_ROWS // 2, fit.labels, _digits(fit)
    shown = range(size) if size <= _MAX_ROWS else [*range(half), *range(size - half, size)]
    names = [name for name in table if name not in _FLAGS]
    flags = [name for name in table if name in _FLAGS]
    rows = [["", *names, "flags"]]
    for index in (tuple(map(int, np.unravel_index(n, shape))) for n in shown):
        place = [*index] if labels is None else [*index, labels[index]] if len(shape) > 1 else [labels[index]]
        cells = [_cell(name, table[name][index], digits) for name in names]
        rows.append([", ".join(map(str, place)), *cells, " ".join(flag for flag in flags if table[flag][index])])
    if size > _MAX_ROWS:
        rows.insert(1 + half, ["..."] + [""] * (len(names) + 1))
    lines += _align(rows, left=2)

    active = np.asarray(fit.dist.weights).reshape(size, -1) > 0
    found = terms(fit.dist.basis, np.asarray(active.any(0)), merge_above=3)
    users = sorted(((active[:, term.columns].any(1).sum(), term.name) for term in found), key=lambda pair: -pair[0])
    lines += ["", f"Columns used: {active.any(0).sum():,} of {active.shape[1]:,}"]
    lines += _align([[name, f"in {n:,} series"] for n, name in users[:_MAX_TERMS]], left=1)
    lines += _more(len(users) - _MAX_TERMS)

    automatic = fit._record.automatic
    notes = [f"! {status.name} in {n:,} series: {explain(status, automatic)}" for status, n in tally if status]
    notes += [f"! {name} in {n:,} series: {_FLAGS[name]}" for name in flags if (n := table[name].sum())]
    return lines + ([""] if notes else []) + notes


def _digits(fit: Fit) -> int:
    """Enough significant digits to show a spread that is small beside its centre."""
    spread = fit._record.spread
    ratio = np.max(np.abs(np.asarray(spread.centre)) / np.asarray(spread.scale), initial=1)
    return int(min(4 + np.log10(np.nan_to_num(ratio, nan=1)), np.finfo(fit.objective.dtype).precision + 1))


def _count(n: Any) -> str:
    return f"{n:,.0f}" if n == np.round(n) else f"{n:,.2f}"


def _cell(name: str, value: Any, digits: int) -> str:
    if name in ("n", "columns_used"):
        return _count(value)
    return value if name == "status" else f"{value:.{3 if name in ('objective', 'mae') else digits}g}"


def _more(count: int) -> list[str]:
    return [f"  and {count:,} more"] if count > 0 else []


def _align(rows: list[list[str]], left: int) -> list[str]:
    """Indented lines, with the first `left` columns flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "".join(f"  {cell:{'<' if n < left else '>'}{widths[n]}}" for n, cell in enumerate(row)).rstrip()
        for row in rows
    ]
