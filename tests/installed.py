"""Installs the last commit into new environments, from a wheel and from a git URL, and uses it as the README does."""

import re
import subprocess
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL))
CHECKS = """
import pathlib, sys
assert result.success and fit.success and pathlib.Path(sys.prefix) in pathlib.Path(sparsetr.__file__).parents
assert pathlib.Path(sparsetr.__file__).with_name("py.typed").exists()
"""


def try_out(route: str, folder: Path) -> None:
    def run(program: str, *arguments: str) -> None:
        subprocess.run([str(Path(programs, program)), *arguments], cwd=folder, check=True)

    builder = venv.EnvBuilder(with_pip=True)
    builder.create(folder / "env")
    programs = builder.ensure_directories(folder / "env").bin_path
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=ROOT, text=True).strip()
    source = f"git+{ROOT.as_uri()}@{commit}"
    if route == "wheel":
        run("python", "-m", "pip", "wheel", "-q", "--no-deps", source)
        source = str(*folder.glob("*.whl"))
    run("python", "-m", "pip", "install", "-q", source)
    run("python", "-W", "error", "-c", EXAMPLE + CHECKS)
    run("sparsetr", "run", "torsion", "--grid", "100", "--quiet")


if __name__ == "__main__":
    for route in ("wheel", "git"):
        with tempfile.TemporaryDirectory() as scratch:
            try_out(route, Path(scratch))
        print(f"{route}: passed", flush=True)
