"""Loading the pickles of release 0.1.0.

A pickle names each class by the module that defined it, and some of those modules have moved. Each old name is
registered as a module that holds only the classes that can sit in a distribution, a head, a constraint or a fit.
New pickles use the present names.
"""

from __future__ import annotations

import sys
from types import ModuleType
from typing import ClassVar

from mqjax._data.labels import Labels, Names
from mqjax._fit.constraints import CVaR, Linear, LMoments, Mean, Quantile, Support
from mqjax._fit.reduce.spread import Spread
from mqjax._fit.result import Fit, Record
from mqjax._fit.settings import Settings
from mqjax._refine.api import Refinement
from mqjax._runtime.pytree import Constant, Pytree
from mqjax._runtime.types import Tree


class _WithoutComplement:
    """Stands in for a class that held a level p and now holds 1 − p too, and turns into that class as it is loaded."""

    successor: ClassVar[type[Pytree]]
    level_field: ClassVar[str]
    complement_field: ClassVar[str]

    def __setstate__(self, fields: dict[str, Tree]) -> None:
        # The order of the fields is part of a tree's structure, so the complement goes where a constructor puts it.
        for name, value in fields.items():
            self.__dict__[name] = value
            if name == self.level_field:
                self.__dict__[self.complement_field] = None if value is None else 1 - value
        self.__class__ = self.successor  # type: ignore[assignment]


class _OldSettings(_WithoutComplement):
    successor = Settings
    level_field = "levels"
    complement_field = "complements"


class _OldQuantile(_WithoutComplement):
    successor = Quantile
    level_field = "p"
    complement_field = "_complement"


class _OldCVaR(_OldQuantile):
    successor = CVaR  # type: ignore[assignment]


MOVED: dict[str, dict[str, type]] = {
    "mqjax._fitting": {},  # Python imports a package before the modules in it
    "mqjax._fitting.constraints": {
        "CVaR": _OldCVaR,
        "Linear": Linear,
        "LMoments": LMoments,
        "Mean": Mean,
        "Quantile": _OldQuantile,
        "Support": Support,
    },
    "mqjax._fitting.labels": {"Labels": Labels, "Names": Names},
    "mqjax._fitting.refine": {"Refinement": Refinement},
    "mqjax._fitting.result": {"Fit": Fit, "Record": Record},
    "mqjax._fitting.settings": {"Settings": _OldSettings},
    "mqjax._fitting.targets": {"Spread": Spread},
    "mqjax._numerics.pytree": {"Constant": Constant},
}


def register() -> None:
    """Make the old names importable. Loading any such pickle imports `mqjax` first, and so runs this."""
    for name, classes in MOVED.items():
        module = ModuleType(name)
        vars(module).update(classes)
        sys.modules[name] = module
