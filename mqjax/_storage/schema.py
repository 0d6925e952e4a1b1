"""What version 1 of the format calls things, and its limits. Files depend on these names: add, but never rename."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from mqjax import bases
from mqjax._runtime.host import eagerly

FAMILIES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "Normal": (bases.Normal, ()),
    "Logistic": (bases.Logistic, ()),
    "Laplace": (bases.Laplace, ()),
    "StudentT": (bases.StudentT, ("df",)),
    "SkewT": (bases.SkewT, ("df", "gamma")),
    "GEV": (bases.GEV, ("xi",)),
    "Uniform": (bases.Uniform, ()),
    "Exponential": (bases.Exponential, ()),
    "GeneralizedPareto": (bases.GeneralizedPareto, ("xi",)),
    "LogNormal": (bases.LogNormal, ("sigma",)),
    "Weibull": (bases.Weibull, ("k",)),
    "Gamma": (bases.Gamma, ("k",)),
    "GB2": (bases.GB2, ("a", "p", "q")),
}
TAILS: dict[str, tuple[Any, str]] = {"UpperTail": (bases.UpperTail, "start"), "LowerTail": (bases.LowerTail, "end")}

# Far beyond any basis that compiles in reasonable time, so that a small file can't ask for unbounded work.
MAX_ORDER = 32
MAX_DEPTH = 8
MAX_PARTS = 4096
MAX_COLUMNS = 2**20

CUSTOM_LEVELS = np.concatenate([[0.002, 0.01], (np.arange(31) + 0.37) / 31, [0.99, 0.998]])


class Budget:
    """Counts a basis against the limits. Saving and loading both do, so whatever is saved can be loaded."""

    def __init__(self, error: type[ValueError]) -> None:
        self.error, self.parts, self.columns = error, 0, 0

    def enter(self, depth: int) -> None:
        self.parts += 1
        if depth > MAX_DEPTH or self.parts > MAX_PARTS:
            raise self.error(f"the basis is too large: the limits are {MAX_PARTS} parts and tails {MAX_DEPTH} deep")

    def spend(self, columns: int, order: int = 1) -> None:
        self.columns += columns
        if self.columns > MAX_COLUMNS:
            raise self.error(f"the basis is too large: the limit is {MAX_COLUMNS:,} columns and parameters")
        if not 1 <= order <= MAX_ORDER:
            raise self.error(f"a spline's order must be from 1 to {MAX_ORDER}")


def custom_values(custom: bases.Custom, levels: np.ndarray) -> np.ndarray:
    """The function at some levels, in float64 whatever the caller's precision."""
    return eagerly(lambda: np.asarray(jax.jit(custom.fn)(levels), np.float64))


def custom_tail_indices(custom: bases.Custom) -> list[float]:
    return [max(float(index), 0.0) for index in custom._indices]
