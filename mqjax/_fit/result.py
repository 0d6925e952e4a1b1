"""What a fit returns, and the one warning about what went wrong in it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, Literal, final

import numpy as np
from jax import Array

from mqjax._data.labels import Names, label_batch, listed
from mqjax._data.samples import Samples
from mqjax._data.windows import Windows
from mqjax._distribution.mixture import MixtureQuantile
from mqjax._fit.batched import Batched
from mqjax._fit.reduce.spread import Spread
from mqjax._fit.rounding import flag_rounded, note_on_rounding
from mqjax._fit.settings import Settings
from mqjax._report import glance
from mqjax._report.cube import to_dataset
from mqjax._report.summary import FAR_LEVEL, Request, describe, figures
from mqjax._report.table import to_frame
from mqjax._report.text import count_statuses
from mqjax._runtime import placement
from mqjax._runtime.pytree import Pytree, is_traced
from mqjax._runtime.types import EitherArray, SampleAxis, Tree, UserInput
from mqjax._runtime.warning import warn
from mqjax._solvers.status import Status, explain

if TYPE_CHECKING:
    import pandas
    import xarray


@final
class Record(Pytree):
    """What standard errors need to know of how a series was fitted."""

    _static: ClassVar[tuple[str, ...]] = ("length", "stated")
    settings: Settings  # without the constraints; None after `autofit`
    spread: Spread
    binding: Array  # whether a constraint binds, or rules out a column
    length: int | None  # of the row of samples, at least; None for stated quantiles
    counts: Array | None  # the sample weights, by rank
    pilot: Array | None  # the weights, in units of the scale, that optimal weighting was estimated from
    heavy_tail: Array | None = None  # only `autofit` judges this
    stated: bool = False  # whether the evidence was quantiles or a histogram, which the result passes through

    def __init__(self, **fields: Tree) -> None:
        self._set(**fields)

    @property
    def automatic(self) -> bool:
        """Whether this is a result of `autofit` or of its kin."""
        return self.heavy_tail is not None

    def explain(self, status: Status) -> str:
        return explain(status, self.automatic, self.stated)


@final
class Fit(Batched):
    """The result of a fit: an immutable pytree with one entry a series. It is indexed by position or by label.

    Attributes:
        dist: The fitted distributions. A series with no answer has NaN parameters.
        status: An `mq.Status` code.
        objective: The minimised expression, in units of the series' IQR.
        optimality: How far the optimality conditions are from holding, relative to the size of the problem: the
            largest projected gradient for squared loss, and the duality gap for the others.

    >>> fit = mq.fit({"a": [1, 2, 3], "b": [2, 4, 6]}, bases.Uniform())
    >>> print(fit)
    Fit of 2 series: 2 OK
         status  n  mean  q0.05  q0.5  q0.95
      a  OK      3     2    0.2     2    3.8
      b  OK      3     4    0.4     4    7.6
    """

    dist: MixtureQuantile
    status: Array
    objective: Array
    optimality: Array
    _record: Record

    def __init__(self, **fields: Tree) -> None:
        self._set(**fields)

    @property
    def heavy_tail(self) -> Array:
        """Whether `autofit` found a tail so heavy that the variance doesn't exist. The mean may not either.

        It is always False for other fits, whose tails are those of their basis.

        >>> print(mq.autofit(np.linspace(0, 1, 2001)[1:] ** -1.0).heavy_tail)
        True
        """
        heavy = self._record.heavy_tail
        return self.status < 0 if heavy is None else heavy

    def summary(
        self,
        y: UserInput = None,
        *,
        axis: SampleAxis = None,
        sample_weight: UserInput = None,
        levels: Sequence[float] = (0.05, 0.5, 0.95),
        cvar: Sequence[float] = FAR_LEVEL,
        tail: Literal["upper", "lower"] = "upper",
    ) -> str:
        """Text to print: status, quantiles, CVaR, misfit, columns used and flags. `to_frame` explains the arguments.

        >>> print(mq.fit([3.0, 1.0, 2.0], bases.Uniform()).summary().splitlines()[0])
        Fit: OK (optimality was checked)
        """
        return describe(self, figures(self, Request(y, axis, sample_weight, levels, cvar, tail)))

    def to_frame(
        self,
        y: UserInput = None,
        *,
        axis: SampleAxis = None,
        sample_weight: UserInput = None,
        levels: Sequence[float] = (0.05, 0.5, 0.95),
        cvar: Sequence[float] = FAR_LEVEL,
        tail: Literal["upper", "lower"] = "upper",
    ) -> pandas.DataFrame:
        """A pandas DataFrame with one row a series, under its label. Each batch axis is a level of the index.

        Its columns are `status`, `n`, `mean`, the quantiles (`q0.5`), the CVaRs (`cvar0.95`), `objective`,
        `columns_used`, and two flags: `no_mean`, if a column with no mean is in use, and `outside_support`, if data
        lie outside the support. A result of `autofit` has a third, `heavy_tail`.

        Args:
            y: Samples, laid out as for `fit`, whose missing values are omitted. They add `mae`, the mean absolute error
                between the sorted values and Q(n / (N + 1)), and `outside_support` is then about them.
            axis, sample_weight: For `y`, as in `fit`.
            levels, cvar: The levels of the quantiles, and of the CVaRs.
            tail: "lower" gives the mean below each level of `cvar`, in a column such as `lower_cvar0.05`. That level is
                then the default.

        >>> fit = mq.fit({"a": [1, 2, 3], "b": [2, 4, 6]}, bases.Uniform())
        >>> fit.to_frame()["q0.5"].round().to_dict()
        {'a': 2.0, 'b': 4.0}
        """
        table = figures(self, Request(y, axis, sample_weight, levels, cvar, tail))
        return to_frame(table, self.status.shape, self._labels)

    def to_xarray(
        self,
        y: UserInput = None,
        *,
        axis: SampleAxis = None,
        sample_weight: UserInput = None,
        levels: Sequence[float] = (0.05, 0.5, 0.95),
        cvar: Sequence[float] = FAR_LEVEL,
        tail: Literal["upper", "lower"] = "upper",
    ) -> xarray.Dataset:
        """The figures of `to_frame` as an xarray Dataset, on the dimensions and coordinates of the batch.

        >>> import xarray
        >>> cube = xarray.DataArray(np.arange(60.0).reshape(10, 2, 3), dims=["time", "lat", "lon"])
        >>> mq.autofit(cube, axis="time").to_xarray()["q0.5"].dims
        ('lat', 'lon')
        """
        table = figures(self, Request(y, axis, sample_weight, levels, cvar, tail))
        return to_dataset(table, self.status.shape, self._labels)

    def __str__(self) -> str:
        return glance.as_text(self) if self._is_showable else repr(self)

    def _repr_html_(self) -> str | None:
        return glance.as_html(self) if self._is_showable else None

    def __repr__(self) -> str:
        if not self._is_showable:
            return f"Fit(status={self.status!r})"
        labels = self.labels
        # The columns of an automatic fit are no choice of the user's.
        model = "" if self._record.automatic else f", dist={self.dist!r}"
        if self.status.ndim == 0:
            named = "" if labels is None else f", label={labels!r}"
            name = Status(int(self.status)).name + (", heavy_tail" if self.heavy_tail else "")
            misfit = "" if self._record.automatic else f", objective={float(self.objective):.6g}"
            return f"Fit({name}{named}{misfit}{model})"
        listed = [] if labels is None else [*map(repr, labels.flat[:4]), *["..."] * (labels.size > 4)]
        named = f", labels=[{', '.join(listed)}]" if listed else ""
        tally = ", ".join(f"{count} {status.name}" for status, count in count_statuses(self.status).items())
        if heavy := np.count_nonzero(self.heavy_tail):
            tally += f", {heavy} with heavy_tail"
        return f"Fit({tally or 'no series'}{named}{model})"


def _centre_and_scale(fit: Fit) -> tuple[Array, EitherArray]:
    spread = fit._record.spread
    return spread.centre, np.where(spread.constant, 0, spread.scale)


def with_rounding(fit: Fit, unrounded: EitherArray | None) -> Fit:
    """With the status `ROUNDED` where float32 has merged the values, which are given as they were before."""
    if not isinstance(unrounded, np.ndarray) or not _is_at_hand(fit):
        return fit
    return fit._replace(status=flag_rounded(fit.status, *_centre_and_scale(fit), unrounded))


def _is_at_hand(fit: Fit) -> bool:
    """It may be traced, or other processes may hold some of it."""
    return not is_traced((fit.status, fit._record.spread)) and getattr(fit.status, "is_fully_addressable", True)


def deliver(fit: Fit, samples: Samples, windows: Windows | None = None) -> Fit:
    """The last step of a public function that fits samples. A window that is short of `min_periods` is no surprise."""
    judged = fit = with_rounding(fit, samples.unrounded)
    if windows is not None and not is_traced(fit.status):
        judged = fit._replace(status=np.where(windows.lengths.reshape(windows.shape) > 0, fit.status, Status.OK))
    warn_of_failures(judged, samples.labels, stacklevel=4)
    return labelled(fit, samples.labels)


def labelled(fit: Fit, names: Names | None) -> Fit:
    """The fit with the data's labels on its last batch axes, or with none."""
    with placement.following(fit.status, large=math.inf):
        return fit._replace(_labels=None if names is None else label_batch(names, fit.status.shape))


def warn_of_failures(fit: Fit, names: Names | None = None, stacklevel: int = 3) -> None:
    """Call this from a public function, so that the warning points at that function's caller."""
    if not _is_at_hand(fit):
        return
    notes = [_note_on_failures(fit, names), note_on_rounding(fit.status, *_centre_and_scale(fit))]
    if any(notes):
        warn(" ".join(notes).strip(), stacklevel=stacklevel)


def _note_on_failures(fit: Fit, names: Names | None) -> str:
    codes = np.asarray(fit.status)
    failures = np.count_nonzero(codes)
    if not failures:
        return ""
    causes = [
        f"{count} {status.name} ({fit._record.explain(status)})"
        for status, count in count_statuses(codes).items()
        if status
    ]
    is_named = names is not None and len(names.labels) == codes.size
    which = f" They are {listed(names.labels[codes.ravel() != 0].tolist())}." if names and is_named else ""
    return f"{failures} of {codes.size} series are not ok: {'; '.join(causes)}. See fit.status.{which}"
