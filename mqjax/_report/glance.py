"""What `print(fit)` and a notebook show: a short table. Only the series that are shown are evaluated."""

from __future__ import annotations

import html
from typing import TYPE_CHECKING

import jax
import numpy as np

from mqjax._report import text
from mqjax._runtime import batching
from mqjax._solvers.status import Status

if TYPE_CHECKING:
    from mqjax._fit.result import Fit

_LEVELS = (0.05, 0.5, 0.95)


def _cells(fit: Fit) -> list[list[str]]:
    if not fit.status.size:
        return []
    positions = text.shown_positions(fit.status.size)

    def shown(leaf: jax.Array) -> np.ndarray:
        return batching.flatten(np.asarray(leaf), fit.status.shape)[positions]

    dist = jax.tree.map(shown, fit.dist)
    figures = {
        "status": np.array([Status(code).name for code in shown(fit.status)]),
        "n": shown(fit._record.spread.total),
        "mean": np.asarray(dist.mean()),
    }
    figures |= {f"q{level}": values for level, values in zip(_LEVELS, np.asarray(dist.quantile(_LEVELS)), strict=True)}
    if (is_heavy := shown(fit.heavy_tail)).any():
        figures["heavy_tail"] = is_heavy
    return text.cells(fit, positions, figures)


def as_text(fit: Fit) -> str:
    rows = _cells(fit)
    return "\n".join([text.heading(fit), *(text.align(rows, left=2) if rows else [])])


_PLAIN_TABLE = '<table class="tex2jax_ignore mathjax_ignore">'  # a notebook would set "$5 to $10" as maths


def as_html(fit: Fit) -> str:
    def line(row: list[str], tag: str) -> str:
        title, *others = map(html.escape, row)
        return f"<tr><th>{title}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in others)}</tr>"

    heading = f"<p class='tex2jax_ignore mathjax_ignore'>{html.escape(text.heading(fit))}</p>"
    if not (rows := _cells(fit)):
        return heading
    body = "".join(line(row, "td") for row in rows[1:])
    return f"{heading}{_PLAIN_TABLE}<thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
