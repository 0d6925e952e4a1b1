"""Set up a virtual environment beside this file, then run one task in it. It needs nothing but Python 3.11 or later.

python run.py quickstart          fit 4,037 real series in one call
python run.py test [pytest args]  run the tests
python run.py oldest              the tests of tables, on the oldest pandas that is supported
python run.py lint                ruff, mypy and the import layers
python run.py docs                build the manual into docs/_site; any warning is an error
python run.py bench NAME [args]   run benchmarks/NAME

`bench gpu` and `test --accelerator` get an environment of their own, with JAX for CUDA, which takes 4 GB.
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
OLDEST = ("pandas==2.2.2", "pytz", "tzdata")  # the first pandas for NumPy 2, and what only it needs
NEEDS_CUDA = sys.argv[1:3] == ["bench", "gpu"] or "--accelerator" in sys.argv
HOME = ROOT / f".venv-{sys.version_info.major}.{sys.version_info.minor}{'-cuda' * NEEDS_CUDA}"
BIN = HOME / ("Scripts" if os.name == "nt" else "bin")


def call(program: str, *arguments: str) -> None:
    if code := subprocess.call([str(BIN / program), *arguments], cwd=ROOT):
        sys.exit(code)


def install(extra: str) -> None:
    """Install the project with one of its extras, unless that is already done for this pyproject.toml."""
    stamp, digest = HOME / f"installed-{extra}", hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if stamp.exists() and stamp.read_text() == digest:
        return
    print(f"Installing into {HOME.name} ...", flush=True)
    if not BIN.exists():
        venv.create(HOME, with_pip=True)
    call("python", "-m", "pip", "install", "--quiet", "--editable", f".[{extra}]" if extra else ".")
    stamp.write_text(digest)


def main(task: str = "", *arguments: str) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("mqjax needs Python 3.11 or later.")
    if task == "quickstart":
        install("")
        call("python", "examples/quickstart.py")
    elif task == "test":
        install("test,gpu" if NEEDS_CUDA else "test")
        call("python", "-m", "pytest", "--numprocesses=auto", "--maxprocesses=8", "--dist=worksteal", *arguments)
    elif task == "oldest":
        install("test")
        ahead = HOME / "oldest"  # of the environment's own packages
        if not ahead.exists():
            call("python", "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(ahead), *OLDEST)
        os.environ["PYTHONPATH"] = str(ahead)
        call(
            "python",
            "-m",
            "pytest",
            "--numprocesses=auto",
            "--maxprocesses=8",
            "tests/data",
            "tests/report",
            *arguments,
        )
    elif task == "lint":
        install("lint")
        call("ruff", "check")
        call("ruff", "format", "--check")
        call("mypy")
        call("lint-imports")
    elif task == "docs":
        install("docs")
        call("sphinx-build", "--quiet", "--fail-on-warning", "--fresh-env", "docs", "docs/_site")
        print(f"The manual starts at {ROOT / 'docs' / '_site' / 'index.html'}")
    elif task == "bench" and arguments:
        install("gpu" if NEEDS_CUDA else "bench")
        call("python", "-m", f"benchmarks.{arguments[0]}", *arguments[1:])
    else:
        sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
