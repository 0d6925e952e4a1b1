"""What the labels of stated values say of their levels, and those of counts of their buckets."""

from __future__ import annotations

import re

import numpy as np

from mqjax._data import tables
from mqjax._data.axes import LabelledAxis
from mqjax._data.pairing import axes_in, check_paired
from mqjax._runtime.pytree import is_traced
from mqjax._runtime.types import EitherArray, UserInput

_NUMBER = re.compile(r"-?(?:\d*\.?\d+(?:e[-+]?\d+)?|inf)", re.I)


def _number_in(label: object) -> float:
    """NaN if there is none. "<5" counts as just under 5, so that it sorts before "5-10"."""
    found = _NUMBER.search(str(label))
    if not found:
        return np.nan
    return float(np.nextafter(float(found[0]), -np.inf) if str(label).startswith(("<", "≤")) else found[0])


def _names_level(label: object, level: float) -> bool:
    """As a probability, as a percentage, or as its digits: 0.025, "2.5%" and "q025" all name one level."""
    number = 0.5 if str(label).lower() == "median" else abs(_number_in(label))
    digits = re.sub(r"\D", "", str(label))
    return bool(np.isclose([number, number / 100, float(f"0.{digits}0")], level, rtol=1e-3, atol=0).any())


def _name_levels(axis: LabelledAxis | None, levels: np.ndarray) -> bool:
    return axis is not None and len(axis.labels) == len(levels) and all(map(_names_level, axis.labels, levels))


def _seem_levels(axis: LabelledAxis, levels: np.ndarray, are_rows: bool) -> bool:
    """Whether the labels seem to be levels, as opposed to places such as q1, q2, q3, or the numbers of rows."""
    if _name_levels(axis._replace(labels=sorted(axis.labels, key=_number_in)), np.sort(levels)):
        return True
    numbers = np.abs([50 if str(label).lower() == "median" else _number_in(label) for label in axis.labels])
    are_places = (numbers % 1 == 0).all() and (np.diff(np.sort(numbers)) == 1).all()
    are_row_numbers = are_rows and all(isinstance(label, int | np.integer) for label in axis.labels)
    return bool((numbers <= 100).all() and len(set(numbers)) == len(levels) > 1) and not (are_places or are_row_numbers)


def check_levels(p: UserInput, levels: EitherArray, q: UserInput) -> None:
    """Refuse stated values whose own labels put them at other levels than p, or whose levels run down the rows."""
    *others, last = axes_in(q) or [None]
    if last is not None and levels.ndim == 1 and not is_traced(levels):
        levels = np.asarray(levels, float)
        if _name_levels(last, levels):
            return
        if any(_name_levels(axis, levels) for axis in others):
            raise ValueError("q has its levels down its rows, as table.quantile(p) gives them. Pass q.T.")
        if _seem_levels(last, levels, are_rows=not others):
            raise ValueError(
                f"q is labelled {last}, which are not the levels of p in their order. Pass its own levels as p, or "
                "q.to_numpy() if its labels are no levels."
            )
    if levels.ndim > 1 or not tables.is_table(q):
        check_paired(p, q, "q", "p")


def _are_intervals(labels: UserInput) -> bool:
    return all(hasattr(label, "left") for label in labels)


def order_of_buckets(edges: EitherArray, counts: UserInput, tallies: EitherArray) -> np.ndarray:
    """The position of each bucket among the counts. `value_counts` gives them in order of frequency."""
    as_given = np.arange(tallies.shape[-1])
    *others, last = axes_in(counts) or [None]
    if last is None or len(last.labels) != len(as_given) or is_traced(edges):
        return as_given
    labels = list(last.labels)
    if any(axis and _are_intervals(axis.labels) for axis in others) and not _are_intervals(labels[:1]):
        raise ValueError("counts has its buckets down its rows. Pass counts.T.")
    are_intervals = _are_intervals(labels)
    if are_intervals and edges.ndim == 1:
        return _by_intervals(np.asarray(edges, float), labels)
    if are_intervals or tables.is_categorical(last.labels):
        return last.labels.argsort() if hasattr(last.labels, "argsort") else np.argsort(labels)

    places = np.array([_number_in(label) for label in labels])
    order = np.argsort(places, kind="stable")
    if np.isnan(places).any() or (order == as_given).all():
        return as_given
    if edges.ndim == 1 and any(np.allclose(places[order], ends) for ends in (edges[:-1], edges[1:])):
        return order
    if others or isinstance(labels[0], str) or (not is_traced(tallies) and (np.diff(tallies) <= 0).all()):
        raise ValueError(
            f"counts is labelled {last}, which seem to be buckets out of order. Put them in the order of edges, or "
            "pass counts.to_numpy() if they are in it."
        )
    return as_given


def _by_intervals(edges: np.ndarray, intervals: list[UserInput]) -> np.ndarray:
    """By their middles, since `pd.cut` rounds the ends that it shows."""
    ends = np.clip([[each.left, each.right] for each in intervals], -1e300, 1e300)
    buckets = np.searchsorted(edges, ends.mean(1)) - 1
    if sorted(buckets) != list(range(len(intervals))):
        raise ValueError(f"counts is labelled with intervals, such as {intervals[0]}, that edges does not give.")
    return np.argsort(buckets)
