"""Install a built wheel, and the last commit by its git URL, in new environments, and run the README's example."""

import os
import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def main() -> None:
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[0]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, ROOT], check=True)
        for name, source in (("wheel", next(Path(folder).glob("*.whl"))), ("git", f"git+{ROOT.as_uri()}")):
            venv.create(home := Path(folder, name), with_pip=True)
            python = home / ("Scripts" if os.name == "nt" else "bin") / "python"
            subprocess.run([python, "-m", "pip", "install", "--quiet", source], check=True)
            check = "\nimport sys; assert mq.__file__.startswith(sys.prefix)"
            subprocess.run([python, "-I", "-c", example + check], cwd=folder, check=True)
            print(f"{name}: installed, and the example ran")


if __name__ == "__main__":
    main()
