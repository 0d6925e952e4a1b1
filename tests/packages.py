"""The packages that only some tests need. Where one is missing, `conftest.py` skips the tests that use it."""

import importlib
import importlib.util

OPTIONAL = {
    *("clarabel", "mpmath"),
    *("equinox", "flatbuffers", "flax", "jaxopt"),
    *("dask", "distributed", "matplotlib", "pandas", "polars", "pyarrow", "sklearn", "xarray"),
}


def _is_missing(name):
    package = name.partition(".")[0]
    return package in OPTIONAL and importlib.util.find_spec(package) is None


class _Missing:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_") or attribute == "pytestmark":  # pytest looks these up on all that it collects
            raise AttributeError(attribute)
        return importlib.import_module(self._name)


def optional(name):
    """The module, or a stand-in that fails to import it only when it is used. The rest of a file's tests then run."""
    return _Missing(name) if _is_missing(name) else importlib.import_module(name)


def missing_package(error):
    """The optional package whose absence caused this error, if any did."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and _is_missing(error.name or ""):
            return error.name
        error = error.__cause__ or error.__context__
    return None
