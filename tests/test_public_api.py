"""Public names and signatures are kept for good. `data/public_api.txt` may gain names and options, and lose none."""

import enum
import inspect
import re
from pathlib import Path

import mqjax as mq
import mqjax.numpyro
import mqjax.sklearn

MODULES = (mq, mq.bases, mq.losses, mq.constraints, mq.nn, mq.plot, mq.numpyro, mq.sklearn)
HERE = Path(__file__).parent
PINNED = HERE / "data" / "public_api.txt"


def signature(function):
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([each for each in parameters if each.name not in ("self", "cls")]))


def describe(name, item):
    if not inspect.isclass(item):
        return [name + (signature(item) if callable(item) else "")]
    if issubclass(item, enum.Enum):
        return [f"{name}.{member.name} = {member.value}" for member in item] + [f"{name}.message"]
    made_by_users = item not in (mq.Fit, mq.ConditionalFit, mq.FitWarning, mq.bases.Basis)
    own = {key for base in item.__mro__ if base.__module__.startswith("mqjax") for key in vars(base)}
    inherited = set(dir(mq.bases.Basis)) if issubclass(item, mq.bases.Basis) and made_by_users else set()
    # scikit-learn writes `set_fit_request` and its kin into the estimator itself.
    members = [(key, getattr(item, key)) for key in sorted(own - inherited) if not key.startswith(("_", "set_"))]
    lines = [f"{name}.{key}{signature(member) if inspect.isfunction(member) else ''}" for key, member in members]
    return [name + (signature(item) if made_by_users else ""), *lines]


def surface():
    items = [(f"{module.__name__}.{name}", getattr(module, name)) for module in MODULES for name in module.__all__]
    return [line for name, item in items for line in describe(name, item)]


def test_names_and_signatures():
    """A signature that gains options gets a new line, and the old one must still be its beginning."""
    present, pinned = set(surface()), set(PINNED.read_text("utf-8").splitlines())
    assert not present - pinned
    for earlier in pinned - present:
        added = [line.removeprefix(earlier[:-1]) for line in present if line.startswith(earlier[:-1] + ", ")]
        assert added and re.fullmatch(r"(, \*|, \w+=[^,]+)+\)", added[0]), earlier


def test_nothing_else_looks_public():
    for module in MODULES:
        assert {name for name in vars(module) if not name.startswith("_")} - {"numpyro", "sklearn"} == set(
            module.__all__
        )


def test_the_reference_has_every_name():
    pages = " ".join(page.read_text("utf-8") for page in (HERE.parent / "docs" / "reference").glob("*.md"))
    assert set(re.findall(r":: mqjax\.(\w+)", pages)) == {*mq.__all__, "numpyro", "sklearn"}
